"""The islanding guarantee. In someone's own model every island has its rows; a planner adds them lazily."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import compress, islice
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.config.technology import FAILURE_KEYS
from pypsa_mgplan.errors import InputError, listing, require_known
from pypsa_mgplan.grid.attributes import active, attribute, series
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.islands.contingencies import contingencies, holding
from pypsa_mgplan.grid.islands.flow import flows_wherever_fed
from pypsa_mgplan.grid.islands.formations import Island, smallest_islands
from pypsa_mgplan.grid.islands.guarantee import FORMATIONS, Guarantee, make_guarantee
from pypsa_mgplan.grid.units import may_fail, named_like_grid, unit_table
from pypsa_mgplan.model.constraints.ratings import ratings
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.requirements.base import StudyRequirement, as_names, require_plain_model
from pypsa_mgplan.requirements.connection import find_grid, grid_as_keys
from pypsa_mgplan.requirements.islanding.constraints import define_island_capacity, define_island_flow, unit_offers
from pypsa_mgplan.requirements.islanding.counted import Offers
from pypsa_mgplan.requirements.islanding.study import guarantee_of
from pypsa_mgplan.solvers.algebra import Expression, numbered, over, pick, product

logger = logging.getLogger(__name__)

MOST_ISLANDS = 5_000  # each has its rows in the user's model, which would be too slow with more
_LARGEST_SET = 50  # times the peak load, for a set with a minimum load and no p_nom_max
_LEAST_EFFICIENCY = 1e-6  # a store's energy is divided by it


@dataclass(frozen=True)
class Islanding(StudyRequirement):
    """Serve the critical loads in every island that a radial feeder can split into.

    A unit counts by its `island_credit`, `kvar_per_kw` and `grid_forming` columns, or by their defaults.
    A store counts for the power that it can hold for `duration_hours`, through its link if it has one.

    Parameters
    ----------
    critical_buses
        Bus names, or a map from each to its critical share. By default, the loads' `critical_share` column.
    max_islands
        The most islands that a formation leaves; by default 1, or with `given` as many as the `switches` make.
    formation
        `critical`: every island holds a critical bus. `any`: faults fall anywhere. `given`: the first
        `max_islands` − 1 `switches` are open.
    switches
        The lines that may open. By default, all whose `switchable` column is not false.
    duration_hours
        The outage for which storage is credited.
    spare_units
        Each island holds with this many of its largest units out. A unit is one `p_nom_mod` or `set_mw`, or else the
        whole component.
    voltage_limits
        Per unit.
    grid
        The generators, links, lines or transformers that an outage takes away; `[]` if there are none.
        By default, those with a word such as "grid" or "import" in their name or carrier.
    name
        The prefix of the constraints' names.
    """

    critical_buses: Sequence[object] | Mapping[object, float] | None = None
    max_islands: int | None = None
    _: KW_ONLY
    formation: str = "critical"
    switches: Sequence[str] | None = None
    duration_hours: float = 4.0
    voltage_limits: tuple[float, float] = (0.95, 1.05)
    grid: str | Sequence[str] | None = None
    name: str = "Islanding"
    spare_units: int = 0

    key = check = "islanding"

    def __post_init__(self) -> None:
        require_known([self.formation], FORMATIONS, "formation", "Islanding(formation=)")
        if (
            (self.max_islands is not None and self.max_islands < 1)
            or self.duration_hours <= 0
            or not 0 < self.voltage_limits[0] < self.voltage_limits[1]
        ):
            raise InputError("Islanding needs max_islands of 1 or more, a positive duration_hours and rising limits.")
        if not isinstance(self.spare_units, Integral) or self.spare_units < 0:
            raise InputError(f"Islanding(spare_units=) is {self.spare_units!r}. Give a whole number, 0 or more.")

    def __call__(self, n: pypsa.Network, snapshots: pd.Index) -> None:
        require_plain_model(n, "Islanding", self.name)
        grid = self._grid(n)
        guarantee = self._guarantee(n, grid)
        if not guarantee.radial:
            raise InputError(
                "Islanding needs a radial feeder, but this one has a loop or a tie. Open it, or use mg.plan."
            )
        islands = smallest_islands(guarantee, MOST_ISLANDS)
        if islands is None:
            raise InputError(f"Islanding: more than {MOST_ISLANDS:,} islands can form. mg.plan adds only those needed.")

        offers = self._offers(n, guarantee, grid)
        define_island_capacity(n, guarantee, islands, offers, self.name)
        if doubtful := list(compress(islands, ~flows_wherever_fed(guarantee, islands))):
            define_island_flow(n, guarantee, _with_units_out(guarantee, offers.units, doubtful), offers, self.name)

    @classmethod
    def add_to(cls, problem: Problem, study: Study, inputs: Inputs) -> Problem:
        if study.islanding:
            return replace(problem, guarantee=guarantee_of(problem, study))
        if may_fail(problem.units).any():
            inputs.notes.append(f"Without islanding no outage is studied, so {listing(FAILURE_KEYS)} have no effect.")
        return problem

    def as_keys(self, n: pypsa.Network) -> dict[str, Any]:
        """The dotted keys of a study that ask for the same."""
        keys = {f"islanding.{key}": value for key, value in self._settings.items()}
        if (limits := keys.pop("islanding.voltage_limits")) != Islanding.voltage_limits:
            keys["voltage_limits"] = limits
        return keys | grid_as_keys(n, as_names(self.grid or []), "Islanding(grid=)")

    @property
    def _settings(self) -> dict[str, Any]:
        critical = self.critical_buses
        return {
            "critical_buses": critical if critical is None or isinstance(critical, Mapping) else as_names(critical),
            "switches": None if self.switches is None else as_names(self.switches),
            "formation": self.formation,
            "max_islands": self.max_islands,
            "duration_hours": self.duration_hours,
            "spare_units": self.spare_units,
            "voltage_limits": tuple(self.voltage_limits),
        }

    def _grid(self, n: pypsa.Network) -> dict[str, list[str]]:
        if self.grid is not None:
            return find_grid(n, as_names(self.grid), "Islanding(grid=)")
        named = {component: named_like_grid(active(n, component)) for component in ("Generator", "Link")}
        if not any(named.values()):
            raise InputError(
                "Islanding cannot tell which component is the grid, which an outage takes away. "
                "Name it with grid=, or pass grid=[] if there is none."
            )
        logger.warning(
            "Islanding takes %s as the grid; grid= overrides this.", listing(named["Generator"] + named["Link"])
        )
        return named

    def _guarantee(self, n: pypsa.Network, grid: dict[str, list[str]]) -> Guarantee:
        feeder = Feeder.of(n)
        lost = [
            name in grid.get(component, []) for component, name in zip(feeder.components, feeder.names, strict=True)
        ]
        feeder = replace(feeder, closed=feeder.closed & ~np.array(lost, bool))
        for component in ("Line", "Transformer"):
            if len(growing := active(n, component).query("s_nom_extendable").index.difference(grid.get(component, []))):
                raise InputError(
                    f"Islanding cannot handle the extendable {component.lower()} {listing(growing)}. Fix s_nom."
                )
        return make_guarantee(n, feeder, place="Islanding", **self._settings)

    def _offers(self, n: pypsa.Network, guarantee: Guarantee, grid: dict[str, list[str]]) -> Offers:
        """The units on the feeder, and what each gives."""
        on_feeder = guarantee.feeder.buses[guarantee.tree.buses]
        units = unit_table(n, self.duration_hours, without=grid.get("Generator", []))
        links, stores = _feeding_links(n, on_feeder, grid.get("Link", [])), active(n, "Store")
        direct = stores[stores.bus.isin(on_feeder)]
        rows = [units[units.bus.isin(on_feeder)], links, _store_rows(n, direct, self.duration_hours)]
        units = pd.concat([table for table in rows if len(table)] or rows[:1], ignore_index=True)
        if units.empty:
            raise InputError("Islanding: the feeder has no generator or storage besides the grid. Add a candidate.")

        # Links and stores have none of the columns of sets.
        of_sets = {"set_mw": units.p_nom_mod, "min_load": 0.0, "charge_ratio": 0.0}
        units = units.reindex(columns=units.columns.union(list(of_sets))).fillna(of_sets)
        largest = units["name"].map(n.generators.p_nom_max).astype(float).replace(np.inf, np.nan)

        def limited(offer: Expression) -> Expression:
            drawing = units[units.store_bus.isin(stores.bus)] if len(links) else links
            return self._limited_by_stores(n, offer, drawing, stores) if len(drawing) else offer

        p_nom = ratings(n, units, numbered("unit", len(units)))
        return unit_offers(guarantee, units, p_nom, largest.fillna(_LARGEST_SET * guarantee.base_mw), limited)

    def _limited_by_stores(
        self, n: pypsa.Network, offer: Expression, links: pd.DataFrame, stores: pd.DataFrame
    ) -> Expression:
        """Let links give no more than the stores behind them can hold up for the outage."""
        m, units = n.model, offer.indexes["unit"]
        index, buses = links.index.rename("store_link"), pd.Index(links.store_bus.unique(), name="store_bus")
        firm = m.add_variables(0, coords=[index], name=f"{self.name}-store_power")
        m.add_constraints(firm - pick(offer, "unit", index, index) <= 0, name=f"{self.name}-store_link")
        rows = _store_rows(n, stores, self.duration_hours)
        held = product(
            np.equal.outer(buses, rows.bus.to_numpy()) * rows.island_credit.to_numpy(),
            ratings(n, rows, numbered("store", len(rows))),
            "store",
            buses,
        )
        drawn = product(
            np.equal.outer(buses, links.store_bus.to_numpy()) / links.efficiency.to_numpy(), firm, "store_link", buses
        )
        m.add_constraints(drawn - held <= 0, name=f"{self.name}-store_energy")
        return offer * over(~units.isin(index), units) + pick(firm, "store_link", units, units)


def _with_units_out(guarantee: Guarantee, units: pd.DataFrame, islands: Sequence[Island]) -> list[Island]:
    """Each island once for every way to lose `spare_units` of the units that it may come to have."""
    counts = np.where(units.set_mw > 0, guarantee.spare_units, 1) * holding(guarantee, units, islands)
    cases = (
        island._replace(out=out)
        for island, held in zip(islands, counts, strict=True)
        for out in contingencies(guarantee, units, held)
    )
    if len(listed := list(islice(cases, MOST_ISLANDS + 1))) > MOST_ISLANDS:
        raise InputError(
            f"Islanding: spare_units needs over {MOST_ISLANDS:,} power flows. mg.plan adds only those needed."
        )
    return listed


def _store_rows(n: pypsa.Network, stores: pd.DataFrame, duration_hours: float) -> pd.DataFrame:
    """Stores as units, rated in MWh. Each counts for what it can hold at its worst snapshot."""
    usable = (series(n, "Store", "e_max_pu") - series(n, "Store", "e_min_pu")).min()[stores.index]
    return pd.DataFrame(
        {
            "component": "Store",
            "name": stores.index,
            "bus": stores.bus,
            "p_nom": stores.e_nom,
            "extendable": stores.e_nom_extendable,
            "p_nom_mod": stores.e_nom_mod,
            "island_credit": (usable * stores.sign).clip(lower=0) / duration_hours,
            "kvar_per_kw": 0.0,
            "grid_forming": False,
        }
    )


def _feeding_links(n: pypsa.Network, on_feeder: pd.Index, grid: list[str]) -> pd.DataFrame:
    """The links that feed the feeder, as units. Those that only draw from it are shed with the other load."""
    links = active(n, "Link").drop(grid)
    outputs = links.filter(regex=r"^bus[1-9]\d*$").isin(list(on_feeder))
    efficiency, lower, upper = (series(n, "Link", name)[links.index] for name in ("efficiency", "p_min_pu", "p_max_pu"))
    forward, backward = links.bus1.isin(on_feeder), links.bus0.isin(on_feeder) & (lower.min() < 0)
    if len(odd := links.index[(forward & links.bus0.isin(on_feeder)) | (outputs.sum(axis=1) > forward)]):
        raise InputError(
            f"Islanding cannot handle link {listing(odd)}: only one of bus0 and bus1 may lie on the feeder."
        )
    links, forward = links[forward | backward], forward[forward | backward]
    source = links.bus0.where(forward, links.bus1)
    credit = attribute(n, "Link", "island_credit")[links.index]
    if len(unknown := links.index[credit.isna() & ~source.isin(active(n, "Store").bus)]):
        raise InputError(
            f"Islanding cannot tell what link {listing(unknown)} gives in an outage. "
            "Set its island_credit column, or name it in grid=."
        )
    curves = getattr(n.c["Link"], "piecewise", {}).get("efficiency", pd.DataFrame())
    if len(curved := links.index.intersection(curves.columns.get_level_values(0))):
        raise InputError(f"Islanding cannot handle the piecewise efficiency of link {listing(curved)}. Give it one.")
    # An outage may come at any snapshot, so each link counts at its worst.
    delivered = (efficiency * upper).min()[links.index].where(forward, -lower.max()).clip(lower=0)
    delivered *= 1 - links.get("maintainable", 0) * links.get("maintenance_pu", 0)
    return pd.DataFrame(
        {
            "component": "Link",
            "name": links.index,
            "bus": links.bus1.where(forward, links.bus0),
            "store_bus": source.where(credit.isna()),
            "efficiency": efficiency.min()[links.index].where(forward, 1 / efficiency.max()).clip(_LEAST_EFFICIENCY),
            "p_nom": links.p_nom,
            "extendable": links.p_nom_extendable,
            "p_nom_mod": links.p_nom_mod,
            "island_credit": credit.fillna(1.0) * delivered,
            "kvar_per_kw": attribute(n, "Link", "kvar_per_kw")[links.index].fillna(0.0) * delivered,
            "grid_forming": attribute(n, "Link", "grid_forming")[links.index].fillna(0.0).astype(bool),
        }
    )
