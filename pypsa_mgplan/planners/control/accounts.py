"""What simulated designs cost, how far they miss the study's requirements, and one of them as a schedule."""

import numpy as np
import pandas as pd

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.grid.islands.contingencies import lowest_load_anywhere, takes_minimum_load, without_largest
from pypsa_mgplan.grid.islands.guarantee import P
from pypsa_mgplan.grid.units import DUMP, EXPORT, IMPORT, UNSERVED, split_into_sets
from pypsa_mgplan.model.costs import metered_cost
from pypsa_mgplan.model.problem import Problem, Schedule, shedding
from pypsa_mgplan.model.wear import wear_per_mw, wearing
from pypsa_mgplan.planners.control.plant import Plant, Rates, Sizes
from pypsa_mgplan.planners.control.rules import Run
from pypsa_mgplan.requirements.base import AnnualCap, CapacityFloor

_ROUNDING = 1e-8  # of the peak load, and well within the tolerance of every audit


def annual_cost(plant: Plant, sizes: Sizes, run: Run) -> np.ndarray:
    """By design, without wear."""
    problem, weights = plant.problem, plant.problem.objective_weighting
    running = _generated(plant, sizes, run, weights[None], plant.prices)[0]
    running += np.einsum(
        "tu,utd->d", weights[:, None] * plant.marginal_cost[:, plant.is_storage], (-run.stored).clip(0)
    )
    running_mwh = (weights @ run.status).T * plant.sets(sizes)[1]
    running += (running_mwh - (weights @ run.output).T) @ plant.no_load_cost
    metered = metered_cost(problem, run.imported)
    return capital_cost(plant, sizes) + running + metered + problem.fixed_charges - problem.revenue


def capital_cost(plant: Plant, sizes: Sizes) -> np.ndarray:
    problem, units = plant.problem, plant.units
    per_mwh = np.array([problem.energy_cost.get(name, 0.0) for name in units.prototype])
    per_mw = plant.static("capital_cost", np.ones(len(units), bool)) + per_mwh * sizes.max_hours
    cost = (per_mw * sizes.p_nom).sum(axis=1) + (sizes.p_nom > 0) @ units.site_cost.to_numpy(float)
    connection = problem.network.generators.capital_cost.get(IMPORT, 0.0)
    return cost + connection * sizes.grid_mw if connection else cost


def wear_cost(plant: Plant, study: Study, sizes: Sizes, run: Run) -> np.ndarray:
    """By design."""
    weights, technologies, cost = plant.problem.weights, wearing(study), np.zeros(len(sizes.p_nom))
    if not technologies:
        return cost
    hours, use = np.zeros((2, *sizes.p_nom.shape))
    hours[:, plant.is_storage] = sizes.max_hours[:, plant.is_storage] / (1 - plant.static("min_soc", plant.is_storage))
    nameplate = (hours * sizes.p_nom)[:, plant.is_storage]
    use[:, plant.is_storage] = (weights @ (-run.stored).clip(0)).T / nameplate.clip(1e-300)
    use[:, plant.is_set] = (weights @ run.status).T / plant.sets(sizes)[0].clip(1)
    for column, unit in enumerate(plant.units.itertuples()):
        if unit.planned and (technology := technologies.get(unit.technology)):
            per_mw = [
                wear_per_mw(study, technology, *pair) for pair in zip(hours[:, column], use[:, column], strict=True)
            ]
            cost += sizes.p_nom[:, column] * per_mw
    return cost


class Requirements:
    """Those of a problem, as arithmetic on simulated designs."""

    def __init__(self, plant: Plant) -> None:
        self.plant, problem, n, units = plant, plant.problem, plant.problem.network, plant.units
        self.may_shed = not shedding(problem).empty
        self.caps = [
            (
                cap.limit,
                problem.yearly_weights(per_demand=cap.follows == "demand"),
                plant.rates(pd.DataFrame(dict(cap.per_mwh(n)), n.snapshots)),
            )
            for cap in problem.requirements
            if isinstance(cap, AnnualCap)
        ]
        self.floors = [
            (
                floor.limit,
                np.where(plant.is_storage, floor.counts_storage, units.prototype.isin(names)),
                IMPORT in names,
            )
            for floor in problem.requirements
            if isinstance(floor, CapacityFloor)
            for names in [list(floor.generators(n))]
        ]
        self.module = units.p_nom_mod.where(units.extendable & (units.p_nom_mod > 0), np.inf).to_numpy(float)

    def violation(self, sizes: Sizes, run: Run) -> np.ndarray:
        """By design: how far it is from meeting them all, in multiples of the peak load. 0 if it does."""
        plant, problem = self.plant, self.plant.problem
        # A long outage is worse than a short one, but one dark hour must not be lost in the mean.
        short = [run.reserve_missed] if self.may_shed else [run.reserve_missed, run.missed]
        missed = sum(mw.max(axis=0) + mw.mean(axis=0) for mw in short) + run.drained / 24
        for limit, weights, rates in self.caps:
            over = _generated(plant, sizes, run, weights, rates).max(axis=0) - limit
            missed += over.clip(0) / (limit or problem.demand) * problem.base_mw
        for limit, counted, counts_grid in self.floors:
            missed += (limit - sizes.p_nom @ counted - (sizes.grid_mw if counts_grid else 0)).clip(0)
        if problem.guarantee is not None:
            missed += _island_shortfall(plant, sizes)
        if (most := problem.max_units_per_bus) is not None:
            missed += ((sizes.p_nom / self.module).round().sum(axis=1) - most).clip(0) * problem.base_mw
        return np.where(missed > _ROUNDING * problem.base_mw, missed / problem.base_mw, 0.0)


