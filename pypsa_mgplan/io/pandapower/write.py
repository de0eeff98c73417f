"""One snapshot of a network as a pandapower net."""

import json
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.grid.attributes import active, attribute, series
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.units import named_like_grid
from pypsa_mgplan.io.assembly import LEAST_IMPEDANCE, require_extra

_UNRATED_KA = 99999.0  # as in pandapower's own test cases
_HERTZ = 50.0  # only turns susceptance into capacitance and back


def to_pandapower(network: pypsa.Network, snapshot: Any = None) -> Any:
    """The network with the loads and the dispatch of one `snapshot`, by default that of the peak load.

    The grid becomes an `ext_grid`, and every other generator an `sgen`. Names are kept in the `name` columns.
    """
    pp = require_extra("pandapower", "pandapower")
    n = network
    if n.has_scenarios:
        raise InputError("A pandapower net cannot hold scenarios. Export one with n.get_scenario().")
    for component in ("Link", "Store", "Process"):
        if len(names := active(n, component).index):
            raise InputError(f"A pandapower net cannot hold {component} {listing(names)}. Remove it first.")
    step, feeder = _step(n, snapshot), Feeder.of(n)

    net = pp.create_empty_network(name=n.name, f_hz=_HERTZ)
    pp.create_buses(net, len(n.buses), n.buses.v_nom.to_numpy(), name=n.buses.index.to_numpy(object))
    if n.buses[["x", "y"]].any(axis=None):
        net.bus["geo"] = [
            json.dumps({"coordinates": xy, "type": "Point"}) for xy in n.buses[["x", "y"]].values.tolist()
        ]
    _add_lines(pp, net, n, feeder)
    _add_transformers(pp, net, n, feeder)
    for name, shunt in n.shunt_impedances.iterrows():
        pp.create_shunt(
            net, n.buses.index.get_loc(shunt.bus), -shunt.b_pu, shunt.g_pu, name=name, in_service=shunt.active
        )
    _add_injections(pp, net, n, step)
    return net


def _step(n: pypsa.Network, snapshot: Any) -> int:
    if snapshot is None:
        return int(series(n, "Load", "p_set")[active(n, "Load").index].sum(axis=1).to_numpy().argmax())
    try:
        (step,) = np.atleast_1d(np.arange(len(n.snapshots))[n.snapshots.get_loc(snapshot)])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        raise InputError(
            f"'{snapshot}' is not one snapshot of the network. Choose from {listing(n.snapshots, 3)}."
        ) from None
    return int(step)


def _add_lines(pp: Any, net: Any, n: pypsa.Network, feeder: Feeder) -> None:
    rows = feeder.components == "Line"
    kv = n.buses.v_nom.to_numpy()[feeder.bus0]
    ka = np.where(np.isfinite(feeder.rating), feeder.rating / np.sqrt(3) / kv, _UNRATED_KA)
    # runpp fuses the buses of a closed switch, whereas a line without impedance keeps it from converging.
    ideal = rows & (np.abs(feeder.impedance) < 2 * LEAST_IMPEDANCE)
    if ideal.any():
        ends = feeder.bus0[ideal], feeder.bus1[ideal]
        pp.create_switches(net, *ends, "b", closed=feeder.closed[ideal], name=feeder.names[ideal].to_numpy())
    if (rows := rows & ~ideal).any():
        km = n.lines.length[feeder.names[rows]].to_numpy()
        km = np.where(km > 0, km, 1.0)
        z, y = (feeder.impedance * kv**2)[rows] / km, (feeder.charging / kv**2)[rows] / km
        pp.create_lines_from_parameters(
            net,
            feeder.bus0[rows],
            feeder.bus1[rows],
            length_km=km,
            r_ohm_per_km=z.real,
            x_ohm_per_km=z.imag,
            c_nf_per_km=y.imag / (2 * np.pi * _HERTZ) * 1e9,
            g_us_per_km=y.real * 1e6,
            max_i_ka=ka[rows],
            name=feeder.names[rows].to_numpy(),
            in_service=feeder.closed[rows],
        )


