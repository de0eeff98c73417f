"""Voltages and reactive power, which PyPSA's model lacks, by LinDistFlow: Baran and Wu 1989.

In someone's own model, every equation is written out. A planner takes the same limits as lazy constraints.
"""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import InputError, listing, require_known
from pypsa_mgplan.grid.attributes import UNITS, active, attribute, series
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.linear_flow import NetworkLimits
from pypsa_mgplan.grid.phases import secondaries
from pypsa_mgplan.grid.tree import MeshError, Tree
from pypsa_mgplan.grid.units import named_like_grid, unit_table
from pypsa_mgplan.model.constraints.ratings import ratings
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.requirements.base import StudyRequirement, require_plain_model
from pypsa_mgplan.requirements.distflow.branch_flow import Branches, define_ratings, define_voltage_drop
from pypsa_mgplan.solvers.algebra import Expression, numbered, over, pick, product

PASSIVE = ("Line", "Transformer")
USUAL_LIMITS = Study.model_fields["voltage_limits"].default


@dataclass(frozen=True)
class DistFlow(StudyRequirement):
    """Hold voltages and apparent power within limits at every snapshot, by LinDistFlow on a radial feeder.

    Adds `Bus-v_sq`, `Line-q`, `Transformer-q`, `Generator-q` and `StorageUnit-q`, which PyPSA writes back to
    the network. A unit gives or takes up to `kvar_per_kw` times its rating; links and stores have no
    reactive power.

    Parameters
    ----------
    voltage_limits
        Per unit. By default, each bus's `v_mag_pu_min` and `v_mag_pu_max` where set, else 0.95 and 1.05.
    slack
        The bus that the grid holds at its `v_mag_pu_set` and supplies with reactive power. By default, that
        of the generators or links with a word such as "grid" in their name, else that of the slack generator.
    """

    voltage_limits: tuple[float, float] | None = None
    _: KW_ONLY
    slack: object = None

    key, check = "power_flow", "ac_power_flow"

    def __post_init__(self) -> None:
        if self.voltage_limits is not None and not 0 < self.voltage_limits[0] < self.voltage_limits[1]:
            raise InputError("DistFlow needs voltage_limits as (lowest, highest), such as (0.95, 1.05).")

    def __call__(self, n: pypsa.Network, snapshots: pd.Index) -> None:
        require_plain_model(n, "DistFlow", "DistFlow")
        feeder, time = Feeder.of(n), pd.Index(snapshots, name="snapshot")
        if not feeder.closed.any():
            raise InputError("DistFlow needs a line or a transformer; without one there is no voltage to limit.")
        slack = feeder.buses.get_loc(self._slack(n, feeder))
        closed = _radial_branches(feeder, slack)
        ends = feeder.bus0[closed], feeder.bus1[closed]
        branches = Branches(
            numbered("branch", len(closed)), feeder.buses, *ends, feeder.impedance[closed], feeder.tap[closed]
        )

        v_sq = self._define_voltages(n, feeder, slack, time)
        p, q = _define_flows(n, feeder, closed, time)
        _define_reactive_balance(n, feeder, branches, slack, q, v_sq, time)
        define_voltage_drop(n.model, branches, p, q, v_sq, "DistFlow")
        define_ratings(n.model, branches.index, p, q, _branch_ratings(n, feeder, closed, time), "DistFlow")

    @classmethod
    def add_to(cls, problem: Problem, study: Study, inputs: Inputs) -> Problem:
        feeder = problem.feeder
        tolerated = _tolerated_limits(problem.network, feeder, study.existing_violations)
        if len(unrated := feeder.names[np.isinf(feeder.rating) & feeder.closed]):
            inputs.notes.append(f"Branch {listing(unrated)} has no s_nom and is taken as unlimited.")
        if study.power_flow != "distflow":
            return replace(problem, tolerated=tolerated)
        (bus, held), (low, high) = next(iter(feeder.sources.items())), study.voltage_limits
        if not (low <= held <= high or tolerated[bus]):
            raise InputError(
                f"voltage_limits: the grid holds bus '{feeder.buses[bus]}' at {held:g} pu. "
                "Widen the limits, change its v_mag_pu_set, or set existing_violations to tolerate."
            )
        return replace(problem, tolerated=tolerated, limits=NetworkLimits(feeder, study.voltage_limits, tolerated))

    def as_keys(self, n: pypsa.Network) -> dict[str, Any]:
        """The dotted keys of a study that ask for the same."""
        return {self.key: "distflow", "voltage_limits": self.voltage_limits, "grid.bus": self.slack}

    def _slack(self, n: pypsa.Network, feeder: Feeder) -> str:
        if self.slack is not None:
            require_known([str(self.slack)], feeder.buses, "bus", "DistFlow(slack=)")
            return str(self.slack)
        wired = set(feeder.buses[np.concatenate([feeder.bus0, feeder.bus1])])
        generators, links = active(n, "Generator"), active(n, "Link")
        named = {
            *generators.bus[named_like_grid(generators)],
            *links.loc[named_like_grid(links), ["bus0", "bus1"]].stack(),
        }
        buses = named & wired or set(feeder.buses[list(feeder.sources)]) & wired
        if len(buses) != 1:
            raise InputError("DistFlow cannot tell at which bus the grid holds the voltage. Name it with slack=.")
        return buses.pop()

    def _define_voltages(self, n: pypsa.Network, feeder: Feeder, slack: int, time: pd.Index) -> Expression:
        by_bus = (
            n.buses.v_mag_pu_min.replace(0.0, USUAL_LIMITS[0]),
            n.buses.v_mag_pu_max.replace(np.inf, USUAL_LIMITS[1]),
        )
        limits = [np.full((len(time), len(feeder.buses)), limit, float) for limit in self.voltage_limits or by_bus]
        for limit in limits:
            limit[:, slack] = series(n, "Bus", "v_mag_pu_set").loc[time].iloc[:, slack]
        names = feeder.buses.rename("name")
        v_sq = n.model.add_variables(*(over(limit**2, time, names) for limit in limits), name="Bus-v_sq")
        return pick(v_sq, "name", names, feeder.buses)


