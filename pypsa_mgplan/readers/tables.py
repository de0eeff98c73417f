"""Delimited tables and Excel sheets with one header line."""

import csv
import io
import warnings
from dataclasses import dataclass, field
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import InputError, listing, require_known, suggestion
from pypsa_mgplan.readers.text import read_text

WORKBOOKS = (".xlsx", ".xlsm")


@dataclass(frozen=True)
class Form:
    """What the user says of a file. The rest is told from its content."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


UNSTATED = Form()


@dataclass(frozen=True)
class Table:
    """Cells as text, indexed by their line in the file, under lower-case headers."""

    path: Path
    cells: pd.DataFrame
    decimal_comma: bool
    preamble: list[list[str]] = field(default_factory=list)
    footer: list[list[str]] = field(default_factory=list)
    headed: bool = True

    def text(self, column: str) -> pd.Series:
        if (key := column.strip().lower()) not in self.cells:
            raise InputError(f"{self.path}: there is no column '{column}'. {suggestion(key, self.cells.columns)}")
        return self.cells[key]

    def numbers(self, column: str, blank: float | None = None) -> np.ndarray:
        """A column as finite numbers. An empty cell is an error, unless `blank` stands in for it."""
        text = self.text(column)
        plain = text.str.replace(",", ".") if self.decimal_comma else text
        values = pd.to_numeric(plain, errors="coerce").to_numpy(float)
        if blank is not None:
            values = np.where(text == "", blank, values)
        if (wrong := ~np.isfinite(values) & ((text != "").to_numpy() | (blank is None))).any():
            line = text.index[wrong][0]
            found = f"'{text[line]}' is not a number" if text[line] else "the cell is empty"
            raise InputError(
                f"{self.path}, line {line}, column '{column}': {found}. Write a plain number, such as 1234.5."
            )
        return values


def read_rows(path: Path, form: Form = UNSTATED) -> dict[int, list[str]]:
    """The cells of every row as text, by line number."""
    if path.suffix.lower() in WORKBOOKS and path.is_file():
        values = _sheet_values(path, form.sheet, None)
        return {line: ["" if cell is None else str(cell).strip() for cell in row] for line, row in enumerate(values, 1)}
    return _delimited_rows(path)[0]


def read_table(
    path: Path,
    sheet: str | None = None,
    sheet_key: str | None = None,
    form: Form = UNSTATED,
    notes: list[str] | None = None,
) -> Table:
    """Read an Excel sheet, or text separated by commas, semicolons or tabs, less empty lines and opening comments.

    `sheet_key` is the study key, if there is one, by which the user can choose `sheet`.
    """
    if path.suffix.lower() in (".xls", ".xlsb", ".ods"):
        raise InputError(f"{path}: this kind of workbook is not read. Save it as .xlsx or CSV.")
    if path.suffix.lower() in WORKBOOKS and path.is_file():
        values = _sheet_values(path, sheet or form.sheet, sheet_key)
        rows = {line: ["" if cell is None else str(cell).strip() for cell in row] for line, row in enumerate(values, 1)}
        cells, decimal_comma = _under_header(path, rows), True
        # Only numbers that were typed as text carry the user's own decimal mark.
        typed = [cell.strip() for row in values for cell in row if isinstance(cell, str)]
    else:
        rows, separator = _delimited_rows(path)
        cells, decimal_comma = _under_header(path, rows), separator != ","
        typed = list(cells.to_numpy().ravel()) if decimal_comma else []
    if (marked := comma_or_thousands(typed)) is not None:
        raise InputError(f"{path}: the comma in '{marked}' may mark decimals or thousands. Write numbers as 1234.5.")
    return Table(path, cells, decimal_comma)


def _sheet_values(path: Path, sheet: str | None, sheet_key: str | None) -> list[tuple[Any, ...]]:
    sheets = _workbook(path, formulas=False)
    if sheet is None:
        filled = [name for name, rows in sheets.items() if any(cell is not None for row in rows for cell in row)]
        if not filled:
            return []
        if len(filled) > 1:
            cure = f"Choose one with the key `{sheet_key}`" if sheet_key else "Save the right one as a file of its own"
            raise InputError(f"{path}: the workbook has the sheets {listing(filled, 12)}. {cure}.")
        sheet = filled[0]
    require_known([sheet], sheets, "sheet", str(path))
    values = sheets[sheet]
    if any(None in row for row in values):
        # A formula that no spreadsheet program has calculated would pass for an empty cell.
        for line, (row, written) in enumerate(zip(values, _workbook(path, formulas=True)[sheet], strict=True), 1):
            if any(cell is None and formula is not None for cell, formula in zip(row, written, strict=True)):
                raise InputError(f"{path}, line {line}: a formula has no result. Open the workbook and save it again.")
    return values


def _workbook(path: Path, formulas: bool) -> dict[str, list[tuple[Any, ...]]]:
    """The rows of each sheet, with formulas or with their stored results."""
    import openpyxl  # Slow to import, and seldom needed.

    def value(cell: Any) -> Any:
        return "" if cell.value is None and cell.data_type == "str" else cell.value  # A formula may give "".

    sheets = {}
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and extensions, not values.
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=not formulas).worksheets:
                sheet.reset_dimensions()  # Some programs state too small a size, which would cut the table short.
                sheets[sheet.title] = [tuple(map(value, row)) for row in sheet.iter_rows()]
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(f"{path}: cannot be read as a workbook ({error}). Save it again as .xlsx or CSV.") from None
    return sheets


def _delimited_rows(path: Path) -> tuple[dict[int, list[str]], str]:
    """The cells of each line, and their separator."""
    text = read_text(path)
    header_line = next((line for line in text.splitlines() if line.strip(",;\t ") and not line.startswith("#")), "")
    separator = max(",;\t", key=header_line.count)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows = {}
    try:
        for row in reader:
            rows[reader.line_num] = [cell.strip() for cell in row]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Save the table as CSV.") from None
    return rows, separator


def _under_header(path: Path, rows: dict[int, list[str]]) -> pd.DataFrame:
    filled = {line: row for line, row in rows.items() if any(row)}
    # Below the header, a cell such as #DIV/0! is no comment.
    filled = dict(dropwhile(lambda item: item[1][0].startswith("#"), filled.items()))
    if not filled:
        raise InputError(f"{path}: the file is empty. It needs a header line and rows.")

    first = min(filled)
    header = [name.lower() for name in filled.pop(first)]
    if (
        len(header) == 1
        and filled
        and (gaps := [line for line, row in rows.items() if not any(row) and min(filled) < line < max(filled)])
    ):
        raise InputError(f"{path}, line {gaps[0]}: the line is empty, which may be a missing value. Fill or delete it.")
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise InputError(f"{path}, line {first}: two columns are named '{twice[0]}'. Rename one.")
    for line, row in filled.items():
        if any(row[len(header) :]):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells under the {len(header)} of the header in line {first}. "
                "Delete any title above the header, and write numbers without commas."
            )
        filled[line] = (row + [""] * len(header))[: len(header)]
    names = [name or f"column {number}" for number, name in enumerate(header, 1)]
    return pd.DataFrame(list(filled.values()), list(filled), names, dtype=object)


def comma_or_thousands(cells: list[str]) -> str | None:
    """A number with a comma, unless some number shows that the comma marks decimals."""
    flat = pd.Series(cells, dtype=object)
    with_comma = flat[flat.str.fullmatch(r"[-+]?\d+,\d+")]
    unclear = with_comma.str.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}").all() or flat.str.fullmatch(r"[-+]?\d+\.\d+").any()
    return with_comma.iloc[0] if len(with_comma) and unclear else None
