"""Any readable network to a PyPSA, pandapower or OpenDSS file."""

from pathlib import Path

import pypsa

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.grid.attributes import active, series
from pypsa_mgplan.io.assembly import require_extra
from pypsa_mgplan.io.networks import read_network
from pypsa_mgplan.io.opendss.write import planned_units, to_opendss
from pypsa_mgplan.io.pandapower.write import to_pandapower
from pypsa_mgplan.io.pypsa import quiet
from pypsa_mgplan.io.staging import staged
from pypsa_mgplan.model.load_shapes import load_shapes

_COUNTED = {
    "Bus": ("bus", "buses"),
    "Line": ("line", "lines"),
    "Transformer": ("transformer", "transformers"),
    "Load": ("load", "loads"),
    "ShuntImpedance": ("shunt", "shunts"),
    "Generator": ("generator", "generators"),
    "StorageUnit": ("storage unit", "storage units"),
}


def convert(source: str, target: Path) -> list[str]:
    """Write the format that the target's suffix names, and return the lines that tell the user what it holds."""
    suffix = target.suffix.lower()
    if suffix not in (".nc", ".json", ".dss") or target.is_dir():
        raise InputError(f"{target}: name a file that ends in .nc (PyPSA), .json (pandapower) or .dss (new units).")
    if target.exists() and Path(source).exists() and target.samefile(source):
        raise InputError(f"{target} is the source itself. Name another file to write.")
    n = read_network(source)
    if suffix == ".dss" and planned_units(n).empty:
        raise InputError(f"{source} holds no planned unit to write for OpenDSS. Name the network.nc of a result.")

    with quiet(), quiet("pandapower"), staged(target.parent) as scratch:
        if suffix == ".dss":
            (scratch / target.name).write_text(to_opendss(n), encoding="utf-8")
            return [
                f"Wrote {target}: the planned units, {len(planned_units(n))} in all. Redirect it after the circuit."
            ]
        if suffix == ".json":
            require_extra("pandapower", "pandapower").to_json(to_pandapower(n), str(scratch / target.name))
        else:
            n.export_to_netcdf(scratch / target.name)
    notes = n.meta["import"]["notes"]
    if suffix == ".json" and len(n.snapshots) > 1:
        notes = [*notes, "The net holds one snapshot, that of the peak load."]
    if suffix == ".json" and _has_shapes(n):
        notes = [*notes, "The net holds no load shapes. Convert to .nc to keep them."]
    return [f"Wrote {target}: {_counts(n)}.", *_peak_load(n), *(f"Note: {note}" for note in notes)]


def _counts(n: pypsa.Network) -> str:
    parts = []
    for component, (one, many) in _COUNTED.items():
        if count := len(static := n.c[component].static):
            idle = count - len(active(n, component)) if "active" in static else 0
            parts.append(f"{count:,} {one if count == 1 else many}" + (f" ({idle:,} inactive)" if idle else ""))
    return ", ".join(parts)


def _peak_load(n: pypsa.Network) -> list[str]:
    if n.has_scenarios:
        return []
    kw, kvar = (1e3 * series(n, "Load", name)[active(n, "Load").index].sum(axis=1) for name in ("p_set", "q_set"))
    name = "Load before its shapes" if _has_shapes(n) else "Peak load"
    return [f"{name}: {kw.max():,.1f} kW, {kvar.iloc[kw.argmax()]:,.1f} kvar."]


def _has_shapes(n: pypsa.Network) -> bool:
    return any(shape.varies for shape in load_shapes(n).values())
