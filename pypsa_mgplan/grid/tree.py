"""A radial feeder as a rooted tree."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.grid.feeder import Feeder


class MeshError(InputError):
    """The closed branches hold a loop."""


class Tree:
    """The buses that `closed` branches join to `root`, numbered depth first.

    The nodes below node i are `range(i, end[i])`. Arrays about branches are indexed by the node at their
    lower end, and parallel branches count as one.
    """

    def __init__(self, feeder: Feeder, root: int, closed: np.ndarray) -> None:
        self.feeder = feeder
        self.buses, parent_bus = depth_first_order(feeder.graph(closed), root, directed=False)
        self.size = len(self.buses)
        node_of = np.full(len(feeder.buses), -1)
        node_of[self.buses] = np.arange(self.size)
        self.parent = np.concatenate([[-1], node_of[parent_bus[self.buses[1:]]]]).astype(int)

        self.end = np.arange(1, self.size + 1)
        for node in range(self.size - 1, 0, -1):
            self.end[self.parent[node]] = max(self.end[self.parent[node]], self.end[node])

        self.branches: dict[int, list[int]] = defaultdict(list)
        loops = []
        for branch in np.flatnonzero(closed & (node_of[feeder.bus0] >= 0)).tolist():
            upper, lower = sorted(node_of[[feeder.bus0[branch], feeder.bus1[branch]]])
            if self.parent[lower] == upper:
                self.branches[lower].append(branch)
            else:
                loops.append(feeder.names[branch])
        if loops:
            raise MeshError(f"{listing(loops)} closes a loop.")

        self.impedance, self.rating = np.zeros(self.size, complex), np.full(self.size, np.inf)
        for node, parallel in self.branches.items():
            self.impedance[node], self.rating[node] = in_parallel(feeder.impedance[parallel], feeder.rating[parallel])

    @cached_property
    def below(self) -> sparse.csr_array:
        """Row i marks node i and the nodes below it."""
        counts = self.end - np.arange(self.size)
        columns = np.concatenate([np.arange(node, end) for node, end in enumerate(self.end)])
        return sparse.csr_array((np.ones(len(columns)), columns, np.concatenate([[0], counts.cumsum()])))

    def all_branches(self, flags: np.ndarray) -> np.ndarray:
        """For each node, whether the branches to its parent all have the flag. The root has none."""
        return np.array([node > 0 and flags[self.branches[node]].all() for node in range(self.size)], bool)


def in_parallel(impedance: np.ndarray, rating: np.ndarray) -> tuple[complex, float]:
    """The impedance of parallel branches, and the flow at which the first of them is full."""
    if len(impedance) == 1 or not impedance.all():
        return impedance[np.abs(impedance).argmin()], rating[np.abs(impedance).argmin()]
    joint = 1 / (1 / impedance).sum()
    return joint, (rating * np.abs(impedance / joint)).min()
