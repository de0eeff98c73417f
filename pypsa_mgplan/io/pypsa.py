"""PyPSA's own formats.

Its CSV importer turns the name 007 into 7, a blank impedance into 0 and the word "false" into true, so we read
the tables ourselves.
"""

import json
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa
import shapely
import xarray as xr

from pypsa_mgplan.errors import InputError, listing, require_known, suggestion
from pypsa_mgplan.grid.attributes import ATTRIBUTES
from pypsa_mgplan.io.gis.tables import require_shallow_wkt
from pypsa_mgplan.io.json_text import require_bounded_json
from pypsa_mgplan.io.limits import BUSES, FILE_MB, ROWS, require_size
from pypsa_mgplan.io.tables.numerals import numbers_or_nan, to_number
from pypsa_mgplan.io.tables.read import Form, Table, header_key, read_table
from pypsa_mgplan.io.text import read_text

_TRUTH = {"true": True, "1": True, "1.0": True, "yes": True, "false": False, "0": False, "0.0": False, "no": False}
_CONTROLS = {"pq": "PQ", "pv": "PV", "slack": "Slack", "": "PQ"}
# Where PyPSA's default would be a wrong figure and not a harmless one.
_NEVER_BLANK = {"Bus": ("v_nom",), "Line": ("r", "x"), "Transformer": ("r", "x", "s_nom"), "Load": ("p_set",)}
_POSITIVE, _NOT_NEGATIVE = ("v_nom",), ("s_nom", "p_nom", "length")
_DERIVED = ("v_nom", "obj")  # columns that PyPSA adds without declaring them
_BUS_COLUMN = r"^bus\d*$"


@contextmanager
def quiet(library: str = "pypsa") -> Iterator[None]:
    """Silence a library's log and warnings, and keep PyPSA from looking online for a newer version."""
    logger = logging.getLogger(library)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), pypsa.option_context("general.allow_network_requests", False):
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def read_netcdf(path: Path) -> pypsa.Network:
    cure = "Write it again with n.export_to_netcdf()."
    require_size(path)
    with quiet():
        n = pypsa.Network()
        try:
            with xr.open_dataset(path.absolute(), create_default_indexes=False) as stored:  # nothing is unpacked yet
                FILE_MB.require(stored.nbytes / 1e6, path)
                ROWS.require(stored.sizes.get("snapshots", 0), path)
                BUSES.require(stored.sizes.get("buses_i", 0), path)
            n.import_from_netcdf(path.absolute())
        except InputError:
            raise
        except PermissionError:
            raise InputError(f"{path}: cannot be read (Permission denied). Name a readable file.") from None
        except Exception as error:  # each damage raises its own kind, from one of three libraries
            raise InputError(f"{path}: the file is empty, damaged or not PyPSA's netCDF. {cure}") from error
    if n.buses.empty:
        raise InputError(f"{path}: the file holds no PyPSA buses. {cure}")
    for component in n.components.values():
        static = component.static
        if static.index.has_duplicates:
            twice = listing(static.index[static.index.duplicated()])
            raise InputError(f"{path}: two {component.list_name} are named {twice}. Rename one.")
        for column in static.filter(regex=_BUS_COLUMN):
            for name, bus in static[column].items():
                if fault := _bus_fault(n, column, bus):
                    raise InputError(f"{path}, {column} of {component.name.lower()} '{name}': {fault}")
    return _checked(n, path, "netcdf", [])


