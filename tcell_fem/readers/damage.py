"""What the readers of meshes and of images share in telling of a file that is not sound."""

from tcell_fem.errors import InputError


class Damaged(ValueError):
    """The file contradicts itself or its format. Any other failure of a reader may be the reader's own."""


def refuse_lfs_pointer(head: bytes) -> None:
    if head.startswith(b"version https://git-lfs"):
        raise InputError("it is only a Git LFS pointer; fetch the file with `git lfs pull`")


def detail_of(error: BaseException) -> str:
    """A parser's own words, in brackets, unless they are only a key or an index."""
    return f" ({str(error)[:200]})" if str(error) and not isinstance(error, LookupError) else ""
