"""The `greenfield` section of the study file."""

from typing import Annotated, Literal

from pydantic import Field

from pypsa_mgplan.config.keys import Amount, Name, Number, Positive, Section, Share

PositiveShare = Annotated[Number, Field(gt=0, le=1)]


class MapLayer(Section):
    file: str
    """A file with several layers, such as a GeoPackage."""
    layer: Name
    """The one to read."""


class Cable(Section):
    r_ohm_per_km: Positive
    """Of one conductor."""
    x_ohm_per_km: Amount = 0.08
    """Of one conductor."""
    ampacity_a: Positive
    """Of one conductor."""
    cost_per_m: Amount
    """Installed, for all its conductors."""
    phases: Literal[1, 3] = 3
    """A single-phase cable is used for service drops only."""


class StandAlone(Section):
    cost: Amount = 300
    """Per building, whatever its demand."""
    lifetime: Positive = 10
    """In years."""
    cost_per_kwh: Amount = 0.55
    """The levelised cost of its energy."""


class Greenfield(Section):
    loads: str | MapLayer
    """Points or footprints: a vector file, or a table with coordinates. Peak demand is in its column `kw`."""
    default_kw: Amount | None = None
    """The peak of a load that no other rule gives one."""
    kw_by_type: dict[Name, Amount] | None = None
    """The peak by building type, where `kw` is empty."""
    type_column: Name = "building"
    """The column that holds the type."""
    w_per_m2: Positive | None = None
    """The peak by floor area, where neither of those applies: the column `floor_m2`, or the footprint times `floors`,
    `building:levels` or `num_floors`."""
    coincidence: PositiveShare = 1
    """The joint peak of very many loads over the sum of their own peaks. For n loads it is c + (1 − c) / √n."""
    load_factor: PositiveShare | None = None
    """Mean over peak load, without `profiles`; by default 0.35, or the paper's 0.8 for stars."""
    power_factor: Annotated[Number, Field(ge=0.5, le=1)] = 0.9
    """Of every load."""
    block_m: Positive | None = None
    """Gather the loads into square blocks of this side."""
    sites: str | MapLayer | None = None
    """Where sources may stand; if absent, anywhere. Stars read the columns `technology` and `max_kw`."""
    roads: str | MapLayer | None = None
    """Lines for the mains to follow."""
    excluded: str | MapLayer | None = None
    """Areas that no line may enter."""
    crs: Name | None = None
    """Of the files that name none, such as `EPSG:32737`."""
    layout: Literal["trees", "stars"] | None = None
    """Poles and service drops, or the paper's straight feeders. By default `stars` where the sites name technologies
    and there are no roads, excluded areas or profiles."""
    algorithm: Literal["milp", "imperialist"] | None = None
    """Stars: facility location with local search (the default), or the paper's search."""
    max_feeder_m: Positive = 800
    """From a source to a load: along the lines, or for stars 1.6 times the straight distance."""
    max_drop_percent: Annotated[Number, Field(ge=0.5, le=20)] = 5
    """From a source to a load, at the peak."""
    voltage_kv: Annotated[Number, Field(ge=0.1, le=36)] = 0.4
    """Between phases."""
    cables: dict[Name, Cable] | str | None = None
    """By name, or a table with these columns and `name`; by default a small catalogue, or the paper's cable for stars.
    The strongest may be laid several times in parallel."""
    max_span_m: Annotated[Number, Field(ge=10)] = 50
    """Trees: between poles."""
    max_service_m: Annotated[Number, Field(ge=5)] = 30
    """Trees: from a pole to the middle of a building, or to the wall of a larger one."""
    off_road_factor: Annotated[Number, Field(ge=1)] = 2.5
    """Trees: a main goes this many times as far to keep to the roads."""
    pole_cost: Amount = 150
    """Trees: installed."""
    connection_cost: Amount = 80
    """Per load, for its meter and board."""
    microgrid_cost: Amount = 25_000
    """Per microgrid, whatever its size: land, housing and controls."""
    transformer_per_kva: Amount = 40
    """Stars always have a transformer, and trees if the study has a `grid`."""
    lifetime: Positive = 25
    """Of all these works, in years."""
    planning_years: Positive | None = None
    """Charge the works in equal parts over these years, as the paper does, in place of an annuity."""
    stand_alone: StandAlone = StandAlone()
    """The system that a load gets if it is not connected."""
    utilisation: PositiveShare = 0.8
    """Peak load over rating, for transformers and for sources that are not sized by the hour."""
    penetration: PositiveShare = 1
    """Stars: the share of the load that the sources carry. Below 1 a microgrid is not autonomous, and buys the rest."""
    failure_probability: Share = 0.02
    """Stars: of each source."""
    loss_per_kwh: Amount = 0.0267
    """Stars: the price of losses. In trees the plant makes them."""
    tax_rate: Annotated[Number, Field(ge=0, lt=1)] = 0
    """Stars: in the levelised cost."""
    depreciation: Share = 0.83
    """Stars: the present value of depreciation over the capital cost."""


# Aluminium aerial bundled cable at its usual ratings. Round prices in US dollars, to be replaced by quotes.
CABLES = {
    "2x16": Cable(r_ohm_per_km=1.91, x_ohm_per_km=0.09, ampacity_a=80, cost_per_m=1.2, phases=1),
    "4x16": Cable(r_ohm_per_km=1.91, x_ohm_per_km=0.1, ampacity_a=70, cost_per_m=2.4),
    "4x35": Cable(r_ohm_per_km=0.868, x_ohm_per_km=0.09, ampacity_a=115, cost_per_m=4.2),
    "4x70": Cable(r_ohm_per_km=0.443, x_ohm_per_km=0.085, ampacity_a=180, cost_per_m=7.5),
    "4x120": Cable(r_ohm_per_km=0.253, x_ohm_per_km=0.08, ampacity_a=250, cost_per_m=12.5),
}
# The paper gives no price.
PAPER_CABLES = {"200 A": Cable(r_ohm_per_km=0.2116, x_ohm_per_km=0.08, ampacity_a=200, cost_per_m=14)}
