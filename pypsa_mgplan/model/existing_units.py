"""The generators and storage of the user's network, in a study's terms."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import Caveat, InputError, listing
from pypsa_mgplan.grid.attributes import UNITS, attribute, fill_attributes, series
from pypsa_mgplan.grid.units import generator_kinds, weather_of
from pypsa_mgplan.model.assets import copy_assets
from pypsa_mgplan.model.finance import annuity
from pypsa_mgplan.model.problem import HOURS_PER_YEAR
from pypsa_mgplan.model.pypsa_coverage import drop_attribute
from pypsa_mgplan.model.technologies import unused_name

_LEAST_RATING_MW = 1e-9  # of a unit that is ordered to give nothing, so that its set points can be per unit


def convert_emissions(n: pypsa.Network) -> None:
    """PyPSA counts a carrier's tonnes per MWh of fuel. Over the efficiency, that is kg per kWh of output."""
    stated, per_fuel = attribute(n, "Generator", "co2_kg_per_kwh"), n.generators.carrier.map(n.carriers.co2_emissions)
    burning = (stated == 0) & (per_fuel.fillna(0) != 0)
    if len(lossy := n.generators.index[burning & ~(n.generators.efficiency > 0)]):
        raise InputError(f"network: generator {listing(lossy)} burns fuel, and needs an efficiency above 0.")
    if burning.any():
        n.generators["co2_kg_per_kwh"] = stated.mask(burning, per_fuel / n.generators.efficiency)
    # Nothing else depends on the efficiency, so the others may have a series or a curve of it.
    static = n.generators.efficiency.copy()
    drop_attribute(n, "Generator", "efficiency", n.generators.index[~burning])
    n.generators["efficiency"] = static


def convert_set_points(n: pypsa.Network, notes: list[str]) -> None:
    """A generator's `p_set` series and any `p_nom_set` become limits. The settings of a power flow are reported."""
    for component in UNITS:
        static = n.c[component].static
        sized = static.index[static.p_nom_extendable & static.p_nom_set.notna()]
        static.loc[sized, "p_nom_min"] = static.loc[sized, "p_nom_max"] = static.p_nom_set[sized]
        static["p_nom_set"] = np.nan

        noun = "generator" if component == "Generator" else "storage unit"
        if len(pinned := static.p_set.dropna().index.difference(n.c[component].dynamic["p_set"].columns)):
            cure = " To hold it there, give p_set as a series." * (component == "Generator")
            notes.append(f"The p_set of {noun} {listing(pinned)} is left to the power flow: the plan runs it.{cure}")
        static["p_set"] = np.nan
        held = static.index[static.control == "PV"].union(drop_attribute(n, component, "q_set", static.index))
        if len(held):
            notes.append(
                f"The q_set or voltage control of {noun} {listing(held)} is not used: the plan sets its reactive "
                "power, within its kvar_per_kw."
            )
    if len(started := n.storage_units.query("state_of_charge_initial != 0 and not cyclic_state_of_charge").index):
        notes.append(
            f"The initial charge of storage unit {listing(started)} is not used: it ends the year as it began."
        )
    _follow_orders(n)


def _follow_orders(n: pypsa.Network) -> None:
    """As in PyPSA, a generator is free at a snapshot where its `p_set` is blank."""
    orders, generators = n.generators_t.p_set.dropna(axis=1, how="all"), n.generators
    n.generators_t.p_set = orders.iloc[:, :0]
    if orders.empty:
        return
    least, most = (series(n, "Generator", name) for name in ("p_min_pu", "p_max_pu"))
    for name, ordered in orders.items():
        size = "p_nom_min" if generators.p_nom_extendable[name] else "p_nom"
        rating = max(generators.at[name, size], ordered.abs().max(), _LEAST_RATING_MW)
        if generators.p_nom_extendable[name]:  # the least size that can follow its orders
            rating = max(rating, (ordered / most[name].where(most[name] > 0)).fillna(0.0).max())
            if ordered.hasnans or rating > generators.p_nom_max[name]:
                raise InputError(
                    f"network: the p_set of extendable generator '{name}' has gaps, or needs more than its p_nom_max. "
                    "Fill the gaps, raise the limit, or give it a fixed p_nom."
                )
            generators.at[name, "p_nom_max"] = rating
            generators.at[name, "p_nom_mod"] = 0.0
        generators.at[name, size] = rating
        n.generators_t.p_min_pu[name] = (ordered / rating).fillna(least[name])
        n.generators_t.p_max_pu[name] = (ordered / rating).fillna(most[name])


