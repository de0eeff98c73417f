"""Capital recovery and present worth. Every cost in a plan is annual, and this module makes it so."""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

from pypsa_mgplan.config.greenfield import Greenfield
from pypsa_mgplan.config.schema import Study


def annuity(rate: float, years: float) -> float:
    """The yearly payment that repays 1 over `years`."""
    return rate / (1 - (1 + rate) ** -years) if rate else 1 / years


class Years(NamedTuple):
    """The years that stand for a horizon."""

    numbers: np.ndarray  # from 1
    growth: np.ndarray  # of the load
    objective_weighting: np.ndarray  # the weight of their running costs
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
        return float(self.every_year.objective_weighting.sum())

    @property
    def discounted_load(self) -> float:
        """The load, levelised like a cost, over that of the mean year."""
        growth = self.every_year.growth
        return float(growth @ self._discount / self.present_worth / growth.mean())

    def capital_factor(self, lifetime: float) -> float:
        """A purchase at the start and one at the end of each life, less the share of the last one that is left."""
        purchases = ceil(self.years / lifetime - 1e-9)
        bought = ((1 + self.discount_rate) ** -(lifetime * np.arange(purchases))).sum()
        return float((bought - (purchases - self.years / lifetime) * self._discount[-1]) / self.present_worth)

    @property
    def every_year(self) -> Years:
        elapsed = np.arange(self.years)
        objective_weighting = (1 + self.price_growth) ** elapsed * self._discount / self.present_worth
        return Years(
            elapsed + 1, (1 + self.load_growth) ** elapsed, objective_weighting, np.full(self.years, 1 / self.years)
        )

    def spanned(self, count: int) -> Years:
        """At most `count` years, the first and the last among them, with the others interpolated.

        Cost is convex in the load, so this never understates it, and a plan for these years serves those between.
        """
        every = self.every_year
        nodes = np.unique(np.linspace(0, self.years - 1, count if self.load_growth else 1).round().astype(int))
        rising = np.sign(self.load_growth) * every.growth
        weights = np.array([np.interp(rising, rising[nodes], at_node) for at_node in np.eye(len(nodes))])
        return Years(nodes + 1, every.growth[nodes], weights @ every.objective_weighting, weights @ every.share)

    def averaged(self, count: int) -> Years:
        """The last year, and the mean of each of some runs of the others. By convexity this never overstates cost."""
        every = self.every_year
        runs = [*np.array_split(np.arange(self.years - 1), count - 1), np.array([self.years - 1])]
        growth = [np.average(every.growth[run], weights=every.objective_weighting[run]) for run in runs]
        sums = ([values[run].sum() for run in runs] for values in (every.objective_weighting, every.share))
        return Years(np.array([run[0] + 1 for run in runs]), np.array(growth), *map(np.array, sums))

    @property
    def _discount(self) -> np.ndarray:
        return (1 + self.discount_rate) ** -np.arange(1.0, self.years + 1)


def horizon_of(study: Study) -> Horizon | None:
    if (keys := study.horizon) is None:
        return None
    return Horizon(keys.years, keys.load_growth, keys.price_growth, study.discount_rate)


def escalation(study: Study) -> float:
    """What a fixed yearly charge comes to, levelised, over its price in the first year."""
    return horizon.escalation if (horizon := horizon_of(study)) else 1.0


def present_worth(study: Study) -> float:
    """From the annual cost to the one that is bounded: on a horizon, that is the net present cost."""
    return horizon.present_worth if (horizon := horizon_of(study)) else 1.0


def capital_factor(study: Study, lifetime: float) -> float:
    """The annual cost of buying 1 of something that lasts `lifetime` years."""
    if horizon := horizon_of(study):
        return horizon.capital_factor(lifetime)
    if study.capital == "replacements":
        # Chen 2019, (13) to (15): every replacement is bought at the start, and repaid over the project.
        return ceil(study.project_years / lifetime - 1e-9) * annuity(study.discount_rate, study.project_years)
    return annuity(study.discount_rate, lifetime)


def works_factor(study: Study, keys: Greenfield) -> float:
    """That of a greenfield plan's cables and poles. Mojtahedzadeh 2016 charges them in equal parts."""
    return annuity(0.0, keys.planning_years) if keys.planning_years else capital_factor(study, keys.lifetime)


def tax_factor(tax_rate: float, depreciation: float) -> float:
    """What tax adds to a charge on capital: Mojtahedzadeh 2016, (16) and (17)."""
    return (1 - tax_rate * depreciation) / (1 - tax_rate)
