"""The planner under `uncertainty`: plan for the worst case, then check that case and the profiles as they are."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_mgplan.checks.verdict import Verdict, unchecked, verdict
from pypsa_mgplan.clock import OutOfTimeError, optional, why_stopped
from pypsa_mgplan.errors import InputError
from pypsa_mgplan.model.design import given_design
from pypsa_mgplan.model.finance import present_worth
from pypsa_mgplan.model.horizon import over_horizon
from pypsa_mgplan.model.problem import Design
from pypsa_mgplan.model.uncertainty import Uncertainty
from pypsa_mgplan.planners.base import solver_options
from pypsa_mgplan.planners.network.audit import Audit, audit
from pypsa_mgplan.planners.network.checking import evaluated
from pypsa_mgplan.planners.network.operation import Operation
from pypsa_mgplan.planners.network.planner import NetworkPlanner
from pypsa_mgplan.planners.network.repair import Basis, repaired
from pypsa_mgplan.planners.network.replay import Replay, replay
from pypsa_mgplan.planners.network.sizing import ActiveSet
from pypsa_mgplan.planners.robust.ccg import RobustPlan, robust_plan
from pypsa_mgplan.planners.robust.comparison import what_it_buys, worst_days
from pypsa_mgplan.planners.robust.dispatch import Dispatch
from pypsa_mgplan.planners.robust.first_stage import capital_cost
from pypsa_mgplan.planners.robust.sets import uncertainty_of
from pypsa_mgplan.planners.robust.worst_case import WorstCase, worst_case
from pypsa_mgplan.planners.support import FAILURES, GENERAL, HOURLY, NO_POWER_FLOW, ON_A_NETWORK, OPTIMISED, keys
from pypsa_mgplan.requirements.base import CapacityFloor
from pypsa_mgplan.requirements.distflow.requirement import DistFlow
from pypsa_mgplan.requirements.exchange import ExchangeLimit
from pypsa_mgplan.requirements.islanding.requirement import Islanding
from pypsa_mgplan.requirements.islanding.separation import failing_islands
from pypsa_mgplan.results.result import Result
from pypsa_mgplan.results.summary import Search, within
from pypsa_mgplan.solvers.program import SolverOptions, relative_gap

logger = logging.getLogger(__name__)


class RobustPlanner(NetworkPlanner[RobustPlan, tuple[RobustPlan, Audit]]):
    """Its dispatch is a kernel of its own, so it supports only what that models."""

    name, max_repairs = "uncertainty", 3
    requirements = (ExchangeLimit, CapacityFloor, Islanding, DistFlow)
    supports = GENERAL | HOURLY | ON_A_NETWORK | OPTIMISED | FAILURES | {NO_POWER_FLOW}
    supports |= keys("uncertainty design horizon existing_violations retail_per_kwh max_units_per_bus")
    ignores = keys("technologies.capacity_factor")

    def read(self) -> None:
        self.year = self.read_problem()
        with self.timings.of("read"):
            self.uncertainty = uncertainty_of(self.year, self.study, self.inputs.notes)
        self.basis, self.active_set = Basis(self.uncertainty.problem, None), ActiveSet()
        self.design = None if self.study.design is None else given_design(self.basis.problem, self.study, self.inputs)
        if self.design is not None and self.design.grid_mw is None:
            raise InputError("design: under uncertainty, give the size of the grid connection too.")
        self.survey(self.year)

    def plan(self) -> RobustPlan:
        problem, options = self.basis.problem, solver_options(self.study)
        with self.timings.of("plan"):
            if (design := self.design) is not None:
                worst = worst_case(Dispatch(self.uncertainty), design, capital_cost(problem, design), options)
                return RobustPlan(worst, -np.inf, islands=failing_islands(problem, design, options))
            logger.info("Planning for the worst case of %s steps", f"{len(problem.weights):,}")
            plan = robust_plan(replace(self.uncertainty, problem=problem), options, self.active_set)
        if not self.repairs:  # a repair's margins are no part of the study, so its bound is none for the study
            self._first = plan
        return plan

    def check(self, plan: RobustPlan) -> tuple[RobustPlan, Audit]:
        """By the ordinary operating model, which shares no code with this planner's dispatch."""
        logger.info("Checking the worst case")
        study, problem, design = self.study, self.uncertainty.realised(plan.worst.scenario), plan.worst.design
        with self.timings.of("check"):
            if study.verify == "none":
                operation = Operation(problem, design)
                run = Replay(operation.design, operation.solve(SolverOptions(1e-6)))
            else:
                run = replay(
                    problem, design, problem.limits, study.verify == "repair", SolverOptions(1e-5), self.power_flow
                )
            return plan, audit(problem, study, run, plan.islands, self.power_flow)

    def repair(self, checked: tuple[RobustPlan, Audit]) -> str | None:
        may_mend = checked[1].failures and self.design is None and solver_options(self.study).seconds_left
        if not may_mend or (tighter := repaired(self.basis, checked[1])) is None:
            return None
        self.basis, words = tighter
        return words

    def result(self, checked: tuple[RobustPlan, Audit]) -> Result:
        (plan, audited), study, worst, factor = checked, self.study, checked[0].worst, present_worth(self.study)
        audited.checks["worst_case"] = _proven(worst)
        if study.verify != "none":
            audited.checks["real_year"] = self._on_the_real_year(worst.design)
        figures = self.figures(audited)
        notes, cost = figures["notes"], worst.bound if np.isfinite(worst.bound) else worst.cost
        if study.horizon is not None:
            figures["net_present_cost"] = factor * cost
        if study.verify != "none" and self.year.limits is not None:
            notes.append(
                f"The bounds are on the linear model. With AC losses and voltages, the worst case that was found costs "
                f"{factor * figures['annual_cost']:,.0f}, against {factor * worst.cost:,.0f} in that model."
            )
        search, rounds, comparison = None, [], None
        if self.design is None:
            reached = within(relative_gap(worst.bound, plan.lower), solver_options(study).gap)
            search, rounds = Search(cost, reached, self._first.lower, study.solver.gap), self._first.rounds
            notes += [] if reached else [_why_open(self.uncertainty, worst)]
            with self.timings.of("compare"):
                comparison = optional(
                    "What robustness buys", partial(what_it_buys, self.uncertainty, worst, study), notes
                )
        weather = {name: profile.range._asdict() for name, profile in self.uncertainty.weather.items()}
        figures["robust"] = {
            "upper_bound": factor * worst.bound,
            "worst_found": factor * worst.cost,
            "worst_found_as_checked": factor * figures["annual_cost"],
            "ranges": {"load": self.uncertainty.load._asdict()} | weather,
            "rounds": [{"seconds": s, "lower": factor * lower, "upper": factor * upper} for s, lower, upper in rounds],
            "repairs": self.repairs,
            "worst_days": worst_days(self.uncertainty, worst),
            "comparison": comparison,
        }
        return self.result_of(audited, figures, search)

    def _on_the_real_year(self, design: Design) -> Verdict:
        """Real days can lie outside the sets around the typical ones."""
        problem = replace(over_horizon(self.year, self.study, [])[0], guarantee=None)
        try:
            with self.timings.of("check"):
                audited = evaluated(problem, self.study, design, self.power_flow)
        except OutOfTimeError:
            return unchecked("The run over the profiles as they are", why_stopped())
        if audited.failures:
            return verdict(False, f"{' '.join(audited.failures.values())} Widen the uncertainty, or add typical days.")
        steps = len(problem.weights)
        return verdict(
            True, f"On the profiles as they are, all {len(audited.checks)} checks pass over {steps:,} steps."
        )


def _proven(worst: WorstCase) -> Verdict:
    if worst.falls_short:
        return verdict(False, "In some scenario the load or a requirement cannot be met.")
    if not np.isfinite(worst.bound):
        return verdict(
            False, "No scenario was found that fails, but it is not proven that none does. The cost is no bound."
        )
    return verdict(
        True,
        f"No scenario fails, and none costs over {100 * relative_gap(worst.bound, worst.cost):.3f} % "
        "more than the worst found.",
    )


def _why_open(uncertainty: Uncertainty, worst: WorstCase) -> str:
    if (worst.design.units.kind == "storage").any():
        return "The upper bound holds storage to one schedule in every scenario, so a gap remains."
    if uncertainty.problem.limit("exchange") is not None:
        return "The proof that the exchange cap holds in every scenario needs a margin, so a gap remains."
    return "Planning stopped before it reached solver.gap. If that was at solver.time_limit_s, raise it."
