"""The top of any table: which line is its header, with what delimiter, and what its columns are called."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from tcell_fem.errors import InputError
from tcell_fem.readers.tables.spreadsheet_errors import is_error

COMMENT = ("#", "//", "%")

_DELIMITERS = "\t;,| "
_WORD = re.compile(r"[^\W\d_]+|\d+")
_LISTED = 30  # names in a message


class Header(NamedTuple):
    """A line taken as the names of columns. The rows begin after it."""

    line: int
    delimiter: str
    names: list[str]
    is_comment: bool = False

    def matches(self, wanted: str) -> list[int]:
        """The columns of this name or, failing that, of the same letters and digits."""
        exact = [index for index, name in enumerate(self.names) if name == wanted.strip()]
        letters = "".join(words(wanted))
        return exact or [index for index, name in enumerate(self.names) if "".join(words(name)) == letters != ""]

    def column(self, wanted: str, key: str) -> int:
        """The one column of a name that the study's `key` gives."""
        found = self.matches(wanted)
        if len(found) != 1:
            raise InputError(
                f"line {self.line}: {len(found) or 'no'} columns are named {shown(wanted)}; "
                f"`{key}` must name one each of {listed(self.names)}"
            )
        return found[0]


def possible_headers(lines: list[str]) -> Iterator[Header]:
    """Each line that is not blank, split in each way that the table might mean."""
    delimiters = _DELIMITERS
    for number, line in enumerate(lines, start=1):
        if declared := re.match(r'"?sep=([^\w"])', line, re.IGNORECASE):
            delimiters = declared[1]
            continue
        for delimiter in delimiters:
            try:
                fields = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                continue
            fields = trimmed(fields)
            if fields and line.strip(_DELIMITERS + '"'):
                is_comment = begins_comment(fields[0])
                if is_comment and delimiter == " " and fields[0] in COMMENT:
                    del fields[0]
                yield Header(number, delimiter, fields, is_comment)


def begins_comment(field: str) -> bool:
    """A spreadsheet's #REF! does not, though a rule of ##### may."""
    return field.startswith(COMMENT) and not (is_error(field) and field.strip("# "))


def likeliest(headers: Iterable[Header]) -> Header | None:
    """Of the lines that name the columns sought: a title may do so too, and of comments the last is the header."""
    return min(
        headers, key=lambda h: (h.is_comment, h.delimiter == " ", -h.line if h.is_comment else h.line), default=None
    )


def trimmed(row: list[str]) -> list[str]:
    """Without the spaces around fields, or empty fields at the end."""
    fields = [field.strip() for field in row]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def words(name: str) -> list[str]:
    """A name in lower-case words and numbers, however they were joined."""
    name = re.sub(r"(Â[µμ]|Î¼|¬µ|[?\ufffd]+)m", "um", name[:200])  # µm, after a wrong decoding
    name = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=\b[XYZ])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", name))
    name = re.sub(r"\b([xyz])(?=pos|coord)|(?<=pos)(?=[xyz]\b)", r"\1 ", name.lower())
    return _WORD.findall(name)


def phrase(name: str) -> str:
    return " ".join(words(name))


def is_number(field: str) -> bool:
    return re.fullmatch(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?", field.strip()) is not None


def shown(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:60] + "…")


def listed(names: Sequence[str], most: int = _LISTED) -> str:
    return ", ".join(map(shown, names[:most])) + (", …" if len(names) > most else "")
