"""The utility's bill for a dispatch, month by month and charge by charge.

It is worked out as a billing clerk would, from the printed tariff and the meter's readings, and uses none of the
model's determinants. So it shows a charge that the model has wrong.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.grid.units import EXPORT, IMPORT
from pypsa_mgplan.io.rates import Rate, Tariff
from pypsa_mgplan.model.costs import metered_cost, net_import
from pypsa_mgplan.model.problem import Problem

CHARGES = ["energy", "monthly_demand", "timed_demand", "fixed", "export_credit", "minimum"]
_TOLERANCE = 1e-5  # of the sum of the charges
_WHOLE_MONTH = 0.1  # a month whose hours are within this share of the calendar's is one bill


def bill_figures(months: pd.DataFrame) -> dict[str, Any]:
    year = months.sum().to_dict() | {"peak_kw": months.peak_kw.max()}
    return year | {"months": months.rename_axis("month").reset_index().to_dict("records")}


def bill_of(tariff: Tariff, meter: pd.DataFrame, step_hours: float) -> pd.DataFrame:
    """Each month's part of a year: its kWh, its peak, the `CHARGES` and their total.

    The `meter` has a row for each step, by the site's clocks.

    Its columns are `bought` and `sold` in kW, the `hours` of a year that the step stands for, and any `buy` and `sell`
    prices that replace the tariff's own.
    """
    meter = _priced(tariff, _within_hours(meter, step_hours))
    times = meter.index
    one_year = times.max() - times.min() < pd.Timedelta(days=366)
    months = dict(iter(meter.groupby(times.month if one_year else times.year * 12 + times.month)))
    covered = pd.Series({key: (m.hours / m.index.days_in_month).sum() / 24 for key, m in months.items()})
    bills = covered.mask((covered - 1).abs() < _WHOLE_MONTH, 1.0)[covered > 0]
    bills *= 12 / bills.sum()
    months = {key: months[key][months[key].hours > 0] for key in bills.index}
    demands = _billing_demands(tariff, months, 12 if one_year else max(months) - min(months) + 1)

    rows = [_month(tariff, month.assign(hours=month.hours / bills[key]), demands[key]) for key, month in months.items()]
    table = pd.DataFrame(rows, [month.index[0].strftime("%b" if one_year else "%b %Y") for month in months.values()])
    table[table.columns.drop("peak_kw")] *= bills.to_numpy()[:, None]
    _settle_year(tariff, meter, table)
    table["total"] = table[CHARGES].sum(axis=1)
    return table[["import_kwh", "export_kwh", "peak_kw", *CHARGES, "total"]] + 0.0


def bills_by_year(problem: Problem, net: np.ndarray) -> list[pd.DataFrame]:
    """Of a `net` import in MW, at the first year's prices."""
    billing, bills = problem.billing, []
    assert billing is not None
    for steps, _ in problem.billed_years:
        load, drawn = 1e3 * problem.total_load[steps], 1e3 * net[steps]
        bought = (load if billing.tariff.exports == "buy_all_sell_all" else drawn).clip(0)
        readings = {"bought": bought, "sold": bought - drawn, "hours": billing.hours, **billing.stated_prices}
        bills.append(bill_of(billing.tariff, pd.DataFrame(readings, billing.times), problem.step_hours))
    return bills


def check_bill(problem: Problem, n: pypsa.Network, price_per_t: float) -> Verdict:
    """Whether the plan's cost counts what the utility would bill."""
    p, prices, net = n.generators_t.p, n.generators_t.marginal_cost, net_import(n.generators_t.p)
    buy = prices[IMPORT] - price_per_t * n.generators.co2_kg_per_kwh[IMPORT]
    by_step = n.snapshot_weightings.objective @ (p[IMPORT] * buy + p[EXPORT] * prices[EXPORT])
    planned = by_step + metered_cost(problem, net) + problem.fixed_charges

    billed = allowed = 0.0
    for year, bill in zip(problem.billed_years, bills_by_year(problem, net), strict=True):
        billed += year.weight * bill.total.sum()
        allowed += year.weight * _TOLERANCE * bill[CHARGES].abs().to_numpy().sum()
    levelised = ", weighted like the cost" * (abs(problem.billed_years[0].weight - 1) > 1e-9)
    finding = (
        f"The utility's bill for this dispatch is {billed:,.0f} a year{levelised}; the plan counts {planned:,.0f}."
    )
    rounding = problem.tolerance_mw * problem.base_price
    return verdict(abs(billed - planned) <= allowed + rounding, finding, value=billed, claimed=planned)


def _within_hours(meter: pd.DataFrame, step_hours: float) -> pd.DataFrame:
    """A step of more than an hour may span several periods, so it is cut into readings that do not."""
    seconds = round(3600 * step_hours)
    offsets = np.arange(0, seconds, seconds if seconds <= 3600 else math.gcd(seconds, 3600))
    parts = meter.iloc[np.arange(len(meter)).repeat(len(offsets))]
    starts = parts.index + pd.to_timedelta(np.tile(offsets, len(meter)), unit="s")
    return parts.assign(
        hours=parts.hours / len(offsets), month=starts.month - 1, day=starts.day_of_week, hour=starts.hour
    )


