"""A horizon of years as one problem: the years side by side, each weighted by its present worth.

Costs stay annual. They are levelised: the net present cost is that times `Horizon.present_worth`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.grid.units import OUTSIDE_UNIT
from pypsa_mgplan.model.finance import Years, project_of
from pypsa_mgplan.model.problem import BillingMonth, Problem, shedding


def over_years(problem: Problem, years: Years) -> Problem:
    """The problem's steps once for each of the years. Requirements on the peak are for the highest."""
    source, steps, count = problem.network, len(problem.weights), len(years.numbers)
    n = source.copy(snapshots=source.snapshots[:1])
    n.set_snapshots(_dates(source.snapshots, years.numbers))
    step, growth, highest = np.tile(np.arange(steps), count), years.growth.repeat(steps), years.growth.max()
    for component in ("Load", "Generator", "StorageUnit"):
        for name, frame in source.c[component].dynamic.items():
            if not frame.empty:
                repeated = frame.iloc[step].set_axis(n.snapshots)
                n.c[component].dynamic[name] = _grown(source, repeated, growth) if component == "Load" else repeated
    if len(shed := shedding(problem).index):
        n.generators.loc[shed, "p_nom"] *= highest
        n.generators_t.p_max_pu[shed] = n.generators_t.p_max_pu[shed].mul(growth / highest, axis=0)
    weights = source.snapshot_weightings.iloc[step].set_axis(n.snapshots)
    n.snapshot_weightings = weights.assign(
        objective=weights.objective * years.objective_weighting.repeat(steps),
        generators=weights.generators * years.share.repeat(steps),
    )

    months = [
        BillingMonth(month.price * objective_weighting, month.steps + year * steps)
        for year, objective_weighting in enumerate(years.objective_weighting)
        for month in problem.months
    ]
    days = steps // problem.steps_per_day
    stacked = replace(
        problem,
        network=n,
        year=years.numbers.repeat(steps),
        retail=None if problem.retail is None else problem.retail[step],
        calendar=None
        if problem.calendar is None
        else np.concatenate([problem.calendar + days * y for y in range(count)]),
        months=tuple(months),
        guarantee=problem.guarantee and problem.guarantee.with_lightest(years.growth.min()),
        fixed_charges=problem.fixed_charges * years.objective_weighting.sum(),
    )
    return stacked.with_requirements_for(peak=highest, mean=(mean := years.share @ years.growth), demand=mean)


def _grown(n: pypsa.Network, load: pd.DataFrame, growth: np.ndarray) -> pd.DataFrame:
    """A load that stands for a unit outside the boundary stays as it is."""
    fixed = load.columns.isin(n.loads.index[n.loads.carrier == OUTSIDE_UNIT])
    return load * np.where(fixed, 1.0, growth[:, None])


def _dates(first: pd.DatetimeIndex, numbers: np.ndarray) -> pd.DatetimeIndex:
    """Each year starts on its anniversary, or where the one before ends if the series is longer than a year."""
    step = first[1] - first[0] if len(first) > 1 else pd.Timedelta(hours=1)
    blocks = [first]
    for number in numbers[1:].tolist():
        start = max(first[0] + pd.DateOffset(years=number - 1), blocks[-1][-1] + step)
        blocks.append(first + (start - first[0]))
    return blocks[0].append(blocks[1:])


_MOST_STEPS, _LEAST_YEARS = 44_000, 3
_STEPS_PER_NETWORK_STEP = 10  # about how much slower a step is to plan with voltages and ratings


def over_horizon(problem: Problem, study: Study, notes: list[str]) -> tuple[Problem, Problem | None]:
    """The problem over all years if they are few enough. If not, over some of them, and a relaxation for the bound."""
    if (horizon := project_of(study)) is None:
        return problem, None
    if study.horizon is None:  # under `finance` alone the years differ only in their prices, so one stands for all
        return replace(over_years(problem, horizon.spanned(1)), year=None), None
    steps = len(problem.weights) * (1 if problem.limits is None else _STEPS_PER_NETWORK_STEP)
    count = max(_MOST_STEPS // steps, _LEAST_YEARS)
    years = horizon.spanned(count)
    if count >= horizon.years or not horizon.load_growth:
        return over_years(problem, years), None
    effect = "under falling tiers leaves no bound on" if problem.has_falling_tiers else "can only overstate"
    notes.append(
        f"Years {', '.join(map(str, years.numbers))} were run. The others are interpolated, which {effect} their cost."
    )
    return over_years(problem, years), over_years(problem, horizon.averaged(count))
