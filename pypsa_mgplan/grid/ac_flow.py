"""Balanced AC power flow of many states at once, with taps and capacitors fixed or under their controls."""

import numpy as np

from pypsa_mgplan.grid.ac_solver import AcFlow, AcSolver, States
from pypsa_mgplan.grid.controls import Controls
from pypsa_mgplan.grid.feeder import Feeder

__all__ = ["AcFlow", "ac_flow"]

MAX_ROUNDS = 10  # power flows of one state, after its first
_RESTARTS = 2
_BATCH_CELLS = 500_000
_PROBE = 0.01  # of a tap


def ac_flow(
    feeder: Feeder,
    injection: np.ndarray,
    source_voltage: np.ndarray | None = None,
    closed: np.ndarray | None = None,
    controlled: bool = False,
) -> AcFlow:
    """Solve each row of complex injections by bus.

    By state, `source_voltage` may set each of the feeder's sources (NaN turns it off) and `closed` each branch.
    If `controlled`, taps and capacitors follow their controls, in each state from the feeder's own positions.
    """
    controlled = controlled and len(feeder.regulators.bus) + len(feeder.capacitors.bus) > 0
    # A base in steps of a thousand leaves all usual feeders on 1 MVA.
    base = 1e3 ** np.round(np.log10(np.abs(injection).sum(axis=1).max(initial=0.0) or 1.0) / 3)
    # A batch needs at least one load to update.
    solver = AcSolver(feeder, np.union1d([0], np.flatnonzero(injection.any(axis=0))), controlled, base)
    controls = _controls(feeder, solver) if controlled else None
    size, batches = max(1, _BATCH_CELLS // len(feeder.buses)), []
    for start in range(0, len(injection), size):
        states = States(injection, source_voltage, closed).at(slice(start, start + size))
        stored = np.tile(solver.stored, (len(states.injection), 1))
        batches.append(_follow(controls, solver, states, stored) if controls else solver.solve(states, stored)[0])
    return AcFlow(*(np.concatenate(arrays) for arrays in zip(*batches, strict=True)))


def _controls(feeder: Feeder, solver: AcSolver) -> Controls:
    """Move each control in turn on the unloaded feeder, so that no state's result depends on the others."""
    regulators, capacitors = feeder.regulators, feeder.capacitors
    moves = np.concatenate([_PROBE * feeder.tap[regulators.branch], np.where(capacitors.steps_on > 0, -1, 1)])
    probes = np.vstack([solver.stored, solver.stored + np.diag(moves)])
    _, readings = solver.solve(States(np.zeros((len(probes), len(feeder.buses)), complex)), probes)
    at0, at1 = (ends[regulators.branch] == regulators.bus for ends in (feeder.bus0, feeder.bus1))
    return Controls.of(regulators, capacitors, at0.astype(int) - at1, probes, readings)


def _follow(controls: Controls, solver: AcSolver, states: States, start: np.ndarray) -> AcFlow:
    """Let the controls settle on their linear model, and solve again the states in which they moved."""
    flow, readings = solver.solve(states, start)
    solved, turns = start.copy(), np.zeros(start.shape)

    def solve_again(rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Returns the rows that converged."""
        again, read = solver.solve(states.at(rows), positions)
        solved[rows] = positions
        for whole, part in zip((*flow, *readings), (*again, *read), strict=True):
            whole[rows] = part
        return rows[again.converged]

    # A heavy load may have no solution until the controls have raised the voltage.
    if len(failed := np.flatnonzero(~flow.converged)):
        solve_again(failed, np.tile(controls.highest_voltage(), (len(failed), 1)))
    rows = np.flatnonzero(flow.converged)
    for count in range(MAX_ROUNDS):
        # Where a control stops in its band depends on its path, so at first that is retraced on the better model.
        origin, turned = (start[rows], 0 * turns[rows]) if count < _RESTARTS else (solved[rows], turns[rows])
        positions = controls.settle(origin, turned, solved[rows], readings.at(rows))
        turns[rows] = turned
        moved = (np.abs(positions - solved[rows]) > 1e-9).any(axis=1)
        if not moved.any():
            break
        rows = solve_again(rows[moved], positions[moved])
    return flow
