"""Series from different years, time zones and steps, brought to the steps of one of them."""

import math
import re
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.timeseries import zones
from pypsa_mgplan.io.timeseries.repeats import repeated_steps
from pypsa_mgplan.io.timeseries.series import DAY, HOUR, WEEK, Series, as_seconds, as_times, minutes, written

# No site's clock is further from its sun, so a download beyond this is from somewhere else.
_NEARBY = 3 * HOUR + HOUR // 2
# A mean over a step is exact to the minute.
_MOST_SAMPLES_PER_HOUR = 60
# The hours between which the sun is highest on any country's standard time, with room for an array that faces aside.
_NOON = (9.5, 15.5)
# The sun's half sine gives 0.79. Below this, a profile is too flat to tell its noon.
_LEAST_CONCENTRATION = 0.5


@dataclass(frozen=True, eq=False)
class Timeline:
    """The study's steps, which have the dates of the `lead`, and the zone whose clocks the site's follow."""

    lead: Series
    start: int
    step: int
    count: int
    rules: tzinfo | None

    def shown(self, times: np.ndarray) -> np.ndarray:
        """What the site's clocks show at these of its times."""
        return times if self.rules is None else zones.wall_clock(times - self.lead.clock.summer, self.rules)


def on_site_clock(series: list[Series], zone: tzinfo | None, notes: list[str]) -> list[Series]:
    """Each series on the clock of the first: the site's standard time, or summer time if that is where it starts."""
    lead = series[0]
    # A network's snapshots have no zone, and are on whatever clock the files show the site to have.
    files = [one for one in series if not one.in_network]
    site, reason = _site_offset(files or series, zone)
    moved = []
    for one in series:
        clock, shift = one.clock, -one.clock.summer
        home = _home_offset(one)
        if clock.utc_offset is not None and site is not None:
            elsewhere = home is not None and abs(home - site) > _NEARBY
            shift = (home if home is not None and elsewhere else site) - clock.utc_offset
            if elsewhere:
                notes.append(f"{one.label} is from another part of the world, and keeps its own time of day.")
            elif shift != -clock.summer or (not clock.local and reason):
                offsets = (zones.offset_name(offset) for offset in (clock.utc_offset, site))
                way = "moved from {} to {}".format(*offsets) if shift else f"kept in {next(offsets)}"
                notes.append(f"{one.label} is {way}{reason}.")
        elif not clock.local and any(other.clock.local and other.calendar != "none" for other in files):
            raise InputError(
                f"{one.path}: its times are in UTC, and nothing says how far the other profiles' clock is from that. "
                "Set time_zone, as in Europe/Berlin or UTC-7."
            )
        elif not clock.local and one is files[0]:
            notes.append(
                f"{one.path.name} is in UTC, and so are the hours of any tariff. Set time_zone to change that."
            )
        moved.append(replace(one, start=one.start + shift + lead.clock.summer))
    return moved


def _home_offset(series: Series) -> int | None:
    """The standard time of a download's own site."""
    clock = series.clock
    if clock.site_offset is not None or clock.longitude is None:
        return clock.site_offset
    return round(clock.longitude / 15) * HOUR


def _site_offset(series: list[Series], zone: tzinfo | None) -> tuple[int | None, str]:
    """The site's standard time against UTC, from the best evidence; and, if that is a guess, the words for it."""
    if zone is not None:
        return zones.standard_offset(zone, series[0].start), ""
    for clock in (one.clock for one in series):
        if clock.site_offset is not None:
            return clock.site_offset, ""
        if clock.local and clock.utc_offset is not None:
            return clock.utc_offset - clock.summer, ""
    cure = "If the site's clocks differ, set time_zone"
    for one in series:
        if (offset := _home_offset(one)) is not None:
            return offset, f", going by the longitude of '{one.name}'. {cure}"
    if any(one.clock.local for one in series):
        for one in series:
            if one.clock.utc_offset is not None and (noon := _solar_noon(one)) is not None:
                return round(12 - noon) * HOUR + one.clock.utc_offset, f", going by the sun in '{one.name}'. {cure}"
    return None, ""


