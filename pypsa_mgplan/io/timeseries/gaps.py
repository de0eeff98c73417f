"""A value for every step, where a file lacks some."""

import numpy as np

from pypsa_mgplan.errors import Caveat, InputError
from pypsa_mgplan.io.limits import ROWS
from pypsa_mgplan.io.timeseries.series import DAY, HOUR, Role, Source, as_times, minutes
from pypsa_mgplan.io.timeseries.steps import Steps

# The share of the steps that is filled: by default, and for a study that admits long gaps.
_USUAL_SHARE, _SHARE_WITH_LONG_GAPS = 0.1, 0.5
# A straight line through a longer gap would lose the day's shape.
LEAP_DAY_REPEATED = "29 February is missing, and repeats the day before."
_LONGEST_LINE = 4 * HOUR
# Further off, the season differs more than one working day does from another.
_MOST_DAYS_TO_SAME_WEEKDAY = 28
_SATURDAY = 5


def fill_steps(
    values: np.ndarray,
    lines: np.ndarray,
    steps: Steps,
    source: Source,
    role: Role | None,
    label: str,
    key: str,
    notes: list[str],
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
    if (missing := int(lengths[~leap].sum())) > (share := _most_filled(source)) * count:
        raise InputError(
            f"{source.path}, near line {lines[min(after[0], len(lines) - 1)]}: {label} lacks {missing:,} of its "
            f"{count:,} steps, and no more than {share:.0%} are filled. Fill the gaps, or set {key}.max_gap_share "
            f"to {np.ceil(100 * missing / count + 1e-6) / 100:g}."
        )
    ROWS.require(count, source.path)
    filled = np.interp(np.arange(count), places, values)
    is_copied = ~leap & (lengths * steps.step > _LONGEST_LINE)
    wanted = np.zeros(count, bool)
    for begin, length in zip(begins[is_copied], lengths[is_copied], strict=True):
        wanted[begin : begin + length] = True
    filled = filled[like_steps := _on_like_days(wanted, steps, by_weekday=role != "output")]
    for begin, length in zip(begins[leap], lengths[leap], strict=True):
        filled[begin : begin + length] = filled[begin - length : begin]
        notes.append(f"{label}: {LEAP_DAY_REPEATED}")
    if missing:
        days = "the nearest days" if role == "output" else "the nearest like days of the week"
        way = f", and those of over {_LONGEST_LINE // HOUR} h from {days}" * bool(
            (like_steps != np.arange(count)).any()
        )
        note = (
            f"{label}: {missing:,} of {count:,} steps are missing, in {(~leap).sum():,} gap(s) of up to "
            f"{minutes(lengths[~leap].max() * steps.step)}, the first at {times[~leap][0]:%Y-%m-%d %H:%M}. "
            f"They are filled by straight lines{way}."
        )
        notes.append(Caveat(note) if missing > _USUAL_SHARE * count else note)
    return filled


def _most_filled(source: Source) -> float:
    if source.max_gap_share is not None:
        return source.max_gap_share
    return _SHARE_WITH_LONG_GAPS if source.max_gap_hours > Source.max_gap_hours else _USUAL_SHARE


def _on_like_days(wanted: np.ndarray, steps: Steps, by_weekday: bool) -> np.ndarray:
    """By step, the one whose value it takes: itself, or if it is `wanted`, the same time of the nearest like day.

    A day is copied rather than several averaged, which would flatten its peaks.
    """
    count, per_day = len(wanted), DAY // steps.step
    taken, lacking = np.arange(count), np.flatnonzero(wanted)
    is_weekend = as_times(steps.start + steps.step * taken).day_of_week.to_numpy() >= _SATURDAY
    shifts = [sign * days for days in range(1, count // per_day + 1) for sign in (-1, 1)]
    near = shifts[: 2 * _MOST_DAYS_TO_SAME_WEEKDAY] if by_weekday else []
    same_weekday = [(days, True) for days in near if not days % 7]
    for days, alike in [*same_weekday, *((days, True) for days in near), *((days, False) for days in shifts)]:
        other = lacking + days * per_day
        within = other.clip(0, count - 1)
        fits = (other == within) & ~wanted[within] & (not alike or is_weekend[within] == is_weekend[lacking])
        taken[lacking[fits]] = other[fits]
        if not len(lacking := lacking[~fits]):
            break
    return taken
