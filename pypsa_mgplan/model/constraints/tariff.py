"""The charges of a tariff. With d a billing determinant and a its affine pieces:

Tariff-peak     d ≥ the import at each of its steps
Tariff-KIND     d ≥ a, for a ratchet, a rising tier, the limit of net metering, or a minimum
Tariff-reached  d ≤ M⁺ b, and Tariff-earned  d ≤ a + M⁻ (1 − b), for one that lowers the bill; b is binary
"""

from collections import defaultdict

import numpy as np
import pypsa
from linopy import LinearExpression
from scipy import sparse

from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.grid.units import EXPORT, IMPORT, UNIT_KINDS
from pypsa_mgplan.model.determinants import Affine, Billing
from pypsa_mgplan.model.problem import HOURS_PER_YEAR, Problem
from pypsa_mgplan.solvers.algebra import numbered, over, product, selection

DETERMINANT, REACHED = "Tariff-determinant", "Tariff-reached"
# For M, in shares of the load: the most energy and the highest peak that are imported, and what new units export.
_MOST_ENERGY, _MOST_PEAK, _MOST_EXPORTS = 1.25, 2.0, 10.0
# A priced row must not make its own determinant grow without limit. This is in years of the peak load.
_MOST_LAPSED = 1e3

Row = tuple[int, int, Affine]  # a year, the number of a determinant, and one of its pieces


def define_tariff(n: pypsa.Network, problem: Problem, billing: Billing, binary: bool = True) -> None:
    """Without `binary`, the caller must fix each b."""
    m, years, count = n.model, problem.billed_years, len(billing.determinants)
    index = numbered("determinant", len(years) * count)
    lowers = np.tile([determinant.lowers_bill for determinant in billing.determinants], len(years))
    most = _MOST_LAPSED * HOURS_PER_YEAR * problem.base_mw if priced_rows(billing) else np.inf
    value = m.add_variables(over(np.where(lowers, -np.inf, 0.0), index), most, name=DETERMINANT)
    total = sum(billing.charges.values(), Affine()).determinants
    price = np.outer([year.weight for year in years], [total.get(number, 0.0) for number in range(count)])
    m.objective += (value * over(price.ravel(), index)).sum()

    _define_peaks(n, problem, billing)
    rising, falling = defaultdict[str, list[Row]](list), list[Row]()
    for year in range(len(years)):
        for number, (kind, pieces, _, lowers_bill, _) in enumerate(billing.determinants):
            (falling if lowers_bill else rising[kind]).extend((year, number, piece) for piece in pieces)
    for kind, rows in rising.items():
        if rows:
            m.add_constraints(-_excess(n, problem, count, rows, kind) <= 0, name=f"Tariff-{kind}")
    if falling:
        tiers = numbered("falling", len(falling))
        reached = m.add_variables(0, 1, coords=[tiers], name=REACHED, integer=binary)
        above, below = (over(reach, tiers) for reach in _reach(n, problem, billing, falling))
        earned = product(selection(np.flatnonzero(lowers), len(index)), value, "determinant", tiers)
        m.add_constraints(earned - above * reached <= 0, name=REACHED)
        m.add_constraints(
            _excess(n, problem, count, falling, "falling") + below * reached <= below, name="Tariff-earned"
        )


def priced_rows(billing: Billing | None) -> tuple[str, ...]:
    """The rows that a decomposition prices: those of net metering, if nothing else sums the flows."""
    kinds = {determinant.kind for determinant in billing.determinants} if billing and not billing.buys_all else set()
    return ("Tariff-net_metering",) if kinds - {"peak", "ratchet", "demand_tier"} == {"net_metering"} else ()


def tiers_reached(problem: Problem, billing: Billing, net_import: np.ndarray) -> np.ndarray:
    """The b of these flows."""
    reached = []
    for year in problem.billed_years:
        values = billing.values(net_import[year.steps].clip(0), (-net_import[year.steps]).clip(0))
        reached += [value > 0 for value, entry in zip(values, billing.determinants, strict=True) if entry.lowers_bill]
    return np.array(reached, float)


def _define_peaks(n: pypsa.Network, problem: Problem, billing: Billing) -> None:
    m = n.model
    peaks = [np.unique(year.steps[entry.steps]) for year in problem.billed_years for entry in billing.determinants]
    if len(steps := np.concatenate(peaks)):
        billed, peak_of = numbered("peak_step", len(steps)), np.repeat(range(len(peaks)), list(map(len, peaks)))
        imports = m["Generator-p"].sel(name=IMPORT, drop=True)
        imported = product(selection(steps, len(n.snapshots)), imports, "snapshot", billed)
        peak = product(selection(peak_of, len(peaks)), m[DETERMINANT], "determinant", billed)
        m.add_constraints(imported - peak <= 0, name="Tariff-peak")


def _excess(n: pypsa.Network, problem: Problem, count: int, rows: list[Row], name: str) -> LinearExpression:
    """d − a. A typical step takes the coefficients of all the real ones that it stands for."""
    m, years, index = n.model, problem.billed_years, numbered(name, len(rows))
    of_determinants = np.zeros((len(rows), len(years) * count))
    for row, (year, number, piece) in zip(of_determinants, rows, strict=True):
        row[[year * count + other for other in piece.determinants]] = [-c for c in piece.determinants.values()]
        row[year * count + number] = 1.0
    excess = product(of_determinants, m[DETERMINANT], "determinant", index)
    for generator, side, sign in ((IMPORT, "imports", -1.0), (EXPORT, "exports", 1.0)):  # the exporter runs backwards
        by_row = [(years[year].steps, sign * getattr(piece, side)) for year, _, piece in rows]
        summed = (np.bincount(steps, np.broadcast_to(c, len(steps)), len(n.snapshots)) for steps, c in by_row)
        if (matrix := sparse.vstack([sparse.csr_array(row[None]) for row in summed])).nnz:
            excess += product(matrix, m["Generator-p"].sel(name=generator, drop=True), "snapshot", index)
    return excess - over([piece.constant for _, _, piece in rows], index)


def _reach(n: pypsa.Network, problem: Problem, billing: Billing, rows: list[Row]) -> np.ndarray:
    """M⁺ and M⁻: how far each piece may lie above 0, and below it."""
    only_load = problem.network.storage_units.empty
    only_load &= (series(problem.network, "Generator", "p_min_pu").drop(columns=EXPORT) >= 0).all(axis=None)
    units = n.generators[n.generators.kind.isin(UNIT_KINDS)]
    standing = (series(n, "Generator", "p_max_pu")[units.index] @ units.p_nom).to_numpy(float)
    extremes, (energy, peak) = [], (1.0, 1.0) if only_load else (_MOST_ENERGY, _MOST_PEAK)
    for year in problem.billed_years:
        load = np.abs(problem.total_load[year.steps])
        exports = _MOST_EXPORTS * load.mean() + standing[year.steps]
        extremes.append((energy * load, exports, billing.values(peak * load, 0 * exports)))
    reach = [[(piece * sign).positive_part.at(*extremes[year]) for year, _, piece in rows] for sign in (1.0, -1.0)]
    return np.clip(reach, 0, None)
