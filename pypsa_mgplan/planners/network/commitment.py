"""From a linear plan to one that generator sets can really run.

One integer program with a status for each hour stalls on a year. So the commitment is chosen first, by dynamic
programming, by a rule or by rounding up, and a linear program then decides all else under it. The linear plan, which
prices every kWh at full load, stays the bound.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_mgplan.checks.sets import reserve_margin
from pypsa_mgplan.clock import OutOfTimeError
from pypsa_mgplan.config.schema import RULES, Study
from pypsa_mgplan.errors import InputError, NoPlanError
from pypsa_mgplan.grid.units import IMPORT
from pypsa_mgplan.model.assets import planned_network
from pypsa_mgplan.model.costs import metered_cost, net_import
from pypsa_mgplan.model.problem import Design, Problem, Schedule
from pypsa_mgplan.model.sets import Commitment, fewest_sets, needs_commitment, sets_of
from pypsa_mgplan.planners.control.accounts import annual_cost, capital_cost
from pypsa_mgplan.planners.control.dynamic_programming import GridTerms, best_commitment
from pypsa_mgplan.planners.control.plant import Plant
from pypsa_mgplan.planners.control.rules import simulate
from pypsa_mgplan.planners.control.search import cheapest_design
from pypsa_mgplan.planners.network.sizing import ActiveSet, Plan, Sizing
from pypsa_mgplan.solvers.program import SolverOptions

_MORE_KVAR = 1.05  # than the linear dispatch has, as losses change with the commitment
_CUT = 0.999  # a further commitment is tried only if its estimate is below this share of the best cost


class _Candidate(NamedTuple):
    estimate: float
    commitment: Commitment


def has_sets(problem: Problem, units: pd.DataFrame | None = None) -> bool:
    """Whether any of the `units`, or of the problem's, needs a commitment."""
    return bool(_committed(problem, problem.units if units is None else units).any())


def committed_plan(problem: Problem, study: Study, linear: Plan, active_set: ActiveSet, options: SolverOptions) -> Plan:
    """On one bus. The sets are those of the `linear` plan or of a rule's, and the other units are sized anew."""
    plant, terms = Plant(problem, problem.units), _grid_terms(problem, linear.schedule, linear.exchange_price)
    candidates = [_by_dynamic_programming(plant, linear.design, terms)]
    with suppress(InputError):  # no rule can run this plant
        plant.require_free_sets()
        for rule in RULES:
            if (best := cheapest_design(plant, study, rule, linear.design, options)).feasible:
                candidates += [_by_dynamic_programming(plant, best.design, terms), _by_rule(plant, best.design, rule)]
    candidates.sort(key=lambda candidate: candidate.estimate)
    candidates.append(_Candidate(np.inf, _rounded_up(problem, problem.units, linear.design, linear.schedule)))

    plan = None
    for estimate, commitment in candidates:
        if plan is not None and (estimate > plan.cost - (1 - _CUT) * abs(plan.cost) or not options.may_improve):
            break
        try:
            committed = Sizing(replace(problem, commitment=commitment), active_set).solve(options)
        except OutOfTimeError:
            if plan is None:
                raise
        except NoPlanError:
            continue
        else:
            plan = committed if plan is None or committed.cost < plan.cost else plan
    if plan is None:
        raise NoPlanError(
            "No schedule of the generator sets was found that meets the requirements; one may still exist. "
            "Give the sets a smaller unit_kw or min_load, or relax a cap."
        )
    return replace(plan, bound=linear.bound)


def commitments(problem: Problem, design: Design, schedule: Schedule, exchange_price: float) -> Iterator[Commitment]:
    """For a design and its linear dispatch: the cheapest first, and last the one that is surest to serve the load."""
    if problem.limits is None:
        plant = Plant(problem, design.units)
        with suppress(InputError):  # too many kinds of set
            yield _by_dynamic_programming(plant, design, _grid_terms(problem, schedule, exchange_price)).commitment
    yield _rounded_up(problem, design.units, design, schedule)


def _committed(problem: Problem, units: pd.DataFrame) -> np.ndarray:
    needs = needs_commitment(problem.network)
    return (units.prototype.isin(needs.index[needs]) & (units.kind == "dispatchable")).to_numpy()


def _grid_terms(problem: Problem, schedule: Schedule, exchange_price: float) -> GridTerms:
    most_import = np.full(len(problem.weights), np.inf)
    peaks = [month.steps for month in problem.months]
    if (billing := problem.billing) is not None and not billing.buys_all:
        peaks += [year.steps[entry.steps] for year in problem.billed_years for entry in billing.determinants]
    for steps in filter(len, peaks):
        most_import[steps] = most_import[steps].clip(max=schedule.p[IMPORT].to_numpy()[steps].max())
    return GridTerms(exchange_price, most_import, metered_cost(problem, net_import(schedule.p)))


def _by_dynamic_programming(plant: Plant, design: Design, terms: GridTerms) -> _Candidate:
    problem, sizes = plant.problem, plant.sizes_of(design)
    status, running = best_commitment(plant, sizes, terms)
    estimate = capital_cost(plant, sizes)[0] + running + terms.metered_cost + problem.fixed_charges - problem.revenue
    return _Candidate(estimate, _commitment(plant, sizes.p_nom[0], status))


def _by_rule(plant: Plant, design: Design, rule: str) -> _Candidate:
    run = simulate(plant, sizes := plant.sizes_of(design), rule)
    return _Candidate(annual_cost(plant, sizes, run)[0], _commitment(plant, sizes.p_nom[0], run.status[..., 0].T))


def _commitment(plant: Plant, p_nom: np.ndarray, status: np.ndarray) -> Commitment:
    assets, committed = plant.units.asset.rename("name"), _committed(plant.problem, plant.units) & plant.is_set
    by_asset = pd.DataFrame(status, columns=assets[plant.is_set], dtype=float)
    return Commitment(pd.Series(p_nom, assets)[committed], by_asset[assets[committed]])


def _rounded_up(problem: Problem, units: pd.DataFrame, design: Design, schedule: Schedule) -> Commitment:
    """Enough sets for the kW, the kvar and the reserve of the `schedule`. The `units` that are not built have none."""
    n, built = planned_network(problem, design, schedule), design.units[_committed(problem, design.units)]
    sets = sets_of(n).loc[built["name"]]
    kvar_per_kw = pd.Series(built.kvar_per_kw.to_numpy(float), sets.index).where(sets.min_load > 0)
    for_kvar = (_MORE_KVAR * n.generators_t.q_set[sets.index].abs() / kvar_per_kw.where(kvar_per_kw > 0)).fillna(0.0)
    status = fewest_sets(np.maximum(n.generators_t.p[sets.index], for_kvar), sets.set_mw).clip(upper=sets.sets, axis=1)
    for name in sets.index if (of_load := problem.limit("operating_reserve")) is not None else ():
        n.generators_t.status = status
        more = fewest_sets(-reserve_margin(problem, n, of_load or 0.0).to_frame(name), sets.set_mw[[name]])[name]
        status[name] = (status[name] + more).clip(upper=sets.sets[name])

    assets = pd.Index(units.asset[_committed(problem, units)], name="name")
    p_nom = pd.Series(built.p_nom.to_numpy(float), built.asset).reindex(assets, fill_value=0.0)
    status = status.set_axis(built.asset, axis=1).reset_index(drop=True).reindex(columns=assets, fill_value=0.0)
    return Commitment(p_nom, status)
