"""The one-line diagram of a planned feeder."""

from bisect import bisect_left
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.grid.attributes import attribute
from pypsa_mgplan.grid.loads import LARGE_BUSES
from pypsa_mgplan.grid.units import IMPORT
from pypsa_mgplan.report.figures.fleet import Style, fleet, styles
from pypsa_mgplan.report.figures.layout import COLUMN, PAGE, BusPlacement, lay_out
from pypsa_mgplan.report.tables import Tables

# Below the lower limit, ten equal bands between the limits, and above the upper limit.
VOLTAGE_COLOURS = (
    "#b3001b",
    "#ee6a24", "#f0962e", "#dbb93a", "#a3b555", "#62a57c", "#4aa3a0", "#4a9fd0", "#3c7fd0", "#3559bd", "#3a3a99",
    "#c0169f",
)  # fmt: skip
# The shares of a rating at which a branch changes colour.
LOADING_BANDS = (0.5, 0.8, 1.0)
# By increasing weight on the page, and in the order in which they are drawn.
TIERS = ("secondary", "lateral", "trunk")
_PLAIN = "#56616e"
_LOW_VOLTAGE_KV = 1.0
_TOLERANCE_PU = 1e-6
_LETTER, _LINE_HEIGHT = 6.5, 12


class DrawnBus(NamedTuple):
    name: str
    x: int
    y: int
    colour: str
    voltage: tuple[float, float] | None  # its lowest and highest
    critical: bool
    labelled: bool
    phases: str
    outside: bool
    marked: bool  # whether even a crowded diagram draws it
    extreme: str  # "lowest" or "highest" at the two buses with those voltages


class DrawnBranch(NamedTuple):
    name: str
    ends: tuple[int, int]
    path: str
    middle: tuple[int, int]
    colour: str
    closed: bool
    transformer: bool
    critical: bool
    phases: str
    tier: str
    outside: bool
    boundary: bool
    regulator: bool
    loading: float | None  # its highest, as a share of its rating
    violated: bool  # whether the voltage at an end leaves its limits

    @property
    def loading_band(self) -> int | None:
        return None if self.loading is None else bisect_left(LOADING_BANDS, self.loading - _TOLERANCE_PU)


class DrawnUnit(NamedTuple):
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
    buses: list[DrawnBus]
    branches: list[DrawnBranch]
    units: list[DrawnUnit]
    grid: DrawnBus | None
    voltage_bands: list[tuple[str, float | None]]  # each colour, with the voltage at which it starts

    @property
    def crowded(self) -> bool:
        """Whether there are too many buses to draw each with its name."""
        return len(self.buses) > LARGE_BUSES

    @property
    def phased(self) -> bool:
        return any(bus.phases != "abc" for bus in self.buses)

    @property
    def places(self) -> list[tuple[str, int, int]]:
        return [(bus.name, bus.x, bus.y) for bus in self.buses]


def one_line_diagram(result: Tables) -> Diagram:
    n, limits = result.network, result.summary["study"]["voltage_limits"]
    names = n.buses.index
    phases, secondary = attribute(n, "Bus", "phases").replace("", "abc"), _secondary(n)
    table = _branch_table(n, phases, secondary)
    ends = np.column_stack([names.get_indexer(table.bus0), names.get_indexer(table.bus1)])
    closed = table.active.to_numpy(bool)
    connection = result.summary["study"]["grid"]
    grid = names.get_loc(n.generators.bus[IMPORT]) if connection and connection["capacity_kw"] != 0 else None
    critical, units, outside = _critical(result), _units(n), attribute(n, "Bus", "outside").tolist()
    occupied = np.isin(np.arange(len(names)), [unit.bus for unit in units])
    layout = lay_out(n.buses, ends, closed, grid or 0, occupied, secondary.to_numpy())
    xy = layout.xy.round().astype(int)
    shrink = max(1.0, *(np.ptp(xy, axis=0) / PAGE))

    extremes = _voltage_range(n)
    margin, colours = _voltage_colours(extremes, limits)
    extreme = _extreme_buses(extremes)
    planned = np.isin(np.arange(len(names)), [unit.bus for unit in units if unit.planned])
    marked = critical | planned | np.isin(np.arange(len(names)), list(extreme))
    if len(names) > LARGE_BUSES:
        labelled = _labelled_in_crowd(names, xy / shrink, marked, units, extreme)
    else:
        labelled = _labelled(names, xy, 1 * critical + occupied)
    buses = [
        DrawnBus(
            name,
            x,
            y,
            colour=colours[k],
            voltage=None if np.isnan(low) else (low, high),
            critical=critical[k],
            labelled=k in labelled,
            phases=on,
            outside=outside[k],
            marked=marked[k],
            extreme=extreme.get(k, ""),
        )
        for k, (name, on, (x, y), (low, high)) in enumerate(
            zip(names, phases, xy.tolist(), extremes.tolist(), strict=True)
        )
    ]
    branches = [
        DrawnBranch(
            row.Index,
            (a, b),
            *route,
            colour=colours[a if margin[a] < margin[b] else b] if row.active else _PLAIN,
            closed=row.active,
            transformer=row.transformer,
            critical=row.active and critical[a] and critical[b],
            phases=row.phases,
            tier=TIERS[row.tier],
            outside=outside[a] and outside[b],
            boundary=row.active and outside[a] != outside[b],
            regulator=row.regulator,
            loading=row.max_loading if np.isfinite(row.max_loading) else None,
            violated=min(margin[a], margin[b]) < -_TOLERANCE_PU,
        )
        for row, (a, b), route in zip(table.itertuples(), ends.tolist(), _routes(layout, ends, closed), strict=True)
    ]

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


