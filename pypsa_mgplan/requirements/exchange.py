"""The cap on annual grid exchange: Chen 2019, (35)."""

import logging
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.errors import InputError, listing, require_known
from pypsa_mgplan.grid.attributes import active, series
from pypsa_mgplan.grid.units import EXPORT, IMPORT, generator_kinds
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.requirements.base import AnnualCap, as_names, require_plain_model
from pypsa_mgplan.requirements.capacity import RenewableFloor
from pypsa_mgplan.requirements.connection import BRANCHES, FLOWS, find_grid, grid_as_keys, sides
from pypsa_mgplan.solvers.algebra import Expression, over, pick

logger = logging.getLogger(__name__)

ELECTRIC = {"", "ac", "dc", "el", "elec", "electric", "electricity", "power", "low voltage"}


@dataclass(frozen=True)
class ExchangeLimit(AnnualCap):
    """Limit a microgrid's imports plus exports to a share of its demand.

    Energy is weighted by `n.snapshot_weightings.generators`.

    Parameters
    ----------
    max_share
        Imports plus exports over demand.
    grid
        The generators, links, lines or transformers through which the microgrid trades. A link is metered
        at the microgrid's end.
    min_renewable_share
        The least renewable capacity, over the peak load.
    loads
        The microgrid's loads. By default, all electric loads, if they lie on one side of `grid`.
    renewables
        The generators that count as renewable. By default, those of the microgrid whose `kind` says so.
    name
        The prefix of the constraints' names.
    """

    max_share: float | None = None
    grid: str | Sequence[str] = ()
    _: KW_ONLY
    min_renewable_share: float | None = None
    loads: str | Sequence[str] | None = None
    renewables: str | Sequence[str] | None = None
    name: str = "Exchange"

    key, check, unit, follows = "exchange.max_share", "exchange", "MWh of exchange", "demand"

    def __post_init__(self) -> None:
        object.__setattr__(self, "constraint", f"{self.name}-limit")
        shares = [share for share in (self.max_share, self.min_renewable_share) if share is not None]
        if not shares or not all(0 <= share < np.inf for share in shares):
            raise InputError("ExchangeLimit needs a max_share or a min_renewable_share of 0 or more.")
        if self.max_share is not None and not as_names(self.grid):
            raise InputError("ExchangeLimit needs grid=, the names of what the microgrid trades through.")

    def __call__(self, n: pypsa.Network, snapshots: pd.Index) -> None:
        require_plain_model(n, "ExchangeLimit", self.name)
        grid = find_grid(n, as_names(self.grid), "ExchangeLimit(grid=)")
        loads, inside = self._microgrid(n, grid)
        load = -(series(n, "Load", "p_set") * n.loads.sign).loc[snapshots, loads].sum(axis=1)
        if self.max_share is not None:
            demand = load @ n.snapshot_weightings.generators[snapshots]
            AnnualCap.__call__(self.with_limit(self.max_share * demand), n, snapshots)
        if self.min_renewable_share is not None:
            floor = RenewableFloor(self._renewables(n, grid, inside), self.name)
            floor.with_limit(self.min_renewable_share * load.max())(n, snapshots)

    @classmethod
    def of(cls, value: float, problem: Problem) -> Self | None:
        return cls(value, (IMPORT, EXPORT)) if IMPORT in problem.network.generators.index else None

    def as_keys(self, n: pypsa.Network) -> dict[str, Any]:
        """The dotted keys of a study that ask for the same."""
        if self.loads is not None or self.renewables is not None:
            raise InputError(
                "ExchangeLimit: mg.plan takes no loads= or renewables=. Name the microgrid's line with grid=, "
                "and mark renewables in the generators' kind column."
            )
        shares = {self.key: self.max_share, RenewableFloor.key: self.min_renewable_share}
        return shares | grid_as_keys(n, as_names(self.grid), "ExchangeLimit(grid=)")

    def per_mwh(self, n: pypsa.Network) -> pd.Series:
        """In a study's own network."""
        return pd.Series({IMPORT: 1.0, EXPORT: -1.0}).reindex(n.generators.index, fill_value=0.0)

    def per_hour(self, n: pypsa.Network, time: pd.Index) -> Expression:
        """Σ_g |p_g,t|."""
        grid, traded = find_grid(n, as_names(self.grid), "ExchangeLimit(grid=)"), []
        for component, names in grid.items():
            static, index = n.c[component].static.loc[names], pd.Index(names, name="name")
            metered = np.ones((len(time), len(names)))
            if component == "Generator":
                metered *= static.sign.abs().to_numpy()
            if component == "Link":
                efficiency = series(n, "Link", "efficiency").loc[time, names].abs()
                metered = np.where(static.bus0.isin(self._microgrid(n, grid)[1]), 1.0, efficiency)
            traded.append((_magnitude(n, component, time, index, self.name) * over(metered, time, index)).sum("name"))
        return sum(traded[1:], traded[0])

    def _microgrid(self, n: pypsa.Network, grid: dict[str, list[str]]) -> tuple[pd.Index, pd.Index]:
        """Its loads and its buses."""
        side, loads = sides(n, grid), active(n, "Load")
        if self.loads is not None:
            require_known(as_names(self.loads), loads.index, "load", "ExchangeLimit(loads=)")
            loads = loads.loc[as_names(self.loads)]
        else:
            carrier = loads.bus.map(n.buses.carrier).astype(str).str.lower()
            if carrier.nunique() > 1:
                logger.warning("ExchangeLimit leaves out of demand: %s.", listing(loads.index[~carrier.isin(ELECTRIC)]))
                loads = loads[carrier.isin(ELECTRIC)]
            if grid.keys() & set(BRANCHES) and side[loads.bus].nunique() > 1:
                raise InputError(
                    f"ExchangeLimit: loads lie on both sides of {listing(as_names(self.grid))}. "
                    "Name the microgrid's with loads=."
                )
        if loads.empty:
            raise InputError("ExchangeLimit: the network has no electric load. Name the microgrid's with loads=.")
        inside = side.index[side.isin(side[loads.bus])]
        for component in grid.keys() & set(BRANCHES):
            ends = n.c[component].static.loc[grid[component], ["bus0", "bus1"]]
            if len(astray := ends.index[ends.isin(list(inside)).sum(axis=1) != 1]):
                raise InputError(
                    f"ExchangeLimit: {component.lower()} {listing(astray)} does not part the microgrid from the "
                    "grid. Name every connection between them in grid=, and nothing else."
                )
        return loads.index, inside

    def _renewables(self, n: pypsa.Network, grid: dict[str, list[str]], inside: pd.Index) -> list[str]:
        generators = active(n, "Generator")
        if self.renewables is not None:
            require_known(as_names(self.renewables), generators.index, "generator", "ExchangeLimit(renewables=)")
            return as_names(self.renewables)
        counted = (generator_kinds(n)[generators.index] == "renewable") & generators.bus.isin(inside)
        if not (renewables := list(generators.index[counted].difference(grid.get("Generator", [])))):
            raise InputError("ExchangeLimit finds no renewable generator. Name them with renewables=.")
        return renewables


def _magnitude(n: pypsa.Network, component: str, time: pd.Index, index: pd.Index, name: str) -> Expression:
    """|flow|, with a variable of its own only where a flow can take either sign."""
    m = n.model
    flow = pick(m[f"{component}-{FLOWS[component]}"], "name", index, index).sel(snapshot=time)
    if component in ("Generator", "Link"):
        lower, upper = (series(n, component, limit).loc[time, index].to_numpy() for limit in ("p_min_pu", "p_max_pu"))
        if not ((lower < 0) & (upper > 0)).any():
            return flow * over(np.where(lower < 0, -1, 1), time, index)
    magnitude = m.add_variables(0, coords=[time, index], name=f"{name}-{component}_magnitude")
    m.add_constraints(magnitude - flow >= 0, name=f"{name}-{component}_forward")
    m.add_constraints(magnitude + flow >= 0, name=f"{name}-{component}_backward")
    return magnitude.to_linexpr()
