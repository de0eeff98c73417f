"""A design as a PyPSA network at its peak hour."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.planners.greenfield.design import GreenfieldDesign
from pypsa_mgplan.planners.greenfield.plants import Plant, Unit

STAND_ALONE = "stand-alone"
MEDIUM_KV = 20.0
_TRANSFORMER_R, _TRANSFORMER_X = 0.01, 0.04


def to_network(design: GreenfieldDesign) -> pypsa.Network:
    """Each microgrid is a sub-network, and so is each stand-alone system."""
    n = pypsa.Network()
    _add_buses(n, design)
    _add_cables(n, design)
    _add_loads(n, design)
    _add_plants(n, design)
    if design.backed_up:
        _add_transformers(n, design)
    n.add("Carrier", sorted({"AC", *n.generators.carrier, *n.storage_units.carrier}))
    return n


def _add(n: pypsa.Network, component: str, names: object, **columns: object) -> None:
    if len(table := pd.DataFrame(columns, pd.Index(names, dtype=object))):
        n.add(component, table.index, **dict(table.items()))


def _add_buses(n: pypsa.Network, design: GreenfieldDesign) -> None:
    forest, area = design.forest, design.area
    has_bus, alone = design.bus_of == design.names, design.node_of < 0
    x, y = area.frame.degrees(np.concatenate([forest.xy[has_bus], area.xy[alone]]))
    microgrid = np.append(design.microgrids[forest.microgrid[has_bus]], np.full(alone.sum(), "", object))
    names = np.append(design.names[has_bus], area.point_names[alone])
    _add(n, "Bus", names, x=x, y=y, v_nom=design.rules.voltage_kv, carrier="AC", microgrid=microgrid)


def _add_cables(n: pypsa.Network, design: GreenfieldDesign) -> None:
    forest, far = design.forest, design.lines
    cables, metres = design.rules.cables.iloc[forest.cable[far]], design.rules.detour * forest.length[far]
    _add(
        n,
        "Line",
        "to " + design.names[far],
        bus0=design.bus_of[forest.parent[far]],
        bus1=design.bus_of[far],
        r=cables.r.to_numpy() * metres,
        x=cables.x.to_numpy() * metres,
        s_nom=cables.kva.to_numpy() / 1e3,
        length=metres / 1e3,
        carrier="AC",
        cable=cables.cable.to_numpy(),
        parallel=cables.parallel.to_numpy(),
    )


def _add_loads(n: pypsa.Network, design: GreenfieldDesign) -> None:
    area, p_set = design.area, design.drawn_kw / 1e3
    bus = np.where(design.node_of < 0, area.point_names, np.append(design.bus_of, "")[design.node_of])
    _add(n, "Load", area.point_names, bus=bus, p_set=p_set, q_set=p_set * design.rules.kvar_per_kw, peak=area.kw / 1e3)


def _add_plants(n: pypsa.Network, design: GreenfieldDesign) -> None:
    rules, rows = design.rules, []
    for source in design.sources.tolist():
        lost = design.losses_kw[source] * rules.penetration**2
        output = rules.penetration * design.peak_kw[source] + lost
        plant = design.plants.get(source) or Plant([Unit("source", "dispatchable", 0.0, 0.0, 0.0, output)])
        units = sorted(plant.units, key=lambda unit: ["dispatchable", "renewable", "storage"].index(unit.kind))
        for unit in units:
            forms = unit is units[0] and source in design.cores and rules.penetration == 1 and not plant.grid_kw
            p_set = unit.peak_output_kw if len(units) > 1 or plant.grid_kw else output
            rows.append((f"{design.names[source]} {unit.technology}", design.bus_of[source], *unit[:4], p_set, forms))
    for point in np.flatnonzero(design.node_of < 0):
        name, kw = design.area.point_names[point], design.area.kw[point]
        rows.append((f"{name} {STAND_ALONE}", name, STAND_ALONE, "dispatchable", kw, 0.0, design.drawn_kw[point], True))

    units = pd.DataFrame(rows, columns=["name", "bus", "carrier", "kind", "kw", "kwh", "output", "forms"])
    units = units.assign(
        p_nom=units.kw / 1e3,
        p_nom_opt=units.kw / 1e3,
        p_set=units.output / 1e3,
        q_set=units.output.clip(lower=0) / 1e3 * rules.kvar_per_kw,
        control=np.where(units.forms, "Slack", "PQ"),
        max_hours=units.kwh / units.kw,
        planned=True,
    ).set_index("name")
    shared = ["bus", "carrier", "kind", "p_nom", "p_nom_opt", "p_set", "q_set", "control", "planned"]
    generators, storage = units[units.kind != "storage"], units[units.kind == "storage"]
    _add(n, "Generator", generators.index, **dict(generators[shared].items()))
    _add(n, "StorageUnit", storage.index, **dict(storage[[*shared, "max_hours"]].items()))


def _add_transformers(n: pypsa.Network, design: GreenfieldDesign) -> None:
    """The grid stands by, unless the microgrid draws on it."""
    low, high, s_nom = design.bus_of[design.forest.roots], design.microgrids + " grid", design.backups.kva / 1e3
    x, y = design.area.frame.degrees(design.forest.xy[design.forest.roots])
    formed = n.buses.microgrid[n.generators.bus[n.generators.control == "Slack"]]
    control = np.where(np.isin(design.microgrids, formed), "PQ", "Slack")
    _add(n, "Bus", high, x=x, y=y, v_nom=MEDIUM_KV, carrier="AC", microgrid=design.microgrids)
    names, sizes = design.microgrids + " transformer", s_nom.to_numpy()
    _add(n, "Transformer", names, bus0=high, bus1=low, s_nom=sizes, r=_TRANSFORMER_R, x=_TRANSFORMER_X)
    _add(
        n,
        "Generator",
        high,
        bus=high,
        carrier="grid",
        kind="grid",
        p_nom=sizes,
        p_set=0.0,
        control=control,
        planned=False,
    )
