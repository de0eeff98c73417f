"""Which islands the sizing model needs rows for."""

import numpy as np

from pypsa_mgplan.grid.islands.adequacy import ViolatedIslands, find_failures, most_violated_by_quantity
from pypsa_mgplan.grid.islands.formations import Island, smallest_islands
from pypsa_mgplan.grid.islands.guarantee import Guarantee
from pypsa_mgplan.model.problem import Design, Problem
from pypsa_mgplan.requirements.islanding.worst_formation import worst_formation
from pypsa_mgplan.solvers.program import SolverOptions

_MOST_AT_ONCE = 400


def first_islands(guarantee: Guarantee) -> list[Island]:
    """All smallest islands where they are few, or else those with most and least critical load."""
    if guarantee.ccg and guarantee.radial:
        return []
    listed = smallest_islands(guarantee, _MOST_AT_ONCE, np.zeros(len(guarantee.feeder.buses), bool))
    return listed or most_violated_by_quantity(guarantee, 2 * guarantee.critical_demand)


def failing_islands(problem: Problem, design: Design, options: SolverOptions) -> ViolatedIslands:
    if (guarantee := problem.guarantee) is None:
        return ViolatedIslands()
    firm_capacity = guarantee.firm_capacity(design.units)
    if not (guarantee.ccg and guarantee.radial):
        # On a mesh this covers only one of its trees, but is far quicker than the search of them all.
        findings = find_failures(guarantee, firm_capacity)
        if not guarantee.ccg or findings.short or findings.congested:
            return findings
    return worst_formation(guarantee, firm_capacity, options)
