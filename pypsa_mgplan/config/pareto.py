"""The `pareto` section of the study file."""

from typing import Annotated, Literal

from pydantic import Field

from pypsa_mgplan.config.keys import Amount, Count, Name, Number, Positive, PositiveCount, Price, Section

Judgement = Annotated[Number, Field(ge=0.11, le=9)]


class Fleet(Section):
    count: Count
    """How many units, each with its own size and bus."""
    min_kw: Amount = 0
    """Of each."""
    max_kw: Positive
    """Of each. Sizes go in steps of the technology's `unit_kw`, if it has one."""


class Candidate(Section):
    bus0: Name
    """One end."""
    bus1: Name
    """The other, at the same voltage."""
    length_km: Positive | None = None
    """By default from the buses' coordinates."""


class Lines(Section):
    candidates: list[Candidate] | str | None = None
    """New lines that may be built: a list, or a table with these columns. By default, lines to near neighbours."""
    neighbours: Annotated[Count, Field(le=12)] = 4
    """How many of its nearest buses each bus may be joined to."""
    existing: Literal["free", "priced", "kept"] = "free"
    """Today's lines may be opened and cost nothing; or are paid for like new ones, as in the paper; or stay closed."""
    cost_per_km: Amount = 100_000
    """Paid once per lifetime."""
    lifetime: Positive = 40
    """In years."""
    r_ohm_per_km: Positive | None = None
    """Of a new line. By default like today's median line, if their lengths are known."""
    x_ohm_per_km: Amount | None = None
    """Likewise."""
    rating_kva: Positive | None = None
    """By default the median of today's lines."""


class Market(Section):
    price_per_kwh: Price | None = None
    """For a kW held for an hour, in any form of `grid.buy_per_kwh`. Export is paid `grid.sell_per_kwh`."""
    min_bid_kw: Amount = 0
    """Less earns nothing."""
    sustain_hours: Annotated[Positive, Field(le=24)] = 1
    """For how long a bid must be able to deliver."""


class Preferences(Section):
    residual_over_cost: Judgement = 3
    """How many times as much the residual power matters, on Saaty's scale from 1/9 to 9."""
    residual_over_losses: Judgement = 5
    """Likewise."""
    cost_over_losses: Judgement = 3
    """Likewise. The defaults have the paper's order."""


class Pareto(Section):
    population: Annotated[Count, Field(ge=4, le=10_000)] = 100
    """The paper has 500."""
    generations: PositiveCount = 40
    """The paper has 100. Raising it continues the search that is stored with the results."""
    units: dict[Name, Fleet] | None = None
    """By technology. By default two of each, and four of storage, in the paper's proportion to the peak load."""
    clusters: PositiveCount | None = None
    """By default one for each dispatchable unit."""
    topology: Literal["radial", "loop", "mesh", "mixed", "fixed"] = "loop"
    """Each cluster has no loop, one, `loops`, or up to `loops`. `fixed` keeps today's feeder."""
    loops: PositiveCount = 2
    """For `mesh` and `mixed`."""
    min_loop_buses: Annotated[Count, Field(ge=3)] = 5
    """The smallest loop."""
    lines: Lines = Lines()
    """What may be built."""
    markets: dict[Literal["export", "spinning", "non_spinning", "regulation_up", "regulation_down"], Market] | None = (
        None
    )
    """`export`, `spinning`, `non_spinning`, `regulation_up` and `regulation_down`. By default only export pays."""
    preferences: Preferences = Preferences()
    """By which the analytic hierarchy process picks a plan."""
    point: PositiveCount | None = None
    """Write this `point` of `pareto.csv` in place of that pick."""
    front: str | None = None
    """Take the search from this results folder. By default that of `--out`, if it is for the same study."""
    encoding: Literal["repaired", "plain"] = "repaired"
    """`plain` is the paper's: random line bits, and penalties."""
    workers: PositiveCount | None = None
    """Processes; by default every core for a long search. The result is the same."""
