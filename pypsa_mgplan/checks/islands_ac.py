"""The AC check of islands, each with its largest grid-forming unit as the slack."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_mgplan.checks.survey import TOLERANCE as TOLERANCE_PU
from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.network.ac_flow import ac_flow
from pypsa_mgplan.network.guarantee import TOLERANCE_MW, Guarantee, P, Q
from pypsa_mgplan.network.island_flow import best_flow, island_flows
from pypsa_mgplan.network.islands import Island, describe_island

_ROUNDS = 5


def solve_islands(guarantee: Guarantee, units: pd.DataFrame, islands: Sequence[Island]) -> pd.DataFrame:
    """AC results for islands that the linear model finds adequate.

    The slack holds the voltage that centres the island in its band, and other units take over the losses
    that it has no room for. Capacitors are shed with the other load.
    """
    offers, feeder, rows = guarantee.offers(units), guarantee.feeder, np.arange(len(islands))
    member = np.zeros((len(islands), len(feeder.buses)), bool)
    closed = np.zeros((len(islands), len(feeder.names)), bool)
    generation, linear = np.zeros(member.shape, complex), []
    for k, (island, flow) in enumerate(zip(islands, island_flows(guarantee, offers, islands), strict=True)):
        linear.append(best_flow(guarantee, offers, island) if flow.stress > 0.7 else flow)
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
    middle = np.mean(guarantee.voltage_limits)
    voltage = np.full((len(islands), len(sources)), np.nan)
    voltage[rows, source] = middle

    for _ in range(_ROUNDS):
        state = ac_flow(feeder, generation - member * guarantee.peak, voltage, closed)
        supplied, held = state.supply[rows, source], voltage[rows, source]
        losses = supplied + (generation - member * guarantee.peak).sum(axis=1)
        v_min, v_max = (pd.DataFrame(state.voltage).where(member).agg(end, axis=1).to_numpy() for end in ("min", "max"))
        voltage[rows, source] += np.nan_to_num(middle - (v_min + v_max) / 2)
        for quantity, unit, given in ((P, 1, np.real), (Q, 1j, np.imag)):
            room = member * (offers[:, quantity] - given(generation))
            room[rows, slack] = 0
            over = np.nan_to_num(given(supplied) - offers[slack, quantity]).clip(0)
            generation += unit * room * np.minimum(1.2 * over / room.sum(axis=1).clip(1e-12), 1)[:, None]

    return pd.DataFrame(
        {
            "slack": formers["name"].to_numpy()[chosen],
            "slack_v_pu": held,
            "slack_margin_kw": 1e3 * (offers[slack, P] - supplied.real),
            "slack_margin_kvar": 1e3 * (offers[slack, Q] - np.abs(supplied.imag)),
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
    return pd.DataFrame(
        {
            "diverged": results.v_min_pu.isna(),
            "kw": results.slack_margin_kw < -1e3 * TOLERANCE_MW,
            "kvar": results.slack_margin_kvar < -1e3 * TOLERANCE_MW,
            "voltage": (results.v_min_pu < low - TOLERANCE_PU) | (results.v_max_pu > high + TOLERANCE_PU),
            "loading": results.loading > 1 + TOLERANCE_PU,
        }
    )


def check_islands_ac(
    guarantee: Guarantee, islands: Sequence[Island], results: pd.DataFrame, count: int | None
) -> Verdict:
    """`count` is the number of smallest islands, of which `islands` may be only the weakest."""
    found = faults(guarantee, results)
    failing = found.any(axis=1)
    figures = {
        "islands_checked": len(islands),
        "islands": count,
        "v_min_pu": results.v_min_pu.min(),
        "v_max_pu": results.v_max_pu.max(),
        "max_loading": results.loading.max(),
    }
    if failing.any():
        first = int(failing.argmax())
        row = results.iloc[first]
        reasons = {
            "diverged": "has no AC solution",
            "kw": f"needs {-row.slack_margin_kw:,.1f} kW more than '{row.slack}' has left once losses are paid",
            "kvar": f"needs {-row.slack_margin_kvar:,.1f} kvar more than '{row.slack}' has left",
            "voltage": f"runs from {row.v_min_pu:.4f} to {row.v_max_pu:.4f} pu",
            "loading": f"loads a line to {100 * row.loading:.1f} %",
        }
        why = " and ".join(reason for fault, reason in reasons.items() if found[fault].iloc[first])
        island = describe_island(islands[first], guarantee.critical)
        return verdict(
            False, f"{failing.sum():,} of {len(islands):,} islands fail. For one, {island} {why}.", **figures
        )
    covered = (
        f"The smallest islands (all {len(islands):,})"
        if count is not None and len(islands) >= count
        else (f"The {len(islands):,} weakest {f'of {count:,} islands' if count else 'islands found'}")
    )
    finding = (
        f"{covered} carry their losses, at {figures['v_min_pu']:.4f} to {figures['v_max_pu']:.4f} pu "
        f"and a loading of at most {100 * figures['max_loading']:.1f} %."
    )
    return verdict(True, finding, **figures)
