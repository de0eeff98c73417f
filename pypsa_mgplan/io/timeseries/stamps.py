"""Which columns of a table hold its times, and the time that they give each row."""

import re
from dataclasses import dataclass, replace
from typing import Literal, NoReturn

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.tables.numerals import numbers_or_nan
from pypsa_mgplan.io.tables.read import Table
from pypsa_mgplan.io.timeseries import dates
from pypsa_mgplan.io.timeseries.series import DAY, HOUR, MINUTE, UNDATED_START, YEAR, as_times, second_of
from pypsa_mgplan.io.timeseries.zone_labels import LABEL, label_in

_STAMP_NAME = r"(?:time ?_?stamp|date ?[_/]?time|time|date|snapshot|datum|zeit|fecha)(?:[ _(]+utc\)?)?"
_PART_NAMES = {
    "year": r"year|yr|jahr|año",
    "month": r"month|mo|monat|mes",
    "day": r"day|dy|tag|día|dia",
    "hour": r"(?:hour|hr)(?:[ _]?(?:ending|end|beginning|start|of[ _]day))?|he|stunde|hora|heure|ora",
    "minute": r"minute|min",
    "period": r"(?:settlement[ _]?|trading[ _]?)?(?:period|interval)",
}
_COUNTER_NAME = r"hour[ _]of[ _]year|hours|step|index|row|t|#"
_END_NAME = r"(?<![a-z])(?:end|ending|ende|to|until|bis|he)(?![a-z])|end(?:time|date)|(?:time|interval|hour)end"
_UTC_NAME = r"(?<![a-z])(?:utc|gmt)(?![a-z]| ?[-+] ?\d)"
_ZONE_NAME = r"time[ _]?zone|tz(?:_cd)?|zeitzone|utc[ _]offset"
_EXCEL_EPOCH = -25_569 * DAY


@dataclass(frozen=True)
class Stamps:
    seconds: np.ndarray  # As written, on whatever clock that is.
    offsets: np.ndarray | None = None  # From UTC, where the file gives them.
    ends: bool = False  # Whether the file says that they end their intervals.
    calendar: Literal["real", "typical", "none"] = "real"
    date_order: str | None = None  # If inferred.
    names_site: bool = False  # Whether local times stand beside UTC, which says where the site is.
    zone_labels: np.ndarray | None = None  # By row, such as `est`.


@dataclass(frozen=True)
class TimeColumns:
    dates: list[str]  # With or without a time of day.
    times: list[str]
    parts: dict[str, str]
    counters: list[str]
    zones: list[str]

    @property
    def names(self) -> list[str]:
        return [*self.dates, *self.times, *self.parts.values(), *self.counters, *self.zones]


def time_columns(table: Table) -> TimeColumns:
    """Told by their content where they can be, since headers come in every language."""
    found = TimeColumns([], [], {}, [], [])
    for place, name in enumerate(table.cells):
        top = dates.plain(table.cells[name].iloc[:5])
        named = bool(re.fullmatch(_STAMP_NAME, name))
        part = next((part for part, pattern in _PART_NAMES.items() if re.fullmatch(pattern, name)), None)
        if re.fullmatch(_ZONE_NAME, name) or (name == "zone" and top.str.fullmatch(LABEL).all()):
            found.zones.append(name)
        elif top.str.match(dates.TIME_OF_DAY).mean() > 0.5:
            found.times.append(name)
        elif (top.str.match(dates.STAMP) & (named | ~top.str.fullmatch(r"[\d,]+\.?\d*"))).mean() > 0.5:
            found.dates.append(name)
        elif named and found.dates and "hour" not in found.parts and top.str.fullmatch(r"\d\d?").all():
            found.parts["hour"] = name
        elif named and found.dates and top.str.fullmatch(r"\d{1,4}|\d\d?[.h]\d\d").all():
            found.times.append(name)
        elif part is not None:
            found.parts.setdefault(part, name)
        elif named or (place == 0 and name == "column 1" and table.cells.shape[1] > 1):
            counted = numbers_or_nan(table.cells[name])
            if counted.notna().all() and (counted.diff().iloc[1:] == 1).all():
                found.counters.append(name)
            elif named:
                found.dates.append(name)
        elif re.fullmatch(_COUNTER_NAME, name):
            found.counters.append(name)
    if len(found.dates) > 1:  # A billing date may stand before the date of the interval.
        distinct = table.cells[found.dates].nunique()
        found.dates.sort(key=lambda name: 2 * distinct[name] < distinct.max())
    return found


