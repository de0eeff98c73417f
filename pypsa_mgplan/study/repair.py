"""What a failed check adds to the model before the next plan."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_mgplan.checks.islands_ac import faults
from pypsa_mgplan.checks.schedule import TOLERANCE_MW, imbalance
from pypsa_mgplan.network.guarantee import Guarantee
from pypsa_mgplan.network.problem import Problem
from pypsa_mgplan.network.typical_days import with_own_class
from pypsa_mgplan.network.units import LOSSES
from pypsa_mgplan.planners.sizing import Focus
from pypsa_mgplan.study.audit import Audit

_DAYS_PER_REPAIR, _STEPS_PER_REPAIR = 3, 8
_ANNUAL = {"exchange": "max_exchange", "emissions": "max_emissions", "unserved": "max_unserved"}
_ISLAND_CHECKS = {"islanding", "islanding_ac", "outages"}


@dataclass(frozen=True, eq=False)
class Basis:
    """What a plan is made on: the problem with its margins, and typical days unless `calendar` is None."""

    problem: Problem
    calendar: np.ndarray | None
    repairs: tuple[str, ...] = ()


def repaired(basis: Basis, found: Audit) -> Basis | None:
    """A tighter basis, or None if nothing here can mend the failures."""
    problem, calendar, done = basis.problem, basis.calendar, []
    if "islanding_ac" in found.failures and problem.guarantee is not None and found.islands is not None:
        problem = replace(problem, guarantee=_with_margins(problem.guarantee, found.islands))
        done.append("margins for the islands' AC losses")
    if found.failures.keys() - _ISLAND_CHECKS:
        if problem.limits is not None:
            problem = _with_ac_results(problem, found, len(basis.repairs))
            done.append("AC losses and margins")
        if calendar is not None and problem.limits is None:
            calendar = None
            done.append("every step in place of typical days")
        elif calendar is not None and (days := _offending_days(found, calendar)):
            calendar = with_own_class(calendar, days)
            done.append("the days " + ", ".join(problem.when(day * problem.steps_per_day)[:10] for day in days))
    reason = f"{', '.join(found.failures)} failed; added {' and '.join(done)}"
    return Basis(problem, calendar, (*basis.repairs, reason)) if done else None


def refocus(focus: Focus, before: Basis, after: Basis, found: Audit) -> None:
    """Move the steps in focus to the next model's days, and add the replay's most pressing ones."""
    per_day = before.problem.steps_per_day

    def moved(steps: np.ndarray, days: np.ndarray | None) -> np.ndarray:
        return steps if days is None else days[steps // per_day] * per_day + steps % per_day

    # The first real day of a class stands for it.
    first_days = None if before.calendar is None else np.unique(before.calendar, return_index=True)[1]
    focus.steps = set(moved(moved(np.array(sorted(focus.steps), int), first_days), after.calendar).tolist())
    steps, limits = found.run.outcome.binding.T
    focus.add_steps(np.column_stack([moved(steps, after.calendar), limits]), _STEPS_PER_REPAIR)


def _with_margins(guarantee: Guarantee, islands: pd.DataFrame) -> Guarantee:
    """Each margin is the linear model's error in the failing islands, and always more than before."""
    low, high = guarantee.voltage_limits
    failed, load = faults(guarantee, islands), np.hypot(islands.load_kw, islands.load_kvar)

    def loss_share(unit: str, before: float) -> float:
        if not failed[unit].any():
            return before
        return max(1.05 * (islands[f"losses_{unit}"].abs() / load)[failed[unit]].max(), 1.5 * before, 1e-4)

    def room(fault: str, linear: pd.Series, actual: pd.Series, before: float) -> float:
        return min(0.995 * (linear / actual)[failed[fault]].min(), 0.99 * before) if failed[fault].any() else before

    band = room(
        "voltage", islands.linear_band_used, (islands.v_max_pu - islands.v_min_pu) / (high - low), guarantee.band_share
    )
    return replace(
        guarantee,
        loss_share=complex(loss_share("kw", guarantee.loss_share.real), loss_share("kvar", guarantee.loss_share.imag)),
        band_share=band * (0.7 if failed.diverged.any() else 1.0),
        rating_share=room("loading", islands.linear_loading, islands.loading, guarantee.rating_share),
    )


def _with_ac_results(problem: Problem, found: Audit, repairs: int) -> Problem:
    """Plan for the losses and the tighter limits of the replay, and make room under a cap that was missed."""
    n, lost = problem.network.copy(), -found.run.outcome.schedule.p[LOSSES].to_numpy() * 1.05 ** (repairs + 1)
    n.generators.loc[LOSSES, "p_nom"] = 1.0
    n.generators_t.p_min_pu[LOSSES] = n.generators_t.p_max_pu[LOSSES] = -lost
    caps = {}
    for check, field in _ANNUAL.items():
        if check in found.failures:
            value, limit = (found.checks[check][key] for key in ("value", "limit"))
            caps[field] = getattr(problem, field) * (0.99 * limit / value) ** 2**repairs
    return replace(problem, network=n, limits=found.run.limits, **caps)


def _offending_days(found: Audit, calendar: np.ndarray) -> list[int]:
    """The days that miss their load or a network limit most, and are not yet planned on as they are."""
    steps, missing = found.problem.steps_per_day, np.abs(imbalance(found.network))
    by_day = missing.reshape(-1, steps).sum(axis=1)
    short = np.argsort(-by_day, kind="stable")[: np.count_nonzero(by_day > TOLERANCE_MW)]
    days = dict.fromkeys([*short.tolist(), *(found.run.outcome.binding[:, 0] // steps).tolist()])
    return [day for day in days if np.count_nonzero(calendar == calendar[day]) > 1][:_DAYS_PER_REPAIR]
