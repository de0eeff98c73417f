"""The planning model: PyPSA's own, on one bus, and our constraint families on top."""

from collections.abc import Iterator
from contextlib import contextmanager

import linopy
import pandas as pd
import pypsa

from pypsa_mgplan.grid.units import IMPORT
from pypsa_mgplan.model.assets import one_bus_network
from pypsa_mgplan.model.constraints.connection import (
    define_connection_size,
    define_demand_charges,
)
from pypsa_mgplan.model.constraints.directions import DIRECTION, define_directions
from pypsa_mgplan.model.constraints.ratings import zero
from pypsa_mgplan.model.constraints.siting import define_grid_forming, define_sites
from pypsa_mgplan.model.constraints.storage import define_energy_capacity, define_reserve, define_typical_day_storage
from pypsa_mgplan.model.constraints.tariff import define_tariff, priced_rows
from pypsa_mgplan.model.costs import metered_cost
from pypsa_mgplan.model.problem import Design, Problem
from pypsa_mgplan.requirements.custom import CUSTOM
from pypsa_mgplan.requirements.reserve import RESERVE
from pypsa_mgplan.solvers.algebra import over
from pypsa_mgplan.solvers.matrix import Matrix, PerUnit, Stages

# A binary that allows a large size would allow a small one while it counts as 0 within HiGHS's own tolerance.
_TIGHT_TOLERANCE = 1e-8


def sizing_model(problem: Problem) -> pypsa.Network:
    """What to build, where, and how to run it, before any island or voltage is looked at."""
    n = _dispatch_model(problem, None)
    if problem.units.extendable.any():
        define_sites(n, problem)
    if problem.forming_mvar is not None:
        define_grid_forming(n, problem, problem.forming_mvar)
    return n


def operating_model(problem: Problem, design: Design) -> pypsa.Network:
    """How to run a design."""
    n = _dispatch_model(problem, design)
    if design.units.reserve.any():
        define_reserve(n, over(n.storage_units.reserve, n.storage_units.index.rename("name")))
    return n


def _dispatch_model(problem: Problem, design: Design | None) -> pypsa.Network:
    n = one_bus_network(problem, design)
    if not (n.generators.marginal_cost.any() or n.generators_t.marginal_cost.to_numpy().any()):
        # PyPSA refuses a model in which nothing has a price.
        n.add(
            "Generator", "nothing", bus=n.buses.index[0], marginal_cost=problem.base_price, kind="", co2_kg_per_kwh=0.0
        )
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
    define_directions(n, problem, may_be_integer=design is None)
    if (billing := problem.billing) is not None and billing.determinants and not billing.buys_all:
        define_tariff(n, problem, billing, binary=design is None)
    for requirement in problem.requirements:
        if design is None or requirement.constrains_operation(n):
            requirement.define(n, problem)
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
    offset = problem.fixed_charges - problem.revenue + float((fixed.capital_cost * fixed.p_nom).sum())
    if problem.billing is not None and problem.billing.buys_all:
        offset += metered_cost(problem, problem.total_load)
    stages = Stages(
        second_stage=("Grid-monthly_peak", "Tariff-", "TypicalDay-", "Calendar-", DIRECTION, CUSTOM),
        coupling=tuple(name for requirement in problem.requirements for name in requirement.coupling_rows)
        + priced_rows(problem.billing),
        soft=("Bus-nodal_balance", "Network-limit", RESERVE, CUSTOM),
    )
    shares = ("Islanding-v_sq", "Islanding-voltage_drop", f"{DIRECTION}meter", f"{DIRECTION}storage")
    per_unit = PerUnit(problem.base_mw, ("Site-per_bus", "Site-kept", *shares))
    if {"Site-built", "Islanding-counted-runs"} & set(n.model.variables):
        return Matrix(n.model, offset, stages, per_unit, _TIGHT_TOLERANCE)
    return Matrix(n.model, offset, stages, per_unit)


@contextmanager
def temporarily(m: linopy.Model) -> Iterator[None]:
    """Take out again whatever is added to the model inside the block."""
    variables, constraints = set(m.variables), set(m.constraints)
    try:
        yield
    finally:
        m.remove_constraints([name for name in m.constraints if name not in constraints])
        for name in [name for name in m.variables if name not in variables]:
            m.variables.remove(name)
