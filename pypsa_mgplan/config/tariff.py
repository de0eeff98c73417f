"""The keys of a tariff that is written in the study."""

from itertools import pairwise
from math import inf
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pypsa_mgplan.config.keys import Amount, Count, Number, Positive, PositiveCount, Section, Share

Months = Annotated[list[Annotated[PositiveCount, Field(le=12)]], Field(min_length=1)]


class Tier(Section):
    price: Number
    """Of what lies within this tier."""
    up_to: Positive | None = None
    """Where it ends, counted from 0. The last tier has no end."""


class Charge(Section):
    price: Number | None = None
    """Per kWh of energy, or per kW of demand and month."""
    tiers: Annotated[list[Tier], Field(min_length=1)] | None = None
    """In place of one price."""
    months: Months | None = None
    """1 to 12; by default all."""
    days: Literal["all", "weekdays", "weekends"] = "all"
    """Weekends are Saturday and Sunday."""
    hours: Annotated[list[Annotated[Count, Field(le=23)]], Field(min_length=1)] | None = None
    """Hours of day by their start, 0 to 23; by default all."""

    @property
    def prices(self) -> tuple[float, ...]:
        return tuple(tier.price for tier in self.tiers) if self.tiers else (self.price or 0.0,)

    @property
    def limits(self) -> tuple[float, ...]:
        return tuple(tier.up_to or inf for tier in (self.tiers or [])[:-1])

    @model_validator(mode="after")
    def _priced_once(self) -> Self:
        if (self.price is None) == (self.tiers is None):
            raise ValueError("give either a price or tiers")
        if self.tiers and (self.tiers[-1].up_to or any(low >= high for low, high in pairwise([*self.limits, inf]))):
            raise ValueError("each tier but the last needs an up_to above the one before, and the last has none")
        return self


class EnergyCharge(Charge):
    tier_unit: Literal["kWh", "kWh daily", "kWh/kW", "kWh/kW daily"] = "kWh"
    """Of `up_to`: kWh a month, or for each day of it; and with `/kW`, for each kW of billing demand."""


class DemandCharge(Charge):
    @model_validator(mode="after")
    def _is_no_credit(self) -> Self:
        if min(self.prices) < 0:
            raise ValueError("a price per kW must be 0 or more")
        return self


class RatchetKeys(Section):
    share: Share
    """The billing demand is at least this share of an earlier peak."""
    lookback_months: PositiveCount = 12
    """How far back that peak may lie, round the year."""
    months: Months | None = None
    """The months whose peaks count; by default all."""


class RecurringKeys(Section):
    per_day: Amount = 0.0
    """For each day of the month."""
    per_month: Amount = 0.0
    """For each month."""
    per_year: Amount = 0.0
    """For the year."""


class TariffKeys(Section):
    file: str | None = None
    """A record of the Utility Rate Database. Each key beside it replaces that part of the record."""
    energy: list[EnergyCharge] | None = None
    """Periods, of which the last match holds; by default `grid.buy_per_kwh`."""
    demand: list[DemandCharge] | None = None
    """Charges that add up, each on the highest import in its hours of each month."""
    ratchet: RatchetKeys | None = None
    """For the demand charges that have neither `days` nor `hours`, and for tiers per kW."""
    fixed: RecurringKeys | None = None
    """Billed whatever is used."""
    minimum: RecurringKeys | None = None
    """A floor on the bill, fixed charges included."""
    exports: Literal["net_metering", "net_billing", "buy_all_sell_all"] | None = None
    """Exports are credited at the buying price, up to the year's purchases; or paid the selling price (the default);
    or all output is sold, and all load is bought."""
