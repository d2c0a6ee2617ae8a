"""The base of every table in a study: frozen, checked once, and refused in words that name the key."""

import difflib
import numbers
import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, PlainValidator, ValidationError

from tcell_fem.errors import InputError
from tcell_fem.model import quantities
from tcell_fem.model.quantities import LENGTH, RATE, RATIO, TIME, Dimension, number


class Section(BaseModel):
    """One table of a study file."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True)

    def __init__(self, /, **values: Any) -> None:
        for key in values:
            if key not in type(self).__pydantic_fields__:
                raise InputError(f"unknown key; {suggestion(key, type(self).__pydantic_fields__)}", key[:80])
        try:
            super().__init__(**{key: value for key, value in values.items() if value is not None})
        except ValidationError as error:
            raise _explained(error) from None


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The remedy for a name that is not among `choices`."""
    choices = list(choices)
    close = difflib.get_close_matches(word[:80].lower(), choices, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"


def _explained(error: ValidationError) -> InputError:
    first = error.errors(include_url=False)[0]
    path = [str(part) for part in first["loc"]]
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return InputError(cause.message, ".".join([*path, cause.key] if cause.key else path))
    message = {
        "missing": "is missing; add it, since it has no default",
        "model_type": "must be a table of keys and values",
        "tuple_type": "must be a list in square brackets",
    }.get(first["type"], first["msg"].replace("Input should", "must").removeprefix("Value error, "))
    return InputError(message, ".".join(path))


def reads(dimension: Dimension, **rules: Any) -> PlainValidator:
    """The validator of a value with this dimension."""
    return PlainValidator(partial(number, dimension=dimension, **rules))


def counts(most: int, least: int = 1) -> PlainValidator:
    """The validator of a whole number with stated limits."""

    def check(value: Any) -> int:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise InputError(f"must be a whole number, not {value!r:.80}")
        count: Any = value
        if not least <= count <= most or count != int(count):
            raise InputError(f"must be a whole number from {least:,} to the limit of {most:,}")
        return int(count)

    return PlainValidator(check)


def listed(read: Callable[[Any], Any], value: Any, what: str, lengths: range) -> tuple[Any, ...]:
    """A list, tuple or array of values that `read` accepts."""
    if not is_list(value) or len(value) not in lengths:
        raise InputError(f"must be a list of {what}")
    return tuple(map(read, value))


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1


def file_path(value: Any) -> Path:
    if not isinstance(value, str | Path) or not str(value).strip() or "\0" in str(value):
        raise InputError("must be the path of a file, in quotes")
    return Path(value).absolute()


def _unit_text(dimension: Dimension, value: str) -> str:
    quantities.unit_size(value, dimension)
    return value


def _name(name: str) -> str:
    if not re.fullmatch(r"[^\W\d_]([\w +-]{0,58}[\w+-])?", name):
        raise InputError("must begin with a letter, and hold at most 60 letters, digits, spaces, _, + and -")
    return name


Name = Annotated[str, AfterValidator(_name)]  # of an arm or a site, and so of columns and files
Rate = Annotated[float, reads(RATE)]
Ratio = Annotated[float, reads(RATIO)]
Length = Annotated[float, reads(LENGTH, sign="positive")]
Time = Annotated[float, reads(TIME)]
File = Annotated[Path, PlainValidator(file_path)]
LengthUnit = Annotated[str, AfterValidator(partial(_unit_text, LENGTH))]
TimeUnit = Annotated[str, AfterValidator(partial(_unit_text, TIME))]
