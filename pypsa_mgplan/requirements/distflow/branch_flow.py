"""The LinDistFlow equations of a radial network. Bus and branch variables may have further dimensions."""

from typing import NamedTuple, TypeAlias

import linopy
import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_mgplan.grid.feeder import APOTHEM, NORMALS
from pypsa_mgplan.solvers.algebra import Expression, over, pick, product, selection

Terms: TypeAlias = Expression | linopy.Variable


class Branches(NamedTuple):
    """Branches by the positions of their ends among `buses`."""

    index: pd.Index
    buses: pd.Index
    bus0: np.ndarray
    bus1: np.ndarray
    impedance: np.ndarray
    tap: np.ndarray

    def outflow(self, flow: Terms) -> Expression:
        """By bus: what leaves it through the branches."""
        incidence = selection(self.bus0, len(self.buses)) - selection(self.bus1, len(self.buses))
        return product(incidence.T, flow, self.index.name, self.buses)


def voltage_mismatch(branches: Branches, p: Terms, q: Terms, v_sq: Terms) -> Expression:
    """v²_0 / tap² − v²_1 − 2 (r P + x Q), which is zero across a closed branch."""
    start, end = (selection(bus, len(branches.buses)) for bus in (branches.bus0, branches.bus1))
    fall = product(sparse.diags_array(branches.tap**-2.0) @ start - end, v_sq, branches.buses.name, branches.index)
    r, x = (over(2 * part, branches.index) for part in (branches.impedance.real, branches.impedance.imag))
    return fall - p * r - q * x


def define_voltage_drop(m: linopy.Model, branches: Branches, p: Terms, q: Terms, v_sq: Terms, name: str) -> None:
    m.add_constraints(voltage_mismatch(branches, p, q, v_sq) == 0, name=f"{name}-voltage_drop")


def define_ratings(m: linopy.Model, index: pd.Index, p: Terms, q: Terms, rating: Terms | object, name: str) -> None:
    """(P, Q) of the branches in `index` lies in the polygon inscribed in the circle of radius `rating`."""
    side = pd.RangeIndex(len(NORMALS), name="side")
    p, q = (pick(flow, index.name, index, index) for flow in (p, q))
    size = p * over(NORMALS.real / APOTHEM, side) + q * over(NORMALS.imag / APOTHEM, side)
    m.add_constraints(size - rating <= 0, name=f"{name}-rating")
