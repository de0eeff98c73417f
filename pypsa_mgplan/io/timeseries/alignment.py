"""Series from different years, time zones and steps, brought to the steps of one of them."""

import math
import re
from dataclasses import replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.timeseries import zones
from pypsa_mgplan.io.timeseries.series import DAY, HOUR, Series, as_seconds, as_times, minutes, written

# No site's clock is further from its sun, so a download beyond this is from somewhere else.
_NEARBY = 3 * HOUR + HOUR // 2
_MOST_SAMPLES = 60


def on_site_clock(series: list[Series], zone: tzinfo | None, notes: list[str]) -> list[Series]:
    """Each series on the clock of the first: the site's standard time, or summer time if that is where it starts."""
    lead = series[0]
    site, reason = _site_offset(series, zone)
    moved = []
    for one in series:
        clock, shift = one.clock, -one.clock.summer
        own = _own_offset(one)
        if clock.utc_offset is not None and site is not None:
            elsewhere = own is not None and abs(own - site) > _NEARBY
            shift = (own if own is not None and elsewhere else site) - clock.utc_offset
            if elsewhere:
                notes.append(f"{one.label} is from another part of the world, and keeps its own time of day.")
            elif shift != -clock.summer or (not clock.local and reason):
                offsets = (zones.offset_name(offset) for offset in (clock.utc_offset, site))
                way = "moved from {} to {}".format(*offsets) if shift else f"kept in {next(offsets)}"
                notes.append(f"{one.label} is {way}{reason}.")
        elif not clock.local and any(other.clock.local and other.calendar != "none" for other in series):
            raise InputError(
                f"{one.path}: its times are in UTC, and nothing says how far the other profiles' clock is from that. "
                "Set time_zone, as in Europe/Berlin or UTC-7."
            )
        elif not clock.local and one is lead:
            notes.append(
                f"{one.path.name} is in UTC, and so are the hours of any tariff. Set time_zone to change that."
            )
        moved.append(replace(one, start=one.start + shift + lead.clock.summer))
    return moved


def _own_offset(series: Series) -> int | None:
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
        if (offset := _own_offset(one)) is not None:
            return offset, f", going by the longitude of '{one.name}'. {cure}"
    if any(one.clock.local for one in series):
        for one in series:
            if one.clock.utc_offset is not None and (noon := _solar_noon(one)) is not None:
                return round(12 - noon) * HOUR + one.clock.utc_offset, f", going by the sun in '{one.name}'. {cure}"
    return None, ""


def _solar_noon(series: Series) -> float | None:
    """The hour around which a PV profile lies, if it is long and sunny enough to tell."""
    if not re.search(r"pv|solar|sun", series.name.lower()) or series.span < 7 * DAY or series.step > HOUR:
        return None
    middles = series.start + series.step * (np.arange(len(series.values)) + 0.5)
    centre = (series.values * np.exp(2j * np.pi * (middles % DAY) / DAY)).sum()
    return float(np.angle(centre) * 12 / np.pi % 24) if abs(centre) > 0.5 * np.abs(series.values).sum() else None


def require_sun_at_noon(series: Series, lead: Series, notes: list[str]) -> None:
    noon = _solar_noon(series)
    if noon is None or 9.5 <= noon - lead.clock.summer / HOUR <= 15.5:
        return
    found = f"{series.label} is highest around {int(noon):02}:{int(noon % 1 * 60):02}"
    if series.path != lead.path:
        raise InputError(
            f"profiles: {found}, so its clock is not that of {lead.path.name}. "
            f"Set profiles.{series.name}.time_zone to the file's clock, such as UTC, and time_zone to the site's."
        )
    if lead.clock.local:
        notes.append(f"{found}. If the file is not in local time, set each profile's time_zone, and the study's.")


