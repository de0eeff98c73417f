"""Everything that an individual is judged on, as plain arrays, and how a genome reads."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

MARKETS = ("export", "spinning", "non_spinning", "regulation_up", "regulation_down")
DISPATCHABLE, RENEWABLE, STORAGE = "dispatchable", "renewable", "storage"


class BranchArrays(NamedTuple):
    """Every branch that is or could be, per unit on 1 MVA."""

    bus0: np.ndarray
    bus1: np.ndarray
    impedance: np.ndarray
    charging: np.ndarray
    tap: np.ndarray  # complex
    island_tap: np.ndarray  # with regulators at neutral
    rating: np.ndarray
    length: np.ndarray
    cost: np.ndarray  # a year, if closed
    exists: np.ndarray  # whether it is closed today
    free: np.ndarray  # whether the search decides it; if not, it stays as it is


class UnitArrays(NamedTuple):
    """One entry for each unit that may be built or exists."""

    kind: np.ndarray
    technology: np.ndarray
    least: np.ndarray
    most: np.ndarray
    step: np.ndarray  # 0 for any size
    most_of_technology: np.ndarray
    buses: np.ndarray  # an array for each
    capital: np.ndarray  # per MW and year
    kvar_per_kw: np.ndarray


class MarketArrays(NamedTuple):
    price: np.ndarray
    min_bid: float
    sustain_steps: int
    sustain_hours: float


class StepArrays(NamedTuple):
    """Arrays end in the axis of the steps. Those by unit are per MW."""

    hours: np.ndarray  # of a year, that each stands for
    load: np.ndarray  # complex, by bus
    available: np.ndarray  # by unit; zero for storage
    running_cost: np.ndarray
    scheduled: np.ndarray  # what storage gives, on the grid
    island_scheduled: np.ndarray
    energy_up: np.ndarray  # MWh that storage could still give
    energy_down: np.ndarray
    most_charge: np.ndarray
    buy: np.ndarray
    markets: dict[str, MarketArrays]


class Individual(NamedTuple):
    size: np.ndarray
    bus: np.ndarray
    closed: np.ndarray
    multiplier: float  # a price on exchange that steers the dispatch under a cap, and is not paid


@dataclass(frozen=True, eq=False)
class Case:
    """A genome lies in the unit cube: each unit's size, each unit's bus, each free branch's key, and the toll."""

    branches: BranchArrays
    units: UnitArrays
    steps: StepArrays
    shunt: np.ndarray
    grid_bus: int
    grid_voltage: float
    grid_mw: float
    fixed_cost: float
    voltage_limits: tuple[float, float]
    clusters: int
    loops: tuple[int, int] | None  # the least and most in a cluster; None where the topology is given
    min_loop_buses: int
    max_exchange_share: float | None
    min_renewable: float

    @property
    def bus_count(self) -> int:
        return len(self.shunt)

    @cached_property
    def genes(self) -> tuple[slice, slice, slice]:
        """Those of the sizes, the buses and the branches."""
        units = len(self.units.kind)
        return slice(units), slice(units, 2 * units), slice(2 * units, 2 * units + int(self.branches.free.sum()))

    @property
    def gene_count(self) -> int:
        return self.genes[2].stop + (self.max_exchange_share is not None)

    @cached_property
    def is_kind(self) -> dict[str, np.ndarray]:
        return {kind: self.units.kind == kind for kind in (DISPATCHABLE, RENEWABLE, STORAGE)}

    @cached_property
    def mean_load(self) -> np.ndarray:
        return self.steps.load.real @ self.steps.hours / self.steps.hours.sum()

    @cached_property
    def mean_available(self) -> np.ndarray:
        return self.steps.available @ self.steps.hours / self.steps.hours.sum()

    def plan(self, genome: np.ndarray) -> Individual:
        units, (sizes, buses, keys) = self.units, (genome[genes] for genes in self.genes)
        span, step = units.most - units.least, np.where(units.step > 0, units.step, 1.0)
        whole = np.minimum(np.floor(sizes * (span / step + 1)) * step, span)
        size = units.least + np.where(units.step > 0, whole, sizes * span)
        bus = np.array(
            [
                allowed[min(int(gene * len(allowed)), len(allowed) - 1)]
                for allowed, gene in zip(units.buses, buses, strict=True)
            ]
        )
        closed = self.branches.exists.copy()
        closed[self.branches.free] = keys > 0.5
        multiplier = 0.0 if self.max_exchange_share is None else 1.5 * genome[-1] * self._dearest
        return Individual(size, bus, closed, multiplier)

    def bus_gene(self, unit: int, bus: int) -> float:
        allowed = self.units.buses[unit]
        return (int(np.flatnonzero(allowed == bus)[0]) + 0.5) / len(allowed)

    @cached_property
    def _dearest(self) -> float:
        return float(max(self.steps.running_cost.max(), self.steps.buy.max()))
