"""Plans and dispatches under load following or cycle charging."""

from typing import Any

import numpy as np

from pypsa_mgplan.checks.schedule import dark_hours
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.grid.units import IMPORT, LOSSES
from pypsa_mgplan.model.problem import Design, Problem
from pypsa_mgplan.planners.control.accounts import annual_cost, schedule_of, wear_cost
from pypsa_mgplan.planners.control.plant import Plant
from pypsa_mgplan.planners.control.rules import simulate
from pypsa_mgplan.planners.network.audit import Audit
from pypsa_mgplan.planners.network.operation import Outcome


def run_under_rule(problem: Problem, design: Design, rule: str) -> Outcome:
    """A connection that is sized, and has no size yet, gets that of its highest flow."""
    plant = Plant(problem, design.units)
    plant.require_free_sets()
    run = simulate(plant, sizes := plant.sizes_of(design), rule)
    if design.grid_mw is None:
        sizes = sizes._replace(grid_mw=np.abs(run.imported).max(axis=0))
    cost, schedule = float(annual_cost(plant, sizes, run)[0]), schedule_of(plant, sizes, run)
    return Outcome(schedule, float(sizes.grid_mw[0]), True, cost, -np.inf, np.nan, np.zeros((0, 2), int))


def counts_on_foresight(problem: Problem, design: Design) -> bool:
    """Whether it has storage, and no grid that could carry the whole load at every step."""
    if not (design.units.kind == "storage").any():
        return False
    if IMPORT not in problem.network.generators.index:
        return True
    down = (series(problem.network, "Generator", "p_max_pu")[IMPORT] == 0).any()
    is_unlimited = np.isinf(problem.network.generators.p_nom[IMPORT]) or design.grid_mw is None
    return bool(down or not (is_unlimited or design.grid_mw >= problem.total_load.max() - problem.tolerance_mw))


def under_load_following(year: Problem, study: Study, audit: Audit) -> dict[str, Any]:
    """The figures of an audited plan over the `year` under that rule, as one balance with the plan's own losses."""
    n, design = audit.network, audit.design
    losses = -n.generators_t.p[LOSSES].to_numpy() if LOSSES in n.generators_t.p and year is audit.problem else 0.0
    plant = Plant(year, design.units, losses)
    plant.require_free_sets()
    sizes = plant.sizes_of(design)
    if np.isinf(year.network.generators.p_nom.get(IMPORT, 0.0)):
        sizes = sizes._replace(grid_mw=np.array([np.inf]))
    run, weights = simulate(plant, sizes, "load_following"), year.weights

    hours, mwh = (weights @ run.status)[:, 0], (weights @ run.output)[:, 0]
    running_mwh = hours * plant.sets(sizes)[1][0]
    slope, idle = (plant.static(name, plant.is_set) for name in ("fuel_per_kwh", "idle_fuel_per_kw_hour"))
    sets = design.units[plant.is_set].assign(fuel=1e3 * (slope * mwh + idle * running_mwh), hours=hours, kwh=1e3 * mwh)
    totals = sets.groupby("technology", sort=False)[["fuel", "hours", "kwh"]].sum()
    return {
        "annual_cost": (annual_cost(plant, sizes, run) + wear_cost(plant, study, sizes, run))[0],
        "energy_kwh": totals.kwh.to_dict(),
        "fuel": totals.fuel[totals.fuel > 0].to_dict(),
        "running_hours": totals.hours.to_dict(),
        "unserved_kwh": 1e3 * weights @ run.missed[:, 0],
        "dark_hours": dark_hours(year, run.missed[:, 0]),
    }
