"""The annual cost of a planned network, by plain arithmetic."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.grid.attributes import attribute, series
from pypsa_mgplan.grid.units import EXPORT, IMPORT
from pypsa_mgplan.model.finance import horizon_of
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.model.sets import unused_running_mw


def net_import(p: pd.DataFrame) -> np.ndarray:
    """By step, from the generators' dispatch."""
    return p.reindex(columns=[IMPORT, EXPORT], fill_value=0.0).sum(axis=1).to_numpy(float)


def metered_charges(problem: Problem, net: np.ndarray) -> dict[str, Any]:
    """What a `net` import costs a year beyond its price by step. It may have a second axis, of designs."""
    charges = {"demand charges": sum(month.price * net[month.steps].max(axis=0).clip(0) for month in problem.months)}
    for steps, weight in problem.billed_years if problem.billing else ():
        for name, charge in tariff_charges(problem, net, steps).items():
            charges[name] = charges.get(name, 0.0) + weight * charge
    return charges


def tariff_charges(problem: Problem, net: np.ndarray, steps: np.ndarray, as_modelled: bool = False) -> dict[str, Any]:
    """Those of `grid.tariff` in the year of these `steps`, at its stated rates."""
    if (billing := problem.billing) is None:
        return {}
    flow = (problem.total_load if billing.buys_all else net)[steps]
    imports, exports = flow.clip(0), (-flow).clip(0)
    determinants = billing.values(imports, exports, as_modelled)
    return {name: charge.at(imports, exports, determinants) for name, charge in billing.charges.items()}


def beyond_model(problem: Problem, net: np.ndarray) -> float:
    """What the bill for a `net` import has, and a linear model of it lacks."""
    if problem.billing is None or problem.billing.buys_all or problem.controller != "optimal":
        return 0.0
    return sum(
        sign * weight * sum(tariff_charges(problem, net, steps, as_modelled).values())
        for steps, weight in problem.billed_years
        for sign, as_modelled in ((1, False), (-1, True))
    )


def metered_cost(problem: Problem, net: np.ndarray) -> Any:
    return sum(metered_charges(problem, net).values())


def no_load_costs(n: pypsa.Network) -> pd.Series:
    """By generator: what its sets cost a year beyond their output at the full-load price."""
    unused = n.snapshot_weightings.objective @ unused_running_mw(n)
    return unused.reindex(n.generators.index, fill_value=0.0) * attribute(n, "Generator", "no_load_cost")


def annual_costs(problem: Problem, n: pypsa.Network) -> pd.DataFrame:
    """`capital` (annuity and fixed O&M) and `running` cost per year, by carrier and kind of charge."""
    weights = n.snapshot_weightings.objective
    tables = []
    for component, output in (("Generator", n.generators_t.p), ("StorageUnit", n.storage_units_t.p_dispatch)):
        static = n.c[component].static
        running = weights @ (output * series(n, component, "marginal_cost"))
        if component == "Generator":
            running += no_load_costs(n)
        costs = pd.DataFrame({"capital": static.capital_cost * static.p_nom_opt, "running": running})
        tables.append(costs.astype(float).groupby(static.carrier.astype(object)).sum())
    charges = metered_charges(problem, net_import(n.generators_t.p)) | {"fixed charges": problem.fixed_charges}
    charges["retail revenue"] = -problem.revenue
    tables.append(pd.DataFrame({"capital": 0.0, "running": charges}))
    costs = pd.concat(tables).groupby(level=0, sort=False).sum()
    return costs[costs.any(axis=1)]


def revenue(problem: Problem, shed: np.ndarray) -> float:
    """What the customers pay a year for the load that is served. `shed` is in MW by step."""
    return (
        0.0
        if problem.retail is None
        else problem.revenue - float(problem.objective_weighting @ (problem.retail * shed))
    )


def cost_per_kwh(problem: Problem, study: Study, annual_cost: float, shed: np.ndarray) -> float:
    """The levelised cost of the energy that is delivered, before sales to customers."""
    delivered = problem.demand - problem.weights @ shed
    if (horizon := horizon_of(study)) is not None:
        delivered *= horizon.discounted_load
    return (annual_cost + revenue(problem, shed)) / (1e3 * delivered) if delivered > 0 else np.nan