def _solar_noon(series: Series) -> float | None:
    """The hour around which a PV profile lies, if it is long and sunny enough to tell."""
    if not re.search(r"pv|solar|sun", series.name.lower()) or series.span < WEEK or series.step > HOUR:
        return None
    middles = series.start + series.step * (np.arange(len(series.values)) + 0.5)
    centre = (series.values * np.exp(2j * np.pi * (middles % DAY) / DAY)).sum()
    concentrated = abs(centre) > _LEAST_CONCENTRATION * np.abs(series.values).sum()
    return float(np.angle(centre) * 12 / np.pi % 24) if concentrated else None


def require_sun_at_noon(series: Series, load: Series, summer: int, notes: list[str]) -> None:
    """`summer` is how far the times of the series are ahead of standard time."""
    noon = _solar_noon(series)
    if noon is None or _NOON[0] <= noon - summer / HOUR <= _NOON[1]:
        return
    finding = f"{series.label} is highest around {int(noon):02}:{int(noon % 1 * 60):02}"
    if series.path != load.path and not load.in_network:
        raise InputError(
            f"profiles: {finding}, so its clock is not that of {load.path.name}. "
            f"Set profiles.{series.name}.time_zone to the file's clock, such as UTC, and time_zone to the site's."
        )
    if load.clock.local:
        notes.append(f"{finding}. If the file is not in local time, set each profile's time_zone, and the study's.")


