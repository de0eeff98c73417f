"""What a plan is compared with: what exists and the grid, under no requirement."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_mgplan.checks.power_flow import Operated, PowerFlow
from pypsa_mgplan.clock import OPTIONAL, OutOfTimeError, require_time
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import InputError, NoPlanError
from pypsa_mgplan.grid.units import IMPORT
from pypsa_mgplan.model.assets import planned_network
from pypsa_mgplan.model.costs import annual_costs, beyond_model, cost_per_kwh, metered_cost, net_import
from pypsa_mgplan.model.finance import annuity, capital_factor, project_of
from pypsa_mgplan.model.finance.cash_flow import CashFlow, cash_flow
from pypsa_mgplan.model.grid_connection import is_sized
from pypsa_mgplan.model.problem import Design, Problem, Schedule, shedding
from pypsa_mgplan.model.wear import add_wear
from pypsa_mgplan.planners.base import solver_options
from pypsa_mgplan.planners.control.plant import Plant
from pypsa_mgplan.planners.control.search import cheapest_design
from pypsa_mgplan.planners.network.audit import Audit
from pypsa_mgplan.planners.network.commitment import has_sets
from pypsa_mgplan.planners.network.sizing import ActiveSet, Sizing
from pypsa_mgplan.planners.network.under_rule import run_under_rule
from pypsa_mgplan.solvers.program import SolverOptions


class Usual(NamedTuple):
    figures: dict[str, Any]
    cash_flow: CashFlow | None = None  # under `finance`
    net_import: np.ndarray | None = None  # by step, with the losses


def business_as_usual(audit: Audit, study: Study, annual_cost: float, power_flow: PowerFlow) -> Usual:
    """What exists and the grid serve the load, under no requirement. Off the grid, dispatchable units may be built."""
    problem, units = audit.problem, audit.problem.units
    off_grid = study.grid is None or study.grid.capacity_kw == 0
    weak = IMPORT in problem.network.generators_t.p_max_pu
    allowed = ~units.extendable | ((off_grid or weak) & (units.kind == "dispatchable") & ~units.asset.duplicated())
    unconstrained: dict[str, Any] = dict.fromkeys(["limits", "guarantee", "max_units_per_bus", "forming_mvar"])
    kept = tuple(requirement for requirement in problem.requirements if requirement.in_business_as_usual)
    usual = replace(problem, units=units[allowed], requirements=kept, **unconstrained)
    meaning = (
        "dispatchable units alone" if off_grid else f"the grid and {'dispatchable units' if weak else 'what exists'}"
    )
    if (usual_run := _run_as_usual(usual, study)) is None:
        finding = f"{meaning.capitalize()} cannot serve the load."
        return Usual({"meaning": meaning, "annual_cost": None, "finding": finding})

    design, schedule, cost = usual_run
    net, lost, flow = net_import(schedule.p), np.zeros(len(problem.weights)), None
    if audit.run.limits is not None:  # the plan pays for its losses, so this must too
        if design.units.empty and shedding(problem).empty and problem is power_flow.problem:
            lost = power_flow.without_plan.lost.real
        else:
            state = Operated.by_plan(usual, design, schedule)
            lost = power_flow.solve(state, False, solver_options(study, OPTIONAL).deadline).lost.real
        cost += problem.objective_weighting @ (lost * problem.network.generators_t.marginal_cost[IMPORT].to_numpy())
        cost += metered_cost(problem, net + lost) - metered_cost(problem, net)
    if study.finance is not None and (project := project_of(study)):
        add_wear(n := planned_network(usual, design, schedule), study)
        if lost.any():
            n.generators_t.p[IMPORT] += lost
        cost, flow = annual_costs(usual, n).to_numpy().sum(), cash_flow(usual, study, project, design, n)
    invested, repayment = investment(problem, study, audit.design) - investment(problem, study, design)
    saving, years = cost - annual_cost, study.horizon.years if study.horizon else study.project_years
    figures = {
        "meaning": meaning,
        "annual_cost": cost,
        "cost_per_kwh": cost_per_kwh(
            problem, study, cost, schedule.p[shedding(problem).index].sum(axis=1).to_numpy(float)
        ),
        "annual_saving": saving,
        "net_present_value": saving / annuity(study.discount_rate, years),
        "project_years": years,
        "payback_years": invested / (saving + repayment)
        if invested > 0 and saving + repayment > 1e-6 * invested
        else None,
    }
    return Usual(figures, flow, net + lost)


def time_left(study: Study) -> SolverOptions:
    require_time((options := solver_options(study, OPTIONAL)).deadline)
    return options


def _run_as_usual(problem: Problem, study: Study) -> tuple[Design, Schedule, float] | None:
    if problem.controller != "optimal" or (has_sets(problem) and problem.calendar is None):
        with suppress(InputError):  # no rule can run what exists
            return _under_rule(problem, study)
    generators, units, load = problem.network.generators, problem.units, problem.total_load
    suppliers = [*units.asset, *shedding(problem).index, *generators.index.intersection([IMPORT])]
    any_size = (units.extendable & (units.p_nom_mod == 0) & (units.site_min == 0)).all()
    if len(suppliers) != 1 or load.min() < 0 or not any_size or suppliers[0] in problem.network.generators_t.p_max_pu:
        try:
            plan = Sizing(problem, ActiveSet()).solve(time_left(study))
        except OutOfTimeError:
            raise
        except NoPlanError:
            return None
        return plan.design, plan.schedule, plan.cost + beyond_model(problem, net_import(plan.schedule.p))

    # One supplier carries the whole load: there is nothing to decide, and no model is worth building.
    supplier = generators.loc[suppliers[0]]
    size = max(load.max(), supplier.p_nom_min) if supplier.p_nom_extendable else supplier.p_nom
    if load.max() > min(size, supplier.p_nom_max) * (1 + 1e-9):
        return None
    size = size if np.isfinite(size) else load.max()
    design, idle = Design(units.assign(p_nom=size), size * units.empty), pd.DataFrame(index=range(len(load)))
    schedule = Schedule(idle.assign(**{suppliers[0]: load}), idle, idle, idle, idle)
    return design, schedule, annual_costs(problem, planned_network(problem, design, schedule)).to_numpy().sum()


def _under_rule(problem: Problem, study: Study) -> tuple[Design, Schedule, float] | None:
    """Sets without a plan have no forecast either."""
    rule = "load_following" if problem.controller == "optimal" else problem.controller
    plant, units, peak = Plant(problem, problem.units), problem.units, problem.total_load.max()
    plant.require_free_sets()
    start = Design(units.assign(p_nom=units.p_nom.mask(units.extendable, peak / max(units.extendable.sum(), 1))), peak)
    if not (best := cheapest_design(plant, study, rule, start, time_left(study))).feasible:
        return None
    return best.design, run_under_rule(problem, best.design, rule).schedule, best.cost


def investment(problem: Problem, study: Study, design: Design) -> pd.Series:
    """What a design costs to buy, and the annual repayment of that."""
    bought = []
    for unit in design.units[design.units.planned].itertuples():
        if (technology := (study.technologies or {}).get(unit.technology)) is not None:
            per_kw = technology.capex_per_kw + technology.capex_per_kwh * unit.max_hours / (1 - technology.min_soc)
            bought.append((1e3 * unit.p_nom * per_kw + technology.capex_per_site, technology.lifetime))
    if (grid := study.grid) is not None and (is_sized(grid) or grid.capacity_kw is not None):
        bought.append((1e3 * (design.grid_mw or 0.0) * grid.capex_per_kw, grid.lifetime))
    return pd.Series(
        [sum(price for price, _ in bought), sum(price * capital_factor(study, life) for price, life in bought)],
        dtype=float,
    )
