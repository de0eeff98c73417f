"""Voltage and thermal limits of a connected feeder, as linear functions of what each bus injects.

These are the LinDistFlow equations of `constraints/distflow.py`, solved once for their sensitivities so that
a model needs a row only where a limit binds. An angle at each bus extends them to meshed networks.
"""

from __future__ import annotations

from copy import copy

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_mgplan.network.feeder import Feeder
from pypsa_mgplan.network.ratings import APOTHEM, NORMALS, SIDES, nearest_side

EXCESS_TOLERANCE = 2e-6
_BATCH_CELLS = 2_000_000


class NetworkLimits:
    """Limits go by number: each bus's lowest voltage, each bus's highest, then the sides of each rating."""

    def __init__(self, feeder: Feeder, voltage_limits: tuple[float, float]) -> None:
        self.feeder = feeder
        self.lowest, self.highest = (np.full(len(feeder.buses), limit) for limit in voltage_limits)
        self.rating = feeder.rating.copy()
        self._fed = np.setdiff1d(np.arange(len(feeder.buses)), list(feeder.sources))
        self._equations, self._injecting, self._constant = _equations(feeder, self._fed)

    def tightened(self, lowest: np.ndarray, highest: np.ndarray, rating: np.ndarray) -> NetworkLimits:
        """The stricter of each limit and its counterpart here. NaN changes nothing."""
        tighter = copy(self)
        tighter.lowest, tighter.highest = np.fmax(self.lowest, lowest), np.fmin(self.highest, highest)
        tighter.rating = np.fmin(self.rating, rating)
        return tighter

    def flow(self, injection: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Squared voltages by bus and complex flows by branch, for each column of complex injections."""
        given = self._injecting @ np.vstack([injection.real, injection.imag]) + self._constant[:, None]
        buses, branches = len(self.feeder.buses), len(self.feeder.names)
        v_sq, _, p, q = np.split(self._equations.solve(given), np.cumsum([buses, buses, branches]))
        return v_sq, p + 1j * q

    def violations(self, injection: np.ndarray, watched: np.ndarray) -> np.ndarray:
        """(step, limit) pairs: each step's worst limit of each kind, and any `watched` one that it breaks."""
        size = max(1, _BATCH_CELLS // len(injection))
        found = [
            self._violations(injection[:, start : start + size], watched) + np.array([start, 0])
            for start in range(0, injection.shape[1], size)
        ]
        return np.unique(np.vstack(found), axis=0)

    def _violations(self, injection: np.ndarray, watched: np.ndarray) -> np.ndarray:
        v_sq, flow = self.flow(injection)
        buses, steps = v_sq.shape
        sides = nearest_side(flow)
        overload = (flow * NORMALS[sides].conj()).real / (APOTHEM * self.rating[:, None]) - 1
        excess = np.vstack([self.lowest[:, None] ** 2 - v_sq, v_sq - self.highest[:, None] ** 2, overload])
        chosen = np.zeros(excess.shape, bool)
        chosen[np.where(watched < 2 * buses, watched, 2 * buses + (watched - 2 * buses) // SIDES)] = True
        for first, last in ((0, buses), (buses, 2 * buses), (2 * buses, len(excess))):
            chosen[first + excess[first:last].argmax(axis=0), np.arange(steps)] = True
        row, step = np.nonzero(chosen & (excess > EXCESS_TOLERANCE))
        branch = np.maximum(row - 2 * buses, 0)
        return np.column_stack([step, np.where(row < 2 * buses, row, 2 * buses + branch * SIDES + sides[branch, step])])

    def rows(self, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each limit as Re(weights @ injection) <= bound, scaled so that its excess reads as MW."""
        buses, branches = len(self.feeder.buses), len(self.feeder.names)
        measure, bound = np.zeros((len(self._constant), len(limits))), np.zeros(len(limits))
        for k, limit in enumerate(limits):
            if limit < buses:
                measure[limit, k], bound[k] = -1, -(self.lowest[limit] ** 2)
            elif limit < 2 * buses:
                measure[limit - buses, k], bound[k] = 1, self.highest[limit - buses] ** 2
            else:
                branch, side = divmod(limit - 2 * buses, SIDES)
                measure[[2 * buses + branch, 2 * buses + branches + branch], k] = NORMALS[side].real, NORMALS[side].imag
                bound[k] = APOTHEM * self.rating[branch]
        adjoint = self._equations.solve(measure, trans="T")
        by_p, by_q = np.split(self._injecting.T @ adjoint, 2)
        weights = (by_p - 1j * by_q).T
        scale = np.abs(weights).max(axis=1).clip(1e-6)
        return weights / scale[:, None], (bound - self._constant @ adjoint) / scale

    def describe(self, limit: int) -> str:
        buses = self.feeder.buses
        if limit < 2 * len(buses):
            return f"the {'lowest' if limit < len(buses) else 'highest'} voltage at bus '{buses[limit % len(buses)]}'"
        return f"the rating of '{self.feeder.names[(limit - 2 * len(buses)) // SIDES]}'"


def _equations(feeder: Feeder, fed: np.ndarray) -> tuple[sparse.linalg.SuperLU, sparse.csr_array, np.ndarray]:
    """The factorised equations in (v_sq, angle, P, Q), and their right-hand side as a function of injections."""
    diagonal = sparse.diags_array
    bus = sparse.eye_array(len(feeder.buses), format="csr")
    closed = diagonal(feeder.closed.astype(float))
    start, end = closed @ bus[feeder.bus0], closed @ bus[feeder.bus1]
    tapped, leaving = diagonal(feeder.tap**-2) @ start, (start - end).T.tocsr()
    shunt = diagonal(feeder.shunt_with_charging()).tocsr()
    # An open branch has no voltage terms, so any impedance pins its flow to zero.
    impedance = np.where(feeder.closed, feeder.impedance + 1e-12j, 1.0)
    r, x, source = diagonal(impedance.real), diagonal(impedance.imag), bus[list(feeder.sources)]
    matrix = sparse.block_array(
        [
            [shunt.real[fed], None, leaving[fed], None],
            [-shunt.imag[fed], None, None, leaving[fed]],
            [tapped - end, None, -2 * r, -2 * x],
            [None, start - end, -x, r],
            [source, None, None, None],
            [None, source, None, None],
        ],
        format="csc",
    )
    others = matrix.shape[0] - 2 * len(fed)
    injecting = sparse.vstack([sparse.block_diag([bus[fed]] * 2), sparse.csr_array((others, 2 * bus.shape[0]))])
    voltages = np.square(list(feeder.sources.values()))
    constant = np.concatenate([np.zeros(matrix.shape[0] - 2 * len(voltages)), voltages, 0 * voltages])
    return splu(matrix), injecting.tocsr(), constant
