"""From the times of a table's rows to even steps on one clock, with short gaps filled."""

from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.limits import ROWS
from pypsa_mgplan.io.tables.read import Table
from pypsa_mgplan.io.timeseries import zones
from pypsa_mgplan.io.timeseries.series import DAY, HOUR, MINUTE, Clock, Source, as_times, minutes, written
from pypsa_mgplan.io.timeseries.stamps import Stamps
from pypsa_mgplan.io.zone_names import zone_named

_MOST_FILLED = 0.1


@dataclass(frozen=True)
class Steps:
    places: np.ndarray  # The step of each row.
    start: int
    step: int
    clock: Clock


def even_steps(
    table: Table, stamps: Stamps, source: Source, site_zone: tzinfo | None, usual_step: int, key: str, notes: list[str]
) -> Steps:
    """The steps run on the clock of the earliest row, without daylight saving."""
    name, wall, offsets = table.path.name, stamps.seconds, stamps.offsets
    newest_first = np.sign(np.diff(wall)).sum() < 0
    order = slice(None, None, -1 if newest_first else 1)
    wall, offsets = wall[order], None if offsets is None else offsets[order]
    step = _commonest_step(wall if offsets is None else wall - offsets) or usual_step
    if step > DAY:
        raise InputError(f"{table.path}: its times are {step / DAY:g} days apart. Give a value for each hour or less.")
    if stamps.date_order:
        notes.append(f"{name}: dates are read {stamps.date_order.replace('_', ' ')}, from {written(wall.min())}.")
    if (wall % MINUTE == MINUTE - 1).all() or (step > MINUTE and ((wall + MINUTE) % step == 0).all()):
        wall, stamps = wall + MINUTE - wall % MINUTE, replace(stamps, ends=True)  # As in 00:14, 00:29.
    shift = step * _ends_intervals(stamps, wall, step, source, key, notes)

    if offsets is not None:
        times, clock = _by_offsets(wall, offsets)
        if stamps.names_site:
            clock = replace(clock, site_offset=int(offsets.min()), local=True)
    else:
        zone = zone_named(source.time_zone) if source.time_zone else site_zone
        if stamps.calendar == "real":
            # The end of the last interval before a change is written on the old clock by some, on the new by others.
            times, clock, told = _by_rules(wall - shift, step, zone)
            if shift and not _is_even(times + shift, step) and _is_even((late := _by_rules(wall, step, zone))[0], step):
                times, clock, told = late[0] - shift, late[1], late[2]
            times = times + shift
            notes.extend([f"{name}: {told}."] if told else [])
        else:
            times, clock = wall, Clock(None if zone is None else zones.standard_offset(zone, wall[0]))
        if source.time_zone:
            clock = replace(clock, local=bool(clock.utc_offset or clock.rules))
    if newest_first or (np.diff(times) < -HOUR).any():
        notes.append(f"{name}: the rows are put in the order of their times.")
    times = times[order] - shift
    return Steps(_places(table, times, step), int(times.min()), step, clock)


def even_clock(times: np.ndarray, step: int, zone: tzinfo | None) -> Clock:
    """The clock of local times that neither skip nor repeat an hour."""
    return _by_rules(times, step, zone)[1]


def _commonest_step(times: np.ndarray) -> int | None:
    gaps, counts = np.unique(np.diff(np.unique(times)), return_counts=True)
    return int(gaps[counts.argmax()]) if len(gaps) else None


def _is_even(times: np.ndarray, step: int) -> bool:
    return bool((np.diff(np.sort(times)) == step).all())


def _ends_intervals(stamps: Stamps, wall: np.ndarray, step: int, source: Source, key: str, notes: list[str]) -> bool:
    if source.stamps is not None:
        return source.stamps == "end"
    # A year of UTC on a clock one hour ahead also runs from 01:00 to 00:00.
    converted = stamps.offsets is not None and stamps.offsets[0] == step
    whole_days = step < DAY and wall.min() % DAY == step and wall.max() % DAY == 0 and not converted
    if stamps.ends or whole_days:
        notes.append(
            f"{source.path.name}: each time is taken as the end of its interval, so the first starts at "
            f"{written(wall.min() - step)[-5:]}. If not, set {key}.stamps to start."
        )
    return stamps.ends or whole_days


def _by_offsets(wall: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, Clock]:
    utc = wall - offsets
    first, standard = int(offsets[utc.argmin()]), int(offsets.min())
    shown = zones.rules_shown(wall, _commonest_step(utc) or HOUR) if np.ptp(offsets) else None
    return utc + first, Clock(first, first - standard, shown[0] if shown else None, local=bool(offsets.any()))


