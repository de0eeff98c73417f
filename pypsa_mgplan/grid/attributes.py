"""The columns that we add to PyPSA's tables. The manual prints this same table."""

from math import inf, nan
from typing import Any, NamedTuple

import pandas as pd
import pypsa


class Attribute(NamedTuple):
    components: tuple[str, ...]
    default: Any
    description: str


UNITS = ("Generator", "StorageUnit")
SOURCES = (*UNITS, "Link")
_TAP, _SHUNT = ("Transformer",), ("ShuntImpedance",)

ATTRIBUTES = {
    "critical_share": Attribute(("Load",), 0.0, "Share of the load that every island must serve."),
    "profile": Attribute(("Load",), "", "On a large feeder: the column of `loads_t.p_pu` and `q_pu` that it follows."),
    "outside": Attribute(("Bus", "Load"), False, "In a result: whether it lies outside the `boundary`."),
    "phases": Attribute(
        ("Bus", "Load", *UNITS),
        "",
        "The primary's phases that it is on, such as `abc` or `b`. If empty, a load or unit is on those of its bus,"
        " and a bus on all three.",
    ),
    "switchable": Attribute(("Line",), True, "Whether a formation may open it. An open line has `active` false."),
    "regulator": Attribute(("Transformer",), False, "A voltage regulator, taken at its neutral tap in an island."),
    "v_set": Attribute(_TAP, nan, "The voltage that its tap holds, per unit. If unset, the tap is fixed."),
    "v_band": Attribute(_TAP, 0.0, "Full width of the band around `v_set` in which the tap rests, per unit."),
    "tap_min": Attribute(_TAP, 0.9, "The lowest `tap_ratio` that its control can set."),
    "tap_max": Attribute(_TAP, 1.1, "The highest `tap_ratio` that its control can set."),
    "tap_step": Attribute(_TAP, 0.00625, "One step of `tap_ratio`; 0 if it is continuous."),
    "tap_gain": Attribute(_TAP, 0.0, "Share of the voltage error that one action corrects; it is at least one step."),
    "r_compensation": Attribute(_TAP, 0.0, "Resistance of its line-drop compensator, per unit on `s_nom`."),
    "x_compensation": Attribute(_TAP, 0.0, "Reactance of its line-drop compensator, per unit on `s_nom`."),
    "control_bus": Attribute((*_TAP, *_SHUNT), "", "Where its control measures. If empty, at `bus1` or `bus`."),
    "delay_s": Attribute((*_TAP, *_SHUNT), 0.0, "Of the controls that want to act, that with the least delay does."),
    "switched_by": Attribute(
        _SHUNT, "", "`voltage`, `reactive_power`, `current` or `power_factor`. If empty, the shunt is fixed."
    ),
    "switch_on": Attribute(
        _SHUNT,
        nan,
        "A capacitor comes on below this voltage (per unit) or power factor (negative if leading), or above this flow"
        " (Mvar or kA). A reactor does so on the other side.",
    ),
    "switch_off": Attribute(_SHUNT, nan, "Where it goes off again, in the same unit."),
    "control_branch": Attribute(_SHUNT, "", "The branch whose flow it measures, from `control_bus` into the branch."),
    "b_max": Attribute(_SHUNT, nan, "Its `b` with every step on. If unset, `b`."),
    "steps": Attribute(_SHUNT, 1, "The number of equal steps in which it is switched."),
    "v_override_min": Attribute(_SHUNT, 0.0, "Below this voltage a capacitor comes on, whatever the flow."),
    "v_override_max": Attribute(_SHUNT, inf, "Above this voltage a capacitor goes off, whatever the flow."),
    "delay_off_s": Attribute(_SHUNT, nan, "Its delay in going off. If unset, `delay_s`."),
    "kind": Attribute(
        UNITS,
        "",
        "`dispatchable`, `renewable` or `storage`; `grid`, `unserved` or `losses` for a generator that is no unit."
        " If empty, words such as solar, diesel or shedding in its carrier or name decide;"
        " failing those, a generator is renewable if its `p_max_pu` varies.",
    ),
    "kvar_per_kw": Attribute(SOURCES, nan, "Reactive limit per rating. If unset, 0.75 when dispatchable, else 0."),
    "grid_forming": Attribute(SOURCES, nan, "Whether it can hold an island's voltage. If unset, when dispatchable."),
    "island_credit": Attribute(SOURCES, nan, "Share of its rating that counts in an island. If unset, by kind."),
    "fuel_hours": Attribute(("Generator",), inf, "Hours at full rating that its tank lasts in an outage."),
    "availability": Attribute(UNITS, 1.0, "Chance that each of its units is in working order when an outage begins."),
    "failure_to_start": Attribute(UNITS, 0.0, "Chance that a unit in working order then fails to take load."),
    "mttf_hours": Attribute(UNITS, inf, "Mean time to failure of each of its units in an outage."),
    "fuel_per_kwh": Attribute(("Generator",), 0.0, "Fuel burnt per kWh, in the user's unit."),
    "idle_fuel_per_kw_hour": Attribute(("Generator",), 0.0, "Fuel burnt per kW of the sets that run, and hour."),
    "set_mw": Attribute(UNITS, 0.0, "The rating of each of its equal sets or units. If 0, `p_nom_mod`, or it is one."),
    "min_load": Attribute(("Generator",), 0.0, "Share of its rating that a running set must give."),
    "no_load_cost": Attribute(
        ("Generator",), 0.0, "The part of `marginal_cost`, which is that at full load, that each running MW pays."
    ),
    "lifetime_hours": Attribute(("Generator",), inf, "Running hours that a new set lasts."),
    "reserve_share": Attribute(("Generator",), 0.0, "In a result: the share of its output that reserve backs up."),
    "co2_kg_per_kwh": Attribute(("Generator",), 0.0, "Emissions per kWh."),
    "min_soc": Attribute(("StorageUnit",), 0.0, "Unusable share of the nameplate energy; `max_hours` omits it."),
    "reserve": Attribute(("StorageUnit",), 0.0, "MWh that it keeps at all times for an outage."),
    "planned": Attribute(UNITS, False, "Whether the plan builds it."),
}  # fmt: skip


