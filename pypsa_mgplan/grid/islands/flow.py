"""Whether the units of an island can reach its critical loads within voltage and line limits (LinDistFlow).

Three tests, each dearer and sharper than the one before: a bound that covers every island at once, a
dispatch that serves each load from nearby, and a linear program.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linprog

from pypsa_mgplan.grid.feeder import APOTHEM, NORMALS, polygon_size
from pypsa_mgplan.grid.islands.formations import Island, membership
from pypsa_mgplan.grid.islands.guarantee import Guarantee, P, Q
from pypsa_mgplan.grid.tree import Tree

STRESS_TOLERANCE = 1e-4
_BATCH_CELLS = 2_000_000


class IslandFlow(NamedTuple):
    """A dispatch by node, and the shares of the voltage band and of the tightest rating that it uses."""

    generation: np.ndarray
    voltage_stress: float
    loading: float
    least: bool = False  # whether no dispatch has less stress

    @property
    def stress(self) -> float:
        return max(self.voltage_stress, self.loading)

    @property
    def feasible(self) -> bool:
        return self.stress <= 1 + STRESS_TOLERANCE


def every_island_flows(guarantee: Guarantee, firm_capacity: np.ndarray) -> bool:
    """True proves that each island with enough capacity is within limits too. False proves nothing."""
    tree = guarantee.tree
    deficit = (guarantee.critical_demand - firm_capacity)[tree.buses]
    return bool(_bounded(guarantee, tree, deficit[:, [P]], deficit[:, [Q]])[0])


def flows_wherever_fed(guarantee: Guarantee, islands: Sequence[Island]) -> np.ndarray:
    """For each island, whether its limits hold wherever in it the units stand."""
    proven = []
    for tree, _, member in _batches(islands):
        p, q = (member * guarantee.critical_demand[tree.buses, quantity, None] for quantity in (P, Q))
        proven.append(_bounded(guarantee, tree, p, q, member))
    return np.concatenate(proven)


def island_flows(guarantee: Guarantee, firm_capacity: np.ndarray, islands: Sequence[Island]) -> Iterator[IslandFlow]:
    """For each island with enough capacity, a dispatch that is within limits if any is."""
    for tree, batch, member in _batches(islands):
        critical_demand, offered = guarantee.critical_demand[tree.buses], firm_capacity[tree.buses]
        p, q = (_nearby_dispatch(tree, member, offered[:, [k]], critical_demand[:, [k]]) for k in (P, Q))
        generation = p + 1j * q
        flow = tree.below @ (member * (critical_demand[:, [P]] + 1j * critical_demand[:, [Q]]) - generation) * member
        voltage_drop = tree.below.T @ (2 * (tree.impedance.conj()[:, None] * flow).real)
        spread = np.where(member, voltage_drop, -np.inf).max(axis=0) - np.where(member, voltage_drop, np.inf).min(
            axis=0
        )
        loading = (np.abs(flow) / APOTHEM / (tree.rating[:, None] * guarantee.rating_share)).max(axis=0)
        for k, island in enumerate(batch):
            nearby = IslandFlow(generation[:, k], spread[k] / guarantee.band, loading[k])
            yield nearby if nearby.feasible and not guarantee.absorbs else best_flow(guarantee, firm_capacity, island)


def best_flow(guarantee: Guarantee, firm_capacity: np.ndarray, island: Island) -> IslandFlow:
    """The dispatch of least stress, by a linear program over what each bus generates."""
    tree, nodes = island.tree, island.nodes
    critical_demand, offered = guarantee.critical_demand[tree.buses[nodes]], firm_capacity[tree.buses[nodes]]
    sources = np.flatnonzero(offered[:, [P, Q]].any(axis=1))
    # A node's descendants follow it, so the sum over them is a difference of two running sums.
    end, parent = np.searchsorted(nodes, tree.end[nodes]), np.searchsorted(nodes, tree.parent[nodes])
    running = np.append(0, np.cumsum(critical_demand[:, P] + 1j * critical_demand[:, Q]))
    # The flow down each branch is `load_flow - feeds @ generation`, with generation as (P..., Q...).
    load_flow = (running[end] - running[:-1])[1:]
    feeds = np.kron([1, 1j], (np.arange(len(nodes))[:, None] <= sources) & (sources < end[:, None]))[1:]
    drop, rating = 2 * tree.impedance[nodes[1:]].conj(), tree.rating[nodes[1:]] * guarantee.rating_share
    load_drop = _along_paths(end, (drop * load_flow).real) / guarantee.band
    relief = _along_paths(end, (drop[:, None] * feeds).real) / guarantee.band
    # Along a dead end without units, nothing depends on the dispatch. Only its extremes need rows.
    fed, leaves_at = feeds.any(axis=1), np.arange(len(nodes))
    for node in np.flatnonzero(~fed) + 1:
        leaves_at[node] = leaves_at[parent[node]]
    voltage_drop = pd.Series(load_drop).groupby(leaves_at).agg(["min", "max"])
    distinct, (least_drop, most_drop) = relief[voltage_drop.index], voltage_drop.to_numpy().T
    fixed_loading = (polygon_size(load_flow[~fed]) / rating[~fed]).max(initial=0.0)
    tight = fed & (rating * APOTHEM < np.abs(critical_demand[:, :2]).sum())
    sides = NORMALS.conj()[:, None] / (APOTHEM * rating[tight])

    # Two more variables follow the generation: the least sag, and the stress.
    def rows(matrix: np.ndarray, offset: float, stress: float) -> np.ndarray:
        return np.column_stack([base * matrix, np.tile([offset, stress], (len(matrix), 1))])

    thermal = -(sides[:, :, None] * feeds[tight]).real.reshape(len(NORMALS) * tight.sum(), feeds.shape[1])
    upper = np.concatenate([offered[sources, P], offered[sources, Q]])
    lower = np.concatenate([0 * offered[sources, P], -offered[sources, Q] * guarantee.absorbs])
    base = guarantee.base_mw  # the generation is per unit
    solved = linprog(
        np.append(np.zeros(len(upper) + 1), 1.0),
        A_ub=np.vstack([rows(distinct, 1, 0), rows(-distinct, -1, -1), rows(thermal, 0, -1)]),
        b_ub=np.concatenate([least_drop, -most_drop, -(sides * load_flow[tight]).real.ravel()]),
        A_eq=rows(np.kron(np.eye(2), np.ones(len(sources))), 0, 0) / base,
        b_eq=np.clip(critical_demand[:, :2].sum(axis=0), lower.reshape(2, -1).sum(1), upper.reshape(2, -1).sum(1))
        / base,
        bounds=[*zip(lower / base, upper / base, strict=True), (None, None), (fixed_loading, None)],
    )
    chosen = base * solved.x[:-2]
    generation = np.zeros(tree.size, complex)
    generation[nodes[sources]] = chosen[: len(sources)] + 1j * chosen[len(sources) :]
    loading = polygon_size(load_flow - feeds @ chosen) / rating
    return IslandFlow(generation, np.ptp(load_drop - relief @ chosen), loading.max(initial=0.0), True)


def _along_paths(end: np.ndarray, by_branch: np.ndarray) -> np.ndarray:
    """By node: the sum over the branches above it. The nodes below node i end before `end[i]`."""
    steps = np.zeros((len(end) + 1, *by_branch.shape[1:]))
    steps[1:-1] = by_branch
    np.subtract.at(steps, end[1:], by_branch)
    return steps.cumsum(axis=0)[:-1]


def _batches(islands: Sequence[Island]) -> Iterator[tuple[Tree, list[Island], np.ndarray]]:
    for tree, group in groupby(islands, key=lambda island: island.tree):
        same_tree, size = list(group), max(1, _BATCH_CELLS // tree.size)
        for start in range(0, len(same_tree), size):
            batch = same_tree[start : start + size]
            yield tree, batch, membership(batch)


def _nearby_dispatch(tree: Tree, member: np.ndarray, offer: np.ndarray, need: np.ndarray) -> np.ndarray:
    """Each node serves itself, then its needy children, and asks its other children for the rest."""
    surplus = tree.below @ (member * (offer - need)) * member
    wanted, spare = member * need, np.zeros(member.shape)
    for node in range(1, tree.size):
        inside = member[tree.parent[node]]
        wanted[tree.parent[node]] += inside * np.maximum(-surplus[node], 0)
        spare[tree.parent[node]] += inside * np.maximum(surplus[node], 0)

    generation, drawn_share = np.zeros(member.shape), np.zeros(member.shape)
    for node in range(tree.size):
        asked = wanted[node] + (drawn_share[tree.parent[node]] * np.maximum(surplus[node], 0) if node else 0)
        generation[node] = np.clip(asked, 0, offer[node]) * member[node]
        drawn_share[node] = np.clip((asked - generation[node]) / np.maximum(spare[node], 1e-12), 0, 1) * member[node]
    return generation


def _bounded(
    guarantee: Guarantee, tree: Tree, p: np.ndarray, q: np.ndarray, member: np.ndarray | None = None
) -> np.ndarray:
    """Whether limits hold if every branch carries the most that the deficits `p` and `q` can draw through it."""
    if guarantee.absorbs or (tree.impedance.real < 0).any() or (tree.impedance.imag < 0).any():
        return np.zeros(p.shape[1], bool)
    inside = np.ones(p.shape, bool) if member is None else member & member[tree.parent]
    (p_down, p_up), (q_down, q_up) = _largest_flows(tree, p) * inside, _largest_flows(tree, q) * inside
    largest = np.hypot(np.maximum(p_down, p_up), np.maximum(q_down, q_up))
    rated = (largest <= tree.rating[:, None] * guarantee.rating_share * APOTHEM).all(axis=0)

    r, x = 2 * tree.impedance.real[:, None], 2 * tree.impedance.imag[:, None]
    drop_down, drop_up = r * p_down + x * q_down, r * p_up + x * q_up
    # The longest path climbs to some node and then falls from it.
    climb, fall, spread = np.zeros(p.shape), np.zeros(p.shape), np.zeros(p.shape[1])
    for node in range(tree.size - 1, 0, -1):
        parent, up, down = tree.parent[node], climb[node] + drop_up[node], fall[node] + drop_down[node]
        spread = np.maximum(spread, np.maximum(up + fall[parent], climb[parent] + down))
        climb[parent], fall[parent] = np.maximum(climb[parent], up), np.maximum(fall[parent], down)
    return rated & (spread <= guarantee.band)


def _largest_flows(tree: Tree, deficit: np.ndarray) -> np.ndarray:
    """The most that must flow down, and up, the branch above each node.

    In a dispatch that moves no more than it must, every unit downstream of a flow runs flat out. So the flow
    is at most the deficit of some connected set of nodes that starts at its far end.
    """
    down = deficit.copy()
    for node in range(tree.size - 1, 0, -1):
        down[tree.parent[node]] += np.maximum(down[node], 0)
    up = np.zeros(deficit.shape)
    for node in range(1, tree.size):
        parent = tree.parent[node]
        up[node] = down[parent] - np.maximum(down[node], 0) + np.maximum(up[parent], 0)
    return np.maximum([down, up], 0)
