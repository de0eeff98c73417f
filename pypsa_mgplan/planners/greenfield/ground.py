"""The area of a greenfield study, from its files."""

import re
from contextlib import suppress
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from pypsa_mgplan.config.greenfield import Greenfield, MapLayer
from pypsa_mgplan.errors import Caveat, InputError, listing, require_known
from pypsa_mgplan.io.gis.read import numbers, place, read_features
from pypsa_mgplan.io.gis.shapes import Kind
from pypsa_mgplan.io.tables.numerals import numbers_or_nan
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.planners.greenfield.area import Area, Frame

_MOST_KW = 50_000  # No one building draws more, so such a column is in watts.
# Ours, OpenStreetMap's (also as its exports and shapefiles spell it), Overture's, and those of surveys.
_FLOOR_COLUMNS = (
    "floors", "building:levels", "building_levels", "building:l", "building_l", "num_floors", "levels", "storeys",
    "stories",
)  # fmt: skip
_SEVERAL_FLOORS = re.compile(r"\d+(?:\s*[;-]\s*\d+)+")
_TWO_FLOORS_M = 6  # A building of this height may have a second floor.


def read_area(inputs: Inputs, keys: Greenfield) -> Area:
    loads = _loads(inputs, keys)
    frame = Frame.around(loads.geometry)
    shapes = _valid(frame.metres(loads.geometry))
    table = _places(loads, shapes).assign(kw=_demand(loads, shapes, keys, inputs.notes))

    def optional(source: str | MapLayer | None, kind: Kind) -> np.ndarray:
        if source is None:
            return np.array([], object)
        return _valid(frame.metres(_features(inputs, keys, source, kind, loads).geometry))

    sites = None if keys.sites is None else _sites(_features(inputs, keys, keys.sites, "places", loads), frame)
    area = Area(
        frame, table, shapes, sites, optional(keys.roads, "lines"), optional(keys.excluded, "areas"), keys.block_m
    )
    inputs.understood |= of_area(area)
    return area


def _loads(inputs: Inputs, keys: Greenfield) -> gpd.GeoDataFrame:
    try:
        return _features(inputs, keys, keys.loads, "places", None)
    except InputError:
        if keys.crs and keys.stated("sites", "roads", "excluded"):  # `crs` may be meant for one of these
            with suppress(InputError):
                return _features(inputs, keys.model_copy(update={"crs": None}), keys.loads, "places", None)
        raise


def _features(
    inputs: Inputs, keys: Greenfield, source: str | MapLayer, kind: Kind, near: gpd.GeoDataFrame | None
) -> gpd.GeoDataFrame:
    file, layer = (source, None) if isinstance(source, str) else (source.file, source.layer)
    return read_features(inputs.path(file), kind, keys.crs, inputs.notes, near, layer, inputs.form(file))


def _valid(shapes: np.ndarray) -> np.ndarray:
    """Projecting can fold a sliver over itself."""
    folded = ~shapely.is_valid(shapes)
    shapes[folded] = shapely.make_valid(shapes[folded], method="structure")
    return shapes


def _places(features: gpd.GeoDataFrame, shapes: np.ndarray) -> pd.DataFrame:
    """A point inside each shape, under its name if no two share one, or else under its number."""
    centres = shapely.centroid(shapes)
    outside = ~shapely.intersects(shapes, centres)
    centres[outside] = shapely.point_on_surface(shapes[outside])
    named = (_text(features, column) for column in ("name", "id", "osm_id") if column in features)
    names = next((names for names in named if names.is_unique and names.all()), None)
    numbered = [str(row + 1) for row in range(len(features))]
    table = pd.DataFrame(shapely.get_coordinates(centres), columns=["x", "y"])
    return table.assign(name=np.array(numbered if names is None else names, object))


def _text(features: gpd.GeoDataFrame, column: str) -> pd.Series:
    return pd.Series(["" if pd.isna(cell) is True else str(cell).strip() for cell in features[column]], dtype=object)


def _amounts(features: gpd.GeoDataFrame, column: str) -> np.ndarray:
    """NaN where the cell is empty, or the column absent."""
    values = numbers(features, column) if column in features else np.full(len(features), np.nan)
    if len(negative := np.flatnonzero(values < 0)):
        raise InputError(
            f"{place(features, negative[0])}, column '{column}': {values[negative[0]]:g} must be 0 or more."
        )
    return values


