"""A meter's readings from Green Button XML, which is an Atom feed in the schema of NAESB's ESPI."""

import calendar
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.limits import CELLS, ROWS
from pypsa_mgplan.io.tables.read import Table
from pypsa_mgplan.io.timeseries.series import DAY, HOUR, MINUTE, as_times, minutes
from pypsa_mgplan.io.xml_text import XmlReader

_CURE = "Download the interval data again."
_WATTS, _WATT_HOURS = 38, 72
# By `flowDirection`. The names tell the load from the rest, as in a meter's CSV.
_FLOWS = {0: "usage", 1: "usage", 4: "net usage", 19: "received"}
_ELECTRICITY = (0, 1, 2)  # By `commodity`: not stated, or metered on either side of the transformer.
_REGISTERS = (1, 2, 3, 9)  # By `accumulationBehaviour`.
_LAST_SECOND = 7_258_118_400  # Of the year 2199. Later times are in milliseconds, or damaged.
_NO_DAYLIGHT_SAVING = (0, 0xFFFFFFFF)


class _Reading(NamedTuple):
    line: int
    start: float  # In seconds of UTC.
    duration: float
    value: float


@dataclass
class _Entry:
    """An entry of the feed, with the fields of whatever it holds."""

    links: defaultdict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    reading_type: dict[str, int] | None = None
    readings: list[_Reading] = field(default_factory=list)

    @property
    def address(self) -> str:
        return next(iter(self.links["self"] or self.links["up"]), "")


class _Feed(XmlReader):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.entries = [_Entry()]
        self.local_time: dict[str, int] = {}
        self._text: list[str] = []
        self._reading: dict[str, float] = {}
        self._count = 0

    def start(self, name: str, attributes: dict[str, str]) -> None:
        self._text = []
        if name == "entry":
            self.entries.append(_Entry())
            ROWS.require(len(self.entries), self.path)
        elif name == "link":
            self.entries[-1].links[attributes.get("rel", "")].append(attributes.get("href", "").strip().rstrip("/"))
        elif name == "ReadingType":
            self.entries[-1].reading_type = {}
        elif name == "IntervalReading":
            self._reading = {}

    def text(self, text: str) -> None:
        self._text.append(text)

    def end(self, name: str) -> None:
        entry, parent, text = self.entries[-1], "".join(self.parents[-1:]), "".join(self._text).strip()
        self._text = []
        if name == "IntervalReading":
            self._count += 1
            ROWS.require(self._count, self.path)
            fields = (self._reading.get(key, np.nan) for key in ("start", "duration", "value"))
            entry.readings.append(_Reading(self.line, *fields))
        elif not text:
            return
        elif (parent, name) in (("timePeriod", "start"), ("timePeriod", "duration"), ("IntervalReading", "value")):
            self._reading[name] = self._number(name, text)
        elif parent == "ReadingType" and entry.reading_type is not None and re.fullmatch(r"[-+]?[0-9]{1,9}", text):
            entry.reading_type[name] = int(text)
        elif parent == "ReadingType" and name == "powerOfTenMultiplier":
            raise InputError(f"{self.path}, line {self.line}: <{name}> is '{text[:40]}', and no whole number. {_CURE}")
        elif parent == "LocalTimeParameters" and name in ("tzOffset", "dstOffset"):
            self.local_time[name] = round(self._number(name, text))
        elif parent == "LocalTimeParameters" and re.fullmatch(r"[0-9A-Fa-f]{1,8}", text):
            self.local_time[name] = int(text, 16)

    def _number(self, name: str, text: str) -> float:
        if not re.fullmatch(r"[-+]?[0-9]{1,15}(\.[0-9]*)?", text):
            raise InputError(f"{self.path}, line {self.line}: <{name}> is '{text[:40]}', and no number. {_CURE}")
        return float(text)


class _Channel(NamedTuple):
    meter: str
    flow: str
    is_energy: bool


def read_green_button(text: str, path: Path, notes: list[str]) -> Table:
    """A row for each interval, with its mean power in a column for each meter and direction."""
    feed = _Feed(path)
    feed.parse(text, _CURE)
    channels = _channels(feed.entries, path, notes)
    step = int(min(readings.duration.min() for readings in channels.values()))
    ROWS.require(sum(readings.duration.sum() for readings in channels.values()) / step, path)
    flows, numbered, columns = Counter(channel.flow for channel in channels), Counter[str](), {}
    for channel, readings in channels.items():
        numbered[channel.flow] += 1
        name = channel.flow + (f" of meter {numbered[channel.flow]}" if flows[channel.flow] > 1 else "")
        columns[f"{name} (kw)"] = _on_steps(readings, step, path, notes)
    starts = pd.concat([readings.line for readings in columns.values()]).groupby(level=0).first()
    CELLS.require(len(starts) * len(columns), path)
    cells = {"time": _written_times(starts.index.to_numpy(), feed.local_time, path)}
    for name, readings in columns.items():
        cells[name] = ["" if np.isnan(kw) else repr(kw) for kw in readings.kw.reindex(starts.index).tolist()]
    return Table(path, pd.DataFrame(cells, starts.to_numpy(), dtype=object), decimal_comma=False)


