"""The part of a feeder that lies behind the study's `boundary`."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.errors import InputError, listing, require_known
from pypsa_mgplan.grid.attributes import attribute, fill_attributes
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.units import OUTSIDE_UNIT, usual_output


def behind(feeder: Feeder, boundary: str, fed_buses: pd.Series) -> tuple[np.ndarray, str]:
    """By bus, whether it lies behind the boundary; and the one of the `fed_buses` that supplies it."""
    require_known([boundary], feeder.names, "line or transformer", "boundary")
    cut = feeder.names == boundary
    if cut.sum() > 1:
        raise InputError(f"boundary: a line and a transformer are both named '{boundary}'. Rename one.")
    if not feeder.closed[cut].all():
        raise InputError(f"boundary: '{boundary}' is open, so nothing is fed through it. Name a closed branch.")
    part = feeder.parts(feeder.closed & ~cut)
    sides = part[[feeder.bus0[cut][0], feeder.bus1[cut][0]]]
    if sides[0] == sides[1]:
        raise InputError(
            f"boundary: another path leads around '{boundary}', so nothing lies behind it alone. "
            "Open that path, or name another branch."
        )
    fed = part[feeder.buses.get_indexer(fed_buses)]
    if (feeding := np.isin(sides, fed)).sum() != 1:
        raise InputError(
            f"boundary: the grid feeds {'both sides' if feeding.all() else 'neither side'} of '{boundary}'. "
            "Name a branch that has the grid on one side only."
        )
    return part == sides[~feeding][0], fed_buses[fed == sides[feeding][0]].iloc[0]


def spelt_as_in(feeder: Feeder, name: str) -> str:
    """OpenDSS users write `Line.Recloser` for the branch that it reports as `recloser`."""
    spellings = name, name.lower(), name.lower().removeprefix("line.").removeprefix("transformer.")
    return next((spelling for spelling in spellings if spelling in feeder.names), name)


def set_aside_outside_units(n: pypsa.Network, notes: list[str]) -> None:
    """Units outside the boundary are not the microgrid's to run or to pay for. Each becomes a negative load."""
    outside = n.buses.index[attribute(n, "Bus", "outside")]
    generators, storage = (
        n.generators[n.generators.bus.isin(outside)],
        n.storage_units[n.storage_units.bus.isin(outside)],
    )
    if generators.empty and storage.empty:
        return
    output = usual_output(n, generators.index)
    n.remove("Generator", generators.index)
    n.remove("StorageUnit", storage.index)
    running = generators.index[output.any()]
    drawn = -output[running].add_prefix(f"{OUTSIDE_UNIT} ")
    n.add("Load", drawn.columns, bus=list(generators.bus[running]), carrier=OUTSIDE_UNIT, outside=True, p_set=drawn)
    fill_attributes(n)
    notes.append(
        f"Unit {listing([*generators.index, *storage.index])} lies outside the boundary, and runs as without the plan: "
        "renewables give all that they can, and others only what they must."
    )


def require_inside(n: pypsa.Network, buses: Iterable[str] | None, place: str) -> None:
    outside = n.buses.index[attribute(n, "Bus", "outside")]
    if len(beyond := outside.intersection(list(buses or []))):
        raise InputError(f"{place}: bus {listing(beyond)} lies outside the boundary. Remove it, or move the boundary.")
