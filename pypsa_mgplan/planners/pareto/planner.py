"""The planner of a Pareto front: search, pick a point, and check it on fresh draws."""

import logging
import time
from functools import cached_property
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.checks.verdict import Verdict, failures, merged
from pypsa_mgplan.clock import CHECKS, seconds_until
from pypsa_mgplan.errors import InputError, NoPlanError
from pypsa_mgplan.grid.units import IMPORT
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.planners.base import Planner, solver_options
from pypsa_mgplan.planners.network.summary import assets_of, at_upper_limit
from pypsa_mgplan.planners.pareto import checkpoint as stored
from pypsa_mgplan.planners.pareto.case import Case, Individual
from pypsa_mgplan.planners.pareto.choice import Choice, choose
from pypsa_mgplan.planners.pareto.evaluation import CONSTRAINTS, OBJECTIVES, costs, judge
from pypsa_mgplan.planners.pareto.network import audit_network, check, dispatched, wired
from pypsa_mgplan.planners.pareto.search import Generation, generations
from pypsa_mgplan.planners.pareto.setting import Setting
from pypsa_mgplan.planners.pareto.topology import examine
from pypsa_mgplan.planners.support import (
    FAILURES,
    GENERAL,
    HOURLY,
    LARGE_FEEDER,
    ON_A_NETWORK,
    VARYING_POWER_FACTOR,
    keys,
)
from pypsa_mgplan.requirements.capacity import RenewableFloor
from pypsa_mgplan.requirements.distflow.requirement import DistFlow
from pypsa_mgplan.requirements.exchange import ExchangeLimit
from pypsa_mgplan.results.result import Result
from pypsa_mgplan.results.summary import FORMAT_VERSION, Search, Summary, capacity_of, summarise

logger = logging.getLogger(__name__)

SEARCHED, FRESH = 0, 1  # the draws
_LONG_SEARCH, _REPORT_EVERY_S = 2_000, 5
_CONSISTENT = 0.1  # Saaty's limit on the consistency ratio
_CURES = {
    "connectivity": "Add candidate lines, or set pareto.encoding to repaired",
    "loops": "Add candidate lines, or choose another pareto.topology",
    "island_balance": "Raise the dispatchable units' max_kw",
    "exchange": "Raise exchange.max_share, or the units' max_kw",
}


Pick = tuple[int, dict[str, Verdict]]  # a point of the front, and its checks


