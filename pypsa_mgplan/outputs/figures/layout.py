"""Where each bus of a feeder goes on the page, in pixels with y downwards."""

from typing import NamedTuple

import numpy as np
import pandas as pd

COLUMN, ROW = 54, 70
_MAP_SIZE = 900, 8_000


class Layout(NamedTuple):
    xy: np.ndarray
    parent: np.ndarray  # the bus that a schematic joins each bus to with a right angle, or -1
    geographic: bool


def lay_out(buses: pd.DataFrame, ends: np.ndarray, closed: np.ndarray, root: int) -> Layout:
    """By the buses' coordinates if they tell the buses apart, else as a tree. `ends` has two buses per branch."""
    xy = buses[["x", "y"]].to_numpy(float)
    # PyPSA's default is the origin. One bus may really lie there, and both sides of a switch may share a point.
    placed = np.isfinite(xy).all(axis=1) & ((xy != 0).any(axis=1) | ((xy == 0).all(axis=1).sum() == 1))
    if len(np.unique(xy[placed], axis=0)) > max(len(xy) / 2, 1):
        order, parent = _spanning_forest(len(xy), ends, int(placed.argmax()))
        return Layout(_as_map(xy, placed, order, parent, ends), np.full(len(xy), -1), True)
    order, parent = _spanning_forest(len(xy), ends[closed], root)
    return Layout(_as_tree(order, parent) * [COLUMN, ROW], parent, False)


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
            row, last = 0, first + reach[bus]
            if first:
                taken = {s: skyline[s][first - 1 + (side != 0) : last].max() for s in ([side] if side else skyline)}
                side = min(taken, key=taken.__getitem__)
                row = max(taken[side], abs(cell[parent[bus], 1])) + 1
                skyline[side][first - 1 : last] = skyline[side][first - 1 : last].clip(row)
            # The laterals farthest along come off the stack first, so that no line crosses another.
            for column in range(first, last):
                cell[bus] = column, side * row
                part.append(bus)
                if children[bus]:
                    bus, *laterals = sorted(children[bus], key=lambda child: -reach[child])
                    waiting += [(lateral, column + 1, side) for lateral in laterals]
        cell[part, 1] += free_row - cell[part, 1].min()
        free_row = cell[part, 1].max() + 1
    return cell.astype(float)
