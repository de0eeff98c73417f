"""AC power flow of many steps on one small network, meshes included: a fixed point on the dense impedance matrix.

A search runs over a hundred million of these. The tests hold it equal to power-grid-model.
"""

from typing import NamedTuple

import numpy as np

from pypsa_mgplan.planners.pareto.case import Branches

_TOLERANCE_PU, _MOST_ITERATIONS = 3e-5, 25
_LEAST_IMPEDANCE = 1e-7


class Flow(NamedTuple):
    lowest: float
    highest: float
    loading: float
    losses: np.ndarray  # by step
    supply: np.ndarray  # complex, by held bus and step


def power_flow(
    branches: Branches, closed: np.ndarray, shunt: np.ndarray, held: np.ndarray, voltage: float, injection: np.ndarray,
    islanded: bool,
) -> Flow | None:  # fmt: skip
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
    to_voltage = spread[others][drawn][:, columns].astype(np.complex64)

    power = injection[others][drawn].astype(np.complex64)
    current, volts = np.ones((len(power) + 1, power.shape[1]), np.complex64), to_voltage[:, -1:]
    for _ in range(_MOST_ITERATIONS):
        current[:-1] = power.conj() * volts * (1 / (volts.real**2 + volts.imag**2))
        volts, before = to_voltage @ current, volts
        if np.abs((volts - before).view(np.float32)).max(initial=0) < _TOLERANCE_PU:
            break
    else:
        return None
    current[:-1] = (power / volts).conj()

    rating = branches.rating[closed][:, None]
    series = (at_end - end * branches.charging[closed][:, None] / 2) @ spread
    measures = np.vstack(
        [spread, series, at_start @ spread / rating, at_end @ spread / rating, admittance[held] @ spread]
    )
    values = measures[:, columns].astype(np.complex64) @ current
    squared, buses, count = values.real**2 + values.imag**2, len(shunt), len(rating)
    tap = np.abs((branches.island_tap if islanded else branches.tap)[closed])
    conductance = shunt.real + branches.charging[closed].real / 2 @ (start / tap[:, None] ** 2 + end)
    losses = np.append(conductance, branches.impedance[closed].real).astype(np.float32) @ squared[: buses + count]
    return Flow(
        lowest=float(np.sqrt(squared[:buses].min())),
        highest=float(np.sqrt(squared[:buses].max())),
        loading=float(np.sqrt(squared[buses + count : -len(held)].max(initial=0))),
        losses=losses.astype(float),
        supply=voltage * values[-len(held) :].conj() - injection[held],
    )


def _currents(branches: Branches, closed: np.ndarray, buses: int, islanded: bool) -> tuple[np.ndarray, np.ndarray]:
    """The matrices from bus voltages to the current into each end of each branch: an ideal tap, then a pi section."""
    impedance, tap = branches.impedance[closed], (branches.island_tap if islanded else branches.tap)[closed]
    series = 1 / np.where(np.abs(impedance) < _LEAST_IMPEDANCE, 1j * _LEAST_IMPEDANCE, impedance)
    own, rows, (at_start, at_end) = (
        series + branches.charging[closed] / 2,
        np.arange(len(tap)),
        np.zeros((2, len(tap), buses), complex),
    )
    at_start[rows, branches.bus0[closed]], at_start[rows, branches.bus1[closed]] = (
        own / np.abs(tap) ** 2,
        -series / tap.conj(),
    )
    at_end[rows, branches.bus0[closed]], at_end[rows, branches.bus1[closed]] = -series / tap, own
    return at_start, at_end
