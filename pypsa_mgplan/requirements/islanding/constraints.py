"""Supply adequacy of critical loads in given islands: Wu 2019, (19) to (32)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from pypsa_mgplan.grid.feeder import APOTHEM
from pypsa_mgplan.grid.islands.formations import Island
from pypsa_mgplan.grid.islands.guarantee import Guarantee, P, Q
from pypsa_mgplan.grid.reduction import Trunk, trunk_of
from pypsa_mgplan.model.constraints.ratings import require_at_least
from pypsa_mgplan.requirements.distflow.branch_flow import Branches, define_ratings, define_voltage_drop
from pypsa_mgplan.solvers.algebra import Expression, numbered, over, product, selection

# By quantity: an expression over units for what each gives.
FirmCapacity = Sequence[Expression]


def unit_firm_capacity(guarantee: Guarantee, units: pd.DataFrame, p_nom: Expression) -> list[Expression]:
    """What each unit gives towards P, Q and forming a grid, by its rating."""
    return [p_nom * over(per_mw, p_nom.indexes["unit"]) for per_mw in guarantee.firm_capacity_per_mw(units).T]


def define_island_capacity(
    n: pypsa.Network,
    guarantee: Guarantee,
    islands: Sequence[Island],
    buses: pd.Series,
    firm_capacity: FirmCapacity,
    name: str,
) -> None:
    """In each island, the units' P, Q and grid-forming capacity cover its critical load, also by phase."""
    index = numbered("island", len(islands))
    member = _membership(guarantee, islands)
    holds = member @ guarantee.feeder.placing(buses)
    for quantity, offer, need in zip(
        guarantee.quantities, firm_capacity, (member @ guarantee.critical_demand).T, strict=True
    ):
        require_at_least(n, product(holds, offer, "unit", index), over(need, index), f"{name}-{quantity.name}")


def define_island_flow(
    n: pypsa.Network,
    guarantee: Guarantee,
    islands: Sequence[Island],
    buses: pd.Series,
    firm_capacity: FirmCapacity,
    name: str,
) -> None:
    """In each island, some dispatch serves the critical load within voltage limits and ratings."""
    m = n.model
    trunks = [trunk_of(guarantee, island, buses) for island in islands]
    branches, whole = _forest(trunks), Trunk(*map(np.concatenate, zip(*trunks, strict=True)))
    nodes, critical_demand, rating = branches.buses, whole.critical_demand, whole.rating
    at_node = selection(whole.buses, len(guarantee.feeder.buses)) @ guarantee.feeder.placing(buses)

    # No bus is pinned: a grid-forming unit can hold any voltage within the limits.
    lowest = guarantee.voltage_limits[0] ** 2
    v_sq = m.add_variables(over(lowest + whole.drop, nodes), lowest + guarantee.band, name=f"{name}-v_sq")
    p, q = (m.add_variables(coords=[branches.index], name=f"{name}-{k}_flow") for k in "pq")
    for quantity, flow in ((P, p), (Q, q)):
        generation = branches.outflow(flow) + over(critical_demand[:, quantity], nodes)
        offer = product(at_node, firm_capacity[quantity], "unit", nodes)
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
