"""The sheets of an .xlsx workbook."""

import io
import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from pypsa_mgplan.io.limits import COLUMNS, ROWS
from pypsa_mgplan.io.packed import member
from pypsa_mgplan.io.tables.sheets import SAVE_AGAIN, Sheet, cell_text
from pypsa_mgplan.io.xml_text import XmlReader

# What openpyxl makes of the number 1, which under a format without a date is the time 24:00.
_FIRST_DAY = datetime(1900, 1, 1)


def xlsx_sheets(raw: bytes, members: list[str], path: Path) -> dict[str, Sheet]:
    for name in members:
        if name.lower().endswith((".xml", ".rels")):
            _Bounds(path).parse(member(raw, name, path), SAVE_AGAIN)
    return {sheet.title: _sheet(sheet, raw) for sheet in _worksheets(raw, formulas=False)}


class _Bounds(XmlReader):
    """openpyxl expands entities, and builds a whole row before anything can be counted."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.columns = 0

    def start(self, name: str, attributes: dict[str, str]) -> None:
        if name == "row":
            self.columns = 0
            ROWS.require(float(attributes.get("r", 0)), self.path)
        elif name == "c" and self.parents[-1:] == ["row"]:
            self.columns += 1
            COLUMNS.require(self.columns, self.path)


def _worksheets(raw: bytes, formulas: bool) -> list[Any]:
    import openpyxl  # Slow to import, and seldom needed.

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=not formulas, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs state too small a size, which would cut the table short.
    return book.worksheets


def _sheet(sheet: Any, raw: bytes) -> Sheet:
    from openpyxl.cell.read_only import EMPTY_CELL

    voids: set[tuple[int, int]] = set()

    def rows() -> Iterator[list[str]]:
        for line, row in enumerate(sheet.iter_rows(), 1):
            stored = [cell for cell in row if cell is not EMPTY_CELL]
            # A formula that gives "" has a type, unlike one that was never calculated.
            voids.update((line, cell.column) for cell in stored if cell.value is None and cell.data_type != "str")
            texts = [""] * len(row)
            for cell in stored:
                texts[cell.column - 1] = _text(cell)
            yield texts

    def uncalculated() -> int | None:
        if not voids:
            return None
        formulas = next(other for other in _worksheets(raw, formulas=True) if other.title == sheet.title)
        for line, row in enumerate(formulas.iter_rows(), 1):
            if any(cell.data_type == "f" and (line, cell.column) in voids for cell in row):
                return line
        return None

    return Sheet(sheet.sheet_state == "visible", rows, uncalculated)


def _text(cell: Any) -> str:
    if cell.value == _FIRST_DAY and not re.search("[dy]", cell.number_format, re.IGNORECASE):
        return cell_text(timedelta(days=1))
    return cell_text(cell.value, cell.number_format if isinstance(cell.value, int) else "")
