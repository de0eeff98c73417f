"""Multilevel partitioning: coarsen by shortest edges, grow from each seed, then uncoarsen and refine."""

from __future__ import annotations

from itertools import permutations
from typing import NamedTuple

from pypsa_mgplan.planners.pareto.graph import Edge, Groups, adjacency, loops

_COARSEST_PER_CLUSTER = 4
_STORAGE_WEIGHT = 0.25


class Holding(NamedTuple):
    """What a vertex or a cluster holds."""

    surplus: float  # mean supply less load, over the network's load
    storage: float  # over all storage
    loops: int
    buses: int


class _Level:
    """A graph whose vertices stand for groups of buses."""

    def __init__(self, group_of: list[int], edges: list[Edge], holdings: list[Holding], seeds: list[int]) -> None:
        numbers = {group: vertex for vertex, group in enumerate(dict.fromkeys(group_of))}
        self.vertex_of = [numbers[group] for group in group_of]
        self.edges = [(a, b) for x, y in edges if (a := self.vertex_of[x]) != (b := self.vertex_of[y])]
        self.near, self.seeds = adjacency(len(numbers), self.edges), [self.vertex_of[seed] for seed in seeds]
        self.holdings = _summed(holdings, self.vertex_of, len(numbers))

    def coarser(self) -> _Level:
        """Match the ends of the shortest edges. Two seeds never merge."""
        group_of, matched, seeds = list(range(len(self.near))), set(), set(self.seeds)
        for a, b in self.edges:
            if a not in matched and b not in matched and not (a in seeds and b in seeds):
                group_of[b] = a
                matched |= {a, b}
        return _Level(group_of, self.edges, self.holdings, self.seeds)

    def grown(self) -> list[int]:
        """The cluster with the most to spare takes its nearest free vertex, until none is free."""
        cluster_of, surplus = [-1] * len(self.near), [self.holdings[seed].surplus for seed in self.seeds]
        for cluster, seed in enumerate(self.seeds):
            cluster_of[seed] = cluster
        both_ways = [edge for a, b in self.edges for edge in ((a, b), (b, a))]
        while open_edges := [(cluster_of[a], b) for a, b in both_ways if cluster_of[a] >= 0 > cluster_of[b]]:
            cluster, vertex = max(open_edges, key=lambda edge: surplus[edge[0]])
            cluster_of[vertex] = cluster
            surplus[cluster] += self.holdings[vertex].surplus
        return cluster_of

    def refined(self, cluster_of: list[int], wanted: Wanted) -> list[int]:
        """Push each border as far as it goes, and keep its best place. A vertex takes along what only it connects."""
        best = wanted.score(_summed(self.holdings, cluster_of, len(self.seeds)))
        improved = True
        while improved:
            improved = False
            for giver, taker in permutations(range(len(self.seeds)), 2):
                trial = cluster_of
                while moved := self._pushed(trial, giver, taker):
                    trial = moved
                    if (score := wanted.score(_summed(self.holdings, trial, len(self.seeds)))) < best:
                        best, cluster_of, improved = score, trial, True
        return cluster_of

    def _pushed(self, cluster_of: list[int], giver: int, taker: int) -> list[int] | None:
        seed = self.seeds[giver]
        ends = (end for a, b in self.edges if cluster_of[a] != cluster_of[b] for end in ((a, b), (b, a)))
        border = next((a for a, b in ends if cluster_of[a] == giver and cluster_of[b] == taker and a != seed), None)
        if border is None:
            return None
        moved, stack = [taker if cluster == giver else cluster for cluster in cluster_of], [seed]
        moved[seed] = giver
        while stack:
            for other in self.near[stack.pop()]:
                if cluster_of[other] == giver and moved[other] != giver and other != border:
                    moved[other] = giver
                    stack.append(other)
        return moved


class Wanted(NamedTuple):
    loops: tuple[int, int] | None
    storage: bool
    least_buses: int = 0

    def score(self, clusters: list[Holding]) -> tuple[int, float]:
        """What is missing, then how unevenly supply and storage are shared."""
        missing = sum(held.storage == 0 for held in clusters) if self.storage else 0
        missing += sum(max(self.least_buses - held.buses, 0) for held in clusters)
        if self.loops is not None:
            missing += sum(max(self.loops[0] - held.loops, held.loops - self.loops[1], 0) for held in clusters)
        return missing, round(sum(held.surplus**2 + _STORAGE_WEIGHT * held.storage**2 for held in clusters), 12)


def partition(
    edges: list[Edge], surplus: list[float], storage: list[float], seeds: list[int], wanted: Wanted
) -> list[int]:
    """Each bus's cluster, which is connected and holds its seed. `edges` join every bus, the shortest first."""
    groups, closing = Groups(len(surplus)), [0] * len(surplus)
    for loop in loops(len(surplus), edges):
        # A loop stays whole, unless it would put two seeds in one cluster.
        members = {groups.of(bus) for bus in loop}
        if sum(groups.of(seed) in members for seed in seeds) < 2:
            closing[loop[0]] += 1
            for bus in loop:
                groups.join(bus, loop[0])
    holdings = [Holding(*of_bus, buses=1) for of_bus in zip(surplus, storage, closing, strict=True)]
    levels = [_Level([groups.of(bus) for bus in range(len(surplus))], edges, holdings, seeds)]
    while len(levels[-1].near) > _COARSEST_PER_CLUSTER * len(seeds):
        if len((level := levels[-1].coarser()).near) > 0.9 * len(levels[-1].near):
            break
        levels.append(level)

    cluster_of = levels[-1].grown()
    for level in reversed(levels):
        refined = level.refined(cluster_of, wanted)
        cluster_of = [refined[vertex] for vertex in level.vertex_of]
    return cluster_of


def _summed(holdings: list[Holding], group_of: list[int], count: int) -> list[Holding]:
    surplus, storage, closing, buses = [0.0] * count, [0.0] * count, [0] * count, [0] * count
    for (own_surplus, own_storage, own_loops, own_buses), group in zip(holdings, group_of, strict=True):
        surplus[group] += own_surplus
        storage[group] += own_storage
        closing[group] += own_loops
        buses[group] += own_buses
    return list(map(Holding, surplus, storage, closing, buses))
