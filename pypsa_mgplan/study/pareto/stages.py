"""A Pareto run: search, pick a point, check it, and sum up."""

import logging
import time
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.checks.clusters import check_clusters
from pypsa_mgplan.checks.verdict import Verdict
from pypsa_mgplan.clock import CHECKS, seconds_until
from pypsa_mgplan.errors import InputError, NoPlanError
from pypsa_mgplan.network.units import IMPORT
from pypsa_mgplan.outputs.result import FORMAT_VERSION, Result, plain
from pypsa_mgplan.planners.pareto.case import Case
from pypsa_mgplan.planners.pareto.choice import Choice, choose
from pypsa_mgplan.planners.pareto.evaluation import CONSTRAINTS, OBJECTIVES, costs, judge
from pypsa_mgplan.planners.pareto.search import Generation, generations
from pypsa_mgplan.planners.pareto.topology import examine
from pypsa_mgplan.study.build import build
from pypsa_mgplan.study.inputs import Inputs
from pypsa_mgplan.study.pareto import stored
from pypsa_mgplan.study.pareto.planned import check, dispatched, wired
from pypsa_mgplan.study.pareto.setting import Setting
from pypsa_mgplan.study.planning import effort_for
from pypsa_mgplan.study.solve import Timings
from pypsa_mgplan.study.summary import assets_of, provenance

logger = logging.getLogger(__name__)

SEARCHED, FRESH = 0, 1  # the draws
_LONG_SEARCH, _REPORT_EVERY_S = 2_000, 5
_MOST_PICKS, _CONSISTENT = 40, 0.1
_CURES = {
    "connectivity": "Add candidate lines, or set pareto.encoding to repaired",
    "loops": "Add candidate lines, or choose another pareto.topology",
    "island_balance": "Raise the dispatchable units' max_kw",
    "exchange": "Raise exchange.max_share, or the units' max_kw",
}


def plan_pareto(inputs: Inputs, network: pypsa.Network | None, out: Path | None) -> Result:
    """The search is kept in `out` as it goes."""
    timings = Timings()
    with timings.of("read"):
        problem, study = build(inputs, inputs.network() if network is None else network)
        assert study.pareto is not None
        setting = Setting.of(problem, study, study.pareto, inputs)
        case = setting.case(SEARCHED)
    with timings.of("plan"):
        last = _search(setting, case, inputs, out)
    if not len(members := last.front()):
        nearest = last.violations[last.violations.sum(axis=1).argmin()]
        worst = CONSTRAINTS[nearest.argmax()]
        raise NoPlanError(
            f"The search found no feasible plan; one may still exist. The nearest fails on {worst.replace('_', ' ')}. "
            f"{_CURES.get(worst, 'Widen the limits')}, or raise pareto.generations."
        )
    liked = setting.keys.preferences
    choice = choose(
        last.objectives[members], liked.residual_over_losses, liked.residual_over_cost, 1 / liked.cost_over_losses
    )
    with timings.of("check"):
        point, checks, passed_over = _pick(setting, case, last.genomes[members], choice)
    return _result(setting, case, last, point, choice, checks, passed_over, inputs, timings)


def _search(setting: Setting, case: Case, inputs: Inputs, out: Path | None) -> Generation:
    keys, seed = setting.keys, setting.study.seed
    mark, deadline = (
        stored.fingerprint(case, keys.population, seed, keys.encoding),
        effort_for(setting.study, CHECKS).deadline,
    )
    folder = inputs.folder / keys.front if keys.front else out
    last = stored.load(mark, folder) if folder else None
    if keys.front and last is None:
        raise InputError(
            f"pareto.front: {folder} holds no search for this study. Name its results folder, "
            "and change only preferences or point."
        )
    if last is not None and last.number > keys.generations and not keys.front:
        last = None
    if last is not None:
        logger.info("Taking the search from generation %d", last.number)
    if last is None or (last.number < keys.generations and not keys.front):
        workers = keys.workers or (joblib.cpu_count() if keys.population * keys.generations >= _LONG_SEARCH else 1)
        reported = -np.inf
        for last in generations(case, keys.population, seed, keys.encoding == "repaired", workers, last):  # noqa: B020
            if out is not None:
                stored.save(last, mark, out)
            if time.monotonic() > reported + _REPORT_EVERY_S:
                reported, feasible = time.monotonic(), np.count_nonzero(~last.violations.any(axis=1))
                logger.info(
                    "Generation %d of %d: %d feasible, %d on the front",
                    last.number,
                    keys.generations,
                    feasible,
                    len(last.front()),
                )
            if last.number >= keys.generations or not seconds_until(deadline):
                break
    assert last is not None
    return last


