"""A large feeder made small enough to plan on: a shortlist of sites, and the trunk that joins them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.islands.formations import Island
from pypsa_mgplan.grid.islands.guarantee import Guarantee, P, Q
from pypsa_mgplan.grid.loads import Power

_MOST_LOADS = 300  # the largest ones, which stand for all in a distance to the load


class Trunk(NamedTuple):
    """An island without its dead ends. Branches go by the node at their lower end, so the first node has none."""

    buses: np.ndarray
    critical_demand: np.ndarray  # by node, with those of its dead ends
    drop: np.ndarray  # by node: the most that the squared voltage falls along its dead ends
    parent: np.ndarray
    impedance: np.ndarray
    rating: np.ndarray


def trunk_of(guarantee: Guarantee, island: Island, sites: pd.Series) -> Trunk:
    """A lateral with no site and no critical bus is only a load and a voltage drop where it leaves the rest."""
    tree, nodes = island.tree, island.nodes
    below, critical_demand = tree.below[nodes][:, nodes], guarantee.critical_demand[tree.buses[nodes]]
    parent = np.searchsorted(nodes, tree.parent[nodes])
    kept = below @ (guarantee.critical | guarantee.feeder.buses.isin(sites))[tree.buses[nodes]] > 0
    leaves_at = np.arange(len(nodes))
    for node in np.flatnonzero(~kept):
        leaves_at[node] = leaves_at[parent[node]]
    number = np.cumsum(kept) - 1

    flow = below @ (critical_demand[:, P] + 1j * critical_demand[:, Q])
    fall = below.T @ (2 * (tree.impedance[nodes].conj() * flow).real * ~kept)
    drop, lumped = np.zeros(kept.sum()), np.zeros((kept.sum(), critical_demand.shape[1]))
    np.maximum.at(drop, number[leaves_at], fall)
    np.add.at(lumped, number[leaves_at], critical_demand)
    lower = np.flatnonzero(kept)[1:]
    return Trunk(
        tree.buses[nodes[kept]],
        lumped,
        drop,
        number[parent[lower]],
        tree.impedance[nodes[lower]],
        tree.rating[nodes[lower]],
    )


def unavoidable_losses(
    feeder: Feeder, loads: Power, sites: pd.Series, inside: np.ndarray, voltages: tuple[float, float]
) -> np.ndarray:
    """MW by step that are lost `inside`, whatever is built at the `sites`, as long as the `voltages` hold.

    That is g v² in every shunt, and r P² / v² in each branch that has only load behind it.
    """
    sizes, closed = loads.sizes.real.toarray(), feeder.closed & inside[feeder.bus0] & inside[feeder.bus1]
    giving = (sizes < 0).any(axis=1) | sizes[:, (loads.profiles < 0).any(axis=1)].any(axis=1)
    kept = giving | feeder.buses.isin(sites) | ~inside
    kept[list(feeder.sources)] = True
    left, squares = feeder.closed.copy(), np.zeros((sizes.shape[1],) * 2)
    resistance = feeder.impedance.real.clip(0) * np.minimum(feeder.tap, 1) ** 2 * (closed & ~feeder.regulator)
    while True:  # prune the leaves
        degree = np.bincount(np.append(feeder.bus0[left], feeder.bus1[left]), minlength=len(kept))
        leaf = (degree == 1) & ~kept
        if not len(pruned := np.flatnonzero(left & (leaf[feeder.bus0] ^ leaf[feeder.bus1]))):
            break
        ends = feeder.bus0[pruned], feeder.bus1[pruned]
        lower, upper = np.where(leaf[ends[0]], ends, ends[::-1])
        squares += sizes[lower].T @ (resistance[pruned, None] * sizes[lower])
        np.add.at(sizes, upper, sizes[lower])
        left[pruned] = False
    conductance = (feeder.charging.real / np.maximum(feeder.tap, 1) ** 2)[closed].sum() + feeder.shunt.real[
        inside
    ].sum()
    return ((squares @ loads.profiles) * loads.profiles).sum(axis=0) / voltages[1] ** 2 + conductance * voltages[0] ** 2


def distances(feeder: Feeder, buses: np.ndarray, nearest: bool = False) -> np.ndarray:
    """In impedance, to every bus: from each of the `buses`, or from the `nearest` of them."""
    ends = feeder.bus0[feeder.closed], feeder.bus1[feeder.closed]
    graph = sparse.csr_array((np.abs(feeder.impedance[feeder.closed]) + 1e-9, ends), (len(feeder.buses),) * 2)
    return dijkstra(graph, directed=False, indices=buses, min_only=nearest)


def largest_loads(energy: np.ndarray) -> np.ndarray:
    return np.argsort(-energy, kind="stable")[:_MOST_LOADS]


def shortlist(feeder: Feeder, sites: np.ndarray, energy: np.ndarray, critical: np.ndarray, count: int) -> np.ndarray:
    """Some of the `sites`: the nearest to the source and to each critical bus, and `count` more.

    Half of these are the centres of the load, by greedy k-median, and half are the far ends, by farthest-first
    traversal, where a unit does most for the voltage.
    """
    anchors = np.append(list(feeder.sources), np.flatnonzero(critical)).astype(int)
    chosen = [sites[row[sites].argmin()] for row in distances(feeder, anchors)]
    if len(others := sites[~critical[sites]]):
        chosen += [others[row[others].argmin()] for row in distances(feeder, anchors)]
    loaded = largest_loads(energy)
    to_load = distances(feeder, loaded)[:, sites]
    nearest = to_load[:, np.isin(sites, chosen[:1])].min(axis=1)
    for _ in range(count // 2):
        best = (energy[loaded] @ np.minimum(to_load, nearest[:, None])).argmin()
        nearest = np.minimum(nearest, to_load[:, best])
        chosen.append(sites[best])
    for _ in range(count - count // 2):
        chosen.append(sites[distances(feeder, np.unique(chosen), nearest=True)[sites].argmax()])
    return np.unique(chosen)