def on_steps(series: Series, start: int, step: int, count: int, lead: Series, notes: list[str]) -> np.ndarray:
    """The mean of the series over each of these steps, on the same dates or else the same days of another year."""
    if series.step != step:
        way = "averaged" if series.step < step else "held"
        notes.append(f"{series.label} is {way} from steps of {minutes(series.step)} to {minutes(step)}.")
    elif (start - series.start) % step:
        notes.append(
            f"{series.label} is averaged over steps that begin {minutes((start - series.start) % step)} later."
        )
    samples = min(step // math.gcd(step, series.step, start - series.start), _MOST_SAMPLES * math.ceil(step / HOUR))
    times = start + ((np.arange(count * samples) + 0.5) * step / samples).astype("int64")
    if series.span == count * step and written(series.start)[5:] == written(start)[5:]:
        # Row for row, as two years of 8,760 hours are meant even if one of them is a leap year.
        found = times + series.start - start
    else:
        found = _same_days(series, times, lead, notes)
    years = np.unique(as_times(found[len(found) // 4 : len(found) * 3 // 4 + 1 : max(1, DAY * samples // step)]).year)
    if np.median(np.abs(found - times)) > DAY and "real" == series.calendar == lead.calendar:
        notes.append(
            f"{series.label} is taken from {' and '.join(map(str, years))}, and matched to {lead.path.name} by day of "
            "the year, so its weather and weekdays are not those of the same dates."
        )
    if series.span > count * step + 2 * DAY:
        notes.append(f"{series.label}: only the {count * step / DAY:.4g} days that {lead.path.name} covers are used.")
    values = series.values[(found - series.start) // series.step]
    return values if samples == 1 else values.reshape(count, samples).mean(axis=1)


def _same_days(series: Series, times: np.ndarray, lead: Series, notes: list[str]) -> np.ndarray:
    """For each time, the one in the series that stands for it."""
    end = series.start + series.span
    midnights, day_of = np.unique(times - times % DAY, return_inverse=True)
    days, of_day = as_times(midnights), times % DAY
    first, last = as_times(np.array([series.start, end])).year
    shifts = range(last - days[0].year, first - days[-1].year - 1, -1)
    moved = {shift: as_seconds(days + pd.DateOffset(years=shift)) for shift in shifts}
    covered = {shift: int(((day >= series.start - DAY) & (day < end)).sum()) for shift, day in moved.items()}
    found = np.full(len(times), end)
    for shift in sorted(moved, key=lambda shift: (-covered[shift], shift != 0)):
        if covered[shift] and (found == end).any():
            candidate = moved[shift][day_of] + of_day
            found = np.where((found == end) & (candidate >= series.start) & (candidate < end), candidate, found)

    if (lacking := found == end).any():
        # A change of zone, or a leap year cut to 8,760 hours, leaves up to a day at one end.
        nearby = [(moved[shift][day_of] + of_day + DAY * way) for shift in moved if covered[shift] for way in (-1, 1)]
        for candidate in nearby if series.span >= 7 * DAY else []:
            found = np.where((found == end) & (candidate >= series.start) & (candidate < end), candidate, found)
        if (found == end).any():
            rows = f"has {len(series.values):,} rows, from {written(series.start)} to {written(end)}"
            cure = f", or set profiles.{series.name}.step_minutes or .start" * (series.calendar == "none")
            day = as_times(times[found == end][:1])[0]
            raise InputError(
                f"{series.path} {rows}, and so nothing for {day.day} {day:%B}, which is among the "
                f"{len(lead.values):,} rows of {lead.path.name}. Give them the same days{cure}."
            )
        hours = lacking.sum() * (times[1] - times[0] if len(times) > 1 else series.step) / HOUR
        notes.append(f"{series.label} lacks {hours:.3g} h at its ends, which repeat the day beside them.")

    wanted, taken = _leap_days(times), _leap_days(found)
    months = as_times(midnights).month
    if wanted > taken:
        notes.append(f"{series.label} has no 29 February, so its 28 February is used twice.")
    elif not taken and {2, 3} <= set(months) and _leap_days(np.arange(found.min(), found.max(), DAY // 2)):
        notes.append(f"{series.label}: 29 February is dropped, as {lead.path.name} has none.")
    return found


def _leap_days(times: np.ndarray) -> int:
    days = as_times(np.unique(times // DAY) * DAY)
    return int(((days.month == 2) & (days.day == 29)).sum())
