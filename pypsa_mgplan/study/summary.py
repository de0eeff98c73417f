"""An answer as the result that the user gets."""

from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan import __version__
from pypsa_mgplan.checks.schedule import TOLERANCE_MW, annual_energy, exchanged, imbalance
from pypsa_mgplan.clock import interrupted, optional, why_stopped
from pypsa_mgplan.network.attributes import UNITS, fill_attributes
from pypsa_mgplan.network.costs import annual_costs, demand_charges
from pypsa_mgplan.network.guarantee import FORMING, P, Q
from pypsa_mgplan.network.problem import Design, Problem
from pypsa_mgplan.network.units import EXPORT, IMPORT
from pypsa_mgplan.outputs.result import FORMAT_VERSION, Result, plain
from pypsa_mgplan.planners.program import relative_gap
from pypsa_mgplan.study.comparison import business_as_usual, cost_of_guarantee, investment
from pypsa_mgplan.study.inputs import Inputs
from pypsa_mgplan.study.power_flow import PowerFlow
from pypsa_mgplan.study.schema import Study
from pypsa_mgplan.study.solve import Answer, Timings
from pypsa_mgplan.study.technologies import horizon_of

_ROUNDING = 1e-6  # the solver's tolerance, by which a bound may pass the cost


def result_of(answer: Answer, study: Study, inputs: Inputs, timings: Timings, power_flow: PowerFlow) -> Result:
    found, problem, n = answer.audit, answer.audit.problem, answer.audit.network
    costs, assets = annual_costs(problem, n), assets_of(n)
    cost = float(costs.to_numpy().sum())
    notes = inputs.notes + _notes(answer, study)
    bound = _valid_bound(answer, cost, notes)
    gap = relative_gap(cost, bound) if bound is not None and not found.failures else None
    with timings.of("compare"):
        usual = optional("Business as usual", lambda: business_as_usual(answer, study, cost, power_flow), notes)
        guarantee = optional("The cost of the guarantee", lambda: cost_of_guarantee(answer, study), notes)
    built = (
        assets.groupby("technology")[["kw", "kwh"]]
        .sum()
        .reindex(problem.units.technology[problem.units.planned].unique(), fill_value=0.0)
    )

    summary = {
        "format_version": FORMAT_VERSION,
        "status": _status(answer, study, gap),
        "annual_cost": cost,
        **present_values(study, cost, bound),
        "gap": gap,
        "capacity_kw": built.kw.to_dict() | {"grid": 1e3 * n.generators.p_nom.get(IMPORT, 0.0)},
        "capacity_kwh": built.kwh[built.kwh > 0].to_dict(),
        "investment": investment(problem, study, answer.design)[0],
        "cost_per_kwh": cost / problem.demand / 1e3,
        **_energy(problem, n),
        "saving_per_percent_exchange": None
        if problem.max_exchange is None
        else found.run.outcome.exchange_price * problem.demand / 100,
        "costs": costs.to_dict("index"),
        "business_as_usual": usual,
        "cost_of_guarantee": guarantee,
        "horizon": _horizon(study, problem, n),
        "islanding": _islanding(problem, found.run.design),
        "checks": found.checks,
        "observations": found.observations,
        "planning": _planning(answer, cost),
        "notes": notes,
        **provenance(study, inputs, timings),
    }
    _finish_network(problem, n, cost)
    return Result(n, plain(summary), assets, found.islands)


def _valid_bound(answer: Answer, cost: float, notes: list[str]) -> float | None:
    if answer.plan is not None and not np.isfinite(answer.bound):
        notes.append(f"There is no lower bound on the cost, because {why_stopped()}.")
    if not np.isfinite(answer.bound):
        return None
    if answer.bound <= cost + _ROUNDING * max(abs(cost), 1.0):
        return min(answer.bound, cost)
    if not answer.audit.failures:
        notes.append(
            f"There is no lower bound on the cost. Without losses no plan costs under {answer.bound:,.0f}, but this "
            "one does: its losses earn money, or its loads draw less than their nominal power."
        )
    return None


def provenance(study: Study, inputs: Inputs, timings: Timings) -> dict[str, Any]:
    """What was read, and what it takes to repeat the run."""
    return {
        "understood": inputs.understood,
        "timings_s": timings,
        "seed": study.seed,
        "versions": {"pypsa_mgplan": __version__}
        | {name: version(name) for name in ("pypsa", "linopy", "highspy", "power-grid-model")},
        "input_hashes": inputs.hashes,
        "study": study.model_dump(mode="json", exclude_defaults=False),
    }


def present_values(study: Study, cost: float, bound: float | None) -> dict[str, float | None]:
    """On a horizon, the bound is on the net present cost."""
    if (horizon := horizon_of(study)) is None:
        return {"lower_bound": bound}
    return {"net_present_cost": cost * horizon.present_worth, "lower_bound": bound and bound * horizon.present_worth}


def _horizon(study: Study, problem: Problem, n: pypsa.Network) -> dict[str, Any] | None:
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


def _status(answer: Answer, study: Study, gap: float | None) -> str:
    if answer.audit.failures:
        return "check_failed"
    if answer.plan is None:
        return "evaluated"
    if not answer.gap_reached:
        return "gap_not_reached"
    return "optimal" if gap is not None and gap <= 1.001 * (study.solver.gap or 0.0) else "feasible"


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


