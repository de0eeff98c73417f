"""A problem as one balance, in the arrays that a simulation needs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.grid.attributes import ATTRIBUTES, UNITS, series
from pypsa_mgplan.grid.units import EXPORT, IMPORT, UNSERVED, split_into_sets
from pypsa_mgplan.model.problem import Design, Problem, shedding


class Sizes(NamedTuple):
    """Many designs at once, one in each row. The columns are the plant's units."""

    p_nom: np.ndarray
    max_hours: np.ndarray
    grid_mw: np.ndarray


class Grid(NamedTuple):
    """By step. Without a connection, it is never available."""

    available: np.ndarray
    buy: np.ndarray
    sell: np.ndarray


class Rates(NamedTuple):
    """A price, or another amount, for each MWh. All are by step, and the first two also by unit."""

    variable: np.ndarray
    sets: np.ndarray
    imported: np.ndarray
    exported: np.ndarray
    shed: np.ndarray


@dataclass(frozen=True, eq=False)
class Plant:
    """The `units` are rows of the problem's, or of a design's."""

    problem: Problem
    units: pd.DataFrame
    losses: np.ndarray | float = 0.0  # MW by step

    @cached_property
    def load(self) -> np.ndarray:
        return self.problem.total_load + self.losses

    def sizes_of(self, design: Design) -> Sizes:
        built = design.units.reindex(self.units.index)
        p_nom, max_hours = built.p_nom.fillna(0.0), built.max_hours.fillna(self.units.max_hours)
        grid_mw = np.inf if design.grid_mw is None else design.grid_mw
        return Sizes(p_nom.to_numpy(float)[None], max_hours.to_numpy(float)[None], np.array([grid_mw]))

    def design_of(self, sizes: Sizes) -> Design:
        """That in the first row."""
        units = self.units.assign(p_nom=sizes.p_nom[0], max_hours=sizes.max_hours[0])
        return Design(units[~units.extendable | (units.p_nom > 0)], float(sizes.grid_mw[0]))

    @cached_property
    def is_storage(self) -> np.ndarray:
        return (self.units.component == "StorageUnit").to_numpy()

    @cached_property
    def is_set(self) -> np.ndarray:
        """A dispatchable unit whose output is given step by step is none: it is taken as it comes, like the sun."""
        scheduled = (self.least == self.most).all(axis=0)
        return (self.units.kind == "dispatchable").to_numpy() & ~scheduled

    @cached_property
    def is_variable(self) -> np.ndarray:
        return ~(self.is_set | self.is_storage)

    @cached_property
    def least(self) -> np.ndarray:
        """Per MW, by step and unit."""
        return self._series("p_min_pu")

    @cached_property
    def most(self) -> np.ndarray:
        return self._series("p_max_pu")

    @cached_property
    def marginal_cost(self) -> np.ndarray:
        return self._series("marginal_cost")

    def static(self, name: str, chosen: np.ndarray) -> np.ndarray:
        """An attribute of the `chosen` units."""
        return self._static[name].to_numpy(float)[chosen]

    def sets(self, sizes: Sizes) -> tuple[np.ndarray, np.ndarray]:
        """By design and kind: the number of sets, and the MW of each."""
        return split_into_sets(sizes.p_nom[:, self.is_set], self.static("set_mw", self.is_set))

    @cached_property
    def min_load(self) -> np.ndarray:
        return np.minimum(self.static("min_load", self.is_set), self.derating)

    @cached_property
    def derating(self) -> np.ndarray:
        return self.most[:, self.is_set].min(axis=0)

    @cached_property
    def no_load_cost(self) -> np.ndarray:
        return self.static("no_load_cost", self.is_set)

    @cached_property
    def grid(self) -> Grid:
        n = self.problem.network
        if IMPORT not in n.generators.index:
            return Grid(*np.zeros((3, len(n.snapshots))))
        return Grid(series(n, "Generator", "p_max_pu")[IMPORT].to_numpy(), self.prices.imported, self.prices.exported)

    def grid_limit(self, sizes: Sizes) -> np.ndarray:
        """MW by step and design."""
        return np.where(self.grid.available[:, None] > 0, sizes.grid_mw, 0.0)

    def export_limit(self, sizes: Sizes) -> np.ndarray:
        kw = self.problem.limit("export")
        return self.grid_limit(sizes) if kw is None else np.minimum(self.grid_limit(sizes), kw / 1e3)

    def variable_output(self, sizes: Sizes, per_mw: np.ndarray) -> np.ndarray:
        """MW by step and design."""
        return per_mw[:, self.is_variable] @ sizes.p_nom[:, self.is_variable].T

    def reserve(self, sizes: Sizes) -> np.ndarray | None:
        """The MW of operating reserve that is asked for, by step and design."""
        if (of_load := self.problem.limit("operating_reserve")) is None:
            return None
        share = np.zeros(len(self.units))
        share[self.is_variable] = self.static("reserve_share", self.is_variable)
        return of_load * self.problem.total_load[:, None] + self.variable_output(sizes, self.most * share)

    def require_free_sets(self) -> None:
        """A rule starts and stops sets as it likes, and counts on their rating."""
        varies = np.ptp(self.most, axis=0) > 0
        if len(bound := self.units["name"][self.is_set & (self.least.any(axis=0) | varies)]):
            raise InputError(
                f"controller: a rule cannot keep the p_min_pu, or the series of p_max_pu, of generator {listing(bound)}"
                ". Give it a min_load or a p_set series in their place, or set controller to optimal."
            )

    @cached_property
    def _static(self) -> pd.DataFrame:
        tables = {component: self.problem.network.c[component].static for component in UNITS}
        return pd.DataFrame([tables[unit.component].loc[unit.prototype] for unit in self.units.itertuples()]).reindex(
            columns=tables["Generator"].columns.union(tables["StorageUnit"].columns).union(list(ATTRIBUTES))
        )

    @cached_property
    def prices(self) -> Rates:
        return self.rates(series(self.problem.network, "Generator", "marginal_cost"))

    def rates(self, per_mwh: pd.DataFrame) -> Rates:
        """From a table by step and generator."""
        by_unit = (per_mwh[self.units.prototype[kind]].to_numpy(float) for kind in (self.is_variable, self.is_set))
        shed = next(iter(shedding(self.problem).index), UNSERVED)
        others = per_mwh.reindex(columns=[IMPORT, EXPORT, shed], fill_value=0.0).to_numpy(float)
        return Rates(*by_unit, *others.T)

    def _series(self, name: str) -> np.ndarray:
        n, values = self.problem.network, np.zeros((len(self.problem.weights), len(self.units)))
        for component, chosen in (("Generator", ~self.is_storage), ("StorageUnit", self.is_storage)):
            values[:, chosen] = series(n, component, name)[self.units.prototype[chosen]]
        return values
