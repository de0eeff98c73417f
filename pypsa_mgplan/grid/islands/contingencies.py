"""The units that count in an island: not those that are out, nor sets whose minimum load it cannot take.

Both depend on the island as a whole, so its capacity is then no sum over its buses.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pypsa_mgplan.errors import listing
from pypsa_mgplan.grid.islands.formations import Island, totals
from pypsa_mgplan.grid.islands.guarantee import Guarantee
from pypsa_mgplan.grid.units import single_units

_LOAD_TOLERANCE = 10  # times that of capacity, as a solver's error in a binary is multiplied by a set's size
_BATCH = 256  # series that are held at once


def is_additive(guarantee: Guarantee, units: pd.DataFrame) -> bool:
    """Whether every unit counts in full, in whichever island it stands."""
    return not (guarantee.spare_units or units.min_load.any())


def holding(guarantee: Guarantee, units: pd.DataFrame, islands: Sequence[Island]) -> np.ndarray:
    """By island and unit: whether it stands there."""
    return totals(islands, guarantee.feeder.placing(units.bus).toarray()) > 0.5


def lowest_load(guarantee: Guarantee, islands: Sequence[Island]) -> np.ndarray:
    """By island: the MW of its critical loads together, at the step when they draw least."""
    load = guarantee.critical_load
    assert load is not None
    sizes, kind = np.unique(totals(islands, load.sizes.real.toarray()), axis=0, return_inverse=True)
    lowest = [(sizes[first : first + _BATCH] @ load.profiles).min(axis=1) for first in range(0, len(sizes), _BATCH)]
    return np.concatenate(lowest).clip(0)[kind.ravel()]


def lowest_load_anywhere(guarantee: Guarantee) -> float:
    """No island has a lower `lowest_load`."""
    if guarantee.max_islands == 1:
        return float(lowest_load(guarantee, [Island(guarantee.tree, 0, ())])[0])
    assert guarantee.critical_load is not None
    by_bus = guarantee.critical_load.rows(np.flatnonzero(guarantee.critical)).at().real.min(axis=1)
    return max(float(by_bus.min() + by_bus.clip(None, 0).sum()), 0.0)


def cycling_share(units: pd.DataFrame) -> np.ndarray:
    """By unit: the share of its firm MW that it can carry while the sets are off, and take from them while they run."""
    return units.charge_ratio.to_numpy(float).clip(0, 1) * units.grid_forming.to_numpy(bool)


def minimum_load(guarantee: Guarantee, units: pd.DataFrame, mw: np.ndarray) -> np.ndarray:
    """By unit: the MW that an island must be able to take from one of its sets of `mw`, less a tolerance."""
    return units.min_load.to_numpy(float) * mw - _LOAD_TOLERANCE * guarantee.tolerance_mw


def takes_minimum_load(
    guarantee: Guarantee, units: pd.DataFrame, count: np.ndarray, mw: np.ndarray, firm: np.ndarray, lowest: ArrayLike
) -> np.ndarray:
    """By island and unit, where each has a `count` of single units that are rated `mw` and count for `firm` MW."""
    cycling = without_largest(count, cycling_share(units) * firm, guarantee.spare_units)
    return minimum_load(guarantee, units, mw) <= np.maximum(lowest, cycling)[:, None]


def counting(guarantee: Guarantee, units: pd.DataFrame, islands: Sequence[Island]) -> np.ndarray:
    """By island and unit: whether it stands there, and the island can take its minimum load."""
    held = holding(guarantee, units, islands)
    if not units.min_load.any():
        return held
    count, mw = single_units(units)
    firm = units.island_credit.to_numpy(float) * mw
    return held & takes_minimum_load(guarantee, units, held * count, mw, firm, lowest_load(guarantee, islands))


def island_capacity(guarantee: Guarantee, units: pd.DataFrame, islands: Sequence[Island]) -> np.ndarray:
    """By island and quantity: what the units that count give, without the `spare_units` that give most of it."""
    if is_additive(guarantee, units):
        return totals(islands, guarantee.firm_capacity(units))
    count, mw = single_units(units)
    counts, each = counting(guarantee, units, islands) * count, guarantee.firm_capacity_per_mw(units) * mw[:, None]
    return np.column_stack([without_largest(counts, column, guarantee.spare_units) for column in each.T])


def without_largest(counts: np.ndarray, sizes: np.ndarray, most: int) -> np.ndarray:
    """Along the last axis: the sum of so many of each of the `sizes`, without the `most` largest."""
    counts, sizes = np.broadcast_arrays(counts, sizes)
    order = np.argsort(-sizes)
    counts, sizes = (np.take_along_axis(values, order, axis=-1) for values in (counts, sizes))
    return ((counts.cumsum(axis=-1) - most).clip(0, counts) * sizes).sum(axis=-1)


def contingencies(guarantee: Guarantee, units: pd.DataFrame, counts: np.ndarray) -> Iterator[tuple[int, ...]]:
    """Each way to lose `spare_units` of so many single units in each row, by the rows' labels, the largest first."""
    order = np.argsort(-units.island_credit.to_numpy(float) * single_units(units)[1], kind="stable")
    order = order[(counts * guarantee.firm_capacity_per_mw(units).any(axis=1))[order] > 0]
    most = dict(zip(units.index[order].tolist(), counts[order].tolist(), strict=True))
    for out in combinations_with_replacement(most, min(guarantee.spare_units, sum(most.values()))):
        if all(out.count(label) <= most[label] for label in out):
            yield out


def without(units: pd.DataFrame, out: Sequence[int], counted: np.ndarray | bool = True) -> pd.DataFrame:
    """The same rows, with only the `counted` ones rated, and a single unit less for each label in `out`."""
    count, mw = single_units(units)
    lost = np.equal.outer(units.index.to_numpy(), out).sum(axis=1)
    return units.assign(p_nom=np.where(lost, (count - lost).clip(0) * mw, units.p_nom) * counted)


def describe_units_out(names: Sequence[str]) -> str:
    """What follows the description of an island."""
    if not len(names):
        return ""
    return f" with {'a unit' if len(names) == 1 else f'{len(names)} units'} of {listing(dict.fromkeys(names))} out,"


def in_service(
    guarantee: Guarantee, units: pd.DataFrame, islands: Sequence[Island]
) -> Iterator[tuple[pd.DataFrame, list[int]]]:
    """The units that serve, each time with the positions of the `islands` in which they are the same."""
    if is_additive(guarantee, units):
        yield units, list(range(len(islands)))
        return
    counted = counting(guarantee, units, islands) | ~holding(guarantee, units, islands)
    alike: dict[tuple[bytes, tuple[int, ...]], list[int]] = {}
    for position, island in enumerate(islands):
        alike.setdefault((counted[position].tobytes(), island.out), []).append(position)
    for (_, out), positions in alike.items():
        yield without(units, out, counted[positions[0]]), positions
