"""The master problem's own program: what may be built and at what cost, under planes that bound each year's running."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_mgplan.errors import NoPlanError
from pypsa_mgplan.network.adequacy import Findings
from pypsa_mgplan.network.problem import Design, Problem
from pypsa_mgplan.network.units import IMPORT
from pypsa_mgplan.planners.decomposition import operating_columns
from pypsa_mgplan.planners.diagnosis import why_no_plan
from pypsa_mgplan.planners.island_search import failing_islands
from pypsa_mgplan.planners.program import Effort, Program, Solution
from pypsa_mgplan.planners.readout import read_design
from pypsa_mgplan.planners.sizing import Focus, Sizing

LARGEST = 100  # times the peak load: where a size stops if nothing else stops it
_MOST_NODES = 2_000


def capital_cost(problem: Problem, design: Design) -> float:
    """The part of a design's annual cost that no scenario changes."""
    n = problem.network
    per_mw = n.generators.capital_cost.to_dict() | n.storage_units.capital_cost.to_dict()
    units = design.units.p_nom @ design.units.prototype.map(per_mw).astype(float) + design.units.site_cost.sum()
    return float(units + per_mw.get(IMPORT, 0.0) * (design.grid_mw or 0.0) + problem.fixed_charges)


class FirstStage:
    """Its solutions hold the design's own columns, then each year's running cost in units of `scale`."""

    def __init__(self, problem: Problem, focus: Focus) -> None:
        self.problem, self.focus, self.years = problem, focus, len(problem.years)
        one_step = problem.network.copy(snapshots=problem.network.snapshots[:1])
        unused: dict = dict.fromkeys(["limits", "max_exchange", "calendar", "retail", "year"])
        self._sizing = Sizing(replace(problem, network=one_step, **unused), focus)
        self.peak = problem.total_load.max()
        self.scale = 100 * problem.demand / self.years
        self._planes: list[np.ndarray] = []  # each is at most zero, on the sizes and the years' costs
        self.findings = Findings()
        self._read_model()

    def sizes(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(self._to_sizes @ values[: self._to_sizes.shape[1]] + self._fixed, 0.0)

    def capital(self, values: np.ndarray) -> float:
        return float(self._own.cost @ values[: len(self._own.cost)] + self._own.offset)

    @property
    def has_whole_units(self) -> bool:
        return bool(self._own.integer.any())

    def add_plane(self, year: int | None, value: float, slope: np.ndarray, at: np.ndarray) -> None:
        """Under a year's running cost; or with no year, under a shortfall that must be zero."""
        costs = np.zeros(self.years) if year is None else -self.scale * np.eye(self.years)[year]
        plane = np.concatenate([slope[:-1], [value - slope[:-1] @ at[:-1]], costs])
        self._planes.append(
            plane / max(np.abs(np.delete(plane, len(slope) - 1)).max() if year is None else self.scale, 1e-6)
        )

    def lowest(self, whole: bool, effort: Effort) -> Solution:
        lowest = self._program(whole).solve(effort, mip_max_nodes=_MOST_NODES)
        if lowest.status == "infeasible":
            raise NoPlanError(f"No plan exists. {self._why_no_plan(effort)}")
        return replace(lowest, cost=lowest.cost * self.scale, bound=lowest.bound * self.scale)

    def nearest(self, centre: np.ndarray, level: float, whole: bool, effort: Effort) -> np.ndarray | None:
        """The design closest to the sizes at the `centre` whose cost by the planes is at most `level`."""
        program = self._program(whole)
        if np.isfinite(level):
            program = program.with_rows(
                program.cost[None], np.array([-np.inf]), np.array([level / self.scale - program.offset])
            )
        free = np.flatnonzero(abs(self._to_sizes).sum(axis=1))
        rows = sparse.hstack([self._to_sizes[free], sparse.csr_array((len(free), self.years))])
        program = replace(program, cost=0 * program.cost, offset=0.0).with_rows(rows, centre[free], centre[free])
        away = program.slack(np.arange(len(program.row_upper)) >= len(program.row_upper) - len(free))
        program = program.with_columns(away, np.ones(away.shape[1]) / self.peak)
        return program.solve(replace(effort, gap=0.3), mip_max_nodes=_MOST_NODES // 20).values

    def design(self, values: np.ndarray) -> Design:
        """Where the sites make no difference to the running, those nearest the load."""
        full = np.zeros(len(self._kept))
        full[self._kept] = values[: len(self._own.cost)]
        placed = self._sizing.place(self._matrix, full, Effort()) if self.problem.limits is None else None
        return read_design(self._sizing.n, self.problem, self._matrix, full if placed is None else placed)

    def holds_islands(self, design: Design, effort: Effort) -> bool:
        """If not, the islands that fail join the model."""
        self.findings = failing_islands(self.problem, design, effort)
        if added := self.focus.add_islands(self.findings):
            self._read_model()
        self.findings = replace(self.findings, examined=self.focus.islands)
        return not added

    def _program(self, whole: bool) -> Program:
        own = replace(self._own, cost=self._own.cost / self.scale, offset=self._own.offset / self.scale)
        program = own.with_columns(sparse.csr_array((len(own.row_upper), self.years)), np.ones(self.years), -np.inf)
        if self._planes:
            on_sizes, on_costs = np.hsplit(np.array(self._planes), [len(self._fixed)])
            rows = np.hstack([on_sizes @ self._to_sizes, on_costs])
            program = program.with_rows(
                np.where(np.abs(rows) > 1e-9, rows, 0), np.full(len(rows), -np.inf), -on_sizes @ self._fixed
            )
        return program if whole else program.relaxed()

    def _why_no_plan(self, effort: Effort) -> str:
        if (own := self._own.solve(effort)).values is None:
            return why_no_plan(
                self.problem, self._matrix, own, self.focus.islands, self.focus.congested, self.focus.pairs, effort
            )
        return (
            "No design within the technologies' limits serves the load, under its requirements, in every scenario. "
            "Raise those limits, relax a requirement, or price shedding with unserved_per_kwh."
        )

    def _read_model(self) -> None:
        self._matrix = matrix = self._sizing.matrix()
        units, generators, self._kept = self.problem.units, self._sizing.n.generators, ~operating_columns(matrix)
        own = matrix.program.part(matrix.program.touching(~self._kept) == 0, self._kept)
        to_sizes = sparse.lil_array((len(units) + 2, len(self._kept)))
        for name, mw in (("Site-n_mod", units.p_nom_mod), ("Site-p_nom", 0 * units.p_nom_mod + 1)):
            if name in matrix:
                sites = matrix.columns(name).to_pandas()
                to_sizes[units.index.get_indexer(sites.index), sites.to_numpy()] = mw[sites.index].to_numpy()
        if sized := generators.p_nom_extendable.get(IMPORT, False):
            to_sizes[len(units), int(matrix.columns("Generator-p_nom").sel(name=IMPORT))] = 1.0
        self._to_sizes = to_sizes.tocsr()[:, self._kept]
        self._fixed = np.append(
            units.p_nom * ~units.extendable, [0.0 if sized else generators.p_nom.get(IMPORT, 0.0), 1.0]
        )
        mw = self._to_sizes.sum(axis=0)
        self._own = replace(
            own, upper=np.where(mw > 0, np.minimum(own.upper, LARGEST * self.peak / mw.clip(1e-12)), own.upper)
        )
