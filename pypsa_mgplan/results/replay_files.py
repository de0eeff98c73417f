"""The script that replays a plan in the user's OpenDSS circuit, and the data that it reads."""

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from importlib.resources import files
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.grid.attributes import attribute
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.loads import load_power
from pypsa_mgplan.grid.units import UNSERVED, generator_kinds, outside_units
from pypsa_mgplan.io.json import json_ready
from pypsa_mgplan.io.opendss.circuit import CONDUCTORS, TRANSFORMERS
from pypsa_mgplan.io.opendss.levels import ROOT3, Level
from pypsa_mgplan.io.opendss.wiring import NEUTRAL, connectable, terminal, wirings
from pypsa_mgplan.io.opendss.write import element_kind
from pypsa_mgplan.io.tables.write import as_text, write_csv
from pypsa_mgplan.report.tables import Tables
from pypsa_mgplan.results.dispatch_table import dispatched_units, from_opendss, has_steps

REPLAY_FILES = SCRIPT, DATA, PROFILES = "replay.py", "replay.json", "replay_profiles.csv"
_DECIMALS = 6  # of a profile, whose largest value is 1
_OHMS_PER_KV2 = 1e-5  # of a stiff source


def can_be_replayed(result: Tables) -> bool:
    """Not if the plan has other lines than the circuit, nor if an earlier release did not record the master."""
    n, front = result.network, result.summary.get("pareto") or {}
    rewired = front.get("new_lines") or front.get("opened_lines")
    return from_opendss(n) and "master" in n.meta["import"] and has_steps(n) and not rewired


def write_replay(result: Tables, scratch: Path, folder: Path) -> None:
    """Write into `scratch` the files that will lie in `folder`."""
    n, summary = result.network, result.summary
    record, feeder, wiring = n.meta["import"], Feeder.of(n), wirings(n)
    loads, profiles = _loads(n)
    data = {
        "master": _places(record["master"], folder),
        "voltage_limits": summary["study"]["voltage_limits"],
        "steps": (summary["observations"] | summary["checks"]).get("opendss", {}).get("solved_steps"),
        "sources": _sources(n),
        "meter": _meter(n, feeder),
        "units": _units(n),
        "loads": loads,
        "buses": {
            bus: [wiring[bus].system, kv, wiring[bus].nodes] for bus, kv in n.buses.v_nom.items() if bus in wiring
        },
        "joined_buses": record.get("joined_buses", {}),
        "branches": record.get("branches", {}),
        "rated": list(feeder.names[np.isfinite(feeder.rating)]),
    }
    (scratch / SCRIPT).write_bytes((files(__package__) / "replay_script.py").read_bytes())
    (scratch / DATA).write_text(_as_json(json_ready(data)), encoding="utf-8")
    write_csv(profiles, scratch / PROFILES)


def _as_json(data: dict[str, Any]) -> str:
    """With a line for each key, and for each load and unit."""
    lines = []
    for key, value in data.items():
        rows = key in ("loads", "units")
        text = "[\n" + ",\n".join(map(json.dumps, value)) + "\n]" if rows else json.dumps(value)
        lines.append(f'"{key}": {text}')
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _places(master: str, folder: Path) -> list[str]:
    """First from the results, which holds when both are moved together."""
    with suppress(ValueError):  # on another drive
        return [Path(os.path.relpath(master, folder.resolve())).as_posix(), master]
    return [master]


def _terminals(n: pypsa.Network, buses: pd.Series) -> list[str | None]:
    """For a load or a unit that the circuit lacks."""
    wiring, kv = connectable(n), n.buses.v_nom.to_dict()
    return [wiring[bus].connection(bus, kv[bus]) if bus in wiring else None for bus in buses]


def _units(n: pypsa.Network) -> list[dict[str, Any]]:
    units, labels = dispatched_units(n), n.meta["import"].get("units", {})
    return [
        {
            "element": labels[unit["name"]]
            if unit["name"] in labels and not unit.new
            else f"{element_kind(unit)}.{unit.column}".lower(),
            "kw_column": as_text(f"{unit.column}_kw"),
            "kvar_column": as_text(f"{unit.column}_kvar"),
            "terminals": terminals,
        }
        for (_, unit), terminals in zip(units.iterrows(), _terminals(n, units.bus), strict=True)
    ]


