"""The audit of a design against its islands: capacity in all and by phase, then linear power flow."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import pandas as pd

from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.errors import listing
from pypsa_mgplan.grid.islands.adequacy import (
    MOST_LISTED,
    ViolatedIslands,
    find_unit_failures,
    most_violated_by_quantity,
)
from pypsa_mgplan.grid.islands.contingencies import (
    contingencies,
    counting,
    describe_units_out,
    holding,
    island_capacity,
    lowest_load,
)
from pypsa_mgplan.grid.islands.formations import Island, describe_island, smallest_islands, totals
from pypsa_mgplan.grid.islands.guarantee import FORMING, Guarantee, P, Q
from pypsa_mgplan.grid.units import single_units

MOST_TABULATED = 1_000
_MOST_RANKED = 500  # ways to lose units in one island, from the largest down
_MOST_CELLS = 400_000  # islands times buses, in the table and its power flows


def search_again(guarantee: Guarantee, units: pd.DataFrame, planner: ViolatedIslands) -> ViolatedIslands:
    """The audit's own search. Only for the other trees of a meshed feeder must it rely on the `planner`."""
    violated = find_unit_failures(guarantee, units)
    if guarantee.radial and violated.proven:
        return violated
    # The planner may have searched under a repair's margins, which are no part of the guarantee.
    short = [island for island in planner.short if any(_lacks(guarantee, _margins(guarantee, units, [island])[0]))]
    proven = guarantee.ccg and planner.proven and len(short) == len(planner.short)
    return ViolatedIslands(violated.short or short, violated.congested or planner.congested, proven, planner.examined)


