"""The two ways a computation is refused, and the warning that qualifies one that is not."""


class InputError(ValueError):
    """A study, or a file that it names, cannot be used. `key` is the study key at fault, if there is one."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message, key)
        self.message = message
        self.key = key

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message


class SolverError(RuntimeError):
    """The input was sound, but no trustworthy number came of it."""


class StudyWarning(UserWarning):
    """A result stands, with a caveat that its reader should know."""
