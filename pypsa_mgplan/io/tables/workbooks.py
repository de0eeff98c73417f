"""The rows of one sheet of a workbook, in whichever format."""

import warnings
from collections.abc import Iterator
from pathlib import Path

from pypsa_mgplan.errors import InputError, listing, require_known
from pypsa_mgplan.io.limits import CELLS, ROWS, TABLE_MB
from pypsa_mgplan.io.packed import ZIP, member, member_names
from pypsa_mgplan.io.tables.delimited import Rows
from pypsa_mgplan.io.tables.ods import ods_sheets
from pypsa_mgplan.io.tables.sheets import SAVE_AGAIN, Sheet, reading_workbook
from pypsa_mgplan.io.tables.xls import xls_sheets
from pypsa_mgplan.io.tables.xlsx import xlsx_sheets

WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_XLS = b"\xd0\xcf\x11\xe0"
_XLSX_PART, _ODS_PART, _XLSB_PART = "[Content_Types].xml", "content.xml", "xl/workbook.bin"


def is_workbook(raw: bytes, path: Path) -> bool:
    if not raw.startswith(ZIP):
        return raw.startswith(_XLS)
    return path.suffix.lower() in WORKBOOKS or bool({_XLSX_PART, _ODS_PART} & set(member_names(raw, path, TABLE_MB)))


def sheet_rows(raw: bytes, path: Path, wanted: str | None, sheet_key: str, notes: list[str]) -> Rows:
    """The cells of the `wanted` sheet, or of the only visible one with content. `sheet_key` tells how to choose."""
    with reading_workbook(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions, not values.
        sheets = _sheets(raw, path)
        if wanted is None and (wanted := _only_sheet(sheets, path, sheet_key, notes)) is None:
            return {}
        name = next((name for name in [wanted, *sheets] if name in sheets and _same(name, wanted)), wanted)
        require_known([name], sheets, "sheet", str(path))
        rows = dict(enumerate(_bounded_rows(sheets[name], path), 1))
        if line := sheets[name].uncalculated():
            raise InputError(f"{path}, line {line}: a formula has no result. Open the workbook and save it again.")
    return rows


def _sheets(raw: bytes, path: Path) -> dict[str, Sheet]:
    if raw.startswith(_XLS):
        return xls_sheets(raw)
    members = member_names(raw, path, TABLE_MB)
    if _XLSB_PART in members:
        raise InputError(f"{path}: a binary .xlsb workbook is not read. {SAVE_AGAIN}")
    if _ODS_PART in members:
        return ods_sheets(member(raw, _ODS_PART, path), path)
    return xlsx_sheets(raw, members, path)


def _only_sheet(sheets: dict[str, Sheet], path: Path, sheet_key: str, notes: list[str]) -> str | None:
    filled = [name for name, sheet in sheets.items() if any(map(any, _bounded_rows(sheet, path)))]
    shown = [name for name in filled if sheets[name].visible] or filled
    if len(shown) > 1:
        raise InputError(f"{path}: the workbook has the sheets {listing(shown, 12)}. Choose one with {sheet_key}.")
    if len(filled) > 1:
        notes.append(f"{path.name}: the sheet '{shown[0]}' was read, and the hidden ones were not.")
    return shown[0] if shown else None


def _same(name: str, other: str) -> bool:
    return name.strip().lower() == other.strip().lower()


def _bounded_rows(sheet: Sheet, path: Path) -> Iterator[list[str]]:
    cells = characters = 0
    for line, row in enumerate(sheet.rows(), 1):
        cells += len(row)
        characters += sum(map(len, filter(None, row)))
        ROWS.require(line, path)
        CELLS.require(cells, path)
        TABLE_MB.require(characters / 1e6, path)  # A text is stored once, however many cells hold it.
        yield row
