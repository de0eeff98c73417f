"""A linear or integer program as arrays, and HiGHS on it. Inner loops stay here, where a call costs microseconds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import highspy
import numpy as np
from scipy import sparse

from pypsa_mgplan.clock import seconds_until
from pypsa_mgplan.errors import NoPlanError

Status = Literal["optimal", "stopped", "infeasible", "unbounded"]
_LARGEST_COST = 1e6  # beyond this HiGHS warns, and may fail
_NO_COST = 1e-6  # a gap is relative to at least this much money


@dataclass(frozen=True)
class SolverOptions:
    """When to stop: at a relative gap, or at a time on the monotonic clock. Only `Sizing` heeds `solver`."""

    gap: float = 1e-4
    deadline: float = np.inf
    solver: str = "highs"
    good_enough: float = np.inf  # an earlier deadline, for a search that has a solution

    @property
    def seconds_left(self) -> float:
        return seconds_until(self.deadline)

    @property
    def may_improve(self) -> bool:
        return seconds_until(min(self.deadline, self.good_enough)) > 0

    def share(self, of_gap: float) -> SolverOptions:
        return replace(self, gap=self.gap * of_gap)


EXACT = SolverOptions(gap=0.0)


def relative_gap(cost: float, bound: float) -> float:
    return max(cost - bound, 0.0) / max(abs(cost), _NO_COST) if np.isfinite(cost) else np.inf


def cost_unit(cost: np.ndarray) -> float:
    """What to divide these costs by, so that the solver's absolute tolerances mean the same in any currency."""
    sizes = np.abs(cost[cost != 0])
    return max(np.quantile(sizes, 0.1, method="lower"), sizes.max() / _LARGEST_COST) if len(sizes) else 1.0


