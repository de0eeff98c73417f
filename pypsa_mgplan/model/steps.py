"""The time steps that a study is planned on, and the network's own series on them."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.grid.loads import PROFILE_FRAMES
from pypsa_mgplan.io.timeseries.profiles import Profiles
from pypsa_mgplan.io.timeseries.series import UNDATED_START
from pypsa_mgplan.model.problem import HOURS_PER_YEAR

SERIES = {
    "Load": (*PROFILE_FRAMES, *PROFILE_FRAMES.values()),
    "Generator": ("p_min_pu", "p_max_pu", "p_set", "marginal_cost"),
    "StorageUnit": ("p_min_pu", "p_max_pu", "marginal_cost"),
}


def own_steps(n: pypsa.Network) -> Profiles | None:
    """The time steps of the network's own series, if it has any."""
    if len(n.snapshots) == 1 or not _given_series(n):
        return None
    if n.snapshot_weightings.objective.nunique() > 1:
        raise InputError(
            "network: its snapshots have unequal weightings. Give the series step by step, and set typical_days."
        )
    if not isinstance(n.snapshots, pd.DatetimeIndex):
        hours = float(n.snapshot_weightings.stores.iloc[0])
        times = pd.date_range(UNDATED_START, periods=len(n.snapshots), freq=pd.Timedelta(hours=hours))
        return Profiles(pd.DataFrame(index=times), hours, False)
    if len(steps := np.unique(np.diff(n.snapshots))) > 1:
        raise InputError("network: its snapshots are unevenly spaced. Resample its series to one step.")
    return Profiles(pd.DataFrame(index=n.snapshots.rename(None)), float(steps[0] / np.timedelta64(1, "h")), True)


def set_steps(n: pypsa.Network, profiles: Profiles) -> None:
    """Give the network the profiles' times, weighted to a year, and keep its own series in order."""
    times, kept = profiles.values.index, {}
    for (component, name), frame in _given_series(n).items():
        if len(frame) > 1:
            if len(gaps := frame.columns[frame.isna().any()]):
                raise InputError(f"network: {name} of {component.lower()} {listing(gaps)} has gaps. Fill them.")
            kept[component, name] = frame.set_axis(times.rename("snapshot"))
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
    weight = HOURS_PER_YEAR / len(times)
    n.snapshot_weightings = n.snapshot_weightings.assign(
        objective=weight, generators=weight, stores=profiles.step_hours
    )


def _given_series(n: pypsa.Network) -> dict[tuple[str, str], pd.DataFrame]:
    frames = {(c, name): n.c[c].dynamic.get(name) for c, names in SERIES.items() for name in names}
    return {key: frame for key, frame in frames.items() if frame is not None and not frame.empty}
