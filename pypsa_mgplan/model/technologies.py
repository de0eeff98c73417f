"""Technologies as PyPSA components, and the sites where they may stand."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.config.schema import Study, Technology
from pypsa_mgplan.errors import InputError, require_known
from pypsa_mgplan.grid.attributes import attribute
from pypsa_mgplan.grid.units import EXPORT, IMPORT, LOSSES, UNSERVED, unit_table
from pypsa_mgplan.model.boundary import require_inside
from pypsa_mgplan.model.finance import ageing, annual_capital, escalation, upkeep_escalation

Prices = TypeVar("Prices", float, np.ndarray)

RESERVED = ("grid", IMPORT, EXPORT, LOSSES, UNSERVED)
# PyPSA ties a storage unit's energy to its power. Where they are sized apart, this is only a ceiling.
MOST_HOURS = 1_000


def running_cost(study: Study, per_kwh: Prices, co2_kg_per_kwh: float) -> Prices:
    """Per MWh, with the price of emissions."""
    return 1e3 * per_kwh + study.emissions.price_per_t * co2_kg_per_kwh


def no_load_per_kw(technology: Technology) -> float:
    """What each kW of the sets that run costs for an hour, whatever their output."""
    return technology.fuel_price * technology.idle_fuel_per_kw_hour + technology.om_per_kw_hour


def add_technologies(
    n: pypsa.Network, study: Study, technologies: Mapping[str, Technology], profiles: pd.DataFrame
) -> dict[str, str]:
    """Add what exists of each technology, and a prototype of what may be built. Returns the prototypes' names."""
    prototypes = {}
    for name, technology in technologies.items():
        if name in RESERVED:
            raise InputError(f"technologies.{name}: that name is reserved. Choose another.")
        require_known(technology.buses or [], n.buses.index, "bus", f"technologies.{name}.buses")
        require_inside(n, technology.buses, f"technologies.{name}.buses")
        if technology.curtailment_per_kwh > technology.cost_per_kwh and any(
            t.kind == "storage" for t in technologies.values()
        ):
            raise InputError(
                f"technologies.{name}.curtailment_per_kwh: storage would dodge it by charging and discharging at once. "
                "Remove the price, or plan without storage."
            )
        component, shared = _attributes(n, study, name, technology, profiles)
        # Curtailment is charged on all that a unit could give, and paid back on what it does give.
        curtailable = technology.curtailment_per_kwh * np.sum(
            n.snapshot_weightings.generators.to_numpy() * shared.get("p_max_pu", 0.0)
        )
        fixed_cost = 1e3 * (technology.om_per_kw_year * upkeep_escalation(study) + curtailable * escalation(study))
        for bus, kw in _existing(n, name, technology).items():
            label = f"existing {name}" + f" {bus}" * (len(n.buses) > 1)
            _refuse_counted_twice(n.c[component].static, name, label, bus, kw)
            n.add(component, unused_name(n, label), bus=bus, p_nom=kw / 1e3, capital_cost=fixed_cost, **shared)

        prototypes[name] = unused_name(n, f"new {name}")
        n.add(
            component,
            prototypes[name],
            bus=n.buses.index[0],
            planned=True,
            p_nom_extendable=True,
            p_nom_mod=(technology.unit_kw or 0) / 1e3,
            p_nom_max=_most_kw(technology) / 1e3,
            capital_cost=annual_capital(study, technology, 1e3, 1e3 * (technology.hours or 0)) + fixed_cost,
            **shared,
        )
    return prototypes


def energy_costs(
    study: Study, technologies: Mapping[str, Technology], prototypes: Mapping[str, str]
) -> dict[str, float]:
    """Per usable MWh and year, for storage whose energy is sized apart."""
    return {
        prototypes[name]: annual_capital(study, storage, kwh=1e3) / (1 - storage.min_soc)
        for name, storage in technologies.items()
        if storage.kind == "storage" and storage.hours is None
    }