def _radial_branches(feeder: Feeder, slack: int) -> np.ndarray:
    try:
        tree = Tree(feeder, slack, feeder.closed)
    except MeshError as mesh:
        raise InputError(f"DistFlow needs a radial feeder, but {mesh} Open it, or use mg.plan.") from None
    if parallel := [feeder.names[branches[1]] for branches in tree.branches.values() if len(branches) > 1]:
        raise InputError(f"DistFlow needs a radial feeder, but {listing(parallel)} has a parallel branch. Merge them.")
    if len(apart := feeder.names[feeder.closed & ~np.isin(feeder.bus0, tree.buses)]):
        raise InputError(f"DistFlow handles one feeder, but {listing(apart)} is not joined to its slack bus.")
    return np.flatnonzero(feeder.closed)


def _by_branch(feeder: Feeder, closed: np.ndarray, component: str) -> tuple[pd.Index, pd.Index]:
    """The names of a component's closed branches, and for every closed branch that name or None."""
    members = feeder.components[closed] == component
    return feeder.names[closed][members].rename("name"), feeder.names[closed].where(members, None)


def _define_flows(
    n: pypsa.Network, feeder: Feeder, closed: np.ndarray, time: pd.Index
) -> tuple[Expression, Expression]:
    m, index, p, q = n.model, numbered("branch", len(closed)), [], []
    for component in PASSIVE:
        names, labels = _by_branch(feeder, closed, component)
        if len(names):
            p.append(pick(m[f"{component}-s"].sel(snapshot=time), "name", labels, index))
            q.append(pick(m.add_variables(coords=[time, names], name=f"{component}-q"), "name", labels, index))
    return sum(p[1:], p[0]), sum(q[1:], q[0])


def _branch_ratings(n: pypsa.Network, feeder: Feeder, closed: np.ndarray, time: pd.Index) -> Expression:
    index = numbered("branch", len(closed))
    assets = pd.DataFrame({"component": feeder.components[closed], "name": feeder.names[closed]})
    usable = {component: series(n, component, "s_max_pu").loc[time] for component in PASSIVE}
    share = np.column_stack([usable[component][name] for component, name in assets.to_numpy()])
    return ratings(n, assets, index) * over(share, time, index)


def _define_reactive_balance(
    n: pypsa.Network, feeder: Feeder, branches: Branches, slack: int, q: Expression, v_sq: Expression, time: pd.Index
) -> None:
    m, buses = n.model, feeder.buses
    loads = active(n, "Load")
    drawn = series(n, "Load", "q_set").loc[time, loads.index] * -loads.sign
    demand = feeder.placing(loads.bus) @ drawn.to_numpy().T
    shunts = product(sparse.diags_array(feeder.shunt_with_charging().imag), v_sq, "bus", buses)
    surplus = shunts - branches.outflow(q) - over(demand.T, time, buses)

    wired = np.isin(np.arange(len(buses)), [branches.bus0, branches.bus1])
    units = unit_table(n).query("kvar_per_kw > 0")
    units = units[units.bus.isin(buses[wired]) & (units.bus != buses[slack])]
    for component in UNITS:
        if len(members := units[units.component == component]):
            names = pd.Index(members["name"], name="name")
            given = m.add_variables(coords=[time, names], name=f"{component}-q")
            most = ratings(n, members, names) * over(members.kvar_per_kw, names)
            m.add_constraints(given - most <= 0, name=f"{component}-q-upper")
            m.add_constraints(given + most >= 0, name=f"{component}-q-lower")
            surplus += product(feeder.placing(members.bus), given, "name", buses)
    wired[slack] = False
    m.add_constraints(pick(surplus, "bus", buses[wired], buses[wired]) == 0, name="DistFlow-q_balance")


def _tolerated_limits(n: pypsa.Network, feeder: Feeder, policy: str | None) -> np.ndarray:
    """For each lowest voltage, highest voltage and rating. The plan never has to mend what lies outside."""
    bus = attribute(n, "Bus", "outside").to_numpy()
    branch = bus[feeder.bus0] & bus[feeder.bus1]
    lenient = secondaries(n, feeder) if policy is None else np.full(len(bus), policy == "tolerate")
    bus, branch = bus | lenient, branch | lenient[feeder.bus0] | lenient[feeder.bus1]
    return np.concatenate([bus, bus, branch])
