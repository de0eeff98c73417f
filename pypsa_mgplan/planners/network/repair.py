"""What a failed check adds to the model before the next plan."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pypsa_mgplan.checks.islanding.audit import ISLAND_CHECKS
from pypsa_mgplan.checks.schedule import imbalance
from pypsa_mgplan.grid.units import LOSSES
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.model.typical_days import with_own_class
from pypsa_mgplan.planners.network.audit import Audit
from pypsa_mgplan.planners.network.sizing import ActiveSet
from pypsa_mgplan.requirements.islanding.margins import with_island_margins

FLOW_CHECKS = {"ac_power_flow", "opendss"}
_DAYS_PER_REPAIR, _STEPS_PER_REPAIR = 3, 8
Siting = Literal["near_load", "near_source"]


@dataclass(frozen=True, eq=False)
class Basis:
    """What a plan is made on: the problem with its margins, and typical days unless `calendar` is None."""

    problem: Problem
    calendar: np.ndarray | None
    repairs: int = 0
    siting: Siting | None = None  # of a large feeder that is sized as one bus


def repaired(basis: Basis, audit: Audit) -> tuple[Basis, str] | None:
    """A tighter basis and the words for it, or None if nothing here can mend the failures."""
    problem, calendar, siting, done = basis.problem, basis.calendar, basis.siting, []
    in_ac = audit.failures.keys() & {"islanding_ac", "islanding_opendss"}
    if in_ac and problem.guarantee is not None and audit.islands is not None:
        problem = replace(problem, guarantee=with_island_margins(problem.guarantee, audit.islands))
        done.append("margins for the islands' AC losses")
    if siting == "near_load" and audit.failures.keys() & FLOW_CHECKS:
        siting = "near_source"
        done.append("a preference for sites near the substation")
    elif audit.failures.keys() - ISLAND_CHECKS:
        if problem.limits is not None:
            problem = _with_ac_results(problem, audit, basis.repairs)
            done.append("AC losses and margins")
        if calendar is not None and problem.limits is None:
            calendar = None
            done.append("every step in place of typical days")
        elif calendar is not None and (days := _offending_days(audit, calendar)):
            calendar = with_own_class(calendar, days)
            done.append("the days " + ", ".join(problem.when(day * problem.steps_per_day)[:10] for day in days))
    reason = f"{', '.join(audit.failures)} failed; added {' and '.join(done)}"
    return (Basis(problem, calendar, basis.repairs + 1, siting), reason) if done else None


def carry_over(active_set: ActiveSet, before: Basis, after: Basis, audit: Audit) -> None:
    """Move the active steps to the next model's days, and add the replay's most pressing ones."""
    per_day = before.problem.steps_per_day

    def moved(steps: np.ndarray, days: np.ndarray | None) -> np.ndarray:
        return steps if days is None else days[steps // per_day] * per_day + steps % per_day

    # The first real day of a class stands for it.
    first_days = None if before.calendar is None else np.unique(before.calendar, return_index=True)[1]
    active_set.steps = set(moved(moved(np.array(sorted(active_set.steps), int), first_days), after.calendar).tolist())
    steps, limits = audit.run.outcome.binding.T
    active_set.add_steps(np.column_stack([moved(steps, after.calendar), limits]), _STEPS_PER_REPAIR)


def _with_ac_results(problem: Problem, audit: Audit, repairs: int) -> Problem:
    """Plan for the losses and the tighter limits of the replay, and make room under a cap that was missed."""
    lost = -audit.run.outcome.schedule.p[LOSSES].to_numpy() * 1.05 ** (repairs + 1)
    requirements = tuple(
        requirement.tightened(audit.checks[requirement.check], repairs)
        if requirement.check in audit.failures
        else requirement
        for requirement in problem.requirements
    )
    if "grid_forming" in audit.failures:
        problem = replace(problem, forming_mvar=1.02 * audit.checks["grid_forming"]["value"] / 1e3)
    return replace(with_losses(problem, lost), limits=audit.run.limits, requirements=requirements)


def with_losses(problem: Problem, lost: np.ndarray, up_to: np.ndarray | None = None) -> Problem:
    """The problem in which these MW by step must be supplied too, or any amount `up_to` those."""
    n = problem.network.copy()
    n.generators.loc[LOSSES, "p_nom"] = 1.0
    n.generators_t.p_min_pu[LOSSES], n.generators_t.p_max_pu[LOSSES] = -(lost if up_to is None else up_to), -lost
    return replace(problem, network=n)


def _offending_days(audit: Audit, calendar: np.ndarray) -> list[int]:
    """The days that miss their load or a network limit most, and are not yet planned on as they are."""
    steps, missing = audit.problem.steps_per_day, np.abs(imbalance(audit.network))
    by_day = missing.reshape(-1, steps).sum(axis=1)
    short = np.argsort(-by_day, kind="stable")[: np.count_nonzero(by_day > audit.problem.tolerance_mw)]
    days = dict.fromkeys([*short.tolist(), *(audit.run.outcome.binding[:, 0] // steps).tolist()])
    return [day for day in days if np.count_nonzero(calendar == calendar[day]) > 1][:_DAYS_PER_REPAIR]
