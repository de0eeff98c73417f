"""Where in the calendar a series without dates lies."""

from dataclasses import replace

import pandas as pd

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.timeseries import zones
from pypsa_mgplan.io.timeseries.series import (
    DAY,
    UNDATED_LEAP_START,
    YEAR,
    Series,
    Source,
    minutes,
    second_of,
    written,
)
from pypsa_mgplan.io.zone_names import zone_named

# Within so many years, every date falls on every weekday, in common years and in leap years.
_CALENDAR_CYCLE = 28


def as_stated(series: Series, source: Source) -> Series:
    """With the start and the zone that the study gives it."""
    if series.calendar == "none" and source.start is not None:
        series = replace(series, start=second_of(pd.Timestamp(source.start)) + series.start % DAY, calendar="real")
    if series.calendar != "real" and series.clock.utc_offset is None and source.time_zone is not None:
        offset = zones.standard_offset(zone_named(source.time_zone), series.start)
        series = replace(series, clock=replace(series.clock, utc_offset=offset, local=bool(offset)))
    return series


def with_starts(series: list[Series], notes: list[str]) -> list[Series]:
    """Series without dates start with a dated one of their length, or on 1 January. Loads come first."""
    started = {one.name: one for one in series}
    for one in series:
        if one.calendar == "none" and not one.repeat:
            started[one.name] = _started(one, [other for other in started.values() if not other.repeat], notes)
    return list(started.values())


def _started(series: Series, peers: list[Series], notes: list[str]) -> Series:
    whole_year = series.span in (YEAR, YEAR + DAY)
    dated = [other for other in peers if other.calendar == "real"]
    unlike = [other for other in peers if other.span != series.span]
    starts = [(other, _new_year_near(other.start) if whole_year else other.start) for other in dated]
    beside = [(other, start) for other, start in starts if start is not None and other.span == series.span]
    if beside:
        other, start = beside[0]
        # The year of a weather file says nothing of the load's weekdays.
        if series.is_load and not other.is_load and series.span > DAY:
            start = _on_a_monday(start, series.span)
        series = replace(series, start=start, calendar="real")
    elif series.span == YEAR + DAY:
        series = replace(series, start=second_of(UNDATED_LEAP_START))
    elif not whole_year and unlike:
        raise InputError(
            f"{series.path} has {len(series.values):,} rows without dates, and {unlike[0].path} has "
            f"{len(unlike[0].values):,} rows. {_cure(series, unlike[0])}"
        )
    if dated or (whole_year and unlike):
        first = f"{pd.Timestamp(series.start, unit='s'):%A} {written(series.start)}" if beside else "1 January"
        cure = "give it dated snapshots" if series.in_network else f"set profiles.{series.name}.start"
        notes.append(
            f"{series.label} has no dates, and is taken to start on {first} with steps of {minutes(series.step)}. "
            f"If not, {cure}."
        )
    return series


def _cure(series: Series, other: Series) -> str:
    if series.in_network:
        return "Give both the same steps, or give the network dated snapshots."
    key = f"profiles.{series.name}"
    if series.span > other.span:
        return f"Give them the same steps, or set {key}.start to its first day."
    if not series.is_load:
        return f"Give them the same steps, or set {key}.repeat to true if it stands for all other days too."
    return f"Set {key}.repeat to true to repeat it over the other's days, or {key}.start to plan on its own days alone."


def _new_year_near(start: int) -> int | None:
    midnight = round(start / DAY) * DAY
    return midnight if written(midnight)[5:10] == "01-01" else None


def _on_a_monday(start: int, span: int) -> int:
    """The same day and time in the nearest year in which it is a Monday, and the span has the same days."""
    first, days = pd.Timestamp(start, unit="s"), pd.Timedelta(seconds=span - 1)
    for years in sorted(range(-_CALENDAR_CYCLE, _CALENDAR_CYCLE), key=abs):
        moved = first + pd.DateOffset(years=years)
        if moved.day_of_week == 0 and f"{moved:%m%d}{moved + days:%m%d}" == f"{first:%m%d}{first + days:%m%d}":
            return second_of(moved)
    return start