def _channels(entries: list[_Entry], path: Path, notes: list[str]) -> dict[_Channel, pd.DataFrame]:
    """The readings of electricity by the hour or less, in kW."""
    if not any(entry.readings for entry in entries):
        raise InputError(f"{path}: there is no <IntervalReading> in it. Download Green Button's usage, not its bills.")
    parts: defaultdict[_Channel, list[pd.DataFrame]] = defaultdict(list)
    left_out: Counter[str] = Counter()
    for meter, kind, listed in _typed_readings(entries, path):
        readings = pd.DataFrame(listed).fillna({"duration": kind.get("intervalLength", np.nan)})
        if reason := _unfit(kind, readings):
            left_out[reason] += len(readings)
            continue
        is_timed = readings.start.between(1, _LAST_SECOND) & (readings.duration >= 1) & (readings.duration % 1 == 0)
        if not is_timed.all():
            line = readings.line[~is_timed].iloc[0]
            raise InputError(f"{path}, line {line}: the reading needs a <start> and a <duration> in seconds. {_CURE}")
        if abs(power := kind.get("powerOfTenMultiplier", 0)) > 12:
            raise InputError(f"{path}: <powerOfTenMultiplier> is {power}, which no unit has. {_CURE}")
        if (is_long := readings.duration > HOUR).any():
            left_out["of more than an hour each"] += int(is_long.sum())
        is_energy = kind["uom"] == _WATT_HOURS
        kw = readings.value * 10.0**power / 1e3 * (HOUR / readings.duration if is_energy else 1)
        if not is_long.all():
            channel = _Channel(meter, _FLOWS[kind.get("flowDirection", 0)], is_energy)
            parts[channel].append(readings.assign(kw=kw)[~is_long])
    # Demand may be an interval's highest rather than its mean.
    for channel in [
        channel for channel in parts if not channel.is_energy and channel._replace(is_energy=True) in parts
    ]:
        left_out["of demand beside those of energy"] += sum(map(len, parts.pop(channel)))
    reasons = ", and ".join(f"{count:,} readings {reason}" for reason, count in left_out.items())
    if not parts:
        raise InputError(f"{path}: it has only {reasons}. Download the use of electricity by the hour or less.")
    if left_out:
        notes.append(f"{path.name}: left out {reasons}.")
    return {channel: pd.concat(readings, ignore_index=True) for channel, readings in parts.items()}


def _unfit(kind: dict[str, int], readings: pd.DataFrame) -> str:
    """Why these readings are no use of electricity, if they are none."""
    if kind.get("uom") not in (_WATTS, _WATT_HOURS) or kind.get("commodity", 0) not in _ELECTRICITY:
        return "that are not electricity in Wh or W"
    if kind.get("flowDirection", 0) not in _FLOWS:
        return "that are neither delivered, received nor net"
    # Some utilities call their intervals a register too, so the values decide.
    values = readings.sort_values("start").value
    if kind.get("accumulationBehaviour") in _REGISTERS and values.is_monotonic_increasing and values.nunique() > 1:
        return "of a rising register"
    return ""


def _typed_readings(entries: list[_Entry], path: Path) -> list[tuple[str, dict[str, int], list[_Reading]]]:
    """Each meter's readings with their type: by the feed's links, or else by the type that stands before them."""
    types = [entry.reading_type for entry in entries if entry.reading_type is not None]
    by_address = {entry.address: entry.reading_type for entry in entries if entry.reading_type is not None}
    # A MeterReading links to its type, and its address is where those of its blocks begin.
    linked: dict[str, dict[str, int]] = {}
    for entry in entries:
        related = entry.links["related"]
        if len(kinds := [by_address[link] for link in related if link and link in by_address]) == 1:
            linked |= dict.fromkeys(filter(None, [entry.address, *related]), kinds[0])
    all_alike = bool(types) and all(kind == types[0] for kind in types)
    groups: dict[tuple[str, int], tuple[str, dict[str, int], list[_Reading]]] = {}
    before: list[dict[str, int]] = []
    after_readings = False
    for entry in entries:
        if entry.reading_type is not None:
            before = [] if after_readings else before
            before.append(entry.reading_type)
            after_readings = False
        if not entry.readings:
            continue
        after_readings = True
        owners = [entry.address, *entry.links["up"], entry.address.partition("/IntervalBlock")[0]]
        kind = next((linked[owner] for owner in owners if owner in linked), None)
        if kind is None and not all_alike and len(before) != 1:
            raise InputError(
                f"{path}, line {entry.readings[0].line}: no one <ReadingType> gives these readings their unit. "
                "Download one meter at a time, or as CSV."
            )
        kind = (types[0] if all_alike else before[0]) if kind is None else kind
        meter = "".join(re.findall(r"UsagePoint/([^/]+)", entry.address)[:1])
        groups.setdefault((meter, id(kind)), (meter, kind, []))[2].extend(entry.readings)
    return list(groups.values())


