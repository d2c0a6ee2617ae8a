"""The parts of a zipped workbook."""

import posixpath
import re
from collections.abc import Iterator
from typing import IO, Any
from zipfile import ZipFile

from lxml import etree

_CHUNK, _OVERLAP = 2**22, 200  # bytes


def opened(archive: ZipFile, part: str) -> IO[bytes]:
    return archive.open(_names(archive)[part.lower()])


def workbook_part(archive: ZipFile, usual: str) -> str:
    """Of a workbook of Excel's."""
    return usual if usual in _names(archive) else related(archive, "")["officeDocument"]


def elements(archive: ZipFile, part: str, *names: str) -> Iterator[Any]:
    """Those of these names in any namespace, each once it is whole. What came before it is let go."""
    with opened(archive, part) as file:
        tags = [f"{{*}}{name}" for name in names]
        for _, element in etree.iterparse(file, tag=tags, resolve_entities=False, no_network=True):
            yield element
            element.clear()
            while element.getprevious() is not None:
                del element.getparent()[0]


def attributes(element: Any) -> dict[str, str]:
    """By their names without the namespace."""
    return {name.rpartition("}")[2]: value for name, value in element.attrib.items()}


def mentions(archive: ZipFile, part: str, pattern: bytes) -> bool:
    """Far quicker than parsing, which most sheets then need not be."""
    with opened(archive, part) as file:
        tail = b""
        while chunk := file.read(_CHUNK):
            if re.search(pattern, tail + chunk):
                return True
            tail = chunk[-_OVERLAP:]
    return False


def related(archive: ZipFile, part: str) -> dict[str, str]:
    """The parts that one of Excel's refers to: by their ids, and by their kinds, such as "styles"."""
    folder, name = posixpath.split(part)
    present = _names(archive)
    found = {}
    for relation in elements(archive, posixpath.join(folder, "_rels", f"{name}.rels"), "Relationship"):
        target = posixpath.normpath(posixpath.join(folder, relation.get("Target"))).lstrip("/")
        if target.lower() in present:
            found[relation.get("Id")] = target
            found[relation.get("Type", "").rpartition("/")[2]] = target
    return found


def _names(archive: ZipFile) -> dict[str, str]:
    """Writers differ in the case of names, and in their slashes."""
    return {name.lower().replace("\\", "/"): name for name in archive.namelist()}
