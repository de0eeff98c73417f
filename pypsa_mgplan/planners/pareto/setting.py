"""A study as the case that the Pareto search judges its individuals on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
import pandas as pd
import pypsa
from scipy.optimize import linprog

from pypsa_mgplan.config import pareto as schema
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import InputError, require_known
from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.units import EXPORT, IMPORT
from pypsa_mgplan.io.timeseries.profiles import Profiles
from pypsa_mgplan.model.finance import capital_factor
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.model.tariff import prices
from pypsa_mgplan.planners.pareto.case import (
    DISPATCHABLE,
    MARKETS,
    RENEWABLE,
    STORAGE,
    BranchArrays,
    Case,
    MarketArrays,
    StepArrays,
    UnitArrays,
)
from pypsa_mgplan.planners.pareto.draws import Classes
from pypsa_mgplan.planners.pareto.lines import add_candidates
from pypsa_mgplan.planners.pareto.operation import STEPS_PER_DAY

_MOST_BUSES = 400
# By kind: the count, and each unit's least and most size over the peak load, as in the paper's Table II.
_FLEETS = {"dispatchable": (2, 0.25, 0.75), "renewable": (2, 0.0, 0.15), "storage": (4, 0.0, 0.05)}


@dataclass(frozen=True, eq=False)
class Setting:
    """`problem` has the candidate lines. `units` has a row of `problem.units` for each unit of the case."""

    problem: Problem
    study: Study
    keys: schema.Pareto
    units: pd.DataFrame
    classes: Classes

    @classmethod
    def of(cls, problem: Problem, study: Study, keys: schema.Pareto, inputs: Inputs) -> Setting:
        _require_feeder_and_days(problem)
        add_candidates(problem.network, keys.lines, inputs, searched=keys.topology != "fixed")
        problem = replace(problem, feeder=Feeder.of(problem.network))
        classes = Classes.of(problem.network.snapshots, problem.total_load)
        return cls(problem, study, keys, _units(problem, study, keys, inputs.notes), classes)

    def case(self, draw: int) -> Case:
        """Each `draw` has its own load and weather."""
        problem, keys, units = self.problem, self.keys, self.units
        grid, engines = problem.network.generators.loc[IMPORT], np.count_nonzero(units.kind == DISPATCHABLE)
        clusters = keys.clusters or engines
        if not 0 < clusters <= min(engines, np.count_nonzero(units.kind == STORAGE)):
            raise InputError(
                f"pareto.units: each of the {max(clusters, 1)} clusters needs a dispatchable unit and storage. "
                "Raise their counts, or lower pareto.clusters."
            )
        limited = self.study.grid is not None and self.study.grid.capacity_kw is not None
        loops = {"radial": (0, 0), "loop": (1, 1), "mesh": (keys.loops,) * 2, "mixed": (0, keys.loops)}
        return Case(
            branches=self._branches(),
            units=UnitArrays(*(units[name].to_numpy() for name in UnitArrays._fields)),
            steps=self._steps(draw),
            shunt=problem.feeder.shunt,
            grid_bus=problem.feeder.buses.get_loc(problem.grid_bus),
            grid_voltage=next(iter(problem.feeder.sources.values())),
            grid_mw=float(grid.p_nom) if limited else _beyond_reach(problem, units),
            fixed_cost=problem.fixed_charges + (float(grid.capital_cost * grid.p_nom) if limited else 0.0),
            voltage_limits=problem.voltage_limits,
            clusters=int(clusters),
            loops=loops.get(keys.topology),
            min_loop_buses=keys.min_loop_buses,
            max_exchange_share=None if (cap := problem.limit("exchange")) is None else cap / problem.demand,
            min_renewable=problem.limit("renewable_capacity") or 0.0,
        )

    def _branches(self) -> BranchArrays:
        feeder, lines, keys = self.problem.feeder, self.problem.network.lines, self.keys.lines
        padding = np.zeros(len(feeder.names) - len(lines))
        length, new = np.append(lines.length, padding), np.append(lines.planned, padding) > 0
        may_open = feeder.switchable & ~(feeder.closed & (keys.existing == "kept"))
        return BranchArrays(
            bus0=feeder.bus0,
            bus1=feeder.bus1,
            impedance=feeder.impedance,
            charging=feeder.charging,
            tap=feeder.tap * np.exp(1j * feeder.shift),
            island_tap=np.where(feeder.regulator, 1.0, feeder.tap) * np.exp(1j * feeder.shift),
            rating=feeder.rating,
            length=length,
            cost=(new | (keys.existing == "priced"))
            * length
            * keys.cost_per_km
            * capital_factor(self.study, keys.lifetime),
            exists=feeder.closed,
            free=may_open & (self.keys.topology != "fixed"),
        )

    def _steps(self, draw: int) -> StepArrays:
        problem, classes, units, n = self.problem, self.classes, self.units, self.problem.network
        rng = np.random.default_rng([self.study.seed, draw])
        usual_load, usual_total = classes.mean(problem.load), classes.mean(problem.total_load)
        load = usual_load * classes.load(problem.total_load, rng) / np.where(usual_total, usual_total, 1.0)
        tariff = series(n, "Generator", "marginal_cost")
        buy, by_prototype, weather = classes.mean(tariff[IMPORT].to_numpy()), {}, dict[bytes, np.ndarray]()
        for unit in units.drop_duplicates("prototype").itertuples():
            cost, most = (
                series(n, unit.component, name)[unit.prototype].to_numpy() for name in ("marginal_cost", "p_max_pu")
            )
            arrays = dict.fromkeys(StepArrays._fields[2:9], np.zeros(len(buy))) | {"running_cost": classes.mean(cost)}
            if unit.kind == STORAGE:
                arrays |= _storage(n.storage_units.loc[unit.prototype], buy, usual_total)
            elif unit.kind == DISPATCHABLE:
                arrays["available"] = classes.mean(most)
            else:  # units that follow one profile have the same weather
                arrays["available"] = weather.setdefault(most.tobytes(), classes.output(most, rng))
            by_prototype[unit.prototype] = arrays
        by_unit = {
            name: np.array([by_prototype[prototype][name] for prototype in units.prototype])
            for name in StepArrays._fields[2:9]
        }
        markets = {name: self._market(name, tariff[EXPORT].to_numpy()) for name in MARKETS}
        return StepArrays(hours=classes.hours, load=load, buy=buy, markets=markets, **by_unit)

    def _market(self, name: str, export_price: np.ndarray) -> MarketArrays:
        keys, place = (self.keys.markets or {}).get(name, schema.Market()), f"pareto.markets.{name}.price_per_kwh"  # type: ignore[call-overload]
        if name == "export" and keys.price_per_kwh is not None:
            raise InputError(f"{place}: export is paid grid.sell_per_kwh. Set that instead.")
        if isinstance(keys.price_per_kwh, str):
            raise InputError(f"{place}: give a number, 24 numbers or a list of periods.")
        times = Profiles(pd.DataFrame(index=self.problem.network.snapshots), self.problem.step_hours, True)
        price = export_price if name == "export" else 1e3 * prices(keys.price_per_kwh or 0.0, times, place)
        return MarketArrays(
            self.classes.mean(price), keys.min_bid_kw / 1e3, ceil(keys.sustain_hours), keys.sustain_hours
        )


def _beyond_reach(problem: Problem, units: pd.DataFrame) -> float:
    """A size for an unlimited connection that no individual can reach. A stored search's fingerprint holds it."""
    return float(max(1_000 * problem.total_load.max(), 10 * units.most.sum()))


