"""The search for islands that a plan fails, on a radial feeder."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from pypsa_mgplan.grid.islands.flow import every_island_flows, island_flows
from pypsa_mgplan.grid.islands.formations import Island, most_violated_islands, smallest_islands, totals
from pypsa_mgplan.grid.islands.guarantee import Guarantee

MOST_LISTED = 300_000


@dataclass(frozen=True)
class ViolatedIslands:
    """Islands that lack capacity, and islands with enough that cannot deliver it.

    With neither, `proven` says whether every island was covered.
    """

    short: list[Island] = field(default_factory=list)
    congested: list[Island] = field(default_factory=list)
    proven: bool = True
    examined: list[Island] = field(default_factory=list)  # further islands that were looked at


def find_failures(guarantee: Guarantee, firm_capacity: np.ndarray, most_congested: int = 3) -> ViolatedIslands:
    """Find failing islands, the worst first: by dynamic programming for capacity, then by power flow."""
    most_violated = most_violated_by_quantity(guarantee, firm_capacity)
    if short := short_of_capacity(guarantee, firm_capacity, most_violated):
        return ViolatedIslands(short=short)
    if every_island_flows(guarantee, firm_capacity):
        return ViolatedIslands()
    listed = smallest_islands(guarantee, MOST_LISTED, firm_capacity.sum(axis=1) > 0)
    islands = listed or most_violated
    flows = zip(islands, island_flows(guarantee, firm_capacity, islands), strict=True)
    failing = islice(((flow.stress, island) for island, flow in flows if not flow.feasible), 10 * most_congested)
    worst = sorted(failing, key=lambda pair: -pair[0])[:most_congested]
    return ViolatedIslands(congested=[island for _, island in worst], proven=listed is not None)


def most_violated_by_quantity(guarantee: Guarantee, firm_capacity: np.ndarray) -> list[Island]:
    """Islands among which are the worst of all in each quantity."""
    deficit = guarantee.critical_demand - firm_capacity
    islands = [island for column in deficit.T for island in most_violated_islands(guarantee, column)]
    return list(dict.fromkeys(islands))


def short_of_capacity(guarantee: Guarantee, firm_capacity: np.ndarray, islands: Sequence[Island]) -> list[Island]:
    """Those of the islands that lack something, the worst first."""
    deficit = totals(islands, guarantee.critical_demand - firm_capacity).max(axis=1)
    return [islands[k] for k in np.argsort(-deficit, kind="stable") if deficit[k] > guarantee.tolerance_mw]
