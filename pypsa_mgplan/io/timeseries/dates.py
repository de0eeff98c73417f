"""Dates and times of day as people write them."""

import calendar
import re
from collections.abc import Callable
from typing import NoReturn

import numpy as np
import pandas as pd

from pypsa_mgplan.io.timeseries.series import DAY, HOUR, MINUTE, UNDATED_LEAP_START, UNDATED_START
from pypsa_mgplan.io.timeseries.zone_labels import LABEL

_MONTHS = {name[:3]: number for number, name in enumerate(
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"], 1
)}  # fmt: skip
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
DATE = (
    rf"(?:\d{{4}}|\d\d?)(?:[-/.] ?\d\d?[-/.] ?|[-/. ]+{_MONTH}[-/., ]+)(?:\d{{4}}|\d\d?)(?![\d:])\.?"
    rf"|{_MONTH}[-/. ]+\d\d?[-/., ]+(?:\d{{4}}|\d\d)(?![\d:])"
    r"|(?:19|20|21)\d{6}"
    r"|\d\d?/\d\d?(?= +\d\d?:)"  # EnergyPlus writes no year.
)
_TIME = (
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:\.\d+)?))?)?\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<utc>z|utc|gmt(?=\s*[-+]))?(?:[a-z]{1,3}t(?=\s*[-+]))?"
    r"\s*(?:(?P<sign>[-+])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?)?"
    rf"\s*(?:[(\[]?(?P<label>{LABEL}|[a-z]{{1,3}}t)[)\]]?)?"
)
# The end of an interval, and the zone that may stand after both its times.
_UNTIL = re.compile(
    rf"(:\d\d(?: ?[ap]m)?)( ?(?:z|{LABEL}))? (?:-|–|to|bis) {_WEEKDAY}(?:\d|{_MONTH}).*?( \(?{LABEL}\)?)?$"
)
STAMP = rf"^{_WEEKDAY}(?P<date>{DATE})(?:[t\s:,_]*(?P<time>\d.*))?$"
TIME_OF_DAY = r"^\d\d?:\d\d|^\d\d? ?[ap]m$"
_ORDERS = {"day_first": (2, 1, 0), "month_first": (2, 0, 1), "year_first": (0, 1, 2)}

# Stops with a message on the first of the marked rows.
Refuse = Callable[[np.ndarray, str], NoReturn]


def plain(text: pd.Series) -> pd.Series:
    """In lower case, with plain single spaces, and of an interval such as `00:00 - 00:15` only its start."""
    cells = [" ".join(cell.lower().split()) for cell in text]
    return pd.Series([_UNTIL.sub(_start, cell) for cell in cells], text.index, dtype=object)


def _start(interval: re.Match[str]) -> str:
    return interval[1] + (interval[2] or interval[3] or "")


def labels_beside(text: pd.Series) -> np.ndarray:
    """The name of a zone after each time of day, or an empty one."""
    rows, distinct = pd.factorize(text)
    labels = pd.Series(distinct, dtype=object).str.extract(f"^{_TIME}$", flags=re.ASCII).label
    return labels.fillna("").to_numpy(object)[rows]


