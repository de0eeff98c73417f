"""A dispatch run through the feeder itself: the user's OpenDSS circuit if there is one, else the balanced network."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pypsa_mgplan.checks.survey import Gauges, Survey
from pypsa_mgplan.clock import OutOfTimeError, seconds_until
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.grid.ac_flow import AcFlow, ac_flow
from pypsa_mgplan.grid.linear_flow import NetworkLimits
from pypsa_mgplan.grid.loads import Power, is_large, load_power
from pypsa_mgplan.grid.sampling import losses_at_every_step, steps_by_priority
from pypsa_mgplan.io.opendss.replay.connected import CircuitReplay
from pypsa_mgplan.model.assets import injections, served_loads, unit_output
from pypsa_mgplan.model.problem import Design, Problem, Schedule

logger = logging.getLogger(__name__)

# The steps to solve follow from these rough figures, and not from the clock, so that a study always gives one plan.
_CIRCUIT_S_PER_STEP, _CIRCUIT_S_PER_NODE, _BALANCED_S_PER_BUS = 1.5e-4, 4e-6, 1.5e-6
_THOROUGH_SHARE = 0.04  # of the time limit
_QUICK_S, _LEAST_STEPS = 2.0, 48
_BATCH_CELLS = 1_200_000


@dataclass(frozen=True, eq=False)
class Operated:
    """What a power flow is run for."""

    problem: Problem
    injection: Power  # by bus
    loads: Power  # by load, less what is shed
    units: pd.DataFrame
    output: np.ndarray  # complex MVA by unit and step

    @classmethod
    def by_plan(cls, problem: Problem, design: Design, schedule: Schedule) -> Operated:
        injection, loads = injections(problem, design, schedule), served_loads(problem, schedule)
        return cls(problem, injection, loads, design.units, unit_output(design, schedule))

    @classmethod
    def as_usual(cls, problem: Problem) -> Operated:
        units = problem.units[~problem.units.extendable]
        return cls(problem, problem.baseline, load_power(problem.network), units, _usual_output(problem, units))


@dataclass(frozen=True, eq=False)
class Flows:
    survey: Survey
    lost: np.ndarray  # complex MVA by step, inside the boundary
    thorough: bool  # whether these are as many steps as will ever be solved
    hunting: int = 0
    series: AcFlow | None = None  # of every step, on a small balanced network


class PowerFlow:
    def __init__(self, problem: Problem, study: Study, circuit: CircuitReplay | None = None) -> None:
        self.problem, self.circuit, self._seconds = problem, circuit, _THOROUGH_SHARE * study.solver.time_limit_s

    @cached_property
    def linear(self) -> NetworkLimits:
        return NetworkLimits(self.problem.feeder, self.problem.voltage_limits)

    @property
    def sees_more(self) -> bool:
        """Whether it knows of phases or controls, so that it may pass what the linear model would not."""
        feeder = self.problem.feeder
        return self.circuit is not None or len(feeder.regulators.bus) + len(feeder.capacitors.bus) > 0

    @cached_property
    def without_plan(self) -> Flows:
        return self.solve(Operated.as_usual(self.problem), thorough=False)

    def solve(
        self, state: Operated, thorough: bool, deadline: float = np.inf, first: np.ndarray | None = None
    ) -> Flows:
        """At every step if that fits in the time, or else at a sample that begins with the `first` steps.

        If not `thorough`, the time is that of a quick look.
        """
        every = len(state.problem.weights)
        quick, most = (
            self._fitting(min(_QUICK_S, self._seconds), every),
            self._fitting(max(_QUICK_S, self._seconds), every),
        )
        steps = np.arange(every)
        if quick < every:
            # If the clock cuts a run of every step short, the most stressed ones have come first.
            sample = steps_by_priority(self.linear, state.injection, most if thorough and most < every else quick)
            rest = steps if thorough and most == every else steps[:0]
            steps = pd.unique(np.concatenate([steps[:0] if first is None else first, sample, rest]))
            if thorough:
                logger.info("  %s at %s steps", "OpenDSS" if self.circuit else "AC power flow", f"{len(steps):,}")
        flows = self._solve(state, steps, deadline, self.circuit, thorough or quick == most)
        if len(flows.survey.steps) < min(quick, _LEAST_STEPS):
            raise OutOfTimeError("The time limit came before the power flow was solved. Raise solver.time_limit_s.")
        return flows

    def balanced(self, state: Operated, beside: Flows, deadline: float) -> Flows:
        """A circuit's balanced equivalent: at every step if it is small, else at the first that OpenDSS solved."""
        if self.circuit is None:
            return beside
        if not is_large(state.problem.network):
            return self._solve(state, np.arange(len(state.problem.weights)), np.inf, None, True)
        count = self._fitting(_QUICK_S, len(beside.survey.steps)) if seconds_until(deadline) else _LEAST_STEPS
        return self._solve(state, beside.survey.steps[:count], np.inf, None, True)

    def _fitting(self, seconds: float, every: int) -> int:
        feeder = self.problem.feeder
        each = _BALANCED_S_PER_BUS * len(feeder.buses) * (3 if len(feeder.regulators.bus) else 1)
        if self.circuit is not None:
            each = _CIRCUIT_S_PER_STEP + _CIRCUIT_S_PER_NODE * len(self.circuit.node_bus)
        return min(every, max(int(seconds / each), _LEAST_STEPS))

    def _solve(
        self, state: Operated, steps: np.ndarray, deadline: float, circuit: CircuitReplay | None, thorough: bool
    ) -> Flows:
        problem = state.problem
        gauges = Gauges(*(getattr(circuit, name) for name in Gauges._fields)) if circuit else Gauges.of(problem.feeder)
        tolerated = None if state.injection is problem.baseline else problem.tolerated
        survey, hunting, series = Survey(problem.feeder, gauges, problem.voltage_limits, tolerated), 0, []
        size = max(_BATCH_CELLS // len(gauges.node_bus), 1)
        for start in range(0, len(steps), size):
            if not seconds_until(deadline):
                break
            if circuit is not None:
                hunting += _solve_circuit(circuit, state, steps[start : start + size], survey, deadline)
            elif (flow := _solve_balanced(state, steps[start : start + size], survey)) and not is_large(
                problem.network
            ):
                series.append(flow)

        given = state.injection.rows(np.flatnonzero(problem.inside)).total()
        lost = survey.supply + given[survey.steps]
        lost = losses_at_every_step(
            self.linear, state.injection, problem.inside, problem.total_load, survey.steps, lost
        )
        whole = None
        if series and len(survey.steps) == len(lost):
            whole = AcFlow(*(np.concatenate(parts)[np.argsort(survey.steps)] for parts in zip(*series, strict=True)))
        return Flows(survey, lost, thorough, hunting, whole)


def _solve_balanced(state: Operated, steps: np.ndarray, survey: Survey) -> AcFlow:
    problem, feeder = state.problem, state.problem.feeder
    flow = ac_flow(feeder, state.injection.at(steps).T, controlled=True)
    readings, baseline = survey.readings(flow.voltage, flow.loading), None
    if (doubtful := survey.needs_baseline(readings)).any():
        usual, baseline = ac_flow(feeder, problem.baseline.at(steps[doubtful]).T, controlled=True), np.nan * readings
        baseline[doubtful] = survey.readings(usual.voltage, usual.loading)
    supply = flow.supply.sum(axis=1)
    if problem.boundary is not None:
        branch = feeder.names.get_loc(problem.boundary)
        supply = -(flow.p1 if problem.inside[feeder.bus1[branch]] else flow.p0)[:, branch] + 0 * supply
    survey.add(steps, supply, readings, baseline)
    return flow


def _solve_circuit(circuit: CircuitReplay, state: Operated, steps: np.ndarray, survey: Survey, deadline: float) -> int:
    """Returns the number of steps at which the controls hunt."""
    problem, n = state.problem, state.problem.network
    loads = Power(state.loads.sizes, state.loads.profiles[:, steps])
    output, usual = state.output[:, steps], _usual_output(problem, state.units)[:, steps]
    times = n.snapshots[steps]
    planned, baseline = circuit.solve(
        loads,
        state.units,
        output,
        usual if survey.tolerated.any() else None,
        lambda: not seconds_until(deadline),
        (times.hour + times.minute / 60).to_numpy(),
    )
    readings = survey.readings(planned.voltage, planned.loading)
    usual_readings = None if baseline is None else survey.readings(baseline.voltage, baseline.loading)
    if len(planned.supply):
        survey.add(steps[: len(planned.supply)], planned.supply, readings, usual_readings)
    return circuit.hunting


def _usual_output(problem: Problem, units: pd.DataFrame) -> np.ndarray:
    return problem.usual_output.reindex(columns=units["name"], fill_value=0.0).to_numpy(complex).T
