"""Lay out the microgrids as stars or as trees, and solve their AC power flow at the peak."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.checks.low_voltage import PeakFlow, peak_flow
from pypsa_mgplan.config.greenfield import Greenfield
from pypsa_mgplan.model.finance import capital_factor
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.model.problem import HOURS_PER_YEAR
from pypsa_mgplan.planners.base import solver_options
from pypsa_mgplan.planners.greenfield.area import Area
from pypsa_mgplan.planners.greenfield.by_hour import HourlyPlants
from pypsa_mgplan.planners.greenfield.by_rule import Generators, SiteSources
from pypsa_mgplan.planners.greenfield.cables import with_least_cost_cables
from pypsa_mgplan.planners.greenfield.design import GreenfieldDesign
from pypsa_mgplan.planners.greenfield.plants import Supply
from pypsa_mgplan.planners.greenfield.stars.allocation import allocate
from pypsa_mgplan.planners.greenfield.stars.facility import size_sites
from pypsa_mgplan.planners.greenfield.stars.imperialist import imperialist_search
from pypsa_mgplan.planners.greenfield.stars.model import NOWHERE, Stars
from pypsa_mgplan.planners.greenfield.terms import rules_of
from pypsa_mgplan.planners.greenfield.trees.search import Trees
from pypsa_mgplan.solvers.program import SolverOptions

logger = logging.getLogger(__name__)

MILP_GAP = 2e-3


@dataclass(frozen=True, eq=False)
class Layout:
    """`alone` is what each point costs a year if it stands alone, and `reasons` why it would."""

    keys: Greenfield
    design: GreenfieldDesign
    hours: float  # a year's kWh per kW of peak
    alone: np.ndarray
    reasons: np.ndarray
    bound: float | None
    finished: bool
    repairs: tuple[str, ...] = ()
    losses_kw: np.ndarray | None = None  # by microgrid, from the AC power flow


def stars_of(inputs: Inputs, keys: Greenfield, area: Area) -> tuple[Stars, SiteSources]:
    sources = SiteSources(inputs.study, keys, area.sites, inputs.notes)
    # The paper prices the losses of the peak for every hour of the year.
    return Stars(area, rules_of(inputs, keys, HOURS_PER_YEAR * keys.loss_per_kwh), sources.offers), sources


def trees_of(inputs: Inputs, keys: Greenfield, area: Area) -> tuple[Trees, Supply]:
    supply = _supply(inputs, keys, area)
    rules = rules_of(inputs, keys, supply.per_lost_kw)
    return Trees(area, rules, supply.per_kw, _alone(inputs, keys, area, supply.hours)), supply


def lay_stars(inputs: Inputs, keys: Greenfield, area: Area) -> Layout:
    study, hours = inputs.study, HOURS_PER_YEAR * (keys.load_factor or 1)
    stars, sources = stars_of(inputs, keys, area)
    rules, options = stars.rules, solver_options(study)
    logger.info("Allocating %s loads to %d sites", f"{len(area.kw):,}", len(area.site_xy))
    sizes = size_sites(stars, SolverOptions(study.solver.gap or MILP_GAP, options.deadline))
    allocation = allocate(stars, sizes, options) if keys.algorithm == "milp" else imperialist_search(stars, study.seed)

    design = GreenfieldDesign(area, rules, stars.forest(allocation), backed_up=True)
    plants = {node: sources.plant(design.forest.index[node], design.peak_kw[node]) for node in design.sources.tolist()}
    alone, out = _alone(inputs, keys, area, hours), allocation.site_of == NOWHERE
    # The bound is for the plans that leave out the same loads.
    beside = sources.grid_per_kw * area.kw + rules.recovery * rules.connection_cost * area.count
    bound = sizes.bound + np.where(out, alone - stars.penalty, beside).sum()
    reasons = np.where(stars.near.any(axis=1), "no capacity", "out of reach")
    return Layout(keys, replace(design, plants=plants), hours, alone, reasons, bound, bool(options.seconds_left))


def lay_trees(inputs: Inputs, keys: Greenfield, area: Area) -> Layout:
    trees, supply = trees_of(inputs, keys, area)
    study, rules, options = inputs.study, trees.rules, solver_options(inputs.study)
    logger.info("Laying out %s loads", f"{len(area.loads):,}")
    design = GreenfieldDesign(
        area, rules, trees.search(options), backed_up=study.grid is not None and study.grid.capacity_kw != 0
    )
    bound = None if supply.least_per_kw is None else replace(trees, supply_per_kw=supply.least_per_kw).bound()
    reasons = np.where(trees.reachable, "cheaper alone", "out of reach")
    return Layout(keys, design, supply.hours, trees.alone, reasons, bound, bool(options.seconds_left))


def _supply(inputs: Inputs, keys: Greenfield, area: Area) -> Supply:
    if inputs.study.profiles is not None:
        return HourlyPlants(inputs).supply(keys.coincidence * area.kw.sum())
    generators = Generators(inputs.study, keys)
    inputs.notes.append(
        f"No profiles are given, so each plant is '{generators.name}' alone, sized for its peak and run at a "
        f"load factor of {keys.load_factor:g}. Give profiles to size PV, storage and generators by the hour."
    )
    return generators.supply


def _alone(inputs: Inputs, keys: Greenfield, area: Area, hours: float) -> np.ndarray:
    system = keys.stand_alone
    capital = system.cost * capital_factor(inputs.study, system.lifetime)
    return capital * area.count + system.cost_per_kwh * hours * keys.coincidence * area.kw


def peak_flows(design: GreenfieldDesign, n: pypsa.Network) -> dict[str, PeakFlow]:
    """As an island, held by its core; and if it is not autonomous, with all its load on the transformer's bus."""
    flows = {"ac_power_flow": peak_flow(n, held_by(design, design.cores), design.rules.penetration)}
    if design.rules.penetration < 1:
        flows["ac_connected"] = peak_flow(n, held_by(design, design.forest.roots))
    return flows


def held_by(design: GreenfieldDesign, nodes: np.ndarray) -> pd.Series:
    return pd.Series(design.bus_of[nodes], design.microgrids)


def reinforced(design: GreenfieldDesign, failed: np.ndarray, headroom: np.ndarray) -> GreenfieldDesign:
    """With the cables of the `failed` microgrids chosen anew, for each one's share of the limits."""
    forest = design.forest
    stronger = with_least_cost_cables(forest, design.area, design.rules, headroom.clip(max=1)[forest.microgrid])
    return replace(design, forest=forest.with_cables(np.where(failed[forest.microgrid], stronger.cable, forest.cable)))