class ParetoPlanner(Planner[int, Pick]):
    """A repair takes the next point in the ranking. The search is kept in `out` as it goes."""

    name, max_repairs = "pareto", 39
    requirements = (ExchangeLimit, RenewableFloor, DistFlow)
    supports = GENERAL | HOURLY | ON_A_NETWORK | {"pareto", LARGE_FEEDER, VARYING_POWER_FACTOR}
    ignores = keys("capacity_factor grid_forming island_credit fuel_hours", "technologies") | FAILURES

    def read(self) -> None:
        problem = self.read_problem()
        assert self.study.pareto is not None
        with self.timings.of("read"):
            self.keys, self.setting = self.study.pareto, Setting.of(problem, self.study, self.study.pareto, self.inputs)
            self.case = self.setting.case(SEARCHED)
        self._ranked: list[int] = []
        self._tried: list[Pick] = []

    def plan(self) -> int:
        if not self._ranked:
            with self.timings.of("plan"):
                self._rank(_search(self.setting, self.case, self.inputs, self.out))
        return self._ranked[len(self._tried)]

    def check(self, plan: int) -> Pick:
        checks: dict[str, Verdict] = {}
        if self.study.verify != "none":
            with self.timings.of("check"):
                decoded = self._decoded(plan)
                checks = check(self.setting, self._fresh, decoded, examine(self.case, decoded))
        self._tried.append((plan, checks))
        return plan, checks

    def repair(self, checked: Pick) -> str | None:
        point, checks = checked
        if not (failed := failures(checks)) or len(self._tried) == len(self._ranked):
            return None
        return f"point {point + 1} failed {', '.join(failed)} on fresh draws; took the next"

    def result(self, checked: Pick) -> Result:
        # If no point passes, the best-ranked one is written, with what it fails.
        (point, checks), repairs = (self._tried[0], []) if failures(checked[1]) else (checked, self.repairs)
        setting, case, last, hours, plan = (
            self.setting,
            self.case,
            self.last,
            self.case.steps.hours,
            self._decoded(point),
        )
        topology = examine(case, plan)
        judged, n = judge(case, plan, topology), wired(setting, case, plan, topology)
        assert judged.output is not None and judged.trade is not None
        dispatched(n, setting, case, plan, judged.output, judged.trade)
        cost, demand, trade = judged.objectives[2], 1e3 * hours.sum() * case.mean_load.sum(), judged.trade
        with self.timings.of("check"):
            checks = merged(audit_network(setting, case, n, cost), checks)
        front, assets = _front(setting, case, last, self.choice, point), assets_of(n)
        finished = bool(last.number >= self.keys.generations or self.keys.front)
        items = costs(case, plan, judged.output, trade)
        figures = Summary(
            annual_cost=cost,
            cost_per_kwh=cost / demand,
            at_upper_limit=at_upper_limit(setting.problem, assets),
            exchange_share=1e3 * hours @ (trade.imported + trade.exported) / demand,
            peak_load_kw=1e3 * case.steps.load.real.sum(axis=0).max(),
            demand_kwh=demand,
            costs={item: parts for item, parts in items.items() if any(parts.values())},
            pareto={
                **front.iloc[point][["point", "residual_kw", "losses_kw"]].to_dict(),
                "points": len(front),
                "generations": last.number,
                "evaluations": last.number * self.keys.population,
                "weights": dict(zip(OBJECTIVES, self.choice.weights, strict=True)),
                "consistency_ratio": self.choice.consistency_ratio,
                "mean_sold_kw": {name: 1e3 * hours @ sold / hours.sum() for name, sold in trade.sold.items()},
                "clusters": _clusters(n, checks["topology"]["loops"]),
                "new_lines": n.lines.length[n.lines.planned].to_dict(),
                "opened_lines": list(setting.problem.feeder.names[case.branches.exists & ~plan.closed]),
            },
            checks=checks,
            observations={},
            planning={"repairs": repairs},
            notes=self._notes(finished),
        )
        capacity = capacity_of(assets, 1e3 * n.generators.p_nom[IMPORT])
        summary = summarise(figures, Search(cost, finished), capacity, self.study, self.inputs, self.timings)
        n.meta = {**n.meta, "mgplan": {"format_version": FORMAT_VERSION, "annual_cost": float(cost)}}
        return Result(n, summary, assets, front=front)

    @cached_property
    def _fresh(self) -> Case:
        return self.setting.case(FRESH)

    def _decoded(self, point: int) -> Individual:
        return self.case.plan(self.last.genomes[self.last.front()[point]])

    def _rank(self, last: Generation) -> None:
        self.last, members, liked, point = last, last.front(), self.keys.preferences, self.keys.point
        if not len(members):
            worst = CONSTRAINTS[last.violations[last.violations.sum(axis=1).argmin()].argmax()]
            raise NoPlanError(
                "The search found no feasible plan; one may still exist. The nearest fails on "
                f"{worst.replace('_', ' ')}. {_CURES.get(worst, 'Widen the limits')}, or raise pareto.generations."
            )
        if point is not None and point > len(members):
            raise InputError(
                f"pareto.point: the front has only {len(members)} points. Choose one of those in pareto.csv."
            )
        preferences = liked.residual_over_losses, liked.residual_over_cost, 1 / liked.cost_over_losses
        self.choice = choose(last.objectives[members], *preferences)
        self._ranked = [point - 1] if point else np.argsort(-self.choice.scores, kind="stable").tolist()

    def _notes(self, finished: bool) -> list[str]:
        notes, feeder, ratio = [], self.setting.problem.feeder, self.choice.consistency_ratio
        if ratio > _CONSISTENT:
            notes.append(f"pareto.preferences contradict each other: their consistency ratio is {ratio:.2f}, over 0.1.")
        if feeder.phases is not None or len(feeder.regulators.bus) + len(feeder.capacitors.bus):
            notes.append("A Pareto plan is checked on the balanced network, with taps and capacitors as they stand.")
        if not finished:
            notes.append(
                f"The search stopped at solver.time_limit_s, after generation {self.last.number}. "
                "Run it again to go on."
            )
        return notes


def _search(setting: Setting, case: Case, inputs: Inputs, out: Path | None) -> Generation:
    keys, seed = setting.keys, setting.study.seed
    mark, deadline = (
        stored.fingerprint(case, keys.population, seed, keys.encoding),
        solver_options(setting.study, CHECKS).deadline,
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
