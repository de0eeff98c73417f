"""The run of a study with `uncertainty`: plan for the worst case, then check that case and the mean one."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_mgplan.checks.verdict import Verdict, unchecked, verdict
from pypsa_mgplan.clock import OutOfTimeError, optional, why_stopped
from pypsa_mgplan.errors import InputError, NoPlanError
from pypsa_mgplan.network.problem import Design, Problem
from pypsa_mgplan.network.uncertainty import Uncertainty
from pypsa_mgplan.outputs.result import Result, plain
from pypsa_mgplan.planners.island_search import failing_islands
from pypsa_mgplan.planners.operation import Operation
from pypsa_mgplan.planners.program import Effort, relative_gap
from pypsa_mgplan.planners.robust.dispatch import Dispatch
from pypsa_mgplan.planners.robust.first_stage import capital_cost
from pypsa_mgplan.planners.robust.generation import RobustPlan, robust_plan
from pypsa_mgplan.planners.robust.worst_case import WorstCase, worst_case
from pypsa_mgplan.planners.sizing import Focus
from pypsa_mgplan.study.audit import audit
from pypsa_mgplan.study.design import given_design
from pypsa_mgplan.study.horizon import over_horizon
from pypsa_mgplan.study.inputs import Inputs
from pypsa_mgplan.study.planning import effort_for
from pypsa_mgplan.study.power_flow import PowerFlow
from pypsa_mgplan.study.repair import Basis, repaired
from pypsa_mgplan.study.replay import Replay, replay
from pypsa_mgplan.study.robustness import what_it_buys, worst_days
from pypsa_mgplan.study.schema import Study
from pypsa_mgplan.study.solve import Answer, Timings, evaluate
from pypsa_mgplan.study.summary import present_values, result_of
from pypsa_mgplan.study.technologies import horizon_of
from pypsa_mgplan.study.uncertain import uncertainty_of

logger = logging.getLogger(__name__)

_MOST_REPAIRS = 3


def plan_robustly(problem: Problem, study: Study, inputs: Inputs, timings: Timings, power_flow: PowerFlow) -> Result:
    with timings.of("read"):
        uncertainty = uncertainty_of(problem, study, inputs.notes)
    if study.design is None:
        plan, answer, reached = _optimise(uncertainty, study, timings, power_flow)
    else:
        plan, reached = _evaluate(uncertainty, study, given_design(uncertainty.problem, study, inputs), timings), True
        answer = _run_worst_case(uncertainty, study, plan, timings, power_flow)
    checks = answer.audit.checks
    checks["worst_case"] = _proven(plan.worst)
    if study.verify != "none":
        checks["real_year"] = _run_mean(
            over_horizon(problem, study, [])[0], study, plan.worst.design, timings, power_flow
        )

    result = result_of(answer, study, inputs, timings, power_flow)
    with timings.of("compare"):
        compare = partial(what_it_buys, uncertainty, plan.worst, study)
        bought = optional("What robustness buys", compare, result.summary["notes"]) if study.design is None else None
    worst, factor = plan.worst, horizon.present_worth if (horizon := horizon_of(study)) else 1.0
    cost, lower = worst.bound if np.isfinite(worst.bound) else worst.cost, plan.lower if plan.rounds else None
    gap = None if lower is None or answer.audit.failures else relative_gap(cost, lower)
    summary = result.summary
    if study.verify != "none" and uncertainty.problem.limits is not None:
        summary["notes"].append(
            f"The bounds are on the linear model. With AC losses and voltages, the worst case that was found costs "
            f"{factor * summary['annual_cost']:,.0f}, against {factor * worst.cost:,.0f} in that model."
        )
    if plan.rounds and not answer.audit.failures:
        optimal = gap is not None and gap <= 1.001 * (study.solver.gap or 0)
        summary["status"] = "optimal" if optimal else "feasible" if reached else "gap_not_reached"
    if not reached:
        summary["notes"].append(_why_open(uncertainty, worst))
    robust = {
        "upper_bound": factor * worst.bound,
        "worst_found": factor * worst.cost,
        "worst_found_as_checked": factor * summary["annual_cost"],
        "ranges": {"load": uncertainty.load._asdict()}
        | {name: own.range._asdict() for name, own in uncertainty.weather.items()},
        "rounds": [
            {"seconds": own.seconds, "lower": factor * own.lower, "upper": factor * own.upper} for own in plan.rounds
        ],
        "repairs": answer.repairs,
        "worst_days": worst_days(uncertainty, worst),
        "comparison": bought,
    }
    summary |= plain(present_values(study, cost, lower) | {"gap": gap, "robust": robust, "timings_s": timings})
    return result


def _optimise(
    uncertainty: Uncertainty, study: Study, timings: Timings, power_flow: PowerFlow
) -> tuple[RobustPlan, Answer, bool]:
    """The plan, its run, and whether planning reached its gap. After a repair, the lower bound is the first plan's."""
    effort, focus, basis = effort_for(study), Focus(), Basis(uncertainty.problem, None)
    logger.info("Planning for the worst case of %s steps", f"{len(basis.problem.weights):,}")
    with timings.of("plan"):
        latest = plan = robust_plan(uncertainty, effort, focus)
    while True:
        answer = replace(_run_worst_case(uncertainty, study, plan, timings, power_flow), repairs=basis.repairs)
        mend = study.verify == "repair" and answer.audit.failures and len(basis.repairs) < _MOST_REPAIRS
        if not (mend and effort.seconds_left) or (tighter := repaired(basis, answer.audit)) is None:
            break
        logger.info("Repair: %s", tighter.repairs[-1])
        try:
            with timings.of("plan"):
                latest = robust_plan(replace(uncertainty, problem=(basis := tighter).problem), effort, focus)
        except NoPlanError as error:
            answer = replace(answer, repairs=(*basis.repairs, f"the repair found no plan: {error}".removesuffix(".")))
            break
        plan = replace(latest, lower=plan.lower, rounds=plan.rounds)
    return plan, answer, relative_gap(latest.worst.bound, latest.lower) <= 1.001 * effort.gap


