"""Where the poles stand that the buildings are dropped from."""

import heapq
from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import Delaunay, KDTree, QhullError

from pypsa_mgplan.planners.greenfield.area import Area, distance, segments, touches
from pypsa_mgplan.planners.greenfield.rules import Rules

CLEARANCE_M = 3.0
_BEND_M = 2.0  # a road's curve gets a pole only where it strays further than this


class Poles(NamedTuple):
    xy: np.ndarray
    of_point: np.ndarray  # -1 where no pole can reach it
    on_roads: np.ndarray  # pairs of poles
    around_obstacles: np.ndarray


def place_poles(area: Area, rules: Rules) -> Poles:
    """Every place for a pole along the roads and around excluded areas, and few others to reach the rest."""
    road_xy, on_roads = _staked(shapely.line_merge(shapely.union_all(area.roads)), _BEND_M, rules.max_span_m)
    fence = shapely.union_all(shapely.buffer(area.excluded, CLEARANCE_M, join_style="mitre", mitre_limit=2))
    fence_xy, around = _staked(shapely.boundary(fence), CLEARANCE_M / 3, rules.max_span_m)

    ground = _Ground(area, rules)
    xy = np.concatenate([road_xy, fence_xy])
    chosen = ground.cover(road_xy)
    for places in (ground.between_buildings, ground.around_buildings, ground.anywhere):
        candidates = places()
        picked = ground.cover(candidates)
        chosen, xy = np.append(chosen, len(xy) + np.arange(len(picked))), np.concatenate([xy, candidates[picked]])

    pole, point, metres = ground.drops(xy[chosen], np.arange(len(area.kw)))
    of_point, longest_first = np.full(len(area.kw), -1), np.argsort(-metres, kind="stable")
    of_point[point[longest_first]] = chosen[pole[longest_first]]
    return Poles(xy, of_point, on_roads, around + len(road_xy))


def service_reach(area: Area, rules: Rules) -> np.ndarray:
    """The longest drop to each point. That to a large building runs on inside it."""
    shapes = area.shapes[area.first_load]
    to_wall = np.nan_to_num(shapely.distance(shapely.points(area.xy), shapely.boundary(shapes)))
    return np.maximum(rules.max_service_m, to_wall + 2 * CLEARANCE_M if area.block_m is None else 0 * to_wall)


def neighbours(xy: np.ndarray) -> np.ndarray:
    """The pairs of a Delaunay triangulation, which hold the shortest spanning tree and never cross."""
    if len(xy) < 4:
        return np.column_stack(np.triu_indices(len(xy), 1))
    try:
        mesh = Delaunay(xy - xy.mean(axis=0))
    except QhullError:  # all in one line
        order = np.lexsort(xy.T[np.argsort(np.ptp(xy, axis=0))])
        return np.column_stack([order[:-1], order[1:]])
    sides = [mesh.simplices[:, pair] for pair in ([0, 1], [1, 2], [0, 2])]
    return np.unique(np.sort(np.concatenate([*sides, mesh.coplanar[:, [0, 2]]]), axis=1), axis=0).astype(int)


def _staked(lines: shapely.Geometry | None, bend_m: float, span_m: float) -> tuple[np.ndarray, np.ndarray]:
    """Poles at the bends of some lines and evenly between them, and the pairs that follow the lines."""
    parts = shapely.segmentize(shapely.simplify(shapely.get_parts(lines), bend_m), 0.999 * span_m)
    corners, part = shapely.get_coordinates(parts, return_index=True)
    xy, pole = np.unique(corners.round(2), axis=0, return_inverse=True)
    pairs = np.column_stack([pole[:-1], pole[1:]])[part[:-1] == part[1:]]
    return xy, pairs[pairs[:, 0] != pairs[:, 1]]


class _Ground:
    """Keeps track of the points that no chosen pole reaches yet."""

    def __init__(self, area: Area, rules: Rules) -> None:
        self.area, self.reach = area, service_reach(area, rules)
        self.left = np.arange(len(area.kw))
        self.footprints = area.shapes[shapely.get_dimensions(area.shapes) == 2]

    def drops(self, poles: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each possible service drop: its pole, its point and its length."""
        if not len(poles) or not len(points):
            return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
        in_reach = KDTree(poles).query_ball_point(self.area.xy[points], self.reach[points])
        pole, point = np.concatenate(in_reach).astype(int), points.repeat([len(near) for near in in_reach])
        if len(self.area.excluded):
            clear = ~touches(segments(poles[pole], self.area.xy[point]), self.area.excluded)
            pole, point = pole[clear], point[clear]
        return pole, point, distance(poles[pole], self.area.xy[point])

    def cover(self, candidates: np.ndarray) -> np.ndarray:
        """Choose the candidate that reaches the most points, by the shortest drops, until none reaches any."""
        pole, point, metres = self.drops(candidates, self.left)
        worth = sparse.csr_array(
            (1 - 0.4 * metres / self.reach[point], (pole, point)), (len(candidates), len(self.reach))
        )
        heap = [(-gain, row) for row, gain in enumerate(worth.sum(axis=1).tolist()) if gain]
        heapq.heapify(heap)
        starts, points, gains = worth.indptr.tolist(), worth.indices.tolist(), worth.data.tolist()
        waiting, chosen = set(self.left.tolist()), []
        while heap:
            row = heapq.heappop(heap)[1]
            gain = sum(gains[at] for at in range(starts[row], starts[row + 1]) if points[at] in waiting)
            if heap and 0 < gain < -heap[0][0] - 1e-9:
                heapq.heappush(heap, (-gain, row))
            elif gain:
                chosen.append(row)
                waiting.difference_update(points[starts[row] : starts[row + 1]])
        self.left = np.array(sorted(waiting), int)
        return np.array(chosen, int)

    def between_buildings(self) -> np.ndarray:
        xy = self.area.xy[self.left]
        a, b = neighbours(xy).T
        close = distance(xy[a], xy[b]) < self.reach[self.left[a]] + self.reach[self.left[b]]
        return self._outdoors((xy[a[close]] + xy[b[close]]) / 2)

    def around_buildings(self) -> np.ndarray:
        turns = np.arange(8) * np.pi / 4
        ring = np.column_stack([np.cos(turns), np.sin(turns)])
        offsets = self.reach[self.left, None, None] * np.concatenate([share * ring for share in (0.3, 0.6, 0.99)])
        return self._outdoors((self.area.xy[self.left, None] + offsets).reshape(-1, 2))

    def anywhere(self) -> np.ndarray:
        """A bracket on the roof, for a building that others wall in."""
        return self.area.xy[self.left]

    def _outdoors(self, xy: np.ndarray) -> np.ndarray:
        return xy[~touches(shapely.points(xy), self.footprints)]
