"""The study file. The manual's reference is generated from these descriptions."""

from __future__ import annotations

from importlib.util import find_spec
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from pypsa_mgplan.config.file_keys import FileForm, ProfileColumn, TimeZone
from pypsa_mgplan.config.finance import FINANCE_KEYS, Finance
from pypsa_mgplan.config.greenfield import Greenfield
from pypsa_mgplan.config.keys import (
    Amount,
    Count,
    Growth,
    Monthly,
    Name,
    Names,
    Number,
    Positive,
    PositiveCount,
    Price,
    Section,
    Share,
)
from pypsa_mgplan.config.pareto import Pareto
from pypsa_mgplan.config.tariff import TariffKeys
from pypsa_mgplan.config.technology import Technology

RULES = ("load_following", "cycle_charging")


class Outages(Section):
    per_year: Positive
    """How often the grid fails."""
    mean_hours: Positive
    """How long an outage lasts on average."""


class Grid(Section):
    bus: Name | None = None
    """The substation, where the grid feeds in; by default the network's slack bus. To plan a part of a feeder, set
    `boundary` instead."""
    tariff: str | TariffKeys | None = None
    """A record of the OpenEI Utility Rate Database as downloaded, or a tariff written out."""
    buy_per_kwh: Price = 0.15
    """A number, 24 numbers by hour of day, a profile name, or a list of periods in which the last match holds."""
    sell_per_kwh: Price = 0.0
    """Likewise. Either price may be negative, and this one may be the higher."""
    capacity_kw: Amount | None = None
    """The limit in either direction. If absent, it is sized when it has a cost and unlimited when it has none."""
    max_export_kw: Amount | None = None
    """A limit on exports alone; 0 forbids them."""
    capex_per_kw: Amount = 0.0
    """Of the connection."""
    lifetime: Positive = 30
    """In years."""
    reserve_per_kw_month: Amount = 0.0
    """Billed on the connection's size."""
    demand_per_kw_month: Amount | Monthly = 0.0
    """Billed on each month's highest import: one number, or 12 from January."""
    fixed_per_month: Amount = 0.0
    """Billed whatever is built."""
    co2_kg_per_kwh: Amount = 0.0
    """Of imports. Exports earn no credit."""
    available: Name | None = None
    """For a weak grid: a profile that is 1 where it is up, and 0 where it is down."""
    outages: Outages | None = None
    """Or else outages that are drawn at random, by the study's `seed`."""

    @model_validator(mode="after")
    def _outages_once(self) -> Self:
        if self.available is not None and self.outages is not None:
            raise ValueError("available and outages both say when the grid is down. Remove one of them")
        return self


class Exchange(Section):
    max_share: Amount | None = None
    """Imports plus exports over annual demand."""
    min_renewable_share: Amount | None = None
    """Renewable kW over the peak load."""


class Emissions(Section):
    price_per_t: Amount = 0.0
    """Per tonne of CO2."""
    max_t: Amount | None = None
    """Tonnes of CO2 a year."""


class IslandingKeys(Section):
    critical_buses: Names | dict[Name, Share] | None = None
    """Bus names, or a map from each to the critical share of its load. By default the network's
    `critical_share` column, or on one bus the whole load."""
    max_islands: PositiveCount | None = None
    """The most islands that a formation leaves; by default 1, or with `given` as many as the `switches` make."""
    formation: Literal["critical", "any", "given"] = "critical"
    """`critical`: each island holds a critical bus. `any`: faults fall anywhere. `given`: the first
    `max_islands` − 1 `switches` are open."""
    switches: Names | None = None
    """The lines that may open; by default all. A normally open tie that is named here may also be closed."""
    duration_hours: Positive = 4
    """The outage for which storage is credited."""
    ride_through: bool = False
    """Last the whole duration from any hour: storage holds a reserve, fuel counts, and renewables do not."""
    spare_units: Count = 0
    """Each island holds with this many of its largest units out. A unit is one `unit_kw`, or else the whole
    installation at a bus."""
    algorithm: Literal["tree", "ccg"] | None = None
    """`tree` is fast, and the default on radial feeders. `ccg` is the paper's, and takes meshes and ties."""


