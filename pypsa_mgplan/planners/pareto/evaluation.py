"""The objectives and constraints of an individual."""

from typing import NamedTuple

import numpy as np

from pypsa_mgplan.planners.pareto.case import RENEWABLE, Case, Individual
from pypsa_mgplan.planners.pareto.flow import FlowExtremes, power_flow
from pypsa_mgplan.planners.pareto.operation import Trade, connected, islanded, trade
from pypsa_mgplan.planners.pareto.topology import FAULTS, Topology, examine, repaired

OBJECTIVES = ("residual_kw", "losses_kw", "annual_cost")
CONSTRAINTS = (*FAULTS, "voltage", "ratings", "island_balance", "grid_capacity", "exchange", "technology_limits")
PENALTY = 1e12  # the paper's M: far above any objective
_DIVERGED = 10.0


class Judgement(NamedTuple):
    objectives: np.ndarray  # to be minimised, so the residual power is negative
    violations: dict[str, float]
    output: np.ndarray | None = None
    trade: Trade | None = None
    losses: np.ndarray | None = None


def evaluate_all(case: Case, genomes: np.ndarray, repair: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The genomes as repaired, their objectives, and their violations."""
    rows = []
    for given in genomes:
        genome, topology = repaired(case, given) if repair else (given, examine(case, case.plan(given)))
        judged = judge(case, case.plan(genome), topology)
        rows.append((genome, judged.objectives, list(judged.violations.values())))
    repaired_genomes, objectives, violations = map(np.array, zip(*rows, strict=True))
    return repaired_genomes, objectives, violations


def judge(case: Case, plan: Individual, topology: Topology) -> Judgement:
    violations: dict[str, float] = dict.fromkeys(CONSTRAINTS, 0.0) | topology.faults
    if topology.cluster_of is None:
        # The paper's (1). It also ranks behind any plan that can at least be run.
        violations["voltage"] = 100 * _DIVERGED
        return Judgement(np.full(3, PENALTY * sum(topology.faults.values())), violations)

    steps, output = case.steps, connected(case, plan)
    held = np.array([case.grid_bus])
    flow = power_flow(
        case.branches, plan.closed, case.shunt, held, case.grid_voltage, injection(case, plan, output), False
    )
    _note_limits(case, flow, violations)
    if flow is None:
        return Judgement(np.full(3, PENALTY), violations)
    for island_of, seeds in islands(case, topology).values():
        _run_islands(case, plan, island_of, seeds, violations)

    traded, hours = trade(case, plan, output, flow.losses), steps.hours
    violations["grid_capacity"] = max((traded.imported + traded.exported).max() / case.grid_mw - 1, 0.0)
    if case.max_exchange_share is not None:
        share = hours @ (traded.imported + traded.exported) / (hours.sum() * case.mean_load.sum())
        violations["exchange"] = max(share - case.max_exchange_share, 0.0)
    built = (case.units.technology[:, None] == case.units.technology) @ plan.size
    over = max(
        (built - case.units.most_of_technology).max(), case.min_renewable - plan.size[case.is_kind[RENEWABLE]].sum()
    )
    violations["technology_limits"] = max(over - 1e-9, 0.0)

    losses = hours @ flow.losses / hours.sum()
    residual = plan.size @ (case.mean_available + steps.scheduled @ hours / hours.sum()) - case.mean_load.sum() - losses
    cost = sum(sum(parts.values()) for parts in costs(case, plan, output, traded).values())
    return Judgement(np.array([-1e3 * residual, 1e3 * losses, cost]), violations, output, traded, flow.losses)


def costs(case: Case, plan: Individual, output: np.ndarray, traded: Trade) -> dict[str, dict[str, float]]:
    """The paper's (4), a year, by item."""
    steps, units = case.steps, case.units
    capital, running = plan.size * units.capital, (output.clip(min=0) * steps.running_cost) @ steps.hours
    items = {
        name: {"capital": capital[units.technology == name].sum(), "running": running[units.technology == name].sum()}
        for name in dict.fromkeys(units.technology)
    }
    items["lines"] = {"capital": case.branches.cost @ plan.closed, "running": 0.0}
    items["grid"] = {"capital": case.fixed_cost, "running": steps.hours @ (steps.buy * traded.imported)}
    for name, sold in traded.sold.items():
        items[name] = {"capital": 0.0, "running": -steps.hours @ (steps.markets[name].price * sold)}
    return items


def injection(case: Case, plan: Individual, output: np.ndarray) -> np.ndarray:
    injected = -case.steps.load
    for bus, power in zip(plan.bus.tolist(), output, strict=True):
        injected[bus] += power
    return injected


def islands(case: Case, topology: Topology) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each bus's island, and the unit that holds each island's voltage: as a whole, and by cluster."""
    assert topology.cluster_of is not None
    whole = {"whole": (np.zeros(case.bus_count, int), topology.seeds[:1])}
    return whole | ({"clusters": (topology.cluster_of, topology.seeds)} if case.clusters > 1 else {})


def within(case: Case, plan: Individual, island_of: np.ndarray) -> np.ndarray:
    """The branches that stay closed."""
    return plan.closed & (island_of[case.branches.bus0] == island_of[case.branches.bus1])


def overload(case: Case, plan: Individual, output: np.ndarray, seeds: np.ndarray, supply: np.ndarray) -> float:
    """The paper's (5): by how much a seed passes its rating, or must absorb power, once it covers the losses."""
    given, rating = output[seeds] + supply, plan.size[seeds, None]
    active = np.maximum(given.real / rating - case.steps.available[seeds], -given.real / rating - 0.01)
    reactive = np.abs(given.imag) / rating - case.units.kvar_per_kw[seeds, None]
    return float(max(active.max(), reactive.max(), 0.0))


def _run_islands(
    case: Case, plan: Individual, island_of: np.ndarray, seeds: np.ndarray, violations: dict[str, float]
) -> None:
    output = islanded(case, plan, island_of)
    closed, held = within(case, plan, island_of), plan.bus[seeds]
    flow = power_flow(case.branches, closed, case.shunt, held, 1.0, injection(case, plan, output), True)
    _note_limits(case, flow, violations)
    if flow is not None:
        violations["island_balance"] += overload(case, plan, output, seeds, flow.supply)


def _note_limits(case: Case, flow: FlowExtremes | None, violations: dict[str, float]) -> None:
    low, high = case.voltage_limits
    if flow is None:
        violations["voltage"] += _DIVERGED
    else:
        violations["voltage"] += (max(low - flow.lowest, 0.0) + max(flow.highest - high, 0.0)) / (high - low)
        violations["ratings"] += flow.overload
