"""Features as a file holds them, and the mending of their geometry."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import pyproj
import shapely
from shapely import GeometryType

from pypsa_mgplan.errors import InputError

Kind = Literal["places", "lines", "areas"]

DIMENSIONS = {"places": (0, 2), "lines": (1,), "areas": (2,)}
NOUNS = {"places": "points or footprints", "lines": "lines", "areas": "polygons"}


@dataclass(frozen=True)
class Layer:
    """One entry per feature in `shapes` (None where it has none), `attributes` and `places` (for messages).

    `unnamed` says what coordinates mean while no CRS is named: WGS 84 "degrees" by the format's convention,
    bare "xy" columns that may be in either order, or "unknown".
    """

    path: Path
    shapes: np.ndarray
    attributes: pd.DataFrame
    places: np.ndarray
    crs: pyproj.CRS | None
    unnamed: Literal["degrees", "xy", "unknown"]
    marks: Mapping[str, str | None] | None = None  # The decimal marks of a table's columns.


def feature_places(path: Path, count: int) -> np.ndarray:
    return np.array([f"{path}, feature {number}" for number in range(1, count + 1)], dtype=object)


def mend(layer: Layer, kind: Kind, notes: list[str]) -> Layer:
    """The features with valid, flat shapes of the right kind. No place is ever left out."""
    shapes = shapely.force_2d(layer.shapes)
    vertices, owners = shapely.get_coordinates(shapes, return_index=True)
    if (broken := owners[~np.isfinite(vertices).all(axis=1)]).size:
        raise InputError(f"{layer.places[broken[0]]}: a coordinate is not a number. Mend or delete the feature.")
    for row in np.flatnonzero(shapely.get_type_id(shapes) == GeometryType.GEOMETRYCOLLECTION):
        shapes[row] = _main_parts(shapes[row], kind)
    shapes[shapely.is_empty(shapes)] = None
    wanted = np.isin(shapely.get_dimensions(shapes), DIMENSIONS[kind])
    if kind == "places":
        _require_places(shapes, wanted, layer.places)

    invalid = np.flatnonzero(wanted & ~shapely.is_valid(shapes))
    mended = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    collapsed = invalid[shapely.is_empty(mended)]
    middles = shapely.centroid(shapely.extract_unique_points(shapes[collapsed]))
    shapes[invalid] = mended
    if count := len(invalid) - len(collapsed):
        notes.append(f"{layer.path}: mended {_count(count, 'invalid shape')}.")
    if kind != "places":
        wanted[collapsed] = False
    elif len(collapsed):
        shapes[collapsed] = middles
        notes.append(f"{layer.path}: kept {_count(len(collapsed), 'footprint')} without area, each as a point.")

    if not wanted.any():
        raise InputError(f"{layer.path}: none of its features are {NOUNS[kind]}. Name a file of {NOUNS[kind]}.")
    if not wanted.all():
        notes.append(
            f"{layer.path}: left out {_count(int((~wanted).sum()), 'feature')} with no extent or other than "
            f"{NOUNS[kind]}, the first at {layer.places[~wanted][0].removeprefix(f'{layer.path}, ')}."
        )
    attributes = layer.attributes[wanted].reset_index(drop=True)
    return replace(layer, shapes=shapes[wanted], attributes=attributes, places=layer.places[wanted])


def _require_places(shapes: np.ndarray, wanted: np.ndarray, places: np.ndarray) -> None:
    """Refuse what is no single point or footprint, and unwrap the lone point of a MultiPoint."""
    if not wanted.all():
        row = int(np.argmin(wanted))
        problem = "has no geometry" if shapes[row] is None else f"is a {shapes[row].geom_type}"
        others = f" ({(~wanted).sum()} features are unfit in all)" if (~wanted).sum() > 1 else ""
        raise InputError(f"{places[row]}: the feature {problem}{others}. Give it a point or a footprint, or delete it.")
    grouped = shapely.get_type_id(shapes) == GeometryType.MULTIPOINT
    if (several := grouped & (shapely.get_num_geometries(shapes) > 1)).any():
        raise InputError(f"{places[several][0]}: the feature has several points. Split it into one for each place.")
    shapes[grouped] = shapely.get_geometry(shapes[grouped], 0)


def _main_parts(collection: shapely.Geometry, kind: Kind) -> shapely.Geometry:
    """The parts of a collection that serve the kind, such as a footprint without its label point."""
    parts = shapely.get_parts(collection)
    while (shapely.get_type_id(parts) >= GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    parts = parts[~shapely.is_empty(parts)]
    for dimension in reversed(DIMENSIONS[kind]):
        if (fitting := parts[shapely.get_dimensions(parts) == dimension]).size:
            return (shapely.multipoints, shapely.multilinestrings, shapely.multipolygons)[dimension](fitting)
    return shapely.multilinestrings(parts) if kind == "places" and parts.size else shapely.GeometryCollection()


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
