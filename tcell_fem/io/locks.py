"""One writer at a time, for a file that is written over the whole length of a computation."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from tcell_fem.atomic import writing_to
from tcell_fem.errors import InputError


@contextmanager
def sole_writer(path: Path, named: str) -> Iterator[None]:
    """The system drops the lock if the process is killed. `named` is what the user has named for the output."""
    lock = path.with_name(f".{path.name[:100]}.lock")
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        file = _acquired(lock)
    if file is None:
        raise InputError(f"another run is writing {path}; wait for it to finish, or name another {named}")
    with file:
        try:
            yield
        finally:
            with suppress(OSError):  # Windows cannot, and the file does no harm
                lock.unlink()


def _acquired(lock: Path) -> BinaryIO | None:
    while True:
        file = lock.open("ab")
        try:
            _lock(file.fileno())
        except (BlockingIOError, PermissionError):
            file.close()
            return None
        except OSError:  # some clusters' file systems have no locks
            return file
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), lock.stat()):
                return file
        file.close()  # its last holder has just deleted it


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
