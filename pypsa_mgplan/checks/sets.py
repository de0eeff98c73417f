"""The audits of generator sets and of operating reserve, by plain arithmetic."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.grid.loads import total_load
from pypsa_mgplan.grid.units import IMPORT, UNSERVED
from pypsa_mgplan.model.problem import Problem, Requirement
from pypsa_mgplan.model.sets import needs_commitment, sets_of, sets_running


def check_commitment(problem: Problem, n: pypsa.Network) -> Verdict:
    """Whole sets run, each between its minimum and its rating, and one with a minimum gives kvar only then."""
    sets = sets_of(n)
    status, p = sets_running(n), n.generators_t.p[sets.index]
    running = status * sets.set_mw
    kvar_per_kw = problem.units.groupby("name").kvar_per_kw.first().reindex(sets.index)
    q = n.generators_t.q_set.reindex(columns=sets.index, fill_value=0.0).abs()
    faults = {
        "runs part of a set, or more sets than it has": (status - status.round().clip(upper=sets.sets, axis=1)).abs()
        * sets.set_mw,
        "runs below its minimum load": running * sets.min_load - p,
        "gives more than its running sets can": p - running,
        "gives more kvar than its running sets can": (q - running * kvar_per_kw) * (sets.min_load > 0),
    }
    for fault, excess in faults.items():
        if (failing := excess > problem.tolerance_mw).any(axis=None):
            step, column = np.unravel_index(excess.to_numpy(float).argmax(), excess.shape)
            steps = np.count_nonzero(failing.any(axis=1))
            return verdict(
                False, f"'{sets.index[column]}' {fault} at {steps:,} steps, as at {problem.when(int(step))}."
            )
    return verdict(True, "Each generator set is either off, or between its minimum load and its rating.")


def reserve_margin(problem: Problem, n: pypsa.Network, of_load: float) -> pd.Series:
    """By step: the MW of operating reserve beyond what is asked."""
    generators, storage, flows = n.generators, n.storage_units, n.storage_units_t
    available = (series(n, "Generator", "p_max_pu") * generators.p_nom).fillna(0.0)  # 0 × unlimited
    sets = sets_of(n)
    stopping = sets.index[needs_commitment(n)[sets.index] | sets.index.isin(n.generators_t.status.columns)]
    available[stopping] = np.minimum(available[stopping], (sets_running(n) * sets.set_mw)[stopping])
    counted = generators.kind.isin(["dispatchable", "renewable"]) | (generators.index == IMPORT)
    supply = (available * (1 - generators.reserve_share)).loc[:, counted].sum(axis=1)
    supply += n.generators_t.p.loc[:, generators.kind == UNSERVED].sum(axis=1)

    hours = problem.step_hours
    gained = hours * (flows.p_store * storage.efficiency_store - flows.p_dispatch / storage.efficiency_dispatch)
    lasting = (flows.state_of_charge - gained) * storage.efficiency_dispatch / hours
    supply += np.minimum(lasting, series(n, "StorageUnit", "p_max_pu") * storage.p_nom).sum(axis=1)
    return supply - (1 + of_load) * total_load(n)


def check_reserve(reserve: Requirement, problem: Problem, n: pypsa.Network) -> Verdict:
    missing = -reserve_margin(problem, n, reserve.limit).to_numpy(float)
    if not (steps := np.count_nonzero(missing > problem.tolerance_mw)):
        return verdict(True, "The operating reserve is held at every step.")
    worst = f"{1e3 * missing.max():,.1f} kW at {problem.when(int(missing.argmax()))}"
    return verdict(False, f"The operating reserve is short at {steps:,} steps, by up to {worst}.", steps=steps)
