"""The user's network, made ready to plan on: one grid connection, and nothing that a study would drop."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.config.schema import Grid, Study
from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.grid.attributes import UNITS, active
from pypsa_mgplan.grid.loads import PROFILE_FRAMES
from pypsa_mgplan.grid.units import generator_kinds
from pypsa_mgplan.model.connection import Connection, disconnect_grid
from pypsa_mgplan.model.existing_units import annualise_costs, convert_emissions, convert_set_points
from pypsa_mgplan.model.pypsa_coverage import (
    drop_attribute,
    fold_constant_series,
    refuse_storage_orders,
    screen_attributes,
    screen_components,
)

SITE = "site"


def single_site(bus: str | None) -> pypsa.Network:
    n = pypsa.Network(name=SITE)
    n.add("Bus", bus or SITE)
    n.add("Load", "load", bus=bus or SITE)
    return n


def prepared(source: pypsa.Network, study: Study, notes: list[str]) -> tuple[pypsa.Network, Connection, Study]:
    """A copy of the part of the network that the grid feeds, without its grid connection, and where that was.

    The study comes back with what the network says of the keys that it leaves out.
    """
    screen_components(source, notes)
    n = _copy(source)
    # PyPSA removes the series that are named like a removed load, and a shared profile may be.
    shared = {name: n.loads_t.pop(name) for name in PROFILE_FRAMES.values() if name in n.loads_t}
    notes += n.meta.get("import", {}).get("notes", [])
    if earlier_plan := bool(n.meta.pop("mgplan", None)):
        _drop_results(n)
    for component in ("Load", *UNITS):
        if len(idle := n.c[component].static.index.difference(active(n, component).index)):
            notes.append(f"Left out, because it is not active: {component.lower()} {listing(idle)}.")
            n.remove(component, idle)
    if len(shed := n.generators.index[generator_kinds(n) == "unserved"]):
        raise InputError(f"network: generator {listing(shed)} sheds load. Remove it, and set unserved_per_kwh.")

    fold_constant_series(n)
    convert_emissions(n)
    connection = disconnect_grid(n, study.grid.bus if study.grid else None, study.boundary, notes)
    _require_fed(study, source, n, connection.bus)
    if len(twice := n.generators.index.intersection(n.storage_units.index)):
        raise InputError(f"network: a generator and a storage unit are both named {listing(twice)}. Rename one.")
    _refuse_blocked_branches(n)
    convert_set_points(n, notes)
    drop_attribute(n, "Generator", "capital_cost", _fixed_with_curves(n))
    screen_attributes(n, notes)
    if study.pareto or study.uncertainty:
        refuse_storage_orders(n, "pareto" if study.pareto else "uncertainty")
    annualise_costs(n, study, earlier_plan, notes)
    _fold_load_signs(n)
    n.loads_t.update(shared)
    keys = {"grid": _grid(study, connection, notes), "voltage_limits": _voltage_limits(n, study, connection, notes)}
    return n, connection, study.model_copy(update={k: value for k, value in keys.items() if value != getattr(study, k)})


def _copy(n: pypsa.Network) -> pypsa.Network:
    # PyPSA cannot copy a network while a solver is attached to it.
    if getattr(n, "_model", None) is not None:
        n.model.solver_model = None
    return n.copy()


def _drop_results(n: pypsa.Network) -> None:
    """The set points of an earlier plan are results, not orders."""
    n.remove("Generator", n.generators.index[generator_kinds(n).isin(["unserved", "losses"])])
    for component in UNITS:
        for name in ("p_set", "q_set"):
            drop_attribute(n, component, name, n.c[component].static.index)


def _fixed_with_curves(n: pypsa.Network) -> pd.Index:
    """PyPSA does not use the curve of capital cost of a generator that is not extendable."""
    curves = getattr(n.c["Generator"], "piecewise", {}).get("capital_cost")
    curved = n.generators.index.isin([] if curves is None else curves.columns.get_level_values(0))
    return n.generators.index[curved & ~n.generators.p_nom_extendable]


def _fold_load_signs(n: pypsa.Network) -> None:
    """Let every load draw its set point in MW, which is PyPSA's sign of -1."""
    if (scale := -n.loads.sign).eq(1).all():
        return
    for name in PROFILE_FRAMES:
        n.loads[name] *= scale
        n.loads_t[name] = n.loads_t[name] * scale[n.loads_t[name].columns]
    n.loads["sign"] = -1.0


