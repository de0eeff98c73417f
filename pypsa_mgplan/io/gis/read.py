"""Loads, sites, roads and areas from vector files and from tables with coordinates."""

import json
import re
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from pypsa_mgplan.errors import InputError, suggestion
from pypsa_mgplan.io.gis.crs import locate
from pypsa_mgplan.io.gis.formats import read_layer
from pypsa_mgplan.io.gis.shapes import Kind, Layer, mend
from pypsa_mgplan.io.limits import FEATURES
from pypsa_mgplan.io.tables.numerals import decimal_mark, to_numbers
from pypsa_mgplan.io.tables.read import DECIMAL_CURE, UNSTATED, Form, header_key

# A column, so that each feature keeps its place in the file however the frame is filtered or sorted.
PLACE = "_place"


def read_features(
    path: Path,
    kind: Kind,
    crs: str | None,
    notes: list[str],
    near: gpd.GeoDataFrame | None = None,
    layer: str | None = None,
    form: Form = UNSTATED,
) -> gpd.GeoDataFrame:
    """The features of a file in its order and its CRS, with valid 2-D geometry and lower-case columns.

    `crs` serves a file that names none, and `near` holds the loads, close to which the file must lie.
    Whatever was mended or left out is told in `notes`.
    """
    stored = read_layer(path, kind, layer, form, notes)
    FEATURES.require(len(stored.shapes), path)
    if not len(stored.shapes):
        raise InputError(f"{path}: there are no features in it. Export the layer again, with its features.")
    mended = mend(stored, kind, notes)
    features = gpd.GeoDataFrame(
        _columns(mended) | {PLACE: mended.places}, geometry=mended.shapes, crs=locate(mended, kind, crs, near, notes)
    )
    features.attrs = {"path": str(path), "marks": mended.marks, "decimal": form.decimal}
    return features


def numbers(features: gpd.GeoDataFrame, column: str) -> np.ndarray:
    """A column as finite numbers, with NaN for an empty cell."""
    if (key := header_key(column)) not in features:
        known = features.columns.difference([PLACE, "geometry"])
        path = features.attrs.get("path", "the features")
        raise InputError(f"{path}: there is no column '{column}'. {suggestion(key, known)}")
    cells = ["" if _is_empty(cell) else cell for cell in features[key]]
    typed = [cell.strip() if isinstance(cell, str) else "" for cell in cells]
    # A table has settled its decimal marks from all its cells; other files have only this column to go by.
    marks = features.attrs.get("marks") or {}
    mark = marks[key] if key in marks else features.attrs.get("decimal") or decimal_mark(typed, set(), True)
    text = [cell.strip() if isinstance(cell, str) else str(cell).replace(".", mark or ".") for cell in cells]
    return to_numbers(text, mark, lambda row: f"{place(features, row)}, column '{column}'", DECIMAL_CURE)


def place(features: gpd.GeoDataFrame, row: int) -> str:
    """Where the feature at position `row` stands in its file, such as "loads.csv, line 7"."""
    return features[PLACE].iloc[row]


def _is_empty(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else pd.isna(cell) is True


def _columns(layer: Layer) -> dict[str, pd.Series]:
    """Attributes under lower-case names. OpenStreetMap tags fill in where a feature has no attribute of that name."""
    columns: dict[str, pd.Series] = {}
    for name, cells in layer.attributes.items():
        key = header_key(str(name))
        if key in columns:  # Files merged from several sources spell one name in several ways.
            given = ~cells.map(_is_empty)
            if (clash := given & ~columns[key].map(_is_empty) & (cells != columns[key])).any():
                raise InputError(f"{layer.places[clash.argmax()]}: two attributes are named '{key}'. Rename one.")
            cells = cells.astype(object).where(given, columns[key].astype(object))
        columns[key] = cells
    for nest in ("tags", "other_tags"):
        if nest in columns and any(tags := [_tags(cell) for cell in columns[nest]]):
            del columns[nest]
            for key, cells in pd.DataFrame(tags, dtype=object).items():
                attribute = columns.get(key)
                if attribute is not None:
                    cells = cells.where(attribute.map(_is_empty), attribute.astype(object))
                columns[key] = cells
    columns.pop("geometry", None)
    return columns


def _tags(cell: Any) -> dict[str, Any]:
    """Tags from a mapping, or from the JSON or `"key"=>"value"` text that flat formats store in its place."""
    if isinstance(cell, str):
        try:
            cell = json.loads(cell)
        except (ValueError, RecursionError):
            cell = dict(re.findall(r'"([^"]*)"=>"((?:[^"\\]|\\.)*)"', cell))
    return {key.strip().lower(): value for key, value in cell.items()} if isinstance(cell, dict) else {}