def _require_feeder_and_days(problem: Problem) -> None:
    if not 1 < len(problem.feeder.buses) <= _MOST_BUSES or len(problem.feeder.sources) != 1:
        raise InputError(
            f"pareto needs a network of 2 to {_MOST_BUSES} buses with one grid connection. Name one, such as ieee37."
        )
    if len(set(problem.network.snapshots.hour)) < STEPS_PER_DAY:
        raise InputError(
            "profiles: pareto draws every hour of the day from them. Give a whole day at least, or better a year."
        )


def _units(problem: Problem, study: Study, keys: schema.Pareto, notes: list[str]) -> pd.DataFrame:
    n, peak_kw, rows = problem.network, 1e3 * problem.total_load.max(), []
    sites = dict(iter(problem.units[problem.units.extendable].groupby("technology", sort=False)))
    require_known(keys.units or {}, sites, "technology", "pareto.units")
    if keys.units is None:
        notes.append(
            "No pareto.units are given, so their counts and sizes follow the paper's, scaled to the peak load."
        )
    for name, offered in sites.items():
        first = offered.iloc[0]
        count, least, most = _FLEETS[first.kind]
        default = schema.Fleet(count=count, min_kw=least * peak_kw, max_kw=max(most * peak_kw, 1e3 * first.p_nom_mod))
        if (fleet := default if keys.units is None else keys.units.get(name)) is None:
            continue
        least, most, step = fleet.min_kw / 1e3, fleet.max_kw / 1e3, first.p_nom_mod
        if step:
            least, most = step * np.ceil(least / step - 1e-9), step * np.floor(most / step + 1e-9)
        if least > most:
            raise InputError(f"pareto.units.{name}: no size lies between its min_kw and max_kw. Widen them.")
        buses = problem.feeder.buses.get_indexer(offered.bus)
        rows += [{**first, "least": least, "most": most, "step": step, "buses": buses}] * fleet.count
    for _, unit in problem.units[~problem.units.extendable].iterrows():
        rows.append(
            {
                **unit,
                "kind": RENEWABLE if _follows_a_schedule(n, unit) else unit.kind,
                "least": unit.p_nom,
                "most": unit.p_nom,
                "step": 0.0,
                "buses": problem.feeder.buses.get_indexer([unit.bus]),
            }
        )
    table = pd.DataFrame(rows, columns=[*problem.units.columns, "least", "most", "step", "buses"])
    capital = n.generators.capital_cost.to_dict() | n.storage_units.capital_cost.to_dict()
    standing = table.least.where(~table.extendable.astype(bool), 0.0).groupby(table.technology).transform("sum")
    most_new = table.p_nom_max.groupby(table.technology).transform("min")
    return table.assign(capital=table.prototype.map(capital), most_of_technology=most_new + standing)


