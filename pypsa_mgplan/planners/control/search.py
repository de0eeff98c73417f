"""The cheapest design under a rule, by differential evolution from the linear optimum.

A rule's cost jumps wherever one more set starts, so it has no useful gradient, and a simulation of a whole population
takes little longer than that of one design. The number of sets divides the sizes into basins that are far apart, so the
population starts in several of them. This is a heuristic; the linear optimum bounds what it can miss.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import differential_evolution

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.grid.units import IMPORT
from pypsa_mgplan.model.problem import Design
from pypsa_mgplan.model.technologies import MOST_HOURS
from pypsa_mgplan.planners.control.accounts import Requirements, annual_cost, credited, wear_cost
from pypsa_mgplan.planners.control.plant import Plant, Sizes
from pypsa_mgplan.planners.control.rules import simulate
from pypsa_mgplan.solvers.program import SolverOptions

MAX_GENERATIONS = 150
_PER_VARIABLE, _LEAST_POPULATION = 8, 24
_SPREAD = 3e-4  # of the population's costs, at which the search ends
_SCATTER = 0.35  # of the first population around the linear optimum, as a logarithm
_WIDEST = 30  # a size may be this many times its usual one
_PAST_LIMIT = 0.1  # of a usual size: the search may pass a limit by this much, and so comes to rest exactly on it


class Best(NamedTuple):
    design: Design
    cost: float
    feasible: bool
    finished: bool


class _Variables:
    """The MW of each new unit, the MWh of storage that is sized apart, and the MW of a connection that is sized."""

    def __init__(self, plant: Plant, start: Design) -> None:
        self.plant, self.fixed, units, peak = plant, plant.sizes_of(start), plant.units, plant.problem.base_mw
        self.new = (units.extendable & (units.p_nom_max > 0)).to_numpy()
        self.apart = self.new & units.sized_apart.to_numpy()
        generators = plant.problem.network.generators
        if not (sized := bool(generators.p_nom_extendable.get(IMPORT, False))):
            self.fixed = self.fixed._replace(grid_mw=np.array([generators.p_nom.get(IMPORT, 0.0)]))
        p_nom, grid_mw = self.fixed.p_nom[0], self.fixed.grid_mw[:sized]
        self.start = np.concatenate([p_nom[self.new], (p_nom * self.fixed.max_hours[0])[self.apart], grid_mw])
        self.usual = np.maximum(
            self.start, peak * np.repeat([0.25, 1, 0.25], [self.new.sum(), self.apart.sum(), sized])
        )

        def padded(of_units: np.ndarray, rest: float) -> np.ndarray:
            return np.append(of_units, np.full(len(self.start) - len(of_units), rest))

        self.module, self.smallest = (
            padded(units[name][self.new].to_numpy(float), 0) for name in ("p_nom_mod", "site_min")
        )
        self.lower = padded(plant.static("p_nom_min", self.new), 0)
        self.upper = padded(units.p_nom_max[self.new].to_numpy(float), np.inf)
        self.is_set = padded(plant.is_set[self.new], 0).astype(bool)
        self.usual = np.minimum(np.maximum(self.usual, np.maximum(self.module, self.smallest)), self.upper)
        self.upper = np.minimum(self.upper, _WIDEST * self.usual)
        # More sets than the peak and its reserve need would never run, and would only slow the simulation.
        reserve, derating = plant.reserve(self.fixed), plant.derating[self.new[plant.is_set]]
        self.enough = 1.05 * (plant.load + (0 if reserve is None else reserve[:, 0])).max() / derating
        most = 1.5 * np.maximum(self.enough, self.usual[self.is_set]) + self.module[self.is_set]
        self.upper[self.is_set] = np.minimum(self.upper[self.is_set], most)
        self._step = np.where(self.module > 0, self.module, 1e-9 * peak)

    @property
    def bounds(self) -> np.ndarray:
        margin = np.maximum(_PAST_LIMIT * self.usual, self.module / 2)
        return np.column_stack([self.lower - margin, self.upper + margin])

    def sizes(self, points: np.ndarray) -> Sizes:
        """The nearest that may be built."""
        least, most = np.ceil(self.lower / self._step - 1e-6), np.floor(self.upper / self._step + 1e-6)
        smallest, steps = np.ceil(self.smallest / self._step - 1e-6), (points / self._step).round()
        steps = np.where(steps < smallest / 2, 0, np.maximum(steps, smallest)).clip(least, most)
        mw, mwh, grid_mw = np.split(steps * self._step, np.cumsum([self.new.sum(), self.apart.sum()]), axis=1)
        p_nom, max_hours, fixed_grid = (values.repeat(len(points), axis=0) for values in self.fixed)
        p_nom[:, self.new] = mw
        max_hours[:, self.apart] = (mwh / p_nom[:, self.apart].clip(1e-300)).clip(1e-6, MOST_HOURS)
        return Sizes(p_nom, max_hours, grid_mw[:, 0] if grid_mw.size else fixed_grid)

    def population(self, rng: np.random.Generator) -> np.ndarray:
        """Around the start. The sets range from its own, which count on foresight, to enough for the peak alone."""
        count = max(_PER_VARIABLE * len(self.start), _LEAST_POPULATION)
        centre = np.where(self.start > 0, self.start, self.usual * (rng.random((count, len(self.start))) - 0.5))
        points = centre * np.exp(_SCATTER * rng.standard_normal(centre.shape))
        if self.is_set.any():
            shares = rng.dirichlet(np.full(self.is_set.sum(), 0.5), count)
            ample = self.enough * shares + self.module[self.is_set] / 2
            towards = rng.uniform(0, 1.3, (count, 1)).clip(0, 1)
            points[:, self.is_set] = self.start[self.is_set] * (1 - towards) + ample * towards
        points[0] = self.start
        return points.clip(*self.bounds.T)


def cheapest_design(plant: Plant, study: Study, rule: str, start: Design, options: SolverOptions) -> Best:
    """If none is found that meets every requirement, the one that comes closest."""
    variables, requirements, rng = _Variables(plant, start), Requirements(plant), np.random.default_rng(study.seed)

    def judged(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        run = simulate(plant, sizes := variables.sizes(points), rule)
        return annual_cost(plant, sizes, run) + wear_cost(plant, study, sizes, run), requirements.violation(sizes, run)

    point, finished = variables.start, True
    if len(point):
        population = variables.population(rng)
        scale = float(np.abs(judged(population[:1])[0][0])) + plant.problem.base_price * plant.problem.demand / 100

        def objective(points: np.ndarray) -> np.ndarray:
            # Any design that meets the requirements beats any that does not.
            cost, missed = judged(points.T)
            return np.where(missed > 0, 1e3 * (1 + missed) + 1e-3 * cost / scale, cost / scale)

        evolved = differential_evolution(
            objective, variables.bounds, strategy="currenttobest1bin", maxiter=MAX_GENERATIONS, tol=0, atol=_SPREAD,
            mutation=(0.5, 0.9), recombination=0.9, rng=rng, callback=lambda *_: not options.may_improve, polish=False,
            init=population, updating="deferred", vectorized=True,
        )  # fmt: skip
        point, finished = evolved.x, evolved.success or evolved.nit == MAX_GENERATIONS
    (cost,), (missed,) = judged(point[None])
    design = plant.design_of(variables.sizes(point[None]))
    return Best(replace(design, units=credited(plant.problem, design.units)), cost, not missed, finished)
