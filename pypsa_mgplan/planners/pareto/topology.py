"""The clusters of a plan, how far its topology is from the one wanted, and the repair that closes that distance."""

from typing import NamedTuple

import numpy as np

from pypsa_mgplan.planners.pareto.case import DISPATCHABLE, STORAGE, Case, Individual
from pypsa_mgplan.planners.pareto.clusters import Wanted, partition
from pypsa_mgplan.planners.pareto.graph import Edge, Groups, adjacency, hops, loops

_MOST_MOVES = 3
_LEAST_STORAGE = 0.1  # of its range: the size that a cluster's only battery is raised to


class Topology(NamedTuple):
    """`cluster_of` is None unless every bus is connected and every cluster has a seed of its own."""

    cluster_of: np.ndarray | None
    seeds: np.ndarray  # units
    faults: dict[str, int]

    @property
    def is_sound(self) -> bool:
        return not any(self.faults.values())


FAULTS = ("connectivity", "clusters", "storage", "loops", "loop_size")


def examine(case: Case, plan: Individual) -> Topology:
    """The paper's (6) to (9). Clusters are joined without a loop, so every loop lies within one."""
    edges, seeds, faults = _edges(case, plan.closed), _seeds(case, plan), dict.fromkeys(FAULTS, 0)
    near = adjacency(case.bus_count, edges)
    faults["connectivity"] = case.bus_count - len(hops(near, case.grid_bus))
    faults["clusters"] = case.clusters - len(seeds)
    if any(faults.values()):
        return Topology(None, seeds, faults)

    cluster_of = _partition(case, plan, edges, seeds, Wanted(case.loops, storage=True))
    stored = cluster_of[plan.bus[case.is_kind[STORAGE] & (plan.size > 0)]]
    faults["storage"] = case.clusters - len(set(stored.tolist()))
    if case.loops is not None:
        ends = cluster_of[np.array(edges).T]
        within = np.bincount(ends[0][ends[0] == ends[1]], minlength=case.clusters) - np.bincount(cluster_of) + 1
        between = np.count_nonzero(ends[0] != ends[1]) - case.clusters + 1
        faults["loops"] = int(np.abs(within - within.clip(*case.loops)).sum() + between)
        # The shortest loop passes through an edge that closes one of the others.
        closing = [(loop[0], loop[-1]) for loop in loops(case.bus_count, edges)]
        sizes = [hops(near, a, without=(a, b))[b] + 1 for a, b in closing]
        faults["loop_size"] = sum(max(case.min_loop_buses - size, 0) for size in sizes)
    return Topology(cluster_of, seeds, faults)


def repaired(case: Case, genome: np.ndarray) -> tuple[np.ndarray, Topology]:
    """A genome near this one whose topology is sound, if a few tries find one. Branches go by their keys."""
    genome = _with_seeds_apart(case, genome.copy())
    plan, branches = case.plan(genome), case.branches
    surplus = plan.closed.sum() - case.bus_count + 1
    may_be_sound = case.loops is None or case.loops[0] <= surplus / case.clusters <= case.loops[1]
    if may_be_sound and (topology := examine(case, plan)).is_sound:
        return genome, topology

    keys = np.where(branches.exists, 2.0, -1.0)
    keys[branches.free] = genome[case.genes[2]]
    order = [branch for branch in np.argsort(-keys, kind="stable").tolist() if keys[branch] >= 0]
    groups, closed = Groups(case.bus_count), branches.exists & ~branches.free
    closed[[branch for branch in order if groups.join(branches.bus0[branch], branches.bus1[branch])]] = True
    if len(seeds := _seeds(case, plan)) == case.clusters:
        spare, tree, loops_wanted = [branch for branch in order if not closed[branch]], closed, case.loops or (0, 0)
        edges, room = (
            _edges(case, tree),
            Wanted(None, False, bool(loops_wanted[0]) * (case.min_loop_buses + 2 * loops_wanted[0])),
        )
        for left in range(_MOST_MOVES, -1, -1):
            closed, cluster_of = tree.copy(), _partition(case, plan, edges, seeds, room)
            if not (short := _close_loops(case, loops_wanted, closed, cluster_of, spare, keys)) or not left:
                break
            _move_away(case, genome, plan, edges, seeds, short[left % len(short)])
        _share_storage(case, genome, plan, cluster_of, plan.bus[seeds])
    free_keys = keys[branches.free]
    genome[case.genes[2]] = np.where(
        closed[branches.free] == (free_keys > 0.5),
        free_keys,
        np.where(free_keys > 0.5, 1 - free_keys, 0.51 + free_keys / 2),
    )
    return genome, examine(case, case.plan(genome))


