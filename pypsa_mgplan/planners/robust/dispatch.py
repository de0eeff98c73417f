"""The least-cost dispatch of any steps at any sizes, load and weather, with the slopes of its cost.

A robust search asks for this tens of thousands of times, too often to build a linopy model. The tests hold it
equal to the operating model of `planners/network/models.py`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pypsa_mgplan.errors import NoPlanError
from pypsa_mgplan.model.uncertainty import Scenario, Uncertainty
from pypsa_mgplan.planners.robust.columns import CHARGE, DISCHARGE, LEVEL, SHED, SLACK, USUAL_PRICE, Columns
from pypsa_mgplan.solvers.program import Program, status_of

_FIRST_ROWS, _NEW_ROWS = 4, 3


class StepSolution(NamedTuple):
    """Arrays by step. `cost` is for an hour, with the penalty on any `shortfall`; prices are its slopes."""

    cost: np.ndarray
    shortfall: np.ndarray
    excess: np.ndarray  # MW of exchange over the cap's share of the load
    load_price: np.ndarray
    weather_price: np.ndarray
    gradient: np.ndarray  # by size
    stored: np.ndarray  # net MW from each storage unit
    shed: np.ndarray


@dataclass(frozen=True)
class DispatchSettings:
    """With `stored` given, the steps are independent. Without, they are one year, tied by storage and the cap."""

    stored: np.ndarray | None = None
    exchange_price: np.ndarray | float = 0.0
    headroom: np.ndarray | None = None  # what the load leaves of each network limit, if not the scenario's own load
    limits: np.ndarray | None = None  # the ones that `headroom` is for; no other can bind
    shortfall_only: bool = False


class Dispatch:
    def __init__(self, uncertainty: Uncertainty) -> None:
        self.uncertainty, self.problem, self.columns = uncertainty, uncertainty.problem, Columns(uncertainty)
        self.cap = None if (cap := self.problem.limit("exchange")) is None else cap / self.problem.demand
        self.tolerance_mw, self._money = self.problem.tolerance_mw / 10, self.problem.base_price / USUAL_PRICE
        self._binding = np.zeros(len(self.columns.load_sensitivity))  # how often of late

    def solve(self, sizes: np.ndarray, scenario: Scenario, terms: DispatchSettings) -> StepSolution:
        columns, (steps, load, weather) = self.columns, scenario
        tied = terms.stored is None
        weight = (
            self.problem.objective_weighting[steps] / self.problem.objective_weighting[steps].mean()
            if tied
            else np.ones(len(steps))
        )
        least, most = columns.least[steps], columns.most[steps] * columns.weather_factor(weather)
        size = columns.size(sizes)
        lower, upper = least * size, most * size
        upper[:, columns.kind == SHED] = load[:, : np.count_nonzero(columns.kind == SHED)]
        if terms.stored is not None:
            columns.fix_storage(lower, upper, terms.stored)
        priced = float(not terms.shortfall_only)
        cost = priced * columns.cost[steps] + np.reshape(terms.exchange_price, (-1, 1)) * columns.traded
        cost[:, columns.kind == SLACK] = columns.penalty if priced else 1.0

        total, share = load.sum(axis=1) + columns.fixed_load[steps], self.cap or 0.0
        limits = np.arange(len(columns.load_sensitivity)) if terms.limits is None else terms.limits
        headroom = columns.headroom(steps, load, limits) if terms.headroom is None else terms.headroom
        used = (upper > lower).any(axis=0) | lower.any(axis=0) | (columns.traded != 0)
        program = self._program(weight[:, None] * cost, lower, upper, total, used, weight if tied else None)
        values, duals, reduced, network = self._solve_within(program, used, headroom, limits)

        cap_price = -duals[len(program.row_upper) - 1] if tied and self.cap is not None else 0.0
        energy_price, network = duals[: len(steps)] / weight, network / weight[:, None]
        margin = cost - energy_price[:, None] * columns.balance - network @ columns.sensitivity[limits]
        margin[:, used] = reduced / weight[:, None]
        if tied and (unbuilt := ~used & np.isin(columns.kind, [DISCHARGE, CHARGE, LEVEL])).any():
            margin[:, unbuilt] = self._storage_margins(margin, most, unbuilt)
        gain, loss = np.minimum(margin, 0), np.maximum(margin, 0)
        # What curtailment costs in the mean weather is part of a unit's capital cost.
        more_wasted = priced * columns.curtailment * (most - columns.most[steps])
        retail = priced * columns.retail[steps] + share * (terms.exchange_price + cap_price)
        shed_gain = gain[:, columns.kind == SHED] if (columns.kind == SHED).any() else 0.0
        excess = values @ columns.traded - share * total
        over_cap = max(weight @ excess / len(steps), 0.0) if tied and self.cap is not None else 0.0
        return StepSolution(
            cost=(cost * values).sum(axis=1) + more_wasted @ size - (retail - share * cap_price) * total
            + over_cap * (columns.penalty if priced else 1.0),
            shortfall=values[:, columns.kind == SLACK].sum(axis=1) + over_cap,
            excess=excess,
            load_price=(energy_price - retail)[:, None] + network @ columns.load_sensitivity[limits] + shed_gain,
            weather_price=((gain + priced * columns.curtailment) * columns.most[steps] * size) @ columns.follows,
            gradient=(gain * most + loss * least + more_wasted) @ columns.owners,
            stored=values[:, columns.kind == DISCHARGE] - values[:, columns.kind == CHARGE],
            shed=values[:, columns.kind == SHED].sum(axis=1),
        )  # fmt: skip

    def _program(
        self, cost: np.ndarray, lower: np.ndarray, upper: np.ndarray, load: np.ndarray, used: np.ndarray,
        year_weight: np.ndarray | None,
    ) -> Program:  # fmt: skip
        """The balance of each step, and for a year the state of charge and the cap on exchange."""
        columns, count = self.columns, len(load)
        cost, lower, upper = (values[:, used].ravel() for values in (cost, lower, upper))
        balance = _in_steps(np.arange(count), np.tile(columns.balance[used], (count, 1)), count)
        program = Program(cost, lower, upper, np.zeros(len(cost), bool), balance, load, load)
        if year_weight is not None and (used & (columns.kind == LEVEL)).any():
            rows = self._storage_rows(count, used)
            program = program.with_rows(rows, np.zeros(rows.shape[0]), np.zeros(rows.shape[0]))
        if year_weight is not None and self.cap is not None:
            row = np.outer(year_weight, columns.traded[used]).reshape(1, -1)
            program = program.with_rows(row, np.array([-np.inf]), np.array([self.cap * year_weight @ load]))
            over = program.slack(np.arange(len(program.row_upper)) == len(program.row_upper) - 1)
            program = program.with_columns(over, cost[np.tile(columns.kind[used] == SLACK, count)].mean(keepdims=True))
        return program

    def _storage_rows(self, count: int, used: np.ndarray) -> sparse.csr_array:
        built = used[self.columns.kind == LEVEL]
        now, kept = (sparse.csr_array(rows[built][:, used]) for rows in self.columns.storage_rows)
        steps = sparse.eye_array(count, format="csr")
        before = np.roll(np.arange(count).reshape(-1, self.problem.cycle), 1, axis=1).ravel()
        return sparse.csr_array(sparse.kron(steps, now) + sparse.kron(steps[before], kept))

    def _storage_margins(self, margin: np.ndarray, most: np.ndarray, unbuilt: np.ndarray) -> np.ndarray:
        """The reduced costs of storage that is not built: those of one MW that trades at its bus's prices."""
        margins, known = [], {}
        for of_unit in np.flatnonzero(unbuilt).reshape(-1, 3):
            if (
                key := (self.columns.names[of_unit[0]], (margin[:, of_unit] / self._money).round(3).tobytes())
            ) not in known:
                rows = self._storage_rows(len(margin), np.isin(np.arange(len(unbuilt)), of_unit))
                cost, upper, zero = margin[:, of_unit].ravel(), most[:, of_unit].ravel(), np.zeros(rows.shape[0])
                duals = _run(
                    Program(cost / self._money, 0 * upper, upper, upper < 0, rows, zero, zero).to_highs(presolve="off")
                ).row_dual
                known[key] = (self._money * np.array(duals) @ rows).reshape(-1, 3)
            margins.append(margin[:, of_unit] - known[key])
        return np.hstack(margins)

    def _solve_within(
        self, program: Program, used: np.ndarray, headroom: np.ndarray, limits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Add network limits until none is broken. Returns values, duals, reduced costs, and the limits' duals."""
        base, count = self.problem.base_mw, len(headroom)
        per_unit = {name: getattr(program, name) / base for name in ("lower", "upper", "row_lower", "row_upper")}
        highs = replace(program, **per_unit).in_units_of(self._money).to_highs(presolve="off", solver="simplex")
        sensitivity = self.columns.sensitivity[limits][:, used]
        added, pairs = np.zeros(headroom.shape, bool), [np.zeros((2, 0), int)]
        new = np.zeros(headroom.shape, bool)
        usual = np.argsort(-self._binding[limits], kind="stable")[
            : min(_FIRST_ROWS, np.count_nonzero(self._binding[limits]))
        ]
        new[:, usual] = True
        while True:
            if new.any():
                step, row = np.nonzero(new)
                rows = _in_steps(step, sensitivity[row], count)
                highs.addRows(
                    len(step),
                    np.full(len(step), -np.inf),
                    headroom[new] / base,
                    rows.nnz,
                    rows.indptr[:-1],
                    rows.indices,
                    rows.data,
                )
                added |= new
                pairs.append(np.array([step, row]))
            solution = _run(highs)
            values = base * np.array(solution.col_value)[: count * sensitivity.shape[1]].reshape(count, -1)
            over = np.where(added, 0.0, values @ sensitivity.T - headroom)
            if not (over > self.tolerance_mw).any():
                break
            new = (over > self.tolerance_mw) & (over >= np.sort(over, axis=1)[:, -min(_NEW_ROWS, len(limits)), None])

        duals, network, full = (
            self._money * np.array(solution.row_dual),
            np.zeros(headroom.shape),
            np.zeros((count, len(used))),
        )
        network[tuple(np.hstack(pairs))] = duals[len(program.row_upper) :]
        self._binding[limits] = 0.8 * self._binding[limits] + (
            np.abs(values @ sensitivity.T - headroom) < self.tolerance_mw
        ).sum(axis=0)
        full[:, used] = values
        return full, duals, self._money * np.array(solution.col_dual)[: values.size].reshape(count, -1), network


def _run(highs: highspy.Highs) -> highspy.HighsSolution:
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:  # a stale basis can stall it
        highs.clearSolver()
        highs.run()
    if status_of(highs) != "optimal":
        raise NoPlanError("The solver could not dispatch a scenario. Look for a price far from the others.")
    return highs.getSolution()


def _in_steps(steps: np.ndarray, rows: np.ndarray, count: int) -> sparse.csr_array:
    """Each row of coefficients, on the columns of its step."""
    row, column = np.nonzero(np.abs(rows) > 1e-9)
    starts = np.searchsorted(row, np.arange(len(rows) + 1))
    return sparse.csr_array(
        (rows[row, column], steps[row] * rows.shape[1] + column, starts), (len(rows), count * rows.shape[1])
    )
