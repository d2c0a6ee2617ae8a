"""The anatomical space that a mesh or a surface states, as 3D Slicer writes it: in a comment, or in field data."""

import lzma
import re
import zlib
from base64 import b64decode
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from tcell_fem.sources import read_bytes

_HEAD = 16384
_NAMES = rb"(RAS|LPS|LAS)"
_COMMENT = re.compile(rb"(?<![A-Z_])SPACE=" + _NAMES + rb"|\nSPACE 1 1 string\s+\W?" + _NAMES)
_FIELD = re.compile(rb"<(\w*Array) [^>]*Name=\"SPACE\"[^>]*?(?:/>|>.*?</\1>)", re.DOTALL)
_STORED = 1024  # bytes that hold the field in any encoding


def stated_space(path: Path) -> str:
    """Such as "RAS"; or "" if it states none, or cannot be read."""
    with suppress(OSError, ValueError, LookupError, SyntaxError, zlib.error, lzma.LZMAError):
        if not path.is_file():
            return ""
        head = read_bytes(path, _HEAD)
        if comment := _COMMENT.search(head) or _COMMENT.search(head.replace(b"\0", b"")):  # it may be UTF-16
            return (comment[1] or comment[2]).decode()
        if field := _FIELD.search(head):
            name = re.match(_NAMES, _value(ElementTree.fromstring(field[0]), head, path))
            return name[1].decode() if name else ""
    return ""


def _value(array: ElementTree.Element, head: bytes, path: Path) -> bytes:
    """Of a short array in a VTU file."""
    text = (array.text or "").strip()
    if array.get("format") == "ascii":
        return bytes(map(int, text.split()))
    data, raw = text.encode(), False
    if array.get("format") == "appended":
        appended = re.search(rb"<AppendedData([^>]*)>\s*_", content := read_bytes(path))
        if appended is None:
            return b""
        start = appended.end() + int(array.attrib["offset"])
        data, raw = content[start : start + _STORED], b"raw" in appended[1]
    word = np.dtype((">" if b"BigEndian" in head else "<") + ("u8" if b'header_type="UInt64"' in head else "u4"))
    if b"compressor=" not in head:  # its length, and then its three letters and a zero
        return _taken(data, word.itemsize + 4, raw)[0][word.itemsize :]
    header, rest = _taken(data, 4 * word.itemsize, raw)  # it ends with the length of the only block
    block = _taken(rest, int(np.frombuffer(header, word)[3]), raw)[0]
    return lzma.decompress(block) if b"vtkLZMA" in head else zlib.decompress(block)


def _taken(data: bytes, count: int, raw: bool) -> tuple[bytes, bytes]:
    """So many bytes from the start of data that are raw or in base64, and the data that remain."""
    if raw:
        return data[:count], data[count:]
    length = 4 * -(-count // 3)
    return b64decode(data[:length])[:count], data[length:]
