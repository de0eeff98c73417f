"""Prices by step, and the months of a bill."""

import numpy as np
import pandas as pd

from pypsa_mgplan.config.keys import Period, Price
from pypsa_mgplan.config.schema import Grid
from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.timeseries.profiles import Profiles
from pypsa_mgplan.model.problem import BillingMonth


def billing_months(grid: Grid, profiles: Profiles) -> tuple[BillingMonth, ...]:
    """A bill for each calendar month of the series, weighted so that they make twelve a year."""
    times = profiles.values.index
    rates = np.broadcast_to(grid.demand_per_kw_month, 12)
    months = list(pd.Series(times).groupby(times.to_period("M")).indices.items())
    covered = np.array([len(steps) * profiles.step_hours / (24 * month.days_in_month) for month, steps in months])
    bills = np.where(covered > 0.9, 1.0, covered)
    charges = 1e3 * rates[[month.month - 1 for month, _ in months]] * 12 * bills / bills.sum()
    return tuple(BillingMonth(price, steps) for price, (_, steps) in zip(charges, months, strict=True) if price)


def needs_calendar(grid: Grid) -> bool:
    periods = [
        price
        for price in (grid.buy_per_kwh, grid.sell_per_kwh)
        if isinstance(price, list) and isinstance(price[0], Period)
    ]
    return bool(periods or np.any(grid.demand_per_kw_month))


def prices(price: Price, profiles: Profiles, key: str) -> np.ndarray:
    """Per kWh, by step."""
    times = profiles.values.index if profiles.wall_clock is None else profiles.wall_clock
    if isinstance(price, str):
        return profiles.values[price].to_numpy()
    listed = [entry for entry in price if isinstance(entry, Period)] if isinstance(price, list) else []
    by_step = np.full(len(times), np.nan)
    for period in listed or [Period.model_validate({"price": price})]:
        on_days = {"all": True, "weekdays": times.day_of_week < 5, "weekends": times.day_of_week >= 5}[period.days]
        holds = times.month.isin(period.months or range(1, 13)) & times.hour.isin(period.hours or range(24)) & on_days
        by_step[holds] = np.broadcast_to(period.price, 24)[times.hour[holds]]
    if np.isnan(by_step).any():
        raise InputError(
            f"{key}: no period covers {times[np.isnan(by_step)][0]:%A %d %B, %H:%M}. Start the list with a plain price."
        )
    return by_step
