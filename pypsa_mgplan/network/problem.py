"""A planning problem, and the two halves of its answer: a design and a schedule."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.network.attributes import series
from pypsa_mgplan.network.feeder import Feeder
from pypsa_mgplan.network.guarantee import Guarantee
from pypsa_mgplan.network.linear_flow import NetworkLimits

HOURS_PER_YEAR = 8760


class BillingMonth(NamedTuple):
    """A demand charge, per MW and year, on the highest import among some steps."""

    price: float
    steps: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem:
    """What to plan, in MW, MWh and tonnes.

    `network` holds what exists, the grid connection, and one extendable *prototype* per technology.
    `units` has a row for each existing unit and for each site where a prototype may be built. Its `asset`
    names the generator or storage unit that dispatches it: units that one balance cannot tell apart share one.
    """

    network: pypsa.Network
    feeder: Feeder
    units: pd.DataFrame
    grid_bus: str
    voltage_limits: tuple[float, float]
    limits: NetworkLimits | None = None  # None: connected operation is one balance
    guarantee: Guarantee | None = None
    max_units_per_bus: int | None = None
    max_exchange: float | None = None
    max_emissions: float | None = None
    max_unserved: float | None = None
    min_renewable: float | None = None
    min_firm: float | None = None
    months: tuple[BillingMonth, ...] = ()
    fixed_charges: float = 0.0
    # For storage whose energy is sized apart from its power: annual cost per usable MWh, by prototype.
    energy_cost: dict[str, float] = field(default_factory=dict)
    # On typical days: the typical day that stands for each real one, and whether storage follows that order.
    calendar: np.ndarray | None = None
    link_days: bool = False

    @cached_property
    def load(self) -> np.ndarray:
        """Complex MVA by bus (row) and step (column)."""
        placing = self.feeder.placing(self.network.loads.bus)
        p, q = (placing @ series(self.network, "Load", name).to_numpy().T for name in ("p_set", "q_set"))
        return p + 1j * q

    @cached_property
    def total_load(self) -> np.ndarray:
        return self.load.real.sum(axis=0)

    @property
    def weights(self) -> np.ndarray:
        """The hours of a year that each step stands for."""
        return self.network.snapshot_weightings.generators.to_numpy()

    @property
    def demand(self) -> float:
        return float(self.weights @ self.total_load)

    @property
    def step_hours(self) -> float:
        return float(self.network.snapshot_weightings.stores.iloc[0])

    @property
    def steps_per_day(self) -> int:
        return round(24 / self.step_hours)

    def when(self, step: int) -> str:
        """A step in words."""
        time = self.network.snapshots[step]
        if self.calendar is None:
            return f"{time:%Y-%m-%d %H:%M}"
        return f"{time:%H:%M} of typical day {step // self.steps_per_day + 1}"


@dataclass(frozen=True, eq=False)
class Design:
    """The rows of `Problem.units` that exist or are built, with their sizes, and the size of the grid connection."""

    units: pd.DataFrame
    grid_mw: float | None  # None: to be sized along with the dispatch


@dataclass(frozen=True, eq=False)
class Schedule:
    """Dispatch by step and asset. `q` is by unit, and has only the units that give reactive power."""

    p: pd.DataFrame
    p_dispatch: pd.DataFrame
    p_store: pd.DataFrame
    state_of_charge: pd.DataFrame
    q: pd.DataFrame


def shedding(problem: Problem) -> pd.Series:
    """The bus of each generator that stands for shed load."""
    generators = problem.network.generators
    return generators.bus[generators.kind == "unserved"]


def shed_power(problem: Problem) -> np.ndarray:
    """By step and shedding generator: the complex MVA that each MW of it relieves."""
    load = problem.load[problem.feeder.buses.get_indexer(shedding(problem))].T
    return 1 + 1j * np.divide(load.imag, load.real, out=np.zeros(load.shape), where=load.real > 0)
