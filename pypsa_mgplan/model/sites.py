"""Where units may stand unless the study says, and where the voltage is held if there is no grid."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import InputError
from pypsa_mgplan.grid.attributes import attribute
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.phases import three_phase_primary
from pypsa_mgplan.grid.reduction import distances
from pypsa_mgplan.io.opendss.wiring import connectable
from pypsa_mgplan.model.connection import Connection


def default_sites(n: pypsa.Network, study: Study, grid_bus: str) -> pd.Index:
    """Any bus of the microgrid; but where buses have phases, the three-phase primary and the critical buses.

    A given design may stand anywhere.
    """
    inside = n.buses.index[~attribute(n, "Bus", "outside")]
    if study.design is not None or not attribute(n, "Bus", "phases").any():
        return inside
    if wired := connectable(n):
        inside = inside[inside.isin(list(wired))]
    critical = None if study.islanding is None else study.islanding.critical_buses
    if study.islanding is not None and critical is None:
        critical = list(n.loads.bus[attribute(n, "Load", "critical_share") > 0])
    feeder = replace(Feeder.of(n), sources={n.buses.index.get_loc(grid_bus): 1.0})
    primary = n.buses.index[three_phase_primary(n, feeder)]
    return inside[inside.isin([*primary, *(critical or [])])] if len(primary) else inside


def without_grid(
    n: pypsa.Network, units: pd.DataFrame, connection: Connection, stated: bool, notes: list[str]
) -> Connection:
    """The bus at which grid-forming units hold the voltage: the network's slack, or the nearest that can have one."""
    if connection.boundary is not None:
        raise InputError(
            "boundary: with grid.capacity_kw 0 nothing flows through it. Remove the boundary and what lies outside it "
            "from the network, or give the grid a capacity."
        )
    able = units.bus[units.grid_forming & np.where(units.extendable, units.p_nom_max > 0, units.p_nom > 0)]
    if able.empty or (stated and connection.bus not in set(able)):
        raise InputError(
            "grid.capacity_kw is 0, so a grid-forming unit must hold the voltage, but none can stand at "
            f"{f'grid.bus {connection.bus!r}' if stated else 'any bus'}. Add a technology with grid_forming true "
            "there, or set power_flow to none."
        )
    feeder = Feeder.of(n)
    distance = distances(feeder, feeder.buses.get_indexer([connection.bus]))[0]
    bus = able.iloc[distance[feeder.buses.get_indexer(able)].argmin()]
    notes.append(
        f"There is no grid, so grid-forming units at bus '{bus}' hold it at {n.buses.v_mag_pu_set[bus]:g} pu; "
        "grid.bus sets another bus."
    )
    return Connection(bus, moved=bus != connection.bus)