def list_units(
    n: pypsa.Network,
    study: Study,
    technologies: Mapping[str, Technology],
    prototypes: Mapping[str, str],
    default_sites: pd.Index,
    adopted: list[str],
) -> pd.DataFrame:
    """The table of `Problem.units`. The `adopted` ones came with the network, and keep its costs."""
    duration = study.islanding.duration_hours if study.islanding else 1.0
    units = unit_table(n, duration)
    most = pd.concat(
        [n.generators.p_nom_max, n.storage_units.p_nom_max] if len(n.storage_units) else [n.generators.p_nom_max]
    )
    units = units.assign(
        prototype=units["name"],
        asset=units["name"],
        planned=units.extendable,
        adopted=units["name"].isin(adopted),
        p_nom=units.p_nom * ~units.extendable,
        p_nom_max=units["name"].map(most).where(units.extendable, np.inf).astype(float),
        sized_apart=units["name"].isin(list(energy_costs(study, technologies, prototypes))),
        reserve=0.0,
        site_min=0.0,
        site_cost=0.0,
    )
    if study.islanding and study.islanding.ride_through:
        lasting = units["name"].map(attribute(n, "Generator", "fuel_hours")).fillna(np.inf) / duration
        units["island_credit"] = units.island_credit.clip(upper=lasting).where(units.kind != "renewable", 0.0)

    rows = [units[~units["name"].isin(list(prototypes.values()))]]
    for name, prototype in prototypes.items():
        technology = technologies[name]
        allowed = default_sites if technology.buses is None else dict.fromkeys(technology.buses)
        buses = list(allowed) or list(default_sites[:1])
        rows.append(
            units.loc[units.index[units["name"] == prototype].repeat(len(buses))].assign(
                bus=buses,
                name=[unused_name(n, f"{name} {bus}" if len(n.buses) > 1 else name) for bus in buses],
                site_min=technology.min_kw / 1e3,
                site_cost=annual_capital(study, technology, sites=1),
            )
        )
    return pd.concat([table for table in rows if len(table)] or rows, ignore_index=True)


def _attributes(
    n: pypsa.Network, study: Study, name: str, technology: Technology, profiles: pd.DataFrame
) -> tuple[str, dict[str, Any]]:
    optional = {key: getattr(technology, key) for key in ("kvar_per_kw", "grid_forming", "island_credit")}
    no_load = no_load_per_kw(technology)
    at_full_load = technology.cost_per_kwh + technology.fuel_price * technology.fuel_per_kwh + no_load
    running = running_cost(study, at_full_load, technology.co2_kg_per_kwh)
    weight = study.fuel_weight if technology.kind == "dispatchable" else 1.0
    shared = {
        "carrier": name,
        "kind": technology.kind,
        "lifetime": technology.lifetime,
        "marginal_cost": weight * running - 1e3 * technology.curtailment_per_kwh,
        "set_mw": (technology.unit_kw or 0) / 1e3,
        "availability": technology.availability,
        "failure_to_start": technology.failure_to_start,
        "mttf_hours": technology.mttf_hours or np.inf,
        **{key: np.nan if value is None else float(value) for key, value in optional.items()},
    }
    if technology.kind == "storage":
        return "StorageUnit", shared | {
            "max_hours": (technology.hours or MOST_HOURS) * (1 - technology.min_soc),
            "min_soc": technology.min_soc,
            "efficiency_store": technology.efficiency,
            "efficiency_dispatch": technology.efficiency,
            "p_min_pu": -technology.charge_ratio,
            "cyclic_state_of_charge": True,
        }
    if technology.kind == "renewable":
        output = ageing(study, technology) * profiles[technology.profile or name]
        return "Generator", shared | {"p_max_pu": output.set_axis(n.snapshots)}
    return "Generator", shared | {
        "fuel_per_kwh": technology.fuel_per_kwh,
        "idle_fuel_per_kw_hour": technology.idle_fuel_per_kw_hour,
        "min_load": technology.min_load,
        "no_load_cost": 1e3 * weight * no_load,
        "lifetime_hours": technology.lifetime_hours or np.inf,
        "fuel_hours": technology.fuel_hours or np.inf,
        "co2_kg_per_kwh": technology.co2_kg_per_kwh,
    }


def _existing(n: pypsa.Network, name: str, technology: Technology) -> dict[str, float]:
    existing, place = technology.existing_kw, f"technologies.{name}.existing_kw"
    if isinstance(existing, dict):
        require_known(existing, n.buses.index, "bus", place)
        require_inside(n, existing, place)
        return {bus: kw for bus, kw in existing.items() if kw}
    if existing and len(n.buses) > 1:
        raise InputError(f"{place}: on a feeder, give it by bus, such as {{'{n.buses.index[-1]}': {existing:g}}}.")
    return {n.buses.index[0]: existing} if existing else {}


def _refuse_counted_twice(present: pd.DataFrame, name: str, label: str, bus: str, kw: float) -> None:
    """A planned network holds what `existing_kw` gave the earlier study, under its `label`, and what was built."""
    alike = present[(present.carrier == name) & (present.bus == bus)]
    if len(same := alike.index[(alike.index == label) | np.isclose(1e3 * alike.p_nom, kw, rtol=1e-3)]):
        raise InputError(
            f"technologies.{name}.existing_kw: the network already holds '{same[0]}' at bus '{bus}', so it would "
            "count twice. Take it out of existing_kw; if it is a further unit, give its technology another name."
        )


def _most_kw(technology: Technology) -> float:
    if technology.buses == []:
        return 0.0
    most = np.inf if technology.max_kw is None else technology.max_kw
    if technology.max_units is not None and technology.unit_kw is not None:
        most = min(most, technology.max_units * technology.unit_kw)
    return most


def unused_name(n: pypsa.Network, name: str) -> str:
    while name in n.generators.index or name in n.storage_units.index:
        name += "+"
    return name
