"""Time series of load, weather and prices."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.readers.tables import Table, read_table

TIME_COLUMNS = ("time", "timestamp", "datetime", "date", "snapshot", "column 1")
# Where a series without times starts: a Monday, in a year without a leap day.
UNDATED_START = pd.Timestamp("2018-01-01")
# As many rows as a year has steps of 30, 15, 10 or 5 minutes.
_YEARS_OF_SHORT_STEPS = {days * 1440 // minutes: minutes for days in (365, 366) for minutes in (30, 15, 10, 5)}

Sources = Path | Mapping[str, tuple[Path, str | None]]


class Profiles(NamedTuple):
    values: pd.DataFrame  # by time
    step_hours: float
    dated: bool


def read_profiles(
    sources: Sources, required: Iterable[str], optional: Iterable[str], step_minutes: float | None
) -> Profiles:
    """The `required` profiles and those of the `optional` ones that exist, from one table or a file each."""
    required = list(required)
    names = list(dict.fromkeys([*required, *optional]))
    if isinstance(sources, Path):
        tables = {sources: read_table(sources)}
        found = {name: (sources, name) for name in names if name in required or name.lower() in tables[sources].cells}
    else:
        if missing := [name for name in required if name not in sources]:
            raise InputError(f"profiles: there is no {listing(missing)}. Add a file for it.")
        tables = {path: read_table(path) for path, _ in sources.values()}
        found = {
            name: (path, column or _default_column(tables[path], name)) for name, (path, column) in sources.items()
        }
    times, step, dated = _shared_times(list(tables.values()), step_minutes)
    values = pd.DataFrame({name: tables[path].numbers(column) for name, (path, column) in found.items()}, times)
    return Profiles(values, step / pd.Timedelta(hours=1), dated)


def _default_column(table: Table, name: str) -> str:
    data = table.cells.columns.difference(TIME_COLUMNS)
    if len(data) != 1:
        return name
    if pd.notna(pd.to_numeric(data[0], errors="coerce")):
        raise InputError(f"{table.path}: the first line is a number. Put a header such as '{name}' above it.")
    return data[0]


def _shared_times(tables: list[Table], step_minutes: float | None) -> tuple[pd.DatetimeIndex, pd.Timedelta, bool]:
    first, rows = tables[0], len(tables[0].cells)
    for table in tables:
        if table.cells.empty:
            raise InputError(f"{table.path}: there is no row under the header. Add the profile's values.")
        if len(table.cells) != rows:
            raise InputError(
                f"{table.path} has {len(table.cells):,} rows and {first.path} has {rows:,}. Give them the same steps."
            )
    dated = [(table, times) for table in tables if (times := _times(table)) is not None]
    if not dated:
        if step_minutes is None and rows in _YEARS_OF_SHORT_STEPS:
            raise InputError(
                f"{first.path}: {rows:,} rows without times may be hours, or a year of "
                f"{_YEARS_OF_SHORT_STEPS[rows]}-minute steps. Set step_minutes, or add a 'time' column."
            )
        step = pd.Timedelta(minutes=step_minutes or 60)
        return pd.date_range(UNDATED_START, periods=rows, freq=step), step, False

    first, times = dated[0]
    step = times[1] - times[0] if rows > 1 else pd.Timedelta(minutes=step_minutes or 60)
    if step_minutes is not None and step != pd.Timedelta(minutes=step_minutes):
        raise InputError(f"{first.path}: its times are {step} apart, against step_minutes. Remove that key.")
    for table, other in dated[1:]:
        if (
            other[0].strftime("%m%d%H%M") != times[0].strftime("%m%d%H%M")
            or other[-1] - other[0] != times[-1] - times[0]
        ):
            raise InputError(
                f"{table.path} runs from {other[0]} to {other[-1]}, unlike {first.path}. Give them the same steps."
            )
    return times, step, True


def _times(table: Table) -> pd.DatetimeIndex | None:
    """The table's evenly spaced times, on the clock of its first row; None if it has none."""
    column = next((name for name in TIME_COLUMNS if name in table.cells), None)
    if column is None:
        return None
    text = table.text(column)
    counted = pd.to_numeric(text, errors="coerce")
    if counted.notna().all() and (np.diff(counted) == 1).all():
        return None
    times = pd.DatetimeIndex(pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce"))
    if times.hasnans:
        line = text.index[times.isna()][0]
        raise InputError(f"{table.path}, line {line}: '{text[line]}' is not a time. Write it as 2024-01-31 13:00.")
    steps = np.diff(times)
    if len(uneven := np.flatnonzero((steps != steps[:1]) | (times[1:] <= times[:-1]))):
        line = text.index[uneven[0] + 1]
        raise InputError(
            f"{table.path}, line {line}: '{text[line]}' does not follow one step after the row before. "
            "Fill gaps, drop repeats, and use a clock without daylight saving."
        )
    offset = pd.Timestamp(text.iloc[0]).utcoffset() or pd.Timedelta(0)
    return (times.tz_localize(None) + offset).rename(None)