def _secondary(n: pypsa.Network) -> pd.Series:
    """The low-voltage buses of a medium-voltage feeder. A low-voltage feeder has none."""
    low = n.buses.v_nom < _LOW_VOLTAGE_KV
    return low & (n.lines.bus0.map(low).eq(False).sum() > len(n.lines) / 20)


def _branch_table(n: pypsa.Network, phases: pd.Series, secondary: pd.Series) -> pd.DataFrame:
    """Lines and transformers, the lightest `tier` first."""
    columns = ["bus0", "bus1", "active", "max_loading"]
    lines = n.lines.reindex(columns=columns).assign(transformer=False, regulator=False)
    regulator = attribute(n, "Transformer", "regulator")
    transformers = n.transformers.reindex(columns=columns).assign(transformer=True, regulator=regulator)
    table = pd.concat([lines, transformers]).astype({"active": bool, "max_loading": float})
    table["phases"] = [min(pair, key=len) for pair in zip(phases[table.bus0], phases[table.bus1], strict=True)]
    on_secondary = secondary[table.bus0].to_numpy() | secondary[table.bus1].to_numpy()
    table["tier"] = np.where(on_secondary, 0, np.where(table.phases == "abc", 2, 1))
    return table.sort_values("tier", kind="stable")


def _voltage_range(n: pypsa.Network) -> np.ndarray:
    """Each bus's lowest and highest voltage, or NaN."""
    if "v_min_pu" in n.buses and n.buses.v_min_pu.notna().any():
        return n.buses[["v_min_pu", "v_max_pu"]].to_numpy(float)
    voltage = n.buses_t.v_mag_pu
    return np.column_stack([end.reindex(n.buses.index) for end in (voltage.min(), voltage.max())]).astype(float)


def _extreme_buses(extremes: np.ndarray) -> dict[int, str]:
    if np.isnan(extremes).all():
        return {}
    return {int(np.nanargmax(extremes[:, 1])): "highest", int(np.nanargmin(extremes[:, 0])): "lowest"}


def _critical(result: Tables) -> np.ndarray:
    """A critical bus need not have a load, so the loads alone do not tell."""
    n, listed = result.network, (result.summary.get("islanding") or {"buses": {}})["buses"]
    loaded = n.loads.bus[attribute(n, "Load", "critical_share") > 0]
    return n.buses.index.isin([*loaded, *(bus for bus, part in listed.items() if part["critical"])])


def _units(n: pypsa.Network) -> list[DrawnUnit]:
    units = fleet(n)
    style = styles(units)
    rated = units.groupby(["bus", "planned", "technology"], sort=False).kw.sum().reset_index()
    return [
        DrawnUnit(row.technology, n.buses.index.get_loc(row.bus), row.kw, row.planned, style[row.technology], row.slot)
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


def _routes(layout: BusPlacement, ends: np.ndarray, closed: np.ndarray) -> list[tuple[str, tuple[int, int]]]:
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


def _labelled_in_crowd(
    names: pd.Index, xy: np.ndarray, marked: np.ndarray, units: list[DrawnUnit], extreme: dict[int, str]
) -> set[int]:
    """The `marked` buses whose labels hide no symbol and no other label before the reader zooms in."""
    # Each box is its centre, half its width and half its height, as the template draws it.
    boxes = [(x, y, 6, 6) for x, y in xy[marked]]
    boxes += [(xy[unit.bus, 0] + 17 + 26 * unit.slot, xy[unit.bus, 1] - 29, 14, 17) for unit in units if unit.planned]
    taken, labelled = np.array(boxes).reshape(-1, 4), set()
    for bus in sorted(np.flatnonzero(marked).tolist(), key=lambda bus: bus not in extreme):
        letters = len("highest, 1.000 pu" if bus in extreme else names[bus])
        box = np.array([xy[bus, 0], xy[bus, 1] + 15, letters * _LETTER / 2, _LINE_HEIGHT / 2])
        if not (np.abs(taken[:, :2] - box[:2]) < taken[:, 2:] + box[2:]).all(axis=1).any():
            taken = np.vstack([taken, box])
            labelled.add(bus)
    return labelled
