"""Why no plan keeps the guarantee."""

from collections.abc import Sequence

import numpy as np

from pypsa_mgplan.grid.islands.contingencies import lowest_load
from pypsa_mgplan.grid.islands.formations import Island, describe_island, totals
from pypsa_mgplan.grid.islands.guarantee import FORMING, P
from pypsa_mgplan.grid.units import single_units
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.requirements.size_limits import size_limits


def short_island(problem: Problem, islands: Sequence[Island], missed: list[np.ndarray]) -> str:
    guarantee = problem.guarantee
    assert guarantee is not None
    short = np.array([row if len(row) else np.zeros(len(islands)) for row in missed]).T
    power = short[:, [quantity.kind != FORMING for quantity in guarantee.quantities]].sum(axis=1)
    worst = int(np.argmax(power if power.max() > 0 else short.sum(axis=1)))
    need, lacking = 1e3 * totals([islands[worst]], guarantee.critical_demand)[0], short[worst] > 0
    # What lacks in all says enough of what lacks on each phase.
    in_all = {
        asked.kind for asked, lacks in zip(guarantee.quantities, lacking, strict=True) if lacks and not asked.phases
    }
    lacks = [
        quantity.in_words(f"{1e3 * short[worst, k]:,.1f} {('kW', 'kvar', '')[quantity.kind]} of its {need[k]:,.1f}")
        for k, quantity in enumerate(guarantee.quantities)
        if lacking[k] and not (quantity.phases and quantity.kind in in_all)
    ]
    useful = guarantee.firm_capacity_per_mw(problem.units)[:, lacking].any(axis=1)
    cure = size_limits(problem, useful)
    if guarantee.max_islands > 1 and guarantee.formation != "given":
        cure += ", or lower islanding.max_islands"
    island, units, why = describe_island(islands[worst], guarantee.critical), problem.units[useful], ""
    if spare := guarantee.spare_units:
        why = f" with {spare} of its units out"
        cure += ", or lower islanding.spare_units"
        if len(single := units.technology[units.extendable & (units.p_nom_mod == 0)]):
            cure = f"give technologies.{single.iloc[0]} a unit_kw, as each installation is else one unit, or {cure}"
    lowest = lowest_load(guarantee, [islands[worst]])[0]
    size = np.where(units.extendable, units.p_nom_mod.replace(0, need[P] / 1e3), single_units(units)[1])
    if len(large := units.technology[units.min_load * size > lowest]):
        why += (
            f". A set of '{large.iloc[0]}' counts only if the island can take its min_load, and its lowest critical "
            f"load is {1e3 * lowest:,.1f} kW"
        )
        cure = f"offer sets with a smaller unit_kw or min_load, or storage with grid_forming: true, or {cure}"
    return f"At best, {island} lacks {' and '.join(lacks)}{why}. To mend it, {cure}."


def congested_island(problem: Problem, islands: Sequence[Island], drops: np.ndarray, ratings: np.ndarray) -> str:
    assert problem.guarantee is not None
    owner = np.repeat(np.arange(len(islands)), [len(island.nodes) - 1 for island in islands])
    if drops.max() > 0:
        worst = int(np.bincount(owner, drops).argmax())
        island = describe_island(islands[worst], problem.guarantee.critical)
        short = drops[owner == worst].sum() / 2
        return f"At best, {island} needs {short:.4f} pu more room. Widen voltage_limits, or {size_limits(problem)}."
    island = describe_island(islands[-1], problem.guarantee.critical)
    return (
        f"At best, a line is overloaded by {1e3 * ratings.max():,.1f} kVA when {island} is served. "
        f"Raise its s_nom, or {size_limits(problem)}."
    )
