"""Tables whose rows have coordinates or WKT geometry."""

import re
import warnings
from pathlib import Path
from typing import Literal

import numpy as np
import pyproj
import shapely

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.io.gis.crs import parse_crs
from pypsa_mgplan.io.gis.shapes import Layer
from pypsa_mgplan.io.tables.read import Form, Table, read_table

WKT_NAMES = ("wkt", "geometry", "geom", "the_geom", "wkt_geom")
# In order of preference: the names of x, the names of y, and what they mean without a CRS.
AXIS_NAMES: tuple[tuple[tuple[str, ...], tuple[str, ...], Literal["degrees", "xy", "unknown"]], ...] = (
    (("lon", "longitude", "lng", "long"), ("lat", "latitude"), "degrees"),
    (("easting",), ("northing",), "unknown"),
    (("x",), ("y",), "xy"),
)


def read_coordinate_table(path: Path, form: Form, notes: list[str]) -> Layer:
    table = read_table(path, form, notes, "the key `layer`")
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


def _column(table: Table, names: tuple[str, ...]) -> str:
    """The header that is one of `names`, with or without a unit as in "x (m)" or "lat_deg". Empty if there is none."""
    unit = r"[\s_]*(\(.*\)|\[.*\]|°)$|[\s_]+(m|deg|degrees|dd)$"
    found = [header for header in table.cells.columns if re.sub(unit, "", header) in names]
    if any(not table.text(header).equals(table.text(found[0])) for header in found[1:]):
        raise InputError(f"{table.path}: the columns {listing(found)} name the same thing, but differ. Keep one.")
    return found[0] if found else ""


def _from_wkt(table: Table, column: str, places: np.ndarray) -> tuple[np.ndarray, pyproj.CRS | None]:
    """The shapes, and the CRS that PostGIS writes before each as "SRID=4326;"."""
    parts = table.text(column).str.extract(r"(?is)^(?:SRID=(\d+);)?(.*)$")
    text = parts[1].to_numpy(object)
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
