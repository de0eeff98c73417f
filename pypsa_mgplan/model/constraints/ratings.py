"""The ratings of assets as expressions, whether they are fixed or variables."""

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.solvers.algebra import TERM, Expression, expression


def ratings(n: pypsa.Network, assets: pd.DataFrame, index: pd.Index) -> Expression:
    """The nominal power (of a store, energy) of each row's `component` and `name`, be it fixed or a variable."""
    labels, fixed = np.full(len(assets), -1), np.zeros(len(assets))
    for component, rows in assets.groupby("component").indices.items():
        nominal = {"Store": "e_nom", "Line": "s_nom", "Transformer": "s_nom"}.get(component, "p_nom")
        static = n.c[component].static.loc[assets["name"].iloc[rows]]
        extendable = static[f"{nominal}_extendable"].to_numpy(bool)
        fixed[rows[~extendable]] = static[nominal][~extendable]
        if extendable.any():
            variable = n.model[f"{component}-{nominal}"]
            labels[rows[extendable]] = variable.labels.to_series()[static.index[extendable]]
    return expression(n.model, np.ones((len(assets), 1)), labels[:, None], fixed, [index])


def zero(m: linopy.Model) -> linopy.Variable:
    """A variable fixed at zero. Linopy drops a row without any variable, whether it is met or not."""
    return (
        m["Requirement-zero"] if "Requirement-zero" in m.variables else m.add_variables(0, 0, name="Requirement-zero")
    )


def require_at_least(n: pypsa.Network, total: Expression, least: object, name: str) -> None:
    """Add `total >= least`, also where `total` is only a number."""
    if (total.vars < 0).all(TERM).any():
        total = total + zero(n.model)
    n.model.add_constraints(total >= least, name=name)
