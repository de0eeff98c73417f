"""The figures and notes of a plan on a network."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.checks.requirements import exchange_share
from pypsa_mgplan.checks.schedule import annual_energy, dark_hours, imbalance
from pypsa_mgplan.clock import interrupted
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import Caveat
from pypsa_mgplan.grid.attributes import UNITS, fill_attributes
from pypsa_mgplan.grid.islands.guarantee import FORMING, P, Q
from pypsa_mgplan.grid.units import IMPORT, UNSERVED
from pypsa_mgplan.model.costs import metered_cost, net_import, no_load_costs
from pypsa_mgplan.model.finance import horizon_of
from pypsa_mgplan.model.problem import Design, Problem
from pypsa_mgplan.model.sets import sets_of, sets_running
from pypsa_mgplan.planners.network.audit import Audit
from pypsa_mgplan.planners.network.commitment import has_sets
from pypsa_mgplan.results.summary import FORMAT_VERSION

_AT_LIMIT = 1e-3  # a plan that is within its gap may stop this far short of a limit that binds
_DRAINED = 1e-3  # of demand, from which a battery that a rule runs down is named
_MORE_FLOW = 1.05  # than today's, from which a branch without a rating is named


def horizon_figures(study: Study, problem: Problem, n: pypsa.Network) -> dict[str, Any] | None:
    """The years that were run, each with its energy."""
    if (horizon := horizon_of(study)) is None or problem.year is None:
        return None
    weights = 1e3 * problem.yearly_weights(per_demand=False)
    by_carrier = n.generators_t.p.T.groupby(n.generators.carrier, sort=False).sum().T
    years = [
        {
            "year": problem.year[steps[0]],
            "peak_load_kw": 1e3 * problem.total_load[steps].max(),
            "demand_kwh": row @ problem.total_load,
            "energy_kwh": (row @ by_carrier).abs().to_dict(),
        }
        for row, steps in zip(weights, problem.years, strict=True)
    ]
    return {"present_worth": horizon.present_worth, "years": years}


def assets_of(n: pypsa.Network) -> pd.DataFrame:
    rows = [
        (
            unit.carrier,
            unit.bus,
            1e3 * unit.p_nom,
            1e3 * unit.p_nom * unit.max_hours / (1 - unit.min_soc) if component == "StorageUnit" else 0.0,
        )
        for component in UNITS
        for unit in n.c[component].static.itertuples()
        if unit.planned
    ]
    return pd.DataFrame(rows, columns=["technology", "bus", "kw", "kwh"]).astype({"kw": float, "kwh": float}).round(6)


def at_upper_limit(problem: Problem, assets: pd.DataFrame) -> list[str]:
    """The technologies of which no more may be built."""
    offered = problem.units[problem.units.extendable].drop_duplicates("prototype").groupby("technology")
    most, step = offered.p_nom_max.sum(), offered.p_nom_mod.max()
    built = assets.groupby("technology").kw.sum().reindex(most.index, fill_value=0.0) / 1e3
    full = np.where(step > 0, built + step > most + problem.tolerance_mw, built > most * (1 - _AT_LIMIT))
    return list(most.index[full & (built > 0)])


def energy_figures(problem: Problem, n: pypsa.Network) -> dict[str, Any]:
    energy, generators = 1e3 * annual_energy(n), n.generators
    by_kind, imported = energy.groupby(generators.kind).sum(), energy.get(IMPORT, 0.0)
    supplied = by_kind.get("renewable", 0.0) + by_kind.get("dispatchable", 0.0) + imported
    discharged = (
        1e3 * (n.snapshot_weightings.generators @ n.storage_units_t.p_dispatch).groupby(n.storage_units.carrier).sum()
    )
    missing = imbalance(n)
    shed = n.generators_t.p.loc[:, generators.kind == UNSERVED].sum(axis=1).to_numpy(float)
    return {
        "exchange_share": exchange_share(problem, n),
        "renewable_share": by_kind.get("renewable", 0.0) / supplied if supplied else 0.0,
        "peak_load_kw": 1e3 * problem.total_load.max(),
        "demand_kwh": 1e3 * problem.demand,
        "energy_kwh": energy.groupby(generators.carrier, sort=False).sum().abs().to_dict() | discharged.to_dict(),
        "unserved_kwh": by_kind.get("unserved", 0.0)
        + 1e3 * problem.weights @ (missing * (missing > problem.tolerance_mw)),
        "dark_hours": dark_hours(problem, missing + shed),
        "co2_t": energy @ generators.co2_kg_per_kwh / 1e3,
    }


def set_figures(problem: Problem, n: pypsa.Network) -> dict[str, Any]:
    """By technology, summed over its sets."""
    sets, status, weights = sets_of(n), sets_running(n), n.snapshot_weightings.generators
    p, q = (n.generators_t[name].reindex(columns=sets.index, fill_value=0.0) for name in ("p", "q_set"))
    before = np.roll(status.to_numpy().reshape(-1, problem.cycle, len(sets)), 1, axis=1) if len(sets) else status
    by_generator = {
        "fuel": 1e3 * weights @ (p * sets.fuel_per_kwh + status * sets.set_mw * sets.idle_fuel_per_kw_hour),
        "running_hours": weights @ status,
        "starts": weights @ (status - np.reshape(before, status.shape)).clip(lower=0) / problem.step_hours,
        "kvar_only_hours": weights @ ((q.abs() > problem.tolerance_mw) & (p <= problem.tolerance_mw)),
    }
    totals = pd.DataFrame(by_generator, dtype=float).groupby(sets.carrier, sort=False).sum()
    figures = {name: column[column > 0].to_dict() for name, column in totals.items()}
    units = pd.concat(
        [table[table.planned][["carrier", "lifetime"]] for table in (sets, n.storage_units) if len(table)] or [sets]
    )
    return figures | {
        "running_hours": totals.running_hours.to_dict(),
        "life_years": units.groupby("carrier").lifetime.min().to_dict(),
    }


def islanding_figures(problem: Problem, design: Design) -> dict[str, Any] | None:
    """What it takes to work out the margins of any island: the switches, and each bus's load and supply."""
    if (guarantee := problem.guarantee) is None:
        return None
    firm_capacity = guarantee.firm_capacity(design.units)
    buses = pd.DataFrame(
        {
            "load_kw": 1e3 * guarantee.peak.real,
            "load_kvar": 1e3 * guarantee.peak.imag,
            "supply_kw": 1e3 * firm_capacity[:, P],
            "supply_kvar": 1e3 * firm_capacity[:, Q],
            "grid_forming": firm_capacity[:, FORMING] > 0,
            "critical": guarantee.critical,
        },
        problem.feeder.buses,
    )
    return {
        "switches": list(problem.feeder.names[guarantee.switches & problem.feeder.closed]),
        "buses": buses[buses.critical | buses.index.isin(design.units.bus)].to_dict("index"),
    }


