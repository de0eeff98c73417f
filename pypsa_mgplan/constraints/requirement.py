"""What requirements share when they are added to someone's own PyPSA model."""

from collections.abc import Callable, Iterable

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.constraints.algebra import TERM, Expression, expression
from pypsa_mgplan.errors import InputError, listing

Requirement = Callable[[pypsa.Network, pd.Index], object]


class combine:  # lower case, because it is called like a function
    """Several requirements as one `extra_functionality`, added in order."""

    def __init__(self, *requirements: Requirement) -> None:
        if odd := [requirement for requirement in requirements if not callable(requirement)]:
            raise InputError(f"combine takes callables (n, snapshots), each as its own argument, not {listing(odd)}.")
        self.requirements = requirements

    def __call__(self, n: pypsa.Network, snapshots: pd.Index) -> None:
        for requirement in self.requirements:
            requirement(n, snapshots)


def require_plain_model(n: pypsa.Network, requirement: str, name: str) -> None:
    """Refuse the kinds of model that no requirement handles, and a `name` that is taken."""
    if n.has_investment_periods:
        raise InputError(f"{requirement} cannot handle a network with investment periods. Plan one period at a time.")
    if n.has_scenarios:
        raise InputError(f"{requirement} cannot handle a stochastic network. Plan one scenario at a time.")
    if any(constraint.startswith(f"{name}-") for constraint in n.model.constraints):
        raise InputError(f"{requirement}: the model already has constraints named '{name}-…'. Pass another name=.")


def as_names(names: object) -> list[str]:
    """One name or several, as text."""
    return [str(name) for name in names] if isinstance(names, Iterable) and not isinstance(names, str) else [str(names)]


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
