"""VTU files, rewritten without what meshio fails on: arrays that are not numbers, and raw appended data."""

import re
from base64 import b64encode
from xml.etree import ElementTree

import numpy as np

from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.meshes.legacy_vtk import unread_arrays
from tcell_fem.readers.meshes.parsing import unsupported

_NOT_NUMBERS = ("String", "Bit", "Variant")


def plain_vtu(content: bytes) -> tuple[bytes, list[str]]:
    """The file as meshio can read it, and notes on what was left out."""
    if re.search(rb"<VTKFile[^>]*vtkLZ4", content):
        raise unsupported("LZ4 compression", "save it with ZLib, LZMA or no compression")
    appended = re.search(rb"<AppendedData([^>]*)>\s*_", content)
    head = content[: appended.start()] if appended else content
    raw = appended is not None and b"raw" in appended[1]
    if not raw and not any(f'type="{kind}"'.encode() in head for kind in _NOT_NUMBERS):
        return content, []
    root, unread = ElementTree.fromstring(head + b"</VTKFile>" if appended else head), []
    for parent in list(root.iter()):
        for array in [child for child in parent if child.get("type") in _NOT_NUMBERS]:
            parent.remove(array)
            unread += [array.get("Name", "")] if parent.tag == "CellData" else []
    if appended:
        data, closed, _ = content[appended.end() :].rpartition(b"</AppendedData>")
        if not closed:
            raise Damaged("it ends inside its appended data")
        text = "_" + (_encoded(root, data) if raw else data).decode()
        ElementTree.SubElement(root, "AppendedData", encoding="base64").text = text
    return ElementTree.tostring(root), unread_arrays(unread)


def _encoded(root: ElementTree.Element, data: bytes) -> bytes:
    """Each array's header and body in base64, with its offset moved to match."""
    order = ">" if root.get("byte_order") == "BigEndian" else "<"
    word = np.dtype(order + ("u8" if root.get("header_type") == "UInt64" else "u4"))
    encoded = bytearray()
    for array in root.iterfind(".//DataArray[@format='appended']"):
        at = int(array.attrib["offset"])
        header = np.frombuffer(data, word, 1, at)  # the length, or else the number of compressed blocks
        if compressed := "compressor" in root.attrib:
            header = np.frombuffer(data, word, 3 + int(header[0]), at)  # which ends with their lengths
        body = data[at + header.nbytes : at + header.nbytes + int(header[3:].sum() if compressed else header[0])]
        array.set("offset", str(len(encoded)))
        encoded += b64encode(header.tobytes()) + b64encode(body) if compressed else b64encode(header.tobytes() + body)
    return bytes(encoded)
