"""A schedule in which no step both charges and discharges, or both imports and exports.

A linear program does either where it costs nothing. Netting a battery's two flows saves its conversion losses, so the
dearest generators that are running give way: in that step if any runs, and else when the battery is next charged.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.grid.units import DUMP, EXPORT, IMPORT
from pypsa_mgplan.model.problem import Problem, Schedule


def one_way(n: pypsa.Network, problem: Problem, schedule: Schedule) -> Schedule:
    """Where no generator can give way at all, the steps stay as they are, and the audit reports them."""
    storage, p = n.storage_units, schedule.p.copy()
    if IMPORT in p:
        through = np.minimum(p[IMPORT], -p[EXPORT]).clip(lower=0)
        p[IMPORT], p[EXPORT] = p[IMPORT] - through, p[EXPORT] + through
    round_trip = storage.efficiency_store * storage.efficiency_dispatch
    looped = np.minimum(schedule.p_store, schedule.p_dispatch / round_trip)
    if not looped.to_numpy().any():
        return replace(schedule, p=p)

    least = (series(n, "Generator", "p_min_pu") * n.generators.p_nom).fillna(0.0)  # 0 × unlimited
    headroom = (p - least.clip(lower=np.where(least.columns == DUMP, -np.inf, 0), axis=1)).clip(lower=0)
    saved, spare = (looped * (1 - round_trip)).sum(axis=1).to_numpy(), headroom.sum(axis=1).to_numpy()
    share = np.divide(spare, saved, out=np.ones(len(saved)), where=saved > spare)
    looped, saved = looped.mul(share, axis=0), saved * share
    p_dispatch, p_store = (
        (schedule.p_dispatch - looped * round_trip).clip(lower=0),
        (schedule.p_store - looped).clip(lower=0),
    )
    level = schedule.state_of_charge.copy()
    for name in storage.index[(np.minimum(p_dispatch, p_store) > problem.tolerance_mw / 10).any()]:
        both = np.minimum(p_dispatch[name], p_store[name]).to_numpy()
        charge = p_store[name].to_numpy() - both
        if (carried := _carried(storage.loc[name], problem, both, np.minimum(charge, spare - saved))) is not None:
            p_dispatch[name], p_store[name] = p_dispatch[name] - both, charge - carried[1]
            level[name], saved = level[name] + carried[0], saved + carried[1]

    for name in series(n, "Generator", "marginal_cost").mean().sort_values(ascending=False, kind="stable").index:
        lowered = np.minimum(headroom[name].to_numpy(), saved)
        p[name], saved = p[name] - lowered, saved - lowered
    return replace(schedule, p=p, p_dispatch=p_dispatch, p_store=p_store, state_of_charge=level)


def _carried(
    unit: pd.Series, problem: Problem, both: np.ndarray, avoidable: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """By step: the energy that netting leaves in the battery, and the charging that it makes needless.

    None if that energy is not used up within the cycle.
    """
    hours = problem.step_hours
    kept, stored = (1 - unit.standing_loss) ** hours, hours * unit.efficiency_store
    gained = (both * (hours / unit.efficiency_dispatch - stored)).reshape(-1, problem.cycle)
    avoidable, surplus, avoided = avoidable.reshape(gained.shape), np.zeros(gained.shape), np.zeros(gained.shape)
    for _ in range(2):  # the second pass starts with what the first has left at its end
        start = surplus[:, -1].copy()
        for step in range(problem.cycle):
            held = kept * surplus[:, step - 1] + gained[:, step]
            avoided[:, step] = np.minimum(avoidable[:, step], held / stored)
            surplus[:, step] = held - stored * avoided[:, step]
    settled = np.abs(surplus[:, -1] - start).max() <= problem.tolerance_mw / 10
    return (surplus.ravel(), avoided.ravel()) if settled else None
