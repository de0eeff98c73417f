"""The time steps that a study is planned on, and the network's own series on them."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.grid.loads import PROFILE_FRAMES
from pypsa_mgplan.io.timeseries.profiles import Profiles
from pypsa_mgplan.io.timeseries.series import HOUR, as_seconds
from pypsa_mgplan.io.timeseries.snapshots import Snapshots
from pypsa_mgplan.model.problem import HOURS_PER_YEAR

SERIES = {
    "Load": (*PROFILE_FRAMES, *PROFILE_FRAMES.values()),
    "Generator": ("p_min_pu", "p_max_pu", "p_set", "marginal_cost"),
    "StorageUnit": ("p_min_pu", "p_max_pu", "marginal_cost"),
}


def snapshots_of(n: pypsa.Network) -> Snapshots | None:
    """Those of the network's own series, if it has any."""
    if len(n.snapshots) == 1 or not (given := _given_series(n)):
        return None
    if len(twice := n.snapshots[n.snapshots.duplicated()]):
        raise InputError(
            f"network: snapshot {twice[0]} comes twice. If the clocks went back, write the snapshots in standard time "
            "throughout, and set time_zone."
        )
    weightings = n.snapshot_weightings
    if not (np.isfinite(weightings) & (weightings >= 0)).all(axis=None) or not weightings.objective.any():
        raise InputError("network: its snapshot_weightings must be hours, 0 or more, and not all 0. Correct them.")
    return Snapshots(
        as_seconds(n.snapshots) if isinstance(n.snapshots, pd.DatetimeIndex) else None,
        np.round(weightings.stores.to_numpy() * HOUR).astype("int64"),
        weightings.objective.to_numpy(float),
        any(component == "Load" for component, _ in given),
    )


def hours_of(profiles: Profiles) -> np.ndarray:
    """The hours of a year that each step stands for."""
    weights = np.ones(len(profiles.values)) if profiles.weights is None else profiles.weights
    return HOURS_PER_YEAR * weights / weights.sum()


def weighting_notes(n: pypsa.Network, profiles: Profiles) -> list[str]:
    """How the steps come to stand for a year, and which of the network's weightings give way."""
    notes, given = [], n.snapshot_weightings
    hours = len(profiles.values) * profiles.step_hours if profiles.weights is None else profiles.weights.sum()
    if profiles.weights is not None:
        notes.append(
            "The network's snapshots keep their weightings. As in PyPSA, storage carries its charge from each to the "
            "next, so a rare day can fill it for a common one, which understates the cost."
        )
    if abs(hours - HOURS_PER_YEAR) > 1e-6:
        way = "up" if hours < HOURS_PER_YEAR else "down"
        notes.append(f"The series covers {hours:,g} h and is weighted {way} to a year of 8,760 h.")
    if profiles.snapshot_rows is None:
        return notes
    if not np.allclose(given.generators * given.objective.sum(), given.objective * given.generators.sum()):
        notes.append("Energy is weighted like the network's objective, and not by its weighting of generators.")
    rows = profiles.snapshot_rows
    lengths = profiles.step_hours / rows.shape[1] * np.bincount(rows.ravel(), minlength=len(given))
    if not any(np.allclose(given.stores, usual) for usual in (1, profiles.step_hours, lengths)):
        notes.append(f"Storage counts each step as {profiles.step_hours:g} h, and not by the weighting of stores.")
    return notes


def set_steps(n: pypsa.Network, profiles: Profiles) -> None:
    """Give the network the profiles' times, weighted to a year, and put its own series on them."""
    times, kept = profiles.values.index, {}
    for (component, name), frame in _given_series(n).items():
        if profiles.snapshot_rows is not None:
            if len(gaps := frame.columns[frame.isna().any()]):
                raise InputError(f"network: {name} of {component.lower()} {listing(gaps)} has gaps. Fill them.")
            values = frame.to_numpy(float)[profiles.snapshot_rows].mean(axis=1)
            kept[component, name] = pd.DataFrame(values, times.rename("snapshot"), frame.columns)
        elif name in PROFILE_FRAMES.values():
            kept[component, name] = frame.iloc[[0] * len(times)].set_axis(times.rename("snapshot"))
        else:
            n.c[component].static.loc[frame.columns, name] = frame.iloc[0]
    for table in n.components.values():
        for name, frame in table.dynamic.items():
            table.dynamic[name] = frame.iloc[:, :0]
    n.set_snapshots(times)
    for (component, name), frame in kept.items():
        n.c[component].dynamic[name] = frame
    hours = hours_of(profiles)
    n.snapshot_weightings = n.snapshot_weightings.assign(objective=hours, generators=hours, stores=profiles.step_hours)


def _given_series(n: pypsa.Network) -> dict[tuple[str, str], pd.DataFrame]:
    frames = {(c, name): n.c[c].dynamic.get(name) for c, names in SERIES.items() for name in names}
    return {key: frame for key, frame in frames.items() if frame is not None and not frame.empty}