def weakest_islands(
    guarantee: Guarantee, units: pd.DataFrame, findings: ViolatedIslands
) -> tuple[list[Island], int | None]:
    """The islands to look at one by one, failing ones first, and how many there are in all (None: uncounted)."""
    most, firm_capacity = _most_solved(guarantee), guarantee.firm_capacity(units)
    listed = smallest_islands(guarantee, MOST_LISTED, firm_capacity.sum(axis=1) > 0)
    islands = (listed or most_violated_by_quantity(guarantee, firm_capacity)) + (
        [] if guarantee.radial else findings.examined
    )
    headroom = _headroom(guarantee, _margins(guarantee, units, islands), totals(islands, guarantee.critical_demand))
    order = np.argsort(headroom, kind="stable")[:most]
    failing = (findings.short + findings.congested)[: most // 2]
    weakest: dict[object, Island] = {}
    for island in failing + [islands[k] for k in order]:
        weakest.setdefault(frozenset(island.branches) or island.buses[0], island)
    return list(weakest.values()), len(listed) if listed and guarantee.radial else None


def hardest_contingencies(guarantee: Guarantee, units: pd.DataFrame, islands: Sequence[Island]) -> list[list[Island]]:
    """Each island with units out, in as many ways as there is time to solve. The first leaves it the least headroom."""
    if not guarantee.spare_units:
        return [[island] for island in islands]
    (count, mw), most, ranked = single_units(units), max(_most_solved(guarantee) // len(islands), 1), []
    each = guarantee.firm_capacity_per_mw(units) * mw[:, None]
    for island, counts in zip(islands, counting(guarantee, units, islands) * count, strict=True):
        ways = list(islice(contingencies(guarantee, units, counts), _MOST_RANKED))
        lost = np.array([each[units.index.get_indexer(list(out))].sum(axis=0) for out in ways])
        demand = totals([island], guarantee.critical_demand)
        order = np.argsort(_headroom(guarantee, _spare(guarantee, counts @ each - lost, demand), demand), kind="stable")
        ranked.append([island._replace(out=ways[k]) for k in order[:most]])
    return ranked


def _most_solved(guarantee: Guarantee) -> int:
    return min(MOST_TABULATED, max(_MOST_CELLS // len(guarantee.feeder.buses), 10))


def _headroom(guarantee: Guarantee, margins: np.ndarray, critical_demand: np.ndarray) -> np.ndarray:
    """By row: the least margin as a share of its demand."""
    forming = _of_kind(guarantee, FORMING)
    headroom = (margins / np.abs(critical_demand).clip(1e-9))[:, ~forming].min(axis=1)
    return np.where((margins[:, forming] < -guarantee.tolerance_mw).any(axis=1), -np.inf, headroom.round(9))


def island_table(guarantee: Guarantee, units: pd.DataFrame, islands: Sequence[Island]) -> pd.DataFrame:
    """What each island holds, needs and has to spare. A margin is the least of those in all and on each phase."""
    names, margins = guarantee.feeder.buses, _margins(guarantee, units, islands)
    kw, kvar, forming = (np.where(_of_kind(guarantee, kind), margins, np.inf) for kind in (P, Q, FORMING))
    load, idle = 1e3 * totals(islands, guarantee.peak), 1e3 * totals(islands, guarantee.idle)
    buses = [np.sort(island.buses) for island in islands]
    held = holding(guarantee, units, islands)
    return pd.DataFrame(
        {
            "critical_buses": [list(names[inside[guarantee.critical[inside]]]) for inside in buses],
            "opened": [island.opened() for island in islands],
            "closed": [island.closed() for island in islands],
            "buses": [list(names[inside]) for inside in buses],
            "units": [list(units["name"][row]) for row in held],
            "units_out": [list(units["name"][list(island.out)]) for island in islands],
            "below_min_load": [list(units["name"][row]) for row in held & ~counting(guarantee, units, islands)],
            "load_kw": load.real,
            "margin_kw": 1e3 * kw.min(axis=1),
            "load_kvar": load.imag,
            "margin_kvar": 1e3 * kvar.min(axis=1),
            "grid_forming": forming.min(axis=1) >= -guarantee.tolerance_mw,
            "idle_kw": idle.real,
            "margin_phase": [guarantee.quantities[k].phases for k in kw.round(9).argmin(axis=1)],
            "lacks": [_lacks(guarantee, row) for row in margins],
        }
    )


def check_islands(
    guarantee: Guarantee, findings: ViolatedIslands, islands: Sequence[Island], table: pd.DataFrame
) -> Verdict:
    """`table` describes the `islands`, which start with those that `findings` has failing."""
    short = table.lacks.map(bool)
    worst = int(short.argmax()) if short.any() or findings.congested else int(table.margin_kw.argmin())
    row, island = table.iloc[worst], describe_island(islands[worst], guarantee.critical)
    figures = {
        "worst_opened": row.opened,
        "worst_critical_buses": row.critical_buses,
        "margin_kw": row.margin_kw,
        "margin_kvar": row.margin_kvar,
    }
    if guarantee.spare_units:
        figures["worst_units_out"] = row.units_out
    island += describe_units_out(row.units_out)
    if short.any():
        finding = f"At worst, {island} lacks {' and '.join(row.lacks)}."
        if row.below_min_load:
            finding += (
                f" {listing(row.below_min_load)} does not count there, as the island cannot take its minimum load: the "
                f"critical load falls to {1e3 * lowest_load(guarantee, [islands[worst]])[0]:,.1f} kW. Use smaller "
                "sets, or grid-forming storage that counts for that minimum."
            )
        return verdict(False, finding, **figures)
    if findings.congested:
        return verdict(
            False, f"At worst, {island} has the capacity, but no dispatch keeps its voltages and ratings.", **figures
        )
    if not findings.proven:
        return verdict(
            False,
            "No failing island was found, but it is not proven that none exists: there are too many, or time ran out.",
            **figures,
        )
    spare = f"{max(0.0, row.margin_kw):,.1f} kW to spare{f' on phase {row.margin_phase}' if row.margin_phase else ''}"
    return verdict(True, f"Every island of every formation is adequate. At worst, {island} has {spare}.", **figures)


def _of_kind(guarantee: Guarantee, kind: int) -> np.ndarray:
    return np.array([quantity.kind == kind for quantity in guarantee.quantities])


def _margins(guarantee: Guarantee, units: pd.DataFrame, islands: Sequence[Island]) -> np.ndarray:
    """By island and quantity."""
    return _spare(guarantee, island_capacity(guarantee, units, islands), totals(islands, guarantee.critical_demand))


def _spare(guarantee: Guarantee, capacity: np.ndarray, critical_demand: np.ndarray) -> np.ndarray:
    """Infinite on a phase where the island needs nothing."""
    unneeded = (np.abs(critical_demand) < 1e-12) & [bool(quantity.phases) for quantity in guarantee.quantities]
    return np.where(unneeded, np.inf, capacity - critical_demand)


def _lacks(guarantee: Guarantee, margins: np.ndarray) -> list[str]:
    """A shortfall in all is left out where those on the phases add up to it, or is the only one if none can form."""
    short = [
        (quantity, -m) for quantity, m in zip(guarantee.quantities, margins, strict=True) if m < -guarantee.tolerance_mw
    ]
    if any(quantity.kind == FORMING and not quantity.phases for quantity, _ in short):
        short = [(quantity, mw) for quantity, mw in short if quantity.kind != FORMING or not quantity.phases]

    def on_phases(kind: int, absorbed: bool) -> float:
        return sum(mw for other, mw in short if other.phases and (other.kind, other.absorbed) == (kind, absorbed))

    return [
        quantity.in_words(f"{1e3 * mw:,.1f}")
        for quantity, mw in short
        if quantity.phases or on_phases(quantity.kind, quantity.absorbed) < mw - guarantee.tolerance_mw
    ]