@dataclass(frozen=True)
class Solution:
    """`values` is None where there is no solution. `bound` is proven, whatever the status."""

    status: Status
    values: np.ndarray | None = None
    cost: float = np.inf
    bound: float = -np.inf
    duals: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Program:
    """min cost @ x + offset, with row_lower ≤ matrix @ x ≤ row_upper and lower ≤ x ≤ upper."""

    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    matrix: sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    offset: float = 0.0
    integer_tolerance: float = 1e-6

    def part(self, rows: np.ndarray, columns: np.ndarray | slice) -> Program:
        by_column = {name: getattr(self, name)[columns] for name in ("cost", "lower", "upper", "integer")}
        matrix = self.matrix[rows][:, columns]
        return replace(self, matrix=matrix, row_lower=self.row_lower[rows], row_upper=self.row_upper[rows], **by_column)

    def touching(self, columns: np.ndarray) -> np.ndarray:
        """For each row, how many of the marked columns it holds."""
        return (self.matrix != 0).astype(np.int32) @ columns.astype(np.int32)

    def holds(self, values: np.ndarray, rows: np.ndarray) -> bool:
        """Whether the values meet the marked rows."""
        activity = self.matrix[rows] @ values
        return bool((np.maximum(self.row_lower[rows] - activity, activity - self.row_upper[rows]) < 1e-5).all())

    def given(self, fixed: np.ndarray, values: np.ndarray) -> Program:
        """The program in the columns that are not `fixed`, once those take their `values`."""
        used = self.matrix @ np.where(fixed, values, 0.0)
        shifted = replace(self, row_lower=self.row_lower - used, row_upper=self.row_upper - used)
        return shifted.part(self.touching(~fixed) > 0, ~fixed)

    def with_columns(self, matrix: sparse.sparray, cost: np.ndarray, lower: float = 0.0) -> Program:
        """With further continuous columns."""
        count = len(cost)
        return replace(
            self,
            cost=np.append(self.cost, cost),
            lower=np.append(self.lower, np.full(count, lower)),
            upper=np.append(self.upper, np.full(count, np.inf)),
            integer=np.append(self.integer, np.zeros(count, bool)),
            matrix=sparse.hstack([self.matrix, matrix], format="csr"),
        )

    def with_rows(self, matrix: sparse.sparray | np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Program:
        stacked = sparse.vstack([self.matrix, sparse.csr_array(matrix)], format="csr")
        return replace(
            self, matrix=stacked, row_lower=np.append(self.row_lower, lower), row_upper=np.append(self.row_upper, upper)
        )

    def slack(self, soft: np.ndarray) -> sparse.csr_array:
        """Columns that let each `soft` row miss each of its limits."""
        short, over = (np.flatnonzero(soft & np.isfinite(limit)) for limit in (self.row_lower, self.row_upper))
        rows, signs = np.append(short, over), np.append(np.ones(len(short)), -np.ones(len(over)))
        return sparse.csr_array((signs, (rows, np.arange(len(rows)))), (len(soft), len(rows)))

    def relaxed(self) -> Program:
        return replace(self, integer=np.zeros_like(self.integer))

    def in_units_of(self, money: float) -> Program:
        return replace(self, cost=self.cost / money, offset=self.offset / money)

    def to_highs(self, **settings: object) -> highspy.Highs:
        highs = highspy.Highs()
        for option, value in {
            "output_flag": False,
            "mip_feasibility_tolerance": self.integer_tolerance,
            **settings,
        }.items():
            highs.setOptionValue(option, value)
        rows = self.matrix.tocsr()
        highs.passModel(
            len(self.cost), rows.shape[0], rows.nnz, highspy.MatrixFormat.kRowwise, highspy.ObjSense.kMinimize,
            self.offset, self.cost, self.lower, self.upper, self.row_lower, self.row_upper,
            rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32), rows.data.astype(float),
            self.integer.astype(np.int32),
        )  # fmt: skip
        return highs

    def solve(self, options: SolverOptions, start: np.ndarray | None = None, **settings: Any) -> Solution:
        if not options.seconds_left:
            return Solution("stopped")
        unit = cost_unit(self.cost)
        if "mip_abs_gap" in settings:
            settings["mip_abs_gap"] /= unit
        highs = self.in_units_of(unit).to_highs(mip_rel_gap=options.gap, time_limit=options.seconds_left, **settings)
        if start is not None and self.integer.any():
            known = np.flatnonzero(self.integer[: len(start)])
            highs.setSolution(len(known), known.astype(np.int32), start[known])
        if self.integer.any() and np.isfinite(options.deadline):  # Python sees a Ctrl-C only while it is called back

            def stop_in_time(event: Any) -> None:
                solved = np.isfinite(event.data_out.mip_primal_bound)
                event.interrupt(not (options.may_improve if solved else options.seconds_left))

            highs.cbMipInterrupt.subscribe(stop_in_time)
        highs.run()
        status, info = status_of(highs), highs.getInfo()
        if highs.getModelStatus() == highspy.HighsModelStatus.kUnboundedOrInfeasible:
            feasible = replace(self, cost=np.zeros_like(self.cost)).solve(options)
            return Solution("unbounded" if feasible.values is not None else feasible.status)
        # HiGHS also hands back values when it stops without a solution.
        if status in ("infeasible", "unbounded") or info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return Solution(status)
        solution, cost = highs.getSolution(), unit * info.objective_function_value
        values = np.array(solution.col_value)
        if self.integer.any():
            return Solution(status, np.where(self.integer, values.round(), values), cost, unit * info.mip_dual_bound)
        return Solution(
            status, values, cost, cost if status == "optimal" else -np.inf, unit * np.array(solution.row_dual)
        )


def status_of(highs: highspy.Highs) -> Status:
    known = highspy.HighsModelStatus
    statuses: dict[object, Status] = {
        known.kOptimal: "optimal",
        known.kTimeLimit: "stopped",
        known.kInterrupt: "stopped",
        known.kSolutionLimit: "stopped",
        known.kInfeasible: "infeasible",
        known.kUnboundedOrInfeasible: "infeasible",
        known.kUnbounded: "unbounded",
    }
    if (status := highs.getModelStatus()) not in statuses:
        raise NoPlanError(
            f"The solver failed ({highs.modelStatusToString(status)}), so no plan was found. "
            "Look for a size or a price that is a million times the others."
        )
    return statuses[status]
