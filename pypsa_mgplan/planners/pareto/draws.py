"""864 steps drawn from a year's distributions: 12 months, a weekday, a weekend day and a peak day, and 24 hours."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from pypsa_mgplan.model.problem import HOURS_PER_YEAR

WEEKDAY, WEEKEND, PEAK = DAY_TYPES = range(3)
_SHAPE = (12, len(DAY_TYPES), 24)


@dataclass(frozen=True, eq=False)
class Classes:
    """For each of the 864 steps: the steps of the year that it stands for, and those of its month and hour."""

    own: list[np.ndarray]
    month: list[np.ndarray]
    hours: np.ndarray
    times: pd.DatetimeIndex  # the first three days of each month stand for its day types

    @classmethod
    def of(cls, times: pd.DatetimeIndex, load: np.ndarray) -> Classes:
        """A class that a short series lacks borrows from its month, or from all months, and has no weight."""
        month, hour, day = times.month.to_numpy() - 1, times.hour.to_numpy(), times.normalize()
        peak_days = day[pd.Series(load).groupby(month).idxmax()]
        day_type = np.where(day.isin(peak_days), PEAK, np.where(times.day_of_week < 5, WEEKDAY, WEEKEND))
        members, by_month, counts = [], [], []
        for m, d, h in np.ndindex(_SHAPE):
            pools = [(hour == h) & (month == m) & (day_type == d), (hour == h) & (month == m), hour == h]
            members.append(np.flatnonzero(next(pool for pool in pools if pool.any())))
            by_month.append(np.flatnonzero(next(pool for pool in pools[1:] if pool.any())))
            counts.append(pools[0].sum())
        labels = pd.DatetimeIndex([pd.Timestamp(times[0].year, m + 1, d + 1, h) for m, d, h in np.ndindex(_SHAPE)])
        return cls(members, by_month, HOURS_PER_YEAR * np.array(counts) / len(times), labels)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over the last axis."""
        return np.stack([values[..., steps].mean(axis=-1) for steps in self.own], axis=-1)

    def load(self, total: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Normal, within the year's range. A peak day is one day, so it varies like the weekdays of its month."""
        spread = np.array([total[steps].std() for steps in self.own]).reshape(_SHAPE)
        spread[:, PEAK] = spread[:, WEEKDAY]
        return (self.mean(total) + spread.ravel() * stats.norm.ppf(_quantiles(rng))).clip(total.min(), total.max())

    def output(self, available: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Beta, by the moments of its month and hour, up to the highest that they have seen."""
        highest, mean, variance = np.array(
            [[f(available[steps]) for steps in self.month] for f in (np.max, np.mean, np.var)]
        )
        share = (mean / highest.clip(1e-12)).clip(1e-6, 1 - 1e-6)
        size = (share * (1 - share) * highest**2 / variance.clip(1e-18) - 1).clip(1e-2, 1e6)
        return np.where(
            variance > 1e-12, highest * stats.beta.ppf(_quantiles(rng), share * size, (1 - share) * size), mean
        )


def _quantiles(rng: np.random.Generator) -> np.ndarray:
    """Each day's 24 lie in 24 equal strata, so that a year of draws comes close to the real year's sum."""
    strata = rng.permuted(np.broadcast_to(np.arange(24), _SHAPE), axis=2)
    return ((strata + rng.uniform(1e-6, 1, _SHAPE)) / 24).ravel()
