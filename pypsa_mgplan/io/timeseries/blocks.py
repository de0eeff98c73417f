"""Meter exports with a block of rows for each day, each under a title or a header of its own."""

import re
from dataclasses import dataclass, field, replace
from itertools import groupby, islice
from pathlib import Path

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.tables.content import Form, Grid
from pypsa_mgplan.io.tables.delimited import Rows
from pypsa_mgplan.io.tables.header import extent, is_comment, is_units, is_value
from pypsa_mgplan.io.tables.read import Header, Table, as_table, header_key
from pypsa_mgplan.io.timeseries import dates

# Two blocks begin within so many lines, even at a reading a minute.
_LINES_SEARCHED = 2_000
_EXPORTED = r"received|exported|generat|\bexports?\b(?! (?:of|for|from|file|date))"


@dataclass
class _Block:
    header: tuple[str, ...]
    exported: bool  # Whether its title says that it holds what the site gave back.
    day: str | None
    readings: Rows = field(default_factory=dict)


def read_blocks(grid: Grid, path: Path, form: Form, notes: list[str]) -> Table | None:
    """The blocks as one table, in which each quantity has its columns. None for a file that is not in blocks."""
    filled = {line: row for line, row in grid.rows.items() if any(row)}
    if len(_blocks(dict(islice(filled.items(), _LINES_SEARCHED)))) < 2:
        return None
    blocks = _blocks(filled)
    quantities: dict[tuple[tuple[str, ...], bool], Rows] = {}
    for block in blocks:
        rows = block.readings
        header = block.header or ("",) * max(map(extent, rows.values()))
        if block.day and not _has_date(next(iter(rows.values()))):
            header, rows = ("date", *header), {line: [block.day, *row] for line, row in rows.items()}
        quantities.setdefault((header, block.exported), {}).update(rows)
    if len(quantities) == 1 and not any(block.day for block in blocks[1:]):
        return None  # Only the header comes again, as on each page of a report.

    tables = []
    for (header, exported), rows in quantities.items():
        table = as_table(Grid(rows, grid.separator), path, form, notes, Header(None, list(header), min(rows)))
        tables.append(_as_exported(table) if exported and not re.search(_EXPORTED, " ".join(header)) else table)
    left_out = len(filled) - sum(len(block.readings) for block in blocks)
    notes.append(f"{path.name} is read as {len(blocks):,} blocks, without the {left_out:,} lines around them.")
    return replace(_side_by_side(tables), headed=bool(blocks[0].header))


def _blocks(filled: Rows) -> list[_Block]:
    lines = list(filled)
    blocks: list[_Block] = []
    between: Rows = {}
    for are_readings, run in groupby(zip(lines, _are_readings(filled), strict=True), key=lambda pair: pair[1]):
        rows = {line: filled[line] for line, _ in run}
        if not are_readings:
            between = rows
            continue
        titles = [row for row in between.values() if not is_comment(row)]
        header = _header(titles, next(iter(rows.values())))
        said = [header_key(" ".join(row)) for row in titles]
        days = [day[1] for text in said if (day := re.search(rf"(?<![\w/.-])({dates.DATE})", text))]
        if header or days or not blocks:
            last = blocks[-1] if blocks else _Block((), False, None)
            # Only the lines next to the first block are its title. Those above may speak of the whole file.
            title = " ".join(said if blocks else said[-2:])
            exported = bool(re.search(_EXPORTED, title)) and not re.search(r"deliver|import|consum|meter export", title)
            blocks.append(_Block(header or last.header, exported, days[-1] if days else last.day))
        else:
            # The table's reader tells a total from a damaged row.
            blocks[-1].readings |= between
        blocks[-1].readings |= rows
    return blocks


def _are_readings(filled: Rows) -> list[bool]:
    """Whether each row starts with a time or a date, and is more than the date of a block."""
    rows = list(filled.values())
    first = dates.plain(pd.Series([next(filter(None, row)) for row in rows], dtype=object))
    is_dated, is_timed = (first.str.match(pattern).to_numpy(bool) for pattern in (dates.STAMP, dates.TIME_OF_DAY))
    has_clock = first.str.contains(":").to_numpy(bool)
    has_values = np.array([_has_reading(row) for row in rows], bool)
    # A reading without its value differs from a title in that more such times follow it.
    return (is_timed | (is_dated & (has_values | (has_clock & np.append(is_dated[1:], True))))).tolist()


def _has_reading(row: list[str]) -> bool:
    return any(is_value(cell) or cell[0].isdigit() for cell in islice(filter(None, row), 1, None))


def _has_date(row: list[str]) -> bool:
    return any(re.match(dates.STAMP, header_key(cell)) for cell in row)


def _header(titles: list[list[str]], reading: list[str]) -> tuple[str, ...]:
    """The last line above a reading, or the last two if one holds the units, if they name its columns."""
    units = titles[-1] if len(titles) > 1 and is_units(titles[-1]) else []
    names = titles[-1 - bool(units)] if titles else []
    if extent(names) < max(2, extent(reading)) or any(is_value(cell) or re.search(dates.DATE, cell) for cell in names):
        return ()
    units = [*units, *[""] * len(names)]
    return tuple(
        header_key(f"{name} ({unit.strip('([])')})" if unit else name)
        for name, unit in zip(names[: extent(names)], units, strict=False)
    )


def _time_names(table: Table) -> list[str]:
    first = dates.plain(table.cells.iloc[0])
    is_time = first.str.match(dates.TIME_OF_DAY) | first.str.match(dates.STAMP)
    return list(table.cells.columns[is_time.to_numpy(bool)])


def _as_exported(table: Table) -> Table:
    names = {name: f"received {name}" for name in table.cells.columns.difference(_time_names(table))}
    marks = {names.get(name, name): mark for name, mark in table.marks.items()}
    return replace(table, cells=table.cells.rename(columns=names), marks=marks)


def _side_by_side(tables: list[Table]) -> Table:
    """The other tables' values beside the first's rows of the same time."""
    whole, times = tables[0], _time_names(tables[0])
    for table in tables[1:]:
        if len(_time_names(table)) != len(times):
            raise InputError(
                f"{table.path}, line {table.cells.index[0]}: this block has other columns of times than the first. "
                "Write all blocks alike."
            )
        left, right = _by_time(whole.cells, times), _by_time(table.cells, _time_names(table))
        added = right.columns.difference(left.columns, sort=False).difference(_time_names(table), sort=False)
        # The header may change from one block to the next while the quantity stays, and then no time comes twice.
        alone = right[~right.index.isin(left.index)].rename(columns=dict(zip(_time_names(table), times, strict=True)))
        cells = pd.concat([left.join(right[added]), alone]).fillna("").set_index("", drop=True).sort_index()
        whole = replace(whole, cells=cells.rename_axis(None).astype(object), marks={**table.marks, **whole.marks})
    return whole


def _by_time(cells: pd.DataFrame, times: list[str]) -> pd.DataFrame:
    """Indexed by the time as written and by how often it has come, with the line under an empty name."""
    written = dates.plain(cells[times].agg(" ".join, axis=1))
    index = pd.MultiIndex.from_arrays([written, written.groupby(written).cumcount()])
    return cells.assign(**{"": cells.index}).set_axis(index)
