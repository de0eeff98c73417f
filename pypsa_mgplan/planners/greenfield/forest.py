"""A layout: one tree of straight lines for each microgrid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pypsa_mgplan.planners.greenfield.area import distance

LOAD, POLE, JUNCTION, SOURCE, TRANSFORMER = "load", "pole", "junction", "source", "transformer"


@dataclass(frozen=True, eq=False)
class Forest:
    """Arrays by node. A line goes by the node at its far end, so a root has none."""

    xy: np.ndarray
    parent: np.ndarray  # -1 at a root
    role: np.ndarray
    index: np.ndarray  # a load's point, or a source's site; else -1
    cable: np.ndarray  # a row of `Rules.cables`

    @cached_property
    def roots(self) -> np.ndarray:
        return np.flatnonzero(self.parent < 0)

    @cached_property
    def levels(self) -> list[np.ndarray]:
        """The nodes one line from their root, those two lines from it, and so on."""
        far = np.flatnonzero(self.parent >= 0)
        if not len(far):
            return []
        graph = sparse.csr_array((np.ones(len(far)), (self.parent[far], far)), (len(self.parent),) * 2)
        depth = dijkstra(graph, indices=self.roots, min_only=True).astype(int)
        return np.split(np.argsort(depth, kind="stable"), np.bincount(depth).cumsum()[:-1])[1:]

    @cached_property
    def length(self) -> np.ndarray:
        return np.where(self.parent < 0, 0.0, distance(self.xy, self.xy[self.parent]))

    @cached_property
    def microgrid(self) -> np.ndarray:
        """For each node: the number of its tree."""
        return self.along(np.where(self.parent < 0, np.cumsum(self.parent < 0) - 1, 0))

    @cached_property
    def source(self) -> np.ndarray:
        """For each node: the source that it is, or hangs from; -1 above the sources."""
        return self.along(np.where(self.role == SOURCE, np.arange(len(self.role)) + 1, 0)) - 1

    def nodes(self, role: str) -> np.ndarray:
        return np.flatnonzero(self.role == role)

    def at_loads(self, by_point: np.ndarray) -> np.ndarray:
        return np.where(self.role == LOAD, by_point[np.where(self.role == LOAD, self.index, 0)], 0)

    def below(self, values: np.ndarray, combine: np.ufunc = np.add) -> np.ndarray:
        """For each node: the sum over it and all that it feeds."""
        total = values.copy()
        for level in reversed(self.levels):
            combine.at(total, self.parent[level], total[level])
        return total

    def along(self, values: np.ndarray) -> np.ndarray:
        """For each node: the sum over the way from its root."""
        total = values.copy()
        for level in self.levels:
            total[level] += total[self.parent[level]]
        return total

    def by_microgrid(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.microgrid, values, len(self.roots))

    def only(self, kept: np.ndarray) -> Forest:
        """The marked nodes, whose parents are marked too."""
        number, parent = np.cumsum(kept) - 1, self.parent[kept]
        parent = np.where(parent < 0, -1, number[parent])
        return Forest(self.xy[kept], parent, self.role[kept], self.index[kept], self.cable[kept])

    def with_nodes(self, xy: np.ndarray, parent: np.ndarray, role: str, index: np.ndarray | int = -1) -> Forest:
        count = len(parent)
        return Forest(
            np.concatenate([self.xy, np.reshape(xy, (count, 2))]),
            np.append(self.parent, parent).astype(int),
            np.append(self.role, np.full(count, role, object)),
            np.append(self.index, np.broadcast_to(index, count)).astype(int),
            np.append(self.cable, np.zeros(count, int)),
        )

    def with_cables(self, cable: np.ndarray) -> Forest:
        return replace(self, cable=cable)


EMPTY = Forest(np.zeros((0, 2)), np.zeros(0, int), np.zeros(0, object), np.zeros(0, int), np.zeros(0, int))
