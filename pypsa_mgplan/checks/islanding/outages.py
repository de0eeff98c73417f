"""How long each island lasts, for an outage that starts at any step of the year.

The island follows a rule that needs no forecast. Renewables and generators with unlimited fuel serve the
critical load and charge storage with the rest. Storage and tanks cover what is missing, first at the power that
each can hold to the end of `duration_hours`. This is a balance of energy; voltages are checked elsewhere.

Where the network has phases, the balance must hold on each. A unit has an equal share of its power on each of its
phases, which all draw on its one store of energy.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.errors import listing
from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.grid.islands.guarantee import Guarantee, P
from pypsa_mgplan.grid.loads import load_power
from pypsa_mgplan.grid.phases import PHASES, phase_shares
from pypsa_mgplan.model.problem import Problem


def horizon_hours(guarantee: Guarantee) -> float:
    return max(24.0, 2 * guarantee.duration_hours)


class _Stores(NamedTuple):
    """Storage units, then tanks, which start full and are never refilled. Energy is as it would be delivered."""

    energy: np.ndarray  # by starting step and store
    full: np.ndarray
    power: np.ndarray
    charging: np.ndarray
    round_trip: np.ndarray


class _Balance(NamedTuple):
    """The share of each load and unit in it, and the idle losses that it bears by bus."""

    loads: np.ndarray
    units: np.ndarray
    idle: np.ndarray


def _balances(guarantee: Guarantee, n: pypsa.Network, units: pd.DataFrame) -> list[list[_Balance]]:
    """The balance of all power and, if there are phases, those of the phases that have critical load."""
    critical = (guarantee.load_share * n.loads.active).reindex(n.loads.index, fill_value=0.0).to_numpy(float)
    in_all = [_Balance(critical, np.ones(len(units)), guarantee.idle.real)]
    if guarantee.phase_peak is None:
        return [in_all]
    of_loads, of_units = phase_shares(guarantee.feeder, n.loads), phase_shares(guarantee.feeder, units)
    critical_demand = {
        PHASES.index(need.phases): need.need for need in guarantee.quantities if need.kind == P and need.phases
    }
    by_phase = [
        _Balance(critical * of_loads[:, k], of_units[:, k], need - guarantee.phase_peak[:, k].real)
        for k, need in critical_demand.items()
    ]
    return [in_all, by_phase] if by_phase else [in_all]


def survival_hours(
    problem: Problem, guarantee: Guarantee, n: pypsa.Network, units: pd.DataFrame, islands: pd.DataFrame
) -> Iterator[np.ndarray]:
    """For each row of the table of `islands`: by starting step, the hours until load is first lost."""
    generators, storage = n.generators, n.storage_units
    loads, balances = load_power(n), _balances(guarantee, n, units)
    available = series(n, "Generator", "p_max_pu") * generators.p_nom
    derated = generators.index[(generators.kind == "dispatchable") & generators.island_credit.notna()]
    available[derated] = available[derated].clip(upper=(generators.island_credit * generators.p_nom)[derated], axis=1)
    # The level when a step begins is the one at the end of the step before.
    level = n.storage_units_t.state_of_charge.iloc[np.roll(np.arange(len(n.snapshots)), 1)]
    names = guarantee.feeder.buses
    load_bus, unit_bus = names.get_indexer(n.loads.bus), names.get_indexer(units.bus)

    for island in islands.itertuples():
        inside = np.zeros(len(names), bool)
        inside[names.get_indexer(island.buses)] = True
        held = units.assign(row=np.arange(len(units)))[inside[unit_bus]].set_index("name")
        set_rows, battery_rows = (held.row[held.component == component] for component in ("Generator", "StorageUnit"))
        sets, batteries = generators.loc[set_rows.index], storage.loc[battery_rows.index]
        tanks = sets[np.isfinite(sets.fuel_hours)]
        unlimited, fuel = sets.index.difference(tanks.index), (tanks.fuel_hours * tanks.p_nom).to_numpy(float)
        charge = (level[batteries.index] * batteries.efficiency_dispatch).to_numpy(float)
        stores = _Stores(
            np.hstack([charge, np.tile(fuel, (len(level), 1))]),
            np.append(batteries.p_nom * batteries.max_hours * batteries.efficiency_dispatch, fuel),
            np.append(batteries.p_nom * batteries.p_max_pu, available[tanks.index].min().to_numpy(float)),
            np.append(-batteries.p_nom * batteries.p_min_pu, 0 * fuel),
            np.append(batteries.efficiency_store * batteries.efficiency_dispatch, np.ones(len(fuel))),
        )
        running, storing = set_rows[unlimited].to_numpy(), np.append(battery_rows, set_rows[tanks.index])
        hours = []
        for together in balances:
            missing = [
                loads.summed((balance.loads * inside[load_bus])[None]).at()[0].real
                + balance.idle[inside].sum()
                - available[unlimited].to_numpy(float) @ balance.units[running]
                for balance in together
            ]
            shares = [balance.units[storing] for balance in together]
            hours.append(_simulate(np.array(missing), np.array(shares), stores, problem.step_hours, guarantee))
        yield np.min(hours, axis=0) * island.grid_forming


def _simulate(
    missing: np.ndarray, shares: np.ndarray, stores: _Stores, step: float, guarantee: Guarantee
) -> np.ndarray:
    """All starts at once. Row k of `missing` is the MW by step on a phase, on which the stores have `shares[k]`."""

    def shared(amount: np.ndarray, headroom: np.ndarray) -> np.ndarray:
        return headroom * np.minimum(amount / headroom.sum(axis=1).clip(1e-12), 1)[:, None]

    horizon, (energy, full, power, charging, round_trip) = horizon_hours(guarantee), stores
    hours, tolerance = np.full(missing.shape[1], horizon), 5 * guarantee.tolerance_mw
    if missing.max() <= tolerance:
        return hours
    for ahead in range(int(np.ceil(horizon / step))):
        now = np.roll(missing, -ahead, axis=1)
        paced = np.minimum(power, energy / max(guarantee.duration_hours - ahead * step, step))
        first = [shared(need, share * paced) for need, share in zip(now.clip(0), shares, strict=True)]
        left, headroom = energy - step * sum(first), (full - energy).clip(0) / (step * round_trip)
        for need, surplus, share, given in zip(now.clip(0), (-now).clip(0), shares, first, strict=True):
            more = shared(need - given.sum(axis=1), np.minimum(share * power - given, left.clip(0) / step))
            served = (given + more).sum(axis=1)
            # Energy that runs out within a step carries the load for part of it.
            part = served / need.clip(1e-12) * ((share * power * (energy > 0)).sum(axis=1) >= need - tolerance)
            hours = np.where(need - served > tolerance, np.minimum(hours, (ahead + part) * step), hours)
            taken = shared(surplus, np.minimum(share * charging, headroom))
            left, headroom = left + step * (taken * round_trip - more), headroom - taken
        energy = left.clip(0)
    return hours


def outage_table(
    problem: Problem, guarantee: Guarantee, n: pypsa.Network, units: pd.DataFrame, islands: pd.DataFrame
) -> pd.DataFrame:
    """By island: its worst start, and the share of starts that last 0, 1, 2, … hours."""
    marks = np.arange(int(horizon_hours(guarantee)) + 1)
    rows = [
        {
            "worst_hours": hours.min(),
            "worst_start": problem.when(int(hours.argmin())),
            "share_lasting": np.mean(hours >= guarantee.duration_hours - 1e-6),
            "survival": (hours[:, None] >= marks - 1e-6).mean(axis=0).tolist(),
        }
        for hours in survival_hours(problem, guarantee, n, units, islands)
    ]
    return pd.DataFrame(rows, islands.index)


def summarise_outages(guarantee: Guarantee, islands: pd.DataFrame) -> Verdict:
    """The weakest island's figures; it passes if every island lasts the duration from every start."""
    worst = islands.sort_values(["worst_hours", "share_lasting"], kind="stable").iloc[0]
    hours, share = guarantee.duration_hours, islands.share_lasting.min()
    finding = f"Every island simulated ({len(islands):,}) lasts {horizon_hours(guarantee):g} h from every start."
    if worst.worst_hours < horizon_hours(guarantee):
        finding = (
            f"The weakest island simulated (of {len(islands):,}) lasts {hours:g} h from "
            f"{np.floor(1e3 * share) / 10:g} % of starts. The worst start is {worst.worst_start}, with "
            f"{worst.worst_hours:.1f} h for critical bus {listing(worst.critical_buses)}."
        )
    return verdict(
        share == 1,
        finding,
        duration_hours=hours,
        share_lasting=share,
        worst_hours=worst.worst_hours,
        worst_start=worst.worst_start,
        survival=np.min(islands.survival.tolist(), axis=0).tolist(),
    )
