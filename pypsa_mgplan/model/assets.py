"""From a problem's units to PyPSA components: on one bus for the model, at their sites for the result."""

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from pypsa_mgplan.grid.attributes import UNITS, attribute, fill_attributes, series
from pypsa_mgplan.grid.loads import Power, is_compact, load_power
from pypsa_mgplan.grid.units import DUMP, EXPORT, IMPORT, LOSSES, UNIT_KINDS
from pypsa_mgplan.model.commitment import commit
from pypsa_mgplan.model.problem import Design, Problem, Schedule, shed_power, shedding, sheds_everywhere_alike

BUS = "all"


def one_bus_network(problem: Problem, design: Design | None = None) -> pypsa.Network:
    """Every asset and the whole load on one bus. With a `design`, its sizes are fixed."""
    source, n = problem.network, pypsa.Network(ignore_standard_types=True)
    # PyPSA builds its model far quicker on numbered snapshots than on dates.
    n.set_snapshots(pd.RangeIndex(len(source.snapshots)))
    n.snapshot_weightings = source.snapshot_weightings.set_axis(n.snapshots)
    n.add("Bus", BUS)
    n.add("Load", "load", bus=BUS, p_set=problem.total_load)

    units = problem.units if design is None else design.units
    others = source.generators.index[~source.generators.kind.isin(UNIT_KINDS)]
    for component in UNITS:
        members = units[units.component == component]
        prototypes = members.groupby("asset", sort=False).prototype.first()
        if component == "Generator":
            prototypes = pd.concat([prototypes, pd.Series(others, others)])
        copy_assets(source, n, component, prototypes, bus=BUS)
        if design is not None and len(members):
            sizes = members.groupby("asset").agg(
                {"p_nom": "sum", "max_hours": "first", "reserve": "sum", "site_cost": "sum"}
            )
            _fix_sizes(problem, n, component, sizes.assign(prototype=prototypes))
    if design is not None and design.grid_mw is not None:
        _fix_grid(n, design.grid_mw)
    if problem.commitment is not None:
        commit(n, problem, problem.commitment)
    return n


def planned_network(problem: Problem, design: Design, schedule: Schedule) -> pypsa.Network:
    """The user's network with the design built and the schedule dispatched."""
    source, n = problem.network, problem.network.copy()
    for component in UNITS:
        units = design.units[design.units.component == component].set_index("name")
        built = units[units.planned]
        n.remove(component, problem.units.query("component == @component and extendable").prototype.unique())
        copy_assets(source, n, component, built.prototype, bus=built.bus.to_numpy(), planned=True)
        _fix_sizes(problem, n, component, units)
    _fix_grid(n, design.grid_mw)
    if DUMP in schedule.p and (dumped := -schedule.p[DUMP].min()) > problem.tolerance_mw / 10:
        n.add(
            "Generator", DUMP, bus=problem.grid_bus, carrier=DUMP, kind=DUMP, p_nom=dumped, p_min_pu=-1.0, p_max_pu=0.0
        )
    for component in UNITS:
        n.c[component].static["p_nom_opt"] = n.c[component].static.p_nom
    fill_attributes(n)
    _dispatch(n, problem, design, schedule)
    return n


def unit_output(design: Design, schedule: Schedule) -> np.ndarray:
    """Complex MVA by unit and step."""
    p = _shared(pd.concat([schedule.p, schedule.p_dispatch - schedule.p_store], axis=1), design.units)
    return (p.to_numpy(float) + 1j * schedule.q.reindex(columns=p.columns, fill_value=0.0).to_numpy(float)).T


def served_loads(problem: Problem, schedule: Schedule) -> Power:
    """By load: what is left after shedding, which takes the same share of every load that its generator stands for."""
    n, shed = problem.network, shedding(problem)
    loads, inside = load_power(n), ~attribute(n, "Load", "outside").to_numpy()
    for name in shed.index[schedule.p[shed.index].any()]:
        members = inside & (n.loads.bus == shed[name]).to_numpy() if len(shed) > 1 else inside
        relieved = loads.summed(sparse.diags_array(-1.0 * members))
        share = schedule.p[name].to_numpy() / (-relieved.total().real).clip(1e-12)
        loads += Power(relieved.sizes, relieved.profiles * share)
    return loads


