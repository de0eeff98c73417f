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
from pypsa_mgplan.io.timeseries.alignment import Timeline, on_site_clock, require_sun_at_noon, rows_on
from pypsa_mgplan.io.timeseries.files import ProfileFile
from pypsa_mgplan.io.timeseries.gaps import LEAP_DAY_REPEATED
from pypsa_mgplan.io.timeseries.repeats import period_of, repeated_steps, with_repeats
from pypsa_mgplan.io.timeseries.series import (
    DAY,
    HOUR,
    MINUTE,
    WEEK,
    YEAR,
    Clock,
    Role,
    Series,
    Source,
    as_seconds,
    as_times,
    minutes,
)
from pypsa_mgplan.io.timeseries.snapshots import NETWORK, NO_ROW, Snapshots
from pypsa_mgplan.io.timeseries.undated import as_stated, with_starts
from pypsa_mgplan.io.zone_names import zone_named

# As many rows as a year has steps of less than an hour.
_YEARS_OF_SHORT_STEPS = {days * 1440 // step: step for days in (365, 366) for step in (30, 20, 15, 10, 5, 2, 1)}
_OF_TIMES = ("date_order", "stamps", "time_zone", "start", "step_minutes")
_USUAL_ROLES: Mapping[str, Role] = {"load": "load", "pv": "output", "wind": "output"}

Sources = Source | Mapping[str, Source]


class Profiles(NamedTuple):
    values: pd.DataFrame  # By time: evenly spaced, but for representative days or a missing 29 February.
    step_hours: float
    dated: bool
    wall_clock: pd.DatetimeIndex | None = None  # What the site's clocks show, where daylight saving makes that differ.
    weights: np.ndarray | None = None  # In proportion to the time that each step stands for, unless all are alike.
    snapshot_rows: np.ndarray | None = None  # By step: the rows of the network's series whose mean it takes.
    surplus_kw: np.ndarray | None = None  # What a net load gives back.

    @property
    def local_times(self) -> pd.DatetimeIndex:
        return self.values.index if self.wall_clock is None else self.wall_clock

    @property
    def period(self) -> int | None:
        """A day or a week in seconds, if the steps are just that."""
        step, times = round(self.step_hours * HOUR), as_seconds(self.values.index)
        period = period_of(len(times) * step, step)
        unbroken = self.weights is None and (np.diff(times) == step).all()
        return period if unbroken and period in (DAY, WEEK) and not DAY % step else None

    def over_a_year(self) -> "Profiles":
        """Their day or week, repeated by the site's clocks over the calendar year in which it starts."""
        step, year = round(self.step_hours * HOUR), self.values.index[0].year
        first, end = (pd.Timestamp(number, 1, 1).as_unit("ns") for number in (year, year + 1))
        shown, length = as_seconds(self.local_times), pd.Timedelta(seconds=step)
        ROWS.require(count := (end - first) // length, f"profiles: a year in steps of {minutes(step)}")
        times = pd.date_range(first + pd.Timedelta(seconds=shown[0] % step), periods=count, freq=length)
        steps = repeated_steps(shown, step, as_seconds(times))
        rows = None if self.snapshot_rows is None else self.snapshot_rows[steps]
        return self._replace(values=self.values.iloc[steps].set_axis(times), wall_clock=None, snapshot_rows=rows)


def read_profiles(
    sources: Sources,
    required: Iterable[str],
    optional: Iterable[str],
    step_minutes: float | None = None,
    time_zone: str | None = None,
    roles: Mapping[str, Role] = _USUAL_ROLES,
    notes: list[str] | None = None,
    snapshots: Snapshots | None = None,
    metered_days: bool = False,
) -> Profiles:
    """The `required` profiles and those of the `optional` ones that exist, from one table or a file each.

    They take the dates and the step of the load, which may be that of a network with these `snapshots`. Whatever is
    inferred or changed on the way is added to `notes`. With `metered_days`, a 29 February that the load lacks is left
    out, and not made up.
    """
    told: list[str] = []
    zone = None if time_zone is None else zone_named(time_zone)
    optional = list(optional)
    chosen = _open(sources, list(required), optional, zone, told)
    if not chosen and (sources or snapshots is None):
        raise InputError(f"profiles: they hold none of {listing(optional)}. Name a column so, or remove the key.")
    series = []
    for name, (file, source) in chosen.items():
        undated_step = _undated_step(name, chosen, step_minutes, snapshots)
        one = file.series(name, source, roles.get(name), sources is not source, undated_step)
        series.append(as_stated(replace(one, role=roles.get(name), repeat=source.repeat), source))
    series.sort(key=lambda one: (one.name != "load", not one.is_load, one.calendar != "real"))
    step = None if step_minutes is None else _seconds(step_minutes)
    if snapshots is None:
        profiles = _aligned(series, zone, step, told)
        if metered_days and f"{series[0].label}: {LEAP_DAY_REPEATED}" in told:
            profiles = _without_leap_day(profiles, series[0], told)
    else:
        network = snapshots.series(_snapshot_step(snapshots, chosen, step), zone)
        profiles = _with_network(series, snapshots, network, zone, step, told)
    if notes is not None:
        notes.extend(note for note in dict.fromkeys(told) if note not in notes)
    return profiles._replace(values=profiles.values[list(chosen)])


def _without_leap_day(profiles: Profiles, load: Series, notes: list[str]) -> Profiles:
    times = profiles.values.index
    leap = (times.month == 2) & (times.day == 29)
    if leap.sum() * profiles.step_hours != 24:
        return profiles
    notes[:] = [note for note in notes if not note.endswith(LEAP_DAY_REPEATED)]
    notes.append(f"{load.label}: 29 February is missing, so it is neither planned nor billed.")
    wall_clock = None if profiles.wall_clock is None else profiles.wall_clock[~leap]
    return profiles._replace(values=profiles.values[~leap], wall_clock=wall_clock)


def _seconds(step_minutes: float) -> int:
    return max(1, round(step_minutes * MINUTE))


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


def _undated_step(name: str, chosen: Chosen, step_minutes: float | None, snapshots: Snapshots | None) -> int:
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
        return _seconds(source.step_minutes)
    if beside := _step_of_as_many(rows, chosen):
        return beside
    if snapshots is not None and rows == len(snapshots.weights) and snapshots.stated_step:
        return snapshots.stated_step
    lengths = {len(other.table.cells) for other, _ in chosen.values()} | (
        {len(snapshots.weights)} if snapshots else set()
    )
    if rows in (8_760, 8_784) and len(lengths) > 1:
        return HOUR
    if step_minutes is None and rows in _YEARS_OF_SHORT_STEPS:
        raise InputError(
            f"{source.path}: {rows:,} rows without times may be hours, or a year of "
            f"{_YEARS_OF_SHORT_STEPS[rows]}-minute steps. Set step_minutes, or add a 'time' column."
        )
    return _seconds(step_minutes or 60)


def _step_of_as_many(rows: int, chosen: Chosen) -> int | None:
    """The step of a file that has times, and so many rows."""
    return next((file.steps.step for file, _ in chosen.values() if file.steps and len(file.table.cells) == rows), None)


def _snapshot_step(snapshots: Snapshots, chosen: Chosen, step: int | None) -> int:
    beside = _step_of_as_many(len(snapshots.weights), chosen) if snapshots.times is None else None
    return beside or snapshots.stated_step or step or HOUR


def _with_network(
    series: list[Series], snapshots: Snapshots, network: Series, zone: tzinfo | None, step: int | None, notes: list[str]
) -> Profiles:
    """The profiles on the network's snapshots, or its series on the dates of a load that only they give."""
    rows = network.values[network.values != NO_ROW]
    if np.array_equal(network.values, np.arange(len(snapshots.weights))) and snapshots.step_weights(rows) is None:
        leads = network.is_load or not any(one.is_load for one in series)
        return _aligned([network, *series] if leads else [*series, network], zone, step, notes)

    # Representative days stand for the whole year as they are.
    if step not in (None, network.step):
        raise InputError(
            f"step_minutes: the network's weighted snapshots have steps of {minutes(network.step)}. Remove that key."
        )
    series = [
        replace(
            network, name=one.name, path=one.path, values=one.values[network.values], role=one.role, in_network=False
        )
        if one.calendar == "none" and len(one.values) == len(snapshots.weights)
        else one
        for one in series
    ]
    profiles = _aligned([replace(network, repeat=False), *series], zone, None, notes)
    steps = np.argsort(network.values, kind="stable")[-len(rows) :]
    rows = network.values[steps]
    wall_clock = None if profiles.wall_clock is None else profiles.wall_clock[steps]
    weights = snapshots.step_weights(rows)
    return Profiles(
        profiles.values.iloc[steps], profiles.step_hours, profiles.dated, wall_clock, weights, rows[:, None]
    )


def _aligned(series: list[Series], zone: tzinfo | None, step: int | None, notes: list[str]) -> Profiles:
    """On the steps of the first series, and on its dates unless it repeats."""
    series = with_starts(with_repeats(series), notes)
    load = series[0]
    if load.repeat:
        lead = min((one for one in series if not one.repeat), key=lambda one: (not one.is_load, one.span))
        series = [lead, *(one for one in series if one is not lead)]
    written_start = series[0].start
    series = on_site_clock(series, zone, notes)
    lead, load = series[0], next(one for one in series if one.name == load.name)
    timeline = _timeline(lead, load, written_start, step or load.step, zone, notes)
    if lead.clock == Clock() and any(one.clock.utc_offset is not None for one in series) and lead.span < YEAR:
        notes.append(f"{lead.path.name} is taken to be in standard time. If it is in summer time, set time_zone.")
    for one in series:
        require_sun_at_noon(one, load, lead.clock.summer, notes)

    rows = {one.name: rows_on(one, timeline, notes) for one in series}
    values = {one.name: one.values[rows[one.name]].mean(axis=1) for one in series if not one.in_network}
    seconds = timeline.start + timeline.step * np.arange(timeline.count)
    first = pd.Timestamp(timeline.start, unit="s").as_unit("ns")
    times = pd.date_range(first, periods=timeline.count, freq=pd.Timedelta(seconds=timeline.step))
    wall_clock = None
    if ((shown := timeline.shown(seconds)) != seconds).any():
        wall_clock = as_times(shown)
        notes.append(
            f"Results keep to {'summer' if lead.clock.summer else 'standard'} time throughout; "
            "the hours of a tariff and the months of a bill follow the site's clocks, with daylight saving."
        )
    dated = "real" in (lead.calendar, load.calendar)
    return Profiles(pd.DataFrame(values, times), timeline.step / HOUR, dated, wall_clock, None, rows.get(NETWORK))


def _timeline(
    lead: Series, load: Series, written_start: int, step: int, zone: tzinfo | None, notes: list[str]
) -> Timeline:
    start, span = lead.start, lead.span
    if (start != written_start or lead.clock.site_offset) and span in (YEAR, YEAR + DAY) and start % DAY:
        # Typical days and monthly bills need whole days, which a year on another clock does not begin with.
        start = round(start / DAY) * DAY
        notes.append(f"{lead.label}: {minutes(abs(start - lead.start))} go from one end of the year to the other.")
    elif load.repeat:
        # Steps that straddled those of the load would flatten its peak.
        start += (load.start - start) % step
        span -= start - lead.start
    ROWS.require(count := max(1, span // step), f"profiles: {lead.label} in steps of {minutes(step)}")
    if span % step:
        notes.append(f"The last {minutes(span % step)} of {lead.label} make no whole step, and are dropped.")
    has_clocks = (lead.calendar == "real" or load.repeat) and step <= HOUR
    return Timeline(lead, start, step, count, (zone or lead.clock.rules or load.clock.rules) if has_clocks else None)
