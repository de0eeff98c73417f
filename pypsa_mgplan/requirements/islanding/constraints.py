"""Supply adequacy of critical loads in given islands: Wu 2019, (19) to (32)."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from pypsa_mgplan.grid.feeder import APOTHEM
from pypsa_mgplan.grid.islands.contingencies import is_additive
from pypsa_mgplan.grid.islands.formations import Island
from pypsa_mgplan.grid.islands.guarantee import Guarantee, P, Q
from pypsa_mgplan.grid.reduction import Trunk, trunk_of
from pypsa_mgplan.model.constraints.ratings import require_at_least
from pypsa_mgplan.requirements.distflow.branch_flow import Branches, define_ratings, define_voltage_drop
from pypsa_mgplan.requirements.islanding.counted import IslandUnits, Offers
from pypsa_mgplan.solvers.algebra import Expression, numbered, over, product, selection


def unit_offers(
    guarantee: Guarantee,
    units: pd.DataFrame,
    p_nom: Expression,
    largest: pd.Series,
    limited: Callable[[Expression], Expression],
) -> Offers:
    """What each unit gives by its rating. Its MW are first `limited` by stored energy, and then shared among phases."""
    index, per_mw = p_nom.indexes["unit"], guarantee.firm_capacity_per_mw(units).T
    power = limited(p_nom * over(per_mw[P], index))
    firm_capacity = [
        power * over(column / per_mw[P].clip(1e-12), index) if quantity.kind == P else p_nom * over(column, index)
        for quantity, column in zip(guarantee.quantities, per_mw, strict=True)
    ]
    return Offers(units, p_nom, firm_capacity, largest.to_numpy(float))


def define_island_capacity(
    n: pypsa.Network, guarantee: Guarantee, islands: Sequence[Island], offers: Offers, name: str
) -> None:
    """In each island, the units' P, Q and grid-forming capacity cover its critical load, also by phase."""
    index = numbered("island", len(islands))
    member = _membership(guarantee, islands)
    if is_additive(guarantee, offers.units):
        holds = member @ guarantee.feeder.placing(offers.units.bus)
        firm = [product(holds, offer, "unit", index) for offer in offers.firm_capacity]
    else:
        counted = IslandUnits(n.model, guarantee, islands, offers, f"{name}-counted", by_site=False)
        firm = [counted.firm(quantity) for quantity in range(len(guarantee.quantities))]
    for quantity, total, need in zip(guarantee.quantities, firm, (member @ guarantee.critical_demand).T, strict=True):
        require_at_least(n, total, over(need, index), f"{name}-{quantity.name}")


def define_island_flow(
    n: pypsa.Network, guarantee: Guarantee, islands: Sequence[Island], offers: Offers, name: str
) -> None:
    """In each island, some dispatch without the units that are `out` serves the critical load within its limits."""
    m, buses = n.model, offers.units.bus
    trunks = [trunk_of(guarantee, island, buses) for island in islands]
    branches, whole = _forest(trunks), Trunk(*map(np.concatenate, zip(*trunks, strict=True)))
    nodes, critical_demand, rating = branches.buses, whole.critical_demand, whole.rating
    at_node = selection(whole.buses, len(guarantee.feeder.buses)) @ guarantee.feeder.placing(buses)
    if is_additive(guarantee, offers.units):
        at_nodes = [product(at_node, offers.firm_capacity[quantity], "unit", nodes) for quantity in (P, Q)]
    else:
        pieces = IslandUnits(m, guarantee, islands, offers, f"{name}-dispatched", by_site=True).pieces
        labels, island_of_node = offers.units.index, np.repeat(range(len(trunks)), [len(t.buses) for t in trunks])
        out = np.array(
            [0 <= rank < islands[k].out.count(labels[unit]) for k, unit, rank in zip(*pieces[:3], strict=True)]
        )
        serving = selection(island_of_node, len(islands)) @ selection(np.where(out, -1, pieces.island), len(islands)).T
        at_node = sparse.csr_array(at_node)[:, pieces.unit].multiply(serving)
        at_nodes = [product(at_node, pieces.gives[quantity], "piece", nodes) for quantity in (P, Q)]

    # No bus is pinned: a grid-forming unit can hold any voltage within the limits.
    lowest = guarantee.voltage_limits[0] ** 2
    v_sq = m.add_variables(over(lowest + whole.drop, nodes), lowest + guarantee.band, name=f"{name}-v_sq")
    p, q = (m.add_variables(coords=[branches.index], name=f"{name}-{k}_flow") for k in "pq")
    for quantity, flow in ((P, p), (Q, q)):
        generation = branches.outflow(flow) + over(critical_demand[:, quantity], nodes)
        offer = at_nodes[quantity]
        above_least = generation + offer if quantity == Q and guarantee.absorbs else generation
        m.add_constraints(generation - offer <= 0, name=f"{name}-{guarantee.quantities[quantity].name}_upper")
        m.add_constraints(above_least >= 0, name=f"{name}-{guarantee.quantities[quantity].name}_lower")
    define_voltage_drop(m, branches, p, q, v_sq, name)

    rating = rating * guarantee.rating_share
    if (tight := rating * APOTHEM < np.abs(guarantee.critical_demand[:, [P, Q]]).sum()).any():
        define_ratings(m, branches.index[tight], p, q, over(rating[tight], branches.index[tight]), name)


def _membership(guarantee: Guarantee, islands: Sequence[Island]) -> sparse.csr_array:
    """The matrix that sums over the buses of each island."""
    buses = [island.buses for island in islands]
    stacked, starts = np.concatenate(buses), np.cumsum([0, *map(len, buses)])
    return sparse.csr_array((np.ones(len(stacked)), stacked, starts), shape=(len(islands), len(guarantee.feeder.buses)))


def _forest(trunks: Sequence[Trunk]) -> Branches:
    """The trunks side by side as one network."""
    firsts = np.cumsum([0, *(len(trunk.buses) for trunk in trunks)])
    upper = np.concatenate([first + trunk.parent for first, trunk in zip(firsts, trunks, strict=False)])
    lower, impedance = np.setdiff1d(np.arange(firsts[-1]), firsts), np.concatenate([t.impedance for t in trunks])
    return Branches(
        numbered("island_branch", len(upper)),
        numbered("island_bus", firsts[-1]),
        upper,
        lower,
        impedance,
        np.ones(len(upper)),
    )
