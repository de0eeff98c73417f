"""A plan run over every step and audited, or else marked as unchecked."""

import logging
from dataclasses import replace

import numpy as np

from pypsa_mgplan.checks.power_flow import PowerFlow
from pypsa_mgplan.checks.verdict import unchecked
from pypsa_mgplan.clock import CHECKS, deadline, why_stopped
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.model.grid_connection import is_sized
from pypsa_mgplan.model.problem import Design, Problem
from pypsa_mgplan.planners.base import solver_options
from pypsa_mgplan.planners.network.audit import Audit, audit
from pypsa_mgplan.planners.network.commitment import commitments, has_sets
from pypsa_mgplan.planners.network.operation import Outcome
from pypsa_mgplan.planners.network.repair import Basis
from pypsa_mgplan.planners.network.replay import Replay, confirmed, replay, with_power_flow
from pypsa_mgplan.planners.network.sizing import Plan
from pypsa_mgplan.planners.network.under_rule import run_under_rule
from pypsa_mgplan.planners.network.violations import calibrated
from pypsa_mgplan.requirements.islanding.separation import failing_islands
from pypsa_mgplan.solvers.program import SolverOptions

logger = logging.getLogger(__name__)


def checking(study: Study, gap: float) -> SolverOptions:
    return SolverOptions(gap, deadline(study.solver.time_limit_s, CHECKS))


def checked(
    problem: Problem, planned_on: Problem, basis: Basis, study: Study, plan: Plan, power_flow: PowerFlow
) -> Audit:
    if study.verify == "none":
        return audit(planned_on, study, _as_planned(plan), plan.islands, power_flow)
    logger.info("Checking the plan on all %s steps", f"{len(problem.weights):,}")
    options, repairing = checking(study, 2e-5), study.verify == "repair"
    uncommitted = plan.schedule.status is None and has_sets(problem, plan.design.units)
    if basis.calendar is None and problem.limits is None and not uncommitted:
        run = with_power_flow(problem, plan.design, _as_planned(plan).outcome, power_flow, options)
        return audit(problem, study, run, plan.islands, power_flow)

    # The losses that the planning model leaves out need room in a connection that is sized.
    resize = repairing and problem.limits is not None and study.grid is not None and is_sized(study.grid)
    design = replace(plan.design, grid_mw=None) if resize else plan.design
    # Where units can still move to the substation, that is a quicker cure than a dispatch around the limits.
    mend = repairing and basis.siting != "near_load"
    run = replay(problem, design, basis.problem.limits, mend, options, power_flow, thorough=not repairing)
    run = _committed(problem, design, run, mend, options, power_flow)
    audited = audit(problem, study, run, plan.islands, power_flow)
    if audited.failures or run.flows is None or run.flows.thorough:
        return audited
    closer = confirmed(problem, design, run, repairing, options, power_flow)
    same_dispatch = closer.design is run.design
    return audit(problem, study, closer, plan.islands, power_flow, audited.of_islands if same_dispatch else None)


def _committed(
    problem: Problem, design: Design, linear: Replay, mend: bool, options: SolverOptions, power_flow: PowerFlow
) -> Replay:
    """The `linear` run once more, with sets that are either off or above their minimum load."""
    run, outcome = linear, linear.outcome
    if outcome.feasible and has_sets(problem, design.units):
        logger.info("Committing the generator sets")
        dispatched = replace(linear.design, grid_mw=outcome.grid_mw)
        for commitment in commitments(problem, dispatched, outcome.schedule, outcome.exchange_price):
            run = replay(replace(problem, commitment=commitment), design, linear.limits, mend, options, power_flow)
            if run.outcome.feasible:
                break
    return run


def _as_planned(plan: Plan) -> Replay:
    grid_mw, binding = plan.design.grid_mw or 0.0, np.zeros((0, 2), int)
    return Replay(
        plan.design, Outcome(plan.schedule, grid_mw, True, plan.cost, plan.bound, plan.exchange_price, binding)
    )


def not_checked(planned_on: Problem, study: Study, plan: Plan, power_flow: PowerFlow) -> Audit:
    """The plan as its own model has it, with a verdict for each check that there was no time for."""
    audited = audit(
        planned_on, study.model_copy(update={"verify": "none"}), _as_planned(plan), plan.islands, power_flow
    )
    on_feeder, islanded = len(planned_on.feeder.buses) > 1, planned_on.guarantee is not None
    in_circuit = power_flow.circuit is not None
    skipped = {
        "real_year": ("The plan was made on typical days. Its run over every step", planned_on.calendar is not None),
        "commitment": (
            "The commitment of the sets",
            plan.schedule.status is None and has_sets(planned_on, plan.design.units),
        ),
        "ac_power_flow": ("The AC power flow", on_feeder),
        "opendss": ("The OpenDSS circuit", in_circuit),
        "islanding_ac": ("The AC power flow of the islands", on_feeder and islanded),
        "islanding_opendss": ("Islanding in the OpenDSS circuit", in_circuit and islanded),
        "outages": ("How long the islands last", islanded),
    }
    verdicts = {name: unchecked(what, why_stopped()) for name, (what, applies) in skipped.items() if applies}
    return replace(audited, checks=audited.checks | verdicts)


def evaluated(problem: Problem, study: Study, design: Design, power_flow: PowerFlow) -> Audit:
    logger.info("Running the given design over %s steps", f"{len(problem.weights):,}")
    limits = (problem if study.verify == "none" else calibrated(problem, power_flow)).limits
    mend, options = study.verify == "repair", checking(study, 1e-5)
    if problem.controller == "optimal":
        run = _committed(
            problem, design, replay(problem, design, limits, mend, options, power_flow), mend, options, power_flow
        )
    else:
        run = Replay(design, run_under_rule(problem, design, problem.controller))
    return audit(problem, study, run, failing_islands(problem, design, solver_options(study, CHECKS)), power_flow)