def _by_rules(wall: np.ndarray, step: int, zone: tzinfo | None) -> tuple[np.ndarray, Clock, str]:
    """Even times from local ones, their clock, and what the user should know of it."""
    rules, told = zone, ""
    utc = None if zone is None or step > HOUR else zones.to_utc(wall, zone)
    if (utc is None or np.ptp(wall - utc) == 0) and (shown := zones.rules_shown(wall, step)):
        rules, utc = shown[0], zones.to_utc(wall, shown[0])
        told = f"its times skip or repeat an hour as daylight saving does in {shown[1]}; every row is kept"
    elif utc is not None and np.ptp(wall - utc):
        if _is_even(wall, step):
            utc = None
        else:
            told = f"its times follow the daylight saving of {zone}; every row is kept"
    standard = None if zone is None else zones.standard_offset(zone, wall[0])
    if utc is None or rules is None:
        if zone is not None and step <= HOUR:
            told = f"its times never change for daylight saving, so they are taken as the standard time of {zone}"
        return wall, Clock(standard), told
    first = int((wall - utc)[utc.argmin()])
    summer = first - zones.standard_offset(rules, wall[0])
    changing = rules if summer or np.ptp(wall - utc) else None
    return utc + first, Clock(None if standard is None else standard + summer, summer, changing), told


def _places(table: Table, times: np.ndarray, step: int) -> np.ndarray:
    lines, order = table.cells.index, np.argsort(times, kind="stable")
    gaps = np.diff(times[order])
    # Three long steps alike in a row are no gaps: filling them would misread energy per interval.
    longer = np.flatnonzero((gaps[2:] > step) & (gaps[2:] == gaps[1:-1]) & (gaps[2:] == gaps[:-2]))
    if len(wrong := longer if len(longer) else np.flatnonzero(gaps % step)):
        raise InputError(
            f"{table.path}, line {lines[order[wrong[0] + 1]]}: the time is {minutes(gaps[wrong[0]])} after the one "
            f"before, where most are {minutes(step)} apart. Give the whole file one step."
        )
    return (times - times.min()) // step


def fill_steps(
    values: np.ndarray, lines: np.ndarray, steps: Steps, source: Source, label: str, key: str, notes: list[str]
) -> np.ndarray:
    """A value for every step, from those of the rows, which are NaN where they are missing."""
    present = ~np.isnan(values)
    if not present.any():
        raise InputError(f"{source.path}: {label} has no values. Choose another column with {key}.column.")
    count = int(steps.places.max()) + 1
    places, first, owner = np.unique(steps.places[present], return_index=True, return_inverse=True)
    values, lines = values[present], lines[present]
    if (differs := values != values[first][owner]).any():
        row = differs.argmax()
        raise InputError(
            f"{source.path}, line {lines[row]}: its time is also that of line {lines[first[owner[row]]]}, with another "
            f"value. Keep one meter's rows, give each its time of day, or set {key}.time_zone if the clocks went back."
        )
    if repeats := len(values) - len(places):
        notes.append(f"{label}: {repeats:,} rows that repeat a time and its value are dropped.")
    values, lines = values[first], lines[first]
    if len(places) == count:
        return values

    edges = np.concatenate([[-1], places, [count]])
    after = np.flatnonzero(np.diff(edges) > 1)
    begins, lengths = edges[after] + 1, np.diff(edges)[after] - 1
    times = as_times(steps.start + begins * steps.step)
    # Many exports leave out 29 February to keep to 8,760 hours.
    leap = (times.month == 2) & (times.day == 29) & (lengths * steps.step == DAY) & (begins >= lengths)
    if (long := ~leap & (lengths * steps.step > source.max_gap_hours * HOUR)).any():
        gap = long.argmax()
        raise InputError(
            f"{source.path}, near line {lines[min(after[gap], len(lines) - 1)]}: {label} has no values for "
            f"{lengths[gap] * steps.step / HOUR:,g} h from {times[gap]:%Y-%m-%d %H:%M}. Fill the gap, or raise "
            f"{key}.max_gap_hours from {source.max_gap_hours:g}."
        )
    if (missing := int(lengths[~leap].sum())) > _MOST_FILLED * count:
        raise InputError(
            f"{source.path}, near line {lines[min(after[0], len(lines) - 1)]}: {label} lacks {missing:,} of its "
            f"{count:,} steps, and no more than {_MOST_FILLED:.0%} are filled. Fill the gaps."
        )
    ROWS.require(count, source.path)
    filled = np.interp(np.arange(count), places, values)
    # A straight line through a longer gap would lose the day's shape.
    per_day, copied = DAY // steps.step, lengths * steps.step > Source.max_gap_hours * HOUR
    for begin, length in zip(begins[copied], lengths[copied], strict=True):
        if begin >= per_day:
            filled[begin : begin + length] = np.resize(filled[begin - per_day : begin], length)
        elif begin + length + per_day <= count:
            filled[begin : begin + length] = np.resize(filled[begin + length :][:per_day][::-1], length)[::-1]
    if leap.any():
        notes.append(f"{label}: 29 February is missing, and repeats the day before.")
    if missing:
        way = "by straight lines" + ", and longer ones from the day beside them" * bool((copied & ~leap).any())
        notes.append(
            f"{label}: {missing:,} of {count:,} steps are missing, in {(~leap).sum():,} gap(s) of up to "
            f"{minutes(lengths[~leap].max() * steps.step)}, the first at {times[~leap][0]:%Y-%m-%d %H:%M}. "
            f"They are filled {way}."
        )
    return filled
