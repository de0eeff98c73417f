"""The subproblem of the paper's column-and-constraint generation: Wu 2019, (48) to (53).

It finds the formation in which a design misses its constraints by most. The inner minimum of slack is replaced
by its dual, whose multipliers lie in [0, 1], and their products with the switch states by McCormick's rows.
"""

from dataclasses import replace
from typing import Any

import linopy
import numpy as np
from scipy import sparse

from pypsa_mgplan.grid.feeder import APOTHEM
from pypsa_mgplan.grid.islands.adequacy import ViolatedIslands, short_of_capacity
from pypsa_mgplan.grid.islands.flow import island_flows
from pypsa_mgplan.grid.islands.formations import islands_of
from pypsa_mgplan.grid.islands.guarantee import Guarantee, P, Q
from pypsa_mgplan.requirements.islanding.formation import (
    Corridors,
    corridors_of,
    define_formation,
    define_switched_flow,
)
from pypsa_mgplan.solvers.matrix import Matrix, PerUnit
from pypsa_mgplan.solvers.program import Program, SolverOptions

_NOTHING_MISSED = 4e-6  # per unit: twice the solver's tolerance
_DIMENSIONLESS = ("Formation-", "Islanding-level", "Islanding-voltage_drop")


def worst_formation(guarantee: Guarantee, firm_capacity: np.ndarray, options: SolverOptions) -> ViolatedIslands:
    """The failing islands of the worst formation, with all its islands as `examined`.

    Capacity alone is tried first: that program is far smaller, and finds most failures.
    """
    corridors = corridors_of(guarantee)
    for limits in (False, True)[: 1 + _limits_may_bind(guarantee, corridors, firm_capacity)]:
        m = linopy.Model()
        define_switched_flow(m, guarantee, corridors, define_formation(m, guarantee, corridors), firm_capacity, limits)
        matrix = Matrix(m, per_unit=PerUnit(guarantee.base_mw, _DIMENSIONLESS))
        worst = _most_missed(matrix).solve(replace(options, gap=0.5), mip_abs_gap=_NOTHING_MISSED / 2)
        if worst.values is not None:
            closed = np.zeros(len(guarantee.switches), bool)
            for members, column in zip(corridors.members, matrix.columns("Formation-closed").to_numpy(), strict=True):
                closed[members] = worst.values[column] > 0.5
            islands = islands_of(guarantee, closed)
            if short := short_of_capacity(guarantee, firm_capacity, islands):
                return ViolatedIslands(short=short, examined=islands)
            flows = island_flows(guarantee, firm_capacity, islands)
            if congested := [island for island, flow in zip(islands, flows, strict=True) if not flow.feasible]:
                return ViolatedIslands(congested=congested, examined=islands)
        if worst.status != "optimal":
            return ViolatedIslands(proven=False)
    return ViolatedIslands()


def _limits_may_bind(guarantee: Guarantee, corridors: Corridors, firm_capacity: np.ndarray) -> bool:
    """False if limits hold even with every bus's deficit drawn through every line."""
    p, q = (guarantee.critical_demand - firm_capacity).clip(0).sum(axis=0)[[P, Q]]
    impedance = corridors.branches.impedance
    voltage_drop = 2 * (np.abs(impedance.real) * p + np.abs(impedance.imag) * q).sum()
    return (
        guarantee.absorbs
        or voltage_drop > guarantee.band
        or np.hypot(p, q) > APOTHEM * guarantee.rating_share * corridors.rating.min()
    )


def _most_missed(matrix: Matrix) -> Program:
    """Columns: the formation's own, a multiplier y for each row H z + F c ≤ h, and y c for each entry of F."""
    program, outer = matrix.program, matrix.column_mask("Formation-")
    formation = program.part(matrix.row_mask("Formation-"), outer)
    inner = program.part(matrix.row_mask("Islanding-"), slice(None))
    sign = np.where(np.isfinite(inner.row_upper), 1.0, -1.0)
    h = sign * np.where(sign > 0, inner.row_upper, inner.row_lower)
    rows = sparse.diags_array(sign) @ inner.matrix
    F, H = rows[:, outer].tocoo(), rows[:, ~outer]

    y, c = sparse.eye_array(len(h), format="csr")[F.row], sparse.eye_array(F.shape[1], format="csr")[F.col]
    product, added = sparse.eye_array(F.nnz), len(h) + F.nnz
    blocks: list[tuple[list[Any], Any, Any]] = [
        ([formation.matrix, None, None], formation.row_lower, formation.row_upper),
        ([None, H.T, None], 0, 0),
        ([-c, None, product], -np.inf, 0),
        ([None, -y, product], -np.inf, 0),
        ([-c, -y, product], -1, np.inf),
    ]
    heights = [next(block for block in row if block is not None).shape[0] for row, _, _ in blocks]
    lower, upper = (
        np.concatenate(
            [np.broadcast_to(block[1:][side], height) for block, height in zip(blocks, heights, strict=True)]
        )
        for side in (0, 1)
    )
    return Program(
        cost=np.concatenate([formation.cost, h, -F.data]),
        lower=np.append(formation.lower, np.zeros(added)),
        upper=np.append(formation.upper, np.ones(added)),
        integer=np.append(formation.integer, np.zeros(added, bool)),
        matrix=sparse.block_array([row for row, _, _ in blocks], format="csr"),
        row_lower=lower.astype(float),
        row_upper=upper.astype(float),
    )
