"""The years of a project, and the weight that each has in its levelised cost."""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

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
    tax_rate: float = 0.0
    om_growth: float | None = None  # None: that of prices
    grows_from: int = 2  # the first year whose prices are above those of the study

    @property
    def present_worth(self) -> float:
        """Of 1 paid at the end of each year."""
        return float(self._discount.sum())

    @property
    def escalation(self) -> float:
        """A running price, levelised and after tax, over its value in the study."""
        return float(self.every_year.objective_weighting.sum())

    @property
    def upkeep_escalation(self) -> float:
        return float(self._weighting(self.price_growth if self.om_growth is None else self.om_growth).sum())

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
        elapsed, objective_weighting = np.arange(self.years), self._weighting(self.price_growth)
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

    def _weighting(self, growth: float) -> np.ndarray:
        grown = (1 + growth) ** (np.arange(self.years) + 2 - self.grows_from)
        return (1 - self.tax_rate) * grown * self._discount / self.present_worth

    @property
    def _discount(self) -> np.ndarray:
        return (1 + self.discount_rate) ** -np.arange(1.0, self.years + 1)


def horizon_of(study: Study) -> Horizon | None:
    """That of the key `horizon`, whose years are run side by side."""
    return None if study.horizon is None else project_of(study)


def project_of(study: Study) -> Horizon | None:
    """The years whose present cost is planned for: those of `horizon` or of `finance`."""
    horizon, finance, rate = study.horizon, study.finance, study.discount_rate
    if finance is None:
        return Horizon(horizon.years, horizon.load_growth, horizon.price_growth, rate) if horizon else None
    if horizon is None:
        years, growth = round(study.project_years), finance.price_growth
        return Horizon(years, 0.0, growth, rate, finance.tax_rate, finance.om_growth or 0.0, grows_from=1)
    growth = horizon.price_growth if horizon.stated("price_growth") else finance.price_growth
    return Horizon(horizon.years, horizon.load_growth, growth, rate, finance.tax_rate, finance.om_growth)