def _edges(case: Case, closed: np.ndarray) -> list[Edge]:
    """The shortest first."""
    in_use = np.flatnonzero(closed)
    in_use = in_use[np.argsort(case.branches.length[in_use], kind="stable")]
    return list(zip(case.branches.bus0[in_use].tolist(), case.branches.bus1[in_use].tolist(), strict=True))


def _seeds(case: Case, plan: Individual) -> np.ndarray:
    """The largest dispatchable units, no two at one bus."""
    engines = np.flatnonzero(case.is_kind[DISPATCHABLE] & (plan.size > 0))
    by_bus: dict[int, int] = {}
    for unit in engines[np.argsort(-plan.size[engines], kind="stable")].tolist():
        by_bus.setdefault(plan.bus[unit], unit)
    return np.array(list(by_bus.values())[: case.clusters], int)


def _partition(case: Case, plan: Individual, edges: list[Edge], seeds: np.ndarray, wanted: Wanted) -> np.ndarray:
    supply, storage = (
        np.bincount(plan.bus, plan.size * per_mw, case.bus_count)
        for per_mw in (case.mean_available, case.is_kind[STORAGE])
    )
    surplus = (supply - case.mean_load) / case.mean_load.sum()
    shares = storage / max(storage.sum(), 1e-12)
    return np.array(partition(edges, surplus.tolist(), shares.tolist(), plan.bus[seeds].tolist(), wanted))


def _with_seeds_apart(case: Case, genome: np.ndarray) -> np.ndarray:
    buses, taken = case.plan(genome).bus, set()
    for unit in np.flatnonzero(case.is_kind[DISPATCHABLE]).tolist():
        if buses[unit] in taken and (free := [bus for bus in case.units.buses[unit] if bus not in taken]):
            buses[unit] = min(free, key=lambda bus: abs(bus - buses[unit]))
            genome[case.genes[1].start + unit] = case.bus_gene(unit, buses[unit])
        taken.add(buses[unit])
    return genome


def _close_loops(
    case: Case, wanted: tuple[int, int], closed: np.ndarray, cluster_of: np.ndarray, spare: list[int], keys: np.ndarray
) -> list[int]:
    """Each cluster gets its least number of loops, and more up to its most where their keys ask for them.

    Returns the clusters that have no room for their least.
    """
    near, count = adjacency(case.bus_count, _edges(case, closed)), [0] * case.clusters
    for branch in spare:
        a, b = int(case.branches.bus0[branch]), int(case.branches.bus1[branch])
        cluster = cluster_of[a]
        is_wanted = cluster == cluster_of[b] and count[cluster] < wanted[int(keys[branch] > 0.5)]
        if is_wanted and hops(near, a)[b] + 1 >= case.min_loop_buses:
            closed[branch] = True
            count[cluster] += 1
            near[a].append(b)
            near[b].append(a)
    return [cluster for cluster, loop_count in enumerate(count) if loop_count < wanted[0]]


def _move_away(
    case: Case, genome: np.ndarray, plan: Individual, edges: list[Edge], seeds: np.ndarray, cluster: int
) -> None:
    """Move a cluster's seed to another bus, as far from the other seeds as can be."""
    near, unit = adjacency(case.bus_count, edges), seeds[cluster]
    from_seeds = [hops(near, bus) for bus in plan.bus[seeds].tolist()]
    plan.bus[unit] = max(case.units.buses[unit].tolist(), key=lambda bus: min(distance[bus] for distance in from_seeds))
    genome[case.genes[1].start + unit] = case.bus_gene(unit, plan.bus[unit])


def _share_storage(
    case: Case, genome: np.ndarray, plan: Individual, cluster_of: np.ndarray, seed_buses: np.ndarray
) -> None:
    """A cluster without storage gets a unit that no other cluster needs, at its seed if that is allowed."""
    storage = np.flatnonzero(case.is_kind[STORAGE]).tolist()
    kept = {cluster_of[plan.bus[unit]]: unit for unit in storage if plan.size[unit] > 0}
    spare = [unit for unit in storage if unit not in kept.values()]
    for cluster in sorted(set(range(case.clusters)) - kept.keys()):
        for unit in spare:
            if len(allowed := case.units.buses[unit][cluster_of[case.units.buses[unit]] == cluster]):
                bus = seed_buses[cluster] if seed_buses[cluster] in allowed else allowed[0]
                genome[case.genes[1].start + unit] = case.bus_gene(unit, bus)
                if not plan.size[unit]:
                    genome[unit] = 0.5 if case.units.step[unit] else _LEAST_STORAGE
                spare.remove(unit)
                break