def _voltage_range(flow: dict[str, Any]) -> str:
    if "v_min_pu" not in flow:
        return ": the AC power flow did not converge"
    return f": {flow['v_min_pu']:.3f} to {flow['v_max_pu']:.3f} pu, and loading up to {100 * flow['max_loading']:.0f} %"


def finish_network(problem: Problem, n: pypsa.Network, cost: float) -> None:
    """Let PyPSA's statistics add up to our cost, and mark the network as solved."""
    n.generators["capital_cost"] += (no_load_costs(n) / n.generators.p_nom).fillna(0.0)
    charges = metered_cost(problem, net_import(n.generators_t.p)) + problem.fixed_charges
    if rating := n.generators.p_nom.get(IMPORT, 0.0):
        n.generators.loc[IMPORT, "capital_cost"] += charges / rating
    elif charges:  # PyPSA knows only costs per MW, so an unused connection keeps a token watt
        n.generators.loc[IMPORT, ["p_nom", "p_nom_opt", "capital_cost"]] = [1e-6, 1e-6, 1e6 * charges]
    if problem.revenue:  # likewise
        n.add("Generator", "retail revenue", bus=problem.grid_bus, carrier="retail revenue", kind="grid", p_max_pu=0.0)
        n.generators.loc["retail revenue", ["p_nom", "p_nom_opt", "capital_cost"]] = [
            1e-6,
            1e-6,
            -1e6 * problem.revenue,
        ]
        fill_attributes(n)
    carriers = pd.Index([*n.buses.carrier, *n.lines.carrier, *n.generators.carrier, *n.storage_units.carrier])
    n.add("Carrier", carriers.unique().difference([*n.carriers.index, ""]))
    metered = {"meter": problem.meter and list(problem.meter), "source_bus": problem.moved_source}
    n.meta = {**n.meta, "mgplan": {"format_version": FORMAT_VERSION, "annual_cost": cost, **metered}}
    n._objective, n._objective_constant = cost, 0.0


