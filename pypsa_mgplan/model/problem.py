"""A planning problem with its requirements, and the two halves of its answer: a design and a schedule."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.grid.attributes import UNITS, attribute, series
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.islands.guarantee import Guarantee
from pypsa_mgplan.grid.linear_flow import NetworkLimits
from pypsa_mgplan.grid.loads import Power, is_compact, load_power, total_load
from pypsa_mgplan.grid.units import usual_output
from pypsa_mgplan.model.determinants import Billing
from pypsa_mgplan.model.sets import Commitment

HOURS_PER_YEAR = 8760
_TOLERANCE = 1e-5  # of the peak load, in every audit: ten times that of an integer program's solver


class BillingMonth(NamedTuple):
    """A demand charge, per MW and year, on the highest import among some steps."""

    price: float
    steps: np.ndarray


class BilledYear(NamedTuple):
    steps: np.ndarray  # for each real step, the problem's own that stands for it
    weight: float  # of the year's bills in the annual cost


class Requirement:
    """Something that a plan must meet. It is a callable `(n, snapshots)`, and so PyPSA's `extra_functionality` too.

    Its audit is separate arithmetic on the finished network, in `checks/requirements.py`.
    """

    key: ClassVar[str]  # the dotted key of the study that asks for it
    check: ClassVar[str]  # the name of its audit
    constraint = ""  # how the names of its rows start
    limit = np.nan  # in MW, MWh or tonnes, if it is one number
    has_integers = False
    in_business_as_usual: ClassVar[bool] = False

    def __call__(self, n: pypsa.Network, snapshots: pd.Index) -> None:
        raise NotImplementedError

    def define(self, n: pypsa.Network, problem: Problem) -> None:
        """Add its constraints to one of the planner's own models."""
        self(n, n.snapshots)

    @property
    def coupling_rows(self) -> tuple[str, ...]:
        """Its upper limits on a whole year's dispatch, which a decomposition prices in place of holding them."""
        return ()

    def constrains_operation(self, n: pypsa.Network) -> bool:
        """Whether it still leaves a decision once the units have their sizes."""
        return True

    def scaled(self, peak: float = 1.0, mean: float = 1.0, demand: float = 1.0) -> Self:
        """For a load whose peak, mean and annual demand are so many times as high."""
        return self

    def tightened(self, verdict: dict[str, Any], repairs: int) -> Self:
        """With a margin for the next plan, after its audit failed and so many `repairs` were made."""
        return self

    def explain(self, missed: np.ndarray, problem: Problem) -> str:
        """Why no plan exists, from how far each of its rows is `missed` at best. It ends with the first cure."""
        return f"{self.key} cannot be met. Relax it"

    def with_limit(self, limit: float) -> Self:
        changed = copy(self)
        object.__setattr__(changed, "limit", limit)
        return changed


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
    tolerated: np.ndarray | None = None  # the limits at which an existing violation may stay, as in `NetworkLimits`
    moved_source: str | None = None  # `grid_bus`, if the user's network is fed elsewhere
    boundary: str | None = None  # the branch at which the microgrid is metered, if not at `grid_bus`
    # With no grid, units at `grid_bus` hold the voltage, and must be able to give this many Mvar.
    forming_mvar: float | None = None
    max_units_per_bus: int | None = None
    requirements: tuple[Requirement, ...] = ()  # beside the `limits` and the `guarantee`, which are lazy constraints
    months: tuple[BillingMonth, ...] = ()
    fixed_charges: float = 0.0
    billing: Billing | None = None  # of `grid.tariff`
    # For storage whose energy is sized apart from its power: annual cost per usable MWh, by prototype.
    energy_cost: dict[str, float] = field(default_factory=dict)
    # On typical days: the typical day that stands for each real one, and whether storage follows that order.
    calendar: np.ndarray | None = None
    link_days: bool = False
    retail: np.ndarray | None = None  # by step: what the customers pay for a MWh
    year: np.ndarray | None = None  # by step, on a horizon. Sums are then those of the mean year
    controller: str = "optimal"
    commitment: Commitment | None = None  # None: sets run at any output, at their cost at full load

    @cached_property
    def loads(self) -> Power:
        """By bus, also outside the boundary."""
        return load_power(self.network).summed(self.feeder.placing(self.network.loads.bus))

    @cached_property
    def load(self) -> np.ndarray:
        """The `loads` as complex MVA by bus (row) and step (column), which is too much to hold on a large feeder."""
        return self.loads.at()

    @cached_property
    def total_load(self) -> np.ndarray:
        return total_load(self.network).to_numpy()

    @cached_property
    def base_mw(self) -> float:
        """What programs and tolerances are scaled by, so that ten watts are planned like a gigawatt."""
        return float(np.abs(self.total_load).max()) or 1.0

    @property
    def tolerance_mw(self) -> float:
        return _TOLERANCE * self.base_mw

    @cached_property
    def base_price(self) -> float:
        """A usual price per MWh in the study's currency."""
        n = self.network
        running = series(n, "Generator", "marginal_cost").loc[:, n.generators.kind != "unserved"].abs().mean()
        prices = np.concatenate([running, *(n.c[name].static.capital_cost / HOURS_PER_YEAR for name in UNITS)])
        return float(np.median(prices[prices > 0])) if (prices > 0).any() else 100.0

    @cached_property
    def inside(self) -> np.ndarray:
        """By bus: whether it belongs to the microgrid."""
        return ~attribute(self.network, "Bus", "outside").to_numpy()

    @cached_property
    def energy_by_bus(self) -> np.ndarray:
        """The microgrid's MWh a year."""
        return self.inside * (self.loads.sizes @ (self.loads.profiles @ self.weights)).real.clip(0)

    @cached_property
    def usual_output(self) -> pd.DataFrame:
        """The MW of each existing generator without the plan."""
        existing = self.units["name"][(self.units.component == "Generator") & ~self.units.extendable]
        return usual_output(self.network, pd.Index(existing))

    @property
    def meter(self) -> tuple[str, str] | None:
        """The boundary, and the bus at its inner end."""
        if self.boundary is None:
            return None
        branch = self.feeder.names.get_loc(self.boundary)
        ends = np.array([self.feeder.bus0[branch], self.feeder.bus1[branch]])
        return self.boundary, self.feeder.buses[ends[self.inside[ends]][0]]

    @cached_property
    def baseline(self) -> Power:
        """What each bus injects without the plan."""
        placing = self.feeder.placing(self.network.generators.bus[self.usual_output.columns])
        return Power.of(self.usual_output.to_numpy(float).T).summed(placing) + -self.loads

    @property
    def weights(self) -> np.ndarray:
        """The hours of a year that each step stands for."""
        return self.network.snapshot_weightings.generators.to_numpy()

    @property
    def demand(self) -> float:
        return float(self.weights @ self.total_load)

    @property
    def objective_weighting(self) -> np.ndarray:
        """The weight of each step's running cost."""
        return self.network.snapshot_weightings.objective.to_numpy()

    @property
    def revenue(self) -> float:
        """If all load is served. Shedding pays it back."""
        return 0.0 if self.retail is None else float(self.objective_weighting @ (self.retail * self.total_load))

    @cached_property
    def years(self) -> list[np.ndarray]:
        """The steps of each year."""
        steps = np.arange(len(self.weights))
        return [steps] if self.year is None else np.split(steps, np.flatnonzero(np.diff(self.year)) + 1)

    @property
    def has_falling_tiers(self) -> bool:
        """Or another charge that is concave in the imports."""
        return self.billing is not None and self.billing.needs_binaries

    @property
    def billed_years(self) -> list[BilledYear]:
        steps, day = np.arange(len(self.weights)), self.steps_per_day
        real = steps if self.calendar is None else (self.calendar[:, None] * day + np.arange(day)).ravel()
        return [
            BilledYear(of_year, float(self.objective_weighting[year].sum()) / HOURS_PER_YEAR)
            for of_year, year in zip(np.split(real, len(self.years)), self.years, strict=True)
        ]

    def yearly_weights(self, per_demand: bool) -> np.ndarray:
        """A row for each year, to hold under an annual cap: its sum, or that scaled to the mean year's demand."""
        rows = np.zeros((len(self.years), len(self.weights)))
        for row, steps in zip(rows, self.years, strict=True):
            row[steps] = self.weights[steps]
            row *= self.demand / (row @ self.total_load) if per_demand and self.demand else HOURS_PER_YEAR / row.sum()
        return rows

    @property
    def cycle(self) -> int:
        """The steps after which storage is back where it began."""
        return len(self.years[0]) if self.calendar is None else self.steps_per_day

    def limit(self, check: str) -> float | None:
        """That of the requirement with this audit, if there is one."""
        return next((requirement.limit for requirement in self.requirements if requirement.check == check), None)

    def with_limit(self, check: str, limit: float) -> Problem:
        changed = (entry.with_limit(limit) if entry.check == check else entry for entry in self.requirements)
        return replace(self, requirements=tuple(changed))

    def with_requirements_for(self, peak: float = 1.0, mean: float = 1.0, demand: float = 1.0) -> Problem:
        """For a load whose peak, mean and annual demand are so many times as high."""
        requirements = tuple(requirement.scaled(peak, mean, demand) for requirement in self.requirements)
        return replace(self, guarantee=self.guarantee and self.guarantee.scaled(peak), requirements=requirements)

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
        year = "" if self.year is None else f", in year {self.year[step]}"
        return f"{time:%H:%M} of typical day {step // self.steps_per_day + 1}{year}"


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
    status: pd.DataFrame | None = None  # how many sets run, where that was decided


def shedding(problem: Problem) -> pd.Series:
    """The bus of each generator that stands for shed load."""
    generators = problem.network.generators
    return generators.bus[generators.kind == "unserved"]


def sheds_everywhere_alike(problem: Problem) -> bool:
    """On a large feeder one generator stands for all shed load, and takes the same share at every bus."""
    return len(shedding(problem)) == 1 and is_compact(problem.network)


def shed_power(problem: Problem) -> np.ndarray:
    """By step and shedding generator: the complex MVA that each MW of it relieves."""
    load = problem.loads.rows(problem.feeder.buses.get_indexer(shedding(problem))).at().T
    return 1 + 1j * np.divide(load.imag, load.real, out=np.zeros(load.shape), where=load.real > 0)
