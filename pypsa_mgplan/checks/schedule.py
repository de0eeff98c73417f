"""The audit of a planned network's dispatch, by plain arithmetic."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.checks.requirements import audit_requirements
from pypsa_mgplan.checks.sets import check_commitment
from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.grid.loads import total_load
from pypsa_mgplan.grid.units import EXPORT, IMPORT
from pypsa_mgplan.model.costs import annual_costs
from pypsa_mgplan.model.problem import Problem


def audit_schedule(problem: Problem, n: pypsa.Network) -> dict[str, Verdict]:
    """One verdict for each thing that the problem asks of a dispatch."""
    checks = {"balance": _balance(problem, n), "limits": _limits(problem, n), "one_way": _one_way(problem, n)}
    if len(n.storage_units):
        checks["state_of_charge"] = _state_of_charge(problem, n)
    if not n.generators_t.status.empty:
        checks["commitment"] = check_commitment(problem, n)
    return checks | audit_requirements(problem, n)


def audit_cost(problem: Problem, n: pypsa.Network, claimed: float, tolerance: float, other: float = 0.0) -> Verdict:
    """Whether prices times quantities give what the solver claimed, to a relative `tolerance`.

    `other` is the cost of what is neither a unit nor the grid's bill.
    """
    items = np.append(annual_costs(problem, n).to_numpy(), other)
    cost, turnover = items.sum(), max(abs(items.sum()), np.abs(items).max() / 10)  # sales may cancel the costs
    finding = f"Prices times quantities give {cost:,.0f} a year; the solver had {claimed:,.0f}."
    return verdict(abs(cost - claimed) <= tolerance * turnover, finding, value=cost, claimed=claimed)


def annual_energy(n: pypsa.Network) -> pd.Series:
    """MWh a year by generator."""
    return n.snapshot_weightings.generators @ n.generators_t.p


def imbalance(n: pypsa.Network) -> np.ndarray:
    """By step: MW of load that nothing supplies."""
    stored = n.storage_units_t.p_store.sum(axis=1) - n.storage_units_t.p_dispatch.sum(axis=1)
    return (total_load(n) + stored - n.generators_t.p.sum(axis=1)).to_numpy(float)


def dark_hours(problem: Problem, unserved: np.ndarray) -> float:
    """The hours of a year in which some load is not served."""
    return float(problem.weights @ (unserved > problem.tolerance_mw))


def _balance(problem: Problem, n: pypsa.Network) -> Verdict:
    missing = imbalance(n)
    step, failing = int(np.abs(missing).argmax()), np.count_nonzero(~(np.abs(missing) <= problem.tolerance_mw))
    finding = f"Supply meets the load at each of {len(missing):,} steps."
    if failing:
        worst = f"{1e3 * abs(missing[step]):,.1f} kW at {problem.when(step)}"
        finding = f"Supply misses the load at {failing:,} of {len(missing):,} steps, by up to {worst}."
    return verdict(
        not failing,
        finding,
        steps=len(missing),
        worst_kw=1e3 * abs(missing[step]),
        missing_kwh=1e3 * missing.clip(0) @ problem.weights,
    )


def _limits(problem: Problem, n: pypsa.Network) -> Verdict:
    def bound(component: str, name: str) -> pd.DataFrame:
        return (series(n, component, name) * n.c[component].static.p_nom).fillna(0.0)  # 0 × unlimited

    storage, p = n.storage_units_t, n.generators_t.p
    excess = [
        p - bound("Generator", "p_max_pu"),
        bound("Generator", "p_min_pu") - p,
        storage.p_dispatch - bound("StorageUnit", "p_max_pu"),
        storage.p_store + bound("StorageUnit", "p_min_pu"),
    ]
    return _worst(
        problem, excess, "Every unit and the grid connection stay within their ratings.", "passes its limit by", "kW"
    )


def _one_way(problem: Problem, n: pypsa.Network) -> Verdict:
    both = [np.minimum(n.storage_units_t.p_dispatch, n.storage_units_t.p_store)]
    if IMPORT in n.generators.index:
        both.append(np.minimum(n.generators_t.p[IMPORT], -n.generators_t.p[EXPORT]).to_frame("grid"))
    return _worst(
        problem, both, "No step both imports and exports, or both charges and discharges.", "runs both ways with", "kW"
    )


def _state_of_charge(problem: Problem, n: pypsa.Network) -> Verdict:
    static, flows, hours = n.storage_units, n.storage_units_t, problem.step_hours
    level = flows.state_of_charge
    gained = hours * (flows.p_store * static.efficiency_store - flows.p_dispatch / static.efficiency_dispatch)
    cycle = problem.cycle
    before = np.roll(level.to_numpy().reshape(-1, cycle, len(static)), 1, axis=1).reshape(level.shape)
    drift = (level - before * ((1 - static.standing_loss) ** hours).to_numpy() - gained).abs()
    if problem.calendar is not None and problem.link_days:
        # A linked day may end where it did not start, but the year may not.
        drift.iloc[::cycle] = 0.0
        drift.iloc[0] = (-(problem.weights @ gained) / problem.weights.sum()).clip(lower=0)
    if problem.controller != "optimal":
        # A rule need not end the year where it began, but it cannot begin with more than fits, or less than nothing.
        begun = (level - gained).iloc[::cycle]
        drift.iloc[::cycle] = np.maximum(begun - static.p_nom * static.max_hours, -begun)
    excess = [drift, level - static.p_nom * static.max_hours, static.reserve - level]
    return _worst(
        problem,
        excess,
        "Storage stays within its limits and makes no energy.",
        "is off its balance or limits by",
        "kWh",
    )


def _worst(problem: Problem, excess: list[pd.DataFrame], fine: str, fault: str, unit: str) -> Verdict:
    table = pd.concat(excess, axis=1)
    values = np.nan_to_num(table.to_numpy(float), nan=np.inf)
    if not values.size or values.max() <= problem.tolerance_mw:
        return verdict(True, fine)
    step, column = np.unravel_index(values.argmax(), values.shape)
    return verdict(
        False, f"'{table.columns[column]}' {fault} {1e3 * values.max():,.2f} {unit} at {problem.when(int(step))}."
    )
