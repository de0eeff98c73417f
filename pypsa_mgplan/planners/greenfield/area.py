"""The ground to plan on, in true metres."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS, Proj, Transformer

_TRUE_SCALE = 1e-3
SAME_PLACE_M = 0.01


@dataclass(frozen=True)
class Frame:
    """A surveyor's projection, and the `scale` of its metres at the place, which our coordinates divide out."""

    crs: CRS
    scale: float

    @classmethod
    def around(cls, places: gpd.GeoSeries) -> Frame:
        """The places' own projection if it shows true metres there, or else their UTM zone."""
        west, south, east, north = places.total_bounds
        middle = gpd.GeoSeries.from_xy([(west + east) / 2], [(south + north) / 2], crs=places.crs).to_crs(4326)
        crs = places.crs.to_2d()
        in_metres = crs.is_projected and crs.axis_info[0].unit_name == "metre"
        if not (in_metres and np.allclose(_scales(crs, middle), 1, atol=_TRUE_SCALE, rtol=0)):
            crs = middle.estimate_utm_crs()
        return cls(crs, float(np.mean(_scales(crs, middle))))

    def metres(self, geometry: gpd.GeoSeries) -> np.ndarray:
        return shapely.transform(geometry.to_crs(self.crs).to_numpy(), lambda xy: xy / self.scale)

    def layer(self, table: pd.DataFrame, geometry: np.ndarray) -> gpd.GeoDataFrame:
        projected = shapely.transform(np.asarray(geometry, object), lambda xy: xy * self.scale)
        return gpd.GeoDataFrame(table.reset_index(drop=True), geometry=gpd.GeoSeries(projected), crs=self.crs)

    def degrees(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Longitudes and latitudes."""
        return Transformer.from_crs(self.crs, 4326, always_xy=True).transform(*(xy * self.scale).T)


def _scales(crs: CRS, point: gpd.GeoSeries) -> tuple[float, float]:
    factors = Proj(crs).get_factors(point.x.iloc[0], point.y.iloc[0])
    return factors.meridional_scale, factors.parallel_scale


def _nothing() -> np.ndarray:
    return np.array([], object)


@dataclass(frozen=True, eq=False)
class Area:
    """`loads` has name, x, y and kw. `sites` has name, x, y, technology and max_kw, and is None if any place will do.

    The planners serve *points*: the loads at one place, or in one square block, taken together.
    """

    frame: Frame
    loads: pd.DataFrame
    shapes: np.ndarray  # each load's footprint, or its point
    sites: pd.DataFrame | None = None
    roads: np.ndarray = field(default_factory=_nothing)
    excluded: np.ndarray = field(default_factory=_nothing)
    block_m: float | None = None

    @cached_property
    def point_of(self) -> np.ndarray:
        """For each load: its point. Points are numbered in the order of their first loads."""
        cells = pd.DataFrame(self._cells())
        return cells.groupby([0, 1], sort=False).ngroup().to_numpy()

    @cached_property
    def first_load(self) -> np.ndarray:
        return np.unique(self.point_of, return_index=True)[1]

    @cached_property
    def xy(self) -> np.ndarray:
        if self.block_m is None:
            return self.loads[["x", "y"]].to_numpy()[self.first_load]
        return (self._cells()[self.first_load] + 0.5) * self.block_m / self.frame.scale

    @cached_property
    def kw(self) -> np.ndarray:
        return np.bincount(self.point_of, self.loads.kw)

    @cached_property
    def count(self) -> np.ndarray:
        return np.bincount(self.point_of)

    @cached_property
    def point_names(self) -> np.ndarray:
        if self.block_m is None:
            return np.array([f"load {name}" for name in self.loads.name.to_numpy()[self.first_load]], object)
        return np.array([f"block {number + 1}" for number in range(len(self.kw))], object)

    @property
    def site_xy(self) -> np.ndarray:
        return np.zeros((0, 2)) if self.sites is None else self.sites[["x", "y"]].to_numpy()

    def _cells(self) -> np.ndarray:
        # Blocks follow the grid lines of the projection, as they would on a survey sheet.
        return np.floor(self.loads[["x", "y"]].to_numpy() * self.frame.scale / (self.block_m or SAME_PLACE_M))


def distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.hypot(a[..., 0] - b[..., 0], a[..., 1] - b[..., 1])


def segments(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    return shapely.linestrings(np.stack([start, end], axis=1)) if len(start) else _nothing()


def touches(geometry: np.ndarray, obstacles: np.ndarray) -> np.ndarray:
    """For each geometry: whether it meets any obstacle."""
    met = np.zeros(len(geometry), bool)
    if len(geometry) and len(obstacles):
        met[shapely.STRtree(geometry).query(obstacles, "intersects")[1]] = True
    return met
