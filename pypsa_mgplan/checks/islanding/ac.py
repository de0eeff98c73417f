"""The balanced AC check of islands, each with its largest grid-forming unit as the slack."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_mgplan.checks.survey import TOLERANCE as TOLERANCE_PU
from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.grid.ac_flow import ac_flow
from pypsa_mgplan.grid.islands.contingencies import describe_units_out, in_service
from pypsa_mgplan.grid.islands.flow import best_flow, island_flows
from pypsa_mgplan.grid.islands.formations import Island, describe_island
from pypsa_mgplan.grid.islands.guarantee import Guarantee, P, Q

_ROUNDS = 5


def watched_buses(guarantee: Guarantee, units: pd.DataFrame) -> np.ndarray:
    """By bus: whether its voltage counts in an island. The idle high side of the substation's transformer does not."""
    feeder = guarantee.feeder
    stepping = feeder.closed & (feeder.components == "Transformer") & ~feeder.regulator
    level = feeder.parts(feeder.closed & ~stepping)
    used = level[guarantee.critical | feeder.buses.isin(units.bus)]
    joined = np.unique(np.sort([level[feeder.bus0[stepping]], level[feeder.bus1[stepping]]], axis=0), axis=1)
    sources = np.setdiff1d(level[list(feeder.sources)], used)
    return ~np.isin(level, [side for side in sources if np.count_nonzero(joined == side) == 1])


def solve_islands(guarantee: Guarantee, units: pd.DataFrame, islands: Sequence[Island]) -> pd.DataFrame:
    """AC results for islands that the linear model finds adequate, each with the units that serve in it."""
    results = [
        _solve(guarantee, serving, [islands[k] for k in positions]).set_axis(positions)
        for serving, positions in in_service(guarantee, units, islands)
    ]
    return pd.concat(results).sort_index().reset_index(drop=True)


def solve_hardest(
    guarantee: Guarantee, units: pd.DataFrame, cases: Sequence[Sequence[Island]]
) -> tuple[list[Island], pd.DataFrame]:
    """Of each island's `cases`: the first that fails, or else the first of all, with its results."""
    islands = [island for ways in cases for island in ways]
    results = solve_islands(guarantee, units, islands)
    chosen = (
        faults(guarantee, results).any(axis=1).groupby(np.repeat(range(len(cases)), list(map(len, cases)))).idxmax()
    )
    return [islands[k] for k in chosen], results.loc[chosen].reset_index(drop=True)


def _solve(guarantee: Guarantee, units: pd.DataFrame, islands: Sequence[Island]) -> pd.DataFrame:
    """The slack holds the voltage that centres the island in its band.

    Other units take over the losses that it has no room for, and the line charging that it cannot absorb.
    Capacitors are shed with the other load.
    """
    firm_capacity, feeder, rows = guarantee.firm_capacity(units), guarantee.feeder, np.arange(len(islands))
    member = np.zeros((len(islands), len(feeder.buses)), bool)
    closed = np.zeros((len(islands), len(feeder.names)), bool)
    generation, linear = np.zeros(member.shape, complex), []
    for k, (island, flow) in enumerate(zip(islands, island_flows(guarantee, firm_capacity, islands), strict=True)):
        linear.append(best_flow(guarantee, firm_capacity, island) if flow.stress > 0.7 and not flow.least else flow)
        member[k, island.buses], closed[k, island.branches] = True, True
        generation[k, island.tree.buses] = linear[k].generation

    formers = units[units.grid_forming & (units.p_nom > 0)]
    former_bus = feeder.buses.get_indexer(formers.bus)
    chosen = (member[:, former_bus] * (formers.p_nom * (formers.island_credit + 1e-6)).to_numpy(float)).argmax(axis=1)
    slack = former_bus[chosen]
    sources, source = np.unique(slack, return_inverse=True)
    feeder = replace(
        feeder,
        sources=dict.fromkeys(sources.tolist(), 1.0),
        shunt=0 * feeder.shunt,
        tap=np.where(feeder.regulator, 1.0, feeder.tap),
    )
    generation[rows, slack] = 0
    middle, watched = np.mean(guarantee.voltage_limits), member & watched_buses(guarantee, units)
    voltage = np.full((len(islands), len(sources)), np.nan)
    voltage[rows, source] = middle

    for _ in range(_ROUNDS):
        state = ac_flow(feeder, generation - member * guarantee.peak, voltage, closed)
        supplied, held = state.supply[rows, source], voltage[rows, source]
        losses = supplied + (generation - member * guarantee.peak).sum(axis=1)
        v_min, v_max = (
            pd.DataFrame(state.voltage).where(watched).agg(end, axis=1).to_numpy() for end in ("min", "max")
        )
        voltage[rows, source] += np.nan_to_num(middle - (v_min + v_max) / 2)
        for quantity, direction in ((P, 1), (Q, 1j), (Q, -1j)):
            headroom = member * (firm_capacity[:, quantity] - (generation / direction).real)
            headroom[rows, slack] = 0
            over = np.nan_to_num((supplied / direction).real - firm_capacity[slack, quantity]).clip(0)
            generation += direction * headroom * np.minimum(1.2 * over / headroom.sum(axis=1).clip(1e-12), 1)[:, None]

    return pd.DataFrame(
        {
            "slack": formers["name"].to_numpy()[chosen],
            "slack_v_pu": held,
            "slack_margin_kw": 1e3 * (firm_capacity[slack, P] - supplied.real),
            "slack_margin_kvar": 1e3 * (firm_capacity[slack, Q] - np.abs(supplied.imag)),
            "slack_kvar": 1e3 * supplied.imag,
            "v_min_pu": v_min,
            "v_max_pu": v_max,
            "loading": state.loading.max(axis=1, initial=0.0),
            "losses_kw": 1e3 * losses.real,
            "losses_kvar": 1e3 * losses.imag,
            "linear_band_used": [flow.voltage_stress for flow in linear],
            "linear_loading": [flow.loading for flow in linear],
        }
    )