def injections(problem: Problem, design: Design, schedule: Schedule) -> Power:
    """By bus: what units and shed load give, less the load. The grid makes up the rest."""
    feeder, shed = problem.feeder, shedding(problem)
    from_units = Power.of(unit_output(design, schedule)).summed(feeder.placing(design.units.bus))
    if sheds_everywhere_alike(problem):
        return from_units + -served_loads(problem, schedule).summed(feeder.placing(problem.network.loads.bus))
    relief = Power.of((schedule.p[shed.index].to_numpy(float) * shed_power(problem)).T).summed(feeder.placing(shed))
    return from_units + relief + -problem.loads


def copy_assets(
    source: pypsa.Network, n: pypsa.Network, component: str, prototypes: pd.Series, **changes: object
) -> None:
    """Add a copy of each prototype to `n`, named as in the index."""
    if prototypes.empty:
        return
    static = source.c[component].static.loc[prototypes].set_axis(prototypes.index).assign(**changes)
    n.add(component, prototypes.index, **static.astype({"bus": object}))
    for name in ("p_min_pu", "p_max_pu", "marginal_cost"):
        given, present = source.c[component].dynamic[name], n.c[component].dynamic[name]
        varying = prototypes[prototypes.isin(given.columns)]
        if len(varying):
            copies = pd.DataFrame(given[varying].to_numpy(), n.snapshots, varying.index)
            n.c[component].dynamic[name] = pd.concat([present, copies], axis=1).rename_axis(columns="name")


def _fix_sizes(problem: Problem, n: pypsa.Network, component: str, sizes: pd.DataFrame) -> None:
    static = n.c[component].static
    static.loc[sizes.index, "p_nom"] = sizes.p_nom
    # PyPSA never runs a fixed unit that keeps its module size.
    static.loc[sizes.index, ["p_nom_mod", "p_nom_min"]] = 0.0
    static.loc[sizes.index, "p_nom_extendable"] = False
    static.loc[sizes.index, "capital_cost"] += (sizes.site_cost / sizes.p_nom).where(sizes.site_cost > 0, 0.0)
    if component == "StorageUnit" and len(sizes):
        static.loc[sizes.index, ["max_hours", "reserve"]] = sizes[["max_hours", "reserve"]]
        energy_cost = sizes.prototype.map(problem.energy_cost).astype(float).fillna(0.0)
        static.loc[sizes.index, "capital_cost"] += energy_cost * sizes.max_hours


def _fix_grid(n: pypsa.Network, mw: float | None) -> None:
    connection = n.generators.index.intersection([IMPORT, EXPORT])
    n.generators.loc[connection, "p_nom"] = mw
    n.generators.loc[connection, "p_nom_extendable"] = False


def _shared(by_asset: pd.DataFrame, units: pd.DataFrame) -> pd.DataFrame:
    """Share out each asset's column among its units, by their ratings."""
    share = (units.p_nom / units.groupby("asset").p_nom.transform("sum")).fillna(0.0)
    return pd.DataFrame(by_asset[units.asset].to_numpy(float) * share.to_numpy(float), by_asset.index, units["name"])


def _dispatch(n: pypsa.Network, problem: Problem, design: Design, schedule: Schedule) -> None:
    generators, storage = (design.units[design.units.component == component] for component in UNITS)
    others = schedule.p.columns.difference(generators.asset)
    shed = schedule.p[shedding(problem).index]
    q = pd.concat([schedule.q, shed * shed_power(problem).imag], axis=1)

    def store(component: str, **frames: pd.DataFrame) -> None:
        for name, frame in frames.items():
            dated = frame.set_axis(n.snapshots)
            n.c[component].dynamic[name] = dated.reindex(columns=n.c[component].static.index, fill_value=0.0)

    p = pd.concat([_shared(schedule.p, generators), schedule.p[others]], axis=1)
    # The set points are for n.pf(), which finds the losses by itself.
    store("Generator", p=p, p_set=p.drop(columns=LOSSES, errors="ignore"), q_set=q)
    out, into, level = (_shared(f, storage) for f in (schedule.p_dispatch, schedule.p_store, schedule.state_of_charge))
    store("StorageUnit", p=out - into, p_set=out - into, q_set=q, p_dispatch=out, p_store=into, state_of_charge=level)
    status = schedule.p.iloc[:, :0] if schedule.status is None else schedule.status
    sets = generators[generators.asset.isin(status.columns)]
    n.generators_t.status = pd.DataFrame(status[sets.asset].to_numpy(float), n.snapshots, pd.Index(sets["name"]))
    if not is_compact(n):
        store("Load", p=series(n, "Load", "p_set"))
