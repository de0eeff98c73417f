"""The load shapes that came with an imported network, on the study's steps."""

from calendar import isleap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.timeseries.alignment import on_same_weekday
from pypsa_mgplan.io.timeseries.profiles import Profiles
from pypsa_mgplan.io.timeseries.series import DAY, HOUR, MINUTE, UNDATED_START, WEEK, as_seconds, second_of


@dataclass(frozen=True, eq=False)
class ImportedShape:
    name: str
    multipliers: np.ndarray  # of p_set and of q_set, by point
    step: float  # in seconds
    start: pd.Timestamp | None

    @property
    def span(self) -> float:
        return len(self.multipliers) * self.step

    @property
    def varies(self) -> bool:
        return bool(np.ptp(self.multipliers, axis=0).any())

    @property
    def calendar(self) -> str:
        """How it meets the study's times, in words."""
        if self.start is not None and self.span > WEEK:
            return "matched by month, day and time"
        if self.span >= 52 * WEEK:
            return "starting on 1 January"
        if self.span == DAY:
            return "repeated every day"
        first = f"{self.start:%Y-%m-%d}" if self.start else "1 January" if self.span % WEEK else "a Monday"
        return f"repeated every {self.span / HOUR:,g} h from {first}"

    @property
    def has_seasons(self) -> bool:
        """Whether it meets the study's times by the day of the year, and so on any weekday."""
        return self.span >= 52 * WEEK or (self.start is not None and self.span > WEEK)

    def on_steps(self, profiles: Profiles, by_weekday: bool) -> np.ndarray:
        """The mean of both multipliers over each step. Past its end the shape starts again, as in OpenDSS."""
        # A day or a week repeats by the site's clocks, like the tariff.
        times = profiles.values.index if self.has_seasons else profiles.local_times
        seconds = self._seconds_in(times)
        if by_weekday and self.has_seasons:
            start = second_of(self.start or UNDATED_START)
            seconds = on_same_weekday(start + seconds, as_seconds(times), start, start + self.span) - start
        first = seconds / self.step
        points = profiles.step_hours * HOUR / self.step
        return (self._integral(first + points) - self._integral(first)) / points

    def _integral(self, points: np.ndarray) -> np.ndarray:
        sums = np.vstack([[0.0, 0.0], self.multipliers.cumsum(axis=0)])
        rounds, whole = np.divmod(np.floor(points).astype(int), len(self.multipliers))
        return rounds[:, None] * sums[-1] + sums[whole] + (points % 1)[:, None] * self.multipliers[whole]

    def _seconds_in(self, times: pd.DatetimeIndex) -> np.ndarray:
        """How far into the shape each time lies."""
        weeks = self.span % WEEK == 0 and self.span < 52 * WEEK
        if self.start is None and not weeks:
            return (as_seconds(times) - as_seconds(times.to_period("Y").to_timestamp())) % self.span
        if self.start is None or self.span <= WEEK:
            return (as_seconds(times) - second_of(self.start or UNDATED_START)) % self.span

        seconds, start = np.full(len(times), np.nan), second_of(self.start)
        years = range(self.start.year, (self.start + pd.Timedelta(seconds=self.span)).year + 1)
        for year in (times.year, *years):  # the very same date, if the shape has it
            offset = _in_year(times, np.broadcast_to(year, len(times))) - start
            seconds = np.where(np.isnan(seconds) & (offset >= 0) & (offset < self.span), offset, seconds)
        if len(lacking := times[np.isnan(seconds)]):
            raise InputError(
                f"network: load shape '{self.name}' covers {self.span / DAY:.4g} days from {self.start:%Y-%m-%d}, and "
                f"has nothing for {lacking[0].day} {lacking[0]:%B}. Give profiles for the shape's days only, or give "
                "a 'load' profile."
            )
        return seconds


def _in_year(times: pd.DatetimeIndex, years: np.ndarray) -> np.ndarray:
    """The same month, day and time in these years, in seconds. In a common year, 28 February stands for the 29th."""
    lacks_day = (times.month == 2) & (times.day == 29) & ~np.vectorize(isleap)(years)
    days = pd.to_datetime({"year": years, "month": times.month, "day": times.day - lacks_day})
    return as_seconds(pd.DatetimeIndex(days)) + as_seconds(times) % DAY


def load_shapes(n: pypsa.Network) -> dict[str, ImportedShape]:
    """Those that a reader left in the network's meta data."""
    return {name: _read(name, shape) for name, shape in n.meta.get("import", {}).get("load_shapes", {}).items()}


def drop_load_shapes(n: pypsa.Network) -> None:
    """Once the loads follow them, they would only swell the result."""
    if "import" in n.meta:
        n.meta = {**n.meta, "import": {key: value for key, value in n.meta["import"].items() if key != "load_shapes"}}


def _read(name: str, stored: Any) -> ImportedShape:
    damaged = InputError(f"network: load shape '{name}' in its meta data is damaged. Import the network again.")
    try:
        multipliers = np.array([stored["p"], stored["q"]], float).T
        start = None if stored["start"] is None else pd.Timestamp(stored["start"]).tz_localize(None)
        shape = ImportedShape(name, multipliers, round(float(stored["step_minutes"]) * MINUTE, 6), start)
    except (KeyError, TypeError, ValueError):
        raise damaged from None
    if multipliers.ndim != 2 or not 0 < shape.span < np.inf or not np.isfinite(multipliers).all():
        raise damaged
    return shape
