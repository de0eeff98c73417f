"""The search for islands that a plan fails, on a radial feeder."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from pypsa_mgplan.network.guarantee import TOLERANCE_MW, Guarantee
from pypsa_mgplan.network.island_flow import every_island_flows, island_flows
from pypsa_mgplan.network.islands import Island, neediest_islands, smallest_islands, totals

MOST_LISTED = 300_000


@dataclass(frozen=True)
class Findings:
    """Islands that lack capacity, and islands with enough that cannot deliver it.

    With neither, `proven` says whether every island was covered.
    """

    short: list[Island] = field(default_factory=list)
    congested: list[Island] = field(default_factory=list)
    proven: bool = True
    examined: list[Island] = field(default_factory=list)  # further islands that were looked at


def find_failures(guarantee: Guarantee, offers: np.ndarray, most_congested: int = 3) -> Findings:
    """Find failing islands, the worst first: by dynamic programming for capacity, then by power flow."""
    neediest = neediest_by_quantity(guarantee, offers)
    if short := short_of_capacity(guarantee, offers, neediest):
        return Findings(short=short)
    if every_island_flows(guarantee, offers):
        return Findings()
    listed = smallest_islands(guarantee, MOST_LISTED, offers.sum(axis=1) > 0)
    islands = listed or neediest
    flows = zip(islands, island_flows(guarantee, offers, islands), strict=True)
    failing = islice(((flow.stress, island) for island, flow in flows if not flow.feasible), 10 * most_congested)
    worst = sorted(failing, key=lambda pair: -pair[0])[:most_congested]
    return Findings(congested=[island for _, island in worst], proven=listed is not None)


def neediest_by_quantity(guarantee: Guarantee, offers: np.ndarray) -> list[Island]:
    """Islands among which are the worst of all in each quantity."""
    deficit = guarantee.needs - offers
    found = [island for column in deficit.T for island in neediest_islands(guarantee, column)]
    return list(dict.fromkeys(found))


def short_of_capacity(guarantee: Guarantee, offers: np.ndarray, islands: Sequence[Island]) -> list[Island]:
    """Those of the islands that lack something, the worst first."""
    deficit = totals(islands, guarantee.needs - offers).max(axis=1)
    return [islands[k] for k in np.argsort(-deficit, kind="stable") if deficit[k] > TOLERANCE_MW]
