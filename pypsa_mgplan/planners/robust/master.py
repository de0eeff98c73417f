"""The master of the column-and-constraint generation: the design that costs least in the worst known scenario.

It holds a year of dispatch for each scenario. As one program that is too large for HiGHS on a feeder, so it is
solved by Benders decomposition on the sizes, stabilised by the level method.
"""

import logging
from typing import NamedTuple

import numpy as np

from pypsa_mgplan.errors import InputError, NoPlanError
from pypsa_mgplan.model.problem import Design
from pypsa_mgplan.model.uncertainty import Scenario, Uncertainty
from pypsa_mgplan.planners.network.sizing import ActiveSet
from pypsa_mgplan.planners.robust.dispatch import Dispatch, DispatchSettings
from pypsa_mgplan.planners.robust.first_stage import FirstStage
from pypsa_mgplan.planners.robust.worst_case import Run, run
from pypsa_mgplan.solvers.program import SolverOptions, relative_gap

logger = logging.getLogger(__name__)

_LEVEL = 0.4  # of the way from the bound to the best cost
_MOST_SCENARIOS, MAX_ITERATIONS = 3, 300


class Iterate(NamedTuple):
    values: np.ndarray
    sizes: np.ndarray
    capital: float
    runs: list[Run]

    @property
    def cost(self) -> float:
        return (
            np.inf
            if any(year.falls_short for year in self.runs)
            else self.capital + sum(year.cost for year in self.runs)
        )


class ScenarioMaster:
    def __init__(self, uncertainty: Uncertainty, active_set: ActiveSet) -> None:
        self.uncertainty, self.dispatch, self.stage = (
            uncertainty,
            Dispatch(uncertainty),
            FirstStage(uncertainty.problem, active_set),
        )
        # More load and less weather is a guess that saves a round.
        self.scenarios = [
            [uncertainty.steepest(steps, np.ones(uncertainty.mean_load[steps].shape), -uncertainty.mean_weather[steps])]
            for steps in uncertainty.problem.years
        ]
        self.required: list[Scenario] = []
        self.lower, self.centre = -np.inf, np.zeros(len(uncertainty.problem.units) + 2)

    def add(self, scenarios: list[Scenario]) -> None:
        """A year forgets the scenario that has been its worst least lately, but keeps that one's cuts."""
        for known, new in zip(self.scenarios, scenarios, strict=True):
            if not any(np.allclose(new.load, old.load) and np.allclose(new.weather, old.weather) for old in known):
                known[:] = [new, *known[: _MOST_SCENARIOS - 1]]

    def require(self, scenarios: list[Scenario], margin: float) -> None:
        """These are to be served with a margin, at whatever cost. The cuts then no longer bound every plan."""
        self.required = [self.uncertainty.harsher(scenario, margin) for scenario in scenarios]

    def solve(self, options: SolverOptions) -> tuple[Iterate, Design]:
        while True:
            best = self._minimise(False, options.share(0.5 if self.stage.has_integers else 1))
            if self.stage.has_integers:
                best = self._minimise(True, options)
            if best.sizes[:-2].max(initial=0) > 0.99 * self.stage.largest:
                raise InputError(
                    "The cost has no lower limit: some technology earns more than it costs, at any size. "
                    "Give it a max_kw, or give the grid a capacity_kw."
                )
            design = self.stage.design(best.values)
            if self.stage.holds_islands(design, SolverOptions(options.gap)):
                return best, design

    def _minimise(self, integer: bool, options: SolverOptions) -> Iterate:
        """Past the deadline, it stops at the first design that serves the scenarios."""
        best, timeless = None, SolverOptions(options.gap / 4)
        level = self.lower + 0.8 * options.gap * abs(self.lower) if integer else np.inf
        for _ in range(MAX_ITERATIONS):
            values = self.stage.project(self.centre, level if options.seconds_left else np.inf, integer, timeless)
            if values is None and (values := self._lowest(integer, timeless)) is None:
                break
            iterate = self._evaluate(values)
            if iterate.cost < (best.cost if best else np.inf):
                best = iterate
            if not integer:
                self.centre = (best or iterate).sizes
                self._lowest(False, timeless)
            elif best and iterate is not best:
                self._lowest(True, timeless)
            if best and (relative_gap(best.cost, self.lower) <= options.gap or not options.seconds_left):
                break
            logger.debug("    integer %s: iterate %.0f, bound %.0f", integer, iterate.cost, self.lower)
            if integer:
                level = self.lower + 0.8 * options.gap * abs(self.lower)
            elif best:
                level = self.lower + _LEVEL * (best.cost - self.lower)
        if best is None:
            raise NoPlanError("No plan for every scenario was found; one may still exist. Narrow the uncertainty.")
        return best

    def _lowest(self, integer: bool, options: SolverOptions) -> np.ndarray | None:
        lowest = self.stage.minimise(integer, options)
        self.lower = max(self.lower, lowest.bound)
        return lowest.values

    def _evaluate(self, values: np.ndarray) -> Iterate:
        sizes, objective_weighting, runs = self.stage.sizes(values), self.uncertainty.problem.objective_weighting, []
        for year, scenarios in enumerate(self.scenarios):
            ranked = sorted(
                (run(self.dispatch, sizes, scenario) for scenario in scenarios),
                key=lambda tried: tried.rank,
                reverse=True,
            )
            scenarios[:] = [tried.scenario for tried in ranked]
            self.stage.add_cut(
                year, ranked[0].cost, objective_weighting[ranked[0].scenario.steps] @ ranked[0].solution.gradient, sizes
            )
            suspects = [ranked[0].scenario] * ranked[0].falls_short + self.required[year : year + 1]
            runs.append(
                ranked[0]._replace(falls_short=sum(self._falls_short(sizes, scenario) for scenario in suspects) > 0)
            )
        return Iterate(values, sizes, self.stage.capital(values), runs)

    def _falls_short(self, sizes: np.ndarray, scenario: Scenario) -> bool:
        solved, objective_weighting = (
            self.dispatch.solve(sizes, scenario, DispatchSettings(shortfall_only=True)),
            self.uncertainty.problem.objective_weighting[scenario.steps],
        )
        if short := bool(solved.shortfall.max() > self.dispatch.tolerance_mw):
            weight = objective_weighting / objective_weighting.mean()
            self.stage.add_cut(None, weight @ solved.cost, weight @ solved.gradient, sizes)
        return short
