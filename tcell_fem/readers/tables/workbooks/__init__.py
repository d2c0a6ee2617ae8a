"""What python-calamine leaves out of a workbook's values: errors, formulas with no saved value, and percent signs.

It gives the first two as empty cells, or as 0. Each format has a module that finds such cells.
"""

import io
import zipfile
from collections.abc import Iterator

from tcell_fem.readers.tables.workbooks import ods, xls, xlsb, xlsx
from tcell_fem.readers.tables.workbooks.marks import Mark


def marks_of(data: bytes, sheet: str) -> Iterator[Mark]:
    if not data.startswith(b"PK"):
        yield from xls.marks(data, sheet)
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if ods.CONTENT in names:
            yield from ods.marks(archive, sheet)
        elif any(name.lower().endswith("/workbook.bin") for name in names):
            yield from xlsb.marks(archive, sheet)
        else:
            yield from xlsx.marks(archive, sheet)