def _energy(problem: Problem, n: pypsa.Network) -> dict[str, Any]:
    energy, generators = 1e3 * annual_energy(n), n.generators
    by_kind, imported = energy.groupby(generators.kind).sum(), energy.get(IMPORT, 0.0)
    supplied = by_kind.get("renewable", 0.0) + by_kind.get("dispatchable", 0.0) + imported
    discharged = (
        1e3 * (n.snapshot_weightings.generators @ n.storage_units_t.p_dispatch).groupby(n.storage_units.carrier).sum()
    )
    missing = imbalance(n)
    fuel = (energy * generators.fuel_per_kwh).groupby(generators.carrier).sum()
    return {
        "exchange_share": exchanged(problem, n) / problem.demand,
        "renewable_share": by_kind.get("renewable", 0.0) / supplied if supplied else 0.0,
        "peak_load_kw": 1e3 * problem.total_load.max(),
        "demand_kwh": 1e3 * problem.demand,
        "energy_kwh": energy.groupby(generators.carrier, sort=False).sum().abs().to_dict() | discharged.to_dict(),
        "unserved_kwh": by_kind.get("unserved", 0.0) + 1e3 * problem.weights @ (missing * (missing > TOLERANCE_MW)),
        "fuel": fuel[fuel > 0].to_dict(),
        "co2_t": energy @ generators.co2_kg_per_kwh / 1e3,
    }


def _islanding(problem: Problem, design: Design) -> dict[str, Any] | None:
    """What it takes to work out the margins of any island: the switches, and each bus's load and supply."""
    if (guarantee := problem.guarantee) is None:
        return None
    offers = guarantee.offers(design.units)
    buses = pd.DataFrame(
        {
            "load_kw": 1e3 * guarantee.peak.real,
            "load_kvar": 1e3 * guarantee.peak.imag,
            "supply_kw": 1e3 * offers[:, P],
            "supply_kvar": 1e3 * offers[:, Q],
            "grid_forming": offers[:, FORMING] > 0,
            "critical": guarantee.critical,
        },
        problem.feeder.buses,
    )
    return {
        "switches": list(problem.feeder.names[guarantee.switches & problem.feeder.closed]),
        "buses": buses[buses.critical | buses.index.isin(design.units.bus)].to_dict("index"),
    }


def _planning(answer: Answer, cost: float) -> dict[str, Any] | None:
    """The plan as its own model saw it."""
    plan, on = answer.plan, answer.planned_on
    if plan is None or on is None:
        return None
    traded = plan.schedule.p.reindex(columns=[IMPORT, EXPORT], fill_value=0.0).abs().sum(axis=1)
    return {
        "typical_days": "all" if on.calendar is None else int(on.calendar.max()) + 1,
        "annual_cost": plan.cost,
        "lower_bound": plan.bound,
        "gap": relative_gap(plan.cost, plan.bound),
        "exchange_share": (on.yearly_weights(per_demand=True) @ traded.to_numpy()).max() / on.demand,
        "viability_index": plan.cost / cost if cost else None,
        "repairs": answer.repairs,
    }


def _notes(answer: Answer, study: Study) -> list[str]:
    found, notes = answer.audit, []
    if study.verify == "none":
        days = "typical days" if found.problem.calendar is not None else "linear model"
        notes.append(f"verify is none: cost and bound are those of the {days}, and no AC power flow was run.")
    if study.power_flow == "none" and len(found.network.buses) > 1:
        flow = found.observations.get("opendss") or found.observations.get("ac_power_flow")
        seen = "" if flow is None else f" They {'hold' if flow['passed'] else 'do not hold'}{_voltage_range(flow)}."
        notes.append(
            f"power_flow is none, so connected voltages and ratings were not enforced, "
            f"and losses are not in the cost.{seen}"
        )
    if study.fuel_weight != 1:
        notes.append(f"Costs count fuel and emissions {study.fuel_weight:g} times, as fuel_weight asks.")
    if interrupted():
        notes.append("The run was interrupted, and this is the best plan that it had by then.")
    elif not answer.gap_reached:
        notes.append(
            "Planning stopped before it reached solver.gap. Raise solver.time_limit_s to close the gap further."
        )
    return notes


def _voltage_range(flow: dict[str, Any]) -> str:
    if "v_min_pu" not in flow:
        return ": the AC power flow did not converge"
    return f": {flow['v_min_pu']:.3f} to {flow['v_max_pu']:.3f} pu, and loading up to {100 * flow['max_loading']:.0f} %"


def _finish_network(problem: Problem, n: pypsa.Network, cost: float) -> None:
    """Let PyPSA's statistics add up to our cost, and mark the network as solved."""
    if rating := n.generators.p_nom.get(IMPORT, 0.0):
        n.generators.loc[IMPORT, "capital_cost"] += (demand_charges(problem, n) + problem.fixed_charges) / rating
    elif problem.fixed_charges:  # PyPSA knows only costs per MW, so an unused connection keeps a token watt
        n.generators.loc[IMPORT, ["p_nom", "p_nom_opt", "capital_cost"]] = [1e-6, 1e-6, 1e6 * problem.fixed_charges]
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
