"""The least-cost dispatch of a design, with a network limit added wherever it would be broken."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pypsa_mgplan.clock import OutOfTimeError
from pypsa_mgplan.grid.linear_flow import NetworkLimits
from pypsa_mgplan.grid.units import LOSSES
from pypsa_mgplan.model.assets import injections
from pypsa_mgplan.model.constraints.tariff import REACHED, tiers_reached
from pypsa_mgplan.model.costs import net_import
from pypsa_mgplan.model.problem import Design, Problem, Schedule
from pypsa_mgplan.model.sets import needs_commitment
from pypsa_mgplan.planners.network.directions import in_one_direction
from pypsa_mgplan.planners.network.models import matrix_of, operating_model, temporarily
from pypsa_mgplan.planners.network.readout import exchange_price, read_grid_size, read_schedule
from pypsa_mgplan.requirements.distflow.lazy_constraints import define_network_limits, define_unit_dispatch
from pypsa_mgplan.solvers.benders.decomposition import Benders
from pypsa_mgplan.solvers.program import SolverOptions


@dataclass(frozen=True, eq=False)
class Outcome:
    """If not `feasible`, the schedule is the one that misses its limits least, and its cost means nothing."""

    schedule: Schedule
    grid_mw: float
    feasible: bool
    cost: float
    bound: float
    exchange_price: float
    binding: np.ndarray  # (step, limit) pairs, the most pressing first


class Operation:
    """Keeps its solver between calls, so that a dispatch under tighter limits starts from the last one."""

    def __init__(self, problem: Problem, design: Design) -> None:
        if problem.limits is not None or design.units.reserve.any() or needs_commitment(problem.network).any():
            design = replace(design, units=design.units.assign(asset=design.units["name"]))
        self.problem, self.design = problem, design
        self._n = n = operating_model(problem, design)
        sited = problem.limits is not None and len(design.units)
        self._dispatch = define_unit_dispatch(n, problem, design.units) if sited else None
        self._matrix = matrix_of(n, problem)
        self._solver = Benders(self._matrix, problem.total_load, problem.steps_per_day)
        self._pairs = np.zeros((0, 2), int)
        self._in_force: set[tuple[int, int]] = set()
        self._tiers_tried: list[bytes] = []  # the last is in force
        self._fix_falling_tiers(problem.total_load)

    def solve(self, options: SolverOptions) -> Outcome:
        while True:
            outcome = self._solve_once(options)
            if self._fix_falling_tiers(net_import(outcome.schedule.p)):
                continue
            del self._tiers_tried[:-1]  # under other limits, they may be worth another try
            if self.problem.limits is None or not self._add_broken_limits(self.problem.limits, outcome.schedule):
                return outcome

    def tighten(self, problem: Problem, losses: np.ndarray) -> None:
        """Take on the network limits and annual caps of `problem`, and supply `losses` in MW by step."""
        if problem.limits is not self.problem.limits:
            self._in_force.clear()
        self.problem = problem
        self._solver.pin(self._matrix.columns("Generator-p").sel(name=LOSSES).to_numpy(), -losses)
        for requirement in problem.requirements:
            for name in requirement.coupling_rows:
                self._solver.set_limit(name, requirement.limit)
        self._solver.forget_cuts()

    def _fix_falling_tiers(self, net: np.ndarray) -> bool:
        """Price each month in the tiers that these flows reach, and say whether that is new.

        That never understates a bill, and is exact for these flows, so each dispatch costs no more than the last.
        """
        if (billing := self.problem.billing) is None or not billing.needs_binaries:
            return False
        if (reached := tiers_reached(self.problem, billing, net)).tobytes() in self._tiers_tried:
            return False
        self._tiers_tried.append(reached.tobytes())
        self._solver.pin(self._matrix.columns(REACHED).to_numpy(), reached)
        self._solver.forget_cuts()
        return True

    def _solve_once(self, options: SolverOptions) -> Outcome:
        solution = in_one_direction(
            self._n, self.problem, self._matrix, lambda priced: self._solver.solve(priced, options)
        )
        if solution.values is None:
            raise OutOfTimeError(
                "The time limit came before the plan had been run over every step. Raise solver.time_limit_s."
            )
        binding = self._pairs[self._solver.subproblem.binding_added_rows()]
        schedule = read_schedule(self._n, self.problem, self.design, self._matrix, solution.values)
        price = 0.0 if solution.status == "infeasible" else exchange_price(self._matrix, solution)
        grid_mw = read_grid_size(self._n, self._matrix, solution.values)
        return Outcome(
            schedule, grid_mw, solution.status != "infeasible", solution.cost, solution.bound, price, binding
        )

    def _add_broken_limits(self, limits: NetworkLimits, schedule: Schedule) -> bool:
        injection = injections(self.problem, self.design, schedule)
        broken = limits.violations(injection, self.problem.baseline, np.unique(self._pairs[:, 1]))
        new = [pair for pair in map(tuple, broken.tolist()) if pair not in self._in_force]
        if new:
            self._in_force.update(new)
            self._pairs = np.vstack([self._pairs, new])
            with temporarily(self._n.model):
                define_network_limits(
                    self._n, self.problem, limits, self.design.units.bus, self._dispatch, np.array(new)
                )
                matrix = matrix_of(self._n, self.problem)
            self._solver.subproblem.add_soft_rows(matrix.program.part(matrix.row_mask("Network-limit"), slice(None)))
        return bool(new)
