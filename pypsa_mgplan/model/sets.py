"""Generator sets. One generator of the network stands for several equal sets, and its `status` says how many run.

Its `marginal_cost` is that at full load, so a linear model that knows nothing of sets never overstates their cost.
Each MW that runs but is not used adds its `no_load_cost`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.grid.attributes import attribute
from pypsa_mgplan.grid.units import SET_ROUNDING, split_into_sets


class Commitment(NamedTuple):
    """Which sets run when. The `status` has a row for each step, and a column for each asset in `p_nom`."""

    p_nom: pd.Series
    status: pd.DataFrame


def needs_commitment(n: pypsa.Network) -> pd.Series:
    """By generator: whether it matters how many of its sets run."""
    least, idle, cost = (
        attribute(n, "Generator", name) for name in ("min_load", "idle_fuel_per_kw_hour", "no_load_cost")
    )
    return (least > 0) | (idle > 0) | (cost > 0) | np.isfinite(attribute(n, "Generator", "lifetime_hours"))


def sets_of(n: pypsa.Network) -> pd.DataFrame:
    """The dispatchable generators, each with its number of `sets` and their rating, `set_mw`."""
    generators = n.generators[n.generators.kind == "dispatchable"]
    stated = attribute(n, "Generator", "set_mw")[generators.index]
    count, mw = split_into_sets(generators.p_nom.to_numpy(float), stated.to_numpy(float))
    return generators.assign(sets=count, set_mw=mw)


def fewest_sets(mw: pd.DataFrame, set_mw: pd.Series) -> pd.DataFrame:
    """How many sets it takes to give `mw`."""
    return np.ceil(mw / set_mw.where(set_mw > 0, np.inf) - SET_ROUNDING).clip(lower=0)


def sets_running(n: pypsa.Network) -> pd.DataFrame:
    """By step and dispatchable generator of a plan. Where nothing was committed, the fewest that give its output."""
    sets = sets_of(n)
    running = fewest_sets(n.generators_t.p.reindex(columns=sets.index, fill_value=0.0), sets.set_mw)
    committed = n.generators_t.status.columns.intersection(sets.index)
    running[committed] = n.generators_t.status[committed]
    return running


def unused_running_mw(n: pypsa.Network) -> pd.DataFrame:
    """By step and committed generator of a plan: the rating of the sets that run, less their output."""
    status = n.generators_t.status
    return status * sets_of(n).set_mw[status.columns] - n.generators_t.p[status.columns]
