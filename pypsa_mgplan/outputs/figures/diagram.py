"""The one-line diagram of a planned feeder."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.network.attributes import attribute
from pypsa_mgplan.network.units import IMPORT
from pypsa_mgplan.outputs.figures.fleet import Style, fleet, styles
from pypsa_mgplan.outputs.figures.layout import COLUMN, PAGE, Layout, lay_out
from pypsa_mgplan.outputs.result import Result

# Below the lower limit, ten equal bands between the limits, and above the upper limit.
VOLTAGE_COLOURS = (
    "#b3001b",
    "#ee6a24", "#f0962e", "#dbb93a", "#a3b555", "#62a57c", "#4aa3a0", "#4a9fd0", "#3c7fd0", "#3559bd", "#3a3a99",
    "#c0169f",
)  # fmt: skip
_PLAIN = "#56616e"
_TOLERANCE_PU = 1e-6
_LETTER, _LINE_HEIGHT = 6.5, 12


class Bus(NamedTuple):
    name: str
    x: int
    y: int
    colour: str
    voltage: tuple[float, float] | None  # its lowest and highest
    critical: bool
    labelled: bool


class Branch(NamedTuple):
    name: str
    ends: tuple[int, int]
    path: str
    middle: tuple[int, int]
    colour: str
    closed: bool
    transformer: bool
    critical: bool


class Unit(NamedTuple):
    """The new, or the existing, units of one technology at one bus."""

    technology: str
    bus: int
    kw: float
    planned: bool
    style: Style
    slot: int  # its place in the row of symbols at the bus


@dataclass(frozen=True)
class Diagram:
    box: tuple[int, int, int, int]
    shrink: float  # how many times smaller than drawn it is shown at first
    geographic: bool
    buses: list[Bus]
    branches: list[Branch]
    units: list[Unit]
    grid: Bus | None
    voltage_bands: list[tuple[str, float | None]]  # each colour, with the voltage at which it starts


def one_line_diagram(result: Result) -> Diagram:
    n, limits = result.network, result.summary["study"]["voltage_limits"]
    names = n.buses.index
    table = pd.concat(
        [n.c[c].static[["bus0", "bus1", "active"]].assign(transformer=c != "Line") for c in ("Line", "Transformer")]
    )
    ends = np.column_stack([names.get_indexer(table.bus0), names.get_indexer(table.bus1)])
    closed = table.active.to_numpy(bool)
    connection = result.summary["study"]["grid"]
    grid = names.get_loc(n.generators.bus[IMPORT]) if connection and connection["capacity_kw"] != 0 else None
    critical, units = _critical(result), _units(n)
    occupied = np.isin(np.arange(len(names)), [unit.bus for unit in units])
    layout = lay_out(n.buses, ends, closed, grid or 0, occupied)
    xy = layout.xy.round().astype(int)

    voltage = n.buses_t.v_mag_pu.reindex(columns=names)
    extremes = np.column_stack([voltage.min(), voltage.max()]).astype(float)
    margin, colours = _voltage_colours(extremes, limits)
    labelled = _labelled(names, xy, 1 * critical + occupied)
    buses = [
        Bus(name, x, y, colours[k], None if np.isnan(low) else (low, high), critical[k], k in labelled)
        for k, (name, (x, y), (low, high)) in enumerate(zip(names, xy.tolist(), extremes.tolist(), strict=True))
    ]
    branches = [
        Branch(
            name,
            (a, b),
            *route,
            colours[a if margin[a] < margin[b] else b] if is_closed else _PLAIN,
            is_closed,
            transformer,
            is_closed and critical[a] and critical[b],
        )
        for name, (a, b), route, is_closed, transformer in zip(
            table.index, ends.tolist(), _routes(layout, ends, closed), closed.tolist(), table.transformer, strict=True
        )
    ]

    shrink = max(1.0, *(np.ptp(xy, axis=0) / PAGE))
    crowd = max((unit.slot for unit in units if xy[unit.bus, 0] > xy[:, 0].max() - 2 * COLUMN), default=0)
    corner = xy.min(axis=0) - shrink * np.array([76, 58])
    size = xy.max(axis=0) + shrink * np.array([54 + 26 * crowd, 44]) - corner
    starts = [None, *np.linspace(limits[0], limits[1], len(VOLTAGE_COLOURS) - 1).tolist()]
    return Diagram(
        (int(corner[0]), int(corner[1]), int(size[0]), int(size[1])),
        round(float(shrink), 2),
        layout.geographic,
        buses,
        branches,
        units,
        None if grid is None else buses[grid],
        list(zip(VOLTAGE_COLOURS, starts, strict=True)) if np.isfinite(extremes).any() else [],
    )


def _critical(result: Result) -> np.ndarray:
    """A critical bus need not have a load, so the loads alone do not tell."""
    n, listed = result.network, (result.summary.get("islanding") or {"buses": {}})["buses"]
    loaded = n.loads.bus[attribute(n, "Load", "critical_share") > 0]
    return n.buses.index.isin([*loaded, *(bus for bus, part in listed.items() if part["critical"])])


def _units(n: pypsa.Network) -> list[Unit]:
    units = fleet(n)
    style = styles(units)
    rated = units.groupby(["bus", "planned", "technology"], sort=False).kw.sum().reset_index()
    return [
        Unit(row.technology, n.buses.index.get_loc(row.bus), row.kw, row.planned, style[row.technology], row.slot)
        for row in rated.assign(slot=rated.groupby("bus").cumcount()).itertuples()
    ]


def _voltage_colours(extremes: np.ndarray, limits: list[float]) -> tuple[np.ndarray, list[str]]:
    """By bus: how near it comes to a limit, and the colour of the voltage at which it does."""
    low, high = limits
    margins = (extremes - limits) * [1, -1]
    worst = np.where(margins[:, 0] <= margins[:, 1], *extremes.T)
    edges = np.linspace(low - _TOLERANCE_PU, high + _TOLERANCE_PU, len(VOLTAGE_COLOURS) - 1)
    colours = np.where(np.isnan(worst), _PLAIN, np.array(VOLTAGE_COLOURS)[np.digitize(worst, edges)])
    return margins.min(axis=1), colours.tolist()


def _routes(layout: Layout, ends: np.ndarray, closed: np.ndarray) -> list[tuple[str, tuple[int, int]]]:
    """The path of each branch, and the point on it for a symbol."""
    routes, joined = [], set()
    xy, parent = layout.xy.round().astype(int).tolist(), layout.parent
    for (a, b), is_closed in zip(ends.tolist(), closed, strict=True):
        a, b = (b, a) if parent[a] == b else (a, b)
        (x0, y0), (x1, y1) = xy[a], xy[b]
        x, y = (x0 + x1) // 2, (y0 + y1) // 2
        if layout.geographic:
            routes.append((f"M{x0} {y0}L{x1} {y1}", (x, y)))
        elif parent[b] == a and is_closed and b not in joined:
            joined.add(b)
            routes.append((f"M{x0} {y0}V{y1}H{x1}", (x, y if x0 == x1 else y1)))
        else:
            # A tie or a parallel line bows, or it would hide behind the rows of the tree.
            routes.append(bowed(x0, y0, x1, y1))
    return routes


def bowed(x0: int, y0: int, x1: int, y1: int) -> tuple[str, tuple[int, int]]:
    """A curve between two points, and its middle."""
    x, y = (x0 + x1) // 2, (y0 + y1) // 2
    bow = np.array([y0 - y1, x1 - x0]) * (1 if x1 >= x0 else -1) / max(np.hypot(x1 - x0, y1 - y0), 1)
    dx, dy = (28 * bow).astype(int).tolist()
    return f"M{x0} {y0}Q{x + 2 * dx} {y + 2 * dy} {x1} {y1}", (x + dx, y + dy)


def _labelled(names: pd.Index, xy: np.ndarray, importance: np.ndarray) -> set[int]:
    """The buses whose names fit, the important ones first."""
    labelled: set[int] = set()
    covered: set[tuple[int, int]] = set()
    for bus in np.argsort(-importance, kind="stable").tolist():
        x, y = xy[bus] / [_LETTER, _LINE_HEIGHT]
        cells = {(int(x // 1) + k, int(y // 1) + j) for k in range(len(names[bus]) + 1) for j in (0, 1)}
        if covered.isdisjoint(cells):
            covered |= cells
            labelled.add(bus)
    return labelled
