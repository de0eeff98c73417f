"""Where each bus of a feeder goes on the page, in pixels with y downwards."""

from typing import NamedTuple

import numpy as np
import pandas as pd

PAGE = 1_000, 760  # a drawing larger than this is shrunk to fit
COLUMN = 54
_ROW, _HEADROOM = 34, 32  # a row with units needs room for their symbols
_MAP_SIZE = 900, 8_000


class BusPlacement(NamedTuple):
    xy: np.ndarray
    parent: np.ndarray  # the bus that a schematic joins each bus to with a right angle, or -1
    geographic: bool


def lay_out(
    buses: pd.DataFrame,
    ends: np.ndarray,
    closed: np.ndarray,
    root: int,
    occupied: np.ndarray,
    secondary: np.ndarray | None = None,
) -> BusPlacement:
    """By the buses' coordinates if they tell the buses apart, else as a tree from the `root`.

    `ends` has the two buses of each branch, and `occupied` marks the buses with units. Those of a `secondary`
    need no place of their own, as utilities often map only the primary.
    """
    xy = buses[["x", "y"]].to_numpy(float)
    placed = _placed(xy)
    # Both sides of a switch or a transformer may share a point.
    primary = len(xy) - (0 if secondary is None else secondary.sum())
    if len(np.unique(xy[placed], axis=0)) > max(primary / 2, 1):
        order, parent = _spanning_forest(len(xy), ends, int(placed.argmax()))
        return BusPlacement(_as_map(xy, placed, order, parent, ends), np.full(len(xy), -1), True)
    order, parent = _spanning_forest(len(xy), ends[closed], root)
    column, row = _as_tree(order, parent).T
    y = np.cumsum(_ROW + _HEADROOM * (np.bincount(row, occupied) > 0))[row]
    # The longer side sets the scale at which the tree is shown, so the other may spread out to fill the page.
    natural = np.column_stack([COLUMN * column, y - y.min()])
    fill = natural.max(axis=0).clip(1) / PAGE
    return BusPlacement(
        natural * (max(fill.max(), 1) / fill).clip(1, [1.6 if fill.max() < 1 else 8, 1.3]), parent, False
    )


def _placed(xy: np.ndarray) -> np.ndarray:
    """Which buses have coordinates. The origin is PyPSA's default, so it counts only for one bus near the rest."""
    origin = (xy == 0).all(axis=1)
    given = np.isfinite(xy).all(axis=1) & ~origin
    near = given.any() and np.abs(xy[given]).max(axis=1).min() <= np.ptp(xy[given], axis=0).max()
    return given | (origin & near & (origin.sum() == 1))


def _spanning_forest(size: int, ends: np.ndarray, root: int) -> tuple[list[int], np.ndarray]:
    """The buses in breadth-first order, and the parent of each."""
    neighbours: list[list[int]] = [[] for _ in range(size)]
    for a, b in ends.tolist():
        neighbours[a].append(b)
        neighbours[b].append(a)
    parent, seen, order = np.full(size, -1), set(), []
    for start in (root, *range(size)):
        if start in seen:
            continue
        seen.add(start)
        part = [start]
        for bus in part:
            for other in neighbours[bus]:
                if other not in seen:
                    seen.add(other)
                    parent[other] = bus
                    part.append(other)
        order += part
    return order, parent


def _as_map(xy: np.ndarray, placed: np.ndarray, order: list[int], parent: np.ndarray, ends: np.ndarray) -> np.ndarray:
    xy, centre = xy.copy(), xy[placed].mean(axis=0)
    for bus in order:
        if not placed[bus]:
            xy[bus] = xy[parent[bus]] if parent[bus] >= 0 else centre
    if (np.abs(xy) <= [180, 90]).all() and np.ptp(xy, axis=0).max() < 1:
        xy[:, 0] *= np.cos(np.radians(centre[1]))  # degrees: a feeder spans less than one
    xy = (xy - centre) * [1, -1]
    lengths = np.hypot(*(xy[ends[:, 0]] - xy[ends[:, 1]]).T)
    extent = (np.ptp(xy, axis=0) * [1, 1.4]).max()  # a page is wider than it is tall
    usual = np.median(lengths[lengths > 0]) if lengths.any() else extent
    return xy * np.clip(COLUMN * extent / usual, *_MAP_SIZE) / extent


def _as_tree(order: list[int], parent: np.ndarray) -> np.ndarray:
    """Column and row. The longest path runs straight, and each lateral takes the nearest row that is free."""
    children: list[list[int]] = [[] for _ in order]
    reach = np.ones(len(order), int)
    for bus in reversed(order):
        if (above := parent[bus]) >= 0:
            children[above].append(bus)
            reach[above] = max(reach[above], reach[bus] + 1)

    cell, free_row = np.zeros((len(order), 2), int), 0
    for root in (bus for bus in order if parent[bus] < 0):
        # By side of the trunk and column: the farthest row in use.
        skyline = {side: np.zeros(reach[root], int) for side in (1, -1)}
        part, waiting = [], [(root, 0, 0)]
        while waiting:
            bus, first, side = waiting.pop()
            row, fork = 0, first - 1
            # A lone bus hangs straight from its fork, unless the line to another lateral runs there.
            first -= fork >= 0 and reach[bus] == 1 and len(children[parent[bus]]) == 2
            last = first + reach[bus]
            if fork >= 0:
                taken = {s: skyline[s][fork:last].max() for s in ([side] if side else skyline)}
                side = min(taken, key=taken.__getitem__)
                row = max(taken[side], abs(cell[parent[bus], 1])) + 1
                skyline[side][fork:last] = row
            # The laterals farthest along come off the stack first, so that no line crosses another.
            for column in range(first, last):
                cell[bus] = column, side * row
                part.append(bus)
                if children[bus]:
                    bus, *laterals = sorted(children[bus], key=lambda child: -reach[child])
                    waiting += [(lateral, column + 1, side) for lateral in laterals]
        cell[part, 1] += free_row - cell[part, 1].min()
        free_row = cell[part, 1].max() + 1
    return cell
