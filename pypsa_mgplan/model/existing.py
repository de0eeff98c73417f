"""The user's network, made ready to plan on: one grid connection, and the study's time steps."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.grid.attributes import UNITS, active, fill_attributes
from pypsa_mgplan.grid.loads import PROFILE_FRAMES
from pypsa_mgplan.grid.units import generator_kinds, weather_of
from pypsa_mgplan.model.connection import Connection, disconnect_grid
from pypsa_mgplan.model.finance import annuity
from pypsa_mgplan.model.steps import SERIES

SITE = "site"
# What PyPSA can model and a study cannot, with the value that turns each off.
_UNSUPPORTED: dict[str, dict[str, object]] = {
    "Generator": {
        "committable": False, "sign": 1, "marginal_cost_quadratic": 0, "e_sum_min": -np.inf, "e_sum_max": np.inf,
        "ramp_limit_up": np.nan, "ramp_limit_down": np.nan,
    },
    "StorageUnit": {"inflow": 0, "sign": 1, "marginal_cost_quadratic": 0, "marginal_cost_storage": 0},
    "Load": {"sign": -1},
    "Line": {"s_nom_extendable": False},
    "Transformer": {"s_nom_extendable": False},
}  # fmt: skip
_USE_PLUGIN = "Remove it, or add mg.ExchangeLimit and mg.Islanding to your own n.optimize()."


def single_site(bus: str | None) -> pypsa.Network:
    n = pypsa.Network(name=SITE)
    n.add("Bus", bus or SITE)
    n.add("Load", "load", bus=bus or SITE)
    return n


def prepared(
    source: pypsa.Network, grid_bus: str | None, boundary: str | None, notes: list[str]
) -> tuple[pypsa.Network, Connection]:
    """A copy of the part of the network that the grid feeds, without its grid connection, and where that was."""
    _refuse_unsupported(source)
    n = _copy(source)
    # PyPSA removes the series that are named like a removed load, and a shared profile may be.
    shared = {name: n.loads_t.pop(name) for name in PROFILE_FRAMES.values() if name in n.loads_t}
    notes += n.meta.get("import", {}).get("notes", [])
    if n.meta.pop("mgplan", None):  # an earlier plan: its set points are results, not orders
        n.generators_t.p_set = n.generators_t.p_set.iloc[:, :0]
        n.remove("Generator", n.generators.index[generator_kinds(n).isin(["unserved", "losses"])])
    for component in SERIES:
        if len(idle := n.c[component].static.index.difference(active(n, component).index)):
            notes.append(f"Left out, because it is not active: {component.lower()} {listing(idle)}.")
            n.remove(component, idle)

    if len(shed := n.generators.index[generator_kinds(n) == "unserved"]):
        raise InputError(f"network: generator {listing(shed)} sheds load. Remove it, and set unserved_per_kwh.")
    connection = disconnect_grid(n, grid_bus, boundary, notes)
    if len(twice := n.generators.index.intersection(n.storage_units.index)):
        raise InputError(f"network: a generator and a storage unit are both named {listing(twice)}. Rename one.")
    n.loads_t.update(shared)
    return n, connection


def adopt_units(n: pypsa.Network, profiles: pd.DataFrame, discount_rate: float, notes: list[str]) -> None:
    """Keep the network's own generators and storage, and say how each is taken."""
    for name, carrier in n.generators.carrier.items():
        given = name in n.generators_t.p_max_pu or name in n.generators_t.p_set
        if not given and (weather := weather_of(carrier, name)):
            if weather not in profiles:
                raise InputError(
                    f"profiles: generator '{name}' follows the weather, and needs a '{weather}' profile. Add one."
                )
            n.generators_t.p_max_pu[name] = profiles[weather].to_numpy()
    for name, ordered in n.generators_t.p_set.items():
        n.generators.loc[name, "p_nom"] = rating = max(n.generators.p_nom[name], ordered.abs().max(), 1e-9)
        n.generators_t.p_max_pu[name] = n.generators_t.p_min_pu[name] = ordered / rating
    n.generators_t.p_set = n.generators_t.p_set.iloc[:, :0]

    fill_attributes(n)
    n.generators["kind"], n.generators["control"] = generator_kinds(n), "PQ"
    n.storage_units["kind"], n.storage_units["cyclic_state_of_charge"] = "storage", True
    for component in UNITS:
        static = n.c[component].static
        rates = static.discount_rate.fillna(discount_rate)
        factors = [annuity(rate, years) for rate, years in zip(rates, static.lifetime, strict=True)]
        static["capital_cost"] = (static.overnight_cost * factors).fillna(static.capital_cost) + static.fom_cost
        static[["overnight_cost", "discount_rate", "fom_cost", "p_set", "q_set"]] = [np.nan, np.nan, 0.0, np.nan, 0.0]
        static["carrier"] = [carrier or name for name, carrier in static.carrier.items()]
        static["planned"] = static.p_nom_extendable
        static.loc[~static.p_nom_extendable, "p_nom_mod"] = 0.0
    kinds = {**n.generators.kind, **n.storage_units.kind}
    for kind in dict.fromkeys(kinds.values()):
        notes.append(f"Kept from the network, as {kind}: {listing(name for name in kinds if kinds[name] == kind)}.")
    free = n.generators.query("kind == 'dispatchable' and marginal_cost == 0 and p_nom > 0").index
    if len(free := free.difference(n.generators_t.marginal_cost.columns)):
        notes.append(f"Generator {listing(free)} has no weather and no marginal_cost, so it runs at any hour for free.")


def _copy(n: pypsa.Network) -> pypsa.Network:
    # PyPSA cannot copy a network while a solver is attached to it.
    if getattr(n, "_model", None) is not None:
        n.model.solver_model = None
    return n.copy()


def _refuse_unsupported(n: pypsa.Network) -> None:
    if n.has_investment_periods or n.has_scenarios:
        raise InputError("network: a study cannot take investment periods or scenarios. Plan one at a time.")
    for component in ("Link", "Store", "Process", "GlobalConstraint"):
        if len(names := n.c[component].static.index):
            raise InputError(f"network: a study cannot take {component} {listing(names)}. {_USE_PLUGIN}")
    for component, settings in _UNSUPPORTED.items():
        static = n.c[component].static
        for name, off in settings.items():
            if len(names := static.index[static[name].notna() & (static[name] != off)]):
                raise InputError(
                    f"network: a study cannot take {name} of {component.lower()} {listing(names)}. {_USE_PLUGIN}"
                )
    for component in ("Bus", *_UNSUPPORTED):
        table = n.c[component]
        inputs = table.defaults.index[table.defaults.status.str.startswith("Input")]
        taken = (*SERIES.get(component, ()), "q_set", *(["p_set"] if "mgplan" in n.meta else []))
        for name in inputs.intersection(list(table.dynamic)).difference(taken):
            if len(names := table.dynamic[name].columns):
                raise InputError(
                    f"network: a study cannot take a time-varying {name} of {component.lower()} {listing(names)}. "
                    f"{_USE_PLUGIN}"
                )
