"""Life that use shortens: that of a set by its running hours, and that of a battery by its cycles."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.config.schema import Study, Technology
from pypsa_mgplan.model.finance import annual_capital
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.model.sets import sets_of, sets_running

_DELTA = 1e-6  # of the use, for the slope of its cost


def wearing(study: Study) -> dict[str, Technology]:
    return {name: t for name, t in (study.technologies or {}).items() if t.lifetime_hours or t.lifetime_cycles}


def life_in_use(technology: Technology, use: float) -> float:
    """In years. The `use` is a year's running hours of each set, or a battery's full cycles."""
    lasts = technology.lifetime_hours or technology.lifetime_cycles or np.inf
    return min(technology.lifetime, lasts / use) if use > 0 else technology.lifetime


def wear_per_mw(study: Study, technology: Technology, hours: float, use: float) -> float:
    """What that `use` adds to the annual capital cost. A battery has so many nameplate `hours`."""
    worn = annual_capital(study, technology, 1e3, 1e3 * hours, lifetime=life_in_use(technology, use))
    return worn - annual_capital(study, technology, 1e3, 1e3 * hours)


def use_of(n: pypsa.Network, study: Study) -> pd.DataFrame:
    """By new unit of a plan that wears: its `component`, `carrier`, nameplate `hours` and yearly `use`."""
    weights, sets, storage = n.snapshot_weightings.generators, sets_of(n), n.storage_units
    tables = [sets.assign(component="Generator", hours=0.0, use=weights @ sets_running(n) / sets.sets)]
    if len(storage):
        hours = storage.max_hours / (1 - storage.min_soc)
        cycles = weights @ n.storage_units_t.p_dispatch / (storage.p_nom * hours)
        tables.append(storage.assign(component="StorageUnit", hours=hours, use=cycles))
    units = pd.concat([table[["component", "carrier", "planned", "p_nom", "hours", "use"]] for table in tables])
    return units[units.planned.astype(bool) & units.carrier.isin(list(wearing(study)))]


def add_wear(n: pypsa.Network, study: Study) -> float:
    """Give a plan's units the `lifetime` and `capital_cost` that their use leaves. Returns the annual cost of that."""
    technologies, added = wearing(study), 0.0
    for unit in use_of(n, study).itertuples() if technologies else ():
        technology, static = technologies[unit.carrier], n.c[unit.component].static
        per_mw = wear_per_mw(study, technology, unit.hours, unit.use)
        static.loc[unit.Index, "lifetime"] = life_in_use(technology, unit.use)
        static.loc[unit.Index, "capital_cost"] += per_mw
        added += per_mw * unit.p_nom
    return added


def with_wear_priced(problem: Problem, study: Study, planned: pypsa.Network) -> Problem | None:
    """With the cost of wear as its tangent at the use in the `planned` network. None if use shortens no life there."""
    n, technologies, worn = problem.network.copy(), wearing(study), False
    prototypes = problem.units.set_index("name").prototype
    for unit in use_of(planned, study).itertuples():
        at_use, above = (
            wear_per_mw(study, technologies[unit.carrier], unit.hours, unit.use * more) for more in (1, 1 + _DELTA)
        )
        if at_use > 0:
            static, name = n.c[unit.component].static, prototypes[unit.Index]
            # Under `finance` a purchase falls in a whole year, so the cost rises in steps and its mean slope stands in.
            slope = (at_use if study.finance else (above - at_use) / _DELTA) / unit.use
            static.loc[name, "capital_cost"] += at_use - slope * unit.use
            per_mwh = ["marginal_cost", "no_load_cost"] if unit.component == "Generator" else ["marginal_cost"]
            static.loc[name, per_mwh] += slope / (unit.hours or 1.0)
            worn = True
    return replace(problem, network=n) if worn else None
