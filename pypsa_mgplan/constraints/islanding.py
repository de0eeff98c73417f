"""Supply adequacy of critical loads in given islands: Wu 2019, (19) to (32)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from pypsa_mgplan.constraints.algebra import Expression, numbered, over, product, selection
from pypsa_mgplan.constraints.branch_flow import Branches, define_ratings, define_voltage_drop
from pypsa_mgplan.constraints.requirement import require_at_least
from pypsa_mgplan.network.guarantee import QUANTITIES, Guarantee, P, Q
from pypsa_mgplan.network.islands import Island
from pypsa_mgplan.network.ratings import APOTHEM

# By quantity: an expression over units for what each gives.
Offers = Sequence[Expression]


def unit_offers(guarantee: Guarantee, units: pd.DataFrame, p_nom: Expression) -> list[Expression]:
    """What each unit gives towards P, Q and forming a grid, by its rating."""
    return [p_nom * over(per_mw, p_nom.indexes["unit"]) for per_mw in guarantee.offers_per_mw(units).T]


def define_island_capacity(
    n: pypsa.Network, guarantee: Guarantee, islands: Sequence[Island], buses: pd.Series, offers: Offers, name: str
) -> None:
    """In each island, the units' P, Q and grid-forming capacity cover its critical load."""
    index = numbered("island", len(islands))
    member = _stacked_buses(guarantee, islands)[1]
    holds = member @ guarantee.feeder.placing(buses)
    for quantity, offer, need in zip(QUANTITIES, offers, (member @ guarantee.needs).T, strict=True):
        require_at_least(n, product(holds, offer, "unit", index), over(need, index), f"{name}-{quantity}")


def define_island_flow(
    n: pypsa.Network, guarantee: Guarantee, islands: Sequence[Island], buses: pd.Series, offers: Offers, name: str
) -> None:
    """In each island, some dispatch serves the critical load within voltage limits and ratings."""
    m = n.model
    bus, _ = _stacked_buses(guarantee, islands)
    branches, rating = _forest(islands)
    nodes, needs = branches.buses, guarantee.needs[bus]
    at_node = selection(bus, len(guarantee.feeder.buses)) @ guarantee.feeder.placing(buses)

    # No bus is pinned: a grid-forming unit can hold any voltage within the limits.
    lowest = guarantee.voltage_limits[0] ** 2
    v_sq = m.add_variables(lowest, lowest + guarantee.band, coords=[nodes], name=f"{name}-v_sq")
    p, q = (m.add_variables(coords=[branches.index], name=f"{name}-{k}_flow") for k in "pq")
    for quantity, flow in ((P, p), (Q, q)):
        generation = branches.outflow(flow) + over(needs[:, quantity], nodes)
        offer = product(at_node, offers[quantity], "unit", nodes)
        above_least = generation + offer if quantity == Q and guarantee.absorbs else generation
        m.add_constraints(generation - offer <= 0, name=f"{name}-{QUANTITIES[quantity]}_upper")
        m.add_constraints(above_least >= 0, name=f"{name}-{QUANTITIES[quantity]}_lower")
    define_voltage_drop(m, branches, p, q, v_sq, name)

    rating = rating * guarantee.rating_share
    if (tight := rating * APOTHEM < np.abs(guarantee.needs[:, [P, Q]]).sum()).any():
        define_ratings(m, branches.index[tight], p, q, over(rating[tight], branches.index[tight]), name)


def _stacked_buses(guarantee: Guarantee, islands: Sequence[Island]) -> tuple[np.ndarray, sparse.csr_array]:
    """The buses of all islands end to end, and the matrix that sums over the buses of each."""
    buses = [island.buses for island in islands]
    stacked, starts = np.concatenate(buses), np.cumsum([0, *map(len, buses)])
    shape = (len(islands), len(guarantee.feeder.buses))
    return stacked, sparse.csr_array((np.ones(len(stacked)), stacked.copy(), starts), shape=shape)


def _forest(islands: Sequence[Island]) -> tuple[Branches, np.ndarray]:
    """The islands side by side as one network, and the ratings of its branches."""
    upper, lower, impedance, rating, count = [], [], [], [], 0
    for island in islands:
        tree, nodes = island.tree, island.nodes
        upper.append(count + np.searchsorted(nodes, tree.parent[nodes[1:]]))
        lower.append(count + np.arange(1, len(nodes)))
        impedance.append(tree.impedance[nodes[1:]])
        rating.append(tree.rating[nodes[1:]])
        count += len(nodes)
    bus0, bus1 = np.concatenate(upper), np.concatenate(lower)
    index, buses = numbered("island_branch", len(bus0)), numbered("island_bus", count)
    return Branches(index, buses, bus0, bus1, np.concatenate(impedance), np.ones(len(bus0))), np.concatenate(rating)
