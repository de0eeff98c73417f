"""Which islands the sizing model needs rows for."""

import numpy as np

from pypsa_mgplan.network.adequacy import Findings, find_failures, neediest_by_quantity
from pypsa_mgplan.network.guarantee import Guarantee
from pypsa_mgplan.network.islands import Island, smallest_islands
from pypsa_mgplan.network.problem import Design, Problem
from pypsa_mgplan.planners.program import Effort
from pypsa_mgplan.planners.worst_formation import worst_formation

_MOST_AT_ONCE = 400


def first_islands(guarantee: Guarantee) -> list[Island]:
    """All smallest islands where they are few, or else those with most and least critical load."""
    if guarantee.ccg and guarantee.radial:
        return []
    listed = smallest_islands(guarantee, _MOST_AT_ONCE, np.zeros(len(guarantee.feeder.buses), bool))
    return listed or neediest_by_quantity(guarantee, 2 * guarantee.needs)


def failing_islands(problem: Problem, design: Design, effort: Effort) -> Findings:
    if (guarantee := problem.guarantee) is None:
        return Findings()
    offers = guarantee.offers(design.units)
    if not (guarantee.ccg and guarantee.radial):
        # On a mesh this covers only one of its trees, but is far quicker than the search of them all.
        findings = find_failures(guarantee, offers)
        if not guarantee.ccg or findings.short or findings.congested:
            return findings
    return worst_formation(guarantee, offers, effort)