def _refuse_blocked_branches(n: pypsa.Network) -> None:
    """A rating of 0 stands for no rating, which is the opposite."""
    for component in ("Line", "Transformer"):
        if len(blocked := active(n, component).query("s_max_pu <= 0").index):
            raise InputError(
                f"network: the s_max_pu of {component.lower()} {listing(blocked)} lets it carry nothing. "
                "To open it, set active to false."
            )


def _require_fed(study: Study, source: pypsa.Network, n: pypsa.Network, grid_bus: str) -> None:
    """What the study names must not have been left out."""
    buses = {}
    for name, technology in (study.technologies or {}).items():
        buses[f"technologies.{name}.buses"] = list(technology.buses or [])
        if isinstance(technology.existing_kw, dict):
            buses[f"technologies.{name}.existing_kw"] = list(technology.existing_kw)
    if isinstance(study.design, list):
        buses["design"] = [built.bus for built in study.design if built.bus is not None]
    if study.islanding is not None:
        buses["islanding.critical_buses"] = list(study.islanding.critical_buses or [])
    named = [(place, "bus", "Bus", names) for place, names in buses.items()]
    if study.islanding is not None:
        named.append(("islanding.switches", "line", "Line", list(study.islanding.switches or [])))
    for place, noun, component, names in named:
        left_out = source.c[component].static.index.difference(n.c[component].static.index)
        if len(unfed := left_out.intersection(names)):
            raise InputError(
                f"{place}: {noun} {listing(unfed)} exists, but is not fed: no closed line or transformer joins it to "
                f"bus '{grid_bus}'. Close one in the network, or take it out of {place}."
            )


def _grid(study: Study, connection: Connection, notes: list[str]) -> Grid | None:
    grid, keys = study.grid or Grid(), {}
    if connection.co2_kg_per_kwh > 0 and not grid.stated("co2_kg_per_kwh"):
        keys["co2_kg_per_kwh"] = connection.co2_kg_per_kwh
        notes.append(f"Imports emit {connection.co2_kg_per_kwh:g} kg per kWh, as the network's grid generator does.")
    if connection.off_grid and grid.model_fields_set <= {"bus"}:
        keys["capacity_kw"] = 0.0
        notes.append("A unit is the network's slack, so it is planned with no grid. A grid section connects one.")
    return grid.model_copy(update=keys) if keys else study.grid


def _voltage_limits(n: pypsa.Network, study: Study, connection: Connection, notes: list[str]) -> tuple[float, float]:
    """The widest limits of any bus. One that has narrower limits keeps them in its own columns."""
    low, high = n.buses.v_mag_pu_min.where(n.buses.v_mag_pu_min > 0), n.buses.v_mag_pu_max.replace(np.inf, np.nan)
    # The grid holds its own bus, which many networks say by limits that are equal.
    limited = n.buses.index[low.notna() | high.notna()].difference([connection.bus])
    n.buses["v_mag_pu_min"], n.buses["v_mag_pu_max"] = 0.0, np.inf
    if limited.empty:
        return study.voltage_limits
    if study.stated("voltage_limits"):
        notes.append(f"voltage_limits overrules the v_mag_pu_min and v_mag_pu_max of bus {listing(limited)}.")
        return study.voltage_limits
    fed = n.buses.index != connection.bus
    low, high = low[fed].fillna(study.voltage_limits[0]), high[fed].fillna(study.voltage_limits[1])
    if len(crossed := low.index[low >= high]):
        raise InputError(
            f"network: the voltage limits of bus {listing(crossed)} leave no room. Give it a v_mag_pu_min below its "
            "v_mag_pu_max, or set voltage_limits."
        )
    n.buses.loc[fed, "v_mag_pu_min"], n.buses.loc[fed, "v_mag_pu_max"] = low, high
    held = float(np.clip(n.buses.v_mag_pu_set[connection.bus], *study.voltage_limits))
    widest = min(float(low.min()), held), max(float(high.max()), held)
    notes.append(
        f"Voltages are held to the network's own limits, at the widest {widest[0]:g} to {widest[1]:g} pu; "
        "voltage_limits overrules them."
    )
    if len(narrower := low.index[(low > widest[0]) | (high < widest[1])]) and (study.islanding or study.pareto):
        notes.append(f"Islands, and the search of pareto, hold bus {listing(narrower)} to those widest limits only.")
    return widest
