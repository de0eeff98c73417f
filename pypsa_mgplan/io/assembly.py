"""A network put together from another tool's elements, with the record of how well it matches."""

import importlib
import re
from collections import defaultdict
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from scipy.sparse.csgraph import breadth_first_order

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.grid.attributes import UNITS, active, fill_attributes
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.units import named_like_grid, weather_of
from pypsa_mgplan.io.adjustments import soften_regulators, static_voltages
from pypsa_mgplan.io.pypsa import quiet

LEAST_IMPEDANCE = 1e-7  # per unit on 1 MVA; below it, rounding keeps n.pf() from its tolerance
_LARGE_ERROR = 0.01
_SHARED_NAMES = {"StorageUnit": "Generator", "Transformer": "Line"}


def require_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"This needs the '{extra}' extra. In the project's folder, run: pip install \".[{extra}]\""
        ) from None


class Assembly:
    """Collects rows under unique names, and remarks on the source's elements."""

    def __init__(self) -> None:
        self.rows: dict[str, dict[str, dict[str, Any]]] = defaultdict(dict)
        self.notes: list[str] = []
        self.load_shapes: dict[str, dict[str, Any]] = {}
        self._remarks: dict[str, list[str]] = defaultdict(list)
        self._taken: dict[str, set[str]] = defaultdict(set)

    def add(self, component: str, name: str, **attributes: Any) -> str:
        """Add a row, and return the name that it got."""
        taken, unique, count = self._taken[_SHARED_NAMES.get(component, component)], name, 1
        while unique in taken:
            count += 1
            unique = f"{name} ({count})"
        taken.add(unique)
        self.rows[component][unique] = attributes
        return unique

    def remark(self, sentence: str, element: str) -> None:
        """Name an element under a sentence, in which {} stands for all that share it."""
        self._remarks[sentence].append(element)

    def v_nom(self, bus: str) -> float:
        return self.rows["Bus"][bus]["v_nom"]

    def phases(self, bus: str) -> str:
        return self.rows["Bus"][bus]["phases"]

    def add_grid(self, bus: str, voltage: float, on: bool = True, **more: Any) -> None:
        """It has no `p_set` unless one is given, as `n.optimize()` would hold it there."""
        if on:
            self.rows["Bus"][bus]["v_mag_pu_set"] = voltage
        self.add("Generator", "grid", bus=bus, control="Slack", carrier="grid", active=on, **more)

    def add_line(self, name: str, bus0: str, bus1: str, ohms: complex, siemens: complex = 0j, **more: Any) -> str:
        # PyPSA's linear flows divide by x.
        x = ohms.imag if abs(ohms.imag) > (least := LEAST_IMPEDANCE * self.v_nom(bus0) ** 2) else least
        return self.add("Line", name, bus0=bus0, bus1=bus1, r=ohms.real, x=x, g=siemens.real, b=siemens.imag, **more)

    def add_transformer(
        self, name: str, bus0: str, bus1: str, z: complex, y: complex, s_nom: float, **more: Any
    ) -> str:
        """`z` and `y` are per unit on 1 MVA, behind the tap at `bus0`."""
        x = z.imag if abs(z.imag) > LEAST_IMPEDANCE else LEAST_IMPEDANCE
        per_rating = {"r": z.real * s_nom, "x": x * s_nom, "g": y.real / s_nom, "b": y.imag / s_nom}
        return self.add("Transformer", name, bus0=bus0, bus1=bus1, model="pi", s_nom=s_nom, **per_rating, **more)

    def add_shunt(self, name: str, bus: str, drawn: complex, on: bool = True) -> str:
        """`drawn` is in MVA at nominal voltage."""
        siemens = drawn.conjugate() / self.v_nom(bus) ** 2
        return self.add("ShuntImpedance", name, bus=bus, g=siemens.real, b=siemens.imag, active=on)

    def add_load(self, name: str, bus: str, drawn: complex, on: bool = True, **more: Any) -> str:
        return self.add("Load", name, bus=bus, p_set=drawn.real, q_set=drawn.imag, active=on, **more)

    def add_unit(self, component: str, name: str, carrier: str, power: complex, **more: Any) -> str:
        settings = {"carrier": _unlike_grid(carrier), "p_set": power.real, "q_set": power.imag}
        given = self.add(component, _unlike_grid(name), **settings, **more)
        if not given.startswith(name):
            self.remark("Renamed, so as not to be taken for the grid connection: {}.", f"{name} to {given}")
        return given

    def add_generator(self, name: str, carrier: str, power: complex, firm: bool, **more: Any) -> str:
        """One that is not known to be `firm` does not count in an island."""
        if not firm and not weather_of(carrier, name):
            more = {"kvar_per_kw": 0.0} | more | {"island_credit": 0.0, "grid_forming": 0.0}
            self.remark(
                "Nothing shows that these generators are firm, so they do not count in an island: {}. If one is, put "
                "its fuel in its name, such as diesel or gas.",
                name,
            )
        return self.add_unit("Generator", name, carrier, power, **more)

    def network(self, name: str) -> pypsa.Network:
        with quiet():
            n = pypsa.Network(name=name)
            for component in sorted(self.rows, key=lambda component: component != "Bus"):
                if rows := self.rows[component]:
                    table = pd.DataFrame(list(rows.values()), list(rows))
                    defaults = n.c[component].defaults.default
                    n.add(component, table.index, **table.fillna(defaults.dropna().to_dict()))
            n.add("Carrier", sorted({"AC", *n.generators.carrier, *n.storage_units.carrier}))
            feeder = Feeder.of(n)
            self._switch_off_unfed(n, feeder)
        fill_attributes(n)
        self._place_the_rest(n, feeder)
        self.notes += soften_regulators(n)
        return n

    def record(self, n: pypsa.Network, tool: str, voltages: pd.Series) -> dict[str, Any]:
        """What `n.meta["import"]` holds, with the error against the `voltages` that the `tool` found."""
        finding, error = _comparison(static_voltages(n), voltages, tool)
        remarks = [sentence.format(listing(names, 12)) for sentence, names in self._remarks.items()]
        return {
            "format": tool.lower(),
            "notes": [finding, *self.notes, *remarks],
            "max_voltage_error_pu": error,
            "max_unbalance_pu": 0.0,
            "elements": {sentence.format("…"): names for sentence, names in self._remarks.items()},
            "load_shapes": self.load_shapes,
        }

    def _switch_off_unfed(self, n: pypsa.Network, feeder: Feeder) -> None:
        parts = feeder.parts(feeder.closed)
        unfed = feeder.buses[~np.isin(parts, parts[list(feeder.sources)])]
        for component in ("Load", *UNITS):
            rows = active(n, component)
            for name in rows.index[rows.bus.isin(unfed)]:
                n.c[component].static.loc[name, "active"] = False
                self.remark("Inactive, because no closed path leads to a source: {}.", name)
        numbers, firsts = np.unique(parts, return_index=True)
        bare = feeder.buses[firsts[~np.isin(numbers, parts[feeder.buses.get_indexer(n.generators.bus)])]]
        if len(bare):
            names = [f"placeholder {count + 1}" for count in range(len(bare))]
            n.add("Generator", names, bus=bare.to_numpy(), p_set=0.0, active=False)
            self.notes.append(
                f"n.pf() needs a generator in a dead section, so bus {listing(bare)} has an inactive one."
            )
        shunts = n.shunt_impedances
        shunts.loc[shunts.bus.isin(unfed), "active"] = False
        for name, shunt in shunts[~shunts.active.astype(bool)].iterrows():
            shunts.loc[name, ["g", "b"]] = 0.0  # n.pf() counts inactive shunts too
            self.remark("Out of service, so set to 0: {}.", f"{name} ({1e3 * shunt.b_pu:.0f} kvar)")

    def _place_the_rest(self, n: pypsa.Network, feeder: Feeder) -> None:
        """Put a bus without coordinates where its neighbour is, not at the origin."""
        placed = np.array(["x" in row for row in self.rows["Bus"].values()])
        if placed.any() and not placed.all():
            xy, graph = n.buses[["x", "y"]].to_numpy(copy=True), feeder.graph(np.ones(len(feeder.names), bool))
            first = int(placed.argmax())
            xy[~placed] = xy[first]
            order, before = breadth_first_order(graph, first, directed=False)
            for bus in order[~placed[order]]:
                xy[bus] = xy[before[bus]]
            n.buses[["x", "y"]] = xy


def _comparison(ours: pd.Series, voltages: pd.Series, tool: str) -> tuple[str, float | None]:
    if voltages.empty:
        return f"{tool} finds no solution for this network, so the import could not be checked against it.", None
    if ours.isna().all():
        return f"Our power flow finds no solution at full load, so the import is not checked against {tool}.", None
    errors = (ours[voltages.index] - voltages).abs()
    if errors.hasnans:
        raise InputError(
            f"{tool} supplies bus {listing(errors.index[errors.isna()])} by a path that cannot be represented. "
            "Feed it through a line or a transformer."
        )
    error = float(errors.max())
    finding = f"The imported network's voltages are within {error:.2g} pu of {tool}'s"
    warning = f", at bus '{errors.idxmax()}'. That is large: treat voltage results with care."
    return finding + (warning if error > _LARGE_ERROR else "."), error


def _unlike_grid(text: str) -> str:
    """The text without the words that would make a study take a unit for the grid connection."""
    words = re.findall("[a-z]+", text.lower())
    for word in named_like_grid(pd.DataFrame({"carrier": ""}, words)):
        text = re.sub(word, "unit", text, flags=re.IGNORECASE)
    return re.sub("grid", "unit", text, flags=re.IGNORECASE)