def _island_shortfall(plant: Plant, sizes: Sizes) -> np.ndarray:
    guarantee, units = plant.problem.guarantee, plant.units
    assert guarantee is not None
    count, mw = split_into_sets(sizes.p_nom, units.set_mw.to_numpy(float))
    each = guarantee.firm_capacity_per_mw(units) * mw[..., None]
    tied = (units.sized_apart & ~units.credit_stated).to_numpy()
    each[:, tied, P] = (mw * guarantee.storage_credit(sizes.max_hours, units.efficiency.to_numpy()))[:, tied]
    if units.min_load.any():
        count = count * takes_minimum_load(guarantee, units, count, mw, each[..., P], lowest_load_anywhere(guarantee))
    firm = without_largest(count[:, None], each.swapaxes(1, 2), guarantee.spare_units)
    return (guarantee.critical_demand.sum(axis=0) - firm).clip(0).sum(axis=1)


def credited(problem: Problem, units: pd.DataFrame) -> pd.DataFrame:
    """With what storage whose energy is sized apart counts for in an island."""
    if problem.guarantee is None or not (tied := units.sized_apart & ~units.credit_stated).any():
        return units
    lasting = problem.guarantee.storage_credit(units.max_hours, units.efficiency)
    return units.assign(island_credit=units.island_credit.mask(tied, lasting))


def _generated(plant: Plant, sizes: Sizes, run: Run, weights: np.ndarray, rates: Rates) -> np.ndarray:
    """Σ_t Σ_g weight × rate × p over all generators, by row of `weights` and design."""
    total = np.einsum("wt,tk,ktd->wd", weights, rates.sets, run.output, optimize=True)
    if rates.variable.any():
        forced, p_nom = plant.least[:, plant.is_variable].clip(0), sizes.p_nom[:, plant.is_variable].T
        curtailable = rates.variable * (plant.most[:, plant.is_variable] - forced) @ p_nom
        total += weights @ (rates.variable * forced @ p_nom + curtailable * run.used)
    for rate, mw, way in (
        (rates.imported, run.imported, 1),
        (rates.exported, run.imported, -1),
        (rates.shed, run.missed, 1),
    ):
        if rate.any():
            total += way * weights * rate @ (way * mw).clip(0)
    return total


def schedule_of(plant: Plant, sizes: Sizes, run: Run) -> Schedule:
    """That of the first design."""
    problem, assets = plant.problem, plant.units.asset

    def frame(by_unit: np.ndarray, chosen: np.ndarray) -> pd.DataFrame:
        by_asset = pd.DataFrame(by_unit[..., 0].T, columns=assets[chosen].rename("name"), dtype=float)
        return by_asset.loc[:, (~plant.units.extendable | (sizes.p_nom[0] > 0))[chosen].to_numpy()]

    forced = plant.least.clip(0)
    variable = ((forced + (plant.most - forced) * run.used[:, :1]) * sizes.p_nom[0]).T[plant.is_variable, :, None]
    others = {IMPORT: run.imported.clip(0), EXPORT: run.imported.clip(None, 0), UNSERVED: run.missed, DUMP: -run.dumped}
    p = pd.concat([frame(variable, plant.is_variable), frame(run.output, plant.is_set)], axis=1)
    p = p.assign(**{name: mw[:, 0] for name, mw in others.items() if name in (*problem.network.generators.index, DUMP)})
    given, taken, level = (frame(values.clip(0), plant.is_storage) for values in (-run.stored, run.stored, run.level))
    return Schedule(p, given, taken, level, p.iloc[:, :0], frame(run.status, plant.is_set))
