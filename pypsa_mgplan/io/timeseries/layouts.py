"""A profile's file as a table, also where its maker lays it out in another way."""

import re
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.json_text import json_documents
from pypsa_mgplan.io.limits import CELLS, ROWS
from pypsa_mgplan.io.tables.content import MARKUP, Form, Grid, as_grid, read_content
from pypsa_mgplan.io.tables.delimited import Rows
from pypsa_mgplan.io.tables.header import extent
from pypsa_mgplan.io.tables.numerals import is_number
from pypsa_mgplan.io.tables.read import Header, Table, as_table, header_key
from pypsa_mgplan.io.timeseries.blocks import read_blocks
from pypsa_mgplan.io.timeseries.downloads import is_pvgis
from pypsa_mgplan.io.timeseries.green_button import read_green_button

_LINES_SEARCHED = 300
_REAL_YEARS = range(1900, 2200)
# The fields of an EPW record, as pvlib names them.
_EPW_COLUMNS = [
    "year", "month", "day", "hour", "minute", "data_source_unct", "temp_air", "temp_dew", "relative_humidity",
    "atmospheric_pressure", "etr", "etrn", "ghi_infrared", "ghi", "dni", "dhi", "global_hor_illum",
    "direct_normal_illum", "diffuse_horizontal_illum", "zenith_luminance", "wind_direction", "wind_speed",
]  # fmt: skip


def read_profile_table(path: Path, form: Form, notes: list[str]) -> Table:
    content = read_content(path, form, notes)
    if isinstance(content, str) and MARKUP.match(content) and re.search(r"<(\w+:)?(feed|IntervalBlock)\b", content):
        return read_green_button(content, path, notes)
    if isinstance(content, str) and re.match(r'\s*\{\s*"', content):
        content = _pvgis_json(content, path)
    grid = as_grid(content, path, form)
    top = dict(islice(((line, row) for line, row in grid.rows.items() if any(row)), _LINES_SEARCHED))
    if header := _epw_header(top):
        return _with_epw_times(as_table(grid, path, form, notes, header))
    if (header := _known_header(top)) is None and (blocks := read_blocks(grid, path, form, notes)):
        return blocks
    table = as_table(grid, path, form, notes, header)
    return _without_legend(table) if is_pvgis(set(table.cells)) else table


def _known_header(top: Rows) -> Header | None:
    """Above these headers stand site lines, or PVGIS's table of months, which can pass for the table itself."""
    for line, row in top.items():
        names = [header_key(cell) for cell in row]
        columns = set(names)
        is_nsrdb = {"year", "month", "day", "hour"} <= columns and bool(columns & {"ghi", "dni", "dhi"})
        if is_pvgis(columns) or is_nsrdb or "ghi (w/m^2)" in columns or {"year", "mo", "dy", "hr"} <= columns:
            # The NSRDB repeats a column that is asked for twice.
            kept = [name if not is_nsrdb or names.index(name) == place else "" for place, name in enumerate(names)]
            return Header(line, kept, line + 1)
    return None


def _epw_header(top: Rows) -> Header | None:
    starts = {line: next(filter(None, row)).lower() for line, row in top.items()}
    location = next((line for line in top if starts[line] == "location"), None)
    periods = next((line for line in top if starts[line] == "data periods"), None)
    if location is None or periods is None:
        return None
    records = {line: row for line, row in top.items() if line > periods}
    first = next((line for line in records if starts[line].isdecimal()), periods + 1)
    margin = [""] * [cell.lower() for cell in top[location]].index("location")
    width = max(map(extent, records.values()), default=0)
    return Header(None, [*margin, *_EPW_COLUMNS, *[""] * width][: max(width, 1)], first)


def _with_epw_times(table: Table) -> Table:
    """Without the fields that say nothing of the time, whatever their names."""
    cells = table.cells
    if cells.empty or "minute" not in cells:
        return table
    # An hourly file writes its minute as 0, 30 or 60.
    unused = ["minute"] if cells.minute.nunique() == 1 else []
    # A typical year takes its months from different years, and some files have a mere placeholder.
    years, months = table.numbers("year", blank=0), table.numbers("month", blank=0)
    is_dated = np.isin(years, _REAL_YEARS).all() and (months[1:][np.diff(years) != 0] == 1).all()
    return replace(table, cells=cells.drop(columns=unused + ["year"] * (not is_dated)))


def _without_legend(table: Table) -> Table:
    """PVGIS explains its columns below them, in lines that can pass for rows."""
    cells = table.cells
    times = cells["time" if "time" in cells else "time(utc)"]
    is_row = times.str.match(r"\d").to_numpy(bool) | cells.iloc[:, 0].map(is_number).to_numpy(bool)
    return replace(table, cells=cells.iloc[: len(cells) - int(is_row[::-1].argmax())]) if is_row.any() else table


def _pvgis_json(text: str, path: Path) -> Grid:
    """The rows that the same download has as CSV."""
    cure = "Download the hourly data or the typical year again, as CSV."
    match list(json_documents(text, path, cure)):
        case [{"inputs": {"location": dict(site)} as inputs, "outputs": {"hourly": hours} | {"tmy_hourly": hours}}]:
            pass
        case _:
            raise InputError(f"{path}: JSON is read only as PVGIS writes it. {cure}")
    if not isinstance(hours, list) or not hours or not all(isinstance(hour, dict) for hour in hours):
        raise InputError(f"{path}: it has no list of hours. {cure}")
    ROWS.require(len(hours), path)
    CELLS.require(len(hours) * len(hours[0]), path)
    module = inputs.get("pv_module")
    stated: dict[str, Any] = {
        "Latitude (decimal degrees)": site.get("latitude"),
        "Longitude (decimal degrees)": site.get("longitude"),
        "Irradiance Time Offset (h)": site.get("irradiance_time_offset"),
        "Nominal power (kWp)": module.get("peak_power") if isinstance(module, dict) else None,
    }
    rows = [[f"{label}: {value}"] for label, value in stated.items() if value is not None]
    rows += [list(hours[0]), *([str(hour.get(name, "")) for name in hours[0]] for hour in hours)]
    return Grid(dict(enumerate(rows, 1)), ",")
