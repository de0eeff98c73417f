"""The graph of all the ways that a main may take, and trees grown on it."""

from __future__ import annotations

import heapq
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from pypsa_mgplan.planners.greenfield.area import Area, distance, segments, touches
from pypsa_mgplan.planners.greenfield.rules import Rules
from pypsa_mgplan.planners.greenfield.trees.poles import neighbours, place_poles

ROOT, UNUSED = -1, -2
_OVER_ROOFS = 2.5  # a main goes this many times as far to keep clear of a building


@dataclass(frozen=True, eq=False)
class Routes:
    """A tree on this graph is an array of each node's parent, or ROOT, or UNUSED."""

    xy: np.ndarray
    pole_of: np.ndarray  # by point; -1 where none reaches it
    site_of: np.ndarray  # by node; -1 where it is no given site
    ends: np.ndarray
    weight: np.ndarray  # what the thinnest main costs a year, raised where it should not run

    @classmethod
    def over(cls, area: Area, rules: Rules) -> Routes:
        poles = place_poles(area, rules)
        xy = np.concatenate([poles.xy, area.site_xy])
        site_of = np.append(np.full(len(poles.xy), -1), np.arange(len(area.site_xy)))
        pairs = np.sort(np.concatenate([poles.on_roads, poles.around_obstacles, neighbours(xy)]), axis=1)
        ends, first = np.unique(pairs, axis=0, return_index=True)
        lines = segments(*xy[ends.T])
        off_road = (first >= len(poles.on_roads)) & bool(len(area.roads))
        over_roofs = touches(lines, area.shapes[shapely.get_dimensions(area.shapes) == 2])
        weight = main_cost(distance(*xy[ends.T]), rules) + 1e-6
        weight *= np.where(off_road, rules.off_road_factor, 1) * np.where(over_roofs, _OVER_ROOFS, 1)
        clear = ~touches(lines, area.excluded)
        return cls(xy, poles.of_point, site_of, ends[clear], weight[clear])

    @cached_property
    def _adjacent(self) -> list[list[tuple[int, float, float]]]:
        adjacent: list[list[tuple[int, float, float]]] = [[] for _ in self.xy]
        metres = distance(*self.xy[self.ends.T])
        for (a, b), weight, length in zip(self.ends.tolist(), self.weight.tolist(), metres.tolist(), strict=True):
            adjacent[a].append((b, weight, length))
            adjacent[b].append((a, weight, length))
        return adjacent

    @cached_property
    def parts(self) -> np.ndarray:
        return connected_components(self._graph(self.weight), directed=False)[1]

    def grow(self, roots: np.ndarray, wanted: np.ndarray, per_m: float = 0.0, reach_m: float = inf) -> np.ndarray:
        """Join the wanted node that is cheapest to reach, again and again.

        Each metre from the root costs `per_m` more: at 0 this is Prim's algorithm, and far above it Dijkstra's.
        """
        adjacent, is_wanted = self._adjacent, wanted.tolist()
        parent, via = [UNUSED] * len(adjacent), [ROOT] * len(adjacent)
        price, metres = [inf] * len(adjacent), [0.0] * len(adjacent)
        for root in roots.tolist():
            parent[root], price[root] = ROOT, 0.0
        heap = [(0.0, root) for root in sorted(roots.tolist())]
        while heap:
            key, node = heapq.heappop(heap)
            if key > price[node]:
                continue
            if parent[node] == UNUSED and is_wanted[node]:
                way = [node]
                while parent[via[way[-1]]] == UNUSED:
                    way.append(via[way[-1]])
                for step in reversed(way):
                    parent[step], price[step] = via[step], per_m * metres[step]
                    heapq.heappush(heap, (price[step], step))
                continue
            for other, weight, length in adjacent[node]:
                offer = key + weight + per_m * length
                if offer < price[other] and parent[other] == UNUSED and metres[node] + length <= reach_m:
                    price[other], metres[other], via[other] = offer, metres[node] + length, node
                    heapq.heappush(heap, (offer, other))
        return np.array(parent, int)

    def spanning(self, parent: np.ndarray) -> np.ndarray:
        """A tree over each connected part that keeps the lines of these trees."""
        a, b = self.ends.T
        kept = (parent[a] == b) | (parent[b] == a)
        return rooted(minimum_spanning_tree(self._graph(np.where(kept, 1e-9, self.weight))), self.any_roots())

    def any_roots(self) -> np.ndarray:
        return np.unique(self.parts, return_index=True)[1]

    def _graph(self, weight: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((weight, tuple(self.ends.T.astype(np.int32))), (len(self.xy),) * 2)


def main_cost(metres: np.ndarray, rules: Rules) -> np.ndarray:
    """A year: the thinnest main, and its poles but the first."""
    poles = np.maximum(np.ceil(metres / rules.max_span_m), 1)
    return rules.recovery * (rules.mains.cost.min() * metres + rules.pole_cost * poles)


def rooted(lines: sparse.sparray, roots: np.ndarray) -> np.ndarray:
    """Each node's parent on the way to its root."""
    count, lines = lines.shape[0], sparse.coo_array(lines)
    ends = np.append(lines.row, np.full(len(roots), count)), np.append(lines.col, roots)
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), (count + 1,) * 2)
    parent = breadth_first_order(graph, count, directed=False)[1][:count]
    return np.where(parent == count, ROOT, np.where(parent < 0, UNUSED, parent))
