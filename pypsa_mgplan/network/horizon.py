"""A horizon of years as one problem: the years side by side, each weighted by its present worth.

Costs stay annual. They are levelised: the net present cost is that times `Horizon.present_worth`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import ceil
from typing import NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.network.problem import BillingMonth, Problem, shedding
from pypsa_mgplan.network.units import OUTSIDE_UNIT


class Years(NamedTuple):
    """The years that stand for a horizon."""

    numbers: np.ndarray  # from 1
    growth: np.ndarray  # of the load
    worth: np.ndarray  # the weight of their running costs
    share: np.ndarray  # the weight of their energy


@dataclass(frozen=True)
class Horizon:
    years: int
    load_growth: float
    price_growth: float
    discount_rate: float

    @property
    def present_worth(self) -> float:
        """Of 1 paid at the end of each year."""
        return float(self._discount.sum())

    @property
    def escalation(self) -> float:
        """A running price, levelised, over its value in the first year."""
        return float(self.every_year.worth.sum())

    def capital_factor(self, lifetime: float) -> float:
        """A purchase at the start and one at the end of each life, less the share of the last one that is left."""
        purchases = ceil(self.years / lifetime - 1e-9)
        bought = ((1 + self.discount_rate) ** -(lifetime * np.arange(purchases))).sum()
        return float((bought - (purchases - self.years / lifetime) * self._discount[-1]) / self.present_worth)

    @property
    def every_year(self) -> Years:
        elapsed = np.arange(self.years)
        worth = (1 + self.price_growth) ** elapsed * self._discount / self.present_worth
        return Years(elapsed + 1, (1 + self.load_growth) ** elapsed, worth, np.full(self.years, 1 / self.years))

    def spanned(self, count: int) -> Years:
        """At most `count` years, the first and the last among them, with the others interpolated.

        Cost is convex in the load, so this never understates it, and a plan for these years serves those between.
        """
        every = self.every_year
        nodes = np.unique(np.linspace(0, self.years - 1, count if self.load_growth else 1).round().astype(int))
        rising = np.sign(self.load_growth) * every.growth
        weights = np.array([np.interp(rising, rising[nodes], own) for own in np.eye(len(nodes))])
        return Years(nodes + 1, every.growth[nodes], weights @ every.worth, weights @ every.share)

    def averaged(self, count: int) -> Years:
        """The last year, and the mean of each of some runs of the others. By convexity this never overstates cost."""
        every = self.every_year
        runs = [*np.array_split(np.arange(self.years - 1), count - 1), np.array([self.years - 1])]
        growth = [np.average(every.growth[run], weights=every.worth[run]) for run in runs]
        sums = ([values[run].sum() for run in runs] for values in (every.worth, every.share))
        return Years(np.array([run[0] + 1 for run in runs]), np.array(growth), *map(np.array, sums))

    @property
    def _discount(self) -> np.ndarray:
        return (1 + self.discount_rate) ** -np.arange(1.0, self.years + 1)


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
        objective=weights.objective * years.worth.repeat(steps),
        generators=weights.generators * years.share.repeat(steps),
    )

    months = [
        BillingMonth(month.price * worth, month.steps + year * steps)
        for year, worth in enumerate(years.worth)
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
        fixed_charges=problem.fixed_charges * years.worth.sum(),
    )
    return stacked.with_requirements_for(peak=highest, demand=years.share @ years.growth)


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