def _evaluate(uncertainty: Uncertainty, study: Study, design: Design, timings: Timings) -> RobustPlan:
    problem, effort = uncertainty.problem, effort_for(study)
    with timings.of("plan"):
        if design.grid_mw is None:
            raise InputError("design: under uncertainty, give the size of the grid connection too.")
        worst = worst_case(Dispatch(uncertainty), design, capital_cost(problem, design), effort)
        return RobustPlan(worst, -np.inf, islands=failing_islands(problem, design, effort))


def _run_worst_case(
    uncertainty: Uncertainty, study: Study, plan: RobustPlan, timings: Timings, power_flow: PowerFlow
) -> Answer:
    """By the ordinary operating model, which shares no code with the robust planner's dispatch."""
    logger.info("Checking the worst case")
    with timings.of("check"):
        problem, design = uncertainty.realised(plan.worst.scenario), plan.worst.design
        if study.verify == "none":
            operation = Operation(problem, design)
            run = Replay(operation.design, operation.solve(Effort(1e-6)))
        else:
            run = replay(problem, design, problem.limits, study.verify == "repair", Effort(1e-5), power_flow)
        return Answer(audit(problem, study, run, plan.islands, power_flow), -np.inf)


def _run_mean(problem: Problem, study: Study, design: Design, timings: Timings, power_flow: PowerFlow) -> Verdict:
    """Every step of the profiles as they are. Real days can lie outside the sets around the typical ones."""
    with timings.of("check"):
        try:
            found = evaluate(replace(problem, guarantee=None), study, design, Timings(), power_flow).audit
        except OutOfTimeError:
            return unchecked("The run over the profiles as they are", why_stopped())
    if found.failures:
        return verdict(False, f"{' '.join(found.failures.values())} Widen the uncertainty, or add typical days.")
    return verdict(
        True, f"On the profiles as they are, all {len(found.checks)} checks pass over {len(problem.weights):,} steps."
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
    if uncertainty.problem.max_exchange is not None:
        return "The proof that the exchange cap holds in every scenario needs a margin, so a gap remains."
    return "Planning stopped before it reached solver.gap. If that was at solver.time_limit_s, raise it."
