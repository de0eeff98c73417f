"""Tables from delimited text and workbooks, in the forms that people save them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import InputError, suggestion
from pypsa_mgplan.io.limits import CELLS
from pypsa_mgplan.io.tables.body import data_rows
from pypsa_mgplan.io.tables.content import SHEET_KEY, Form, Grid, as_grid, read_content
from pypsa_mgplan.io.tables.delimited import Rows
from pypsa_mgplan.io.tables.header import extent, find_header, is_comment, is_units
from pypsa_mgplan.io.tables.numerals import decimal_mark, is_number, proven_marks, to_numbers, with_thousands
from pypsa_mgplan.io.tables.sheets import StoredNumber

DECIMAL_CURE = 'Set `decimal` to "," or "." for this file under `files`.'
# A bus named 1.0 or the date 31.01 says nothing of the decimal mark.
_LABELS = re.compile(r"name|id|bus\d*|technology|type|date|time|version")
UNSTATED = Form()


class Header(NamedTuple):
    """For a format whose header is known, where it need not be searched for."""

    line: int | None  # None if the format names no columns.
    names: list[str]
    start: int  # The first line below it.


@dataclass(frozen=True)
class Table:
    """Cells as text, indexed by their line in the file, under lower-case headers."""

    path: Path
    cells: pd.DataFrame
    decimal_comma: bool
    preamble: list[list[str]] = field(default_factory=list)  # The rows above the header.
    footer: list[list[str]] = field(default_factory=list)  # The rows left out below it: totals, comments, legends.
    headed: bool = True
    # Each column's decimal mark, or None where it cannot be told. Other columns go by `decimal_comma`.
    marks: Mapping[str, str | None] = field(default_factory=dict)

    def text(self, column: str) -> pd.Series:
        if (key := header_key(column)) not in self.cells:
            cure = suggestion(key, self.cells.columns) if self.headed else "Put a header line above the first row."
            raise InputError(f"{self.path}: there is no column '{column}'. {cure}")
        return self.cells[key]

    def numbers(self, column: str, blank: float | None = None) -> np.ndarray:
        """A column as finite numbers. An empty cell is an error, unless `blank`, which may be NaN, stands in for it."""
        text = self.text(column)

        def place(row: int) -> str:
            return f"{self.path}, line {text.index[row]}, column '{column}'"

        mark = self.marks.get(header_key(column), "," if self.decimal_comma else ".")
        values = to_numbers(text.tolist(), mark, place, DECIMAL_CURE)
        empty = np.isnan(values)
        if blank is None and empty.any():
            raise InputError(f"{place(int(empty.argmax()))}: the cell is empty. Write a plain number, such as 1234.5.")
        return values if blank is None else np.where(empty, blank, values)


def header_key(name: str) -> str:
    """A column's name as `Table.cells` has it."""
    return " ".join(unicodedata.normalize("NFC", name).lower().split())


def read_rows(path: Path, form: Form = UNSTATED, notes: list[str] | None = None) -> Rows:
    """The cells of every row as text, by line number."""
    return as_grid(read_content(path, form, [] if notes is None else notes), path, form).rows


def read_table(path: Path, form: Form = UNSTATED, notes: list[str] | None = None, sheet_key: str = SHEET_KEY) -> Table:
    """Read a workbook's sheet or delimited text. Whatever is skipped or inferred is told in `notes`."""
    told: list[str] = []
    table = as_table(as_grid(read_content(path, form, told, sheet_key), path, form), path, form, told)
    if notes is not None:
        notes += [note for note in told if note not in notes]
    return table


def as_table(grid: Grid, path: Path, form: Form, told: list[str], known: Header | None = None) -> Table:
    rows, separator = grid
    if not (filled := {line: row for line, row in rows.items() if any(row)}):
        raise InputError(f"{path}: the file is empty. It needs a header line and rows.")
    header_line, start = find_header(filled) if known is None else (known.line, known.start)
    above = {line: row for line, row in filled.items() if line < (header_line or start)}
    below = {line: row for line, row in filled.items() if line >= start}
    if header_line is None and known is not None:
        header = known.names
    elif header_line is None:
        header = [""] * max(extent(row) for row in below.values() if not is_comment(row))
        told.append(f"{path.name} has no header, so line {start} is its first row of data.")
    else:
        header = filled[header_line] if known is None else known.names
        if len(below) > 1 and is_units(units := below[min(below)]) and any(map(is_number, below[sorted(below)[1]])):
            told.append(f"{path.name}: line {min(below)} was read as the units of the columns.")
            header = _with_units(header, units)
            del below[min(below)]
    data, skipped = data_rows(below, header, path)
    cells = _cells(path, header, header_line, data)
    told += _left_out(path, filled, dict.fromkeys(above, "a title or comment") | skipped)
    told += _empty_rows(path, rows, list(data), cells.shape[1])
    marks = _marks(cells, form.decimal, separator)
    told += _number_notes(path, cells, marks) if form.decimal is None else []
    footer = [filled[line] for line in sorted(skipped)]
    comma = "," in marks.values()
    headed = header_line is not None or known is not None
    return Table(path, cells, comma, list(above.values()), footer, headed, marks)


