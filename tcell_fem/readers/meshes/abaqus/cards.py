"""The syntax of an Abaqus input file: keyword lines with their options, data lines, and other files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.meshes.abaqus.keywords import FLATTEN, OPTIONS, SECTIONS, in_full, recognised
from tcell_fem.readers.meshes.parsing import MAX_BYTES, numbers
from tcell_fem.text import read_text

_MAX_FILES = 10_000  # files that each include the next one twice would never end
_COMMENT = re.compile(r"(?m)^[ \t]*\*\*.*\n?")
# A keyword line that ends in a comma goes on if an option follows. Some programs put data after such a comma.
_OPTION_AHEAD = r"(?=[a-z][a-z \t]*=|(?:generate|internal|unsorted|no *offset|no *thick)[ \t]*(?:,|$))"
_KEYWORD_LINE = re.compile(rf"(?im)^[ \t]*\*((?:.*,[ \t]*\n\s*{_OPTION_AHEAD})*.*)\n?")


@dataclass
class Card:
    """A keyword line and its data lines."""

    keyword: str
    options: dict[str, str]
    body: str

    def required(self, option: str) -> str:
        if not self.options.get(option):
            raise InputError(f"one of its *{self.keyword} lines has no {option}; add {option}=…")
        return self.options[option]

    def choice(self, option: str, choices: str) -> str:
        """An option's value in full. The first choice is the default."""
        given = squeezed(self.options.get(option, choices.split()[0]))
        if not (value := in_full(given, choices)):
            raise InputError(f"*{self.keyword} with {option}={given} is not supported; {FLATTEN}")
        return value

    def lines(self) -> list[list[str]]:
        """The fields of each data line that is not blank."""
        return [fields(line) for line in self.body.splitlines() if line.strip()]

    def records(self, width: int) -> Array:
        """Rows of exactly `width` numbers, each of which may take several lines."""
        text = self.body.replace(",", " ")
        values, ends = numbers(text), np.cumsum(_counts(text))
        if len(values) % width or not np.isin(np.arange(width, len(values) + 1, width), ends).all():
            raise Damaged(f"an element of type {self.options['TYPE']} does not have {width - 1} nodes")
        return values.reshape(-1, width)

    def rows(self, width: int) -> Array:
        """The first `width` numbers of each line. What is blank or left out is zero."""
        text = self.body
        if re.search("[dD]|[0-9.][+-]", text):  # Fortran's 1.5D-3 and 1.5-3
            text = re.sub(r"(?<=[\d.])(?:[dD]|(?=[+-]\d))", "e", text)
        text = re.sub(r"(?m)^[ \t]*,", "0,", re.sub(r",(?=[ \t]*,)", ",0", text)).replace(",", " ")
        values, counts = np.append(numbers(text), 0), _counts(text)
        if counts.sum() != len(values) - 1:
            raise Damaged("there is text where numbers belong")
        columns = np.arange(width)
        return values[np.where(columns < counts[:, None], (np.cumsum(counts) - counts)[:, None] + columns, -1)]


def read_cards(path: Path, notes: list[str]) -> Iterator[Card]:
    """The cards that bear on the mesh, with the data of other files in place."""
    files, in_step, in_material = _Files(path), False, False
    pieces = files.pieces(path)
    for line, body in zip(pieces[1::2], pieces[2::2], strict=True):
        word, options = _parsed(line)
        in_step = word == "STEP" or (in_step and word != "ENDSTEP")
        keyword = recognised(word)
        in_material = word == "MATERIAL" or (in_material and not keyword)
        if keyword is None and not in_step:
            title = line.partition(",")[0].strip()[:40]
            if _may_be_mesh(options, body, in_material):
                raise InputError(f"*{title} is unknown, and may define part of the mesh; if it does not, delete it")
            notes.append(f"the Abaqus keyword *{title} is unknown, and is ignored")
        elif keyword in SECTIONS:
            yield Card(keyword, options, "")
        elif keyword:
            card = _checked(keyword, options, body)
            if "INPUT" in card.options:
                data, *more = files.pieces(files.named(card, path))
                if more:
                    raise InputError(f"the INPUT file of *{keyword} holds keywords; read it with *INCLUDE instead")
                card = _checked(keyword, options, f"{data}\n{body}")
            yield card


