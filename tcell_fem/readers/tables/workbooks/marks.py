"""A cell that shows something other than its bare value."""

import re
from decimal import Decimal
from typing import Any, NamedTuple

ERROR_CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}  # binary
OTHER_ERROR = "#ERROR!"
BUILT_IN_FORMATS = {9: "0%", 10: "0.00%", 67: "0%", 68: "0.00%"}  # those of Excel's that are percentages

_NOT_SHOWN = re.compile(r"\[[^\]]*\]|[_*].")  # a colour or a condition; padding
_LITERAL = re.compile(r'"[^"]*"|\\.')


class Percent(NamedTuple):
    shift: int  # of the decimal point: 2 for a percentage, and 0 where the sign is only a label


class Mark(NamedTuple):
    row: int  # both count from 0
    column: int
    shows: str | Percent

    def shown(self, value: Any) -> Any:
        """As a CSV file would have it, but with every digit."""
        if isinstance(self.shows, str):
            return self.shows
        if type(value) not in (int, float):
            return value
        return f"{Decimal(repr(value)).scaleb(self.shows.shift).normalize():f}%"


def percent_of(number_format: str) -> Percent | None:
    """By the part of Excel's format that is for positive numbers."""
    if "%" in _NOT_SHOWN.sub("", _LITERAL.sub("", number_format)).split(";")[0]:
        return Percent(2)
    return Percent(0) if "%" in _NOT_SHOWN.sub("", number_format).split(";")[0] else None
