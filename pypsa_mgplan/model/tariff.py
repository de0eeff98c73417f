"""Prices by step, and the months of a bill."""

import math
from calendar import month_name

import numpy as np
import pandas as pd

from pypsa_mgplan.config.keys import Period, Price
from pypsa_mgplan.config.schema import Grid, Study
from pypsa_mgplan.config.tariff import Charge
from pypsa_mgplan.errors import Caveat, InputError
from pypsa_mgplan.io.rates import WEEK_BY_MONTH
from pypsa_mgplan.io.timeseries.profiles import Profiles
from pypsa_mgplan.io.timeseries.series import DAY, HOUR, WEEK, as_seconds, as_times
from pypsa_mgplan.model.problem import HOURS_PER_YEAR, BillingMonth
from pypsa_mgplan.model.steps import hours_of

MONTHS, WEEKDAYS = 12, 5
_LONGEST_MONTH_HOURS = 31 * 24 + 1  # with the hour by which the clocks go back
# A month that lacks no more than three days has most likely seen its peak, and is billed whole.
WHOLE_MONTH = 0.9
_NO_PERIOD = -1


def energy_prices(study: Study) -> dict[str, Price]:
    """Those that the study has, by key."""
    stated = {f"grid.{key}": getattr(study.grid, key, None) for key in ("buy_per_kwh", "sell_per_kwh")}
    return {
        key: price for key, price in (stated | {"retail_per_kwh": study.retail_per_kwh}).items() if price is not None
    }


def has_seasons(study: Study) -> bool:
    """Whether a price or a demand charge changes from month to month."""
    return _varies(study, axis=0) or (study.grid is not None and bool(np.ptp(study.grid.demand_per_kw_month)))


def has_weekends(study: Study) -> bool:
    """Whether a price changes with the day of the week."""
    return _varies(study, axis=1)


def under_tariff(profiles: Profiles, study: Study, notes: list[str]) -> Profiles:
    """The profiles over a year, if they are a day or a week that would see only a part of the tariff."""
    stated = study.profiles.values() if isinstance(study.profiles, dict) else []
    if profiles.period is None or any(getattr(source, "repeat", None) is False for source in stated):
        return profiles
    # A tariff that is given for these days alone says nothing of the others.
    if any((_last_match(_periods(price)) == _NO_PERIOD).any() for price in _tariffs(study).values()):
        return profiles
    if not (has_seasons(study) or (profiles.period == DAY and has_weekends(study))):
        return profiles
    year, period = profiles.over_a_year(), "week" if profiles.period == WEEK else "day"
    notes.append(
        f"The tariff changes over the year, so the profiles' one {period} is repeated over all of "
        f"{year.values.index[0].year}."
    )
    return year


def tariff_notes(study: Study, profiles: Profiles) -> list[str]:
    """The parts of the tariff that no step pays."""
    notes, times = list[str](), _hours_in_steps(profiles)
    for key, price in _tariffs(study).items():
        periods = _periods(price)
        holding = _at(_last_match(periods), times)
        for number, period in enumerate(periods):
            if number in holding:
                continue
            if number not in _last_match(periods):
                reason = "is always overruled, as the last period that matches holds"
            elif _at(schedule_of(period), times).any():
                reason = "is overruled by later ones at each step of the profiles"
            else:
                reason = f"matches no step from {times.min():%a %d %b %H:%M} to {times.max():%a %d %b %H:%M}"
            notes.append(Caveat(f"{key}: period {number + 1} {reason}. Its price is not used."))
    unseen = ", ".join(month_name[month] for month in range(1, MONTHS + 1) if month not in times.month)
    if unseen and study.grid is not None and np.ptp(study.grid.demand_per_kw_month):
        notes.append(Caveat(f"grid.demand_per_kw_month: no step lies in {unseen}. The other months' rates stand in."))
    return notes


