"""The rows of an Excel sheet."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from pypsa_mgplan.errors import InputError, listing, require_known
from pypsa_mgplan.io.limits import CELLS, ROWS, TABLE_MB, require_unpacked_size
from pypsa_mgplan.io.tables.delimited import Rows


class StoredNumber(str):
    """The text of a cell that holds a true number, so that its point is a decimal point in any locale."""


def sheet_rows(raw: bytes, path: Path, sheet: str | None, sheet_key: str, notes: list[str]) -> Rows:
    """The cells of `sheet`, or of the only visible sheet with content. `sheet_key` tells the user how to choose."""
    with _opened(raw, path, formulas=False) as sheets:
        if sheet is None:
            filled = [name for name, one in sheets.items() if any(any(map(_text, row)) for row in _rows(one, path))]
            shown = [name for name in filled if sheets[name].sheet_state == "visible"] or filled
            if not shown:
                return {}
            if len(shown) > 1:
                raise InputError(
                    f"{path}: the workbook has the sheets {listing(shown, 12)}. Choose one with {sheet_key}."
                )
            sheet = shown[0]
            if len(filled) > 1:
                notes.append(f"{path.name}: the sheet '{sheet}' was read, and the hidden ones were not.")
        sheet = next((name for name in [sheet, *sheets] if name in sheets and _same(name, sheet)), sheet)
        require_known([sheet], sheets, "sheet", str(path))
        rows, voids = {}, set()
        for line, row in enumerate(_rows(sheets[sheet], path), 1):
            rows[line] = [_text(cell) for cell in row]
            # A formula that gives "" has a type, unlike one that was never calculated.
            voids |= {(line, cell.column) for cell in row if _is_void(cell)}
    if voids:
        with _opened(raw, path, formulas=True) as sheets:
            for line, row in enumerate(_rows(sheets[sheet], path), 1):
                if any(cell.data_type == "f" and (line, cell.column) in voids for cell in row):
                    raise InputError(
                        f"{path}, line {line}: a formula has no result. Open the workbook and save it again."
                    )
    return rows


def _same(name: str, other: str) -> bool:
    return name.strip().lower() == other.strip().lower()


def _is_void(cell: Any) -> bool:
    return cell.value is None and cell.data_type != "str" and hasattr(cell, "column")


@contextmanager
def _opened(raw: bytes, path: Path, formulas: bool) -> Iterator[dict[str, Any]]:
    import openpyxl  # Slow to import, and seldom needed.

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            require_unpacked_size(archive, path, TABLE_MB)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and extensions, not values.
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=not formulas, keep_links=False)
            yield {sheet.title: sheet for sheet in book.worksheets}
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        reason = str(error).partition("\n")[0]
        raise InputError(f"{path}: cannot be read as a workbook ({reason}). Save it again as .xlsx or CSV.") from None


def _rows(sheet: Any, path: Path) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs state too small a size, which would cut the table short.
    cells = 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        cells += len(row)
        ROWS.require(line, path)
        CELLS.require(cells, path)
        yield row


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime):
        # Times that were filled down drift to just short of the hour.
        return str((value + timedelta(milliseconds=500)).replace(microsecond=0))
    if isinstance(value, int | float) and not isinstance(value, bool):
        # The format 000 shows the number 7 as the name 007.
        padded = isinstance(value, int) and set(cell.number_format) == {"0"}
        return StoredNumber(str(value).zfill(len(cell.number_format) if padded else 0))
    return "" if value is None else str(value).strip()