class Built(Section):
    technology: Name
    """One of `technologies`, or `grid` for a connection that is sized; left out, that is sized at least cost."""
    kw: Amount
    """Its rating."""
    bus: Name | None = None
    """Where it stands on a feeder."""
    kwh: Amount | None = None
    """Storage: its nameplate energy, if the technology has no `hours`."""


class HorizonKeys(Section):
    years: Annotated[PositiveCount, Field(le=100)]
    """Capital is paid at the start and at each replacement, and the life that is left at the end is credited."""
    load_growth: Growth = 0.0
    """A share a year, from the second year on."""
    price_growth: Growth = 0.0
    """Likewise, for every running price, and not for capital."""


class Deviation(Section):
    band: Share | None = None
    """Each value lies within ± this share of its mean."""
    budget: Share | None = None
    """So does their sum: that of the loads in each step, or of a renewable profile over each day. By default the
    band."""
    coverage: Annotated[Number, Field(gt=0, le=1)] | None = None
    """Estimate the two from the profiles, so that each holds for this share of the year."""

    @model_validator(mode="after")
    def _given_or_estimated(self) -> Self:
        if self.band is None and self.coverage is None:
            raise ValueError("give a band, such as 0.4, or a coverage to estimate it, such as 0.9")
        return self


GAP, ROBUST_GAP, LARGE_GAP, REPAIR_GAP = 1e-4, 2e-3, 5e-3, 2e-2


class Solver(Section):
    name: Literal["highs", "scip", "gurobi"] = "highs"
    """Solves the least-cost sizing where that is one program: up to 1,000 steps over all typical days and years, and
    not a `horizon` with `distflow`. All else stays on HiGHS: longer series, `uncertainty`, `pareto`, greenfield
    layouts, inner loops and checks. `scip` needs the package pyscipopt, and `gurobi` gurobipy."""
    gap: Annotated[Number, Field(ge=1e-7, lt=1)] | None = None
    """Relative; by default 0.0001, or 0.002 under `uncertainty` on over ten buses, or else 0.005 for a large study
    with `distflow`. From 0.005 up, a repair stops at 0.02."""
    time_limit_s: Positive = 900
    """For the whole run. The bound and the comparisons are dropped first; the best plan by then is written, with what
    was and was not checked."""

    @model_validator(mode="after")
    def _is_installed(self) -> Self:
        package = {"highs": "highspy", "scip": "pyscipopt", "gurobi": "gurobipy"}[self.name]
        if find_spec(package) is None:
            raise ValueError(f"name is '{self.name}', which is not installed. Install {package}, or choose highs")
        return self


