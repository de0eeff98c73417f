"""The sheets of an OpenDocument spreadsheet.

The format repeats cells by a count, and a few bytes can stand for billions. The libraries write them all out, so the
runs are kept here until the limits have been checked.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path

from pypsa_mgplan.io.limits import CELLS, COLUMNS, ROWS
from pypsa_mgplan.io.tables.sheets import SAVE_AGAIN, Sheet, cell_text, whole_if_possible
from pypsa_mgplan.io.xml_text import XmlReader

_CELL_NAMES = ("table-cell", "covered-table-cell")
_DURATION = re.compile(r"P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")
_MOST_SPACES = 100  # In a run, which only pads a text.

Runs = list[tuple[str, int]]  # Each text, and how many cells in a row hold it.


@dataclass
class _Table:
    style: str
    filled: list[tuple[int, int, Runs]] = field(default_factory=list)  # The first line, the count and the cells.
    lines: int = 0
    uncalculated: int | None = None


def ods_sheets(content: bytes, path: Path) -> dict[str, Sheet]:
    reader = _Reader(path)
    reader.parse(content, SAVE_AGAIN)
    return {name: _sheet(table, table.style not in reader.hidden_styles, path) for name, table in reader.tables.items()}


def _sheet(table: _Table, visible: bool, path: Path) -> Sheet:
    def rows() -> Iterator[list[str]]:
        widths = [sum(count for _, count in runs) for _, _, runs in table.filled]
        COLUMNS.require(max(widths, default=0), path)
        ROWS.require(max((first + count - 1 for first, count, _ in table.filled), default=0), path)
        CELLS.require(sum(width * count for width, (_, count, _) in zip(widths, table.filled, strict=True)), path)
        line = 1
        for first, count, runs in table.filled:
            yield from ([] for _ in range(line, first))
            cells = [text for text, repeats in runs for _ in range(repeats)]
            yield from (cells.copy() for _ in range(count))
            line = first + count

    return Sheet(visible, rows, lambda: table.uncalculated)


class _Reader(XmlReader):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.tables: dict[str, _Table] = {}
        self.hidden_styles: set[str] = set()
        self._style, self._table, self._row_count = "", _Table(""), 1
        self._runs: Runs = []
        self._cell: dict[str, str] = {}
        self._cell_level: int | None = None
        self._shown: list[str] = []

    def start(self, name: str, attributes: dict[str, str]) -> None:
        if self._cell_level is not None:
            if name in ("p", "tab", "line-break") and self._in_paragraph(name):
                self._shown.append("\t" if name == "tab" else "\n")
            elif name == "s" and self._in_paragraph(name):
                self._shown.append(" " * min(_count(attributes, "text:c"), _MOST_SPACES))
        elif name in _CELL_NAMES:
            self._cell, self._cell_level, self._shown = attributes, len(self.parents), []
        elif name == "table-row":
            self._runs, self._row_count = [], _count(attributes, "table:number-rows-repeated")
        elif name == "table":
            self._table = _Table(attributes.get("table:style-name", ""))
            if self.parents[-1:] == ["spreadsheet"]:  # Others hold the copies of linked data.
                self.tables[attributes.get("table:name", f"Sheet{len(self.tables) + 1}")] = self._table
        elif name == "style":
            self._style = attributes.get("style:name", "")
        elif name == "table-properties" and attributes.get("table:display") == "false":
            self.hidden_styles.add(self._style)

    def text(self, text: str) -> None:
        if self._in_paragraph(""):
            self._shown.append(text)

    def _in_paragraph(self, name: str) -> bool:
        """Whether this belongs to the cell's text, and not to a comment or a drawing that is anchored in it."""
        return self._cell_level is not None and [*self.parents, name][self._cell_level + 1] == "p"

    def end(self, name: str) -> None:
        table = self._table
        if len(self.parents) == self._cell_level:
            self._cell_level = None
            if "table:formula" in self._cell and "office:value-type" not in self._cell and not self._shown:
                table.uncalculated = table.uncalculated or table.lines + 1
            text = _text(self._cell, "".join(self._shown).strip())
            self._runs.append((text, _count(self._cell, "table:number-columns-repeated")))
        elif name == "table-row" and self._cell_level is None:
            # Formats that were given to whole rows or columns leave empty runs up to the sheet's edge.
            while self._runs and not self._runs[-1][0]:
                self._runs.pop()
            if self._runs:
                table.filled.append((table.lines + 1, self._row_count, self._runs))
            table.lines += self._row_count


def _count(attributes: dict[str, str], name: str) -> int:
    return max(int(attributes.get(name, 1)), 1)


def _text(cell: dict[str, str], shown: str) -> str:
    if cell.get("calcext:value-type") == "error":
        return shown or "#N/A"
    match cell.get("office:value-type"):
        case "float" | "percentage" | "currency":
            number = whole_if_possible(float(cell["office:value"]))
            return cell_text(number, "0" * len(shown) if shown.startswith("0") and shown.isdigit() else "")
        case "date":
            return cell_text(datetime.fromisoformat(cell["office:date-value"]))
        case "time" if duration := _DURATION.fullmatch(cell["office:time-value"]):
            days, hours, minutes, seconds = (float(part or 0) for part in duration.groups())
            return cell_text(timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds))
        case "boolean":
            return cell_text(cell["office:boolean-value"] == "true")
    return cell.get("office:string-value", "").strip() or shown
