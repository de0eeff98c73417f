"""What is out of limits on the feeder today, and which of that the plan need not mend."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from pypsa_mgplan.checks.power_flow import PowerFlow
from pypsa_mgplan.checks.survey import KINDS, Survey
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.requirements.distflow.margins import with_margins

logger = logging.getLogger(__name__)

_MOST_NAMED = 8
_WHAT = ("Undervoltage", "Overvoltage", "Overload")


def surveyed(problem: Problem, study: Study, power_flow: PowerFlow, notes: list[str]) -> dict[str, Any] | None:
    """The summary's `existing_violations`, which also go into the notes and the log."""
    if len(problem.feeder.buses) == 1 or study.verify == "none" or problem.forming_mvar is not None:
        return None
    existing = _listed(problem, power_flow.without_plan.survey, study.existing_violations)
    for note in _in_words(existing, enforced=problem.limits is not None):
        logger.info(note)
        notes.append(note)
    return existing


def calibrated(problem: Problem, power_flow: PowerFlow) -> Problem:
    """The problem to plan on, where the linear model knows less of the feeder than its power flow does.

    That model may not ask to mend what the power flow finds within limits today. And where a tolerated limit is near
    or passed, it moves by the model's error, so that the plan leaves it alone from the start.
    """
    if problem.limits is None or problem.forming_mvar is not None or not power_flow.sees_more:
        return problem
    if len((survey := power_flow.without_plan.survey).failed_steps):
        return problem
    within = np.ones(len(problem.limits.tolerated), bool)
    within[survey.row[survey.broken]] = False
    limits = problem.limits.tolerating(problem.limits.tolerated | within)
    return replace(problem, limits=with_margins(problem, limits, survey, problem.baseline, only=limits.tolerated))


def _listed(problem: Problem, survey: Survey, policy: str | None) -> dict[str, Any]:
    broken = np.flatnonzero(survey.broken)
    tolerated = np.zeros(len(survey.row), bool) if problem.tolerated is None else problem.tolerated[survey.row]
    return {
        "policy": policy or "default",
        "steps": len(survey.steps),
        "failed_steps": len(survey.failed_steps),
        "count": len(broken),
        "tolerated": int(tolerated[broken].sum()),
        "violations": [
            {
                "kind": KINDS[survey.kind[k]],
                "element": survey.names[k],
                "value": round(abs(float(survey.worst[k])), 4),
                "time": problem.when(survey.worst_step[k]),
                "tolerated": bool(tolerated[k]),
            }
            for k in broken[np.argsort(-(survey.excess / survey.near)[broken], kind="stable")]
        ],
    }


def _in_words(existing: dict[str, Any], enforced: bool) -> list[str]:
    """A note for each kind of violation, tolerated or not."""
    notes = []
    for kind, what in zip(KINDS, _WHAT, strict=True):
        for tolerated in (False, True):
            if rows := [row for row in existing["violations"] if (row["kind"], row["tolerated"]) == (kind, tolerated)]:
                named = ", ".join(f"'{row['element']}' ({_value(row)})" for row in rows[:_MOST_NAMED])
                rest = f" and {len(rows) - _MOST_NAMED:,} more" * (len(rows) > _MOST_NAMED)
                verdict = (
                    "It is tolerated, as long as the plan makes it no worse."
                    if tolerated
                    else "The plan must fix it, unless existing_violations is set to tolerate."
                )
                notes.append(f"{what} is an existing violation at {named}{rest}.{f' {verdict}' * enforced}")
    if failed := existing["failed_steps"]:
        notes.append(f"Without the plan, the power flow has no solution at {failed:,} of {existing['steps']:,} steps.")
    return notes


def _value(row: dict[str, Any]) -> str:
    return f"{100 * row['value']:.0f} %" if row["kind"] == "overload" else f"{row['value']:.3f} pu"
