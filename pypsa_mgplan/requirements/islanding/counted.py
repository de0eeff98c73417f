"""What the units of each island count for in a model, where some are out or cannot run at its light load.

A further unit never hurts, so the model may choose which of an island's units it counts on. Of each kind of whole unit,
the first few have a binary each, as only they can be among those that are out. The rest are one amount.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import linopy
import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_mgplan.grid.islands.contingencies import cycling_share, holding, lowest_load
from pypsa_mgplan.grid.islands.formations import Island, totals
from pypsa_mgplan.grid.islands.guarantee import Guarantee, P
from pypsa_mgplan.grid.units import single_units
from pypsa_mgplan.solvers.algebra import Expression, numbered, over, pick, product, selection


class Offers(NamedTuple):
    """The `units` of a model, and as expressions over them their ratings and what they give of each quantity."""

    units: pd.DataFrame
    p_nom: Expression
    firm_capacity: Sequence[Expression]
    largest: np.ndarray  # the most MW that each may have


class Pieces(NamedTuple):
    """What may count in the islands: a single unit, or all but the first few of a kind of whole unit."""

    island: np.ndarray
    unit: np.ndarray  # the position of its unit, or of the first of its kind
    rank: np.ndarray  # among the single units of its kind; -1 for the rest of them
    gives: list[Expression]  # by quantity, over "piece"


class IslandUnits:
    """The variables that choose what counts in the `islands`. Their rows are in MW, and their names start with `name`.

    Equal whole units at different sites of an island are one kind, unless they are asked for `by_site`, for a power
    flow without the units that are `out`.
    """

    def __init__(
        self, m: linopy.Model, guarantee: Guarantee, islands: Sequence[Island], offers: Offers, name: str, by_site: bool
    ) -> None:
        self.m, self.guarantee, self.islands, self.offers, self.name = m, guarantee, islands, offers, name
        units, (count, mw) = offers.units, single_units(offers.units)
        # The last column is no quantity of the guarantee: it is what lets a set run in bursts.
        self.per_mw = np.column_stack(
            [guarantee.firm_capacity_per_mw(units), cycling_share(units) * units.island_credit]
        )
        self.min_load = units.min_load.to_numpy(float)
        self.size = np.where(units.extendable, units.p_nom_mod, mw * ((count > 1) | (self.min_load > 0)))
        free = (self.size == 0) & units.extendable.to_numpy(bool)
        minimum = self.min_load * np.where(free, offers.largest, self.size)
        self.highest_minimum, self.lowest = minimum.max(), lowest_load(guarantee, islands)

        # Binaries are slow, so only the units that may be out, or too large, get any.
        held = holding(guarantee, units, islands) & self.per_mw.any(axis=1)
        large, losable = held & (minimum > self.lowest[:, None]), np.full(held.shape, guarantee.spare_units > 0)
        if by_site:
            cycling = large.any(axis=1)[:, None] & (self.per_mw[:, -1] > 0)
            losable &= cycling | np.array([units.index.isin(island.out) for island in islands])
        whole, sized = held & (self.size > 0) & (large | losable), large & free
        self._minimum_loads: list[tuple[np.ndarray, Expression]] = []
        parts = [self._in_full(*np.nonzero(held & ~whole & ~sized))]
        if whole.any():
            parts += self._whole_units(whole, by_site)
        if sized.any():
            parts.append(self._sized_sets(*np.nonzero(sized)))
        self.pieces = _joined(parts)
        if large.any():
            self._define_minimum_loads()

    def firm(self, quantity: int) -> Expression:
        """By island: the sum of what the pieces give, less at least that of the `spare_units` largest single units.

        The sum of the k largest of x is the least, over t, of k·t + Σ max(0, x − t).
        """
        m, pieces, islands = self.m, self.pieces, numbered("island", len(self.islands))
        gives, name = pieces.gives[quantity], f"{self.name}-largest{quantity % len(pieces.gives)}"
        total = product(selection(pieces.island, len(islands)).T, gives, "piece", islands)
        single = np.flatnonzero((pieces.rank >= 0) & (self.per_mw[pieces.unit, quantity] > 0))
        if not (self.guarantee.spare_units and len(single)):
            return total
        index, island = numbered("single", len(single)), pieces.island[single]
        level = m.add_variables(0, coords=[islands], name=f"{name}-level")
        excess = m.add_variables(0, coords=[index], name=f"{name}-excess")
        m.add_constraints(
            excess + pick(level, "island", island, index) - pick(gives, "piece", single, index) >= 0, name=name
        )
        lost = self.guarantee.spare_units * level + product(
            selection(island, len(islands)).T, excess, "single", islands
        )
        return total - lost

    def _in_full(self, island: np.ndarray, unit: np.ndarray) -> Pieces:
        """Units that need no choice. A last piece, in no island, keeps the expressions from being empty."""
        island, unit, firm = np.append(island, -1), np.append(unit, 0), self.offers.firm_capacity
        cycling = firm[P] * over(cycling_share(self.offers.units), firm[P].indexes["unit"])
        gives = [self._of(offer, unit) for offer in (*firm, cycling)]
        return Pieces(island, unit, island.clip(None, 0), gives)

    def _whole_units(self, held: np.ndarray, by_site: bool) -> list[Pieces]:
        island, unit = np.nonzero(held)
        m, name, singles = self.m, self.name, max(self.guarantee.spare_units, 1)
        traits = np.column_stack([self.per_mw, self.size, self.min_load, np.arange(len(self.size)) * by_site])
        alike = np.unique(traits, axis=0, return_inverse=True)[1].ravel()
        _, first, kind = np.unique(island * len(alike) + alike[unit], return_index=True, return_inverse=True)
        members = sparse.csr_array((np.ones(len(unit)), (kind, unit)), (len(first), len(alike)))
        island, unit, kinds = island[first], unit[first], numbered("piece", len(first))

        size = over(self.size[unit], kinds)
        counted = [m.add_variables(0, 1, [kinds], f"{name}-unit{rank}", integer=True) for rank in range(singles)]
        rest = m.add_variables(0, coords=[kinds], name=f"{name}-rest")
        for rank, (earlier, later) in enumerate(pairwise(counted)):
            m.add_constraints((later - earlier) * size <= 0, name=f"{name}-order{rank}")
        m.add_constraints(rest - counted[-1] * over(self._enough(island, unit), kinds) <= 0, name=f"{name}-rest")
        ratings = [*(one * size for one in counted), rest.to_linexpr()]
        rating, offers = sum(ratings[1:], ratings[0]), self.offers
        m.add_constraints(rating - product(members, offers.p_nom, "unit", kinds) <= 0, name=f"{name}-built")
        # Storage may be held to less than its credit by its energy.
        firm = product(members, offers.firm_capacity[P], "unit", kinds)
        m.add_constraints(rating * over(self.per_mw[unit, P], kinds) - firm <= 0, name=f"{name}-firm")
        self._minimum_loads.append((island, ratings[0] * over(self.min_load[unit], kinds)))
        return [self._rated(island, unit, rank, mw) for rank, mw in zip([*range(singles), -1], ratings, strict=True)]

    def _sized_sets(self, island: np.ndarray, unit: np.ndarray) -> Pieces:
        """One set of any size counts either for nothing, or for up to its rating and then with its minimum load."""
        m, name, sets = self.m, self.name, numbered("piece", len(unit))
        runs = m.add_variables(0, 1, coords=[sets], name=f"{name}-runs", integer=True)
        counted = m.add_variables(0, coords=[sets], name=f"{name}-set")
        rating, largest = self._of(self.offers.p_nom, unit), self.offers.largest[unit]
        m.add_constraints(counted - rating <= 0, name=f"{name}-set")
        m.add_constraints(counted - runs * over(self._enough(island, unit), sets) <= 0, name=f"{name}-runs")
        running = rating + (runs - 1) * over(largest, sets)
        self._minimum_loads.append((island, running * over(self.min_load[unit], sets)))
        return self._rated(island, unit, 0, counted.to_linexpr())

    def _define_minimum_loads(self) -> None:
        """An island takes a set's minimum into its lowest load, or else into storage that also carries light loads."""
        m, name, islands = self.m, self.name, numbered("island", len(self.islands))
        lowest, cycles = over(self.lowest, islands), bool(self.per_mw[:, -1].any())
        intake = m.add_variables(0, np.inf if cycles else lowest, coords=[islands], name=f"{name}-intake")
        if cycles:
            stored = m.add_variables(0, 1, coords=[islands], name=f"{name}-stored", integer=True)
            m.add_constraints(intake - self.highest_minimum * stored <= lowest, name=f"{name}-intake-load")
            m.add_constraints(intake + stored * lowest - self.firm(-1) <= lowest, name=f"{name}-intake-storage")
        for number, (island, minimum) in enumerate(self._minimum_loads):
            taken = pick(intake, "island", island, minimum.indexes["piece"])
            m.add_constraints(minimum - taken <= 0, name=f"{name}-min_load{number}")

    def _enough(self, island: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """The big M: the MW of each unit that alone give all that its island can ask of it."""
        demand = totals(self.islands, np.abs(self.guarantee.critical_demand))
        demand = np.column_stack([demand, np.full(len(demand), self.highest_minimum)])
        return (demand[island] / np.where(self.per_mw > 0, self.per_mw, np.inf)[unit]).max(axis=1)

    def _rated(self, island: np.ndarray, unit: np.ndarray, rank: int, mw: Expression) -> Pieces:
        gives = [mw * over(column, mw.indexes["piece"]) for column in self.per_mw[unit].T]
        return Pieces(island, unit, np.full(len(unit), rank), gives)

    @staticmethod
    def _of(by_unit: Expression, unit: np.ndarray) -> Expression:
        return product(selection(unit, by_unit.sizes["unit"]), by_unit, "unit", numbered("piece", len(unit)))


def _joined(parts: Sequence[Pieces]) -> Pieces:
    ends = np.cumsum([len(part.unit) for part in parts])
    index = numbered("piece", ends[-1])
    places = [
        selection(np.arange(end - len(part.unit), end), len(index)).T for part, end in zip(parts, ends, strict=True)
    ]
    gives = []
    for of_parts in zip(*(part.gives for part in parts), strict=True):
        placed = [product(place, given, "piece", index) for place, given in zip(places, of_parts, strict=True)]
        gives.append(sum(placed[1:], placed[0]))
    island, unit, rank = (np.concatenate(column) for column in zip(*(part[:3] for part in parts), strict=True))
    return Pieces(island, unit, rank, gives)
