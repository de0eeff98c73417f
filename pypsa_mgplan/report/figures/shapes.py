"""Geometry and attributes in the compact form that the map's script reads."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

STEPS_PER_METRE = 10


def shapes(geometry: gpd.GeoSeries, origin: np.ndarray) -> dict[str, Any]:
    """Each point, line or ring as a run of vertices.

    `steps` holds x and y in turn, each as whole steps from the vertex before, which keeps the numbers short. `sizes`
    counts the vertices of each run, and `owners` gives its row unless each row has one run.
    """
    runs, owners = geometry.to_numpy(), np.arange(len(geometry))
    while (shapely.get_type_id(runs) > shapely.GeometryType.POLYGON).any():
        runs, parents = shapely.get_parts(runs, return_index=True)
        owners = owners[parents]
    if (filled := shapely.get_type_id(runs) == shapely.GeometryType.POLYGON).any():
        # Normalised, a hole winds against its shell, and so stays unfilled.
        rings, parents = shapely.get_rings(shapely.normalize(runs[filled]), return_index=True)
        runs, owners = np.r_[runs[~filled], rings], np.r_[owners[~filled], owners[filled][parents]]
    xy = ((shapely.get_coordinates(runs) - origin) * STEPS_PER_METRE).round().astype(np.int64)
    return {
        "steps": np.diff(xy, axis=0, prepend=0).ravel().tolist(),
        "sizes": _repeats(shapely.get_num_coordinates(runs)),
        "owners": None if np.array_equal(owners, np.arange(len(geometry))) else owners.tolist(),
    }


def simplified(geometry: gpd.GeoSeries, most_vertices: int) -> gpd.GeoSeries:
    """The outlines, straightened no more than it takes to come under `most_vertices`."""
    for tolerance_m in (0.5, 2, 8, 32):
        if geometry.count_coordinates().sum() <= most_vertices:
            break
        geometry = geometry.simplify(tolerance_m, preserve_topology=False)
    return geometry


def column(values: pd.Series, digits: int = 0) -> dict[str, Any]:
    """Numbers as whole multiples of their last digit; text as it is, or as codes where it repeats."""
    if pd.api.types.is_float_dtype(values):
        whole = (values * 10**digits).round().astype("Int64")
        return {"values": whole.to_numpy(object, na_value=None).tolist(), "digits": digits}
    codes, labels = pd.factorize(values)
    if len(labels) == len(values):
        return {"values": labels.tolist()}
    return {"codes": _repeats(codes), "labels": labels.tolist()}


def _repeats(values: np.ndarray) -> list[int | list[int]]:
    """The values, with [value, count] in place of three or more alike."""
    starts = np.flatnonzero(np.diff(values, prepend=np.nan))
    counts = np.diff(starts, append=len(values))
    packed: list[int | list[int]] = []
    for value, count in zip(values[starts].tolist(), counts.tolist(), strict=True):
        packed += [[value, count]] if count > 2 else [value] * count
    return packed
