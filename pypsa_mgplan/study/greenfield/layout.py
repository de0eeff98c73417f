"""Lay out the microgrids, check them by AC power flow, and reinforce those that fail."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.checks.low_voltage import PeakFlow, failing, peak_flow
from pypsa_mgplan.errors import listing
from pypsa_mgplan.greenfield.allocation import allocate
from pypsa_mgplan.greenfield.area import Area
from pypsa_mgplan.greenfield.cables import with_least_cost_cables
from pypsa_mgplan.greenfield.design import Design
from pypsa_mgplan.greenfield.facility import size_sites
from pypsa_mgplan.greenfield.imperialist import imperialist_search
from pypsa_mgplan.greenfield.plants import Supply
from pypsa_mgplan.greenfield.stars import NOWHERE, Stars
from pypsa_mgplan.greenfield.to_network import to_network
from pypsa_mgplan.greenfield.trees import Trees
from pypsa_mgplan.network.costs import annuity
from pypsa_mgplan.network.problem import HOURS_PER_YEAR
from pypsa_mgplan.planners.program import Effort
from pypsa_mgplan.study.greenfield.by_hour import HourlyPlants
from pypsa_mgplan.study.greenfield.by_rule import Generators, SiteSources
from pypsa_mgplan.study.greenfield.schema import Greenfield
from pypsa_mgplan.study.greenfield.terms import rules_of
from pypsa_mgplan.study.inputs import Inputs
from pypsa_mgplan.study.planning import effort_for

logger = logging.getLogger(__name__)

MILP_GAP = 2e-3
_MOST_REPAIRS, _TIGHTER = 6, 0.9


@dataclass(frozen=True, eq=False)
class Layout:
    """`alone` is what each point costs a year if it stands alone, and `reasons` why it would."""

    keys: Greenfield
    design: Design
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
    rules, effort = stars.rules, effort_for(study)
    logger.info("Allocating %s loads to %d sites", f"{len(area.kw):,}", len(area.site_xy))
    sizes = size_sites(stars, Effort(study.solver.gap or MILP_GAP, effort.deadline))
    allocation = allocate(stars, sizes, effort) if keys.algorithm == "milp" else imperialist_search(stars, study.seed)

    design = Design(area, rules, stars.forest(allocation), backed_up=True)
    plants = {node: sources.plant(design.forest.index[node], design.peak_kw[node]) for node in design.sources.tolist()}
    alone, out = _alone(inputs, keys, area, hours), allocation.site_of == NOWHERE
    # The bound is for the plans that leave out the same loads.
    beside = sources.grid_per_kw * area.kw + rules.recovery * rules.connection_cost * area.count
    bound = sizes.bound + np.where(out, alone - stars.penalty, beside).sum()
    reasons = np.where(stars.near.any(axis=1), "no capacity", "out of reach")
    return Layout(keys, replace(design, plants=plants), hours, alone, reasons, bound, bool(effort.seconds_left))


def lay_trees(inputs: Inputs, keys: Greenfield, area: Area) -> Layout:
    trees, supply = trees_of(inputs, keys, area)
    study, rules, effort = inputs.study, trees.rules, effort_for(inputs.study)
    logger.info("Laying out %s loads", f"{len(area.loads):,}")
    design = Design(area, rules, trees.search(effort), backed_up=study.grid is not None and study.grid.capacity_kw != 0)
    bound = None if supply.least_per_kw is None else replace(trees, supply_per_kw=supply.least_per_kw).bound()
    reasons = np.where(trees.reachable, "cheaper alone", "out of reach")
    return Layout(keys, design, supply.hours, trees.alone, reasons, bound, bool(effort.seconds_left))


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
    capital = system.cost * annuity(inputs.study.discount_rate, system.lifetime)
    return capital * area.count + system.cost_per_kwh * hours * keys.coincidence * area.kw


def peak_flows(design: Design, n: pypsa.Network) -> dict[str, PeakFlow]:
    """As an island, held by its core; and if it is not autonomous, with all its load on the transformer's bus."""
    flows = {"ac_power_flow": peak_flow(n, held_by(design, design.cores), design.rules.penetration)}
    if design.rules.penetration < 1:
        flows["ac_connected"] = peak_flow(n, held_by(design, design.forest.roots))
    return flows


def held_by(design: Design, nodes: np.ndarray) -> pd.Series:
    return pd.Series(design.bus_of[nodes], design.microgrids)


def reinforced(layout: Layout, mend: bool) -> Layout:
    """Choose the cables of each failing microgrid anew, with a wider margin each time."""
    design, repairs = layout.design, list[str]()
    room = np.full(len(design.microgrids), 1 / _TIGHTER if layout.keys.layout == "stars" else 1.0)
    while len(room):
        logger.info("Checking %d microgrids by AC power flow", len(room))
        flows = peak_flows(design, to_network(design))
        failed = np.any([failing(flow, design.rules.max_drop) for flow in flows.values()], axis=0)
        layout = replace(layout, design=design, repairs=tuple(repairs))
        layout = replace(layout, losses_kw=flows["ac_power_flow"].microgrids.losses_kw.to_numpy())
        if not (mend and failed.any()) or len(repairs) == _MOST_REPAIRS:
            break
        room[failed] *= _TIGHTER
        forest, worst = design.forest, pd.concat(flow.microgrids[failed] for flow in flows.values()).max()
        stronger = with_least_cost_cables(forest, design.area, design.rules, room.clip(max=1)[forest.microgrid])
        design = replace(
            design, forest=forest.with_cables(np.where(failed[forest.microgrid], stronger.cable, forest.cable))
        )
        repairs.append(
            f"{listing(design.microgrids[failed])} had a drop of up to {100 * worst['drop']:.1f} % and a loading "
            f"of up to {100 * worst.loading:.0f} %; chose stronger cables"
        )
    return layout
