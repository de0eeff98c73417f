"""Which coordinate system a file is in, and whether that puts its features in a believable place."""

import geopandas as gpd
import numpy as np
import pyproj
import shapely

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.gis.shapes import Kind, Layer

WGS84 = pyproj.CRS("EPSG:4326")
KEY = "`greenfield.crs`"
EARTH_RADIUS_KM = 6371.0
FAR_FROM_LOADS_KM = 50.0
# A stray lies ten times as far out as the median feature, but never nearer or farther than this.
STRAY_KM = (200.0, 1000.0)
# National grids and UTM zones are often used well beyond their official bounds.
BEYOND_BOUNDS_DEGREES = 15.0


def parse_crs(name: str, source: str) -> pyproj.CRS:
    try:
        crs = pyproj.CRS.from_user_input(name)
    except pyproj.exceptions.CRSError:
        crs = None
    if crs is None or not (crs.is_geographic or crs.is_projected):
        raise InputError(f"{source}: '{name}' is no known map coordinate system. Write its code, such as EPSG:32737.")
    return crs


def locate(layer: Layer, kind: Kind, stated: str | None, near: gpd.GeoDataFrame | None, notes: list[str]) -> pyproj.CRS:
    """The CRS of the features, once it is clear that it places them together, on Earth and by the loads."""
    vertices, owners = shapely.get_coordinates(layer.shapes, return_index=True)
    given = None if stated is None else parse_crs(stated, "greenfield.crs")
    crs = _choose(layer, vertices, given)
    if given is not None and not _same(crs, given, vertices[0]):
        conflict = f"{layer.path}: the file is in {_label(crs)}, but {KEY} says {_label(given)}"
        if near is None:
            raise InputError(f"{conflict}. Remove the key, or save the file in that system.")
        # The key may be meant for another file, and the loads will show whether this one is right.
        notes.append(f"{conflict}. The file's own system was used.")
    if crs.is_geographic:
        _require_degrees(layer, crs, vertices, owners)
    degrees = _transform(vertices, crs, WGS84)
    if (lost := owners[~np.isfinite(degrees).all(axis=1)]).size:
        raise InputError(
            f"{layer.places[lost[0]]}: the coordinates lie outside {_label(crs)}. "
            f"Check them, the order of x and y, and the coordinate system ({KEY})."
        )
    _refuse_strays(layer, kind, vertices, degrees, owners)
    if near is not None:
        _require_near(layer, crs, near)
    else:
        _require_within_bounds(layer, crs, degrees)
    return crs


def _choose(layer: Layer, vertices: np.ndarray, given: pyproj.CRS | None) -> pyproj.CRS:
    if layer.crs is not None:
        return layer.crs
    x, y = np.median(np.abs(vertices), axis=0)
    in_degree_range = max(x, y) <= 180
    if given is not None:
        # A local grid in metres has small numbers too, but they are whole or many units apart.
        spread = np.median(np.abs(vertices - np.median(vertices, axis=0)))
        if given.is_geographic or not (in_degree_range and spread < 5 and (vertices % 1).any()):
            return given
        if layer.unnamed == "degrees":
            return WGS84
        raise InputError(
            f"{layer.path}: coordinates such as {_pair(vertices[0])} look like degrees, but {KEY} says "
            f"{_label(given)}. Set it to EPSG:4326, or in a table name the columns 'lon' and 'lat'."
        )
    if not in_degree_range:
        raise InputError(
            f"{layer.path}: the file names no coordinate system (CRS), and {_pair(vertices[0])} are not degrees of "
            f"longitude and latitude. State the system in {KEY}, such as EPSG:32737 for UTM zone 37 south."
        )
    if layer.unnamed == "unknown":
        raise InputError(
            f"{layer.path}: the file names no coordinate system (CRS); a shapefile has it in its .prj file. "
            f"State it in {KEY}: EPSG:4326 if {_pair(vertices[0])} are longitude and latitude."
        )
    if layer.unnamed == "xy" and max(x, y) <= 90:
        raise InputError(
            f"{layer.path}: in {_pair(vertices[0])}, latitude and longitude cannot be told apart. Name the columns "
            f"'lon' and 'lat', or state the coordinate system in {KEY}: EPSG:4326 if x is the longitude."
        )
    return WGS84


def _same(first: pyproj.CRS, second: pyproj.CRS, vertex: np.ndarray) -> bool:
    """Whether both give a vertex the same coordinates to about a metre, since one system has many spellings."""
    moved = _transform(vertex[None], first, second)[0]
    return bool(np.abs(moved - vertex).max() < (1e-5 if first.is_geographic else 1))


