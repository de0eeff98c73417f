"""SimBench's load profiles in a pandapower net."""

from typing import Any

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.io.assembly import Assembly
from pypsa_mgplan.io.pandapower.tables import Net, text

_SIMBENCH_TIME = "%d.%m.%Y %H:%M"


def add_load_shapes(net: Net, assembly: Assembly, place: str) -> None:
    profiles = net.tables.get("profiles")
    tables = {name: table for name, table in profiles.items() if len(table)} if isinstance(profiles, dict) else {}
    if others := [name for name in tables if name != "load"]:
        assembly.notes.append(
            f"The net's profiles of {listing(others)} are not read; a study's profiles drive its units."
        )
    named = {net.added["load", index]: text(load, "profile") for index, load in net.rows("load")}
    if not any(named.values()):
        if "load" in tables:
            assembly.notes.append("No load names one of the net's load profiles, so they are not read.")
        return
    table = pd.DataFrame(tables.get("load"))
    timing = _timing(table, place) if len(table) else {}
    for load, name in named.items():
        columns = {"p": f"{name}_pload", "q": f"{name}_qload"}
        if name and not set(columns.values()) <= set(table.columns):
            assembly.remark("The net lacks the _pload or _qload column of the profile of these loads: {}.", load)
        elif name:
            if name not in assembly.load_shapes:
                assembly.load_shapes[name] = timing | {key: _values(table[c], place) for key, c in columns.items()}
            assembly.rows["Load"][load]["profile"] = name


def _timing(table: pd.DataFrame, place: str) -> dict[str, Any]:
    """SimBench's clock changes for the summer, but its rows follow each other evenly."""
    given = table["time"] if "time" in table else table.index.to_series()
    if pd.api.types.is_numeric_dtype(given):
        raise InputError(f"{place}: its load profiles have no times. Give them a column 'time', as SimBench does.")
    times = pd.to_datetime(given, format=_SIMBENCH_TIME, errors="coerce")
    if times.isna().all():
        times = pd.to_datetime(given, format="ISO8601", errors="coerce")
    minutes = (times.diff().iloc[1:] / pd.Timedelta(minutes=1)).to_numpy(float)
    step = float(np.median(minutes)) if len(minutes) else 60.0
    changes = (minutes - step).cumsum()
    if times.hasnans or not step > 0 or not np.isin(changes, (-60, 0, 60)).all():
        raise InputError(
            f"{place}: the times of its load profiles are unreadable or uneven. "
            "Give them in equal steps, as in '01.01.2016 00:15'."
        )
    return {"step_minutes": step, "start": times.iloc[0].isoformat()}


def _values(column: pd.Series, place: str) -> list[float]:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float)
    if not np.isfinite(values).all():
        raise InputError(f"{place}: load profile '{column.name}' has gaps. Fill them.")
    return values.tolist()
