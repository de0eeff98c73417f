"""From the times of a table's rows to even steps on one clock."""

from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import Caveat, InputError
from pypsa_mgplan.io.tables.read import Table
from pypsa_mgplan.io.timeseries import zone_labels, zones
from pypsa_mgplan.io.timeseries.series import DAY, HOUR, MINUTE, Clock, Source, minutes, written
from pypsa_mgplan.io.timeseries.stamps import Stamps
from pypsa_mgplan.io.zone_names import zone_named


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
    zone = zone_named(source.time_zone) if source.time_zone else None
    if offsets is None and stamps.zone_labels is not None:
        labels, stated = stamps.zone_labels[order], [one for one in (zone, site_zone) if one is not None]
        meaning = zone_labels.resolved(labels, wall, step, stated)
        written_in = f"{name}: its times are in {' and '.join(dict.fromkeys(labels)).upper()}"
        if isinstance(meaning, np.ndarray):
            offsets = meaning
            notes.append(f"{written_in}, which is read as {' and '.join(map(zones.offset_name, pd.unique(offsets)))}.")
        elif meaning is not None:
            zone = zone or meaning
        elif zone is None:
            cure = f"If that is wrong, set {key}.time_zone, and the study's"
            notes.append(Caveat(f"{written_in}, which is no single known zone, so they are taken as local. {cure}."))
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
        is_stated, zone = zone is not None, zone or site_zone
        if stamps.calendar == "real":
            # The end of the last interval before a change is written on the old clock by some, on the new by others.
            times, clock, told = _by_rules(wall - shift, step, zone)
            if shift and not _is_even(times + shift, step) and _is_even((late := _by_rules(wall, step, zone))[0], step):
                times, clock, told = late[0] - shift, late[1], late[2]
            times = times + shift
            notes.extend([f"{name}: {told}."] if told else [])
        else:
            times, clock = wall, Clock(None if zone is None else zones.standard_offset(zone, wall[0]))
        if is_stated:
            clock = replace(clock, local=bool(clock.utc_offset or clock.rules))
    if newest_first or (np.diff(times) < -HOUR).any():
        notes.append(f"{name}: the rows are put in the order of their times.")
    times = times[order] - shift
    return Steps(_places(table, times, step), int(times.min()), step, clock)


def on_one_clock(wall: np.ndarray, step: int, zone: tzinfo | None) -> tuple[np.ndarray, Clock]:
    """Local times on the clock of the earliest, without daylight saving; and that clock."""
    return _by_rules(wall, step, zone)[:2]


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
