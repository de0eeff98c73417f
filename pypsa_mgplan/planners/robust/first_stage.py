"""The first stage of the robust plan: what may be built and at what cost, as a Benders master with cuts by year."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_mgplan.errors import NoPlanError
from pypsa_mgplan.grid.islands.adequacy import ViolatedIslands
from pypsa_mgplan.grid.units import IMPORT
from pypsa_mgplan.model.problem import HOURS_PER_YEAR, Design, Problem
from pypsa_mgplan.planners.network.diagnosis import why_no_plan
from pypsa_mgplan.planners.network.placing import mw_by_unit
from pypsa_mgplan.planners.network.readout import read_design
from pypsa_mgplan.planners.network.sizing import ActiveSet, Sizing
from pypsa_mgplan.requirements.islanding.separation import failing_islands
from pypsa_mgplan.solvers.benders.master import Cut, Master
from pypsa_mgplan.solvers.program import Solution, SolverOptions

LARGEST = 100  # times the peak load and all limits on sizes: where a size stops if nothing else stops it
_MAX_NODES = 2_000  # of branch and bound; unlike a time limit, this gives the same plan each run
_PROJECTION_GAP = 0.3  # any point near the centre will do


def capital_cost(problem: Problem, design: Design) -> float:
    """The part of a design's annual cost that no scenario changes."""
    n = problem.network
    per_mw = n.generators.capital_cost.to_dict() | n.storage_units.capital_cost.to_dict()
    units = design.units.p_nom @ design.units.prototype.map(per_mw).astype(float) + design.units.site_cost.sum()
    connection = per_mw[IMPORT] * (design.grid_mw or 0.0) if per_mw.get(IMPORT) else 0.0
    return float(units + connection + problem.fixed_charges)


class FirstStage:
    """Sizes are as in `sizes_of`. Values are those of the sizing model's first-stage columns."""

    def __init__(self, problem: Problem, active_set: ActiveSet) -> None:
        self.problem, self.active_set, self.peak = problem, active_set, problem.total_load.max()
        one_step = problem.network.copy(snapshots=problem.network.snapshots[:1])
        on_sizes = tuple(requirement for requirement in problem.requirements if not requirement.coupling_rows)
        unused: dict = dict.fromkeys(["limits", "calendar", "retail", "year"])
        self._sizing = Sizing(replace(problem, network=one_step, requirements=on_sizes, **unused), active_set)
        self._cuts: list[Cut] = []
        self.findings = ViolatedIslands()
        self._read_model()

    def sizes(self, values: np.ndarray) -> np.ndarray:
        sizes = self._fixed.copy()
        sizes[self._free] = self.problem.base_mw * self._master.linked(values).clip(0)
        return sizes

    def capital(self, values: np.ndarray) -> float:
        return float(self._master.program.cost @ values + self._master.program.offset)

    @property
    def has_integers(self) -> bool:
        return bool(self._master.program.integer.any())

    def add_cut(self, year: int | None, value: float, gradient: np.ndarray, sizes: np.ndarray) -> None:
        """An optimality cut on a year's running cost; or with no year, a feasibility cut on a shortfall."""
        gradient, sizes = gradient[self._free], sizes[self._free]
        self._cuts.append(Cut(value - gradient @ sizes, self.problem.base_mw * gradient, year))

    def minimise(self, integer: bool, options: SolverOptions) -> Solution:
        lowest = (self._master if integer else self._master.relaxed()).minimise(options, mip_max_nodes=_MAX_NODES)
        if lowest.status == "infeasible":
            raise NoPlanError(f"No plan exists. {self._why_no_plan(options)}")
        return lowest

    def project(self, centre: np.ndarray, level: float, integer: bool, options: SolverOptions) -> np.ndarray | None:
        """The design closest to the sizes at the `centre` whose cost by the cuts is at most `level`."""
        master, roughly = self._master if integer else self._master.relaxed(), replace(options, gap=_PROJECTION_GAP)
        return master.project(centre[self._free] / self.problem.base_mw, level, roughly, mip_max_nodes=_MAX_NODES // 20)

    def design(self, values: np.ndarray) -> Design:
        """Where the sites make no difference to the running, those nearest the load."""
        full = np.zeros(len(self._kept))
        full[self._kept] = values
        placed = self._sizing.place(self._matrix, full, SolverOptions()) if self.problem.limits is None else None
        return read_design(self._sizing.n, self.problem, self._matrix, full if placed is None else placed)

    def holds_islands(self, design: Design, options: SolverOptions) -> bool:
        """If not, the islands that fail join the model."""
        self.findings = failing_islands(self.problem, design, options)
        if added := self.active_set.add_islands(self.findings):
            self._read_model()
        self.findings = replace(self.findings, examined=self.active_set.islands)
        return not added

    def _why_no_plan(self, options: SolverOptions) -> str:
        if (solution := self._master.program.solve(options)).values is None:
            active_set = self.active_set
            return why_no_plan(
                self.problem,
                self._matrix,
                solution,
                active_set.islands,
                active_set.congested,
                active_set.pairs,
                options,
            )
        return (
            "No design within the technologies' limits serves the load, under its requirements, in every scenario. "
            "Raise those limits, relax a requirement, or price shedding with unserved_per_kwh."
        )

    def _read_model(self) -> None:
        self._matrix = matrix = self._sizing.matrix()
        problem, generators, self._kept = self.problem, self._sizing.n.generators, ~matrix.second_stage
        to_sizes = mw_by_unit(problem, matrix).tolil()
        to_sizes.resize(len(problem.units) + 2, len(self._kept))
        if sized := generators.p_nom_extendable.get(IMPORT, False):
            to_sizes[len(problem.units), int(matrix.columns("Generator-p_nom").sel(name=IMPORT))] = matrix.base
        self._free, linking, mw = sparse.find(to_sizes.tocsr()[:, self._kept])
        grid_mw = 0.0 if sized else generators.p_nom.get(IMPORT, 0.0)
        self._fixed = np.append(problem.units.p_nom * ~problem.units.extendable, [grid_mw, 1.0])

        program = matrix.program.part(matrix.program.touching(~self._kept) == 0, self._kept)
        limited = problem.units.p_nom_max.where(problem.units.extendable & np.isfinite(problem.units.p_nom_max), 0.0)
        self.largest = LARGEST * (self.peak + limited.groupby(problem.units.prototype).first().sum())
        program.upper[linking] = np.minimum(program.upper[linking], self.largest / mw)
        years = len(problem.years)
        self._master = Master(
            program,
            linking,
            self._cuts,
            mw / problem.base_mw,
            years,
            problem.base_price * problem.base_mw * HOURS_PER_YEAR / years / 2,
        )
