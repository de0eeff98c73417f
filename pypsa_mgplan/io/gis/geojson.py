"""GeoJSON, as a collection or with a feature on each line.

GDAL would follow a `crs` link to the network, and does not tell a named CRS from an assumed one.
"""

import re
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.gis.crs import parse_crs
from pypsa_mgplan.io.gis.shapes import Layer, feature_places
from pypsa_mgplan.io.json_text import json_documents
from pypsa_mgplan.io.limits import FEATURES
from pypsa_mgplan.io.text import decode, read_bytes

_FEATURE = re.compile(r'"type"\s*:\s*"Feature"')


def read_geojson(file: Path, path: Path, encoding: str | None, notes: list[str]) -> Layer:
    """Read `file`, which messages call `path`."""
    text = decode(read_bytes(file), path, encoding, notes, "save the file as UTF-8")
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty. Export the layer again, with its features.")
    FEATURES.require(sum(1 for _ in islice(_FEATURE.finditer(text), FEATURES.most + 1)), path)
    features: list[Any] = []
    named: list[Any] = []
    for document in json_documents(text, path, "Export the file again as GeoJSON."):
        features += _features(document, path)
        FEATURES.require(len(features), path)
        if isinstance(document, dict) and document.get("crs") not in (None, *named):
            named.append(document["crs"])
        if len(named) > 1:
            raise InputError(f"{path}: its lines name different coordinate systems. Save all in one.")
    places = feature_places(path, len(features))
    shapes = np.full(len(features), None)
    records = []
    for row, feature in enumerate(features):
        try:
            shapes[row] = _shape(feature.get("geometry"))
            records.append({**(feature.get("properties") or {})})
        except (AttributeError, LookupError, TypeError, ValueError, OverflowError, shapely.errors.ShapelyError):
            raise InputError(
                f"{places[row]}: this is no GeoJSON feature. It needs 'properties' by name, and a 'geometry' with "
                "a 'type' such as Point or Polygon and numbers as 'coordinates'."
            ) from None
    attributes = pd.DataFrame(records, index=range(len(records)), dtype=object)
    return Layer(path, shapes, attributes, places, _named_crs(named[0], path) if named else None, "degrees")


def _features(document: Any, path: Path) -> list[Any]:
    match document:
        case {"type": "FeatureCollection", "features": list(features)}:
            return features
        case [{"type": "Feature"}, *_]:
            return document
        case {"type": "Feature"}:
            return [document]
        case {"type": "GeometryCollection", "geometries": list(geometries)}:
            return [{"geometry": geometry} for geometry in geometries]
        case {"type": str(), "coordinates": list()}:
            return [{"geometry": document}]
    raise InputError(f"{path}: this is not a GeoJSON FeatureCollection with 'features'. Export the layer as GeoJSON.")


def _named_crs(member: Any, path: Path) -> pyproj.CRS:
    match member:
        case str(name) | {"properties": {"name": str(name)}}:
            return parse_crs(name, f"{path}, member 'crs'")
        case {"properties": {"code": code}}:
            return parse_crs(f"EPSG:{code}", f"{path}, member 'crs'")
    raise InputError(f"{path}: the member 'crs' names no coordinate system. Delete it, and state `greenfield.crs`.")


def _shape(geometry: dict[str, Any] | None) -> shapely.Geometry | None:
    if not geometry:
        return None
    name = geometry["type"].lower()
    if name == "geometrycollection":
        return shapely.GeometryCollection([_shape(part) for part in geometry["geometries"]])
    if not (coordinates := geometry["coordinates"]):
        return None
    single, several = _BUILDERS[name.removeprefix("multi")]
    return several([single(part) for part in coordinates if part]) if name.startswith("multi") else single(coordinates)


def _vertices(positions: list[Any], least: int) -> np.ndarray:
    """Padded to the least number that a shape needs, so that one cut short can be built, and then mended."""
    flat = [position[:2] for position in positions]
    return np.array(flat + flat[:1] * (least - len(flat)), dtype=float).reshape(-1, 2)


def _polygon(rings: list[Any]) -> shapely.Polygon:
    shell, *holes = (shapely.linearrings(_vertices(ring, 4)) for ring in rings)
    return shapely.polygons(shell, holes or None)


_BUILDERS: dict[str, tuple[Any, Any]] = {
    "point": (lambda position: shapely.points(_vertices([position], 1)[0]), shapely.multipoints),
    "linestring": (lambda positions: shapely.linestrings(_vertices(positions, 2)), shapely.multilinestrings),
    "polygon": (_polygon, shapely.multipolygons),
}
