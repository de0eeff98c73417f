"""The least-cost design under the islanding guarantee, with rows only for the islands that need them."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from pypsa_mgplan.clock import OutOfTimeError
from pypsa_mgplan.errors import InputError, NoPlanError
from pypsa_mgplan.grid.islands.adequacy import ViolatedIslands
from pypsa_mgplan.grid.islands.formations import Island
from pypsa_mgplan.grid.linear_flow import NetworkLimits
from pypsa_mgplan.model.constraints.siting import define_firm_storage, define_kept_units, largest_site, unit_ratings
from pypsa_mgplan.model.constraints.tariff import REACHED
from pypsa_mgplan.model.problem import Design, Problem, Schedule
from pypsa_mgplan.planners.network.diagnosis import why_no_plan
from pypsa_mgplan.planners.network.directions import in_one_direction
from pypsa_mgplan.planners.network.falling_tiers import solve_by_tiers, with_tiers_relaxed
from pypsa_mgplan.planners.network.models import matrix_of, sizing_model, temporarily
from pypsa_mgplan.planners.network.placing import Limits, place, place_on_few_sites, remoteness
from pypsa_mgplan.planners.network.readout import exchange_price, read_design, read_schedule
from pypsa_mgplan.planners.network.shortlist import solve_sites_last, with_buses_merged
from pypsa_mgplan.requirements.distflow.lazy_constraints import (
    define_network_limits,
    define_site_dispatch,
    define_site_energy,
)
from pypsa_mgplan.requirements.islanding.constraints import define_island_capacity, define_island_flow, unit_offers
from pypsa_mgplan.requirements.islanding.separation import failing_islands, first_islands
from pypsa_mgplan.solvers.backends import solve_through_linopy
from pypsa_mgplan.solvers.benders.decomposition import Benders
from pypsa_mgplan.solvers.matrix import Matrix
from pypsa_mgplan.solvers.program import Solution, SolverOptions

logger = logging.getLogger(__name__)

# Beyond this many steps, Benders decomposition beats one large program.
MOST_STEPS_AT_ONCE = 1_000
_GAP_PER_SITE = 0.1  # costs that differ by this share of the gap count as equal, where that saves an installation


@dataclass
class ActiveSet:
    """What the model looks at closely, and takes as settled. It carries over from one plan to its repair."""

    islands: list[Island] = field(default_factory=list)
    congested: list[Island] = field(default_factory=list)
    steps: set[int] = field(default_factory=set)
    limits: set[int] = field(default_factory=set)
    kept: dict[int, int] = field(default_factory=dict)  # whole units by site
    widened: int = 0  # how often the shortlist of sites had no plan

    def add_islands(self, findings: ViolatedIslands) -> bool:
        before = len(self.islands), len(self.congested)
        if failing := findings.short + findings.congested:
            self.islands = list(dict.fromkeys(self.islands + failing + findings.examined))
            self.congested = list(dict.fromkeys(self.congested + findings.congested + findings.examined))
        return before != (len(self.islands), len(self.congested))

    def add_steps(self, binding: np.ndarray, most: int) -> bool:
        """Take in the first new steps of these (step, limit) pairs, and each step's first limit, or else all."""
        before = len(self.steps), len(self.limits)
        first_limit = dict(binding[::-1].tolist())
        self.steps.update([step for step in dict.fromkeys(binding[:, 0].tolist()) if step not in self.steps][:most])
        self.limits.update(first_limit[step] for step in self.steps & first_limit.keys())
        if before == (len(self.steps), len(self.limits)):
            self.limits.update(binding[:, 1].tolist())
        return before != (len(self.steps), len(self.limits))

    def keep(self, design: Design) -> None:
        """Settle the whole units of a design, unless some are settled: what is added to those stays free to move."""
        whole = design.units[design.units.extendable & (design.units.p_nom_mod > 0)]
        self.kept = self.kept or (whole.p_nom / whole.p_nom_mod).round().astype(int).to_dict()

    @property
    def pairs(self) -> np.ndarray:
        return np.array([(step, limit) for step in sorted(self.steps) for limit in sorted(self.limits)], int)