def annualise_costs(n: pypsa.Network, study: Study, earlier_plan: bool, notes: list[str]) -> None:
    """PyPSA's `capital_cost` and `fom_cost` are for the hours that the snapshots stand for, and ours for a year."""
    hours = float(n.snapshot_weightings.objective.sum())
    # A single snapshot of PyPSA's default weight is a power flow, and says nothing of the horizon.
    annual = earlier_plan or (len(n.snapshots) == 1 and hours == 1) or not hours > 0
    per_year, scaled = 1.0 if annual else HOURS_PER_YEAR / hours, []
    for component in UNITS:
        static = n.c[component].static
        rates = static.discount_rate.fillna(study.discount_rate)
        factors = [annuity(rate, years) for rate, years in zip(rates, static.lifetime, strict=True)]
        for_horizon = static.capital_cost.where(static.overnight_cost.isna(), 0.0) + static.fom_cost
        static["capital_cost"] = (static.overnight_cost * factors).fillna(0.0) + per_year * for_horizon
        static[["overnight_cost", "discount_rate", "fom_cost"]] = [np.nan, np.nan, 0.0]
        scaled += list(static.index[for_horizon != 0])
    if scaled and not np.isclose(per_year, 1, rtol=0.01):
        notes.append(
            Caveat(
                f"As in PyPSA, the capital_cost and fom_cost of {listing(scaled)} are for the {hours:,g} h of the "
                f"snapshots, so a year costs {per_year:.4g} times as much. If they are annual, let the objective "
                "weightings sum to 8,760."
            )
        )
    _price_emissions(n, study.emissions.price_per_t, earlier_plan)


def _price_emissions(n: pypsa.Network, price: float, earlier_plan: bool) -> None:
    """The running costs of an earlier plan hold its price already."""
    included = n.meta.get("co2_price_per_t", price) if earlier_plan else 0.0
    n.meta = {**n.meta, "co2_price_per_t": price}
    if (surcharge := (price - included) * attribute(n, "Generator", "co2_kg_per_kwh")).any():
        n.generators["marginal_cost"] += surcharge
        n.generators_t.marginal_cost += surcharge[n.generators_t.marginal_cost.columns]


def adopt_units(n: pypsa.Network, profiles: pd.DataFrame, notes: list[str]) -> None:
    """Keep the network's own generators and storage on the study's steps, and say how each is taken."""
    for name, unit in n.generators.iterrows():
        given = name in n.generators_t.p_max_pu or unit.p_min_pu == unit.p_max_pu
        if not given and (weather := weather_of(unit.carrier, name)):
            if weather not in profiles:
                raise InputError(
                    f"profiles: generator '{name}' follows the weather, and needs a '{weather}' profile. Add one."
                )
            # A static limit, such as that of an inverter, clips the weather.
            ceiling = unit.p_max_pu if unit.p_max_pu < 1 else np.inf
            n.generators_t.p_max_pu[name] = profiles[weather].to_numpy().clip(max=ceiling)

    fill_attributes(n)
    n.generators["kind"], n.generators["control"] = generator_kinds(n), "PQ"
    n.storage_units["kind"], n.storage_units["cyclic_state_of_charge"] = "storage", True
    for component in UNITS:
        static = n.c[component].static
        static["carrier"] = [carrier or name for name, carrier in static.carrier.items()]
    kinds = {**n.generators.kind, **n.storage_units.kind}
    for kind in dict.fromkeys(kinds.values()):
        notes.append(f"Kept from the network, as {kind}: {listing(name for name in kinds if kinds[name] == kind)}.")
    free = n.generators.query("kind == 'dispatchable' and marginal_cost == 0 and p_nom > 0 and p_max_pu > 0").index
    if len(free := free.difference(n.generators_t.marginal_cost.columns)):
        notes.append(
            Caveat(f"Generator {listing(free)} has no weather and no marginal_cost, so it runs at any hour for free.")
        )
    for component in UNITS:
        _split_standing(n, component, notes)
        static = n.c[component].static
        static["planned"] = static.p_nom_extendable
        static.loc[~static.p_nom_extendable, "p_nom_mod"] = 0.0


def _split_standing(n: pypsa.Network, component: str, notes: list[str]) -> None:
    """What an extendable unit has and must keep is not bought again: PyPSA takes its cost off the objective."""
    extendable = n.c[component].static.query("p_nom_extendable")
    if len(loose := extendable.index[extendable.p_nom > extendable.p_nom_min]):
        notes.append(
            f"Unit {listing(loose)} is extendable, so its p_nom stands only as far as its p_nom_min, and the rest is "
            "sized and paid for anew. To keep it all, set p_nom_min to p_nom."
        )
    standing = np.minimum(extendable.p_nom, extendable.p_nom_min)
    if (standing := standing[standing > 0]).empty:
        return
    extensions = pd.Series(standing.index, [unused_name(n, f"{name} extension") for name in standing.index])
    limits = {key: (extendable[key] - standing)[standing.index].to_numpy() for key in ("p_nom_min", "p_nom_max")}
    copy_assets(n, n, component, extensions, p_nom=0.0, **limits)
    static = n.c[component].static
    static.loc[standing.index, "p_nom"] = standing
    static.loc[standing.index, ["p_nom_min", "capital_cost"]] = 0.0
    static.loc[standing.index, "p_nom_extendable"] = False
    notes.append(
        f"Unit {listing(standing.index)} stands already, at no capital cost. What is added to it is "
        f"{listing(extensions.index)}."
    )
