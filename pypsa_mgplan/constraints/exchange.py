"""The cap on annual grid exchange and the floor on renewable capacity: Chen 2019, (34) and (35)."""

import logging
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_mgplan.constraints.algebra import Expression, numbered, over, pick
from pypsa_mgplan.constraints.requirement import as_names, ratings, require_at_least, require_plain_model
from pypsa_mgplan.errors import InputError, listing, require_known
from pypsa_mgplan.network.attributes import active, series
from pypsa_mgplan.network.units import generator_kinds

logger = logging.getLogger(__name__)

FLOWS = {"Generator": "p", "Link": "p", "Line": "s", "Transformer": "s"}
BRANCHES = ("Link", "Line", "Transformer")
ELECTRIC = {"", "ac", "dc", "el", "elec", "electric", "electricity", "power", "low voltage"}


@dataclass(frozen=True)
class ExchangeLimit:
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

    def __post_init__(self) -> None:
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
            define_exchange_limit(n, snapshots, grid, self.max_share * demand, inside, self.name)
        if self.min_renewable_share is not None:
            renewables = self._renewables(n, grid, inside)
            define_renewable_floor(n, renewables, self.min_renewable_share * load.max(), self.name)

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
        found = (generator_kinds(n)[generators.index] == "renewable") & generators.bus.isin(inside)
        if not (renewables := list(generators.index[found].difference(grid.get("Generator", [])))):
            raise InputError("ExchangeLimit finds no renewable generator. Name them with renewables=.")
        return renewables


def define_exchange_limit(
    n: pypsa.Network, snapshots: pd.Index, grid: dict[str, list[str]], most: float, inside: pd.Index, name: str
) -> None:
    """Σ_t w_t Σ_g |p_g,t| ≤ `most`, where `inside` are the microgrid's buses."""
    time = pd.Index(snapshots, name="snapshot")
    weights = n.snapshot_weightings.generators[snapshots].to_numpy()[:, None]
    energy = []
    for component, names in grid.items():
        static, index = n.c[component].static.loc[names], pd.Index(names, name="name")
        metered = np.ones((len(time), len(names)))
        if component == "Generator":
            metered *= static.sign.abs().to_numpy()
        if component == "Link":
            efficiency = series(n, "Link", "efficiency").loc[snapshots, names].abs()
            metered = np.where(static.bus0.isin(inside), 1.0, efficiency)
        magnitude = _magnitude(n, component, time, index, name)
        energy.append((magnitude * over(weights * metered, time, index)).sum())
    n.model.add_constraints(sum(energy[1:], energy[0]) <= most, name=f"{name}-limit")


def define_renewable_floor(n: pypsa.Network, renewables: Sequence[str], least: float, name: str) -> None:
    """Σ p_nom ≥ `least`."""
    assets = pd.DataFrame({"component": "Generator", "name": renewables})
    require_at_least(n, ratings(n, assets, numbered("unit", len(assets))).sum(), least, f"{name}-renewable_floor")


def find_grid(n: pypsa.Network, names: Sequence[str], place: str) -> dict[str, list[str]]:
    """The `names` that are in service, by component."""
    known = [name for component in FLOWS for name in n.c[component].static.index]
    require_known(names, known, "generator, link, line or transformer", place)
    if twice := [name for name in names if known.count(name) > 1]:
        raise InputError(f"{place}: two kinds of component are named {listing(twice)}. Rename one.")
    grid = {component: list(active(n, component).index.intersection(names)) for component in FLOWS}
    if names and not any(grid.values()):
        raise InputError(f"{place}: {listing(names)} is out of service. Set it active, or name another.")
    return {component: found for component, found in grid.items() if found}


def sides(n: pypsa.Network, grid: dict[str, list[str]]) -> pd.Series:
    """For each bus, the number of the part that it lies in once the `grid` branches are taken out."""
    kept = [active(n, component).drop(grid.get(component, [])) for component in BRANCHES]
    ends = [np.concatenate([n.buses.index.get_indexer(table[end]) for table in kept]) for end in ("bus0", "bus1")]
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(len(n.buses),) * 2)
    return pd.Series(connected_components(graph, directed=False)[1], n.buses.index)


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