def _with_units(header: list[str], units: list[str]) -> list[str]:
    """Keep units in the names, where a load in MW cannot pass for one in kW."""
    names = list(header)
    for column, unit in enumerate(cell.strip("([])") for cell in units[: len(header)]):
        if unit not in ("", "-") and not names[column].lower().endswith(unit.lower()):
            names[column] += f" ({unit})"
    return names


def _cells(path: Path, header: list[str], header_line: int | None, data: Rows) -> pd.DataFrame:
    widest = max(map(extent, data.values()), default=0)
    if widest > len(header):
        line = next(line for line, row in data.items() if extent(row) > len(header))
        raise InputError(
            f"{path}, line {line}: {extent(data[line])} cells under the {len(header)} of the header in line "
            f"{header_line}. Name every column, and put quotes around a cell that holds the separator."
        )
    width = max(widest, extent(header))
    CELLS.require(width * len(data), path)
    names = [header_key(name) for name in header[:width]]
    if names[0] and is_comment(names):
        names[0] = names[0].lstrip("#/ ") or names[0]
    names = [name or f"column {number}" for number, name in enumerate(names, 1)]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{path}, line {header_line}: two columns are named '{twice[0]}'. Rename one.")
    padded = [row if len(row) == width else (row + [""] * width)[:width] for row in data.values()]
    cells = pd.DataFrame(padded, list(data), names, dtype=object)
    # A sheet's table often starts in its second column or later.
    margin = next(column for column in range(width) if header[column] or any(row[column] for row in padded))
    return cells.iloc[:, margin:].copy() if margin and header_line and data else cells


def _left_out(path: Path, rows: Rows, reasons: dict[int, str]) -> list[str]:
    notes = []
    for reason in dict.fromkeys(reasons.values()):
        first, *others = sorted(line for line in reasons if reasons[line] == reason)
        start = " ".join(", ".join(filter(None, rows[first])).split())[:40]
        more = f", and {len(others):,} more like it" if others else ""
        notes.append(f"{path.name}: line {first} ('{start}') was left out as {reason}{more}.")
    return notes


def _empty_rows(path: Path, rows: Rows, lines: list[int], width: int) -> list[str]:
    empty = [line for line, row in rows.items() if not any(row) and lines and lines[0] < line < lines[-1]]
    double_spaced = len(lines) > 2 and all(after - line == 2 for line, after in pairwise(lines))
    if not empty or double_spaced:
        return []
    if width == 1 and is_number(rows[lines[0]][0]):
        raise InputError(
            f"{path}, line {empty[0]}: the line is empty, which may be a missing value. Fill or delete it."
        )
    more = f", and so were {len(empty) - 1:,} more" if len(empty) > 1 else ""
    return [f"{path.name}: the empty line {empty[0]} was left out{more}."]


def _marks(cells: pd.DataFrame, stated: str | None, separator: str | None) -> dict[str, str | None]:
    """The decimal mark of each column. A workbook's stored numbers are respelled to match those typed beside them."""
    typed = {name: cells[name].tolist() for name in cells}
    if separator is None:
        typed = {name: [cell for cell in text if not isinstance(cell, StoredNumber)] for name, text in typed.items()}
    proven = {mark for name, text in typed.items() if not _LABELS.fullmatch(name) for mark in proven_marks(text)}
    # Commas between the cells all but rule them out as decimal marks, and semicolons suggest them.
    if separator == "," and not proven and not any("," in cell for text in typed.values() for cell in text):
        proven = {"."}
    marks = {name: stated or decimal_mark(text, proven, separator != ";") for name, text in typed.items()}
    if separator is None:
        for name, text in typed.items():
            if not any(is_number(cell) and not cell.isdigit() for cell in text):
                marks[name] = "."
            elif marks[name] == ",":
                respelled = [cell.replace(".", ",") if isinstance(cell, StoredNumber) else cell for cell in cells[name]]
                cells[name] = pd.Series(respelled, cells.index, dtype=object)
            cells[name] = pd.Series([str(cell) for cell in cells[name]], cells.index, dtype=object)
    return marks


def _number_notes(path: Path, cells: pd.DataFrame, marks: dict[str, str | None]) -> list[str]:
    marked = {name: mark for name, mark in marks.items() if mark and not _LABELS.fullmatch(name)}
    notes = [f"{path.name} was read with decimal commas."] if "," in marked.values() else []
    if grouped := next(filter(None, (with_thousands(cells[name].tolist(), marked[name]) for name in marked)), None):
        notes.append(f"{path.name} was read with thousands set apart, as in '{grouped}'.")
    return notes
