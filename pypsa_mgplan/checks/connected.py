"""The AC checks of connected operation: on the balanced network, and on each phase of an OpenDSS circuit."""

from typing import Any

import numpy as np
import pypsa

from pypsa_mgplan.checks.survey import KINDS, TOLERANCE, Gauges, Survey
from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.grid.ac_flow import AcFlow
from pypsa_mgplan.grid.islands.guarantee import FORMING_SHARE
from pypsa_mgplan.model.problem import Design, Problem

_FIGURES = (
    ("v_min_pu", "v_min_bus", "v_min_time"),
    ("v_max_pu", "v_max_bus", "v_max_time"),
    ("max_loading", "max_loading_branch", "max_loading_time"),
)


def losses(flow: AcFlow, injection: np.ndarray) -> np.ndarray:
    """MW by step; zero where the power flow failed."""
    return np.nan_to_num(flow.supply.real.sum(axis=1) + injection.real.sum(axis=0))


def check_flow(problem: Problem, flow: AcFlow, injection: np.ndarray) -> Verdict:
    """For a balanced power flow of every step, against the plain limits."""
    survey = Survey(problem.feeder, Gauges.of(problem.feeder), problem.voltage_limits)
    survey.add(np.arange(len(flow.voltage)), flow.supply.sum(axis=1), survey.readings(flow.voltage, flow.loading), None)
    return check_balanced(problem, survey, losses(flow, injection))


def check_balanced(problem: Problem, survey: Survey, lost: np.ndarray, circuit: Survey | None = None) -> Verdict:
    """Where the `circuit` itself was solved, it has the last word."""
    check = _check(problem, survey, lost, "bus", "The AC power flow did not converge at")
    if circuit is None:
        check["finding"] += " This is for a balanced network: single phases may fare worse."
    elif circuit.passed and not check["passed"]:
        check["finding"] += " This balanced equivalent is overruled by OpenDSS, which finds the circuit within limits."
        check |= {"passed": True, "overruled": True}
    return check


def check_circuit(problem: Problem, survey: Survey, lost: np.ndarray, hunting: int) -> Verdict:
    """`hunting` counts the steps at which the controls never came to rest."""
    check = _check(problem, survey, lost, "node", "OpenDSS could not solve")
    check["finding"] = f"In the OpenDSS circuit, phase by phase and with its controls: {check['finding']}"
    if hunting:
        check["finding"] += f" At {hunting:,} of the steps the controls hunt, and were taken where they stopped."
    if len(survey.steps) < len(problem.weights):
        check["solved_steps"] = np.sort(survey.steps).tolist()
    return check | {"steps": len(survey.steps) - len(survey.failed_steps), "hunting_steps": hunting}


def _check(problem: Problem, survey: Survey, lost: np.ndarray, node: str, failing: str) -> Verdict:
    """The worst voltages and loading, each with its place and time, and the losses."""
    failed, count, every = survey.failed_steps, len(survey.steps), len(problem.weights)
    figures: dict[str, Any] = {"steps": count, "of_steps": every, "failed_steps": len(failed)}
    sentences = [
        f"All {every:,} steps were run."
        if count == every
        else f"The {count:,} most stressed and most varied of {every:,} steps were run."
    ]
    if len(failed):
        sentences.append(f"{failing} {len(failed):,} of the steps, first at {problem.when(failed[0])}.")
    if len(failed) == count:
        return verdict(False, " ".join(sentences), **figures)

    for kind, keys in enumerate(_FIGURES):
        worst = np.argmax(np.where(survey.kind == kind, survey.worst, -np.inf))
        reading = abs(float(survey.worst[worst])), survey.names[worst], problem.when(survey.worst_step[worst])
        figures |= dict(zip(keys, reading if (survey.kind == kind).any() else (0.0, None, None), strict=True))
    (low, high), lost_mwh = problem.voltage_limits, float(problem.weights @ lost)
    sentences.append(
        "Voltage runs from {v_min_pu:.4f} pu ({node} '{v_min_bus}', {v_min_time}) to {v_max_pu:.4f} pu "
        "({node} '{v_max_bus}', {v_max_time}), against limits of {low:g} and {high:g}.".format(
            node=node, low=low, high=high, **figures
        )
    )
    if figures["max_loading_branch"] is not None:
        sentences.append(
            "The highest loading is {percent:.1f} % ('{max_loading_branch}', {max_loading_time}).".format(
                percent=100 * figures["max_loading"], **figures
            )
        )
    sentences += _against_baseline(problem, survey)
    sentences.append(f"Losses are {lost_mwh:,.1f} MWh a year, {100 * lost_mwh / problem.demand:.2f} % of demand.")
    tolerated = np.count_nonzero((survey.worst > survey.limit + TOLERANCE) & ~survey.broken)
    figures |= {"violations": np.count_nonzero(survey.broken), "tolerated": tolerated, "losses_kwh": 1e3 * lost_mwh}
    return verdict(survey.passed, " ".join(sentences), **figures)


def _against_baseline(problem: Problem, survey: Survey) -> list[str]:
    beyond, broken = survey.worst > survey.limit + TOLERANCE, survey.broken
    sentences = []
    if (beyond & ~broken).any():
        sentences.append(
            f"Of the readings out of limits, {np.count_nonzero(beyond & ~broken):,} are tolerated as no worse than "
            "without the plan."
        )
    if broken.any() and survey.tolerated[beyond].any():
        worst = np.argmax(survey.excess / survey.near)
        by = f"{100 * survey.excess[worst]:.1f} %" if survey.kind[worst] == 2 else f"{survey.excess[worst]:.4f} pu"
        sentences.append(
            f"Not tolerated are {np.count_nonzero(broken):,}, at worst an {KINDS[survey.kind[worst]]} at "
            f"'{survey.names[worst]}', by {by} too much, at {problem.when(survey.excess_step[worst])}."
        )
    return sentences


def check_grid_forming(problem: Problem, design: Design, n: pypsa.Network) -> Verdict:
    """With no grid: the units that hold the voltage give all the reactive power that is left, within their limits."""
    units = design.units[design.units.grid_forming & (design.units.bus == problem.grid_bus)]
    q = sum(np.abs(n.c[unit.component].dynamic["q_set"][unit.name].to_numpy()) for unit in units.itertuples())
    needed, able = float(np.max(q)), float(units.p_nom @ units.kvar_per_kw)
    large_enough = units.p_nom.sum() >= FORMING_SHARE * problem.total_load.max() * (1 - TOLERANCE)
    finding = (
        f"With no grid, {1e3 * units.p_nom.sum():,.1f} kW of grid-forming units at bus '{problem.grid_bus}' hold the "
        f"voltage{'' if large_enough else f', which is less than {100 * FORMING_SHARE:g} % of the peak load'}. "
        f"They must give up to {1e3 * needed:,.1f} kvar, and can give {1e3 * able:,.1f}."
    )
    return verdict(
        large_enough and needed <= able + problem.tolerance_mw,
        finding,
        value=1e3 * needed,
        limit=1e3 * able,
        unit="kvar",
    )
