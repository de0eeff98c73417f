"""AC power flow of many steps on one small network, meshes included: a fixed point on the dense impedance matrix.

A search runs over a hundred million of these. The tests hold it equal to power-grid-model.
"""

from typing import NamedTuple

import numpy as np

from pypsa_mgplan.planners.pareto.case import BranchArrays

_TOLERANCE_PU, _MOST_ITERATIONS = 1e-4, 25
_LEAST_IMPEDANCE = 1e-7


class FlowExtremes(NamedTuple):
    lowest: float
    highest: float
    overload: float  # the share by which the most loaded branch passes its rating
    losses: np.ndarray  # by step
    supply: np.ndarray  # complex, by held bus and step


def power_flow(
    branches: BranchArrays, closed: np.ndarray, shunt: np.ndarray, held: np.ndarray, voltage: float,
    injection: np.ndarray, islanded: bool,
) -> FlowExtremes | None:  # fmt: skip
    """Every bus must be joined to one of the `held` ones. `injection` is by bus and step. None if it diverges."""
    at_start, at_end = _currents(branches, closed, len(shunt), islanded)
    start, end = (np.eye(len(shunt))[bus[closed]] for bus in (branches.bus0, branches.bus1))
    admittance = start.T @ at_start + end.T @ at_end + np.diag(shunt)
    others = np.ones(len(shunt), bool)
    others[held] = False

    # Every voltage and current is linear in the currents that the other buses inject.
    spread = np.zeros((len(shunt), others.sum() + 1), complex)
    spread[others, :-1] = np.linalg.inv(admittance[others][:, others])
    spread[held, -1] = voltage
    spread[others, -1] = -spread[others, :-1] @ admittance[others][:, held] @ spread[held, -1]
    drawn = injection[others].any(axis=1)
    columns = np.append(drawn, True)
    spread = spread[:, columns]
    if (current := _fixed_point(spread[others][drawn], injection[others][drawn])) is None:
        return None

    def at(rows: np.ndarray) -> np.ndarray:
        return rows.astype(np.complex64) @ current

    # Losses are a quadratic form in those currents, and few branches could pass their rating at all.
    series = (at_end - end * branches.charging[closed][:, None] / 2) @ spread
    tap = np.abs((branches.island_tap if islanded else branches.tap)[closed])
    conductance = shunt.real + branches.charging[closed].real / 2 @ (start / tap[:, None] ** 2 + end)
    form = (series.conj().T * branches.impedance[closed].real) @ series + (spread.conj().T * conductance) @ spread
    losses = np.einsum("ij,ij->j", at(form).view(np.float32), current.view(np.float32)).reshape(-1, 2).sum(axis=1)
    loading = np.vstack([at_start, at_end]) @ spread / np.tile(branches.rating[closed], 2)[:, None]
    suspect = loading[np.abs(loading) @ np.abs(current).max(axis=1) > 1]
    magnitude = np.abs(at(spread))
    return FlowExtremes(
        lowest=float(magnitude.min()),
        highest=float(magnitude.max()),
        overload=float(np.abs(at(suspect)).max(initial=1.0)) - 1,
        losses=losses.astype(float),
        supply=voltage * at(admittance[held] @ spread).conj() - injection[held],
    )


def _fixed_point(to_voltage: np.ndarray, power: np.ndarray) -> np.ndarray | None:
    """The current that each bus injects, and a last row of ones. Single precision is ample, and twice as quick."""
    to_voltage, power = to_voltage.astype(np.complex64), np.conjugate(power, dtype=np.complex64)
    current, volts = np.ones((len(power) + 1, power.shape[1]), np.complex64), to_voltage[:, -1:]
    for _ in range(_MOST_ITERATIONS):
        np.multiply(power, volts, out=current[:-1])
        current[:-1] *= 1 / np.square(np.abs(volts))
        volts, before = to_voltage @ current, volts
        if np.abs((volts - before).view(np.float32)).max(initial=0) < _TOLERANCE_PU:
            current[:-1] = power * volts * (1 / np.square(np.abs(volts)))
            return current
    return None


def _currents(branches: BranchArrays, closed: np.ndarray, buses: int, islanded: bool) -> tuple[np.ndarray, np.ndarray]:
    """The matrices from bus voltages to the current into each end of each branch: an ideal tap, then a pi section."""
    impedance, tap = branches.impedance[closed], (branches.island_tap if islanded else branches.tap)[closed]
    series = 1 / np.where(np.abs(impedance) < _LEAST_IMPEDANCE, 1j * _LEAST_IMPEDANCE, impedance)
    monitored, rows, (at_start, at_end) = (
        series + branches.charging[closed] / 2,
        np.arange(len(tap)),
        np.zeros((2, len(tap), buses), complex),
    )
    at_start[rows, branches.bus0[closed]], at_start[rows, branches.bus1[closed]] = (
        monitored / np.abs(tap) ** 2,
        -series / tap.conj(),
    )
    at_end[rows, branches.bus0[closed]], at_end[rows, branches.bus1[closed]] = -series / tap, monitored
    return at_start, at_end