def _on_steps(readings: pd.DataFrame, step: int, path: Path, notes: list[str]) -> pd.DataFrame:
    """By the start of each step. Where a time is given at two resolutions, the finer counts."""
    if (uneven := readings.duration % step != 0).any():
        line, duration = readings.line[uneven].iloc[0], readings.duration[uneven].iloc[0]
        raise InputError(
            f"{path}, line {line}: a reading of {minutes(duration)} among those of {minutes(step)}. {_CURE}"
        )
    steps = readings.loc[readings.index.repeat((readings.duration // step).astype(int))]
    steps = steps.assign(start=(steps.start + step * steps.groupby(level=0).cumcount()).astype("int64"))
    steps = steps[steps.duration == steps.groupby("start").duration.transform("min")]
    if (held := int((steps.duration > step).sum())) > 0:
        notes.append(f"{path.name}: {held:,} steps of {minutes(step)} take the mean power of a longer reading.")
    steps = steps.sort_values("kw", key=np.isnan, kind="stable")
    steps = steps[~(steps.kw.isna() & steps.start.duplicated())].drop_duplicates(["start", "kw"])
    if (twice := steps.start.duplicated()).any():
        raise InputError(
            f"{path}, line {steps.line[twice].iloc[0]}: the reading's time also has another value. "
            "Download one meter at a time, or delete the wrong reading."
        )
    return steps.set_index("start")


def _written_times(utc: np.ndarray, local_time: dict[str, int], path: Path) -> list[str]:
    """The meter's wall clock with its offset, or UTC if the feed does not say where the meter is."""
    standard, saving = local_time.get("tzOffset", 0), local_time.get("dstOffset", 0)
    if abs(standard) > 14 * HOUR or not 0 <= saving <= 2 * HOUR or standard % MINUTE or saving % MINUTE:
        raise InputError(f"{path}: <tzOffset> and <dstOffset> are no time zone in seconds. {_CURE}")
    offsets = np.full(len(utc), standard)
    rules = [local_time.get(name, 0) for name in ("dstStartRule", "dstEndRule")]
    if saving and not any(rule in _NO_DAYLIGHT_SAVING for rule in rules):
        years = as_times(utc + standard).year.to_numpy()
        for year in np.unique(years).tolist():
            begins = _change_of_clocks(rules[0], year, path) - standard
            ends = _change_of_clocks(rules[1], year, path) - standard - saving
            # South of the equator, summer time ends before it begins.
            is_summer = ((utc >= begins) ^ (utc >= ends)) ^ (ends < begins)
            offsets += saving * (is_summer & (years == year))
    zones = {
        offset: f"{'-' if offset < 0 else '+'}{abs(offset) // HOUR:02}:{abs(offset) % HOUR // MINUTE:02}"
        for offset in (standard, standard + saving)
    }
    wall = np.datetime_as_string((utc + offsets).astype("datetime64[s]")).tolist()
    return [time + zones[offset] for time, offset in zip(wall, offsets.tolist(), strict=True)]


def _change_of_clocks(rule: int, year: int, path: Path) -> int:
    """The wall-clock time that ESPI's DstRuleType packs into 32 bits."""
    month, operator, day = rule >> 28, rule >> 25 & 7, rule >> 20 & 31
    weekday, hour, second = rule >> 17 & 7, rule >> 12 & 31, rule & 0xFFF
    if not 1 <= month <= 12 or (operator and not weekday):
        raise InputError(f"{path}: {rule:08X} is no rule for daylight saving. Delete <dstOffset>, and set time_zone.")
    if operator:
        # The weekday on or after the stated day (1), the first to fifth of the month (2 to 6), or its last (7).
        last_week = calendar.monthrange(year, month)[1] - 6
        earliest = day if operator == 1 else min(1 + 7 * (operator - 2), last_week)
        day = earliest + (weekday - 1 - calendar.weekday(year, month, 1) - (earliest - 1)) % 7
    return calendar.timegm((year, month, 1, 0, 0, 0)) + (day - 1) * DAY + hour * HOUR + second
