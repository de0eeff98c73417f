"""Which islands the sizing model needs rows for."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_mgplan.grid.islands.adequacy import ViolatedIslands, find_unit_failures, most_violated_by_quantity
from pypsa_mgplan.grid.islands.contingencies import contingencies, counting, is_additive, without
from pypsa_mgplan.grid.islands.formations import Island, smallest_islands
from pypsa_mgplan.grid.islands.guarantee import Guarantee
from pypsa_mgplan.grid.units import single_units
from pypsa_mgplan.model.problem import Design, Problem
from pypsa_mgplan.requirements.islanding.worst_formation import worst_formation
from pypsa_mgplan.solvers.program import SolverOptions

_MOST_AT_ONCE, _MOST_WITH_BINARIES = 400, 12


def first_islands(guarantee: Guarantee, units: pd.DataFrame) -> list[Island]:
    """All smallest islands where they are few, or else those with most and least critical load."""
    if guarantee.ccg and guarantee.radial:
        return []
    most = _MOST_AT_ONCE if is_additive(guarantee, units) else _MOST_WITH_BINARIES
    listed = smallest_islands(guarantee, most, np.zeros(len(guarantee.feeder.buses), bool))
    return listed or most_violated_by_quantity(guarantee, 2 * guarantee.critical_demand)


def failing_islands(problem: Problem, design: Design, options: SolverOptions) -> ViolatedIslands:
    if (guarantee := problem.guarantee) is None:
        return ViolatedIslands()
    units = design.units
    if not (guarantee.ccg and guarantee.radial):
        # On a mesh this covers only one of its trees, but is far quicker than the search of them all.
        findings = find_unit_failures(guarantee, units)
        if not guarantee.ccg or findings.short or findings.congested:
            return findings
    # This search is taken only where each set counts in every island or in none.
    counted = counting(guarantee, units, [Island(guarantee.tree, 0, ())])[0]
    for out in contingencies(guarantee, units, single_units(units)[0] * counted):
        findings = worst_formation(guarantee, guarantee.firm_capacity(without(units, out, counted)), options)
        if findings.short or findings.congested or not findings.proven:
            return replace(findings, congested=[island._replace(out=out) for island in findings.congested])
    return ViolatedIslands()