def rows_on(series: Series, timeline: Timeline, notes: list[str]) -> np.ndarray:
    """By step of the timeline, the rows of the series whose mean it takes."""
    start, step, count, lead = timeline.start, timeline.step, timeline.count, timeline.lead
    if series.step != step:
        way = "averaged" if series.step < step else "held"
        notes.append(f"{series.label} is {way} from steps of {minutes(series.step)} to {minutes(step)}.")
    elif (start - series.start) % step:
        notes.append(
            f"{series.label} is averaged over steps that begin {minutes((start - series.start) % step)} later."
        )
    samples = step // math.gcd(step, series.step, start - series.start)
    samples = min(samples, _MOST_SAMPLES_PER_HOUR * math.ceil(step / HOUR))
    times = start + ((np.arange(count * samples) + 0.5) * step / samples).astype("int64")
    if series.repeat:
        return _repeated(series, times, timeline, notes).reshape(count, samples)
    if series.span == count * step and written(series.start)[5:] == written(start)[5:]:
        # Row for row, as two years of 8,760 hours are meant even if one of them is a leap year.
        matched = times + series.start - start
    elif lead.in_network and series.span == count * step <= DAY and (series.start - start) % DAY == 0:
        # The date of a network's one day is seldom meant.
        matched = times + series.start - start
    else:
        matched = _same_days(series, times, lead, notes)

    if series.calendar == "real" and np.median(np.abs(matched - times)) > DAY:
        middle = matched[len(matched) // 4 : len(matched) * 3 // 4 + 1 : max(1, DAY * samples // step)]
        taken = f"{series.label} is taken from {' and '.join(map(str, np.unique(as_times(middle).year)))}, and matched"
        if (series.is_load or series.role == "price") and series.span >= WEEK:
            matched = on_same_weekday(matched, times, series.start, series.start + series.span)
            notes.append(f"{taken} to {lead.path.name} by weekday: each day takes the nearest with its name.")
        elif lead.calendar == "real":
            way = "day of the year" if series.span > DAY else "time of day"
            notes.append(f"{taken} to {lead.path.name} by {way}, so it is not that of the same dates.")
    if series.span > count * step + 2 * DAY:
        notes.append(f"{series.label}: only the {count * step / DAY:.4g} days that {lead.path.name} covers are used.")
    return ((matched - series.start) // series.step).reshape(count, samples)


def on_same_weekday(matched: np.ndarray, times: np.ndarray, start: float, end: float) -> np.ndarray:
    """Move each matched time to the nearest day with the weekday of its own time, within a week or more of series."""
    moved = matched + DAY * ((times // DAY - matched // DAY + 3) % 7 - 3)
    return moved + WEEK * (moved < start) - WEEK * (moved >= end)


def _repeated(series: Series, times: np.ndarray, timeline: Timeline, notes: list[str]) -> np.ndarray:
    """People and tariffs keep to the clocks, so a repeated day does so too."""
    shown = series.start + series.step * np.arange(len(series.values))
    if series.calendar == "real" and timeline.rules is not None:
        shown = timeline.shown(shown)
    else:
        shown += series.clock.summer - timeline.lead.clock.summer
    if series.calendar == "none":
        whole = DAY if series.span < WEEK else WEEK
        shown += (timeline.start - series.start + whole // 2) // whole * whole
    days = round(series.span / DAY)
    how = {1: "every day", 7: "every week"}.get(days, f"every {days if days < 7 else days - days % 7} days")
    monday = ", from a Monday," * (series.calendar == "none" and days >= 7)
    cure = f" To plan on its own days alone, set profiles.{series.name}.repeat to false." * (
        series.is_load and series.calendar == "real" and not series.in_network
    )
    notes.append(
        f"{series.label} is repeated {how}{monday} over the {timeline.count * timeline.step / DAY:.4g} days of "
        f"{timeline.lead.path.name}.{cure}"
    )
    return repeated_steps(shown, series.step, timeline.shown(times))


def _same_days(series: Series, times: np.ndarray, lead: Series, notes: list[str]) -> np.ndarray:
    """For each time, the one in the series that stands for it."""
    end = series.start + series.span
    midnights, day_of = np.unique(times - times % DAY, return_inverse=True)
    days, of_day = as_times(midnights), times % DAY
    first, last = as_times(np.array([series.start, end])).year
    shifts = range(last - days[0].year, first - days[-1].year - 1, -1)
    moved = {shift: as_seconds(days + pd.DateOffset(years=shift)) for shift in shifts}
    covered = {shift: int(((day >= series.start - DAY) & (day < end)).sum()) for shift, day in moved.items()}

    def completed(matched: np.ndarray, candidate: np.ndarray) -> np.ndarray:
        return np.where((matched == end) & (candidate >= series.start) & (candidate < end), candidate, matched)

    matched = np.full(len(times), end)
    for shift in sorted(moved, key=lambda shift: (-covered[shift], shift != 0)):
        if covered[shift] and (matched == end).any():
            matched = completed(matched, moved[shift][day_of] + of_day)

    if (lacking := matched == end).any():
        # A change of zone, or a leap year cut to 8,760 hours, leaves up to a day at one end.
        nearby = [(moved[shift][day_of] + of_day + DAY * way) for shift in moved if covered[shift] for way in (-1, 1)]
        for candidate in nearby if series.span >= WEEK else []:
            matched = completed(matched, candidate)
        if (matched == end).any():
            raise _lacks_day(series, times[matched == end][0], lead)
        hours = lacking.sum() * (times[1] - times[0] if len(times) > 1 else series.step) / HOUR
        notes.append(f"{series.label} lacks {hours:.3g} h at its ends, which repeat the day beside them.")

    wanted, taken = _leap_days(times), _leap_days(matched)
    months = as_times(midnights).month
    if wanted > taken:
        notes.append(f"{series.label} has no 29 February, so its 28 February is used twice.")
    elif not taken and {2, 3} <= set(months) and _leap_days(np.arange(matched.min(), matched.max(), DAY // 2)):
        notes.append(f"{series.label}: 29 February is dropped, as {lead.path.name} has none.")
    return matched


def _lacks_day(series: Series, time: int, lead: Series) -> InputError:
    rows = f"has {len(series.values):,} rows, from {written(series.start)} to {written(series.start + series.span)}"
    key, day, cure = f"profiles.{series.name}", pd.Timestamp(time, unit="s"), ""
    if series.calendar == "none" and not series.in_network:
        cure = f", or set {key}.step_minutes or .start"
    elif series.span < lead.span and not series.in_network:
        cure = f", or set {key}.repeat to true if it stands for all other days too"
    return InputError(
        f"{series.path} {rows}, and so nothing for {day.day} {day:%B}, which is among the "
        f"{len(lead.values):,} rows of {lead.path.name}. Give them the same days{cure}."
    )


def _leap_days(times: np.ndarray) -> int:
    days = as_times(np.unique(times // DAY) * DAY)
    return int(((days.month == 2) & (days.day == 29)).sum())
