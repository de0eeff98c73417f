"""What a failed check of the islands adds to the guarantee.

Each margin is the linear model's error in the failing islands, and always more than before. An island that OpenDSS
replayed goes by that result, and any other by the balanced power flow.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import dijkstra

from pypsa_mgplan.checks.islanding.ac import faults
from pypsa_mgplan.grid.islands.guarantee import Guarantee, P, Q, quantity_name
from pypsa_mgplan.grid.phases import PHASES

# The next plan has other losses than the one that failed. It gets this share of the error, and of the need, to spare.
_SPARE_OF_ERROR, _SPARE_OF_NEED = 0.1, 0.003
_USUAL_LOSSES = 0.03  # of the load, which weighs it against idle losses
_IF_DIVERGED = 0.7  # of the voltage band


def with_island_margins(guarantee: Guarantee, islands: pd.DataFrame) -> Guarantee:
    """`islands` is the table of the audit."""
    replayed = islands.get("opendss_faults", pd.Series(np.nan, islands.index)).notna()
    if "slack" in islands and not replayed.all():
        guarantee = _for_balanced(guarantee, islands[~replayed])
    if replayed.any():
        failing = islands[replayed][islands.opendss_faults[replayed].map(bool)]
        guarantee = _for_limits(_for_phases(guarantee, failing), failing)
    return guarantee


def _for_balanced(guarantee: Guarantee, islands: pd.DataFrame) -> Guarantee:
    failed, load = faults(guarantee, islands), np.hypot(islands.load_kw, islands.load_kvar)
    member = np.array([guarantee.feeder.buses.isin(buses) for buses in islands.buses])
    idle, charging = 1e3 * member @ guarantee.idle, 1e3 * member @ guarantee.charging

    def raised(fault: str, needed: pd.Series, before: float, least: float) -> float:
        return max(needed[failed[fault] & np.isfinite(needed)].max(), least) if failed[fault].any() else before

    def loss_share(unit: str, beyond_idle: pd.Series, before: float) -> float:
        return raised(unit, 1.05 * beyond_idle.clip(0) / load, before, max(1.5 * before, 1e-4))

    # Charging is a negative loss: it must be absorbed, not supplied.
    absorbed = (1.01 * (idle.imag - islands.losses_kvar) / charging.clip(1e-9)).where(charging > 0, 1.0)
    band = _band(guarantee, islands.linear_band_used, islands.v_max_pu - islands.v_min_pu, failed.voltage)
    return replace(
        guarantee,
        loss_share=complex(
            loss_share("kw", islands.losses_kw - idle.real, guarantee.loss_share.real),
            loss_share("kvar", islands.losses_kvar - idle.imag, guarantee.loss_share.imag),
        ),
        charging_share=raised("absorbed", absorbed, guarantee.charging_share, 1.01 * guarantee.charging_share),
        band_share=band * (_IF_DIVERGED if failed.diverged.any() else 1.0),
        rating_share=_lowered(guarantee.rating_share, (islands.linear_loading / islands.loading)[failed.loading]),
    )


def _lowered(before: float, linear_over_actual: pd.Series) -> float:
    return min(0.995 * linear_over_actual.min(), 0.99 * before) if len(linear_over_actual) else before


def _band(guarantee: Guarantee, used: pd.Series, spread: pd.Series, failed: pd.Series | np.ndarray) -> float:
    low, high = guarantee.voltage_limits
    return _lowered(guarantee.band_share, (used / (spread / (high - low)))[failed])


def _for_phases(guarantee: Guarantee, islands: pd.DataFrame) -> Guarantee:
    """Raise each need by phase to what OpenDSS found. It is added where it arises."""
    assert guarantee.phase_peak is not None and guarantee.feeder.phases is not None
    idle, charging = guarantee.by_phase(np.abs(guarantee.idle)), guarantee.by_phase(guarantee.charging)
    losses = _USUAL_LOSSES * np.abs(guarantee.phase_peak) + 1e-9 * guarantee.feeder.phases
    for island in islands.itertuples():
        inside, margins = guarantee.feeder.buses.isin(island.buses), dict(guarantee.margins)
        critical_demand = {quantity.name: quantity.need[inside].sum() for quantity in guarantee.quantities}
        for kind, absorbed, capacity, short, arises in (
            (P, False, island.opendss_capacity_kw, island.opendss_short_kw, losses + idle),
            (Q, False, island.opendss_capacity_kvar, island.opendss_short_kvar, losses + idle),
            (Q, True, island.opendss_capacity_kvar, np.negative(island.opendss_short_kvar), losses + charging),
        ):
            for k in np.flatnonzero(np.greater(short, 0)).tolist():
                name, needed = quantity_name(kind, PHASES[k], absorbed), (capacity[k] + short[k]) / 1e3
                weights, error = arises[:, k] * inside, needed - critical_demand.get(name, 0.0)
                if guarantee.max_islands > 1:
                    weights = _where_units_can_stand(guarantee, weights, k) * inside
                if error > 0 and weights.any():
                    added = error + _SPARE_OF_ERROR * min(error, short[k] / 1e3) + _SPARE_OF_NEED * needed
                    margins[name] = margins.get(name, 0.0) + added * weights / weights.sum()
        guarantee = replace(guarantee, margins=margins)
    return guarantee


def _where_units_can_stand(guarantee: Guarantee, weights: np.ndarray, phase: int) -> np.ndarray:
    """Moved to the nearest bus with all phases, or critical load on this one. An island with neither leaves it dead."""
    feeder, peak = guarantee.feeder, guarantee.phase_peak
    assert peak is not None and feeder.phases is not None
    able = np.flatnonzero(feeder.phases.all(axis=1) | (peak[:, phase] != 0))
    if not len(able):
        return weights
    nearest = dijkstra(feeder.graph(feeder.closed), False, able, return_predecessors=True, min_only=True)[2]
    return np.bincount(nearest[nearest >= 0], weights[nearest >= 0], len(weights))


def _for_limits(guarantee: Guarantee, islands: pd.DataFrame) -> Guarantee:
    """Narrow the band, derate each overloaded branch, and ask for another source where a load stayed dead."""
    feeder, ways = guarantee.feeder, islands.opendss_faults
    rating, barred = feeder.rating.copy(), dict(guarantee.barred)
    for island in islands.itertuples():
        if "loading" in island.opendss_faults:
            branch = feeder.names.get_loc(island.opendss_branch)
            rating[branch] = min(0.98 * island.opendss_safe_kva / 1e3, 0.95 * feeder.rating[branch], rating[branch])
        for phase in island.opendss_load_phases if "dead" in island.opendss_faults else "":
            barred[phase] = barred.get(phase, frozenset()).union(island.opendss_source_buses)
    spread = islands.opendss_v_max_pu - islands.opendss_v_min_pu
    band = _band(
        guarantee, islands.linear_band_used, spread, np.array(["voltage" in of_island for of_island in ways], bool)
    )
    band *= _IF_DIVERGED if any("diverged" in of_island for of_island in ways) else 1.0
    return replace(guarantee, feeder=replace(feeder, rating=rating), barred=barred, band_share=band)
