"""The grid connection's size and its demand charges."""

import numpy as np
import pypsa

from pypsa_mgplan.grid.units import EXPORT, IMPORT
from pypsa_mgplan.model.problem import BillingMonth
from pypsa_mgplan.solvers.algebra import numbered, over, product, selection


def define_connection_size(n: pypsa.Network) -> None:
    """One transformer carries both directions: Chen 2019, (33)."""
    p_nom = n.model["Generator-p_nom"]
    n.model.add_constraints(
        p_nom.sel(name=IMPORT, drop=True) - p_nom.sel(name=EXPORT, drop=True) == 0, name="Grid-size"
    )


def define_demand_charges(n: pypsa.Network, months: tuple[BillingMonth, ...]) -> None:
    """Each month pays for its highest import."""
    m, index = n.model, numbered("month", len(months))
    peak = m.add_variables(0, coords=[index], name="Grid-monthly_peak")
    steps = np.concatenate([month.steps for month in months])
    month_of = np.repeat(index, [len(month.steps) for month in months])
    billed = numbered("billed_step", len(steps))
    imported = product(
        selection(steps, len(n.snapshots)), m["Generator-p"].sel(name=IMPORT, drop=True), "snapshot", billed
    )
    m.add_constraints(
        imported - product(selection(month_of, len(index)), peak, "month", billed) <= 0, name="Grid-monthly_peak"
    )
    m.objective += (peak * over([month.price for month in months], index)).sum()