def read_csv_folder(folder: Path, form_of: Callable[[Path], Form] = lambda _: Form()) -> pypsa.Network:
    files = {path.stem.lower(): path for path in sorted(folder.iterdir()) if path.suffix.lower() == ".csv"}
    if "buses" not in files:
        raise InputError(f"{folder}: there is no buses.csv. Name a PyPSA CSV folder, or a .dss, .json or .nc file.")
    notes: list[str] = []

    def read(stem: str) -> Table:
        return read_table(files[stem], form_of(files[stem]), notes)

    with quiet():
        n = pypsa.Network()
        components = {c.list_name: c for c in sorted(n.components.values(), key=lambda c: c.name != "Bus")}
        _refuse_strays(files, list(components), read)
        if "snapshots" in files:
            _set_snapshots(n, read("snapshots"))
        for stem, component in components.items():
            series = {key.partition("-")[2]: read(key) for key in files if key.startswith(f"{stem}-")}
            if stem in files and stem != "sub_networks":
                _add_static(n, component, _static_table(read(stem)), series, "network" in files, notes)
            for attribute, table in series.items():
                _add_series(n, component, attribute, table, "snapshots" in files, notes)
    if n.buses.empty:
        raise InputError(f"{files['buses']}: there is no row under the header. Add the buses.")
    if "network" in files:
        n.name = next(iter(read("network").cells.get("name", [])), "")
    if (meta := folder / "meta.json").exists():
        require_bounded_json(text := read_text(meta), meta)
        try:
            n.meta = dict(json.loads(text))
        except (ValueError, TypeError):
            raise InputError(f"{meta}: this is not a JSON object. Mend or delete the file.") from None
    return _checked(n, folder, "csv", notes)


def _checked(n: pypsa.Network, path: Path, form: str, notes: list[str]) -> pypsa.Network:
    for branches, types in ((n.lines, n.line_types), (n.transformers, n.transformer_types)):
        require_known(branches.type[branches.type != ""], types.index.unique(-1), "standard type", str(path))
    # A converted network keeps the record of where it first came from.
    record = n.meta.setdefault("import", {"format": form, "max_voltage_error_pu": None, "max_unbalance_pu": None})
    if not isinstance(record, dict) or not _is_list_of_text(record.get("notes", [])):
        raise InputError(f"{path}: the entry 'import' of the network's meta data is not ours. Rename or delete it.")
    record["notes"] = list(dict.fromkeys([*record.get("notes", []), *notes]))
    return n


def _is_list_of_text(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(entry, str) for entry in value)


def _bus_fault(n: pypsa.Network, column: str, bus: str) -> str | None:
    buses = n.buses.index.unique(-1)
    if bus in buses or (bus == "" and column not in ("bus", "bus0", "bus1")):
        return None
    return f"there is no bus '{bus}'. {suggestion(bus, buses)}" if bus else "no bus is named. Name one."


def _refuse_strays(files: dict[str, Path], stems: list[str], read: Callable[[str], Table]) -> None:
    for stem, path in files.items():
        if stem.endswith("-pw") or (stem in ("investment_periods", "scenarios") and len(read(stem).cells)):
            raise InputError(f"{path}: periods, scenarios and piecewise curves are not read from CSV. Remove them.")
        head, dash, attribute = stem.partition("-")
        if head not in stems and (near := get_close_matches(head, stems, n=1, cutoff=0.8)):
            meant = f"{near[0]}{dash}{attribute}"
            if meant not in files:
                raise InputError(f"{path}: PyPSA has no such table. Rename it to {meant}.csv, or move it away.")


def _static_table(table: Table) -> Table:
    path, first = table.path, table.cells.iloc[:, 0]
    titled = any(not row[0].startswith("#") for row in table.preamble)
    if not table.headed or (titled and "name" not in table.cells):
        raise InputError(f"{path}: no header was found. Put one that begins with 'name' above the first row.")
    if "name" not in table.cells and len(below := first.index[first.str.lower() == "name"]):
        raise InputError(f"{path}: the header seems to be in line {below[0]}. Delete the lines above it.")
    if len(marked := first.index[first.str.startswith("#")]):
        raise InputError(f"{path}, line {marked[0]}: '#' may start a comment or a name. Delete the line or the '#'.")
    return table


