"""One direction in each step, where running both ways at once would earn money.

That is so at the meter where the selling price is above the buying price, and in a battery where the buying price is
negative. With y for the direction, and F and B for the most that can flow forwards and backwards:

    forwards ≤ F (1 − y),  backwards ≤ B y

A few such steps get a binary y. With many, y lies between 0 and 1, which is the convex hull and gives the bound.
"""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.grid.units import EXPORT, IMPORT, LOSSES
from pypsa_mgplan.model.constraints.ratings import ratings
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.solvers.algebra import Expression, over, pick

DIRECTION = "Direction-"
_MOST_BINARIES, _MOST_STEPS = 72, 1_000  # with more, an integer program may not close its gap


def tier_discount(problem: Problem) -> float:
    """By how much a MWh may cost less than its price, where a falling tier takes it below the selling price."""
    return 0.0 if problem.billing is None else 1e3 * problem.billing.tier_discount


def two_way_steps(n: pypsa.Network, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Those of the meter, and those of storage."""
    if IMPORT not in n.generators.index:
        return np.zeros(0, int), np.zeros(0, int)
    prices, up = series(n, "Generator", "marginal_cost"), series(n, "Generator", "p_max_pu")[IMPORT] > 0
    buy, sell = prices[IMPORT] - tier_discount(problem), prices[EXPORT]
    return np.flatnonzero(up & (sell > buy + 1e-9 * buy.abs())), np.flatnonzero(
        up & (buy < 0) & bool(len(n.storage_units))
    )


def has_two_way_steps(problem: Problem) -> bool:
    return any(len(steps) for steps in two_way_steps(problem.network, problem))


def define_directions(n: pypsa.Network, problem: Problem, may_be_integer: bool) -> None:
    of_meter, of_storage = two_way_steps(n, problem)
    few = len(of_meter) + len(of_storage) * len(n.storage_units) <= _MOST_BINARIES and len(n.snapshots) <= _MOST_STEPS
    if len(of_meter):
        _define_meter(n, problem, pd.Index(of_meter, name="two_way"), may_be_integer and few)
    if len(of_storage):
        _define_storage(n, pd.Index(of_storage, name="wasteful"), may_be_integer and few)


def _define_meter(n: pypsa.Network, problem: Problem, steps: pd.Index, integer: bool) -> None:
    m, load = n.model, problem.total_load[steps]
    p = pick(m["Generator-p"], "snapshot", steps, steps)
    imported, exported = p.sel(name=IMPORT, drop=True), -p.sel(name=EXPORT, drop=True)
    (least, most), (charging, discharging) = (_extremes(n, name) for name in ("Generator", "StorageUnit"))
    units = least.columns.difference([IMPORT, EXPORT, LOSSES])
    # Losses are not known yet, and are far below the peak load.
    drawn = load + problem.base_mw * (LOSSES in least) - least[units].clip(upper=0).sum(axis=1).to_numpy()[steps]
    stored = pick(m["StorageUnit-p_store"], "snapshot", steps, steps).sum("name") if len(n.storage_units) else 0
    m.add_constraints(imported - stored <= over(drawn.clip(0), steps), name=f"{DIRECTION}import")

    forwards = np.minimum(drawn - charging.sum(axis=1).to_numpy()[steps], most[IMPORT].to_numpy()[steps])
    made = most[units].clip(lower=0).sum(axis=1) + discharging.sum(axis=1)
    backwards = np.minimum(made.to_numpy()[steps] - load, -least[EXPORT].to_numpy()[steps])
    if (limit := problem.limit("export")) is not None:
        backwards = np.minimum(backwards, limit / 1e3)
    _define_choice(n, (imported, exported), (forwards, backwards), [steps], integer, "meter")


def _define_storage(n: pypsa.Network, steps: pd.Index, integer: bool) -> None:
    m, storage, names = n.model, n.storage_units, n.storage_units.index.rename("name")
    given, taken = (pick(m[f"StorageUnit-{name}"], "snapshot", steps, steps) for name in ("p_dispatch", "p_store"))
    p_nom = ratings(n, pd.DataFrame({"component": "StorageUnit", "name": names}), names)
    per_mw = [over(1 / np.abs(limit).clip(1e-6), names) for limit in (storage.p_max_pu, storage.p_min_pu)]
    m.add_constraints(given * per_mw[0] + taken * per_mw[1] - p_nom <= 0, name=f"{DIRECTION}rating")
    charging, discharging = (limit.to_numpy()[steps] for limit in _extremes(n, "StorageUnit"))
    _define_choice(n, (taken, given), (-charging, discharging), [steps, names], integer, "storage")


def _define_choice(
    n: pypsa.Network,
    flows: tuple[Expression, Expression],
    limits: tuple[np.ndarray, np.ndarray],
    coords: list[pd.Index],
    integer: bool,
    name: str,
) -> None:
    """Where a size has no limit, there is no row."""
    m, known = n.model, over(np.isfinite(limits[0] + limits[1]), *coords) > 0
    forwards, backwards = (over(np.nan_to_num(limit, posinf=0).clip(0), *coords) for limit in limits)
    y = m.add_variables(0, 1, coords=coords, name=f"{DIRECTION}{name}", integer=integer)
    m.add_constraints(flows[0] + y * forwards <= forwards, name=f"{DIRECTION}forwards-{name}", mask=known)
    m.add_constraints(flows[1] - y * backwards <= 0, name=f"{DIRECTION}backwards-{name}", mask=known)


def _extremes(n: pypsa.Network, component: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By step and unit: its lowest and highest MW at its largest size."""
    static = n.c[component].static
    largest = static.p_nom_max.where(static.p_nom_extendable, static.p_nom)
    least, most = ((series(n, component, name) * largest).fillna(0.0) for name in ("p_min_pu", "p_max_pu"))
    return least, most