@dataclass(frozen=True, eq=False)
class Plan:
    """A design and its schedule, with a bound on the cost of any plan for the same problem."""

    design: Design
    schedule: Schedule
    cost: float
    bound: float
    exchange_price: float
    islands: ViolatedIslands
    values: np.ndarray | None = None  # of the sizing model's own columns


class Sizing:
    def __init__(self, problem: Problem, active_set: ActiveSet) -> None:
        self.problem, self.active_set = problem, active_set
        self.n = n = sizing_model(problem)
        self._year: Benders | None = None
        self._year_rows: tuple[NetworkLimits | None, bytes] | None = None
        if (guarantee := problem.guarantee) is not None:
            units, by_energy = problem.units, partial(define_firm_storage, n, problem, guarantee)
            self._offers = unit_offers(
                guarantee, units, unit_ratings(n, units), largest_site(problem, units), by_energy
            )
            active_set.islands = active_set.islands or first_islands(guarantee, units)
        self._columns = n.model.nvars

    def solve(self, options: SolverOptions) -> Plan:
        """Solve, look for an island that fails, add it and solve again."""
        solution, price, values = Solution("stopped"), 0.0, None
        while True:
            matrix = self.matrix()
            # New islands often need the same units elsewhere, which is far quicker to find than a new optimum.
            values = None if values is None else self.place(matrix, values, options)
            if values is None:
                solution, values = self._optimise_and_place(matrix, options)
                price = exchange_price(matrix, replace(solution, values=values))
            design = read_design(self.n, self.problem, matrix, values)
            values = values[: np.count_nonzero(~matrix.column_mask("Islanding-"))]

            findings = failing_islands(self.problem, design, options)
            if not self.active_set.add_islands(findings) or not options.seconds_left:
                schedule = read_schedule(self.n, self.problem, design, matrix, values)
                findings = replace(findings, examined=self.active_set.islands)
                return Plan(design, schedule, solution.cost, solution.bound, price, findings, values[: self._columns])
            failing = len(findings.short + findings.congested)
            logger.info("  the plan at %s fails islands (%d); adding them", f"{solution.cost:,.0f}", failing)

    def on_fewest_sites(
        self, plan: Plan, options: SolverOptions, limits: Limits | None = None, score: np.ndarray | None = None
    ) -> Plan | None:
        """The same dispatch from as few installations as keep every island, the active rows and the `limits`."""
        if plan.values is None or not (self._may_move_units and self.problem.units.extendable.any()):
            return None
        per_site = _GAP_PER_SITE * options.gap * abs(plan.cost)
        while True:
            matrix, scores = self.matrix(), self._remoteness if score is None else score
            values = place_on_few_sites(self.problem, matrix, plan.values, scores, per_site, limits, options)
            if values is None:
                return None
            design = read_design(self.n, self.problem, matrix, values)
            findings = failing_islands(self.problem, design, options)
            if not (findings.short or findings.congested) and findings.proven >= plan.islands.proven:
                schedule, values = read_schedule(self.n, self.problem, design, matrix, values), values[: self._columns]
                cost = plan.cost + matrix.program.cost[: self._columns] @ (values - plan.values)
                findings = replace(findings, examined=self.active_set.islands)
                return replace(plan, design=design, schedule=schedule, cost=cost, islands=findings, values=values)
            if not self.active_set.add_islands(findings):
                return None

    def bound(self, options: SolverOptions) -> float:
        """A lower bound on the cost, from the active rows."""
        matrix = with_buses_merged(self.problem, self.matrix())
        return self._solve(with_tiers_relaxed(matrix) if self._is_long else matrix, options).bound

    def matrix(self) -> Matrix:
        """The model with the active rows."""
        n, problem, active_set = self.n, self.problem, self.active_set
        with temporarily(n.model):
            if active_set.kept:
                define_kept_units(n, active_set.kept)
            if problem.limits is not None and active_set.steps:
                steps = np.array(sorted(active_set.steps))
                dispatch = define_site_dispatch(n, problem.units, steps) if len(problem.units) else None
                if dispatch is not None:
                    define_site_energy(n, problem, dispatch[0])
                define_network_limits(n, problem, problem.limits, problem.units.bus, dispatch, active_set.pairs)
            if problem.guarantee is not None and active_set.islands:
                define_island_capacity(n, problem.guarantee, active_set.islands, self._offers, "Islanding")
            if problem.guarantee is not None and active_set.congested:
                define_island_flow(n, problem.guarantee, active_set.congested, self._offers, "Islanding")
            return matrix_of(n, problem)

    def _optimise_and_place(self, matrix: Matrix, options: SolverOptions) -> tuple[Solution, np.ndarray]:
        merged = with_buses_merged(self.problem, matrix) if self._may_move_units else matrix
        solution = self._optimise(merged, options)
        # The placing gets its own time, so that a plan found just before the deadline is not lost.
        placed = self.place(matrix, np.asarray(solution.values), SolverOptions())
        if placed is None and not matrix.program.holds(np.asarray(solution.values), matrix.row_mask("Site-per_bus")):
            solution = self._optimise(matrix, options)
        return solution, np.asarray(solution.values) if placed is None else placed

    @property
    def _may_move_units(self) -> bool:
        """Not on one bus, nor in the paper's algorithm, which takes its sites as the master problem gives them."""
        guarantee = self.problem.guarantee
        return len(self.problem.feeder.buses) > 1 and not (guarantee and guarantee.ccg and guarantee.radial)

    @cached_property
    def _remoteness(self) -> np.ndarray:
        return remoteness(self.problem)

    def place(self, matrix: Matrix, values: np.ndarray, options: SolverOptions) -> np.ndarray | None:
        return place(self.problem, matrix, values, self._remoteness, options) if self._may_move_units else None

    @property
    def _is_long(self) -> bool:
        return len(self.n.snapshots) > MOST_STEPS_AT_ONCE

    def _solve(self, matrix: Matrix, options: SolverOptions) -> Solution:
        has_tiers = REACHED in matrix and matrix.program.integer[matrix.column_mask(REACHED)].any()
        if self._is_long and has_tiers and Benders.applies_to(with_tiers_relaxed(matrix)):
            return solve_by_tiers(self.problem, matrix, options)
        if not (self._is_long and Benders.applies_to(matrix)):
            if options.solver != "highs":
                return solve_through_linopy(matrix.program, options)
            sited = "Network-limit" in matrix and "Site-n_mod" in matrix
            return solve_sites_last(matrix, options) if sited else matrix.program.solve(options)
        # A decomposition keeps the network rows that it was built with, and their limits.
        rows = self.problem.limits, self.active_set.pairs.tobytes()
        if self._year is None or self._year_rows != rows:
            self._year = Benders(matrix, self.problem.total_load, self.problem.steps_per_day)
            self._year_rows = rows
        return self._year.solve(matrix, options)

    def _optimise(self, matrix: Matrix, options: SolverOptions) -> Solution:
        solution = in_one_direction(self.n, self.problem, matrix, lambda priced: self._solve(priced, options))
        if solution.status == "unbounded":
            raise InputError(
                "The cost has no lower limit: some technology earns more than it costs, at any size. "
                "Give it a max_kw, or give the grid a capacity_kw."
            )
        if solution.status == "infeasible":
            reason = why_no_plan(
                self.problem,
                matrix,
                solution,
                self.active_set.islands,
                self.active_set.congested,
                self.active_set.pairs,
                options,
            )
            raise NoPlanError(f"No plan exists. {reason}")
        if solution.values is None and options.seconds_left > 1:
            raise NoPlanError("The solver stopped at its iteration limit with no plan; one may still exist.")
        if solution.values is None:
            raise OutOfTimeError(
                "The time limit came before any plan was found; one may still exist. Raise solver.time_limit_s."
            )
        return solution