def _add_static(
    n: pypsa.Network, component: Any, table: Table, series: dict[str, Table], exported: bool, notes: list[str]
) -> None:
    """Add a table's rows. PyPSA's exporter leaves out columns that hold the default; a person may forget them."""
    path, cells = table.path, table.cells
    known = dict(component.defaults.default.drop("name"))
    known |= {name: added.default for name, added in ATTRIBUTES.items() if component.name in added.components}
    key = "name" if "name" in cells else cells.columns[0]
    if key in known:
        raise InputError(f"{path}: the first column is '{key}'. Put a column 'name' before it.")
    names = cells[key]
    if component.name == "Bus":
        BUSES.require(len(names), path)
    if len(bad := names.index[(names == "") | names.duplicated()]):
        wrong = f"the name '{names[bad[0]]}' is given twice" if names[bad[0]] else "the name is empty"
        raise InputError(f"{path}, line {bad[0]}: {wrong}. Give each row a name of its own.")
    if cells.empty:
        return

    unknown = [c for c in cells.columns.drop(key) if c not in known and c not in _DERIVED and cells[c].any()]
    unknown = [c for c in unknown if component.name not in ("Link", "Process") or not c[-1].isdigit()]
    absent = [name for name in known if name not in cells and name not in series]
    for column in [] if exported else unknown:
        near = get_close_matches(column, absent, n=1, cutoff=0.8)
        if near := near or [name for name in absent if column.startswith((f"{name}_", f"{name} "))]:
            raise InputError(f"{path}: there is no attribute '{column}'. Did you mean '{near[0]}', in PyPSA's unit?")
    if unknown:
        notes.append(f"Column {listing(unknown)} of {path.name} is not one of PyPSA's, and has no effect.")
    ports = [name for name in ("bus", "bus0", "bus1") if name in known]
    for column in dict.fromkeys([*ports, *cells.drop(columns=key).filter(regex=_BUS_COLUMN)]):
        for line, bus in table.text(column).items():
            if fault := _bus_fault(n, column, bus):
                raise InputError(f"{path}, line {line}, column '{column}': {fault}")
    for column in _NEVER_BLANK.get(component.name, ()):
        needed = names.map(header_key).map(lambda name, c=column: c not in series or name not in series[c].cells)
        if "type" in cells and component.name in ("Line", "Transformer"):
            needed &= cells["type"] == ""
        if column in cells:
            replace(table, cells=cells[needed]).numbers(column)
        elif needed.any() and not exported:
            notes.append(f"{path.name} has no column '{column}', so it is {known[column]:g} throughout.")

    kept = [c for c in cells.columns.drop(key) if cells[c].any() and c != "obj"]
    columns = {c: _values(table, c, known[c]) if c in known else _inferred(table, c) for c in kept}
    if component.name == "Shape":
        require_shallow_wkt(table.text("geometry"), table.path)
        shapes = shapely.from_wkt(cells.geometry.to_numpy(object), on_invalid="ignore")
        _require(table, "geometry", ~shapely.is_missing(shapes), "it as WKT")
        columns["geometry"] = shapes
    index = pd.Index(names.to_numpy())
    n.add(component.name, index, overwrite=True, **{c: pd.Series(values, index) for c, values in columns.items()})


def _values(table: Table, column: str, default: Any) -> np.ndarray:
    """A column in the type of its default, which also fills its blanks."""
    text = table.text(column)
    if column == "control" or isinstance(default, bool | np.bool_):
        words, cure = (_CONTROLS, "PQ, PV or Slack") if column == "control" else (_TRUTH, "true or false")
        values = text.str.lower().map({"": default, **words})
        _require(table, column, values.notna().to_numpy(), cure)
        return values.to_numpy(type(default) if words is _TRUTH else object)
    if isinstance(default, str) or column in ("type", "carrier", "geometry", "component", "idx") or "bus" in column:
        return text.mask(text == "", default).to_numpy(object)
    lower = text.str.lower()
    special = {"": default, "nan": default, "inf": np.inf, "-inf": -np.inf}
    if column == "grid_forming":
        special |= _TRUTH
    plain = replace(table, cells=text.mask(lower.isin(special), "0").to_frame())
    numbers = np.where(lower.isin(special), lower.map(special).to_numpy(float), plain.numbers(column))
    if column == "build_year":
        _require(table, column, np.abs(numbers) < 10_000, "a year")
    if column in _POSITIVE:
        _require(table, column, numbers > 0, "a number above 0")
    if column in _NOT_NEGATIVE:
        _require(table, column, numbers >= 0, "a number of 0 or more")
    return numbers


