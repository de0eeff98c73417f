"""The subproblem: scenarios that cost a design most, and a proof that none costs more."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from pypsa_mgplan.model.problem import Design
from pypsa_mgplan.model.uncertainty import Scenario
from pypsa_mgplan.planners.robust.columns import sizes_of
from pypsa_mgplan.planners.robust.dispatch import Dispatch, DispatchSettings, StepSolution
from pypsa_mgplan.planners.robust.worst_load import LoadSearch
from pypsa_mgplan.planners.robust.worst_weather import Day, WeatherSearch
from pypsa_mgplan.solvers.program import SolverOptions

MAX_LOCAL_STEPS, _MOST_PRICES = 6, 12
_MOST_BRANCHINGS, _BRANCHINGS_PER_PRICE = 60, 12
_ROUNDING = 1e-6
_OVERRIDING = 30  # times the dearest energy: a price at which a dispatch trades as little as it can


class Run(NamedTuple):
    """A year's scenario and its dispatch. `cost` is its part of the annual cost."""

    scenario: Scenario
    solution: StepSolution
    cost: float
    falls_short: bool

    @property
    def rank(self) -> tuple[bool, float]:
        return self.falls_short, self.cost


@dataclass(frozen=True, eq=False)
class WorstCase:
    """Of one design, in annual costs. `bound` is infinite unless every scenario is proven to be served."""

    design: Design
    runs: list[Run]  # the dearest found for each year
    capital: float
    bound: float

    @property
    def cost(self) -> float:
        return self.capital + sum(year.cost for year in self.runs)

    @property
    def falls_short(self) -> bool:
        return any(year.falls_short for year in self.runs)

    @property
    def scenario(self) -> Scenario:
        return Scenario(*map(np.concatenate, zip(*(year.scenario for year in self.runs), strict=True)))


def worst_case(
    dispatch: Dispatch, design: Design, capital: float, options: SolverOptions, runs: list[Run] | None = None
) -> WorstCase:
    """The search starts from the `runs`, or from the mean."""
    sizes, uncertainty = sizes_of(dispatch.problem, design), dispatch.uncertainty
    start = runs or [run(dispatch, sizes, uncertainty.mean(steps)) for steps in dispatch.problem.years]
    worst = WorstCase(design, [local_search(dispatch, sizes, year) for year in start], capital, np.inf)
    if worst.falls_short:
        return worst
    if not (uncertainty.load.band or uncertainty.weather_range[0].any()):
        return replace(worst, bound=worst.cost)
    bounds, scenarios = upper_bound(dispatch, sizes, worst.runs, options.gap * abs(worst.cost), options.deadline)
    from_proof = [
        max((run(dispatch, sizes, scenario) for scenario in of_year), key=lambda year: year.rank)
        for of_year in scenarios
    ]
    dearest = [
        max(before, local_search(dispatch, sizes, new), key=lambda year: year.rank)
        for before, new in zip(worst.runs, from_proof, strict=True)
    ]
    worst = replace(worst, runs=dearest)
    # A bound below a scenario that was found proves nothing, unless only the solver's tolerance parts them.
    bound, turnover = capital + bounds.sum(), abs(capital) + abs(worst.cost - capital)
    if worst.falls_short or bound < worst.cost - _ROUNDING * turnover:
        return worst
    return replace(worst, bound=max(bound, worst.cost))


def run(dispatch: Dispatch, sizes: np.ndarray, scenario: Scenario) -> Run:
    solution = dispatch.solve(sizes, scenario, DispatchSettings())
    return Run(
        scenario,
        solution,
        dispatch.problem.objective_weighting[scenario.steps] @ solution.cost,
        bool(solution.shortfall.max() > dispatch.tolerance_mw),
    )


def local_search(dispatch: Dispatch, sizes: np.ndarray, start: Run) -> Run:
    """Local search: go to the vertex that costs most at the dispatch's prices, until that is no dearer."""
    for _ in range(MAX_LOCAL_STEPS):
        steepest = dispatch.uncertainty.steepest(
            start.scenario.steps, start.solution.load_price, start.solution.weather_price
        )
        if (neighbour := run(dispatch, sizes, steepest)).rank <= (
            start.falls_short,
            start.cost + 1e-7 * abs(start.cost),
        ):
            break
        start = neighbour
    return start


def upper_bound(
    dispatch: Dispatch, sizes: np.ndarray, runs: list[Run], tolerance: float, deadline: float
) -> tuple[np.ndarray, list[list[Scenario]]]:
    """For each year: a bound on its cost, and the dearest scenarios found. `tolerance` is for the sum of the bounds.

    Storage keeps to one schedule whatever happens, which can only cost more than adapting. The schedules tried lie
    between that of the year's run, and that for the highest load and the lowest weather at every step.
    """
    search = WeatherSearch(
        LoadSearch(dispatch, sizes, deadline), tolerance / dispatch.problem.objective_weighting.sum()
    )
    if not sizes[dispatch.columns.is_storage].any():
        return _bound_by_year(
            search, [_Year(search, worst.scenario.steps, 0 * worst.solution.stored) for worst in runs], tolerance
        )
    cautious = [
        run(dispatch, sizes, dispatch.uncertainty.harsher(worst.scenario, 1.0)).solution.stored for worst in runs
    ]
    proofs = []
    for share in (0.0, 0.5, 1.0):
        schedules = (
            share * safe + (1 - share) * worst.solution.stored for safe, worst in zip(cautious, runs, strict=True)
        )
        years = [_Year(search, worst.scenario.steps, stored) for worst, stored in zip(runs, schedules, strict=True)]
        proofs.append(_bound_by_year(search, years, tolerance))
    scenarios = [list(chain(*of_year)) for of_year in zip(*(scenarios for _, scenarios in proofs), strict=True)]
    return np.min([bounds for bounds, _ in proofs], axis=0), scenarios


