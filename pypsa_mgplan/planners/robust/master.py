"""The master problem: the design that costs least in the worst of the scenarios known so far.

It holds a year of dispatch for each scenario. As one program that is too large for HiGHS on a feeder, so it is
solved by cutting planes on the sizes, kept near the best design by the level method.
"""

import logging
from typing import NamedTuple

import numpy as np

from pypsa_mgplan.errors import InputError, NoPlanError
from pypsa_mgplan.network.problem import Design
from pypsa_mgplan.network.uncertainty import Scenario, Uncertainty
from pypsa_mgplan.planners.program import Effort, relative_gap
from pypsa_mgplan.planners.robust.dispatch import TOLERANCE_MW, Dispatch, Terms
from pypsa_mgplan.planners.robust.first_stage import LARGEST, FirstStage
from pypsa_mgplan.planners.robust.worst_case import Run, run
from pypsa_mgplan.planners.sizing import Focus

logger = logging.getLogger(__name__)

_LEVEL = 0.4  # of the way from the bound to the best cost
_MOST_SCENARIOS, _MOST_PLANES = 3, 300


class Candidate(NamedTuple):
    values: np.ndarray
    sizes: np.ndarray
    capital: float
    runs: list[Run]

    @property
    def cost(self) -> float:
        return (
            np.inf if any(own.falls_short for own in self.runs) else self.capital + sum(own.cost for own in self.runs)
        )


class Master:
    def __init__(self, uncertainty: Uncertainty, focus: Focus) -> None:
        self.uncertainty, self.dispatch, self.stage = (
            uncertainty,
            Dispatch(uncertainty),
            FirstStage(uncertainty.problem, focus),
        )
        # More load and less weather is a guess that saves a round.
        self.scenarios = [
            [uncertainty.steepest(steps, np.ones(uncertainty.mean_load[steps].shape), -uncertainty.mean_weather[steps])]
            for steps in uncertainty.problem.years
        ]
        self.required: list[Scenario] = []
        self.lower, self.centre = -np.inf, np.zeros(len(uncertainty.problem.units) + 2)

    def add(self, scenarios: list[Scenario]) -> None:
        """A year forgets the scenario that has been its worst least lately, but keeps that one's planes."""
        for known, new in zip(self.scenarios, scenarios, strict=True):
            if not any(np.allclose(new.load, own.load) and np.allclose(new.weather, own.weather) for own in known):
                known[:] = [new, *known[: _MOST_SCENARIOS - 1]]

    def require(self, scenarios: list[Scenario], margin: float) -> None:
        """These are to be served with a margin, at whatever cost. The planes then no longer bound every plan."""
        self.required = [self.uncertainty.harsher(scenario, margin) for scenario in scenarios]

    def solve(self, effort: Effort) -> tuple[Candidate, Design]:
        while True:
            best = self._minimise(False, effort.share(0.5 if self.stage.has_whole_units else 1))
            if self.stage.has_whole_units:
                best = self._minimise(True, effort)
            if best.sizes[:-2].max(initial=0) > 0.99 * LARGEST * self.stage.peak:
                raise InputError(
                    "The cost has no lower limit: some technology earns more than it costs, at any size. "
                    "Give it a max_kw, or give the grid a capacity_kw."
                )
            design = self.stage.design(best.values)
            if self.stage.holds_islands(design, Effort(effort.gap)):
                return best, design

    def _minimise(self, whole: bool, effort: Effort) -> Candidate:
        """Past the deadline, it stops at the first design that serves the scenarios."""
        best, timeless = None, Effort(effort.gap / 4)
        level = self.lower + 0.8 * effort.gap * abs(self.lower) if whole else np.inf
        for _ in range(_MOST_PLANES):
            values = self.stage.nearest(self.centre, level if effort.seconds_left else np.inf, whole, timeless)
            if values is None and (values := self._lowest(whole, timeless)) is None:
                break
            found = self._evaluate(values)
            if found.cost < (best.cost if best else np.inf):
                best = found
            if not whole:
                self.centre = (best or found).sizes
                self._lowest(False, timeless)
            elif best and found is not best:
                self._lowest(True, timeless)
            if best and (relative_gap(best.cost, self.lower) <= effort.gap or not effort.seconds_left):
                break
            logger.debug("    whole %s: found %.0f, bound %.0f", whole, found.cost, self.lower)
            if whole:
                level = self.lower + 0.8 * effort.gap * abs(self.lower)
            elif best:
                level = self.lower + _LEVEL * (best.cost - self.lower)
        if best is None:
            raise NoPlanError("No plan for every scenario was found; one may still exist. Narrow the uncertainty.")
        return best

    def _lowest(self, whole: bool, effort: Effort) -> np.ndarray | None:
        lowest = self.stage.lowest(whole, effort)
        self.lower = max(self.lower, lowest.bound)
        return lowest.values

    def _evaluate(self, values: np.ndarray) -> Candidate:
        sizes, worth, runs = self.stage.sizes(values), self.uncertainty.problem.worth, []
        for year, scenarios in enumerate(self.scenarios):
            own = sorted(
                (run(self.dispatch, sizes, scenario) for scenario in scenarios), key=lambda own: own.rank, reverse=True
            )
            scenarios[:] = [each.scenario for each in own]
            self.stage.add_plane(year, own[0].cost, worth[own[0].scenario.steps] @ own[0].trial.slope, sizes)
            suspects = [own[0].scenario] * own[0].falls_short + self.required[year : year + 1]
            runs.append(
                own[0]._replace(falls_short=sum(self._falls_short(sizes, scenario) for scenario in suspects) > 0)
            )
        return Candidate(values, sizes, self.stage.capital(values), runs)

    def _falls_short(self, sizes: np.ndarray, scenario: Scenario) -> bool:
        trial, worth = (
            self.dispatch.solve(sizes, scenario, Terms(shortfall_only=True)),
            self.uncertainty.problem.worth[scenario.steps],
        )
        if short := bool(trial.shortfall.max() > TOLERANCE_MW):
            weight = worth / worth.mean()
            self.stage.add_plane(None, weight @ trial.cost, weight @ trial.slope, sizes)
        return short
