"""The best way to cut a tree of poles into microgrids: facility location on a tree, by dynamic programming."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from pypsa_mgplan.planners.greenfield.trees.routes import ROOT

ALONE = -1


class PartitionCosts(NamedTuple):
    """Arrays by node. Costs are those beyond leaving every building to stand alone."""

    length: np.ndarray  # of the line to its parent
    line: np.ndarray  # the cost of that line
    plant: np.ndarray  # the cost of a plant here; infinite where none may stand
    gain: np.ndarray  # what its buildings save once it is served
    per_m: np.ndarray  # what they pay for each metre to the plant
    reach_m: np.ndarray  # the furthest that their plant may be


def partition(parent: np.ndarray, terms: PartitionCosts) -> np.ndarray:
    """For each node: the node of the plant that serves it, or ALONE. A plant serves a connected part of the tree."""
    order, children = _depth_first(parent)
    position = np.empty(len(parent), int)
    position[order] = np.arange(len(order))
    # From here on a node goes by its position, so that those below it are a range.
    terms = PartitionCosts(*(values[order] for values in terms))
    below = [[int(position[child]) for child in children[node]] for node in order]
    end = np.arange(1, len(order) + 1)
    for node in range(len(order) - 1, -1, -1):
        end[node] = end[below[node]].max(initial=end[node])
    plants, metres = _plants_in_reach(below, end, terms)

    closed = np.zeros(len(order))  # the least cost below a node that draws nothing through its parent
    best = np.full(len(order), ALONE)
    served: dict[int, np.ndarray] = {}  # the least cost below a node, for each plant that might serve it
    joins: dict[int, np.ndarray] = {}  # the plants for which a node stays with its parent
    for node in range(len(order) - 1, -1, -1):
        in_reach, far = plants[node], metres.pop(node)
        cost = np.where(far <= terms.reach_m[node], np.minimum(terms.per_m[node] * far - terms.gain[node], 0), 0.0)
        cost[in_reach == node] += terms.plant[node]
        for child in below[node]:
            with_child = _looked_up(in_reach, plants[child], served.pop(child)) + terms.line[child]
            stays = (with_child < closed[child]) | ((in_reach >= child) & (in_reach < end[child]))
            cost += np.where(stays, with_child, closed[child])
            joins[child] = in_reach[stays]
        served[node], closed[node] = cost, closed[below[node]].sum()
        inside = np.where((in_reach >= node) & (in_reach < end[node]), cost, np.inf)
        if len(in_reach) and inside.min() < closed[node]:
            closed[node], best[node] = inside.min(), in_reach[inside.argmin()]

    for node in range(len(order)):
        for child in below[node]:
            if best[node] in joins[child]:
                best[child] = best[node]
    plant_of = np.full(len(parent), ALONE)
    plant_of[order] = np.where(best == ALONE, ALONE, order[best])
    return plant_of


def _depth_first(parent: np.ndarray) -> tuple[np.ndarray, list[list[int]]]:
    count = len(parent)
    used = np.flatnonzero(parent >= ROOT)
    above = np.where(parent[used] == ROOT, count, parent[used])
    graph = sparse.csr_array((np.ones(len(used)), (above, used)), (count + 1,) * 2)
    children = [part.tolist() for part in np.split(graph.indices, graph.indptr[1:-1])]
    return depth_first_order(graph, count, return_predecessors=False)[1:], children


def _plants_in_reach(
    below: list[list[int]], end: np.ndarray, terms: PartitionCosts
) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
    """For each node: the possible plants within the longest reach along the tree, in order, and how far they are."""
    reach = terms.reach_m.max(initial=0)
    plants: dict[int, np.ndarray] = {}
    metres: dict[int, np.ndarray] = {}
    for node in range(len(below) - 1, -1, -1):
        here = int(np.isfinite(terms.plant[node]))
        reached = np.concatenate([np.full(here, node, np.int32), *(plants[child] for child in below[node])])
        far = np.concatenate([np.zeros(here), *(metres[child] + terms.length[child] for child in below[node])])
        plants[node], metres[node] = reached[far <= reach], far[far <= reach]
    for node, children in enumerate(below):
        for child in children:
            reached, far = plants[node], metres[node] + terms.length[child]
            before, after = (reached < child) & (far <= reach), (reached >= end[child]) & (far <= reach)
            plants[child] = np.concatenate([reached[before], plants[child], reached[after]])
            metres[child] = np.concatenate([far[before], metres[child], far[after]])
    return plants, metres


def _looked_up(wanted: np.ndarray, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    at = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, -1)[at] == wanted, np.append(values, np.inf)[at], np.inf)
