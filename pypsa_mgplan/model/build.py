"""From a study to the problem that the planner solves."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from pypsa_mgplan.config.schema import (
    CATALOGUE,
    GAP,
    LARGE_GAP,
    ROBUST_GAP,
    TYPICAL_DAYS,
    Grid,
    Study,
    Technology,
)
from pypsa_mgplan.errors import Caveat, InputError, listing
from pypsa_mgplan.grid.attributes import attribute, fill_attributes
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.loads import LARGE_BUSES, is_compact, load_power
from pypsa_mgplan.grid.units import LOSSES, UNSERVED, labels
from pypsa_mgplan.io.timeseries.profiles import Profiles
from pypsa_mgplan.model.availability import availability
from pypsa_mgplan.model.billing import billing_of
from pypsa_mgplan.model.boundary import set_aside_outside_units
from pypsa_mgplan.model.connection import Connection
from pypsa_mgplan.model.existing import prepared, single_site
from pypsa_mgplan.model.existing_units import adopt_units
from pypsa_mgplan.model.grid_connection import add_grid
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.model.loads import load_profile_names, required_load_profiles, set_loads
from pypsa_mgplan.model.net_load import add_surplus, split_net_load
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.model.rates import tariff_of
from pypsa_mgplan.model.sites import default_sites, without_grid
from pypsa_mgplan.model.steps import set_steps, snapshots_of, weighting_notes
from pypsa_mgplan.model.tariff import (
    billing_months,
    energy_prices,
    has_seasons,
    has_weekends,
    prices,
    tariff_notes,
    under_tariff,
)
from pypsa_mgplan.model.technologies import add_technologies, energy_costs, list_units

# Each typical day has a worst case of its own to search for, so under uncertainty there is one for each season.
_UNCERTAIN_DAYS = 4
# Past so many buses, or buses times technologies times steps, the last of the gap takes most of the time.
_SMALL_FEEDER, _LARGE_MODEL = 10, 5_000


def build(inputs: Inputs, network: pypsa.Network | None) -> tuple[Problem, Study]:
    """The problem over every step, before its requirements, and the study with the defaults that depend on its data."""
    study, notes = inputs.study, inputs.notes
    tariff = tariff_of(study, inputs.path, notes)
    stated_bus = study.grid.bus if study.grid else None
    if network is None:
        if study.boundary is not None:
            raise InputError("boundary: one site has no branches. Name a network, or remove the boundary.")
        n = single_site(stated_bus)
        connection = Connection(n.buses.index[0])
    else:
        n, connection, study = prepared(network, study, notes)
    grid = study.grid or (None if network is None else Grid())
    profiles, technologies = _read_profiles(inputs, n, network is None)
    study = _with_defaults(study, n, grid, technologies, profiles, notes)

    set_steps(n, profiles)
    set_loads(n, study, profiles, network is None, notes)
    adopt_units(n, profiles.values, notes)
    set_aside_outside_units(n, notes)
    if profiles.surplus_kw is not None:
        add_surplus(n, profiles.surplus_kw)
    adopted = [*n.generators.index, *n.storage_units.index]
    prototypes = add_technologies(n, study, technologies, profiles.values)
    units = list_units(n, study, technologies, prototypes, default_sites(n, study, connection.bus), adopted)
    off_grid = study.power_flow == "distflow" and grid is not None and grid.capacity_kw == 0
    if off_grid:
        connection = without_grid(n, units, connection, stated_bus is not None, notes)
    grid_bus = connection.bus
    billing = billing_of(tariff, grid, profiles, notes) if tariff and grid else None
    if grid is not None:
        add_grid(n, study, grid, grid_bus, profiles, availability(study, profiles, notes), billing)
    for bus in connection.others:
        n.add("Generator", f"grid {bus}", bus=bus, carrier="grid", kind="grid", control="Slack")
    retail = None if study.retail_per_kwh is None else 1e3 * prices(study.retail_per_kwh, profiles, "retail_per_kwh")
    _add_shedding(n, study, grid_bus, retail)
    if study.power_flow == "distflow":
        n.add("Generator", LOSSES, bus=grid_bus, carrier=LOSSES, kind=LOSSES, p_min_pu=-1.0, p_max_pu=0.0)
    fill_attributes(n)
    n.generators["set_mw"] = n.generators.set_mw.where(n.generators.set_mw > 0, n.generators.p_nom_mod)
    if n.generators.empty:
        raise InputError("technologies: nothing generates, and there is no grid. Add a generator or a grid section.")

    problem = Problem(
        network=n,
        feeder=Feeder.of(n),
        units=units,
        grid_bus=grid_bus,
        voltage_limits=study.voltage_limits,
        moved_source=grid_bus if connection.moved or off_grid else None,
        boundary=connection.boundary,
        forming_mvar=np.abs(load_power(n).total().imag).max() if off_grid else None,
        max_units_per_bus=study.max_units_per_bus,
        months=billing_months(grid, profiles) if grid else (),
        fixed_charges=billing.fixed if billing else 12 * grid.fixed_per_month if grid else 0.0,
        billing=billing,
        energy_cost=energy_costs(study, technologies, prototypes),
        link_days=study.link_days,
        retail=retail,
        controller=study.controller,
    )
    whole_units = units.p_nom_mod[units.extendable] > 0
    if study.max_units_per_bus and len(free := units.technology[units.extendable][~whole_units].unique()):
        notes.append(
            f"max_units_per_bus counts whole units, so it does not limit {listing(free)}, which has no unit_kw."
        )
    return problem, study


def _read_profiles(inputs: Inputs, n: pypsa.Network, one_site: bool) -> tuple[Profiles, Mapping[str, Technology]]:
    """The profiles, and the technologies: the study's, or those of the catalogue that the profiles can drive."""
    study, snapshots = inputs.study, snapshots_of(n)
    stated = [t.profile or name for name, t in (study.technologies or {}).items() if t.kind == "renewable"]
    wanted = {"pv", "wind"} if study.technologies is None else set(labels(n.generators)) & {"pv", "wind"}
    priced = [price for price in energy_prices(study).values() if isinstance(price, str)]
    weak = [study.grid.available] if study.grid and study.grid.available else []
    if one_site and study.profiles is None and study.peak_load_kw is None:
        raise InputError("profiles: there is no load. Name a table with a 'load' column in kW, or set peak_load_kw.")
    required, shapes = required_load_profiles(study, n, snapshots is not None), load_profile_names(study)
    profiles = inputs.profiles(snapshots, required + stated + priced + weak, ["load", *sorted(wanted)])
    profiles = under_tariff(profiles, study, inputs.notes)
    if one_site:
        profiles = split_net_load(profiles, shapes[-1], inputs.notes)
    for name in profiles.values.columns.intersection([*shapes, *stated, *wanted]):
        inputs.require_range(profiles, name, per_unit=name not in shapes)

    inputs.notes += weighting_notes(n, profiles) + tariff_notes(study, profiles)
    billed = study.grid is not None and (study.grid.tariff or np.any(study.grid.demand_per_kw_month))
    if not profiles.dated and (billed or has_seasons(study) or has_weekends(study) or study.day_selection == "seasons"):
        inputs.notes.append("The profiles have no times, so they are taken to start on Monday 1 January.")
    if study.technologies is not None:
        return profiles, study.technologies
    catalogue = {name: t for name, t in CATALOGUE.items() if t.kind != "renewable" or name in profiles.values}
    inputs.notes.append(Caveat(f"No technologies are given, so the default catalogue stands in: {listing(catalogue)}."))
    return profiles, catalogue


