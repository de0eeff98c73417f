"""What robustness buys: the robust plan beside the one for the mean, and the days that it is made for."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from pypsa_mgplan.clock import OPTIONAL, OutOfTimeError, require_time
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import InputError, NoPlanError
from pypsa_mgplan.model.finance import present_worth
from pypsa_mgplan.model.uncertainty import Range, Scenario, Uncertainty
from pypsa_mgplan.planners.base import solver_options
from pypsa_mgplan.planners.network.sizing import ActiveSet
from pypsa_mgplan.planners.robust.ccg import robust_plan
from pypsa_mgplan.planners.robust.columns import sizes_of
from pypsa_mgplan.planners.robust.dispatch import Dispatch
from pypsa_mgplan.planners.robust.worst_case import Run, WorstCase, run, worst_case

logger = logging.getLogger(__name__)

SAMPLES = 20
_ROUGH_GAP = 0.01


def what_it_buys(uncertainty: Uncertainty, robust: WorstCase, study: Study) -> dict[str, Any]:
    """Each plan at the mean, at its own worst case, and over the same sampled horizons."""
    require_time(solver_options(study, OPTIONAL).deadline)
    logger.info("Comparing with the plan for the mean")
    dispatch, options, plans = Dispatch(uncertainty), solver_options(study, OPTIONAL), {"robust": robust}
    try:
        mean = robust_plan(replace(uncertainty, load=Range(0.0, 0.0), weather={}), options, ActiveSet()).worst
        plans["deterministic"] = worst_case(
            dispatch, mean.design, mean.capital, replace(options, gap=max(options.gap, _ROUGH_GAP))
        )
    except OutOfTimeError:
        raise
    except (NoPlanError, InputError) as error:
        logger.info("  there is none: %s", error)
    years, rng = uncertainty.problem.years, np.random.default_rng(study.seed)
    samples = [[uncertainty.sample(steps, rng) for steps in years] for _ in range(SAMPLES)]
    factor = present_worth(study)
    return {name: _tested(dispatch, plan, samples, factor) for name, plan in plans.items()}


def _tested(dispatch: Dispatch, plan: WorstCase, samples: list[list[Scenario]], factor: float) -> dict[str, Any]:
    problem, sizes = dispatch.problem, sizes_of(dispatch.problem, plan.design)

    def outcome(runs: list[Run]) -> dict[str, float | None]:
        """A plan that cannot meet the load or a requirement has no cost."""
        cost = factor * (plan.capital + sum(year.cost for year in runs))
        shed = sum(problem.weights[year.scenario.steps] @ year.solution.shed for year in runs)
        return {"cost": None if any(year.falls_short for year in runs) else cost, "unserved_kwh": 1e3 * shed}

    built = plan.design.units[plan.design.units.planned]
    return {
        "capacity_kw": (1e3 * built.p_nom.groupby(built.technology).sum()).to_dict(),
        "first_stage_cost": factor * plan.capital,
        "mean": outcome([run(dispatch, sizes, dispatch.uncertainty.mean(steps)) for steps in problem.years]),
        "worst": outcome(plan.runs),
        "sampled": [outcome([run(dispatch, sizes, scenario) for scenario in horizon]) for horizon in samples],
    }


def worst_days(uncertainty: Uncertainty, worst: WorstCase) -> list[dict[str, Any]]:
    """The dearest day of the first and of the last year: load in kW and each profile per kW, beside their means."""
    problem, days = uncertainty.problem, []
    for (steps, load, weather), solution, *_ in worst.runs[:1] + worst.runs[1:][-1:]:
        day = max(uncertainty.days(steps), key=lambda day: solution.cost[day].sum())
        mean = {"load": 1e3 * uncertainty.mean_load[steps].sum(axis=1)} | dict(
            zip(uncertainty.weather, uncertainty.mean_weather[steps].T, strict=True)
        )
        realised = [1e3 * load.sum(axis=1), *(weather * uncertainty.mean_weather[steps]).T]
        series = {
            name: {"mean": usual[day], "worst": values[day]}
            for (name, usual), values in zip(mean.items(), realised, strict=True)
        }
        days.append(
            {
                "year": 1 if problem.year is None else problem.year[steps[0]],
                "step_hours": problem.step_hours,
                "series": series,
            }
        )
    return days
