"""The two ways a computation is refused, and the warning that qualifies one that is not."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A study, or a file that it names, cannot be used. `key` is the study key at fault, if there is one."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message, key)
        self.message = message
        self.key = key
        self.file: object = None

    def __str__(self) -> str:
        return ": ".join(str(part) for part in (self.file, self.key, self.message) if part)

    def within(self, file: object) -> "InputError":
        """The same error, naming the study file that it is about."""
        error = InputError(self.message, self.key)
        error.file = file
        return error


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """An `InputError` within is put down to this study key."""
    try:
        yield
    except InputError as error:
        raise InputError(error.message, key) from None


class SolverError(RuntimeError):
    """The input was sound, but no trustworthy number came of it."""


class StudyWarning(UserWarning):
    """A result stands, with a caveat that its reader should know."""