def _demand(loads: gpd.GeoDataFrame, shapes: np.ndarray, keys: Greenfield, notes: list[str]) -> np.ndarray:
    """Each load takes its peak from the first rule that gives one."""
    rules = {"the column 'kw'": _amounts(loads, "kw")}
    if keys.kw_by_type is not None:
        rules["kw_by_type"] = _by_type(loads, keys.type_column, keys.kw_by_type, notes)
    if keys.w_per_m2 is not None:
        rules["w_per_m2"] = _floor_m2(loads, shapes, notes) * keys.w_per_m2 / 1e3
    if keys.default_kw is not None:
        rules["default_kw"] = np.full(len(loads), keys.default_kw)
    if "kw" not in loads and (
        alike := [name for name in loads if re.search(r"(\b|_)([km]w|kva|demand|load|peak)(\b|_)", name)]
    ):
        notes.append(f"The loads' column {listing(alike)} is not used. If it is their peak in kW, name it 'kw'.")

    kw, counts = np.full(len(loads), np.nan), []
    for rule, values in rules.items():
        if (taken := np.isnan(kw) & ~np.isnan(values)).any():
            kw[taken] = values[taken]
            counts.append(f"{rule} for {taken.sum():,}")
    if len(missing := np.flatnonzero(np.isnan(kw))):
        raise InputError(
            f"{place(loads, missing[0])}: this load has no demand ({len(missing):,} of {len(kw):,} have none). "
            "Give its peak in a column named 'kw', or set greenfield.default_kw."
        )
    if not 0 < kw.max() <= _MOST_KW:
        raise InputError(
            f"{place(loads, int(kw.argmax()))}: the largest load is {kw.max():g} kW. Give each load's peak in kW."
        )
    if len(counts) > 1:
        notes.append(f"Demand comes from {', '.join(counts)} of the loads.")
    return kw


def _floor_m2(loads: gpd.GeoDataFrame, shapes: np.ndarray, notes: list[str]) -> np.ndarray:
    footprint = shapely.area(shapes)
    # Google's Open Buildings also come as points with their area.
    footprint = np.where(footprint > 0, footprint, _amounts(loads, "area_in_meters"))
    floors, stated = _floors(loads, notes), _amounts(loads, "floor_m2")
    if "height" in loads:
        is_tall = numbers_or_nan(_text(loads, "height")).to_numpy(float) >= _TWO_FLOORS_M
        if count := (is_tall & np.isnan(floors) & np.isnan(stated)).sum():
            notes.append(
                Caveat(
                    f"{count:,} of the buildings are {_TWO_FLOORS_M} m or higher but state no floors, and count as one "
                    "floor. If they have more, give them in a column 'floors'."
                )
            )
    return np.where(np.isnan(stated), footprint * np.nan_to_num(floors, nan=1).clip(min=1), stated)


def _floors(loads: gpd.GeoDataFrame, notes: list[str]) -> np.ndarray:
    """For each building, from the first column that gives them. NaN if none does."""
    floors = np.full(len(loads), np.nan)
    for column in (column for column in _FLOOR_COLUMNS if column in loads):
        text, is_open = _text(loads, column), np.isnan(floors)
        cells = loads[column].to_numpy(object, copy=True)
        cells[~is_open] = None
        # OpenStreetMap writes 2;3 for a building whose parts differ.
        several = [row for row in np.flatnonzero(is_open).tolist() if _SEVERAL_FLOORS.fullmatch(text[row])]
        for row in several:
            cells[row] = str(max(map(int, re.findall(r"\d+", text[row]))))
        if several:
            notes.append(
                f"{place(loads, several[0])}, column '{column}': '{text[several[0]]}' counts as {cells[several[0]]} "
                f"floors. The highest number counts for each of the {len(several):,} buildings that give several."
            )
        floors = np.where(is_open, _amounts(loads.assign(**{column: cells}), column), floors)
    return floors


def _by_type(loads: gpd.GeoDataFrame, column: str, kw_by_type: dict[str, float], notes: list[str]) -> np.ndarray:
    columns = [name for name in loads if name != "geometry" and not name.startswith("_")]
    require_known([column.lower()], columns, "column", "greenfield.type_column")
    types, known = _text(loads, column.lower()).str.lower(), {name.lower(): kw for name, kw in kw_by_type.items()}
    if unused := sorted(known.keys() - set(types)):
        notes.append(f"No load has the type {listing(unused)}. The types are {listing(sorted(set(types) - {''}), 12)}.")
    return types.map(known).to_numpy(float)


def _sites(features: gpd.GeoDataFrame, frame: Frame) -> pd.DataFrame:
    column = next((column for column in ("technology", "type") if column in features), None)
    return _places(features, _valid(frame.metres(features.geometry))).assign(
        technology=_text(features, column) if column else "",
        max_kw=np.nan_to_num(_amounts(features, "max_kw"), nan=np.inf),
        place=[place(features, row) for row in range(len(features))],
    )


def of_area(area: Area) -> dict[str, Any]:
    xy = area.loads[["x", "y"]].to_numpy()
    return {
        "loads": len(xy),
        "sum_of_peaks_kw": area.loads.kw.sum(),
        "largest_load_kw": area.loads.kw.max(),
        "centre": [float(degrees[0]) for degrees in area.frame.degrees(xy.mean(axis=0, keepdims=True))],
        "extent_m": np.ptp(xy, axis=0).tolist(),
        "sites": len(area.site_xy),
        "road_m": float(shapely.length(area.roads).sum()),
    }
