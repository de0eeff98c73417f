"""The islands that a radial feeder can split into.

Adequacy belongs to an island, not to a formation. An island is implied by a smaller one with the same
critical buses, because the extra buses can idle, so only the smallest islands matter. They are built by one
recursion over the tree, which either lists them all or keeps the most_violated at each step.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pypsa_mgplan.errors import listing
from pypsa_mgplan.grid.islands.guarantee import Guarantee
from pypsa_mgplan.grid.tree import Tree


class Island(NamedTuple):
    """The nodes below `top`, less those below any of the `cuts`."""

    tree: Tree
    top: int
    cuts: tuple[int, ...]
    out: tuple[int, ...] = ()  # the label of a row of the units for each single unit that is taken to be out

    @property
    def nodes(self) -> np.ndarray:
        return np.flatnonzero(membership([self])[:, 0])

    @property
    def buses(self) -> np.ndarray:
        return self.tree.buses[self.nodes]

    @property
    def branches(self) -> np.ndarray:
        """The closed branches inside it."""
        return np.array([branch for node in self.nodes[1:] for branch in self.tree.branches[node]], int)

    def opened(self) -> list[str]:
        """The names of the normally closed branches that are open to form it."""
        feeder = self.tree.feeder
        touching = feeder.closed & (np.isin(feeder.bus0, self.buses) | np.isin(feeder.bus1, self.buses))
        touching[self.branches] = False
        return list(feeder.names[touching])

    def closed(self) -> list[str]:
        """The names of the ties that are closed to form it."""
        feeder, inside = self.tree.feeder, self.branches
        return list(feeder.names[inside[~feeder.closed[inside]]])


def describe_island(island: Island, critical: np.ndarray) -> str:
    buses = np.sort(island.buses)
    held = listing(island.tree.feeder.buses[buses[critical[buses]]])
    how = f"opening {listing(opened)}" if (opened := island.opened()) else "the loss of the grid alone"
    how += f" and closing {listing(ties)}" if (ties := island.closed()) else ""
    return f"the island of critical bus {held}, formed by {how},"


def membership(islands: Sequence[Island]) -> np.ndarray:
    """Whether each node (row) lies in each of the islands (column), which share one tree."""
    tree = islands[0].tree
    member = np.zeros((len(islands), tree.size), bool)
    for row, (_, top, cuts, _) in zip(member, islands, strict=True):
        row[top : tree.end[top]] = True
        for cut in cuts:
            row[cut : tree.end[cut]] = False
    return np.ascontiguousarray(member.T)


def totals(islands: Sequence[Island], by_bus: np.ndarray) -> np.ndarray:
    """The sum of `by_bus` over each island."""
    below = {tree: tree.below @ by_bus[tree.buses] for tree in {island.tree for island in islands}}
    sums = [below[tree][top] - sum(below[tree][cut] for cut in cuts) for tree, top, cuts, _ in islands]
    return np.reshape(sums, (len(islands), *by_bus.shape[1:]))


def smallest_islands(guarantee: Guarantee, most: int, occupied: np.ndarray | None = None) -> list[Island] | None:
    """Every smallest island, or None if there are more than `most`.

    `occupied` marks the buses that have units. Cutting off a dead end without any changes nothing.
    """

    def keep_all(pieces: list[_Piece]) -> list[_Piece]:
        if len(pieces) > most:
            raise OverflowError
        return pieces

    no_weight = np.zeros(len(guarantee.feeder.buses))
    try:
        islands = [island for _, island in _search(guarantee, no_weight, occupied, keep_all, most)]
    except OverflowError:
        return None
    return islands if len(islands) <= most else None


def most_violated_islands(guarantee: Guarantee, deficit: np.ndarray) -> list[Island]:
    """Islands by falling sum of `deficit` (by bus). The first is the worst of all, found without listing them."""

    def keep_worst(pieces: list[_Piece]) -> list[_Piece]:
        return list({(len(p.cuts), p.anchors): p for p in sorted(pieces, key=lambda p: p.deficit)}.values())

    # On a tie the smaller island wins: it implies the larger one.
    candidates = _search(guarantee, deficit - 1e-12, None, keep_worst, np.inf)
    return [island for _, island in sorted(candidates, key=lambda pair: -pair[0])]


class _Piece(NamedTuple):
    """The part of an island at and below one zone."""

    cuts: tuple[int, ...]
    deficit: float
    anchors: int  # directions, up to 2, in which critical buses lie; a critical zone counts as 2


def _search(
    guarantee: Guarantee,
    deficit: np.ndarray,
    occupied: np.ndarray | None,
    keep: Callable[[list[_Piece]], list[_Piece]],
    most: float,
) -> list[tuple[float, Island]]:
    tree, budget = guarantee.tree, guarantee.max_islands - 1
    if guarantee.formation == "given":
        given = islands_of(guarantee, guarantee.feeder.closed & ~guarantee.switches)
        return list(zip(totals(given, deficit), given, strict=True))

    if not budget:
        return [(float(deficit[tree.buses].sum()), Island(tree, 0, ()))]

    # A zone is a set of nodes that no switch parts; it goes by its top node.
    zone = _tops(tree, tree.all_branches(guarantee.switches))
    critical = guarantee.critical[tree.buses]
    critical_zone = np.bincount(zone, critical, tree.size) > 0
    zone_deficit = np.bincount(zone, deficit[tree.buses], tree.size)
    deficit_below, critical_below = tree.below @ deficit[tree.buses], tree.below @ critical
    strandable = np.full(tree.size, guarantee.formation == "any")
    if occupied is not None:
        strandable &= tree.below @ occupied[tree.buses] > 0

    def joined(pieces: list[_Piece], options: list[_Piece]) -> list[_Piece]:
        by_cuts: list[list[_Piece]] = [[] for _ in range(budget + 1)]
        for option in options:
            if len(option.cuts) <= budget:
                by_cuts[len(option.cuts)].append(option)
        result: list[_Piece] = []
        for a in pieces:
            for fitting in by_cuts[: budget + 1 - len(a.cuts)]:
                result += [
                    _Piece(a.cuts + b.cuts, a.deficit + b.deficit, min(2, a.anchors + b.anchors)) for b in fitting
                ]
            if len(result) > most:
                break
        return keep(result)

    pieces = {z: [_Piece((), zone_deficit[z], 2 * int(critical_zone[z]))] for z in np.unique(zone).tolist()}
    finished = []
    for node in sorted(pieces, reverse=True):
        at_node = pieces.pop(node)
        # The root is critical, so an island that starts lower is always cut off from above.
        spare = budget - (node > 0)
        finished += [
            (piece.deficit, Island(tree, node, tuple(sorted(piece.cuts))))
            for piece in at_node
            if piece.anchors == 2 and len(piece.cuts) <= spare
        ]
        if len(finished) > most:
            raise OverflowError
        if node == 0:
            break
        options = [piece._replace(anchors=1) for piece in at_node if piece.anchors]
        if not critical_below[node]:
            options.append(_Piece((), deficit_below[node], 0))
        if critical_below[node] or strandable[node]:
            options.append(_Piece((node,), 0.0, 0))
        above = int(zone[tree.parent[node]])
        pieces[above] = joined(pieces[above], options)
    return finished


def islands_of(guarantee: Guarantee, closed: np.ndarray) -> list[Island]:
    """The islands with a critical bus in the formation that has these branches closed."""
    tree = guarantee.tree if guarantee.radial else guarantee.tree_through(closed)
    opened = tree.all_branches(~closed)
    top, cuts = _tops(tree, opened), np.flatnonzero(opened)
    return [
        Island(tree, node, tuple(cuts[top[tree.parent[cuts]] == node].tolist()))
        for node in np.unique(top[guarantee.critical[tree.buses]]).tolist()
    ]


def _tops(tree: Tree, opened: np.ndarray) -> np.ndarray:
    """For each node, the highest node that it stays joined to."""
    top = np.arange(tree.size)
    for node in np.flatnonzero(~opened)[1:]:
        top[node] = top[tree.parent[node]]
    return top
