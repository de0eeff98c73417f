"""Time series of load, weather and prices, on the steps that they share."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import tzinfo
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.io.limits import ROWS
from pypsa_mgplan.io.timeseries import zones
from pypsa_mgplan.io.timeseries.alignment import on_site_clock, on_steps, require_sun_at_noon
from pypsa_mgplan.io.timeseries.files import ProfileFile
from pypsa_mgplan.io.timeseries.series import (
    DAY,
    HOUR,
    MINUTE,
    UNDATED_LEAP_START,
    YEAR,
    Clock,
    Role,
    Series,
    Source,
    as_times,
    minutes,
    second_of,
    written,
)
from pypsa_mgplan.io.zone_names import zone_named

# As many rows as a year has steps of less than an hour.
_YEARS_OF_SHORT_STEPS = {days * 1440 // step: step for days in (365, 366) for step in (30, 20, 15, 10, 5, 2, 1)}
_OF_TIMES = ("date_order", "stamps", "time_zone", "start", "step_minutes")
_USUAL_ROLES: Mapping[str, Role] = {"load": "load", "pv": "output", "wind": "output"}

Sources = Source | Mapping[str, Source]


class Profiles(NamedTuple):
    values: pd.DataFrame  # by time, evenly spaced
    step_hours: float
    dated: bool
    wall_clock: pd.DatetimeIndex | None = None  # What the site's clocks show, where daylight saving makes that differ.


def read_profiles(
    sources: Sources,
    required: Iterable[str],
    optional: Iterable[str],
    step_minutes: float | None = None,
    time_zone: str | None = None,
    roles: Mapping[str, Role] = _USUAL_ROLES,
    notes: list[str] | None = None,
) -> Profiles:
    """The `required` profiles and those of the `optional` ones that exist, from one table or a file each.

    They take the dates and the step of `load`. Whatever is inferred or changed on the way is added to `notes`.
    """
    told: list[str] = []
    zone = None if time_zone is None else zone_named(time_zone)
    optional = list(optional)
    chosen = _open(sources, list(required), optional, zone, told)
    if not chosen:
        raise InputError(f"profiles: they hold none of {listing(optional)}. Name a column so, or remove the key.")
    series = [
        file.series(name, source, roles.get(name), sources is not source, _undated_step(name, chosen, step_minutes))
        for name, (file, source) in chosen.items()
    ]
    series.sort(key=lambda one: (one.name != "load", one.calendar != "real"))
    profiles = _aligned(_with_starts(series, chosen, told), zone, step_minutes, told)
    profiles = profiles._replace(values=profiles.values[list(chosen)])
    if notes is not None:
        notes.extend(note for note in dict.fromkeys(told) if note not in notes)
    return profiles


Chosen = dict[str, tuple[ProfileFile, Source]]


def _open(sources: Sources, required: list[str], optional: list[str], zone: tzinfo | None, notes: list[str]) -> Chosen:
    if isinstance(sources, Source):
        file = ProfileFile(sources, zone, f"profiles.{next(iter(required), 'load')}", notes)
        return {name: (file, sources) for name in [*required, *optional] if name in required or file.holds(name)}
    if missing := [name for name in required if name not in sources]:
        raise InputError(f"profiles: there is no {listing(missing)}. Add a file for it.")
    files: dict[tuple[object, ...], ProfileFile] = {}
    chosen = {}
    for name, source in sources.items():
        # What one profile says of a file's times holds for the others in that file.
        alike = [source, *(other for other in sources.values() if other.path == source.path)]
        said: dict[str, Any] = {key: next(filter(None, map(attrgetter(key), alike)), None) for key in _OF_TIMES}
        source, reading = replace(source, **said), (source.path, *said.values())
        if reading not in files:
            files[reading] = ProfileFile(source, zone, f"profiles.{name}", notes)
        chosen[name] = files[reading], source
    return chosen


def _undated_step(name: str, chosen: Chosen, step_minutes: float | None) -> int:
    """The step of a profile, should it have no times."""
    file, source = chosen[name]
    rows = len(file.table.cells)
    if file.steps is not None:
        if source.step_minutes is not None and round(source.step_minutes * MINUTE) != file.steps.step:
            raise InputError(
                f"{source.path}: its times are {minutes(file.steps.step)} apart, against "
                f"profiles.{name}.step_minutes. Remove that key."
            )
        return file.steps.step
    if source.step_minutes is not None:
        return max(1, round(source.step_minutes * MINUTE))
    timed = [(len(other.table.cells), other.steps.step) for other, _ in chosen.values() if other.steps is not None]
    if beside := [step for other_rows, step in timed if other_rows == rows]:
        return beside[0]
    if rows in (8_760, 8_784) and any(len(other.table.cells) != rows for other, _ in chosen.values()):
        return HOUR
    if step_minutes is None and rows in _YEARS_OF_SHORT_STEPS:
        raise InputError(
            f"{source.path}: {rows:,} rows without times may be hours, or a year of "
            f"{_YEARS_OF_SHORT_STEPS[rows]}-minute steps. Set step_minutes, or add a 'time' column."
        )
    return max(1, round((step_minutes or 60) * MINUTE))


def _with_starts(series: list[Series], chosen: Chosen, notes: list[str]) -> list[Series]:
    """Series without dates start where the study says, or with a dated one of their length, or on 1 January."""
    started = []
    for one in series:
        source = chosen[one.name][1]
        if one.calendar == "none" and source.start is not None:
            one = replace(one, start=second_of(pd.Timestamp(source.start)) + one.start % DAY, calendar="real")
        if one.calendar != "real" and one.clock.utc_offset is None and source.time_zone is not None:
            offset = zones.standard_offset(zone_named(source.time_zone), one.start)
            one = replace(one, clock=replace(one.clock, utc_offset=offset, local=bool(offset)))
        started.append(one)
    dated = [one for one in started if one.calendar == "real"]
    for place, one in enumerate(started):
        if one.calendar != "none":
            continue
        whole_year = one.span in (YEAR, YEAR + DAY)
        starts = [other.start for other in dated if other.span == one.span]
        if whole_year:
            starts = [new_year for start in starts if (new_year := _new_year_near(start)) is not None]
        if starts:
            started[place] = replace(one, start=starts[0], calendar="real")
        elif one.span == YEAR + DAY and any(other.span != one.span for other in started):
            started[place] = replace(one, start=second_of(UNDATED_LEAP_START))
        elif not whole_year and (unlike := [other for other in started if other.span != one.span]):
            raise InputError(
                f"{one.path} has {len(one.values):,} rows without dates, and {unlike[0].path} has "
                f"{len(unlike[0].values):,} rows. Give them the same steps, or set profiles.{one.name}.start."
            )
        if dated or (whole_year and any(other.span != one.span for other in started)):
            start = written(starts[0]) if starts else "1 January"
            notes.append(
                f"{one.label} has no dates, and is taken to start on {start} with steps of {minutes(one.step)}. "
                f"If not, set profiles.{one.name}.start."
            )
    return started


def _new_year_near(start: int) -> int | None:
    midnight = round(start / DAY) * DAY
    return midnight if written(midnight)[5:10] == "01-01" else None


def _aligned(series: list[Series], zone: tzinfo | None, step_minutes: float | None, notes: list[str]) -> Profiles:
    as_written = series[0]
    series = on_site_clock(series, zone, notes)
    lead = series[0]
    step = lead.step if step_minutes is None else max(1, round(step_minutes * MINUTE))
    start, count = lead.start, max(1, lead.span // step)
    ROWS.require(count, f"profiles: {lead.label} in steps of {minutes(step)}")
    if lead.span % step:
        notes.append(f"The last {minutes(lead.span % step)} of {lead.label} make no whole step, and are dropped.")
    if (start != as_written.start or lead.clock.site_offset) and lead.span in (YEAR, YEAR + DAY) and start % DAY:
        # Typical days and monthly bills need whole days, which a year on another clock does not begin with.
        start = round(start / DAY) * DAY
        notes.append(f"{lead.label}: {minutes(abs(start - lead.start))} go from one end of the year to the other.")
    if lead.clock == Clock() and any(one.clock.utc_offset is not None for one in series) and lead.span < YEAR:
        notes.append(f"{lead.path.name} is taken to be in standard time. If it is in summer time, set time_zone.")
    for one in series:
        require_sun_at_noon(one, lead, notes)
    values = {one.name: on_steps(one, start, step, count, lead, notes) for one in series}
    seconds = start + step * np.arange(count)
    times = pd.date_range(pd.Timestamp(start, unit="s").as_unit("ns"), periods=count, freq=pd.Timedelta(seconds=step))
    dated, wall = lead.calendar == "real", None
    if dated and step <= HOUR and (rules := zone or lead.clock.rules) is not None:
        shown = zones.wall_clock(seconds - lead.clock.summer, rules)
        if (shown != seconds).any():
            wall = as_times(shown)
            notes.append(
                f"Results keep to {'summer' if lead.clock.summer else 'standard'} time throughout; "
                "the hours of a tariff follow the site's clocks, with daylight saving."
            )
    return Profiles(pd.DataFrame(values, times), step / HOUR, dated, wall)
