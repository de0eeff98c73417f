"""The planner of least cost, and the evaluation of a design that the user gives."""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pypsa_mgplan.clock import CHECKS, FIRST_PLAN, OutOfTimeError, deadline, interrupted, optional
from pypsa_mgplan.config.finance import FINANCE_KEYS
from pypsa_mgplan.config.schema import REPAIR_GAP
from pypsa_mgplan.errors import Caveat, NoPlanError
from pypsa_mgplan.grid.units import EXPORT, IMPORT
from pypsa_mgplan.model.constraints.directions import has_two_way_steps
from pypsa_mgplan.model.design import given_design
from pypsa_mgplan.model.horizon import over_horizon
from pypsa_mgplan.model.problem import Design, Problem
from pypsa_mgplan.planners.base import solver_options
from pypsa_mgplan.planners.control.plant import Plant
from pypsa_mgplan.planners.least_cost.comparison import cost_of_guarantee
from pypsa_mgplan.planners.least_cost.operated import as_operated
from pypsa_mgplan.planners.least_cost.strategy import (
    first_basis,
    is_linear_site,
    is_rough,
    losses_may_earn,
    lower_bound,
    plan_on,
)
from pypsa_mgplan.planners.network.audit import Audit
from pypsa_mgplan.planners.network.checking import checked, evaluated, not_checked
from pypsa_mgplan.planners.network.planner import NetworkPlanner
from pypsa_mgplan.planners.network.repair import FLOW_CHECKS, Basis, carry_over, repaired
from pypsa_mgplan.planners.network.sizing import ActiveSet, Plan
from pypsa_mgplan.planners.support import (
    CONDITIONS,
    FAILURES,
    FEEDER_CONDITIONS,
    GENERAL,
    HOURLY,
    ON_A_NETWORK,
    OPERATED,
    OPTIMISED,
    WEIGHTED,
    keys,
)
from pypsa_mgplan.requirements.base import AnnualCap, CapacityFloor, StudyRequirement
from pypsa_mgplan.requirements.export import ExportLimit
from pypsa_mgplan.requirements.islanding.requirement import Islanding
from pypsa_mgplan.requirements.reserve import OperatingReserve
from pypsa_mgplan.results.result import Result
from pypsa_mgplan.results.summary import Search, within
from pypsa_mgplan.solvers.program import relative_gap

# Of the default gap. The net present value is a small difference of two large costs, and so is what a battery adds.
_FOR_A_BUSINESS_CASE = 0.01
_KEPT = ", and built on the units of a design that missed the limits, rather than site all anew"
SUPPORTED = (
    GENERAL | HOURLY | ON_A_NETWORK | OPTIMISED | set(CONDITIONS)
    | keys("design horizon boundary existing_violations retail_per_kwh max_units_per_bus link_days")
    | keys("grid.demand_per_kw_month grid.tariff islanding.ride_through") | OPERATED | FAILURES
    | keys("finance") | keys(" ".join(FINANCE_KEYS), "technologies")
)  # fmt: skip
_OF_TYPICAL_DAYS = keys("typical_days day_selection peak_days link_days")


class Attempt(NamedTuple):
    """A plan as its own model has it."""

    plan: Plan
    planned_on: Problem
    gap_reached: bool