def read_stamps(table: Table, columns: TimeColumns, order: str | None, key: str) -> Stamps | None:
    """None for a table without times. `key` is where the study can say more of the table."""
    if columns.dates:
        universal = [name for name in columns.dates if re.search(_UTC_NAME, name)]
        if columns.dates[:2] == ["time", "local_time"]:  # Renewables.ninja, with or without its opening lines.
            universal = ["time"]
        local = [name for name in columns.dates if name not in universal]
        stamps = _dated(table, _starting(universal or local), columns, order, key)
        if not universal:
            return stamps
        if stamps.offsets is None:
            stamps = replace(stamps, offsets=np.zeros(len(stamps.seconds), "int64"))
        if local and not stamps.ends and not _names_end(beside := _starting(local)):
            wall = _dated(table, beside, columns, order, key).seconds
            offsets = wall - stamps.seconds
            if np.ptp(offsets) <= HOUR and np.abs(offsets).max() <= 14 * HOUR and not (offsets % (15 * MINUTE)).any():
                return replace(stamps, seconds=wall, offsets=offsets, names_site=True)
        return stamps
    if {"month", "day"} <= columns.parts.keys():
        return _with_zone_labels(_from_parts(table, columns), table, columns, None, list(columns.parts.values()))
    if columns.times:
        name = _starting(columns.times)
        seconds, offsets, _ = dates.times_of_day(text := _time_text(table, name), _refusal(table, name))
        days_on = np.concatenate([[0], np.cumsum(np.diff(seconds) < -12 * HOUR)])
        ends = _names_end(name)
        stamps = Stamps(second_of(UNDATED_START) + days_on * DAY + seconds, ends=ends, calendar="none")
        return _with_zone_labels(_with_offsets(stamps, offsets, _refusal(table, name)), table, columns, text, [name])
    return None


def _names_end(name: str) -> bool:
    return bool(re.search(_END_NAME, name)) and not re.search("from|start|begin|von", name)


def _starting(names: list[str]) -> str:
    return next((name for name in names if not _names_end(name)), names[0])


def _refusal(table: Table, *names: str) -> dates.Refuse:
    def refuse(wrong: np.ndarray, problem: str) -> NoReturn:
        row = int(wrong.argmax())
        cells = " ".join(table.cells[name].iloc[row] for name in names)
        raise InputError(f"{table.path}, line {table.cells.index[row]}: '{cells[:60]}' {problem}.")

    return refuse


def _time_text(table: Table, name: str) -> pd.Series:
    # Alone in a column, 00:00-00:15 is an interval rather than an offset from UTC.
    text = dates.plain(table.cells[name]).str.replace(r"^(\d\d?:\d\d) ?[-–] ?\d\d?:\d\d$", r"\1", regex=True)
    return text.str.zfill(4) if text.str.fullmatch(r"\d{1,4}").all() else text


def _dated(table: Table, name: str, columns: TimeColumns, order: str | None, key: str) -> Stamps:
    refuse, text = _refusal(table, name), dates.plain(table.cells[name])
    ends, headers = _names_end(name), [name]
    if (counted := _serial(text)) is not None:
        if (counted.seconds % DAY).any() or counted.offsets is not None:
            return _with_zone_labels(replace(counted, ends=ends), table, columns, None, headers)
        # Whole days may have their time of day in another column.
        text = pd.Series(as_times(counted.seconds).strftime("%Y-%m-%d"), text.index, dtype=object)
    parts = text.str.extract(dates.STAMP, flags=re.ASCII)
    if parts.date.isna().any():
        refuse(parts.date.isna().to_numpy(), "is not a time. Write it as 2024-01-31 13:00")
    midnights, inferred, has_year = dates.days(parts.date, order, key, refuse)
    # Spreadsheets leave out a time of 00:00, and add one to a plain date.
    text = parts.time.astype(object).where(parts.time.notna(), "0")
    seconds, offsets, has_24 = dates.times_of_day(text, refuse)
    if not seconds.any() and columns.times:
        name = _starting(columns.times)
        refuse, ends, text = _refusal(table, name), _names_end(name), _time_text(table, name)
        headers.append(name)
        seconds, offsets, has_24 = dates.times_of_day(text, refuse)
        if ends and not has_24 and len(seconds) > 1 and seconds[0]:
            # An interval that ends at 00:00 may stand under the date on which it began.
            seconds = seconds + DAY * ((seconds == 0) & (midnights == np.roll(midnights, 1)))
    elif not seconds.any() and columns.parts.keys() & {"hour", "period"}:
        seconds, ends = _counted_hours(table, columns, midnights)
        headers += columns.parts.values()
    stamps = Stamps(midnights + seconds, None, ends or has_24, "real" if has_year else "typical", inferred)
    return _in_one_year(_with_zone_labels(_with_offsets(stamps, offsets, refuse), table, columns, text, headers))


def _with_offsets(stamps: Stamps, offsets: np.ndarray, refuse: dates.Refuse) -> Stamps:
    if 0 < np.isnan(offsets).sum() < len(offsets):
        refuse(np.isnan(offsets), "has no offset from UTC, unlike other rows. Write them all alike")
    return stamps if np.isnan(offsets[0]) else replace(stamps, offsets=offsets.astype("int64"))


