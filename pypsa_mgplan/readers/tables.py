"""Delimited tables with one header line."""

import csv
import io
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import InputError, suggestion
from pypsa_mgplan.readers.text import read_text


@dataclass(frozen=True)
class Table:
    """Cells as text, indexed by their line in the file, under lower-case headers."""

    path: Path
    cells: pd.DataFrame
    decimal_comma: bool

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
        if not np.isfinite(values).all():
            line = text.index[~np.isfinite(values)][0]
            found = f"'{text[line]}' is not a number" if text[line] else "the cell is empty"
            raise InputError(
                f"{self.path}, line {line}, column '{column}': {found}. Write a plain number, such as 1234.5."
            )
        return values


def read_table(path: Path) -> Table:
    """Read a table that is separated by commas, semicolons or tabs. Empty lines and opening comments are skipped."""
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
    cells = pd.DataFrame(list(filled.values()), list(filled), names, dtype=object)
    if separator != "," and (marked := _comma_or_thousands(cells)) is not None:
        raise InputError(f"{path}: the comma in '{marked}' may mark decimals or thousands. Write numbers as 1234.5.")
    return Table(path, cells, separator != ",")


def _comma_or_thousands(cells: pd.DataFrame) -> str | None:
    """A number with a comma, unless some number shows that the comma marks decimals."""
    flat = pd.Series(cells.to_numpy().ravel(), dtype=object)
    with_comma = flat[flat.str.fullmatch(r"[-+]?\d+,\d+")]
    unclear = with_comma.str.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}").all() or flat.str.fullmatch(r"[-+]?\d+\.\d+").any()
    return with_comma.iloc[0] if len(with_comma) and unclear else None