def _bound_by_year(
    search: WeatherSearch, years: list[_Year], tolerance: float
) -> tuple[np.ndarray, list[list[Scenario]]]:
    if search.loads.dispatch.cap is None:
        search.search([day for year in years for day in year.at(0.0)], _MOST_BRANCHINGS)
        bounds = [year.weighted([day.bound for day in year.days[0.0]]) for year in years]
    else:
        bounds = _under_the_cap(search, years, tolerance / len(years))
    return np.array(bounds), [year.scenarios() for year in years]


@dataclass(eq=False)
class _Year:
    search: WeatherSearch
    steps: np.ndarray
    stored: np.ndarray
    days: dict[float, list[Day]] = field(default_factory=dict)  # by the price on exchange
    _covered: dict[tuple[float, float | None], float] = field(default_factory=dict)

    def at(self, price: float) -> list[Day]:
        steps, stored = self.steps, self.stored
        self.days[price] = [
            self.search.day(steps[day], stored[day], price) for day in self.search.uncertainty.days(steps)
        ]
        return self.days[price]

    def weighted(self, by_day: list[float]) -> float:
        return float(
            self.search.uncertainty.problem.objective_weighting[[day.steps[0] for day in self.days[0.0]]] @ by_day
        )

    def covered(self, price: float, at: float | None) -> float:
        """From the dispatches at one price, a bound on the cost at another; or with None, on the excess."""
        days = self.days[price]
        if not all(np.isfinite(day.bound) for day in days):
            return np.inf
        if (price, at) not in self._covered:
            self._covered[price, at] = self.weighted([day.covered(None if at is None else at - price) for day in days])
        return self._covered[price, at]

    def scenarios(self) -> list[Scenario]:
        return [
            Scenario(self.steps, np.vstack([day.load for day in days]), np.vstack([day.weather for day in days]))
            for days in self.days.values()
        ]


def _under_the_cap(search: WeatherSearch, years: list[_Year], tolerance: float) -> list[float]:
    """A year's cost under the cap is the highest, over prices on the excess, of its cost with that price.

    The dispatches at one price bound the cost at any other by a convex function. So two neighbouring prices
    bound everything between them, and the next price to try is where that bound is highest.
    """
    allowed = search.loads.dispatch.tolerance_mw * search.uncertainty.problem.objective_weighting.sum() / len(years)
    search.search([day for year in years for day in year.at(0.0)], _BRANCHINGS_PER_PRICE)
    bounds = {year: year.covered(0.0, 0.0) for year in years}
    capped = [year for year in years if year.covered(0.0, None) > allowed]
    overriding = _OVERRIDING * search.loads.dispatch.columns.dearest
    search.search([day for year in capped for day in year.at(overriding)], _BRANCHINGS_PER_PRICE)
    bounds |= {
        year: np.inf for year in capped if not (np.isfinite(bounds[year]) and year.covered(overriding, None) <= allowed)
    }
    capped = [year for year in capped if np.isfinite(bounds[year])]
    for left in range(_MOST_PRICES, -1, -1):
        next_prices = {}
        for year in capped:
            at_price = {price: year.covered(price, price) for price in sorted(year.days)}
            bounds[year], price = max(_between(year, a, b, at_price) for a, b in pairwise(at_price))
            if (
                left
                and not search.loads.is_late
                and bounds[year] > max(at_price.values()) + tolerance
                and price not in at_price
            ):
                next_prices[year] = price
        capped = list(next_prices)
        search.search([day for year, price in next_prices.items() for day in year.at(price)], _BRANCHINGS_PER_PRICE)
    return [bounds[year] for year in years]


def _between(year: _Year, a: float, b: float, at_price: dict[float, float]) -> tuple[float, float]:
    """The highest point of the lower of two chords, and the price there."""
    rise_from_a, rise_from_b = year.covered(a, b) - at_price[b], year.covered(b, a) - at_price[a]
    if not np.isfinite(rise_from_a + rise_from_b):
        return np.inf, a
    share = float(np.clip(rise_from_b / (rise_from_a + rise_from_b), 0, 1)) if rise_from_a + rise_from_b > 0 else 0.0
    crossing = (1 - share) * at_price[a] + share * (at_price[b] + rise_from_a)
    return max((crossing, a + share * (b - a)), (at_price[a], a), (at_price[b], b))
