"""Where the grid feeds the user's network."""

from typing import NamedTuple

import pandas as pd
import pypsa

from pypsa_mgplan.errors import InputError, listing, require_known
from pypsa_mgplan.grid.attributes import attribute
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.units import EXPORT, IMPORT, labels
from pypsa_mgplan.model.boundary import behind, spelt_as_in
from pypsa_mgplan.model.pypsa_coverage import drop_attribute, input_defaults

_MARKING = "name bus control carrier type active p_set q_set efficiency"  # these are no terms of supply


class Connection(NamedTuple):
    bus: str
    moved: bool = False  # whether the network itself is fed elsewhere
    boundary: str | None = None
    others: tuple[str, ...] = ()  # further substations, which lie outside the boundary
    co2_kg_per_kwh: float = 0.0  # of the generator that stood for the grid
    off_grid: bool = False  # whether a unit is the slack, as in a pandapower net with no ext_grid


def disconnect_grid(n: pypsa.Network, stated_bus: str | None, boundary: str | None, notes: list[str]) -> Connection:
    """Take out the generators that stand for the grid, and any part that it does not feed. Mark what is `outside`."""
    grid, feeder = connections(n, stated_bus), Feeder.of(n)
    slack_units = n.generators[n.generators.index.isin(n.meta.get("import", {}).get("slack_units", []))]
    sources = grid if len(grid) else slack_units
    n.buses["outside"] = False
    if boundary is None:
        bus = _grid_bus(n, sources, stated_bus, notes)
    else:
        fed = grid.bus
        if stated_bus is not None or grid.empty:
            chosen = _grid_bus(n, sources, stated_bus, notes)
            fed = pd.Series([chosen, *(fed if chosen in set(fed) else [])])
        inside, bus = behind(feeder, boundary := spelt_as_in(feeder, boundary), fed)
        n.buses["outside"] = ~inside
        if not n.loads.bus.isin(n.buses.index[inside]).any():
            raise InputError(f"boundary: no load lies behind '{boundary}'. Name a branch nearer to the substation.")
    n.loads["outside"] = n.loads.bus.map(n.buses.outside).astype(bool)
    _keep_fed_part(n, feeder, bus, [*grid.bus, *slack_units.bus], notes)
    grid = grid[grid.bus.isin(n.buses.index)]
    moved, second = len(grid) > 0 and bus not in set(grid.bus), grid[grid.bus != bus]
    if moved:
        notes.append(
            f"grid.bus moves the substation from bus {listing(second.bus.unique())} to '{bus}', and the whole feeder "
            "is still the microgrid. To plan only what lies behind a recloser, name it as boundary in place of "
            "grid.bus."
        )
    elif boundary is None and len(second):
        raise InputError(
            f"network: {listing(second.index)} is a second connection to the grid. Remove it, open a line between "
            "them, or set a boundary that has both on one side."
        )
    _note_replaced(n, grid, notes)
    co2 = float(attribute(n, "Generator", "co2_kg_per_kwh")[grid.index].to_numpy().max(initial=0.0))
    n.remove("Generator", grid.index)
    others = () if moved else tuple(second.bus.unique())
    return Connection(bus, moved, boundary, others, co2, off_grid=bool(slack_units.bus.isin(n.buses.index).any()))


def _note_replaced(n: pypsa.Network, grid: pd.DataFrame, notes: list[str]) -> None:
    """Say what is lost with the generators that stood for the grid, unless they only marked its place."""
    names = grid.index.difference([IMPORT, EXPORT])  # those of an earlier plan hold what its study said
    defaults = input_defaults(n.c["Generator"]).index.difference(_MARKING.split())
    settings = [name for name in defaults if len(drop_attribute(n, "Generator", name, names))]
    if settings or not grid.carrier.isin(["grid", EXPORT]).all():
        lost = f", with its {', '.join(settings)}" * bool(settings)
        notes.append(
            f"Generator {listing(names)} is taken as the grid, and the study's grid section replaces it{lost}. "
            "If it is a unit, set its kind column."
        )


def connections(n: pypsa.Network, stated_bus: str | None) -> pd.DataFrame:
    """Those named like the grid, or else a slack that nothing marks as a unit: PyPSA picks a slack by itself."""
    generators = n.generators[attribute(n, "Generator", "kind").isin(["", "grid"])]
    label = labels(generators)
    if (named := label == "grid").any():
        return generators[named]
    slack = generators[(generators.control == "Slack") & label.isna() & (generators.capital_cost == 0)]
    return slack if stated_bus is None else slack[(slack.bus == stated_bus) | (slack.p_nom == 0)]


def _grid_bus(n: pypsa.Network, connections: pd.DataFrame, stated: str | None, notes: list[str]) -> str:
    if stated is not None:
        require_known([stated], n.buses.index, "bus", "grid.bus")
        return stated
    if len(buses := connections.bus.unique()) > 1:
        raise InputError(
            f"grid.bus: the network is fed at buses {listing(buses)}. Name the one whose feeder to plan, "
            "or set a boundary."
        )
    if len(buses):
        return buses[0]
    bus = next(iter(n.buses.query("control == 'Slack'").index), n.buses.index[0])
    if len(n.buses) > 1:
        notes.append(f"No generator stands for the grid, so it is taken to feed bus '{bus}'; grid.bus sets another.")
    return bus


def _keep_fed_part(n: pypsa.Network, feeder: Feeder, bus: str, source_buses: list[str], notes: list[str]) -> None:
    part = pd.Series(feeder.parts(feeder.closed), feeder.buses)
    if (apart := part.index[part != part[bus]]).empty:
        return
    if len(unfed := n.loads.bus[~n.loads.bus.map(part).isin([part[bus], *part[source_buses]])]):
        raise InputError(
            f"network: no closed line joins bus {listing(unfed.unique())} to the grid at bus '{bus}'. "
            "Connect it, or remove its load."
        )
    notes.append(f"Left out, because the grid at bus '{bus}' does not feed it: bus {listing(apart)}.")
    for component in ("Line", "Transformer", "ShuntImpedance", "Load", "Generator", "StorageUnit"):
        static = n.c[component].static
        n.remove(component, static.index[static.filter(regex="^bus[01]?$").isin(list(apart)).any(axis=1)])
    n.remove("Bus", apart)
