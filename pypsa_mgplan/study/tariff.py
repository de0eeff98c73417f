"""The grid connection and what it charges."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.network.problem import BillingMonth
from pypsa_mgplan.network.units import EXPORT, IMPORT, UNLIMITED
from pypsa_mgplan.readers.profiles import Profiles
from pypsa_mgplan.study.keys import Period, Price
from pypsa_mgplan.study.schema import Grid, Study
from pypsa_mgplan.study.technologies import capital_factor, escalation, running_cost


def is_sized(grid: Grid) -> bool:
    return grid.capacity_kw is None and bool(grid.capex_per_kw or grid.reserve_per_kw_month)


def add_grid(n: pypsa.Network, study: Study, grid: Grid, bus: str, profiles: Profiles, peak_mw: float) -> None:
    """Two generators: one imports, and one exports by running backwards."""
    buy, sell = (prices(getattr(grid, key), profiles, f"grid.{key}") for key in ("buy_per_kwh", "sell_per_kwh"))
    _refuse_circular_trade(n, buy, sell)
    capital = grid.capex_per_kw * capital_factor(study, grid.lifetime) + 12 * grid.reserve_per_kw_month * escalation(
        study
    )
    size = UNLIMITED * peak_mw if grid.capacity_kw is None else grid.capacity_kw / 1e3
    shared = {"bus": bus, "kind": "grid", "p_nom": 0.0 if is_sized(grid) else size, "p_nom_extendable": is_sized(grid)}
    import_cost = pd.Series(running_cost(study, buy, grid.co2_kg_per_kwh), n.snapshots)
    n.add(
        "Generator", IMPORT, carrier="grid", control="Slack", capital_cost=1e3 * capital, marginal_cost=import_cost,
        co2_kg_per_kwh=grid.co2_kg_per_kwh, **shared,
    )  # fmt: skip
    n.add(
        "Generator",
        EXPORT,
        carrier=EXPORT,
        p_min_pu=-1,
        p_max_pu=0,
        marginal_cost=pd.Series(1e3 * sell, n.snapshots),
        **shared,
    )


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


def _refuse_circular_trade(n: pypsa.Network, buy: np.ndarray, sell: np.ndarray) -> None:
    """A linear model would earn money by importing and exporting, or charging and discharging, at once."""
    if (dearer := sell > buy + 1e-12).any():
        step = dearer.argmax()
        raise InputError(
            f"grid.sell_per_kwh: {sell[step]:g} is above buy_per_kwh ({buy[step]:g}) at "
            f"{n.snapshots[step]:%Y-%m-%d %H:%M}, which a plan would exploit by importing and exporting at once. "
            "Cap the selling price at the buying price."
        )
    if (buy < 0).any() and len(n.storage_units):
        step = buy.argmin()
        raise InputError(
            f"grid.buy_per_kwh: the price is negative ({buy[step]:g}) at {n.snapshots[step]:%Y-%m-%d %H:%M}, which "
            "storage would exploit by charging and discharging at once. "
            "Raise negative prices to 0, or plan without storage."
        )
