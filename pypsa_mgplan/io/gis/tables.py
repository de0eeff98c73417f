"""Tables whose rows have coordinates or WKT geometry."""

import re
import warnings
from itertools import accumulate
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import pyproj
import shapely

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.io.gis.crs import parse_crs
from pypsa_mgplan.io.gis.shapes import Layer
from pypsa_mgplan.io.limits import FEATURES, NESTING
from pypsa_mgplan.io.tables.content import as_grid, read_content
from pypsa_mgplan.io.tables.delimited import Rows
from pypsa_mgplan.io.tables.header import extent
from pypsa_mgplan.io.tables.read import Form, Header, Table, as_table

WKT_NAMES = ("wkt", "geometry", "geom", "the_geom", "wkt_geom")
# In order of preference: the names of x, the names of y, and what they mean without a CRS.
AXIS_NAMES: tuple[tuple[tuple[str, ...], tuple[str, ...], Literal["degrees", "xy", "unknown"]], ...] = (
    (("lon", "longitude", "lng", "long"), ("lat", "latitude"), "degrees"),
    (("easting",), ("northing",), "unknown"),
    (("x",), ("y",), "xy"),
)
_OPEN_BUILDINGS = ["latitude", "longitude", "area_in_meters", "confidence"]
_PLUS_CODE = re.compile(r"[2-9CFGHJMPQRVWX]{8}\+[2-9CFGHJMPQRVWX]+")
# What a table may hold besides its features: titles, a header, totals.
_OTHER_ROWS = 1_000


def read_coordinate_table(path: Path, form: Form, notes: list[str]) -> Layer:
    told: list[str] = []
    grid = as_grid(read_content(path, form, told, "the key `layer`"), path, form)
    FEATURES.require(sum(map(any, grid.rows.values())) - _OTHER_ROWS, path)
    table = as_table(grid, path, form, told, _open_buildings_header(grid.rows))
    FEATURES.require(len(table.cells), path)
    notes += [note for note in told if note not in notes]
    prefix = f"{path}, line"
    places = np.array([f"{prefix} {line}" for line in table.cells.index], dtype=object)
    attributes = table.cells.reset_index(drop=True)
    # WKT comes first, since a footprint says more than the point that is often given beside it.
    wkt = _column(table, WKT_NAMES)
    axes = [(_column(table, xs), _column(table, ys), unnamed) for xs, ys, unnamed in AXIS_NAMES]
    axes = [(x, y, unnamed) for x, y, unnamed in axes if x and y]
    if wkt and (not axes or table.text(wkt).str.contains("(", regex=False).any()):
        shapes, crs = _from_wkt(table, wkt, places)
        return Layer(path, shapes, attributes.drop(columns=wkt), places, crs, "degrees", table.marks)
    if not axes:
        raise InputError(
            f"{path}: there are no coordinates among the columns {listing(table.cells.columns, 12)}. "
            "Name them 'lon' and 'lat', 'x' and 'y', or 'easting' and 'northing', or give a column 'wkt'."
        )
    x, y, unnamed = axes[0]
    shapes = shapely.points(table.numbers(x), table.numbers(y))
    return Layer(path, shapes, attributes, places, None, unnamed, table.marks)


def _open_buildings_header(rows: Rows) -> Header | None:
    """Google's smaller tiles come without a header. Their rows end in a plus code."""
    line, first = next(((line, row[: extent(row)]) for line, row in rows.items() if any(row[1:])), (0, []))
    if len(first) not in (5, 6) or not _PLUS_CODE.fullmatch(first[-1]):
        return None
    return Header(None, [*_OPEN_BUILDINGS, *["geometry"] * (len(first) == 6), "full_plus_code"], line)


def _column(table: Table, names: tuple[str, ...]) -> str:
    """The header that is one of `names`, with or without a unit as in "x (m)" or "lat_deg". Empty if there is none."""
    unit = r"[\s_]*(\(.*\)|\[.*\]|°)$|[\s_]+(m|deg|degrees|dd)$"
    headers = [header for header in table.cells.columns if re.sub(unit, "", header) in names]
    if any(not table.text(header).equals(table.text(headers[0])) for header in headers[1:]):
        raise InputError(f"{table.path}: the columns {listing(headers)} name the same thing, but differ. Keep one.")
    return headers[0] if headers else ""


def require_shallow_wkt(cells: pd.Series, path: Path) -> None:
    """GEOS recurses into collections without a limit."""
    for line, cell in cells.items():
        if cell.count("(") > NESTING.most:
            levels = accumulate(1 if sign == "(" else -1 for sign in re.findall("[()]", cell))
            NESTING.require(max(levels), f"{path}, line {line}")


def _from_wkt(table: Table, column: str, places: np.ndarray) -> tuple[np.ndarray, pyproj.CRS | None]:
    """The shapes, and the CRS that PostGIS writes before each as "SRID=4326;"."""
    parts = table.text(column).str.extract(r"(?is)^(?:SRID=(\d+);)?(.*)$")
    text = parts[1].to_numpy(object)
    require_shallow_wkt(table.text(column), table.path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of NaN, which is refused later by name.
        try:
            shapes = shapely.from_wkt(text, on_invalid="fix")
        except NotImplementedError:
            raise InputError(f"{table.path}, column '{column}': curves are not read. Save them as segments.") from None
    if (wrong := np.flatnonzero(shapely.is_missing(shapes) & (text != ""))).size:
        raise InputError(
            f"{places[wrong[0]]}, column '{column}': '{text[wrong[0]][:40]}' is not WKT geometry. "
            "Write it as POINT (39.19 -9.63), in quotes if it holds commas."
        )
    if len(codes := parts[0].dropna().unique()) > 1:
        raise InputError(f"{table.path}: the rows have the SRIDs {listing(codes)}. Save all in one coordinate system.")
    return shapes, parse_crs(f"EPSG:{codes[0]}", str(table.path)) if len(codes) else None
