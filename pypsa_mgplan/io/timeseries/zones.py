"""Time zones and daylight saving."""

from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from pypsa_mgplan.io.timeseries.series import HOUR, MINUTE, as_seconds, as_times

# One zone for each common set of dates and hours on which clocks change.
_RULES = {
    "America/New_York": "North America",
    "Europe/Helsinki": "eastern Europe",
    "Europe/Berlin": "central Europe",
    "Europe/London": "western Europe",
    "Australia/Sydney": "Australia",
    "Pacific/Auckland": "New Zealand",
    "America/Santiago": "Chile",
    "America/Mexico_City": "Mexico",
    "America/Sao_Paulo": "Brazil",
    "America/Asuncion": "Paraguay",
    "America/Havana": "Cuba",
    "Asia/Jerusalem": "Israel",
    "Asia/Beirut": "Lebanon",
    "Africa/Cairo": "Egypt",
    "Atlantic/Azores": "the Azores",
}
_NO_TIME = np.iinfo("int64").min


def offset_name(offset: int) -> str:
    hours, rest = divmod(abs(offset), HOUR)
    return "UTC" + (f"{'-' if offset < 0 else '+'}{hours}" if offset else "") + (f":{rest // MINUTE:02}" * bool(rest))


def offset_at(zone: tzinfo, utc: int) -> int:
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=int(utc))
    return int((moment.astimezone(zone).utcoffset() or timedelta()).total_seconds())


def standard_offset(zone: tzinfo, near: int) -> int:
    """The zone's offset in the winter of the year of `near`, whichever half of the world it lies in."""
    year = pd.Timestamp(int(near), unit="s").year
    return min(offset_at(zone, int(datetime(year, month, 15, tzinfo=UTC).timestamp())) for month in (1, 7))


def wall_clock(standard: np.ndarray, zone: tzinfo) -> np.ndarray:
    """What the zone's clocks show at these standard times."""
    utc = as_times(standard - standard_offset(zone, standard[0])).tz_localize("UTC")
    return as_seconds(utc.tz_convert(zone).tz_localize(None))


def to_utc(wall: np.ndarray, zone: tzinfo) -> np.ndarray | None:
    """None if the zone's clocks skip one of these times. Of a time that comes twice, the first is summer time."""
    times = as_times(wall)
    utc = as_seconds(times.tz_localize(zone, ambiguous=~times.duplicated(), nonexistent="NaT"))
    if (utc == _NO_TIME).any():
        return None
    # Some meters stay on summer time for the hour that is repeated, and so repeat the one after it.
    rows = np.flatnonzero(times.duplicated(keep="last"))
    hour_before = as_times(wall[rows] - HOUR).tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward")
    late = rows[hour_before.isna() & ~np.isin(utc[rows] - HOUR, utc)]
    return utc - HOUR * np.isin(np.arange(len(utc)), late)


def rules_shown(wall: np.ndarray, step: int) -> tuple[tzinfo, str] | None:
    """The zone, and its region, whose daylight saving best explains the skips and repeats in these times."""
    ordered = np.sort(wall)
    uneven = np.flatnonzero(np.diff(ordered) != step)
    if not len(uneven) or step > HOUR:
        return None
    # Only the surroundings of skips and repeats tell zones apart, and converting a whole year for each is slow.
    reach = 2 * HOUR // step + 2
    near = np.convolve(np.isin(np.arange(len(wall)), uneven), np.ones(2 * reach + 1))[reach:-reach] > 0
    sample, best = ordered[near], None
    fewest = _uneven_steps(sample, step)
    for name, region in _RULES.items():
        utc = to_utc(sample, ZoneInfo(name))
        if utc is not None and (left := _uneven_steps(utc, step)) < fewest and to_utc(wall, ZoneInfo(name)) is not None:
            best, fewest = (ZoneInfo(name), region), left
    return best


def _uneven_steps(times: np.ndarray, step: int) -> int:
    return int((np.diff(np.sort(times)) != step).sum())