def _require_degrees(layer: Layer, crs: pyproj.CRS, vertices: np.ndarray, owners: np.ndarray) -> None:
    if not (outside := np.flatnonzero((np.abs(vertices) > (180, 90)).any(axis=1))).size:
        return
    where, (x, y) = layer.places[owners[outside[0]]], vertices[outside[0]]
    if abs(x) <= 90 and abs(y) <= 180:
        raise InputError(
            f"{where}: the latitude {y:.10g} is beyond 90°, so latitude and longitude may be swapped. "
            "Give the longitude first, as x, or under the name 'lon'."
        )
    if np.median(np.abs(vertices).max(axis=1)) <= 360:
        cure = "Write degrees, with longitude from -180 to 180 and latitude from -90 to 90"
    elif layer.crs is None:
        cure = f"State the true coordinate system in {KEY}"
    else:
        cure = f"Correct the coordinate system that the file names, or delete it there and state it in {KEY}"
    raise InputError(f"{where}: {_pair(vertices[outside[0]])} are no longitude and latitude in {_label(crs)}. {cure}.")


def _refuse_strays(layer: Layer, kind: Kind, vertices: np.ndarray, degrees: np.ndarray, owners: np.ndarray) -> None:
    lon, lat = np.radians(degrees).T
    on_sphere = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    starts = np.searchsorted(owners, np.arange(len(layer.shapes)))
    off_centre = np.linalg.norm(on_sphere[starts] - np.median(on_sphere[starts], axis=0), axis=1)
    # 0, 0 stands for a missing position, so it is not the centre even where it is the majority.
    central = starts[np.argmin(np.where(vertices[starts].any(axis=1), off_centre, np.inf))]
    vertex_km = EARTH_RADIUS_KM * np.arccos(np.clip(on_sphere @ on_sphere[central], -1, 1))
    # A road or an area may reach far away, but no corner of a building does.
    km = (np.maximum if kind == "places" else np.minimum).reduceat(vertex_km, starts)
    if (strays := np.flatnonzero(km > np.clip(10 * np.quantile(km, 0.5, method="lower"), *STRAY_KM))).size:
        row = strays[0]
        vertex = vertices[np.argmax(np.where(owners == row, vertex_km, -1))]
        others = f" ({len(strays)} features lie far out in all)" if len(strays) > 1 else ""
        raise InputError(
            f"{layer.places[row]}: the feature at {_pair(vertex)} lies {km[row]:,.0f} km from the rest, around "
            f"{_pair(vertices[central])}{others}. Correct its coordinates or delete it. "
            "Plan distant regions in separate studies."
        )


def _require_near(layer: Layer, crs: pyproj.CRS, near: gpd.GeoDataFrame) -> None:
    loads = _transform(shapely.get_coordinates(near.geometry.to_numpy()), near.crs, WGS84)
    local = pyproj.CRS(proj="aeqd", lon_0=loads[0, 0], lat_0=loads[0, 1], datum="WGS84")
    settlement = shapely.convex_hull(shapely.linestrings(_transform(np.vstack([loads, loads[:1]]), WGS84, local)))

    def distance_km(axes: list[int]) -> float:
        shapes = shapely.transform(layer.shapes, lambda vertices: _transform(vertices[:, axes], crs, local))
        shapes = shapes[np.isfinite(shapely.bounds(shapes)).all(axis=1)]
        return shapely.distance(shapes, settlement).min(initial=np.inf) / 1000

    if (km := distance_km([0, 1])) > FAR_FROM_LOADS_KM:
        cure = (
            "They would fit with latitude and longitude (y and x) swapped: swap them in whichever file is wrong"
            if distance_km([1, 0]) <= FAR_FROM_LOADS_KM
            else f"Check that it is the right file, and that its coordinate system is {_label(crs)}"
        )
        raise InputError(f"{layer.path}: the features lie {km:,.0f} km from the loads. {cure}.")


def _require_within_bounds(layer: Layer, crs: pyproj.CRS, degrees: np.ndarray) -> None:
    if not crs.is_projected or (bounds := crs.area_of_use) is None:
        return
    lon, lat = degrees[0]
    margin = BEYOND_BOUNDS_DEGREES
    width = bounds.east - bounds.west + (360 if bounds.east < bounds.west else 0)
    if (
        lon - bounds.west + margin
    ) % 360 > width + 2 * margin or not bounds.south - margin < lat < bounds.north + margin:
        raise InputError(
            f"{layer.path}: {_label(crs)} puts the features at longitude {lon:.1f}, latitude {lat:.1f}, far outside "
            f"the region that it is for. Check the coordinate system ({KEY}), and whether x and y are swapped."
        )


def _transform(vertices: np.ndarray, source: pyproj.CRS, target: pyproj.CRS) -> np.ndarray:
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    # As lists, since pyproj mistakes an array of one number for a scalar.
    return np.column_stack(transformer.transform(*vertices.T.tolist()))


def _label(crs: pyproj.CRS) -> str:
    return f"{':'.join(code)} ({crs.name})" if (code := crs.to_authority()) else f"'{crs.name}'"


def _pair(vertex: np.ndarray) -> str:
    return f"({vertex[0]:.10g}, {vertex[1]:.10g})"