def _follows_a_schedule(n: pypsa.Network, unit: pd.Series) -> bool:
    """The search runs such a generator as it does a renewable one, at all that it can give."""
    if unit.kind == STORAGE:
        return False
    least, most = (series(n, "Generator", name)[unit.prototype] for name in ("p_min_pu", "p_max_pu"))
    if least.any() and not least.equals(most):
        raise InputError(
            f"pareto does not combine with the p_min_pu of generator '{unit['name']}'. "
            "Remove it, or give a p_set series."
        )
    return bool(least.any())


def _storage(unit: pd.Series, buy: np.ndarray, load: np.ndarray) -> dict[str, np.ndarray]:
    """A MW of storage trades on the tariff when connected, and moves the day's peak in an island."""
    scheduled, level = daily_cycles(unit, buy)
    return {
        "scheduled": scheduled,
        "island_scheduled": daily_cycles(unit, load + unit.marginal_cost)[0],
        "energy_up": np.minimum(level, np.roll(level.reshape(-1, STEPS_PER_DAY), 1, axis=1).ravel())
        * unit.efficiency_dispatch,
        "energy_down": (
            unit.max_hours - np.maximum(level, np.roll(level.reshape(-1, STEPS_PER_DAY), 1, axis=1).ravel())
        )
        / unit.efficiency_store,
        "most_charge": np.full(len(buy), -unit.p_min_pu),
    }


def daily_cycles(unit: pd.Series, price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Net output and the level after each step. Of equal schedules, the one that stays fullest."""
    steps = np.eye(STEPS_PER_DAY)
    balance = np.hstack(
        [
            steps / unit.efficiency_dispatch,
            -steps * unit.efficiency_store,
            steps - (1 - unit.standing_loss) * np.roll(steps, 1, axis=0),
        ]
    )
    limits = np.repeat([[0, unit.p_max_pu], [0, -unit.p_min_pu], [0, unit.max_hours]], STEPS_PER_DAY, axis=0)
    days = [
        linprog(
            np.concatenate([unit.marginal_cost - day, day, np.full(len(day), -1e-5 * np.abs(price).max())]),
            None,
            None,
            balance,
            0 * day,
            limits,
        ).x
        for day in price.reshape(-1, STEPS_PER_DAY)
    ]
    given, taken, level = np.array(days).reshape(len(days), 3, -1).transpose(1, 0, 2).reshape(3, -1)
    return given - taken, level
