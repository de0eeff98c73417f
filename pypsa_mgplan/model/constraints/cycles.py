"""Kirchhoff's voltage law around open branches.

PyPSA 1.2 keeps each cycle through an inactive branch, and gives that branch no flow. That ties the angles at the two
ends of an open switch together.
"""

import numpy as np
import pypsa
from scipy.linalg import null_space

from pypsa_mgplan.solvers.algebra import numbered, product

_LAW = "Kirchhoff-Voltage-Law"
_DIGITS = 12  # beyond them, an entry of the null space is rounding


def drop_open_cycles(n: pypsa.Network) -> None:
    """Keep only those sums of the model's cycles in which every inactive branch cancels."""
    opened = [(c, name) for c in ("Line", "Transformer") for name in n.c[c].static.query("not active").index]
    if not opened or _LAW not in n.model.constraints:
        return
    cycles, law = n.cycle_matrix(apply_weights=False), n.model.constraints[_LAW]
    through_open = cycles[cycles.index.isin(opened)].to_numpy(float)
    # With fewer cycles than PyPSA finds, another requirement has been here.
    if not through_open.any() or law.sizes["cycle"] != cycles.shape[1]:
        return
    closed = np.round(null_space(through_open).T, _DIGITS)
    index = numbered("cycle", len(closed))
    around = product(closed, law.lhs - law.rhs, "cycle", index) if len(closed) else None
    n.model.remove_constraints(_LAW)
    if around is not None:
        n.model.add_constraints(around == 0, name=_LAW)