def _add_transformers(pp: Any, net: Any, n: pypsa.Network, feeder: Feeder) -> None:
    if not (rows := feeder.components == "Transformer").any():
        return
    kv, mva = n.buses.v_nom.to_numpy(), n.transformers.s_nom.to_numpy()
    z, y = feeder.impedance[rows] * mva, feeder.charging[rows]
    pp.create_transformers_from_parameters(
        net,
        feeder.bus0[rows],
        feeder.bus1[rows],
        sn_mva=mva,
        vn_hv_kv=(kv[feeder.bus0] * feeder.tap)[rows],  # the tap is part of the rated ratio
        vn_lv_kv=kv[feeder.bus1][rows],
        vkr_percent=100 * z.real,
        vk_percent=100 * np.copysign(np.abs(z), z.imag),
        pfe_kw=1e3 * y.real,
        i0_percent=100 * np.abs(y.real + 1j * np.minimum(y.imag, 0)) / mva,
        max_loading_percent=100 * np.nan_to_num(feeder.rating[rows] / mva, posinf=np.nan),
        shift_degree=np.degrees(feeder.shift[rows]),
        name=feeder.names[rows].to_numpy(),
        in_service=feeder.closed[rows],
    )
    # A pandapower transformer has no capacitance.
    for row in np.flatnonzero(rows & feeder.closed & (feeder.charging.imag > 0)):
        for bus, tap in ((feeder.bus0[row], feeder.tap[row]), (feeder.bus1[row], 1.0)):
            pp.create_shunt(net, bus, -feeder.charging[row].imag / 2 / tap**2, name=f"{feeder.names[row]} charging")


def _add_injections(pp: Any, net: Any, n: pypsa.Network, step: int) -> None:
    def table(component: str) -> pd.DataFrame:
        static = n.c[component].static
        solved = n.c[component].dynamic["p"].iloc[step].reindex(static.index)
        p = series(n, component, "p_set").iloc[step].fillna(solved).fillna(0.0)
        q = series(n, component, "q_set").iloc[step].fillna(0.0)
        return static.assign(at_bus=n.buses.index.get_indexer(static.bus), p=p * static.sign, q=q * static.sign)

    def columns(rows: pd.DataFrame, sign: int) -> dict[str, np.ndarray]:
        found = {"buses": rows.at_bus, "p_mw": sign * rows.p, "q_mvar": sign * rows.q, "in_service": rows.active}
        return {"name": rows.index.to_numpy(object)} | {key: column.to_numpy() for key, column in found.items()}

    if len(loads := table("Load")):
        pp.create_loads(net, **columns(loads, -1))
    for name, unit in table("StorageUnit").iterrows():
        mw = unit.p_nom_opt if unit.p_nom_extendable else unit.p_nom
        least = unit.get("min_soc", 0.0)
        mwh = mw * unit.max_hours / (1 - least)
        settings = {"sn_mva": mw, "min_e_mwh": mwh * least, "type": unit.carrier, "in_service": unit.active}
        settings |= {"max_p_mw": -mw * unit.p_min_pu, "min_p_mw": -mw * unit.p_max_pu}
        pp.create_storage(net, unit.at_bus, -unit.p, mwh, q_mvar=-unit.q, name=name, **settings)

    generators = table("Generator")
    slack = generators[generators.control == "Slack"]
    if slack.empty:
        slack = generators.loc[named_like_grid(generators)].drop_duplicates("bus")
    sources = dict(zip(slack.index, slack.bus, strict=True)) or {"grid": _likely_source(n)}
    for name, bus in sources.items():
        voltage = n.buses_t.v_mag_pu_set.iloc[step].get(bus, n.buses.v_mag_pu_set[bus])
        pp.create_ext_grid(net, n.buses.index.get_loc(bus), voltage, name=name, in_service=slack.active.get(name, True))
    # The power flow itself finds the grid's share and the losses.
    units = generators[
        ~attribute(n, "Generator", "kind").isin(["grid", "losses"]) & ~generators.index.isin(slack.index)
    ]
    if len(units):
        mw = units.p_nom.mask(units.p_nom_extendable, units.p_nom_opt).to_numpy()
        pp.create_sgens(net, **columns(units, 1), sn_mva=mw, type=units.carrier.to_numpy(object))


def _likely_source(n: pypsa.Network) -> str:
    """The bus that a study takes for the grid's when no generator says so."""
    return next(iter(n.buses.index[n.buses.control == "Slack"]), n.buses.index[0])
