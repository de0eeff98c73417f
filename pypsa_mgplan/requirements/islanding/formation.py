"""Formations as variables, and the islands' power flow as a function of them: Wu 2019, (26) to (39)."""

from typing import NamedTuple

import linopy
import numpy as np
import pandas as pd

from pypsa_mgplan.grid.feeder import APOTHEM
from pypsa_mgplan.grid.islands.guarantee import Guarantee, P, Q
from pypsa_mgplan.grid.tree import in_parallel
from pypsa_mgplan.requirements.distflow.branch_flow import Branches, define_ratings, voltage_mismatch
from pypsa_mgplan.solvers.algebra import numbered, over


class Corridors(NamedTuple):
    """The feeder with parallel branches taken as one."""

    branches: Branches
    rating: np.ndarray
    switchable: np.ndarray
    members: list[np.ndarray]  # the feeder's branches in each


def corridors_of(guarantee: Guarantee) -> Corridors:
    feeder, buses = guarantee.feeder, np.sort(guarantee.tree.buses)
    usable = np.flatnonzero(guarantee.usable & np.isin(feeder.bus0, buses))
    ends, corridor = np.unique(np.sort([feeder.bus0[usable], feeder.bus1[usable]], axis=0), axis=1, return_inverse=True)
    members = [usable[corridor.ravel() == k] for k in range(ends.shape[1])]
    impedance, rating = np.transpose(
        [in_parallel(feeder.impedance[parallel], feeder.rating[parallel]) for parallel in members]
    )
    bus0, bus1 = np.searchsorted(buses, ends)
    branches = Branches(
        numbered("line", len(members)), pd.Index(buses, name="bus"), bus0, bus1, impedance, np.ones(len(members))
    )
    return Corridors(
        branches, rating.real, np.array([guarantee.switches[parallel].all() for parallel in members]), members
    )


def define_formation(m: linopy.Model, guarantee: Guarantee, corridors: Corridors) -> linopy.Variable:
    """(34) to (39): the closed lines form at most `max_islands` trees, each with one source of a notional flow.

    The paper fixes the sources and the number of islands, and its (39) forbids an island of one bus.
    """
    branches, size = corridors.branches, len(corridors.branches.buses)
    may_lead = guarantee.critical[branches.buses] | (guarantee.formation == "any")
    closed = m.add_variables(over(~corridors.switchable, branches.index), 1, name="Formation-closed", integer=True)
    source = m.add_variables(0, over(may_lead, branches.buses), name="Formation-source", integer=True)
    flow = m.add_variables(coords=[branches.index], name="Formation-flow")

    m.add_constraints(closed.sum() + source.sum() == size, name="Formation-radial")
    m.add_constraints(source.sum() <= guarantee.max_islands, name="Formation-islands")
    m.add_constraints(branches.outflow(flow) >= -1, name="Formation-demand")
    m.add_constraints(branches.outflow(flow) - size * source <= -1, name="Formation-supply")
    m.add_constraints(flow - size * closed <= 0, name="Formation-flow-upper")
    m.add_constraints(flow + size * closed >= 0, name="Formation-flow-lower")
    return closed


def define_switched_flow(
    m: linopy.Model,
    guarantee: Guarantee,
    corridors: Corridors,
    closed: linopy.Variable,
    firm_capacity: np.ndarray,
    limits: bool,
) -> None:
    """(19) to (32) for given `firm_capacity` by bus. Without `limits`, voltages and ratings are left out."""
    branches, buses = corridors.branches, corridors.branches.buses
    critical_demand, flows = guarantee.critical_demand[buses], []
    for k, quantity in enumerate(quantity.name for quantity in guarantee.quantities):
        offer = firm_capacity[buses, k]
        least = -offer if k == Q and guarantee.absorbs else 0 * offer
        flow = m.add_variables(coords=[branches.index], name=f"Islanding-{quantity}_flow")
        m.add_constraints(
            branches.outflow(flow) <= over(offer - critical_demand[:, k], buses), name=f"Islanding-{quantity}_upper"
        )
        if k in (P, Q):  # the others are only capacity, of which there may be any amount to spare
            m.add_constraints(
                branches.outflow(flow) >= over(least - critical_demand[:, k], buses), name=f"Islanding-{quantity}_lower"
            )
        most = np.abs(critical_demand[:, k]).sum() * closed
        m.add_constraints(flow - most <= 0, name=f"Islanding-{quantity}_closed-upper")
        m.add_constraints(flow + most >= 0, name=f"Islanding-{quantity}_closed-lower")
        flows.append(flow)
    if not limits:
        return

    # Squared voltage is counted in bands above its lower limit, so that one band is the big M.
    level = m.add_variables(coords=[buses], name="Islanding-level")
    mismatch = voltage_mismatch(branches, flows[P], flows[Q], guarantee.band * level) * (1 / guarantee.band)
    m.add_constraints(level >= 0, name="Islanding-level-lower")
    m.add_constraints(level <= 1, name="Islanding-level-upper")
    m.add_constraints(mismatch + closed <= 1, name="Islanding-voltage_drop-upper")
    m.add_constraints(mismatch - closed >= -1, name="Islanding-voltage_drop-lower")
    rating = corridors.rating * guarantee.rating_share
    if (tight := rating * APOTHEM < np.abs(critical_demand[:, [P, Q]]).sum()).any():
        index = branches.index[tight]
        define_ratings(m, index, flows[P], flows[Q], over(rating[tight], index), "Islanding")
