"""A fixed commitment, in PyPSA's own attributes. What is left to decide is a linear program."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.grid.units import DUMP, split_into_sets
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.model.sets import Commitment

_DUMP_PRICE = 1e-5  # of a usual price: just enough that renewables are curtailed before anything is dumped


def running_share(n: pypsa.Network, commitment: Commitment) -> pd.DataFrame:
    """By step and asset: the share of its rating that runs."""
    p_nom, status = commitment
    count, _ = split_into_sets(p_nom.to_numpy(float), n.generators.set_mw[p_nom.index].to_numpy(float))
    return status[p_nom.index].set_axis(n.snapshots) / count.clip(1)


def commit(n: pypsa.Network, problem: Problem, commitment: Commitment) -> None:
    """Fix the sets' ratings, and hold their output between the minimum and the rating of those that run."""
    p_nom, generators = commitment.p_nom, n.generators
    names, running = p_nom.index, running_share(n, commitment)
    sets, built = generators.loc[names], names[generators.p_nom_extendable[names]]
    for name in ("p_nom", "p_nom_min", "p_nom_max"):
        generators.loc[built, name] = p_nom[built]
    least = np.maximum(series(n, "Generator", "p_min_pu")[names], running * sets.min_load)
    n.generators_t.p_max_pu[names] = np.minimum(series(n, "Generator", "p_max_pu")[names], running)
    n.generators_t.p_min_pu[names] = np.minimum(least, n.generators_t.p_max_pu[names])

    # Running is paid for whatever the output, so only the rest of the full-load cost is marginal.
    generators.loc[names, "capital_cost"] += sets.no_load_cost * (n.snapshot_weightings.objective @ running)
    n.generators_t.marginal_cost[names] = series(n, "Generator", "marginal_cost")[names] - sets.no_load_cost
    if (forced := (running * sets.min_load) @ p_nom).any():
        n.add(
            "Generator", DUMP, bus=n.buses.index[0], carrier=DUMP, kind=DUMP, p_nom=forced.max(), p_max_pu=0.0,
            p_min_pu=-forced / forced.max(), marginal_cost=-_DUMP_PRICE * problem.base_price,
            co2_kg_per_kwh=0.0, reserve_share=0.0,
        )  # fmt: skip