def _holds(rate: Rate, meter: pd.DataFrame) -> np.ndarray:
    return rate.schedule[meter.month, meter.day, meter.hour]


def _priced(tariff: Tariff, meter: pd.DataFrame) -> pd.DataFrame:
    """With the price of each reading in the first tier."""
    buy, sell = np.zeros((2, len(meter)))
    for rate in tariff.energy:
        holds = _holds(rate, meter)
        buy[holds], sell[holds] = rate.prices[0], rate.sell
    return meter.assign(buy=meter.get("buy", buy), sell=meter.get("sell", sell))


def _billing_demands(tariff: Tariff, months: dict[int, pd.DataFrame], cycle: int) -> dict[int, float]:
    peaks = {key: month.bought.max() for key, month in months.items()}
    demands = dict(peaks)
    for earlier, peak in peaks.items():
        if (ratchet := tariff.ratchet) is not None and months[earlier].index[0].month in ratchet.months:
            for key in (key for key in peaks if (key - earlier) % cycle <= ratchet.lookback):
                demands[key] = max(demands[key], ratchet.share * peak)
    return demands


def _in_tiers(amount: float, limits: np.ndarray | tuple[float, ...]) -> np.ndarray:
    """How much of it lies in each tier. A negative amount lies in the first."""
    return np.diff([0.0, *np.minimum(amount, limits), amount]) if amount > 0 else amount * np.eye(len(limits) + 1)[0]


def _month(tariff: Tariff, meter: pd.DataFrame, billing_demand: float) -> dict[str, float]:
    days, bought, sold = meter.hours.sum() / 24, meter.hours * meter.bought, meter.hours * meter.sold
    netted, number = tariff.exports == "net_metering", meter.index[0].month - 1
    tiers = _above_first_tier(tariff, meter, bought - sold * netted, days, billing_demand)
    monthly = [(rate, billing_demand) for rate in tariff.monthly_demand if rate.schedule[number].any()]
    timed = [
        (rate, meter.bought.to_numpy()[_holds(rate, meter)].max(initial=0.0))
        for rate in tariff.timed_demand
        if rate.schedule[number].any()
    ]
    return {
        "import_kwh": bought.sum(),
        "export_kwh": sold.sum(),
        "peak_kw": meter.bought.max(),
        "energy": bought @ meter.buy + tiers,
        "monthly_demand": sum(_in_tiers(kw, rate.limits) @ rate.prices for rate, kw in monthly),
        "timed_demand": sum(_in_tiers(kw, rate.limits) @ rate.prices for rate, kw in timed),
        "fixed": days * tariff.fixed.per_day + tariff.fixed.per_month + tariff.fixed.per_year / 12,
        "export_credit": -sold @ (meter.buy if netted else meter.sell),
        "floor": days * tariff.minimum.per_day + tariff.minimum.per_month,
    }


def _above_first_tier(tariff: Tariff, meter: pd.DataFrame, kwh: pd.Series, days: float, billing_demand: float) -> float:
    """Periods with the same limits fill the tiers together, and share each by their kWh."""
    alike: dict[tuple[tuple[float, ...], bool, bool], list[Rate]] = {}
    for rate in tariff.energy:
        if _holds(rate, meter).any():
            alike.setdefault((rate.limits, rate.daily, rate.per_kw), []).append(rate)
    added = 0.0
    for (limits, daily, per_kw), rates in alike.items():
        used = np.array([kwh[_holds(rate, meter)].sum() for rate in rates])
        if used.sum() > 0:
            filled = _in_tiers(
                used.sum(), np.array(limits) * (days if daily else 1) * (billing_demand if per_kw else 1)
            )
            surcharges = np.array([np.subtract(rate.prices, rate.prices[0]) for rate in rates])
            added += np.average(surcharges @ filled, weights=used.clip(0))
    return added


def _settle_year(tariff: Tariff, meter: pd.DataFrame, table: pd.DataFrame) -> None:
    """Add the minimum charges. The last bill takes back the credit that lapses, and makes up the year's minimum."""
    on_bill = tariff.exports != "buy_all_sell_all"  # or else sales are paid apart, whatever the minimum
    energy = table.energy + table.export_credit * on_bill
    others = table.monthly_demand + table.timed_demand + table.fixed
    last, least = table.index[-1], tariff.minimum.per_year
    if tariff.exports == "net_metering":
        net = meter.hours * (meter.bought - meter.sold)
        of_surplus = -net.sum() * max((meter.buy - meter.sell).min(), 0.0)
        table.loc[last, "export_credit"] += max(0.0, of_surplus, net @ meter.sell - energy.sum())
        # A month's credit is carried to the others, which still pay their minimum.
        energy, least = energy.clip(lower=0), max(least, table.floor.sum())
    table["minimum"] = (table.floor - energy - others).clip(lower=0) * (table.floor > 0)
    if least:
        due = table.energy + table.export_credit * on_bill + others + table.minimum
        table.loc[last, "minimum"] += max(least - due.sum(), 0.0)
