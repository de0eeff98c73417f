"""A plan's dispatch as one table, with a row for each step."""

from math import floor, log10

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.grid.loads import total_load
from pypsa_mgplan.grid.units import DUMP, LOSSES, UNSERVED, generator_kinds, unit_table
from pypsa_mgplan.io.opendss.write import distinct, element_names, planned_units

_TOTALS = ("load", "grid", "shed", "losses", "dump")
_DIGITS = 7  # of the peak load, which gives watts on a feeder of a few megawatts


def has_steps(n: pypsa.Network) -> bool:
    """A greenfield plan's network holds only its peak hour, as static set points."""
    return not (n.generators_t.p.empty and n.storage_units_t.p.empty)


def from_opendss(n: pypsa.Network) -> bool:
    return n.meta.get("import", {}).get("format") == "opendss"


def dispatched_units(n: pypsa.Network) -> pd.DataFrame:
    """The new units and then the existing ones, each with the `column` to which `_kw` and `_kvar` are added."""
    units, new = unit_table(n), planned_units(n)
    existing = units[units.p_nom > 0].drop(new.index)
    names = [*(element_names(n) if from_opendss(n) else new["name"]), *existing["name"]]
    return units.loc[[*new.index, *existing.index]].assign(
        column=distinct(names, _TOTALS), new=np.arange(len(names)) < len(new)
    )


def dispatch_table(n: pypsa.Network) -> pd.DataFrame:
    """In kW and kvar. The load and the losses come to the grid's power, the units' output and the shed load."""
    kinds, load = generator_kinds(n), total_load(n)

    def of_kind(kind: str) -> pd.Series:
        return n.generators_t.p.filter(kinds.index[kinds == kind]).sum(axis=1)

    mw = {"load_kw": load, "grid_kw": of_kind("grid"), "shed_kw": of_kind(UNSERVED), "losses_kw": -of_kind(LOSSES)}
    mw["dump_kw"] = -of_kind(DUMP)
    for unit in dispatched_units(n).itertuples():
        component = n.c[unit.component]
        for suffix, name in (("kw", "p"), ("kvar", "q_set")):
            # A netCDF file leaves out a series that is zero throughout.
            mw[f"{unit.column}_{suffix}"] = component.static.sign[unit.name] * component.dynamic[name].get(unit.name, 0)

    decimals = _DIGITS - 1 - floor(log10(1e3 * load.abs().max() or 1.0))
    table = (1e3 * pd.DataFrame(mw, n.snapshots, dtype=float)).round(max(decimals, 0)) + 0.0  # no -0.0
    table = table.drop(columns=[name for name in ("shed_kw", "losses_kw", "dump_kw") if not table[name].any()])
    if (weights := n.snapshot_weightings.generators.round(9)).nunique() > 1:
        table = pd.concat([weights.rename("weight_hours"), table], axis=1)
    return pd.concat([n.snapshots.to_series(name="time"), table], axis=1).reset_index(drop=True)
