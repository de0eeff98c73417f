"""How long each island lasts, for an outage that starts at any step of the year.

The island follows a rule that needs no forecast. Renewables and generators with unlimited fuel serve the
critical load and charge storage with the rest. Storage and tanks cover what is missing, first at the power that
each can hold to the end of `duration_hours`. This is a balance of energy; voltages are checked elsewhere.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.errors import listing
from pypsa_mgplan.network.attributes import series
from pypsa_mgplan.network.guarantee import Guarantee
from pypsa_mgplan.network.problem import Problem

_TOLERANCE_MW = 1e-5


def horizon_hours(guarantee: Guarantee) -> float:
    return max(24.0, 2 * guarantee.duration_hours)


def survival_hours(
    problem: Problem, guarantee: Guarantee, n: pypsa.Network, units: pd.DataFrame, islands: pd.DataFrame
) -> Iterator[np.ndarray]:
    """For each row of the table of `islands`: by starting step, the hours until load is first lost."""
    units, generators, storage = units.set_index("name"), n.generators, n.storage_units
    loads = n.loads[n.loads.critical_share > 0]
    critical = series(n, "Load", "p_set")[loads.index] * loads.critical_share
    available = series(n, "Generator", "p_max_pu") * generators.p_nom
    derated = generators.index[(generators.kind == "dispatchable") & generators.island_credit.notna()]
    available[derated] = available[derated].clip(upper=(generators.island_credit * generators.p_nom)[derated], axis=1)
    # The level when a step begins is the one at the end of the step before.
    level = n.storage_units_t.state_of_charge.iloc[np.roll(np.arange(len(n.snapshots)), 1)]

    for island in islands.itertuples():
        own = generators.loc[generators.index.intersection(island.units)]
        tanks, stores = own[np.isfinite(own.fuel_hours)], storage.loc[storage.index.intersection(island.units)]
        missing = critical.loc[:, loads.bus.isin(island.buses)].sum(axis=1) - available[
            own.index.difference(tanks.index)
        ].sum(axis=1)
        # A tank is a store that starts full and is never refilled. Energy is counted as it would be delivered.
        fuel = (tanks.fuel_hours * tanks.p_nom).to_numpy(float)
        energy = np.hstack(
            [(level[stores.index] * stores.efficiency_dispatch).to_numpy(float), np.tile(fuel, (len(level), 1))]
        )
        hours = _simulate(
            missing.to_numpy(float),
            energy,
            full=np.append((stores.p_nom * stores.max_hours * stores.efficiency_dispatch).to_numpy(float), fuel),
            power=np.append(
                (stores.p_nom * stores.p_max_pu).to_numpy(float), available[tanks.index].min().to_numpy(float)
            ),
            charging=np.append((-stores.p_nom * stores.p_min_pu).to_numpy(float), 0 * fuel),
            round_trip=np.append(
                (stores.efficiency_store * stores.efficiency_dispatch).to_numpy(float), np.ones(len(fuel))
            ),
            step=problem.step_hours,
            guarantee=guarantee,
        )
        yield hours * island.grid_forming


def _simulate(
    missing: np.ndarray,
    energy: np.ndarray,
    full: np.ndarray,
    power: np.ndarray,
    charging: np.ndarray,
    round_trip: np.ndarray,
    step: float,
    guarantee: Guarantee,
) -> np.ndarray:
    """All starts at once: row t of `energy` belongs to the outage that starts at step t."""

    def shared(amount: np.ndarray, room: np.ndarray) -> np.ndarray:
        return room * np.minimum(amount / room.sum(axis=1).clip(1e-12), 1)[:, None]

    horizon = horizon_hours(guarantee)
    hours = np.full(len(missing), horizon)
    if missing.max() <= _TOLERANCE_MW:
        return hours
    for ahead in range(int(np.ceil(horizon / step))):
        now = np.roll(missing, -ahead)
        need = now.clip(0)
        given = shared(need, np.minimum(power, energy / max(guarantee.duration_hours - ahead * step, step)))
        given += shared(need - given.sum(axis=1), np.minimum(power, energy / step) - given)
        # Energy that runs out within a step carries the load for part of it.
        part = given.sum(axis=1) / need.clip(1e-12) * ((power * (energy > 0)).sum(axis=1) >= need)
        lost = need - given.sum(axis=1) > _TOLERANCE_MW
        hours = np.where(lost, np.minimum(hours, (ahead + part) * step), hours)
        taken = shared((-now).clip(0), np.minimum(charging, (full - energy).clip(0) / (step * round_trip)))
        energy = (energy + step * (taken * round_trip - given)).clip(0)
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
