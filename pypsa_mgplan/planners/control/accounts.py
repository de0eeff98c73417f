"""What simulated designs cost, how far they miss the study's requirements, and one of them as a schedule."""

import numpy as np
import pandas as pd

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.grid.units import DUMP, EXPORT, IMPORT, UNSERVED
from pypsa_mgplan.model.problem import Problem, Schedule, shedding
from pypsa_mgplan.model.wear import wear_per_mw, wearing
from pypsa_mgplan.planners.control.plant import Plant, Sizes
from pypsa_mgplan.planners.control.rules import Run
from pypsa_mgplan.requirements.base import AnnualCap, CapacityFloor


def annual_cost(plant: Plant, sizes: Sizes, run: Run) -> np.ndarray:
    """By design, without wear."""
    problem, weights = plant.problem, plant.problem.objective_weighting
    prices = series(problem.network, "Generator", "marginal_cost")
    running = _generated(plant, sizes, run, weights[None], prices)[0]
    running += np.einsum(
        "tu,utd->d", weights[:, None] * plant.marginal_cost[:, plant.is_storage], (-run.stored).clip(0)
    )
    running_mwh = (weights @ run.status).T * plant.sets(sizes)[1]
    running += (running_mwh - (weights @ run.output).T) @ plant.no_load_cost
    peaks = sum(month.price * run.imported[month.steps].max(axis=0).clip(0) for month in problem.months)
    return capital_cost(plant, sizes) + running + peaks + problem.fixed_charges - problem.revenue


def capital_cost(plant: Plant, sizes: Sizes) -> np.ndarray:
    problem, units = plant.problem, plant.units
    per_mwh = units.prototype.map(problem.energy_cost).astype(float).fillna(0.0).to_numpy()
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


def violation(plant: Plant, sizes: Sizes, run: Run) -> np.ndarray:
    """By design: how far it is from meeting every requirement, in multiples of the peak load. 0 if it meets them."""
    problem, n = plant.problem, plant.problem.network
    # A long outage is worse than a short one, but one dark hour must not be lost in the mean.
    short = [run.reserve_missed, *[run.missed] * shedding(problem).empty]
    missed = sum(mw.max(axis=0) + mw.mean(axis=0) for mw in short) + run.drained / 24
    for requirement in problem.requirements:
        if isinstance(requirement, AnnualCap):
            rows = problem.yearly_weights(per_demand=requirement.follows == "demand")
            per_mwh = pd.DataFrame(dict(requirement.per_mwh(n)), n.snapshots)
            over = _generated(plant, sizes, run, rows, per_mwh).max(axis=0) - requirement.limit
            missed += over.clip(0) / (requirement.limit or problem.demand) * problem.base_mw
        elif isinstance(requirement, CapacityFloor):
            counted = list(requirement.generators(n))
            chosen = np.where(plant.is_storage, requirement.counts_storage, plant.units.prototype.isin(counted))
            missed += (requirement.limit - sizes.p_nom @ chosen - (sizes.grid_mw if IMPORT in counted else 0)).clip(0)
    if problem.guarantee is not None:
        missed += _island_shortfall(plant, sizes)
    if problem.max_units_per_bus is not None:
        module = plant.units.p_nom_mod.where(plant.units.extendable & (plant.units.p_nom_mod > 0), np.inf).to_numpy()
        missed += ((sizes.p_nom / module).round().sum(axis=1) - problem.max_units_per_bus).clip(0) * problem.base_mw
    return np.where(missed > problem.tolerance_mw / 100, missed / problem.base_mw, 0.0)


def _island_shortfall(plant: Plant, sizes: Sizes) -> np.ndarray:
    guarantee = plant.problem.guarantee
    assert guarantee is not None
    designs = (Sizes(*(values[[row]] for values in sizes)) for row in range(len(sizes.p_nom)))
    firm = np.array([guarantee.firm_capacity(credited(plant.problem, plant.design_of(one).units)) for one in designs])
    return (guarantee.critical_demand - firm).sum(axis=1).clip(0).sum(axis=1)


def credited(problem: Problem, units: pd.DataFrame) -> pd.DataFrame:
    """With what storage whose energy is sized apart counts for in an island."""
    if problem.guarantee is None or not (tied := units.sized_apart & ~units.credit_stated).any():
        return units
    lasting = (units.max_hours * units.efficiency / problem.guarantee.duration_hours).clip(upper=1.0)
    return units.assign(island_credit=units.island_credit.mask(tied, lasting))


def _generated(plant: Plant, sizes: Sizes, run: Run, weights: np.ndarray, per_mwh: pd.DataFrame) -> np.ndarray:
    """Σ_t Σ_g weight × `per_mwh` × p over all generators, by row of `weights` and design."""
    variable, sets = (
        per_mwh[plant.units.prototype[kind]].to_numpy(float) for kind in (plant.is_variable, plant.is_set)
    )
    forced = plant.least[:, plant.is_variable].clip(0)
    curtailable, p_nom = plant.most[:, plant.is_variable] - forced, sizes.p_nom[:, plant.is_variable]
    per_hour = (variable * forced) @ p_nom.T + (variable * curtailable) @ p_nom.T * run.used if variable.any() else 0.0
    per_hour += np.einsum("tk,ktd->td", sets, run.output)
    shed = [(name, run.missed) for name in shedding(plant.problem).index[:1]]
    for name, mw in ((IMPORT, run.imported), (EXPORT, -run.imported), *shed):
        if name in per_mwh and per_mwh[name].any():
            per_hour += per_mwh[[name]].to_numpy(float) * mw.clip(0) * (-1 if name == EXPORT else 1)
    return weights @ per_hour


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
