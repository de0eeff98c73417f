"""The keys of something that may be built."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pypsa_mgplan.config.finance import Rate, Replacement
from pypsa_mgplan.config.keys import Amount, Count, Name, Names, Number, Positive, Section, Share

FAILURE_KEYS = ("availability", "failure_to_start", "mttf_hours")
SET_KEYS = ("min_load", "idle_fuel_per_kw_hour", "om_per_kw_hour", "lifetime_hours")


class Technology(Section):
    kind: Literal["dispatchable", "renewable", "storage"]
    """Renewables may be curtailed."""
    capex_per_kw: Amount = 0.0
    """Paid once per lifetime."""
    capex_per_site: Amount = 0.0
    """What each installation costs whatever its size, once per lifetime."""
    lifetime: Positive = 20
    """In years."""
    om_per_kw_year: Amount = 0.0
    """Fixed operation and maintenance."""
    cost_per_kwh: Amount = 0.0
    """Fuel and wear, per kWh delivered."""
    max_kw: Amount | None = None
    """The most that may be built, over all buses."""
    min_kw: Amount = 0.0
    """The smallest installation: each bus gets none, or at least this much."""
    unit_kw: Positive | None = None
    """Build whole units of this size; if absent, any size."""
    max_units: Count | None = None
    """The most units that may be built, over all buses."""
    buses: Names | None = None
    """Where it may be built; by default anywhere. On a network with phases, the default is the three-phase primary
    and the critical buses."""
    existing_kw: Amount | dict[Name, Amount] | None = None
    """What stands already, by bus on a feeder. It pays O&M and running costs, and no capital."""
    profile: Name | None = None
    """Renewables: the profile of output per kW; by default the one named like the technology."""
    curtailment_per_kwh: Amount = 0.0
    """Renewables: the price of output that is not used."""
    hours: Positive | None = None
    """Storage: nameplate kWh per kW. If absent, energy is sized apart from power."""
    capex_per_kwh: Amount = 0.0
    """Storage: per nameplate kWh."""
    efficiency: Annotated[Number, Field(gt=0, le=1)] = 0.95
    """Storage: each way."""
    min_soc: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    """Storage: the share of nameplate energy that is never used."""
    charge_ratio: Positive = 1.0
    """Storage: charging power over the rating, which is the discharging power."""
    kvar_per_kw: Amount | None = None
    """Reactive limit; by default 0.75 for dispatchable units, else 0."""
    grid_forming: bool | None = None
    """Whether it can hold an island's voltage; by default dispatchable units can."""
    island_credit: Share | None = None
    """The share of its rating that counts in an island; by default that of its kind."""
    fuel_per_kwh: Amount = 0.0
    """Dispatchable: fuel burnt for each kWh, in any unit."""
    idle_fuel_per_kw_hour: Amount = 0.0
    """Dispatchable: fuel burnt on top of that, for each kW of the sets that run, whatever their output."""
    fuel_price: Amount = 0.0
    """Dispatchable: per unit of fuel. It comes on top of `cost_per_kwh`."""
    min_load: Share = 0.0
    """Dispatchable: the share of its rating that a running set must give. A set is one `unit_kw`, or else the whole
    installation."""
    om_per_kw_hour: Amount = 0.0
    """Dispatchable: upkeep, for each kW of the sets that run."""
    lifetime_hours: Positive | None = None
    """Dispatchable: the running hours that a set lasts, if they come before its `lifetime`."""
    lifetime_cycles: Positive | None = None
    """Storage: the kWh that each nameplate kWh delivers in its life, if they come before its `lifetime`."""
    fuel_hours: Positive | None = None
    """Dispatchable: hours at full rating that its tank lasts in an outage; by default unlimited."""
    availability: Share = 1.0
    """The chance that each unit is in working order when an outage begins. A unit is one `unit_kw`, or else the whole
    installation."""
    failure_to_start: Share = 0.0
    """The chance that a unit in working order then fails to take load."""
    mttf_hours: Positive | None = None
    """Each unit's mean time to failure in an outage; by default it does not fail."""
    co2_kg_per_kwh: Amount = 0.0
    """Dispatchable: emissions."""
    capacity_factor: Annotated[Number, Field(gt=0, le=1)] | None = None
    """Greenfield stars: mean output over the nameplate, for the levelised cost; by default 1 if dispatchable."""
    tax_credit: Share = 0.0
    """With `finance`: the share of the price, after grants, that comes back at the end of the first year."""
    grant_share: Share = 0.0
    """With `finance`: the share of the first purchase that someone else pays."""
    grant_per_kw: Amount = 0.0
    """With `finance`: a further grant."""
    macrs_years: Literal[0, 3, 5, 7, 10, 15, 20] = 0
    """With `finance`: its class of accelerated depreciation in the United States: 3, 5, 7, 10, 15 or 20."""
    depreciation_years: Annotated[Count, Field(le=100)] = 0
    """With `finance`: or else it is written off in equal parts over these years."""
    bonus_depreciation: Share = 0.0
    """With `finance`: the share that is written off in the first year, before either schedule."""
    degradation: Rate = 0.0
    """Renewables, with `finance`: the share of output that is lost each year, from the second on."""
    replacement: Replacement | None = None
    """With `finance`: a part that is bought again, such as the cells or an inverter."""

    @model_validator(mode="after")
    def _keys_fit_kind(self) -> Self:
        only_for = {
            "renewable": ("profile", "curtailment_per_kwh", "degradation"),
            "storage": ("hours", "capex_per_kwh", "efficiency", "min_soc", "charge_ratio", "lifetime_cycles"),
            "dispatchable": ("fuel_per_kwh", "fuel_hours", "co2_kg_per_kwh", "fuel_price", *SET_KEYS),
        }
        for kind, keys in only_for.items():
            if kind != self.kind and (misplaced := self.stated(*keys)):
                raise ValueError(f"{misplaced[0]} is only for kind '{kind}'. Remove it, or change the kind")
        if self.fuel_price and not (self.fuel_per_kwh or self.idle_fuel_per_kw_hour):
            raise ValueError("fuel_price needs fuel_per_kwh, the fuel that is burnt")
        if self.macrs_years and self.depreciation_years:
            raise ValueError("macrs_years and depreciation_years are two schedules for one price. Remove one of them")
        if self.replacement and self.replacement.per_kwh and self.kind != "storage":
            raise ValueError("replacement.per_kwh is only for kind 'storage'. Give per_kw")
        if self.grant_per_kw > (1 - self.grant_share) * (self.capex_per_kw + self.capex_per_kwh * (self.hours or 0)):
            raise ValueError("the grants come to more than the price of a kW. Lower grant_per_kw")
        if self.max_units is not None and self.unit_kw is None:
            raise ValueError("max_units needs unit_kw, the size of one unit")
        if self.max_kw is not None and 0 < self.max_kw < self.min_kw:
            raise ValueError("min_kw is above max_kw, so nothing could be built. Lower it")
        if self.kind == "storage" and self.hours is None and (self.existing_kw or not self.capex_per_kwh):
            raise ValueError("storage needs hours, unless it is all new and capex_per_kwh prices its energy")
        return self