def faults(guarantee: Guarantee, results: pd.DataFrame) -> pd.DataFrame:
    """For each island, which of the ways to fail it has."""
    low, high = guarantee.voltage_limits
    short_of_kvar = results.slack_margin_kvar < -1e3 * guarantee.tolerance_mw
    return pd.DataFrame(
        {
            "diverged": results.v_min_pu.isna(),
            "kw": results.slack_margin_kw < -1e3 * guarantee.tolerance_mw,
            "kvar": short_of_kvar & (results.slack_kvar > 0),
            "absorbed": short_of_kvar & (results.slack_kvar < 0),
            "voltage": (results.v_min_pu < low - TOLERANCE_PU) | (results.v_max_pu > high + TOLERANCE_PU),
            "loading": results.loading > 1 + TOLERANCE_PU,
        }
    )


def coverage(checked: int, count: int | None) -> str:
    """`count` is the number of smallest islands, if they were counted."""
    if count is not None and checked >= count:
        return f"The smallest islands (all {checked:,})"
    return f"The {checked:,} weakest {f'of {count:,} islands' if count else 'islands found'}"


def check_islands_ac(
    guarantee: Guarantee,
    islands: Sequence[Island],
    results: pd.DataFrame,
    count: int | None,
    passed_in_circuit: np.ndarray | None = None,
) -> Verdict:
    """`count` is the number of smallest islands, of which `islands` may be only the weakest.

    An island that has `passed_in_circuit` passes here too: OpenDSS has the last word.
    """
    by_island = faults(guarantee, results)
    failing = by_island.any(axis=1).to_numpy()
    standing = failing if passed_in_circuit is None else failing & ~passed_in_circuit
    figures = {
        "islands_checked": len(islands),
        "islands": count,
        "v_min_pu": results.v_min_pu.min(),
        "v_max_pu": results.v_max_pu.max(),
        "max_loading": results.loading.max(),
    }
    if failing.any():
        first = int((standing if standing.any() else failing).argmax())
        row = results.iloc[first]
        reasons = {
            "diverged": "has no AC solution",
            "kw": f"needs {-row.slack_margin_kw:,.1f} kW more than '{row.slack}' has left once losses are paid",
            "kvar": f"needs {-row.slack_margin_kvar:,.1f} kvar more than '{row.slack}' has left",
            "absorbed": f"gives {-row.slack_margin_kvar:,.1f} kvar more than '{row.slack}' can still absorb",
            "voltage": f"runs from {row.v_min_pu:.4f} to {row.v_max_pu:.4f} pu",
            "loading": f"loads a line to {100 * row.loading:.1f} %",
        }
        why = " and ".join(reason for fault, reason in reasons.items() if by_island[fault].iloc[first])
        island = describe_island(islands[first], guarantee.critical) + describe_units_out(row.get("units_out", ()))
        finding = f"{failing.sum():,} of {len(islands):,} islands fail. For one, {island} {why}."
    else:
        finding = (
            f"{coverage(len(islands), count)} carry their losses, at {figures['v_min_pu']:.4f} to "
            f"{figures['v_max_pu']:.4f} pu and a loading of at most {100 * figures['max_loading']:.1f} %."
        )
    if passed_in_circuit is None:
        finding += " This is for a balanced network: single phases may fare worse."
    elif failing.any() and not standing.any():
        finding += " This balanced equivalent is overruled by OpenDSS, which finds these islands within limits."
        figures["overruled"] = True
    return verdict(not standing.any(), finding, **figures)
