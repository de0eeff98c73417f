"""How long each island lasts, for an outage that starts at any step of the year, and how likely that is."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.checks.islanding.dispatch import Balance, IslandPlant, Kinds, Stores, horizon_hours
from pypsa_mgplan.checks.islanding.failures import survival_probability
from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.errors import listing
from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.grid.islands.contingencies import counting, cycling_share, lowest_load, minimum_load
from pypsa_mgplan.grid.islands.formations import Island
from pypsa_mgplan.grid.islands.guarantee import FORMING, Guarantee, P
from pypsa_mgplan.grid.loads import load_power
from pypsa_mgplan.grid.phases import PHASES, phase_shares
from pypsa_mgplan.grid.units import may_fail, single_units
from pypsa_mgplan.model.problem import Problem

# States times steps over all islands, which take some seconds; and the limits on one island's states.
_EFFORT, _MOST_STATES, _LEAST_PER_START = 100_000_000, 500_000, 2
_MOST_BY_START = 10  # islands whose probability is listed for every start


class _Shares(NamedTuple):
    """The share of each load and unit in a balance, and the idle losses that it bears by bus."""

    loads: np.ndarray
    units: np.ndarray
    idle: np.ndarray


def _balances(guarantee: Guarantee, n: pypsa.Network, units: pd.DataFrame) -> list[list[_Shares]]:
    """The balance of all power and, if there are phases, those of the phases that have critical load."""
    critical = (guarantee.load_share * n.loads.active).reindex(n.loads.index, fill_value=0.0).to_numpy(float)
    in_all = [_Shares(critical, np.ones(len(units)), guarantee.idle.real)]
    if guarantee.phase_peak is None:
        return [in_all]
    of_loads, of_units = phase_shares(guarantee.feeder, n.loads), phase_shares(guarantee.feeder, units)
    critical_demand = {
        PHASES.index(need.phases): need.need for need in guarantee.quantities if need.kind == P and need.phases
    }
    by_phase = [
        _Shares(critical * of_loads[:, k], of_units[:, k], need - guarantee.phase_peak[:, k].real)
        for k, need in critical_demand.items()
    ]
    return [in_all, by_phase] if by_phase else [in_all]


def island_plants(
    problem: Problem, guarantee: Guarantee, n: pypsa.Network, units: pd.DataFrame, islands: Sequence[Island]
) -> Iterator[IslandPlant]:
    """Each island with all the units that can run in it, the spare ones too."""
    guarantee, units = replace(guarantee, spare_units=0), units[units.p_nom > 0]
    loads, balances = load_power(n), _balances(guarantee, n, units)
    load_bus, forms = guarantee.feeder.buses.get_indexer(n.loads.bus), [q.kind == FORMING for q in guarantee.quantities]
    kinds, stores, storing = _kinds_and_stores(guarantee, n, units, forms)
    # Equal units on the same phases are one kind wherever they stand, which keeps the states few.
    traits = np.column_stack([*kinds[1:-1], *(part.units for parts in balances for part in parts)])
    keys = [row if storing[row] else (*traits[row], kinds.output[:, row].tobytes()) for row in range(len(units))]
    alike, _ = pd.factorize(pd.Series(keys, dtype=object))

    for island, counted, lowest in zip(
        islands, counting(guarantee, units, islands), lowest_load(guarantee, islands), strict=True
    ):
        inside, running = np.isin(np.arange(len(guarantee.critical)), island.buses), np.flatnonzero(counted & ~storing)
        held, (_, first, kind) = np.flatnonzero(counted & storing), np.unique(alike[running], True, True)
        rows = np.append(held, running[first])
        count = np.append(kinds.units[held], np.bincount(kind, kinds.units[running])).astype(int)
        in_island = [
            Balance(
                np.array(
                    [
                        loads.summed((part.loads * inside[load_bus])[None]).at()[0].real + part.idle[inside].sum()
                        for part in parts
                    ]
                ),
                np.array([part.units[rows] for part in parts]),
            )
            for parts in balances
        ]
        yield IslandPlant(
            guarantee,
            problem.step_hours,
            in_island,
            Kinds._make([count, *(values[rows] for values in kinds[1:-1]), kinds.output[:, rows]]),
            Stores(*(values[..., held] for values in stores)),
            lowest,
            guarantee.critical_demand[inside][:, forms].sum(axis=0),
        )


def _kinds_and_stores(
    guarantee: Guarantee, n: pypsa.Network, units: pd.DataFrame, forms: list[bool]
) -> tuple[Kinds, Stores, np.ndarray]:
    """Both by row of the `units`, and which of the rows store energy or fuel."""
    is_battery, (count, mw) = (units.component == "StorageUnit").to_numpy(), single_units(units)
    sets, batteries = n.generators.loc[units["name"][~is_battery]], n.storage_units.loc[units["name"][is_battery]]
    available = series(n, "Generator", "p_max_pu")[sets.index] * sets.p_nom
    if len(derated := sets.index[(sets.kind == "dispatchable") & sets.island_credit.notna()]):
        available[derated] = available[derated].clip(upper=(sets.island_credit * sets.p_nom)[derated], axis=1)
    # The level when a step begins is the one at the end of the step before.
    level = np.roll(n.storage_units_t.state_of_charge.reindex(n.snapshots)[batteries.index].to_numpy(float), 1, axis=0)

    def by_row(of_batteries: Any, of_sets: Any, *shape: int) -> np.ndarray:
        values = np.zeros((*shape, len(units)))
        values[..., is_battery], values[..., ~is_battery] = of_batteries, of_sets
        return values

    fuel, efficiency = (sets.fuel_hours * sets.p_nom).to_numpy(float), batteries.efficiency_dispatch.to_numpy(float)
    stores = Stores(
        by_row(level * efficiency, fuel, len(level)),
        by_row(batteries.p_nom * batteries.max_hours * efficiency, fuel),
        by_row(batteries.p_nom * batteries.p_max_pu, available.min()),
        by_row(-batteries.p_nom * batteries.p_min_pu, 0),
        by_row(batteries.efficiency_store * efficiency, 1),
    )
    storing = np.isfinite(stores.full)
    kinds = Kinds(
        count,
        (units.availability * (1 - units.failure_to_start)).to_numpy(float),
        units.mttf_hours.to_numpy(float),
        minimum_load(guarantee, units, mw),
        cycling_share(units) * units.island_credit.to_numpy(float) * mw,
        guarantee.firm_capacity_per_mw(units)[:, forms] * mw[:, None],
        by_row(0, available, len(level)) * ~storing / count,
    )
    return kinds, stores, storing


def outage_table(
    problem: Problem, guarantee: Guarantee, n: pypsa.Network, units: pd.DataFrame, islands: Sequence[Island], seed: int
) -> pd.DataFrame:
    """By island: its worst start while all units work, and the share of outages that it lasts for 0, 1, 2, … hours."""
    marks, rows = np.arange(int(horizon_hours(guarantee)) + 1), []
    for plant in island_plants(problem, guarantee, n, units, islands):
        hours = plant.hours_without_failures()
        row = {
            "worst_hours": hours.min(),
            "worst_start": problem.when(int(hours.argmin())),
            "share_lasting": np.mean(hours >= guarantee.duration_hours - 1e-6),
            "survival": (hours[:, None] >= marks - 1e-6).mean(axis=0).tolist(),
        }
        if may_fail(units[units.p_nom > 0]).any():
            most = max(min(_EFFORT // (len(islands) * len(plant.steps)), _MOST_STATES), _LEAST_PER_START * len(hours))
            probability = survival_probability(plant, most, np.random.default_rng(seed))
            mean, by_start = probability.mean(axis=0).clip(0).round(9), probability[:, -1].clip(0).round(6)
            row |= {
                "share_lasting_without_failures": row["share_lasting"],
                "share_lasting": mean[-1],
                "survival": mean[:-1].tolist(),
                "lowest_probability": by_start.min(),
                "least_likely_start": problem.when(int(by_start.argmin())),
                "probability_by_start": by_start.tolist(),
            }
        rows.append(row)
    table = pd.DataFrame(rows)
    if "probability_by_start" in table:
        table.loc[table.share_lasting.rank(method="first") > _MOST_BY_START, "probability_by_start"] = None
    return table


def summarise_outages(guarantee: Guarantee, islands: pd.DataFrame) -> Verdict:
    """The weakest island's figures. It passes if every island lasts the duration from every start, while units work."""
    failures = "share_lasting_without_failures" in islands
    lasting = "share_lasting_without_failures" if failures else "share_lasting"
    worst = islands.sort_values(["worst_hours", lasting], kind="stable").iloc[0]
    hours, share = guarantee.duration_hours, islands[lasting].min()
    finding = f"Every island simulated ({len(islands):,}) lasts {horizon_hours(guarantee):g} h from every start."
    if worst.worst_hours < horizon_hours(guarantee):
        finding = (
            f"The weakest island simulated (of {len(islands):,}) lasts {hours:g} h from "
            f"{np.floor(1e3 * share) / 10:g} % of starts. The worst start is {worst.worst_start}, with "
            f"{worst.worst_hours:.1f} h for critical bus {listing(worst.critical_buses)}."
        )
    figures = {
        "duration_hours": hours,
        "share_lasting": islands.share_lasting.min(),
        "worst_hours": worst.worst_hours,
        "worst_start": worst.worst_start,
        "survival": np.min(islands.survival.tolist(), axis=0).tolist(),
    }
    if failures:
        unlikely = islands.loc[islands.share_lasting.idxmin()]
        figures |= {lasting: share} | unlikely[["lowest_probability", "least_likely_start"]].to_dict()
        mean, lowest = np.floor(1e4 * np.array([unlikely.share_lasting, unlikely.lowest_probability]) + 1e-6) / 100
        finding += (
            f" That is if no unit fails. With failures, the island of critical bus {listing(unlikely.critical_buses)} "
            f"is the least likely to last {hours:g} h: {mean:g} % over all starts, and {lowest:g} % from "
            f"{unlikely.least_likely_start}."
        )
    return verdict(share == 1, finding, **figures)
