"""A day or a week that stands for every day or week of a longer time."""

from dataclasses import replace

import numpy as np

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.timeseries.series import DAY, HOUR, WEEK, Series

# Longer than this, a series without dates has seasons of its own.
_MOST_UNDATED_WEEKS = 4
# A file with a day to spare at each end, against time zones, is not a longer period than a week's load.
_LONGER_BY = 2


def period_of(span: int, step: int) -> int | None:
    """The whole days in a span, but for a change of the clocks or a last row at midnight."""
    days = max(1, round(span / DAY)) * DAY
    return days if span == days or (step <= HOUR and span - days in (-HOUR, HOUR, step)) else None


def with_repeats(series: list[Series]) -> list[Series]:
    """Each with `repeat` settled: true if it is repeated over a longer one."""
    longest = max(one.span for one in series)
    repeating = {one.name for one in series if _repeats(one, longest)}
    # The weather in a table with a day of load belongs to that day.
    tables = {one.path for one in series if one.name in repeating and one.is_load}
    return [replace(one, repeat=one.name in repeating or (one.path in tables and one.repeat is None)) for one in series]


def _repeats(series: Series, longest: int) -> bool:
    period, undated = period_of(series.span, series.step), series.calendar == "none"
    if series.repeat and series.span < longest:
        if period is None and series.span < WEEK:
            raise InputError(
                f"profiles.{series.name}.repeat: {series.path} covers {series.span / HOUR:g} h. Give it whole days."
            )
        return True
    if series.repeat is False or period is None or longest < (series.span + DAY if undated else _LONGER_BY * period):
        return False
    if undated and (series.is_load or series.role == "price"):
        return period == DAY or (period % WEEK == 0 and period <= _MOST_UNDATED_WEEKS * WEEK)
    return series.is_load and period in (DAY, WEEK)


def repeated_steps(shown: np.ndarray, step: int, wanted: np.ndarray) -> np.ndarray:
    """For each `wanted` time, the step among those that the clocks have `shown` with its time of day and weekday."""
    span = len(shown) * step
    period = period_of(span, step) or span
    if period >= WEEK:
        period -= period % WEEK
    covered = (wanted >= shown[0]) & (wanted < shown[0] + span - span % DAY)
    times = np.where(covered, wanted, shown[0] + (wanted - shown[0]) % period)
    return np.searchsorted(np.maximum.accumulate(shown), times, "right") - 1