def attribute(n: pypsa.Network, component: str, name: str) -> pd.Series:
    """One added column, with its default wherever the network leaves it unset."""
    static, default = n.c[component].static, ATTRIBUTES[name].default
    if name not in static:
        return pd.Series(default, index=static.index, dtype=type(default))
    # A partly filled column holds NaN, which would count as true.
    column = static[name].astype(object)
    unset = column.isna() | (column == "")
    return column.mask(unset, default).astype(type(default))


def fill_attributes(n: pypsa.Network) -> None:
    """Give every row every added column, so that each keeps its type in a netCDF file."""
    for name, (components, _, _) in ATTRIBUTES.items():
        for component in components:
            if not n.c[component].static.empty:
                n.c[component].static[name] = attribute(n, component, name)


def series(n: pypsa.Network, component: str, name: str) -> pd.DataFrame:
    """A static or time-varying attribute for every snapshot and row."""
    static, dynamic = n.c[component].static, n.c[component].dynamic[name]
    frame = pd.DataFrame(static[name].to_numpy(float)[None, :].repeat(len(n.snapshots), 0), n.snapshots, static.index)
    if component == "Load" and (shared := n.loads_t.get(name.replace("_set", "_pu"))) is not None:
        frame *= shared.reindex(columns=attribute(n, "Load", "profile"), fill_value=1.0).to_numpy(float)
    given = dynamic.columns.intersection(static.index)
    frame.iloc[:, static.index.get_indexer(given)] = dynamic[given].to_numpy(float)
    return frame


def least(n: pypsa.Network, component: str, name: str) -> pd.Series:
    """The lowest value that a static or time-varying attribute has at any snapshot."""
    static, dynamic = n.c[component].static[name], n.c[component].dynamic[name]
    return static if dynamic.empty else dynamic.min().reindex(static.index).fillna(static)


def active(n: pypsa.Network, component: str) -> pd.DataFrame:
    """The rows of a component's table that are in service."""
    static = n.c[component].static
    return static[static.active.astype(bool)]
