"""3D Slicer's point lists (.fcsv, .mrk.json, and its tables of control points), as plain tables."""

import json
import re
from typing import Any, NamedTuple

from tcell_fem.errors import InputError
from tcell_fem.readers.tables.sheets import Sheet, as_line
from tcell_fem.readers.tables.table import records
from tcell_fem.readers.tables.table_header import phrase, possible_headers, shown

_FCSV_COLUMNS = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
_SYSTEMS = {"0": "RAS", "1": "LPS", "2": "IJK"}  # as early versions wrote them
_FIRST_IN_LPS = (4, 11)
_UNPLACED = ("0", "1", "3")  # undefined, previewed or skipped, in the field that version 5 adds after the named ones


class Markups(NamedTuple):
    sheet: Sheet  # its lines are the file's, or the points' numbers from 2 for JSON
    system: str
    unplaced: int
    columns: tuple[str, ...] = ("x", "y", "z")
    unit: str = "mm"
    surfaces_in_ras: bool = False  # as Slicer saved them before version 4.11, and in LPS since

    @property
    def notes(self) -> list[str]:
        return [f"points that were never placed are left out: {self.unplaced:,}"] if self.unplaced else []


def read_markups(sheet: Sheet) -> Markups | None:
    """None if the sheet is not one of Slicer's."""
    top = "\n".join(sheet.head)
    if top.lstrip().startswith("{"):
        return _json(sheet.text()) if '"markups"' in sheet.text() else None
    if re.search(r'^"?# *(Markups fiducial file|CoordinateSystem *=)', top, re.MULTILINE):
        return _fcsv(sheet, top)
    for header in possible_headers(sheet.head[:1]):
        names = [phrase(name) for name in header.names]
        if names[:4] in (["label", "l", "p", "s"], ["label", "r", "a", "s"]):
            rows = {line: row for line, _, row in records(sheet.text(), header.delimiter)}
            status = names.index("defined") if "defined" in names else len(names)
            placed = {line: row for line, row in rows.items() if row[status : status + 1] != ["0"]}
            return Markups(_sheet(placed), _system("".join(names[1:4])), len(rows) - len(placed), tuple(names[1:4]))
    return None


def _fcsv(sheet: Sheet, top: str) -> Markups | None:
    def stated(key: str, default: str) -> str:
        found = re.search(rf'^"?# *{key} *= *(.*)', top, re.MULTILINE)
        return found[1].strip(' ,"') if found else default

    names = [name.strip() for name in stated("columns", _FCSV_COLUMNS).split(",")]
    found = {line: row for line, _, row in records(sheet.text(), ",") if row and not row[0].startswith("#")}
    if not {"x", "y", "z"} <= set(names) or any("x" in row[:2] for row in list(found.values())[:1]):
        return None  # only its comments are Slicer's
    rows = {1: names}
    for line, row in found.items():
        extra = row[len(names) :]
        if len(extra) > 2 or len(row) <= names.index("z"):
            raise InputError(
                f"line {line}: {shown(','.join(row))} has {len(row)} fields for {len(names)} columns, "
                "so it is cut short or shifted; mend or delete it"
            )
        if not extra or extra[0].strip() not in _UNPLACED:
            rows[line] = (row + [""] * len(names))[: len(names)]
    version = tuple(map(int, re.findall(r"\d{1,4}", stated("Markups fiducial file version", "5"))))
    system = _system(stated("CoordinateSystem", "RAS"))
    return Markups(_sheet(rows), system, len(found) + 1 - len(rows), surfaces_in_ras=version < _FIRST_IN_LPS)


def _json(text: str) -> Markups:
    try:
        lists = [markup for markup in json.loads(text)["markups"] if markup.get("controlPoints")]
        if len(lists) != 1:
            raise InputError(f"it holds {len(lists)} lists of points; save the cells' list in a file of its own")
        points, unit = lists[0]["controlPoints"], lists[0].get("coordinateUnits", "mm")
        rows: dict[int, list[Any]] = {1: ["x", "y", "z", "label", "description"]}
        for line, point in enumerate(points, start=2):
            if point.get("positionStatus", "defined") == "defined":
                x, y, z = point["position"]
                rows[line] = [x, y, z, point.get("label", ""), point.get("description", "")]
        system = _system(lists[0].get("coordinateSystem", "LPS"))
        unit = unit if isinstance(unit, str) else str(unit[0])  # a coded unit is [code, scheme, meaning]
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"it is not a whole markups file of 3D Slicer ({error!r:.100}); save it again") from None
    return Markups(_sheet(rows), system, len(points) + 1 - len(rows), unit=unit)


def _system(written: str) -> str:
    system = _SYSTEMS.get(written, written.upper())
    if system not in ("RAS", "LPS"):
        raise InputError(f"its coordinate system is {shown(system)}; save the points from Slicer in LPS or RAS")
    return system


def _sheet(rows: dict[int, list[Any]]) -> Sheet:
    return Sheet.of_text("\n".join(as_line(rows.get(line, [])) for line in range(1, max(rows) + 1)))
