"""A utility's tariff as it is printed: in kW, kWh and money, by the site's clocks."""

from typing import Literal, NamedTuple

import numpy as np

Exports = Literal["net_metering", "net_billing", "buy_all_sell_all"]
WEEK_BY_MONTH = (12, 7, 24)  # the shape of a schedule: month, weekday from Monday, and hour


class Rate(NamedTuple):
    """A price per kWh or per kW in the hours of its `schedule`. It changes at each of the `limits`."""

    schedule: np.ndarray
    prices: tuple[float, ...]
    limits: tuple[float, ...] = ()  # one fewer than the prices
    per_kw: bool = False  # whether energy limits are for each kW of billing demand
    daily: bool = False  # and for each day of the month
    sell: float = 0.0


class Ratchet(NamedTuple):
    """The billing demand is at least this `share` of the peak of those `months` that lie within the `lookback`."""

    share: float
    lookback: int = 12
    months: tuple[int, ...] = tuple(range(1, 13))


class Recurring(NamedTuple):
    per_day: float = 0.0
    per_month: float = 0.0
    per_year: float = 0.0


class Tariff(NamedTuple):
    """The schedules of `energy` share out the hours. Demand charges add up, and the ratchet is for monthly ones."""

    name: str = ""
    energy: tuple[Rate, ...] = ()
    monthly_demand: tuple[Rate, ...] = ()
    timed_demand: tuple[Rate, ...] = ()
    ratchet: Ratchet | None = None
    fixed: Recurring = Recurring()
    minimum: Recurring = Recurring()
    exports: Exports = "net_billing"
    demand_minutes: float | None = None  # over which the meter averages a peak

    @property
    def rates(self) -> tuple[Rate, ...]:
        return self.energy + self.monthly_demand + self.timed_demand