def billing_months(grid: Grid, profiles: Profiles) -> tuple[BillingMonth, ...]:
    """A bill for each month that the site's clocks show, weighted so that they make twelve a year."""
    times, rates = profiles.local_times, np.broadcast_to(grid.demand_per_kw_month, MONTHS)
    by_month = pd.Series(times).groupby(times.to_period("M")).indices
    months, steps = np.array([month.month - 1 for month in by_month]), list(by_month.values())
    month_hours = 24 * np.array([month.days_in_month for month in by_month])
    span = (times.max() - times.min()) / pd.Timedelta(hours=1) + profiles.step_hours
    hours = np.full(len(times), profiles.step_hours) if profiles.weights is None else hours_of(profiles)
    covered = np.array([hours[rows].sum() for rows in steps]) / month_hours

    if span <= _LONGEST_MONTH_HOURS:
        # However the turn of a month cuts it, a series this short stands for each month with its one peak.
        price = 1e3 * MONTHS * np.average(rates[months], weights=covered)
        return (BillingMonth(price, np.arange(len(times))),) if price else ()
    if months[0] == months[-1] and covered[0] + covered[-1] <= 2 - WHOLE_MONTH:
        # A year that starts in the middle of a month has the rest of that month at its end.
        steps[0], covered[0] = np.concatenate([steps[0], steps[-1]]), covered[0] + covered[-1]
        months, steps, covered = months[:-1], steps[:-1], covered[:-1]
    bills = np.where(np.abs(covered - 1) < 1 - WHOLE_MONTH, 1.0, covered)
    if len(set(months)) == MONTHS and hours.sum() >= HOURS_PER_YEAR - 24 and bills.all():
        bills /= np.bincount(months, bills)[months]
    charges = 1e3 * rates[months] * MONTHS * bills / bills.sum()
    return tuple(BillingMonth(price, rows) for price, rows in zip(charges, steps, strict=True) if price)


def prices(price: Price, profiles: Profiles, key: str) -> np.ndarray:
    """Per kWh, by step. A step of several hours has their mean."""
    if isinstance(price, str):
        return profiles.values[price].to_numpy()
    times = _hours_in_steps(profiles)
    if (uncovered := np.isnan(_at(table := _price_table(price), times))).any():
        raise InputError(
            f"{key}: no period covers {times[uncovered][0]:%A %d %B, %H:%M}. Start the list with a plain price."
        )
    return by_step(table, profiles)


def by_step(table: np.ndarray, profiles: Profiles) -> np.ndarray:
    """From a table by month, weekday and hour. A step of several hours has their mean."""
    by_hour = _at(table, _hours_in_steps(profiles)).reshape(len(profiles.values), -1)
    return np.where(np.ptp(by_hour, axis=1) == 0, by_hour[:, 0], by_hour.mean(axis=1))


def _hours_in_steps(profiles: Profiles) -> pd.DatetimeIndex:
    """The start of each step; or, of steps longer than an hour, that of each part that lies within one hour."""
    step = round(profiles.step_hours * HOUR)
    part = step if step <= HOUR else math.gcd(step, HOUR)
    return as_times((as_seconds(profiles.local_times)[:, None] + np.arange(0, step, part)).ravel())


def _tariffs(study: Study) -> dict[str, Price]:
    return {key: price for key, price in energy_prices(study).items() if not isinstance(price, str)}


def _periods(price: Price) -> list[Period]:
    listed = [entry for entry in price if isinstance(entry, Period)] if isinstance(price, list) else []
    return listed or [Period.model_validate({"price": price})]


def schedule_of(period: Period | Charge) -> np.ndarray:
    """By month, weekday and hour."""
    month, day, hour = np.indices(WEEK_BY_MONTH)
    on_days = {"all": True, "weekdays": day < WEEKDAYS, "weekends": day >= WEEKDAYS}[period.days]
    return np.isin(month + 1, period.months or month + 1) & np.isin(hour, period.hours or hour) & on_days


def _last_match(periods: list[Period]) -> np.ndarray:
    """By month, weekday and hour: the number of the period that holds."""
    return np.max([np.where(schedule_of(period), number, _NO_PERIOD) for number, period in enumerate(periods)], axis=0)


def _price_table(price: Price) -> np.ndarray:
    """By month, weekday and hour; NaN where no period matches."""
    periods = _periods(price)
    by_hour = np.array([*(np.broadcast_to(period.price, 24) for period in periods), np.full(24, np.nan)])
    return by_hour[_last_match(periods), np.arange(24)]


def _at(table: np.ndarray, times: pd.DatetimeIndex) -> np.ndarray:
    return table[times.month - 1, times.day_of_week, times.hour]


def _varies(study: Study, axis: int) -> bool:
    """A record is taken to, as nearly all do."""
    tables = [_price_table(price) for price in _tariffs(study).values()]
    if study.grid is not None and (keys := study.grid.tariff) is not None:
        if isinstance(keys, str) or keys.file is not None:
            return True
        tables += [1.0 * schedule_of(charge) for charge in (*(keys.energy or ()), *(keys.demand or ()))]
    return any(np.ptp(table, axis=axis).any() for table in tables)