def _require(table: Table, column: str, valid: np.ndarray, cure: str) -> None:
    if not valid.all():
        line = table.cells.index[~valid][0]
        raise InputError(
            f"{table.path}, line {line}, column '{column}': '{table.cells[column][line]}' is not valid. Write {cure}."
        )


def _inferred(table: Table, column: str) -> np.ndarray:
    text = table.cells[column]
    if text.isin(["True", "False"]).all():
        return (text == "True").to_numpy()
    comma = table.marks[column] == ","
    numbers = text.map(lambda cell: to_number(cell, ",")) if comma else numbers_or_nan(text)
    return (numbers if (numbers.notna() | (text == "")).all() else text).to_numpy()


def _set_snapshots(n: pypsa.Network, table: Table) -> None:
    column = "snapshot" if "snapshot" in table.cells else table.cells.columns[0]
    text = table.text(column)
    if text.empty:
        raise InputError(f"{table.path}: there is no row under the header. Add the snapshots, or delete the file.")
    times = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True).dt.tz_localize(None)
    if text.str.fullmatch(r"\d+").all():
        snapshots = text.astype(int)
    elif text.str.match(r"\d+[-./]\d+[-./]\d+").any():
        _require(table, column, times.notna().to_numpy(), "it as 2024-01-31 13:00")
        snapshots = times + (pd.Timestamp(text.iloc[0]).utcoffset() or pd.Timedelta(0))
    else:
        snapshots = text
    _require(table, column, ~snapshots.duplicated().to_numpy(), "each snapshot once")
    n.set_snapshots(pd.Index(snapshots.to_numpy()))
    for weighting in n.snapshot_weightings:
        if given := next((name for name in (weighting, "weightings") if name in table.cells), None):
            n.snapshot_weightings[weighting] = table.numbers(given)


def _add_series(n: pypsa.Network, component: Any, name: str, table: Table, timed: bool, notes: list[str]) -> None:
    if not table.headed:
        raise InputError(f"{table.path}: no header was found. Put 'snapshot' and the names above the first row.")
    if not timed and len(n.snapshots) == 1 < len(table.cells):
        _set_snapshots(n, table)
    if len(table.cells) != len(n.snapshots):
        raise InputError(
            f"{table.path} has {len(table.cells):,} rows for {len(n.snapshots):,} snapshots. Give it one row for each."
        )
    stamps = pd.to_datetime(table.cells.iloc[:, 0], format="ISO8601", errors="coerce", utc=True)
    if n.snapshots.is_monotonic_increasing and stamps.notna().all() and not stamps.is_monotonic_increasing:
        raise InputError(f"{table.path}: its rows are not in the order of the snapshots. Sort them by time.")
    if name not in component.dynamic:
        if near := get_close_matches(name, list(component.dynamic), n=1, cutoff=0.8):
            raise InputError(f"{table.path}: there is no time series '{name}'. Did you mean '{near[0]}'?")
        notes.append(f"{table.path.name} is not one of PyPSA's time series, and has no effect.")
    rows = {header_key(row): row for row in component.static.index}
    columns = table.cells.columns[1:]
    require_known(columns, rows, component.name.lower(), f"{table.path}, header")
    if len(rows) < len(component.static):
        raise InputError(f"{table.path}: some {component.list_name} differ only in letter case. Rename them.")
    default = component.defaults.default.get(name, np.nan)
    strict = component.defaults.status.get(name, "").startswith("Input") and pd.notna(default)
    values = {rows[c]: table.numbers(c) if strict else _inferred(table, c) for c in columns}
    component.dynamic[name] = pd.DataFrame(values, n.snapshots).rename_axis(columns="name")
