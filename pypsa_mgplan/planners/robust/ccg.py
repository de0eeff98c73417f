"""Column-and-constraint generation: plan for the scenarios known so far, find worse ones, and plan again."""

import logging
import time
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pypsa_mgplan.errors import NoPlanError
from pypsa_mgplan.grid.islands.adequacy import ViolatedIslands
from pypsa_mgplan.model.uncertainty import Uncertainty
from pypsa_mgplan.planners.network.sizing import ActiveSet
from pypsa_mgplan.planners.robust.columns import sizes_of
from pypsa_mgplan.planners.robust.master import ScenarioMaster
from pypsa_mgplan.planners.robust.worst_case import WorstCase, run, worst_case
from pypsa_mgplan.solvers.program import SolverOptions, relative_gap

logger = logging.getLogger(__name__)

_FIRST_GAP = 0.05
MAX_ITERATIONS = 40
# Where a design cannot be proven to hold, it must also serve weather that is this share closer to its lowest.
_MARGINS = (0.003, 0.03, 0.1, 0.3, 1.0)


class Iteration(NamedTuple):
    seconds: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class RobustPlan:
    worst: WorstCase
    lower: float
    rounds: list[Iteration] = field(default_factory=list)
    islands: ViolatedIslands = field(default_factory=ViolatedIslands)


def robust_plan(uncertainty: Uncertainty, options: SolverOptions, active_set: ActiveSet) -> RobustPlan:
    master, start = ScenarioMaster(uncertainty, active_set), time.perf_counter()
    best, lower, rounds, islands = None, -np.inf, [], ViolatedIslands()
    gap, margins = max(_FIRST_GAP, options.gap), list(_MARGINS)
    for _ in range(MAX_ITERATIONS):
        try:
            candidate, design = master.solve(replace(options, gap=0.4 * gap))
        except NoPlanError:
            if best is None or best.falls_short:
                raise
            break
        if len(margins) == len(_MARGINS):
            lower = max(lower, master.lower)
        sizes = sizes_of(uncertainty.problem, design)
        runs = [run(master.dispatch, sizes, year.scenario) for year in candidate.runs]
        worst = worst_case(master.dispatch, design, candidate.capital, replace(options, gap=0.4 * gap), runs)
        if best is None or (worst.bound, worst.falls_short, worst.cost) < (best.bound, best.falls_short, best.cost):
            best, islands = worst, master.stage.findings
        rounds.append(Iteration(time.perf_counter() - start, lower, best.bound))
        left = relative_gap(best.bound, lower)
        logger.info(
            "  round %d: between %s and %s a year, a gap of %.2f %%",
            len(rounds),
            f"{lower:,.0f}",
            f"{best.bound:,.0f}",
            100 * left,
        )
        if left <= options.gap or not options.seconds_left:
            break

        worse = np.inf if worst.falls_short else relative_gap(worst.cost, candidate.cost)
        master.add([year.scenario for year in worst.runs])
        if worse < 0.1 * gap and not np.isfinite(worst.bound):
            if not margins:
                break
            master.require([year.scenario for year in worst.runs], margins.pop(0))
        elif worse < 0.1 * gap and (gap < 0.6 * options.gap or relative_gap(worst.bound, worst.cost) > 5 * gap):
            break  # what is left of the gap lies in the proof, and another round would not narrow it
        elif np.isfinite(worse):
            gap = _next_gap(gap, worse, options.gap)
    assert best is not None
    if best.falls_short:
        raise NoPlanError(
            "No plan for every scenario was found in time; one may still exist. Raise solver.time_limit_s."
        )
    return RobustPlan(best, lower, rounds, islands)


def _next_gap(gap: float, worse: float, target: float) -> float:
    """Rounds are rough while new scenarios still cost much `worse`. They go past the target only once none does."""
    if gap <= target:
        return gap / 2 if worse < 0.1 * gap else gap
    return max(min(gap, worse) / 2, target)