def _may_be_mesh(options: dict[str, str], body: str, in_material: bool) -> bool:
    """Whether an unknown card reads a file, lists a set, or has a label and three more numbers, as a node has."""
    if options.keys() & {"ELSET", "NSET"} and re.match(r"\s*\d+[ \t]*,", body):
        return True
    return not in_material and ("INPUT" in options or bool(re.match(r"\s*\d+[ \t]*(,[^,\n]*\d[^,\n]*){3}", body)))


def fields(line: str) -> list[str]:
    """What lies between commas, without quotes or the blanks around it."""
    words = re.findall(r'((?:"[^"]*"|[^,])*),', line + ",") if '"' in line else line.split(",")
    return [word.replace('"', "").strip() for word in words]


def squeezed(word: str) -> str:
    return "".join(word.split()).upper()


def _counts(text: str) -> Array:
    """How many words each line has that is not blank."""
    counts = np.array([len(line.split()) for line in text.split("\n")])
    return counts[counts > 0]


def _parsed(line: str) -> tuple[str, dict[str, str]]:
    keyword, *options = (word.partition("=") for word in fields(line))
    return squeezed("".join(keyword)), {squeezed(key): value.strip() for key, _, value in options if key}


def _checked(keyword: str, options: dict[str, str], body: str) -> Card:
    """The card with its options in full, unless it has one that may change its meaning."""
    if "<" in body + "".join(options.values()) and (used := re.search(r"<\w+>", " ".join([*options.values(), body]))):
        raise InputError(f"*{keyword} uses the *PARAMETER {used[0]}, which is not supported; write its value instead")
    card = Card(keyword, {}, body)
    for option, value in options.items():
        if not (known := in_full(option, OPTIONS[keyword])):
            raise InputError(f"*{keyword} with the option {option[:40]} is not supported; {FLATTEN}")
        card.options[known] = value
    return card


class _Files:
    """An input file and those that it names."""

    def __init__(self, main: Path) -> None:
        self.main, self.count, self.size = main, 0, 0

    def named(self, card: Card, parent: Path) -> Path:
        """A card's INPUT file: beside the file that names it, or else beside the main one, where Abaqus is run."""
        name = card.required("INPUT").replace("\\", "/")
        return next((p for p in (parent.parent / name, self.main.parent / name) if p.exists()), parent.parent / name)

    def pieces(self, path: Path, parents: tuple[Path, ...] = ()) -> list[str]:
        """Data and keyword lines by turns, with each *INCLUDE replaced by its file."""
        if path.resolve() in parents:
            raise InputError(f"its *INCLUDE lines form a loop through {path.name}; remove one of them")
        text = read_text(path, max_bytes=MAX_BYTES)
        self.count, self.size = self.count + 1, self.size + len(text)
        if self.count > _MAX_FILES or self.size > MAX_BYTES:
            raise InputError(f"it includes more than {_MAX_FILES:,} files or {MAX_BYTES:,} bytes; write it as one file")
        own = _KEYWORD_LINE.split(_COMMENT.sub("", text))
        pieces = own[:1]
        for line, body in zip(own[1::2], own[2::2], strict=True):
            word, options = _parsed(line)
            if in_full(word, " ".join(OPTIONS)) == "INCLUDE":
                included = self.named(_checked("INCLUDE", options, ""), path)
                data, *more = self.pieces(included, (*parents, path.resolve()))
                pieces[-1] += f"\n{data}"
                pieces += more
                pieces[-1] += f"\n{body}"
            else:
                pieces += [line, body]
        return pieces