def times_of_day(text: pd.Series, refuse: Refuse) -> tuple[np.ndarray, np.ndarray, bool]:
    """Seconds after midnight, offsets from UTC (NaN where none is written), and whether any is 24:00."""
    rows, distinct = pd.factorize(text)
    parts = pd.Series(distinct, dtype=object).str.extract(f"^{_TIME}$", flags=re.ASCII)
    hour, minute, second, zone_hour, zone_minute = (
        parts[name].astype(float).fillna(0).to_numpy()
        for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    halved = parts.half.notna().to_numpy()
    wrong = parts.hour.isna().to_numpy() | (minute > 59) | (second > 60) | (halved & (hour > 12)) | (zone_hour > 14)
    hour = np.where(halved, hour % 12 + 12 * (parts.half == "p"), hour)
    seconds = hour * HOUR + minute * MINUTE + np.round(second)
    if (wrong := wrong | (seconds > DAY)).any():
        refuse(wrong[rows], "is not a time. Write it as 2024-01-31 13:00")
    offset = np.where(parts.sign == "-", -1, 1) * (zone_hour * HOUR + zone_minute * MINUTE)
    offset = np.where(parts.sign.notna() | parts.utc.notna(), offset, np.nan)
    return seconds.astype("int64")[rows], offset[rows], bool((seconds == DAY).any())


def days(text: pd.Series, order: str | None, key: str, refuse: Refuse) -> tuple[np.ndarray, str | None, bool]:
    """The start of each date; the order of its parts, if that had to be inferred; and whether it has a year."""
    rows, distinct = pd.factorize(text)
    parts = [_parts(date) for date in distinct]
    if not all(has_year := [len(date) == 3 for date in parts]) and any(has_year):
        refuse(~np.array(has_year)[rows], "has no year, unlike other rows. Write it as 2024-01-31 13:00")
    readings = {name: np.array([_day(date, name) for date in parts]) for name in ([order] if order else _ORDERS)}
    valid = {name: read for name, read in readings.items() if not np.isnan(read).any()}
    if not valid:
        nearest = min(readings.values(), key=lambda read: np.isnan(read).sum())
        cure = f"is not a date that is {order}. Check {key}.date_order" if order else "is not a date. Correct it"
        refuse(np.isnan(nearest)[rows], cure)
    # Of two readings, the right one goes from each day to the next.
    following = {name: int((np.diff(np.sort(read)) == DAY).sum()) for name, read in valid.items()}
    best = [name for name in valid if following[name] == max(following.values())]
    best = [name for name in best if name != "year_first"] or best
    if "day_first" in best and re.match(r"\d+\.", distinct[0]):
        best = ["day_first"]  # Nobody writes the month first with dots.
    if any((valid[name] != valid[best[0]]).any() for name in best):
        refuse(np.ones(len(rows), bool), f"may be day first or month first. Set {key}.date_order")
    evident = order is not None or len(parts[0][0]) == 4 or not "".join(parts[0]).isdigit()
    read = valid[best[0]].astype("int64")
    if not has_year[0]:
        times = pd.to_datetime(read, unit="s")
        read = typical_year(times.month.to_numpy(), times.day.to_numpy()).astype("int64")
    return read[rows], None if evident else best[0], has_year[0]


def typical_year(month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """The start of each day of a series without years, which may run on from December into January."""
    years = np.concatenate([[0], np.cumsum(np.diff(month) == -11)])
    leap = (month == 2) & (day == 29)
    first = UNDATED_LEAP_START.year - years[leap][0] if leap.any() else UNDATED_START.year
    return from_parts(first + years, month, day)


def from_parts(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """The start of each day, or NaN where there is no such day."""
    distinct, rows = np.unique(np.column_stack([year, month, day]), axis=0, return_inverse=True)
    return np.array([_midnight(*parts) for parts in distinct])[rows.ravel()]


def month_numbers(text: pd.Series) -> pd.Series:
    return text.map({cell: str(_MONTHS.get(cell.lower()[:3], cell)) for cell in text.unique()})


def _parts(date: str) -> list[str]:
    return [date[:4], date[4:6], date[6:]] if date.isdigit() else re.findall(r"\d+|[a-z]+", date)


def _day(parts: list[str], order: str) -> float:
    if len(parts) == 2:
        parts = [*parts, str(UNDATED_LEAP_START.year)]
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "year_first"
    elif parts[0].isalpha():
        order = "month_first"
    elif parts[1].isalpha() and order == "month_first":
        order = "day_first"
    year, month, day = (parts[place] for place in _ORDERS[order])
    if len(year) not in (2, 4):
        return np.nan
    century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
    return _midnight(century + int(year), _MONTHS.get(month[:3]) or int(month), int(day))


def _midnight(year: float, month: float, day: float) -> float:
    if not (1900 <= year <= 2200 and 1 <= month <= 12) or year % 1 or month % 1 or day % 1:
        return np.nan
    if not 1 <= day <= calendar.monthrange(int(year), int(month))[1]:
        return np.nan
    return calendar.timegm((int(year), int(month), int(day), 0, 0, 0))
