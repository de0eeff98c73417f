"""Column-and-constraint generation: plan for the scenarios known so far, find worse ones, and plan again.

The master problem holds a year of dispatch for each scenario. As one program that is too large for HiGHS on a
feeder, so it is solved by cutting planes on the sizes, kept near the best design by the level method.
"""

import logging
import time
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pypsa_mgplan.errors import InputError, NoPlanError
from pypsa_mgplan.network.adequacy import Findings
from pypsa_mgplan.network.problem import Design
from pypsa_mgplan.network.uncertainty import Scenario, Uncertainty
from pypsa_mgplan.planners.program import Effort, relative_gap
from pypsa_mgplan.planners.robust.columns import sizes_of
from pypsa_mgplan.planners.robust.dispatch import TOLERANCE_MW, Dispatch, Terms
from pypsa_mgplan.planners.robust.first_stage import LARGEST, FirstStage
from pypsa_mgplan.planners.robust.worst_case import Run, climb, prove, run
from pypsa_mgplan.planners.sizing import Focus

logger = logging.getLogger(__name__)

_FIRST_GAP = 0.05
_LEVEL = 0.4  # of the way from the bound to the best cost
_MOST_SCENARIOS, _MOST_ROUNDS, _MOST_PLANES = 3, 40, 300
# Where a design cannot be proven to hold, it must also serve weather that is this share closer to its lowest.
_MARGINS = (0.003, 0.03, 0.1, 0.3, 1.0)


class Round(NamedTuple):
    seconds: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class WorstCase:
    """Of one design, in annual costs. `bound` is infinite unless every scenario is proven to be served."""

    design: Design
    runs: list[Run]  # the dearest found for each year
    capital: float
    bound: float

    @property
    def cost(self) -> float:
        return self.capital + sum(own.cost for own in self.runs)

    @property
    def falls_short(self) -> bool:
        return any(own.falls_short for own in self.runs)

    @property
    def scenario(self) -> Scenario:
        return Scenario(*map(np.concatenate, zip(*(own.scenario for own in self.runs), strict=True)))


@dataclass(frozen=True, eq=False)
class RobustPlan:
    worst: WorstCase
    lower: float
    rounds: list[Round] = field(default_factory=list)
    islands: Findings = field(default_factory=Findings)


class _Candidate(NamedTuple):
    values: np.ndarray
    sizes: np.ndarray
    capital: float
    runs: list[Run]

    @property
    def cost(self) -> float:
        return (
            np.inf if any(own.falls_short for own in self.runs) else self.capital + sum(own.cost for own in self.runs)
        )


def worst_case(
    dispatch: Dispatch, design: Design, capital: float, effort: Effort, runs: list[Run] | None = None
) -> WorstCase:
    """The search starts from the `runs`, or from the mean."""
    sizes, uncertainty = sizes_of(dispatch.problem, design), dispatch.uncertainty
    start = runs or [run(dispatch, sizes, uncertainty.mean(steps)) for steps in dispatch.problem.years]
    worst = WorstCase(design, [climb(dispatch, sizes, own) for own in start], capital, np.inf)
    if worst.falls_short:
        return worst
    if not (uncertainty.load.band or uncertainty.weather_range[0].any()):
        return replace(worst, bound=worst.cost)
    bounds, scenarios = prove(dispatch, sizes, worst.runs, effort.gap * abs(worst.cost), effort.deadline)
    found = [max((run(dispatch, sizes, scenario) for scenario in own), key=lambda own: own.rank) for own in scenarios]
    dearest = [
        max(before, climb(dispatch, sizes, new), key=lambda own: own.rank)
        for before, new in zip(worst.runs, found, strict=True)
    ]
    worst = replace(worst, runs=dearest)
    return replace(worst, bound=np.inf if worst.falls_short else max(capital + bounds.sum(), worst.cost))


def robust_plan(uncertainty: Uncertainty, effort: Effort, focus: Focus) -> RobustPlan:
    master, start = _Master(uncertainty, focus), time.perf_counter()
    best, lower, rounds, islands = None, -np.inf, [], Findings()
    gap, margins = max(_FIRST_GAP, effort.gap), list(_MARGINS)
    for _ in range(_MOST_ROUNDS):
        try:
            candidate, design = master.solve(replace(effort, gap=0.4 * gap))
        except NoPlanError:
            if best is None:
                raise
            break
        if len(margins) == len(_MARGINS):
            lower = max(lower, master.lower)
        sizes = sizes_of(uncertainty.problem, design)
        runs = [run(master.dispatch, sizes, own.scenario) for own in candidate.runs]
        worst = worst_case(master.dispatch, design, candidate.capital, replace(effort, gap=0.4 * gap), runs)
        if best is None or (worst.bound, worst.falls_short, worst.cost) < (best.bound, best.falls_short, best.cost):
            best, islands = worst, master.stage.findings
        rounds.append(Round(time.perf_counter() - start, lower, best.bound))
        left = relative_gap(best.bound, lower)
        logger.info(
            "  round %d: between %s and %s a year, a gap of %.2f %%",
            len(rounds),
            f"{lower:,.0f}",
            f"{best.bound:,.0f}",
            100 * left,
        )
        if left <= effort.gap or not effort.seconds_left:
            break

        worse = np.inf if worst.falls_short else relative_gap(worst.cost, candidate.cost)
        master.add([own.scenario for own in worst.runs])
        if worse < 0.1 * gap and not np.isfinite(worst.bound):
            if not margins:
                break
            master.require([own.scenario for own in worst.runs], margins.pop(0))
        elif worse < 0.1 * gap and (gap < 0.6 * effort.gap or relative_gap(worst.bound, worst.cost) > 5 * gap):
            break  # what is left of the gap lies in the proof, and another round would not narrow it
        elif np.isfinite(worse):
            gap = (
                gap / 2
                if worse < 0.1 * gap and gap <= effort.gap
                else max(min(gap / 2, worse / 2), min(effort.gap, gap))
            )
    assert best is not None
    if best.falls_short:
        raise NoPlanError(
            "No plan for every scenario was found in time; one may still exist. Raise solver.time_limit_s."
        )
    return RobustPlan(best, min(lower, best.bound), rounds, islands)


class _Master:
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

    def solve(self, effort: Effort) -> tuple[_Candidate, Design]:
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

    def _minimise(self, whole: bool, effort: Effort) -> _Candidate:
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

    def _evaluate(self, values: np.ndarray) -> _Candidate:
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
        return _Candidate(values, sizes, self.stage.capital(values), runs)

    def _falls_short(self, sizes: np.ndarray, scenario: Scenario) -> bool:
        trial, worth = (
            self.dispatch.solve(sizes, scenario, Terms(shortfall_only=True)),
            self.uncertainty.problem.worth[scenario.steps],
        )
        if short := bool(trial.shortfall.max() > TOLERANCE_MW):
            weight = worth / worth.mean()
            self.stage.add_plane(None, weight @ trial.cost, weight @ trial.slope, sizes)
        return short