def _with_defaults(
    study: Study,
    n: pypsa.Network,
    grid: Grid | None,
    technologies: Mapping[str, Technology],
    profiles: Profiles,
    notes: list[str],
) -> Study:
    on_feeder, steps_per_day = len(n.buses) > 1, 24 / profiles.step_hours
    whole_days = steps_per_day.is_integer() and len(profiles.values) % steps_per_day == 0
    reducing = study.stated("day_selection", "peak_days", "link_days")
    usual = _UNCERTAIN_DAYS if study.uncertainty else TYPICAL_DAYS
    # A large feeder is sized as one bus, for which the whole year is quick.
    as_one_bus = len(n.buses) > LARGE_BUSES and study.horizon is None
    # A network's weighted days are few already, and their order is not that of the year.
    weighted = profiles.weights is not None
    if weighted and study.link_days:
        raise InputError("link_days: the network's weighted snapshots do not say which day follows which. Remove it.")
    too_slow = (on_feeder and not as_one_bus and not weighted) or study.uncertainty
    days = study.typical_days or (usual if (too_slow or reducing) and whole_days else "all")
    if days != "all" and not whole_days:
        raise InputError("typical_days: the profiles are not a whole number of days. Trim them, or set it to 'all'.")
    if grid is not None and not grid.stated("buy_per_kwh", "tariff") and grid.capacity_kw != 0:
        notes.append(Caveat(f"No grid.buy_per_kwh is given, so imports cost {grid.buy_per_kwh} per kWh."))

    power_flow = (study.power_flow or "distflow") if on_feeder else "none"
    large = (
        power_flow == "distflow"
        and len(n.buses) * len(technologies) * min(len(profiles.values), 24 * TYPICAL_DAYS) > _LARGE_MODEL
    )
    gap = ROBUST_GAP if study.uncertainty and len(n.buses) > _SMALL_FEEDER else LARGE_GAP if large else GAP
    solver = study.solver.model_copy(update={"gap": study.solver.gap or gap})
    filled: dict[str, object] = {
        "grid": grid,
        "technologies": dict(technologies),
        "typical_days": days,
        "power_flow": power_flow,
        "solver": solver,
    }
    if study.peak_days is None:
        filled["peak_days"] = int(power_flow == "distflow" and study.verify == "repair")
    if (islanding := study.islanding) is not None and islanding.max_islands is None:
        most = 1 + len(islanding.switches or []) * (islanding.formation == "given")
        filled["islanding"] = islanding.model_copy(update={"max_islands": most})
    return study.model_copy(update=filled)


def _add_shedding(n: pypsa.Network, study: Study, grid_bus: str, retail: np.ndarray | None) -> None:
    if study.unserved_per_kwh is None and study.max_unserved_share is None:
        return
    by_bus = study.power_flow == "distflow" and not is_compact(n)
    where = n.loads.bus if by_bus else pd.Series(grid_bus, n.loads.index)
    at_bus = pd.get_dummies(where.mask(attribute(n, "Load", "outside")), dtype=float)
    drawn = load_power(n).summed(sparse.csr_array(at_bus.to_numpy().T)).at().real
    load = pd.DataFrame(drawn.T, n.snapshots, at_bus.columns).clip(lower=0)
    buses = load.columns[load.any()]
    names = pd.Index([f"{UNSERVED} {bus}" for bus in buses] if len(buses) > 1 else [UNSERVED])
    load = load[buses].set_axis(names, axis=1)
    price = 1e3 * (study.unserved_per_kwh or 0.0)
    n.add(
        "Generator",
        names,
        bus=list(buses),
        carrier=UNSERVED,
        kind=UNSERVED,
        p_nom=load.max(),
        p_max_pu=load / load.max(),
        marginal_cost=price if retail is None else pd.DataFrame(dict.fromkeys(names, price + retail), n.snapshots),
    )