def notes_on(audit: Audit, study: Study) -> list[str]:
    notes = _unrated_branches(audit) + _on_operation(audit, study)
    if study.verify == "none":
        days = "typical days" if audit.problem.calendar is not None else "linear model"
        notes.append(f"verify is none: cost and bound are those of the {days}, and no AC power flow was run.")
    if study.power_flow == "none" and len(audit.network.buses) > 1:
        flow = audit.observations.get("opendss") or audit.observations.get("ac_power_flow")
        seen = "" if flow is None else f" They {'hold' if flow['passed'] else 'do not hold'}{_voltage_range(flow)}."
        notes.append(
            f"power_flow is none, so connected voltages and ratings were not enforced, "
            f"and losses are not in the cost.{seen}"
        )
    if study.fuel_weight != 1:
        notes.append(f"Costs count fuel and emissions {study.fuel_weight:g} times, as fuel_weight asks.")
    if interrupted():
        notes.append("The run was interrupted, and this is the best plan that it had by then.")
    return notes


def _on_operation(audit: Audit, study: Study) -> list[str]:
    problem, n, notes = audit.problem, audit.network, list[str]()
    if has_sets(problem, audit.design.units) and n.generators_t.status.empty:
        notes.append(Caveat("The sets were not committed: they run at any output, at their cost at full load."))
    elif (
        has_sets(problem, audit.design.units)
        and study.design is None
        and (len(n.buses) > 1 or study.typical_days != "all")
    ):
        notes.append(
            "The units were sized as if sets cost the same at any load. The sets were then committed, and the year was "
            "dispatched again with their minimum load and idle fuel."
        )
    if problem.controller != "optimal" and len(storage := n.storage_units):
        flows = n.storage_units_t
        drained = problem.weights @ (
            flows.p_dispatch / storage.efficiency_dispatch - flows.p_store * storage.efficiency_store
        )
        if drained.sum() > _DRAINED * problem.demand and not storage.standing_loss.any():
            notes.append(
                Caveat(
                    f"Storage ends the series lower than it began, which counts as {1e3 * drained.sum():,.0f} kWh a "
                    "year that nothing made. Use a longer series, or add generation."
                )
            )
    return notes


def _unrated_branches(audit: Audit) -> list[str]:
    """No check can say that a branch without a rating carries more than it does today."""
    problem, feeder, state, limits = audit.problem, audit.problem.feeder, audit.run.state, audit.run.limits
    unrated = np.flatnonzero(np.isinf(feeder.rating) & feeder.closed)
    if state is None or limits is None or not len(unrated):
        return []
    planned, today = (
        np.abs((response := limits.response(power)).flow[unrated] @ response.profiles).max(axis=1)
        for power in (state.injection, problem.baseline)
    )
    if not (higher := planned > _MORE_FLOW * today + 0.01 * problem.total_load.max()).any():
        return []
    worst = (planned * higher).argmax()
    return [
        Caveat(
            f"The plan raises the highest flow in {np.count_nonzero(higher):,} branches that have no rating, most of "
            f"all in '{feeder.names[unrated[worst]]}', from {1e3 * today[worst]:,.0f} to {1e3 * planned[worst]:,.0f} "
            "kVA. Check that they can carry it, or give them ratings."
        )
    ]