def _pick(
    setting: Setting, case: Case, genomes: np.ndarray, choice: Choice
) -> tuple[int, dict[str, Verdict], list[str]]:
    """The point, its checks on fresh draws, and why better-ranked ones were passed over."""
    keys, verify = setting.keys, setting.study.verify
    if keys.point is not None and keys.point > len(genomes):
        raise InputError(f"pareto.point: the front has only {len(genomes)} points. Choose one of those in pareto.csv.")
    ranked = [keys.point - 1] if keys.point else np.argsort(-choice.scores, kind="stable").tolist()
    if verify == "none":
        return ranked[0], {}, []
    fresh, tried = setting.case(FRESH), {}
    for point in ranked[: _MOST_PICKS if verify == "repair" else 1]:
        plan = case.plan(genomes[point])
        tried[point] = check(setting, fresh, plan, examine(case, plan))
        if all(found["passed"] for found in tried[point].values()):
            failed = {
                own: [name for name, found in checks.items() if not found["passed"]] for own, checks in tried.items()
            }
            return (
                point,
                tried[point],
                [
                    f"point {own + 1} failed {', '.join(names)} on fresh draws; took the next"
                    for own, names in failed.items()
                    if names
                ],
            )
    return ranked[0], tried[ranked[0]], []


def _result(
    setting: Setting, case: Case, last: Generation, point: int, choice: Choice, checks: dict[str, Verdict],
    passed_over: list[str], inputs: Inputs, timings: Timings,
) -> Result:  # fmt: skip
    keys, hours, plan = setting.keys, case.steps.hours, case.plan(last.genomes[last.front()[point]])
    topology = examine(case, plan)
    found, n = judge(case, plan, topology), wired(setting, case, plan, topology)
    assert found.output is not None and found.trade is not None
    dispatched(n, setting, case, plan, found.output, found.trade)
    checks = {"topology": check_clusters(n, case.clusters, case.loops, case.min_loop_buses)} | checks
    front, assets = _front(setting, case, last, choice, point), assets_of(n)
    built, demand = assets.groupby("technology")[["kw", "kwh"]].sum(), 1e3 * hours.sum() * case.mean_load.sum()
    finished, cost, notes = last.number >= keys.generations or keys.front, found.objectives[2], list(inputs.notes)
    if choice.consistency_ratio > _CONSISTENT:
        notes.append(
            f"pareto.preferences contradict each other: their consistency ratio is "
            f"{choice.consistency_ratio:.2f}, over 0.1."
        )
    if not finished:
        notes.append(
            f"The search stopped at solver.time_limit_s, after generation {last.number}. Run it again to go on."
        )
    summary = {
        "format_version": FORMAT_VERSION,
        "status": "check_failed"
        if not all(own["passed"] for own in checks.values())
        else "feasible"
        if finished
        else "gap_not_reached",
        "annual_cost": cost,
        "lower_bound": None,
        "gap": None,
        "capacity_kw": built.kw.to_dict() | {"grid": 1e3 * n.generators.p_nom[IMPORT]},
        "capacity_kwh": built.kwh[built.kwh > 0].to_dict(),
        "cost_per_kwh": cost / demand,
        "exchange_share": 1e3 * hours @ (found.trade.imported + found.trade.exported) / demand,
        "peak_load_kw": 1e3 * case.steps.load.real.sum(axis=0).max(),
        "demand_kwh": demand,
        "costs": {
            item: parts for item, parts in costs(case, plan, found.output, found.trade).items() if any(parts.values())
        },
        "pareto": {
            **front.iloc[point][["point", "residual_kw", "losses_kw"]].to_dict(),
            "points": len(front),
            "generations": last.number,
            "evaluations": last.number * keys.population,
            "weights": dict(zip(OBJECTIVES, choice.weights, strict=True)),
            "consistency_ratio": choice.consistency_ratio,
            "mean_sold_kw": {name: 1e3 * hours @ sold / hours.sum() for name, sold in found.trade.sold.items()},
            "clusters": _clusters(n, checks["topology"]["loops"]),
            "new_lines": n.lines.length[n.lines.planned].to_dict(),
            "opened_lines": list(setting.problem.feeder.names[case.branches.exists & ~plan.closed]),
        },
        "checks": checks,
        "observations": {},
        "planning": {"repairs": passed_over},
        "notes": notes,
        **provenance(setting.study, inputs, timings),
    }
    n.meta = {**n.meta, "mgplan": {"format_version": FORMAT_VERSION, "annual_cost": float(cost)}}
    return Result(n, plain(summary), assets, front=front)


def _front(setting: Setting, case: Case, last: Generation, choice: Choice, point: int) -> pd.DataFrame:
    members, technology = last.front(), case.units.technology
    plans, new = [case.plan(genome) for genome in last.genomes[members]], setting.units.planned.to_numpy(bool)
    table = pd.DataFrame(last.objectives[members] * [-1, 1, 1], columns=list(OBJECTIVES))
    table.insert(0, "point", table.index + 1)
    table = table.assign(chosen=table.index == point, score=choice.scores)
    for name in dict.fromkeys(technology[new]):
        table[f"{name}_kw"] = [1e3 * plan.size[new & (technology == name)].sum() for plan in plans]
    return table.assign(
        line_km=[case.branches.length @ plan.closed for plan in plans],
        loops=[plan.closed.sum() - case.bus_count + 1 for plan in plans],
    )


def _clusters(n: pypsa.Network, loops: list[int]) -> list[dict[str, Any]]:
    peaks = n.loads_t.p_set.T.groupby(n.loads.bus.map(n.buses.cluster)).sum().max(axis=1)
    return [
        {"cluster": number, "buses": list(buses), "peak_load_kw": 1e3 * peaks.get(number, 0.0), "loops": closed}
        for (number, buses), closed in zip(n.buses.groupby("cluster").groups.items(), loops, strict=True)
    ]
