"""What a spreadsheet leaves in a cell that it has not computed."""

import re

UNSAVED = "#UNCOMPUTED!"  # stands for a workbook's formula that has no saved value

_NOT_AVAILABLE = re.compile(r"#(N/A|NV|N/D|N/B|I/T|Н/Д|YOK|PUUTTUU!|SAKNAS!|HIÁNYZIK|NENÍ_K_DISPOZICI)")
_ERROR = re.compile(  # Excel's in any language, a column too narrow for its number, and LibreOffice's
    r"#[¡¿]?[^\W\d_a-z][^\sa-z]* ?[!?]|#GETTING_DATA|#{2,}|(Err|Error|Fehler|Fout|Errore?) ?:\d{3}"
)
_FORMULA = re.compile(r"=[^=\s].*")


def is_not_available(field: str) -> bool:
    """#N/A may mark a gap on purpose, but is also what a failed look-up gives."""
    return _NOT_AVAILABLE.fullmatch(field.strip()) is not None


def is_error(field: str) -> bool:
    return is_not_available(field) or _ERROR.fullmatch(field.strip()) is not None


def fault(field: str) -> str | None:
    """What the field is and what to do about it, if it is an error or a formula in place of a value."""
    field = field.strip()
    if field == UNSAVED or _FORMULA.fullmatch(field):
        return (
            "a formula with no saved value; open the file in a spreadsheet, recalculate it (Ctrl+Shift+F9 in "
            "LibreOffice) and save it again"
        )
    if is_error(field):
        return f"{field[:60]!r}, a spreadsheet's error; mend that cell, or delete the row"
    return None
