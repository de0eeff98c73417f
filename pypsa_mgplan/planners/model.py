"""The planning model: PyPSA's own, on one bus, and our constraint families on top."""

from collections.abc import Iterator
from contextlib import contextmanager

import linopy
import pandas as pd
import pypsa

from pypsa_mgplan.constraints.algebra import over
from pypsa_mgplan.constraints.exchange import define_renewable_floor
from pypsa_mgplan.constraints.grid import (
    define_annual_limit,
    define_connection_size,
    define_demand_charges,
    define_firm_capacity,
    define_installed_capacity,
)
from pypsa_mgplan.constraints.requirement import zero
from pypsa_mgplan.constraints.siting import define_grid_forming, define_sites
from pypsa_mgplan.constraints.storage import define_energy_capacity, define_reserve, define_typical_day_storage
from pypsa_mgplan.network.assets import one_bus_network
from pypsa_mgplan.network.problem import Design, Problem
from pypsa_mgplan.network.units import EXPORT, IMPORT
from pypsa_mgplan.planners.program import Matrix


def sizing_model(problem: Problem) -> pypsa.Network:
    """What to build, where, and how to run it, before any island or voltage is looked at."""
    n = _dispatch_model(problem, None)
    if problem.min_renewable:
        define_renewable_floor(n, n.generators.query("kind == 'renewable'").index, problem.min_renewable, "Exchange")
    if problem.min_firm:
        define_firm_capacity(n, problem.min_firm)
    if problem.min_installed:
        define_installed_capacity(n, problem.min_installed)
    if problem.units.extendable.any():
        define_sites(n, problem)
    if problem.forming_mvar is not None:
        define_grid_forming(n, problem, problem.forming_mvar)
    return n


def operating_model(problem: Problem, design: Design) -> pypsa.Network:
    """How to run a design."""
    n = _dispatch_model(problem, design)
    if design.grid_mw is None and problem.min_firm:
        define_firm_capacity(n, problem.min_firm)
    if design.units.reserve.any():
        define_reserve(n, over(n.storage_units.reserve, n.storage_units.index.rename("name")))
    return n


def _dispatch_model(problem: Problem, design: Design | None) -> pypsa.Network:
    n = one_bus_network(problem, design)
    if not (n.generators.marginal_cost.any() or n.generators_t.marginal_cost.to_numpy().any()):
        # PyPSA refuses a model in which nothing has a price.
        n.add("Generator", "nothing", bus=n.buses.index[0], marginal_cost=1.0, kind="", co2_kg_per_kwh=0.0)
    n.optimize.create_model(include_objective_constant=False, consistency_check=False)
    zero(n.model)

    if design is None and (energy_cost := _energy_cost_by_asset(problem)):
        define_energy_capacity(n, energy_cost)
    if (problem.calendar is not None or len(problem.years) > 1) and len(n.storage_units):
        define_typical_day_storage(n, problem)
    if n.generators.p_nom_extendable.get(IMPORT, False):
        define_connection_size(n)
    if problem.months:
        define_demand_charges(n, problem.months)
    of_demand, absolute = problem.yearly_weights(per_demand=True), problem.yearly_weights(per_demand=False)
    if problem.max_exchange is not None:
        define_annual_limit(
            n, of_demand, pd.Series({IMPORT: 1.0, EXPORT: -1.0}), problem.max_exchange, "Exchange-limit"
        )
    if problem.max_emissions is not None:
        define_annual_limit(n, absolute, n.generators.co2_kg_per_kwh, problem.max_emissions, "Emission-limit")
    if problem.max_unserved is not None:
        shed = 1.0 * (n.generators.kind == "unserved")
        define_annual_limit(n, of_demand, shed, problem.max_unserved, "Unserved-limit")
    return n


def _energy_cost_by_asset(problem: Problem) -> dict[str, float]:
    apart = problem.units[problem.units.sized_apart]
    return {
        asset: problem.energy_cost[prototype] for asset, prototype in zip(apart.asset, apart.prototype, strict=True)
    }


def matrix_of(n: pypsa.Network, problem: Problem) -> Matrix:
    """The model's matrix, with the costs that no decision changes as its offset."""
    assets = pd.concat([n.generators, n.storage_units] if len(n.storage_units) else [n.generators])
    fixed = assets[~assets.p_nom_extendable.astype(bool)]
    return Matrix(n.model, problem.fixed_charges - problem.revenue + float(fixed.capital_cost @ fixed.p_nom))


@contextmanager
def for_now(m: linopy.Model) -> Iterator[None]:
    """Take out again whatever is added to the model inside the block."""
    variables, constraints = set(m.variables), set(m.constraints)
    try:
        yield
    finally:
        m.remove_constraints([name for name in m.constraints if name not in constraints])
        for name in [name for name in m.variables if name not in variables]:
            m.variables.remove(name)