def _loads(n: pypsa.Network) -> tuple[list[dict[str, Any]], pd.DataFrame]:
    """Each load as its sizes and the profiles that they follow. Loads in proportion to one another share a profile."""
    labels, loads, profiles = n.meta["import"].get("units", {}), [], dict[bytes, str]()
    outside = outside_units(n)
    elements = outside.map(labels).dropna().to_dict()
    for name, terminals, kva in zip(n.loads.index, _terminals(n, n.loads.bus), _served_kva(n), strict=True):
        load = {"element": elements.get(name, f"load.{outside.get(name, name)}")}
        for key, values in (("kw", kva.real), ("kvar", kva.imag)):
            size = values[np.abs(values).argmax()]
            shares = (values / (size or 1.0)).round(_DECIMALS) + 0.0
            profile = profiles.setdefault(shares.tobytes(), f"profile_{len(profiles) + 1}")
            load |= {key: float(f"{size:.8g}"), f"{key}_profile": profile}
        loads.append(load | {"terminals": terminals})
    hours = np.round(n.snapshots.hour + n.snapshots.minute / 60, _DECIMALS)
    return loads, pd.DataFrame({"hour": hours} | {name: np.frombuffer(shares) for shares, name in profiles.items()})


def _served_kva(n: pypsa.Network) -> Iterator[np.ndarray]:
    """By step, for one load after another. Shedding takes the same share of every load that it stands for."""
    power, inside = load_power(n), ~attribute(n, "Load", "outside").to_numpy()
    shedding, served = n.generators.bus[generator_kinds(n) == UNSERVED], dict[int, np.ndarray]()
    for name, mw in n.generators_t.p.filter(shedding.index).items():
        if mw.any():
            members = np.flatnonzero(inside & ((n.loads.bus == shedding[name]).to_numpy() | (len(shedding) == 1)))
            served |= dict.fromkeys(members, 1 - mw.to_numpy() / power.rows(members).total().real.clip(1e-12))
    sizes = power.sizes
    for row, (start, stop) in enumerate(pairwise(sizes.indptr)):
        mva = (sizes.data[start:stop, None] * power.profiles[sizes.indices[start:stop]]).sum(axis=0)
        yield 1e3 * mva * served.get(row, 1.0)


def _sources(n: pypsa.Network) -> list[str]:
    """Where the study moved the source: the settings of a stiff one on each phase."""
    bus = n.meta.get("mgplan", {}).get("source_bus")
    if (wiring := connectable(n).get(bus)) is None:
        return []
    kv, far = n.buses.v_nom[bus], NEUTRAL * wiring.neutral
    phasors = kv / ROOT3 * n.buses.v_mag_pu_set[bus] * Level(kv, wiring.system).phasors(wiring.nodes)
    if wiring.system == "delta" and len(phasors) > 1:  # it has no ground, and gets none from us
        phasors, far = phasors[:-1] - phasors[-1], wiring.nodes[-1]
    settings = []
    for node, phasor in zip(wiring.nodes, phasors, strict=False):
        z = f"[0 {_OHMS_PER_KV2 * abs(phasor) ** 2:.6g}]"
        settings.append(
            f"phases=1 bus1={terminal(bus, (node,))} bus2={terminal(bus, (far,))} basekv={abs(phasor):.8g} "
            f"angle={np.angle(phasor, deg=True):.8g} z1={z} z0={z}"
        )
    return settings


def _meter(n: pypsa.Network, feeder: Feeder) -> dict[str, Any] | None:
    """The labels that the boundary's elements may have, and its inner bus. None if the source itself is metered."""
    meter = n.meta.get("mgplan", {}).get("meter")
    if meter is None or meter[0].startswith("vsource."):
        return None
    (branch, bus), renamed = meter, n.meta["import"].get("branches", {})
    named_alike = dict.fromkeys((f"{kind}.{branch}" for kind in (*CONDUCTORS, *TRANSFORMERS)), branch)
    labels = [label for label, name in (named_alike | renamed).items() if name == branch]
    position = feeder.names.get_loc(branch)
    for end in feeder.buses[[feeder.bus0[position], feeder.bus1[position]]]:
        if end.endswith(" star"):  # of a transformer with three windings
            labels += [f"{kind}.{end.removesuffix(' star')}" for kind in TRANSFORMERS]
    return {"elements": labels, "bus": bus}