def _with_zone_labels(
    stamps: Stamps, table: Table, columns: TimeColumns, times_of_day: pd.Series | None, headers: list[str]
) -> Stamps:
    """The zone beside each time, or else in a column of its own, or else in the header of the times."""
    labels = np.array([""]) if times_of_day is None else dates.labels_beside(times_of_day)
    if not any(labels) and columns.zones:
        labels = dates.plain(table.cells[columns.zones[0]]).to_numpy(object)
    if not any(labels):
        labels = np.full(len(stamps.seconds), next(filter(None, map(label_in, headers)), ""), object)
    if not any(labels):
        return stamps
    # Spreadsheets drop the label with a time of 00:00.
    return replace(stamps, zone_labels=pd.Series(labels, dtype=object).where(labels != "").bfill().ffill().to_numpy())


def _serial(text: pd.Series) -> Stamps | None:
    """Times that are written as numbers: a spreadsheet's days, or Unix seconds or milliseconds."""
    if not re.fullmatch(r"\d{5}(?:[.,]\d+)?|\d{10}|\d{13}", text.iloc[0]):
        return None
    numbers = numbers_or_nan(text.str.replace(",", ".")).to_numpy(float)
    if ((numbers > 25_000) & (numbers < 80_000)).all():
        return Stamps(np.round(numbers * DAY / MINUTE).astype("int64") * MINUTE + _EXCEL_EPOCH)
    for per_second in (1, 1_000):
        if ((numbers >= 1e9 * per_second) & (numbers < 4e9 * per_second)).all():
            return Stamps((numbers // per_second).astype("int64"), np.zeros(len(text), "int64"))
    return None


def _from_parts(table: Table, columns: TimeColumns) -> Stamps:
    named = [columns.parts[part] for part in ("year", "month", "day") if part in columns.parts]
    month_name = columns.parts["month"]
    numbered = replace(table, cells=table.cells.assign(**{month_name: dates.month_numbers(table.cells[month_name])}))
    *year, month, day = (numbered.numbers(name) for name in named)
    midnights = dates.from_parts(year[0], month, day) if year else dates.typical_year(month, day)
    if np.isnan(midnights).any():
        _refusal(table, *named)(np.isnan(midnights), "is not a date. Correct it")
    midnights = midnights.astype("int64")
    if columns.times:
        name = _starting(columns.times)
        seconds, _, ends = dates.times_of_day(_time_text(table, name), _refusal(table, name))
    else:
        seconds, ends = _counted_hours(table, columns, midnights)
    return _in_one_year(Stamps(midnights + seconds, None, ends, "real" if year else "typical"))


def _counted_hours(table: Table, columns: TimeColumns, midnights: np.ndarray) -> tuple[np.ndarray, bool]:
    """Seconds after midnight from numbered hours and minutes, or periods; and whether they end their intervals."""
    name = columns.parts.get("hour") or columns.parts.get("period")
    if name is None:
        return np.zeros(len(midnights), "int64"), False
    count = table.numbers(name)
    by_day = pd.Series(count).groupby(midnights)
    per_hour = 1 if "hour" in columns.parts else max(1, round(by_day.max().median() / 24))
    if (wrong := (count < 0) | (count > 25 * per_hour)).any():
        _refusal(table, name)(wrong, "is not an hour of the day. Number the hours 0 to 23, or 1 to 24")
    ending = _names_end(name)
    if "minute" in columns.parts:
        minute = table.numbers(columns.parts["minute"])
        if (wrong := (minute < 0) | (minute > 60)).any():
            _refusal(table, columns.parts["minute"])(wrong, "is not a minute of the hour. Number them 0 to 59")
        if count.min() == 1 and count.max() == 24:  # The first hour of the day is hour 1.
            count, minute = count - 1, minute if minute.any() else minute + 60
        return np.round(count * HOUR + minute * MINUTE).astype("int64"), bool(minute.max() == 60 or count.max() == 24)
    if (count % 1).any() or count.min() == 0 or not (ending or count.max() >= 24 * per_hour):
        return np.round(count * HOUR / per_hour).astype("int64"), ending
    # Markets count on through a day of 23 or 25 hours, where the clock skips or repeats its third.
    last, size = by_day.transform("max").to_numpy(), by_day.transform("size").to_numpy()
    month = as_times(midnights).month.to_numpy()
    short = (last == 23 * per_hour) & (size == last) & (midnights < midnights.max()) & np.isin(month, (3, 4, 9, 10))
    repeated = np.where(month == 11, 2, 3) * per_hour  # North America repeats its second.
    count = count + per_hour * (short & (count > 2 * per_hour))
    count = count - per_hour * ((last == 25 * per_hour) & (count > repeated))
    return np.round(count * HOUR / per_hour).astype("int64"), True


def _in_one_year(stamps: Stamps) -> Stamps:
    """A typical meteorological year takes each month from another year."""
    if np.ptp(stamps.seconds) < YEAR + 30 * DAY or len(stamps.seconds) < 8_760:
        return stamps
    times = as_times(stamps.seconds - stamps.ends)
    month, day = times.month.to_numpy(), times.day.to_numpy()
    if (np.diff(month) < 0).any() or (np.diff(times.year)[np.diff(month) == 0] != 0).any():
        return stamps
    of_day = (stamps.seconds - stamps.ends) % DAY + stamps.ends
    return replace(stamps, seconds=dates.typical_year(month, day).astype("int64") + of_day, calendar="typical")
