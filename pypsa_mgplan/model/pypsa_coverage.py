"""What a study makes of each attribute in PyPSA's own tables of components."""

from typing import Any

import pandas as pd
import pypsa

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.io.coverage import Coverage
from pypsa_mgplan.model.steps import SERIES

USE_PLUGIN = "Remove it, or add mg.ExchangeLimit and mg.Islanding to your own n.optimize()."

_UNIT = (
    "name bus control carrier active p_nom p_nom_extendable p_nom_mod p_nom_min p_nom_max p_nom_set p_min_pu p_max_pu "
    "p_set q_set marginal_cost capital_cost overnight_cost discount_rate fom_cost lifetime"
)
_BRANCH = "name bus0 bus1 type active r x g b s_nom s_max_pu num_parallel"
# These act only on a branch that is extendable. PyPSA itself ignores v_ang_min.
_BRANCH_EXPANSION = (
    "s_nom_mod s_nom_min s_nom_max s_nom_set capital_cost overnight_cost discount_rate fom_cost build_year lifetime "
    "v_ang_min"
)
_ANGLE = {"v_ang_max": "a study limits voltages and ratings, not angles"}
# PyPSA's model holds these, so the planners that have a dispatch of their own do not.
STORAGE_ORDERS = "p_dispatch_set p_store_set state_of_charge_set"

COVERAGE = {
    "Bus": Coverage(
        read="name v_nom x y v_mag_pu_set v_mag_pu_min v_mag_pu_max",
        no_effect="type unit location",
        reported={"carrier": "every bus is taken as AC"},
    ),
    "Carrier": Coverage(read="name co2_emissions", no_effect="color nice_name max_growth max_relative_growth"),
    "Load": Coverage(read="name bus active p_set q_set sign", no_effect="carrier type"),
    "Generator": Coverage(
        read=f"{_UNIT} efficiency",
        # Most act only together with an attribute that is refused.
        no_effect="type build_year weight p_init start_up_cost shut_down_cost stand_by_cost min_up_time min_down_time "
        "up_time_before down_time_before ramp_limit_start_up ramp_limit_shut_down maintenance_duration maintenance_pu "
        "maintenance_events",
        refused="committable maintainable sign marginal_cost_quadratic e_sum_min e_sum_max ramp_limit_up "
        "ramp_limit_down",
    ),
    "StorageUnit": Coverage(
        read=f"{_UNIT} {STORAGE_ORDERS} max_hours efficiency_store efficiency_dispatch standing_loss "
        "cyclic_state_of_charge state_of_charge_initial",
        no_effect="type build_year spill_cost state_of_charge_initial_per_period cyclic_state_of_charge_per_period",
        refused="inflow sign marginal_cost_quadratic marginal_cost_storage",
    ),
    "Line": Coverage(
        read=f"{_BRANCH} length",
        no_effect=f"{_BRANCH_EXPANSION} carrier terrain_factor",
        reported=_ANGLE,
        refused="s_nom_extendable",
    ),
    "Transformer": Coverage(
        read=f"{_BRANCH} model tap_ratio tap_side tap_position phase_shift",
        no_effect=_BRANCH_EXPANSION,
        reported=_ANGLE | {"phase_shift_min phase_shift_max": "the shift stays at phase_shift"},
        refused="s_nom_extendable",
    ),
    "ShuntImpedance": Coverage(read="name bus active g b", reported={"sign": "a shunt draws g, as in n.pf()"}),
}
REFUSED_COMPONENTS = ("Link", "Store", "Process", "GlobalConstraint")
# PyPSA turns a standard type into the attributes of its branches.
PASSIVE_COMPONENTS = ("LineType", "TransformerType", "Shape", "SubNetwork")


def input_defaults(table: Any) -> pd.Series:
    """Of the attributes that a user can set."""
    return table.defaults.default[table.defaults.status != "Output"]


