"""Voltage and thermal limits of a connected feeder, as linear functions of what each bus injects.

These are the LinDistFlow equations of `constraints/distflow.py`, solved once for their sensitivities so that
a model needs a row only where a limit binds. An angle at each bus extends them to meshed networks, and a
regulator adds whatever boost holds its voltage at the centre of its band.
"""

from __future__ import annotations

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from pypsa_mgplan.grid.controls import Regulators
from pypsa_mgplan.grid.feeder import APOTHEM, NORMALS, SIDES, Feeder, nearest_side, polygon_size
from pypsa_mgplan.grid.loads import Power

EXCESS_TOLERANCE = 2e-6
_BATCH_CELLS = 1_000_000
# Buses along one lateral break their limits together, and a row for one of them mends the rest.
_MOST_NEW_LIMITS = 40


class Response(NamedTuple):
    """Squared voltages by bus and complex flows by branch, per unit of each of the `profiles`."""

    v_sq: np.ndarray
    flow: np.ndarray
    profiles: np.ndarray  # the last is 1 throughout, for what the sources and shunts do

    def extremes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Bounds over all steps, by interval arithmetic: the lowest and highest v_sq, and the largest flow."""
        highest, lowest = self.profiles.max(axis=1), self.profiles.min(axis=1)
        middle, radius = (highest + lowest) / 2, (highest - lowest) / 2
        centre, swing = self.v_sq @ middle, np.abs(self.v_sq) @ radius
        return centre - swing, centre + swing, (np.abs(self.flow @ middle) + np.abs(self.flow) @ radius) / APOTHEM


class NetworkLimits:
    """Limits go by number: each bus's lowest voltage, each bus's highest, then the sides of each rating.

    `tolerated` has an entry for each lowest voltage, highest voltage and rating. At a step at which the feeder
    without the plan, the *baseline*, is beyond such a limit, the limit gives way to the baseline's value, less any
    `improvement` that a repair asks for.
    """

    def __init__(
        self, feeder: Feeder, voltage_limits: tuple[float, float], tolerated: np.ndarray | None = None
    ) -> None:
        self.feeder = feeder
        self.rating = feeder.rating.copy()
        self.tolerated = np.zeros(2 * len(feeder.buses) + len(feeder.names), bool) if tolerated is None else tolerated
        self.improvement = np.zeros(len(self.tolerated))
        self._fed = np.setdiff1d(np.arange(len(feeder.buses)), list(feeder.sources))
        self._equations, self._injecting, self._constant = _equations(feeder, self._fed)
        self.lowest, self.highest = self._with_switched_capacitors(*feeder.voltage_limits(voltage_limits))

    def tightened(self, lowest: np.ndarray, highest: np.ndarray, rating: np.ndarray) -> NetworkLimits:
        """The stricter of each limit and its counterpart here. NaN changes nothing."""
        tighter = copy(self)
        tighter.lowest, tighter.highest = np.fmax(self.lowest, lowest), np.fmin(self.highest, highest)
        tighter.rating = np.fmin(self.rating, rating)
        return tighter

    def tolerating(self, tolerated: np.ndarray, improvement: np.ndarray | None = None) -> NetworkLimits:
        changed = copy(self)
        changed.tolerated = tolerated
        changed.improvement = self.improvement if improvement is None else improvement
        return changed

    def without(self, limits: np.ndarray) -> NetworkLimits:
        loose = np.split(
            np.isin(np.arange(len(self.tolerated)), self.row_of(limits)), [len(self.lowest), 2 * len(self.lowest)]
        )
        changed = copy(self)
        changed.lowest, changed.highest = np.where(loose[0], 0.0, self.lowest), np.where(loose[1], np.inf, self.highest)
        changed.rating = np.where(loose[2], np.inf, self.rating)
        return changed

    def flow(self, injection: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Squared voltages by bus and complex flows by branch, for each column of complex injections."""
        return self._solve(self._injecting @ np.vstack([injection.real, injection.imag]) + self._constant[:, None])

    def response(self, injection: Power) -> Response:
        sizes = injection.sizes.toarray()
        given = np.column_stack([self._injecting @ np.vstack([sizes.real, sizes.imag]), self._constant])
        return Response(*self._solve(given), np.vstack([injection.profiles, np.ones(injection.profiles.shape[1])]))

    def violations(self, injection: Power, baseline: Power, watched: np.ndarray) -> np.ndarray:
        """(step, limit) pairs: each step's worst limit of each kind, and any `watched` one that it breaks."""
        planned, usual = self.response(injection), self.response(baseline)
        lowest, highest, largest = planned.extremes()
        change = self.response((injection + -baseline).merged())
        change.profiles[-1] = 0.0
        falls, rises, changes = change.extremes()
        may_break = np.concatenate([lowest < self.lowest**2, highest > self.highest**2, largest > self.rating])
        may_worsen = np.concatenate([-falls, rises, changes]) + self.improvement > EXCESS_TOLERANCE
        rows = np.flatnonzero(may_break & (may_worsen | ~self.tolerated))
        if not len(rows):
            return np.zeros((0, 2), int)
        steps, is_watched = np.arange(planned.profiles.shape[1]), np.isin(rows, self.row_of(watched))
        batches = np.array_split(steps, -(-len(rows) * len(steps) // _BATCH_CELLS))
        pairs = np.vstack([self._violations(planned, usual, rows, batch, is_watched) for batch in batches])
        new, counts = np.unique(pairs[~np.isin(pairs[:, 1], watched), 1], return_counts=True)
        put_off = new[np.argsort(-counts, kind="stable")[_MOST_NEW_LIMITS:]]
        return np.unique(pairs[~np.isin(pairs[:, 1], put_off)], axis=0)

    def _violations(
        self, planned: Response, usual: Response, rows: np.ndarray, steps: np.ndarray, watched: np.ndarray
    ) -> np.ndarray:
        excess = self.excess(planned, rows, steps)
        lenient = self.tolerated[rows]
        excess[lenient] -= self._given_way(usual, rows[lenient], steps)
        buses, chosen = len(self.lowest), np.repeat(watched[:, None], len(steps), axis=1)
        for kind in np.split(np.arange(len(rows)), np.searchsorted(rows, [buses, 2 * buses])):
            if len(kind):
                chosen[kind[excess[kind].argmax(axis=0)], np.arange(len(steps))] = True
        row, step = np.nonzero(chosen & (excess > EXCESS_TOLERANCE))
        limit, step = rows[row], steps[step]
        thermal = limit >= 2 * buses
        branch = limit[thermal] - 2 * buses
        side = nearest_side((planned.flow[branch] * planned.profiles[:, step[thermal]].T).sum(axis=1))
        limit[thermal] = 2 * buses + branch * SIDES + side
        return np.column_stack([step, limit])

    def excess(self, response: Response, rows: np.ndarray, steps: np.ndarray | slice = slice(None)) -> np.ndarray:
        """How far the limits in the sorted `rows` of `tolerated` are passed: in v_sq, or as a share of a rating."""
        buses, profiles = len(self.lowest), response.profiles[:, steps]
        low, high, thermal = np.split(rows, np.searchsorted(rows, [buses, 2 * buses]))
        high, thermal = high - buses, thermal - 2 * buses
        return np.vstack(
            [
                self.lowest[low, None] ** 2 - response.v_sq[low] @ profiles,
                response.v_sq[high] @ profiles - self.highest[high, None] ** 2,
                polygon_size(response.flow[thermal] @ profiles) / self.rating[thermal, None] - 1,
            ]
        )

    def _given_way(self, baseline: Response, rows: np.ndarray, steps: np.ndarray | slice = slice(None)) -> np.ndarray:
        return (self.excess(baseline, rows, steps) - self.improvement[rows, None]).clip(0)

    def row_of(self, limits: np.ndarray) -> np.ndarray:
        """The entry of `tolerated` that each limit belongs to."""
        voltages = 2 * len(self.lowest)
        return np.where(limits < voltages, limits, voltages + (limits - voltages) // SIDES)

    def rows(self, limits: np.ndarray, baseline: Power) -> tuple[np.ndarray, np.ndarray]:
        """Each limit as Re(weights @ injection) <= bound, with a bound for each step, scaled to read as MW."""
        buses, branches = len(self.feeder.buses), len(self.feeder.names)
        measure, bound = np.zeros((len(self._constant), len(limits))), np.zeros(len(limits))
        per_excess = np.ones(len(limits))
        for k, limit in enumerate(limits):
            if limit < buses:
                measure[limit, k], bound[k] = -1, -(self.lowest[limit] ** 2)
            elif limit < 2 * buses:
                measure[limit - buses, k], bound[k] = 1, self.highest[limit - buses] ** 2
            else:
                branch, side = divmod(limit - 2 * buses, SIDES)
                measure[[2 * buses + branch, 2 * buses + branches + branch], k] = NORMALS[side].real, NORMALS[side].imag
                bound[k] = per_excess[k] = APOTHEM * self.rating[branch]
        adjoint = self._equations.solve(measure, trans="T")
        by_p, by_q = np.split(self._injecting.T @ adjoint, 2)
        weights = (by_p - 1j * by_q).T
        by_step = np.repeat((bound - self._constant @ adjoint)[:, None], baseline.profiles.shape[1], axis=1)
        if (lenient := self.tolerated[self.row_of(limits)]).any():
            rows, which = np.unique(self.row_of(limits[lenient]), return_inverse=True)
            by_step[lenient] += per_excess[lenient, None] * self._given_way(self.response(baseline), rows)[which]
        scale = np.abs(weights).max(axis=1, keepdims=True).clip(1e-6 / max(abs(baseline.total()).max(), 1e-12))
        return weights / scale, by_step / scale

    def describe(self, limit: int) -> str:
        buses = self.feeder.buses
        if limit < 2 * len(buses):
            return f"the {'lowest' if limit < len(buses) else 'highest'} voltage at bus '{buses[limit % len(buses)]}'"
        return f"the rating of '{self.feeder.names[(limit - 2 * len(buses)) // SIDES]}'"

    def _solve(self, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        buses, branches = len(self.feeder.buses), len(self.feeder.names)
        v_sq, _, p, q, _ = np.split(self._equations.solve(given), np.cumsum([buses, buses, branches, branches]))
        return v_sq, p + 1j * q

    def _with_switched_capacitors(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The equations hold each capacitor as it stands. Its control may switch it on at a low voltage, or off at a
        high one, so the limits make room for that; the AC power flow shows where it does not."""
        capacitors, count = self.feeder.capacitors, len(self.feeder.buses)
        step = np.zeros((count, len(capacitors.bus)), complex)
        step[capacitors.bus, np.arange(len(capacitors.bus))] = -capacitors.admittance.conj()
        rise = self.response(Power(sparse.csr_array(step), np.zeros((len(capacitors.bus), 1)))).v_sq[:, :-1]
        changes = rise * (capacitors.steps - capacitors.steps_on), -rise * capacitors.steps_on
        up, down = np.maximum(*changes).sum(axis=1), np.minimum(*changes).sum(axis=1)
        return np.sqrt((low**2 - up).clip(0)), np.sqrt(high**2 - down)


def _equations(feeder: Feeder, fed: np.ndarray) -> tuple[sparse.linalg.SuperLU, sparse.csr_array, np.ndarray]:
    """The factorised equations in (v_sq, angle, P, Q, boost), and their right-hand side as a function of injections."""
    diagonal = sparse.diags_array
    bus = sparse.eye_array(len(feeder.buses), format="csr")
    closed = diagonal(feeder.closed.astype(float))
    start, end = closed @ bus[feeder.bus0], closed @ bus[feeder.bus1]
    tapped, leaving = diagonal(feeder.tap**-2) @ start, (start - end).T.tocsr()
    shunt = diagonal(feeder.shunt_with_charging()).tocsr()
    # An open branch has no voltage terms, so any impedance pins its flow to zero.
    impedance = np.where(feeder.closed, feeder.impedance + 1e-12j, 1.0)
    r, x, source = diagonal(impedance.real), diagonal(impedance.imag), bus[list(feeder.sources)]
    boosted, regulators = _regulation(feeder)
    held, through = bus[regulators.bus], sparse.eye_array(len(feeder.names), format="csr")[regulators.branch]
    compensation = diagonal(-2 * regulators.compensation) @ through
    matrix = sparse.block_array(
        [
            [shunt.real[fed], None, leaving[fed], None, None],
            [-shunt.imag[fed], None, None, leaving[fed], None],
            [tapped - end, None, -2 * r, -2 * x, boosted],
            [None, start - end, -x, r, None],
            [held, None, compensation.real, compensation.imag, None],
            [source, None, None, None, None],
            [None, source, None, None, None],
        ],
        format="csc",
    )
    others = matrix.shape[0] - 2 * len(fed)
    injecting = sparse.vstack([sparse.block_diag([bus[fed]] * 2), sparse.csr_array((others, 2 * bus.shape[0]))])
    voltages = np.square(list(feeder.sources.values()))
    given = np.concatenate([regulators.v_set**2, voltages, 0 * voltages])
    return splu(matrix), injecting.tocsr(), np.append(np.zeros(matrix.shape[0] - len(given)), given)


def _regulation(feeder: Feeder) -> tuple[sparse.csr_array, Regulators]:
    """By branch, the boosts that act on it, and the regulator that sets each boost.

    Regulators side by side share one. One that a loop bypasses, or that faces the source, keeps its tap.
    """
    regulators = feeder.regulators
    zone = feeder.parts(feeder.closed & ~np.isin(np.arange(len(feeder.names)), regulators.branch))
    held, ends = zone[regulators.bus], zone[[feeder.bus0[regulators.branch], feeder.bus1[regulators.branch]]]
    order = breadth_first_order(feeder.graph(feeder.closed), next(iter(feeder.sources)), directed=False)[0]
    reached = np.full(zone.max() + 1, len(zone))
    np.minimum.at(reached, zone[order], np.arange(len(order)))
    feeding = (ends == held).any(axis=0) & (reached[ends].min(axis=0) < reached[held])
    acting = np.flatnonzero(feeding & ~np.isin(held, zone[list(feeder.sources)]))
    _, first, boost = np.unique(held[acting], return_index=True, return_inverse=True)
    boosted = sparse.csr_array(
        (np.ones(len(acting)), (regulators.branch[acting], boost)), (len(feeder.names), len(first))
    )
    return boosted, Regulators(*(column[acting[first]] for column in regulators))