class Study(Section):
    format_version: Literal[1] = 1
    """Of this file."""
    network: str | None = None
    """A bundled name, `.dss`, pandapower `.json`, PyPSA `.nc` or CSV folder; if absent, one bus."""
    profiles: str | dict[Name, str | ProfileColumn] | None = None
    """A table with columns `load`, `pv`, `wind`, …, or a map from such names to files. By default the
    network's own time series, or else the bundled year."""
    load_profiles: dict[Name, Names] | None = None
    """By profile, the loads that follow it: names of loads, of buses or of the network's load shapes, with `*` as a
    wildcard."""
    boundary: Name | None = None
    """A line or transformer. The microgrid is what lies behind it: the cap, the guarantee, the sites and the bill
    apply there. The rest of the feeder stays in the power flow."""
    files: dict[Name, FileForm] | None = None
    """The form of a table or CSV folder, by its path as written elsewhere in the study, where it cannot be told."""
    step_minutes: Annotated[Positive, Field(le=1440)] | None = None
    """The step to plan on, and that of profiles without times; by default the load's own, or 60."""
    time_zone: TimeZone | None = None
    """The site's clock, which tariffs follow, as in `Europe/Berlin` or `UTC-7`; by default what the profiles show."""
    peak_load_kw: Positive | None = None
    """Scales the loads to this coincident peak. On one bus without it, `load` is in kW."""
    typical_days: PositiveCount | Literal["all"] | None = None
    """How many days to plan on; by default `all` on one bus, 10 on a feeder, and 4 under `uncertainty`. A feeder
    of over 500 buses is planned on `all`, unless its limits decide the sizes."""
    day_selection: Literal["centre", "minimum", "maximum", "seasons"] = "centre"
    """Each k-means class by its mean, or by its lowest or highest values; or one mean day per season."""
    peak_days: Count | None = None
    """Days of highest load, kept as they are beside the typical days; by default 1 where `distflow` is
    repaired, else 0."""
    link_days: bool = False
    """Carry storage from day to day along the calendar, in place of a cycle within each typical day."""
    seed: Annotated[Count, Field(lt=2**32)] = 0
    """Of k-means, and of every random search."""
    discount_rate: Annotated[Number, Field(ge=0, lt=1)] = 0.07
    """A share, such as 0.07."""
    project_years: Positive = 20
    """Without a `horizon`: the span of `finance`, of the net present value, and of `capital: replacements`."""
    capital: Literal["annuity", "replacements"] = "annuity"
    """Each lifetime's annuity; or ceil(`project_years` / lifetime) purchases, repaid over the project."""
    power_flow: Literal["none", "distflow"] | None = None
    """Connected operation: one balance, or with voltages and ratings (the default on a feeder)."""
    voltage_limits: tuple[Positive, Positive] = (0.95, 1.05)
    """Per unit."""
    existing_violations: Literal["fix", "tolerate"] | None = None
    """Voltages and loadings that are out of limits without the plan: `fix` them, or `tolerate` them if the plan makes
    them no worse at any step. By default they are tolerated at service transformers and behind them, and fixed
    elsewhere."""
    verify: Literal["repair", "report", "none"] = "repair"
    """Check on the full year and by AC power flow, and plan again on a failure; only check; or neither."""
    controller: Literal["optimal", "load_following", "cycle_charging"] = "optimal"
    """How the plant is run: with foresight of the whole year, or on one bus by a rule that has no forecast."""
    operating_reserve: dict[Name, Share] | None = None
    """By profile, the share of the load or of a renewable's output that is held in reserve at each step, as in
    `{load: 0.1, pv: 0.25, wind: 0.5}`."""
    unserved_per_kwh: Amount | None = None
    """The price of shedding; if absent, all load is served."""
    max_unserved_share: Share | None = None
    """Shed energy over annual demand."""
    min_firm_share: Amount | None = None
    """Dispatchable, storage and grid kW over the peak load."""
    min_installed_share: Amount | None = None
    """Generator kW of every kind over the mean load: the reserve margin of Wang 2014, who asks for 1.15."""
    retail_per_kwh: Price | None = None
    """What the customers pay for the load that is served, in any form of `grid.buy_per_kwh`. It lowers the cost."""
    fuel_weight: Amount = 1.0
    """The weight of dispatchable technologies' running and emission costs, in the objective and in the result."""
    max_units_per_bus: PositiveCount | None = None
    """New whole units, across technologies."""
    grid: Grid | None = None
    """If absent: off-grid on one bus, and the default tariff on a feeder."""
    technologies: dict[Name, Technology] | None = None
    """What may be built; by default a small catalogue."""
    exchange: Exchange | None = None
    """Limits on trade with the grid."""
    emissions: Emissions = Emissions()
    """A price or a cap on CO2."""
    islanding: IslandingKeys | None = None
    """The guarantee for critical loads."""
    horizon: HorizonKeys | None = None
    """Plan for the net present cost of these years, in place of the cost of one."""
    finance: Finance | None = None
    """Plan for the after-tax life-cycle cost, and write the cash flow. `finance: {}` does so without tax."""
    uncertainty: dict[Name, Deviation] | None = None
    """By profile: `load`, or that of a renewable. The plan is the one whose worst case costs least."""
    greenfield: Greenfield | None = None
    """Lay out microgrids on open ground, in place of planning on a network."""
    pareto: Pareto | None = None
    """Search a front of units and topologies for residual power, losses and cost, in place of the least cost."""
    design: list[Built] | str | None = None
    """Evaluate this design in place of optimising: a list, or a table like `assets.csv`."""
    solver: Solver = Solver()
    """When to stop."""

    @property
    def only_sells(self) -> bool:
        """Whether a load of 0 would mean a plant that sells all that it makes, and not a slip."""
        on_one_bus = self.network is None and self.greenfield is None and self.peak_load_kw is None
        return on_one_bus and self.grid is not None and self.grid.sell_per_kwh != 0

    @model_validator(mode="before")
    @classmethod
    def _empty_means_default(cls, keys: Any) -> Any:
        return (
            {key: value for key, value in keys.items() if value is not None or key not in cls.model_fields}
            if isinstance(keys, dict)
            else keys
        )

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if not 0.5 <= self.voltage_limits[0] < self.voltage_limits[1] <= 1.5:
            raise ValueError("voltage_limits should be [lowest, highest] in per unit, such as [0.95, 1.05]")
        if (spans := self.stated("horizon", "finance")) and self.capital != "annuity":
            raise ValueError(f"capital does not combine with {spans[0]}, which counts replacements itself. Remove it")
        return self

    @property
    def billed_load(self) -> ProfileColumn | None:
        """The profile `load`, if monthly bills give its size."""
        load = self.profiles.get("load") if isinstance(self.profiles, dict) else None
        return load if isinstance(load, ProfileColumn) and load.monthly_kwh else None

    @model_validator(mode="after")
    def _bills_fit(self) -> Self:
        for name, source in self.profiles.items() if isinstance(self.profiles, dict) else ():
            billed = isinstance(source, ProfileColumn) and source.stated("monthly_kwh", "monthly_peak_kw")
            if billed and source is not self.billed_load:
                cure = "Add monthly_kwh" if name == "load" else "Remove it: bills are only for the profile 'load'"
                raise ValueError(f"profiles.{name}.{billed[0]} does not describe a load by its bills. {cure}")
        if self.billed_load and (others := self.stated("peak_load_kw", "load_profiles", "greenfield")):
            raise ValueError(f"profiles.load.monthly_kwh and {others[0]} both size the load. Remove one of them")
        return self

    @model_validator(mode="after")
    def _finance_fits(self) -> Self:
        if self.finance is None:
            for name, technology in (self.technologies or {}).items():
                if key := next((key for key in FINANCE_KEYS if getattr(technology, key)), None):
                    raise ValueError(f"technologies.{name}.{key} counts only with finance. Add it, as in finance: {{}}")
            return self
        years = self.horizon.years if self.horizon else self.project_years
        if years % 1 or years > 100:
            raise ValueError("finance needs project_years to be a whole number, up to 100")
        if self.finance.loan and self.finance.loan.years > years:
            raise ValueError(f"finance.loan.years is more than the project's {years:g}. Shorten the loan")
        return self


# Round figures in US dollars, to be replaced by quotes.
TYPICAL_DAYS = 10

CATALOGUE = {
    "diesel": Technology(
        kind="dispatchable", capex_per_kw=600, lifetime=15, om_per_kw_year=15, cost_per_kwh=0.3,
        fuel_per_kwh=0.27, co2_kg_per_kwh=0.72,
    ),
    "pv": Technology(kind="renewable", capex_per_kw=1100, lifetime=25, om_per_kw_year=15),
    "wind": Technology(kind="renewable", capex_per_kw=2200, lifetime=20, om_per_kw_year=45),
    "battery": Technology(kind="storage", hours=4, capex_per_kw=200, capex_per_kwh=300, lifetime=12, min_soc=0.1),
}  # fmt: skip
