"""The audit of a design against its islands: capacity, then linear power flow."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.network.adequacy import MOST_LISTED, Findings, neediest_by_quantity
from pypsa_mgplan.network.guarantee import FORMING, TOLERANCE_MW, Guarantee, P, Q
from pypsa_mgplan.network.islands import Island, describe_island, smallest_islands, totals

MOST_TABULATED = 1_000


def weakest_islands(guarantee: Guarantee, offers: np.ndarray, findings: Findings) -> tuple[list[Island], int | None]:
    """The islands to look at one by one, failing ones first, and how many there are in all (None: uncounted)."""
    listed = smallest_islands(guarantee, MOST_LISTED, offers.sum(axis=1) > 0)
    islands = (listed or neediest_by_quantity(guarantee, offers)) + ([] if guarantee.radial else findings.examined)
    needs, offered = totals(islands, guarantee.needs), totals(islands, offers)
    headroom = ((offered - needs) / np.abs(needs).clip(1e-9))[:, [P, Q]].min(axis=1)
    order = np.argsort(headroom.round(9), kind="stable")[:MOST_TABULATED]
    failing = (findings.short + findings.congested)[: MOST_TABULATED // 2]
    weakest = list({frozenset(i.branches) or i.buses[0]: i for i in failing + [islands[k] for k in order]}.values())
    return weakest, len(listed) if listed and guarantee.radial else None


def island_table(guarantee: Guarantee, units: pd.DataFrame, islands: Sequence[Island]) -> pd.DataFrame:
    """What each island holds, needs and has to spare."""
    names, offers = guarantee.feeder.buses, guarantee.offers(units)
    needs, offered = 1e3 * totals(islands, guarantee.needs), 1e3 * totals(islands, offers)
    buses = [np.sort(island.buses) for island in islands]
    unit_bus = names.get_indexer(units.bus)
    return pd.DataFrame(
        {
            "critical_buses": [list(names[own[guarantee.critical[own]]]) for own in buses],
            "opened": [island.opened() for island in islands],
            "closed": [island.closed() for island in islands],
            "buses": [list(names[own]) for own in buses],
            "units": [list(units["name"][np.isin(unit_bus, own)]) for own in buses],
            "load_kw": needs[:, P],
            "margin_kw": (offered - needs)[:, P],
            "load_kvar": needs[:, Q],
            "margin_kvar": (offered - needs)[:, Q],
            "grid_forming": (offered - needs)[:, FORMING] >= -1e3 * TOLERANCE_MW,
        }
    )


def check_islands(guarantee: Guarantee, findings: Findings, islands: Sequence[Island], table: pd.DataFrame) -> Verdict:
    """`table` describes the `islands`, which start with those that `findings` has failing."""
    failing = findings.short + findings.congested
    worst = 0 if failing else int(table.margin_kw.argmin())
    row, island = table.iloc[worst], describe_island(islands[worst], guarantee.critical)
    figures = {
        "worst_opened": row.opened,
        "worst_critical_buses": row.critical_buses,
        "margin_kw": row.margin_kw,
        "margin_kvar": row.margin_kvar,
    }
    if findings.short:
        lacks = [
            f"{-row[f'margin_{unit.lower()}']:,.1f} {unit}"
            for unit in ("kW", "kvar")
            if row[f"margin_{unit.lower()}"] < -1e3 * TOLERANCE_MW
        ]
        lacks += ["a grid-forming unit"] * (not row.grid_forming)
        return verdict(False, f"At worst, {island} lacks {' and '.join(lacks)}.", **figures)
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
    return verdict(
        True,
        f"Every island of every formation is adequate. At worst, {island} has {row.margin_kw:,.1f} kW to spare.",
        **figures,
    )