class LeastCostPlanner(NetworkPlanner[Attempt, tuple[Attempt, Audit]]):
    name, max_repairs = "a least-cost plan", 8
    requirements: ClassVar[tuple[type[StudyRequirement], ...]] = (StudyRequirement,)
    supports, ignores = SUPPORTED, keys("technologies.capacity_factor")

    def read(self) -> None:
        # Where the problem may overstate the cost, the bound comes from its relaxation.
        self.problem, self.relaxation = over_horizon(self.read_problem(), self.study, self.inputs.notes)
        self.survey(self.problem)
        self.active_set, self.bound = ActiveSet(), -np.inf
        with self.timings.of("plan"):
            self.basis = first_basis(self.problem, self.study, self.power_flow)
        self._without_margins = self.basis.problem
        # A first plan may take all the time there is, but once there is one, its checks and a repair come first.
        first_plan = deadline(self.study.solver.time_limit_s, FIRST_PLAN)
        self.options = replace(solver_options(self.study, CHECKS), good_enough=first_plan)

    def plan(self) -> Attempt:
        narrow = self.study.finance and self.inputs.study.solver.gap is None and is_linear_site(self.problem)
        options = self.options.share(_FOR_A_BUSINESS_CASE) if narrow else self.options
        try:
            with self.timings.of("plan"):
                self.basis, planned_on, plan = plan_on(self.basis, self.study, options, self.active_set)
        except OutOfTimeError:
            raise
        except NoPlanError as error:
            if self.basis.calendar is None:
                raise
            if self.study.verify != "repair" or self.problem.limits is not None or not self.options.seconds_left:
                raise NoPlanError(f"{error} This is on the typical days.") from None
            self.basis = Basis(self.basis.problem, None, self.basis.repairs + 1)
            self.repairs.append("the typical days had no plan; added every step in their place")
            return self.plan()

        linear_gap = relative_gap(plan.cost, plan.bound)
        with self.timings.of("plan"):
            plan = as_operated(planned_on, self.study, plan, self.active_set, self.options)

        # Only a plan without margins, on all sites and on the steps that are reported, bounds the reported cost.
        basis, every_site = self.basis, len(planned_on.units) == len(self.problem.units)
        as_reported = self.study.verify == "none" or (basis.calendar is None and not losses_may_earn(self.problem))
        if basis.problem is self.problem and every_site and as_reported:
            self.bound = max(self.bound, plan.bound)
        if self.active_set.kept:
            self.repairs[-1] += _KEPT
        # A large feeder's siting ends where it has done all it can.
        sited = basis.siting is not None and self.options.may_improve
        searched = self.study.controller == "optimal" or self.options.may_improve
        # With many two-way steps or falling tiers, the bound is a relaxation, and no more time would close the gap.
        rounded = (has_two_way_steps(planned_on) or planned_on.has_falling_tiers) and self.options.may_improve
        return Attempt(plan, planned_on, sited or rounded or (within(linear_gap, self.options.gap) and searched))

    def check(self, plan: Attempt) -> tuple[Attempt, Audit]:
        with self.timings.of("check"):
            return plan, checked(self.problem, plan.planned_on, self.basis, self.study, plan.plan, self.power_flow)

    def unchecked(self, plan: Attempt) -> tuple[Attempt, Audit]:
        return plan, not_checked(plan.planned_on, self.study, plan.plan, self.power_flow)

    def repair(self, checked: tuple[Attempt, Audit]) -> str | None:
        (attempt, audit), before, gap = checked, self.basis, self.options.gap
        if not audit.failures or (tighter := repaired(before, audit)) is None:
            return None
        self.basis, words = tighter
        carry_over(self.active_set, before, self.basis, audit)
        if is_rough(self.options) and before.repairs and audit.failures.keys() & FLOW_CHECKS:
            # Siting everything anew did not mend it, so the next plan only adds to this one.
            self.active_set.keep(attempt.plan.design)
        # A repair's margins cost about as much as this gap, so closing a narrower one would only take time.
        self.options = replace(solver_options(self.study), gap=max(gap, REPAIR_GAP) if is_rough(self.options) else gap)
        return words

    @property
    def has_margins(self) -> bool:
        return self.basis.problem is not self._without_margins

    def result(self, checked: tuple[Attempt, Audit]) -> Result:
        (attempt, audit), study = checked, self.study
        if self.bound == -np.inf or self.relaxation is not None:
            with self.timings.of("bound"):
                self.bound = lower_bound(self.problem, self.relaxation, study, self.active_set, audit.run.flows)
        figures = self.figures(audit)
        cost, notes = figures["annual_cost"], figures["notes"]
        with self.timings.of("compare"):
            figures["cost_of_guarantee"] = optional(
                "The cost of the guarantee", lambda: cost_of_guarantee(attempt.plan, attempt.planned_on, study), notes
            )
        figures["planning"] = _as_planned(attempt, cost) | {"repairs": self.repairs}
        if self.problem.has_falling_tiers and not within(
            relative_gap(attempt.plan.cost, attempt.plan.bound), self.options.gap
        ):
            notes.append(
                Caveat(
                    "The tariff's falling tiers, or its minimum under net metering, were chosen by a local search. The "
                    "cost is exact, but the bound is that of a relaxation, so a cheaper plan may exist within the gap."
                )
            )
        if not (attempt.gap_reached or interrupted()):
            cure = " Raise solver.time_limit_s to close the gap further." * (not self.options.may_improve)
            notes.append(f"Planning stopped before it reached solver.gap.{cure}")
        return self.result_of(audit, figures, Search(cost, attempt.gap_reached, self.bound, study.solver.gap))


class DesignPlanner(NetworkPlanner[Design, Audit]):
    """Nothing is optimised but the dispatch, so nothing can be repaired."""

    name, max_repairs = "design", 0
    requirements, supports, ignores = LeastCostPlanner.requirements, SUPPORTED, LeastCostPlanner.ignores

    def read(self) -> None:
        self.problem, _ = over_horizon(self.read_problem(), self.study, self.inputs.notes)
        self.design = given_design(self.problem, self.study, self.inputs)
        self.survey(self.problem)

    def plan(self) -> Design:
        return self.design

    def check(self, plan: Design) -> Audit:
        with self.timings.of("check"):
            return evaluated(self.problem, self.study, plan, self.power_flow)

    def result(self, checked: Audit) -> Result:
        return self.result_of(checked, self.figures(checked), None)


class RulePlanner(LeastCostPlanner):
    """The cheapest design under load following or cycle charging. The linear optimum is its start and its bound."""

    name, requirements = "controller", (AnnualCap, CapacityFloor, ExportLimit, Islanding, OperatingReserve)
    supports = SUPPORTED - _OF_TYPICAL_DAYS - {*FEEDER_CONDITIONS, WEIGHTED} - keys("boundary islanding.ride_through")
    supports |= {"controller"}
    ignores = LeastCostPlanner.ignores | _OF_TYPICAL_DAYS | keys("power_flow")

    def read(self) -> None:
        super().read()
        Plant(self.problem, self.problem.units).require_free_sets()


class RuleDesignPlanner(DesignPlanner):
    name, requirements = RulePlanner.name, RulePlanner.requirements
    supports, ignores = RulePlanner.supports, RulePlanner.ignores


def _as_planned(attempt: Attempt, cost: float) -> dict[str, Any]:
    plan, problem, _ = attempt
    traded = plan.schedule.p.reindex(columns=[IMPORT, EXPORT], fill_value=0.0).abs().sum(axis=1)
    return {
        "typical_days": "all" if problem.calendar is None else int(problem.calendar.max()) + 1,
        "annual_cost": plan.cost,
        "lower_bound": plan.bound,
        "gap": relative_gap(plan.cost, plan.bound),
        "exchange_share": (problem.yearly_weights(per_demand=True) @ traded.to_numpy()).max()
        / (problem.demand or np.nan),
        "viability_index": plan.cost / cost if cost else None,
    }