def screen_components(n: pypsa.Network, notes: list[str]) -> None:
    """Refuse the kinds of network and of component that a study cannot take, and report any that is unknown."""
    if n.has_investment_periods or n.has_scenarios:
        raise InputError("network: a study cannot take investment periods or scenarios. Plan one at a time.")
    for table in n.components.values():
        if table.static.empty or table.name in (*COVERAGE, *PASSIVE_COMPONENTS):
            continue
        if table.name in REFUSED_COMPONENTS:
            raise InputError(f"network: a study cannot take {table.name} {listing(table.static.index)}. {USE_PLUGIN}")
        notes.append(f"Left out, because this version does not know it: {table.name} {listing(table.static.index)}.")


def fold_constant_series(n: pypsa.Network) -> None:
    """Where a study takes only a static value, a series that never varies is that value."""
    for component in COVERAGE:
        table = n.c[component]
        for name in input_defaults(table).index.intersection(list(table.dynamic)):
            if name not in SERIES.get(component, ()) and not (frame := table.dynamic[name]).empty:
                constant = frame.columns[frame.nunique(dropna=False) == 1]
                known = constant.intersection(table.static.index)
                table.static.loc[known, name] = frame[known].iloc[0]
                table.dynamic[name] = frame.drop(columns=constant)


def screen_attributes(n: pypsa.Network, notes: list[str]) -> None:
    """Refuse or report each attribute that differs from its default and is not honoured."""
    for component, coverage in COVERAGE.items():
        table, noun = n.c[component], component.lower()
        for name, default in input_defaults(table).items():
            if name in coverage.no_effect.split() or name not in table.static:
                continue
            varying = _columns(table, table.dynamic.get(name))
            changed = table.static.index[table.static[name].notna() & (table.static[name] != default)].union(varying)
            if len(curved := _columns(table, getattr(table, "piecewise", {}).get(name))):
                raise InputError(f"network: a study cannot take a piecewise {name} of {noun} {listing(curved)}. "
                                 "Give it one number, or add mg.ExchangeLimit and mg.Islanding to your own "
                                 "n.optimize().")  # fmt: skip
            if changed.empty:
                continue
            if name in coverage.refused.split():
                raise InputError(f"network: a study cannot take {name} of {noun} {listing(changed)}. {USE_PLUGIN}")
            if remark := coverage.remark(str(name)):
                notes.append(f"The {name} of {noun} {listing(changed)} is not used: {remark}.")
            elif len(varying) and name not in SERIES.get(component, ()):
                raise InputError(
                    f"network: a study cannot take a time-varying {name} of {noun} {listing(varying)}. {USE_PLUGIN}"
                )


def refuse_storage_orders(n: pypsa.Network, planner: str) -> None:
    for name in STORAGE_ORDERS.split():
        if len(ordered := n.storage_units[name].dropna().index):
            raise InputError(f"network: {planner} cannot take {name} of storage unit {listing(ordered)}. Remove it.")


def drop_attribute(n: pypsa.Network, component: str, name: str, rows: pd.Index) -> pd.Index:
    """Put these rows back to the default, be their value static, a series or a curve. Returns those that had one."""
    table = n.c[component]
    default, values = table.defaults.default[name], table.static[name][rows]
    changed = rows[values.notna() & (values != default)]
    table.static.loc[rows, name] = default
    for frames in (table.dynamic, getattr(table, "piecewise", {})):
        if len(given := _columns(table, frames.get(name)).intersection(rows)):
            changed = changed.union(given)
            frames[name] = frames[name].loc[:, ~frames[name].columns.get_level_values(0).isin(given)]
    return changed


def _columns(table: Any, frame: pd.DataFrame | None) -> pd.Index:
    """The rows of a component that have a column in this table of series or of curves."""
    names = [] if frame is None or frame.empty else frame.columns.get_level_values(0)
    return table.static.index[table.static.index.isin(names)]
