"""The decisions of one step of dispatch, as arrays: their limits, prices and effects on the network."""

from functools import cached_property

import numpy as np
import pandas as pd

from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.grid.feeder import SIDES
from pypsa_mgplan.grid.loads import Power
from pypsa_mgplan.grid.units import EXPORT, IMPORT, LOSSES
from pypsa_mgplan.model.problem import Design, Problem, shedding
from pypsa_mgplan.model.uncertainty import Uncertainty

OUTPUT, REACTIVE, DISCHARGE, CHARGE, LEVEL, SHED, SLACK = (
    "output",
    "reactive",
    "discharge",
    "charge",
    "level",
    "shed",
    "slack",
)
_BEYOND = 10  # a band at most doubles a load or a profile, and a battery may charge faster than it gives
_PENALTY = 200  # times the dearest energy
USUAL_PRICE = 100  # what a study's usual price per MWh is scaled to


def sizes_of(problem: Problem, design: Design) -> np.ndarray:
    """The MW of each of the problem's units, then of the grid connection, then 1 for what has a fixed size."""
    return np.append(design.units.p_nom.reindex(problem.units.index, fill_value=0.0), [design.grid_mw or 0.0, 1.0])


class Columns:
    """A column lies between `least` and `most` times its owner's size. Arrays with two axes have a row per step."""

    def __init__(self, uncertainty: Uncertainty) -> None:
        self.problem = problem = uncertainty.problem
        self._rows: list[tuple] = []
        self._add_units()
        self._add_others(uncertainty)
        table = pd.DataFrame(self._rows, columns=["kind", "name", "owner", "bus", "injection", "least", "most", "cost"])
        self.kind, self._owner = table.kind.to_numpy(object), table.owner.to_numpy()
        self.names = table.name.to_numpy(object)
        self.least, self.most, self.cost = (
            np.column_stack([np.broadcast_to(values, len(problem.weights)) for values in table[name]]).astype(float)
            for name in ("least", "most", "cost")
        )
        self.owners = np.eye(len(problem.units) + 2)[self._owner] * (self._owner <= len(problem.units))[:, None]
        self.is_storage = np.append(problem.units.kind == "storage", [False, False])
        self.balance = table.injection.to_numpy(complex).real
        name = table.name.where(table.kind == OUTPUT).to_numpy(object)
        self.traded = 1.0 * (name == IMPORT) - (name == EXPORT)
        self.follows = np.array(
            [[generator in weather.generators for weather in uncertainty.weather.values()] for generator in name], float
        )
        self.curtailment = np.array([uncertainty.curtailment.get(generator, 0.0) for generator in name])
        self.retail = np.zeros(len(problem.weights)) if problem.retail is None else problem.retail
        self.dearest = max(np.abs(self.cost).max(), np.abs(self.retail).max(), problem.base_price)
        self.penalty = _PENALTY * self.dearest
        self.fixed_load = problem.total_load - uncertainty.mean_load.sum(axis=1)
        self._add_network(uncertainty, table)

    def size(self, sizes: np.ndarray) -> np.ndarray:
        """An unlimited connection gets a size that all the load and all the units together cannot reach."""
        beyond = _BEYOND * (self.problem.base_mw + sizes[:-2].sum())
        return np.where(np.isinf(sizes), beyond, sizes)[self._owner]

    def weather_factor(self, weather: np.ndarray) -> np.ndarray:
        return 1 + (weather - 1) @ self.follows.T

    def headroom(self, steps: np.ndarray, load: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """By step and limit: the most that the columns' `sensitivity` may come to."""
        return self._fixed_headroom[steps][:, limits] + load @ self.load_sensitivity[limits].T

    def fix_storage(self, lower: np.ndarray, upper: np.ndarray, stored: np.ndarray) -> None:
        """Hold storage to a schedule. With one balance and nothing that must run, it may give less at no cost."""
        lower[:, self.kind == CHARGE] = upper[:, self.kind == CHARGE] = np.maximum(-stored, 0)
        upper[:, self.kind == DISCHARGE], upper[:, self.kind == LEVEL] = np.maximum(stored, 0), 0.0
        if self.problem.limits is not None or self.least.max() > 0 or self.cost.min() < 0 or self.fixed_load.min() < 0:
            lower[:, self.kind == DISCHARGE] = np.maximum(stored, 0)

    @cached_property
    def storage_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's energy balance, on the columns of a step and on those of the step before."""
        units, hours = self.problem.units, self.problem.step_hours
        storage = self.problem.network.storage_units.loc[units.prototype[units.kind == "storage"]]
        now, before = np.zeros((2, len(storage), len(self.kind)))
        now[:, self.kind == LEVEL] = np.eye(len(storage))
        now[:, self.kind == DISCHARGE] = np.diag(hours / storage.efficiency_dispatch)
        now[:, self.kind == CHARGE] = np.diag(-hours * storage.efficiency_store)
        before[:, self.kind == LEVEL] = np.diag(-((1 - storage.standing_loss) ** hours))
        return now, before

    def _add_units(self) -> None:
        problem = self.problem
        data = {
            component: [series(problem.network, component, name) for name in ("p_min_pu", "p_max_pu", "marginal_cost")]
            for component in problem.units.component.unique()
        }
        for owner, unit in enumerate(problem.units.itertuples()):
            least, most, cost = (frame[unit.prototype].to_numpy() for frame in data[unit.component])
            decisions: list[tuple] = [(OUTPUT, 1, least, most, cost)]
            if unit.kind == "storage":
                decisions = [
                    (DISCHARGE, 1, 0, most, cost),
                    (CHARGE, -1, 0, -least, 0),
                    (LEVEL, 0, 0, unit.max_hours, 0),
                ]
            if unit.kvar_per_kw > 0 and problem.limits is not None:
                decisions.append((REACTIVE, 1j, -unit.kvar_per_kw, unit.kvar_per_kw, 0))
            bus = problem.feeder.buses.get_loc(unit.bus)
            self._rows += [(kind, unit.prototype, owner, bus, *rest) for kind, *rest in decisions]

    def _add_others(self, uncertainty: Uncertainty) -> None:
        n, grid, fixed = self.problem.network, len(self.problem.units), len(self.problem.units) + 1
        least, most, cost = (series(n, "Generator", name) for name in ("p_min_pu", "p_max_pu", "marginal_cost"))
        for name in n.generators.index.intersection([IMPORT, EXPORT, LOSSES]):
            owner, scale = (fixed, n.generators.p_nom[name]) if name == LOSSES else (grid, 1.0)
            self._rows.append((OUTPUT, name, owner, -1, 1, scale * least[name], scale * most[name], cost[name]))
        if len(shed := shedding(self.problem)):
            self._rows += [(SHED, "", fixed, -1, 1, 0, 0, cost[shed.index[0]])] * uncertainty.mean_load.shape[1]
        # Supply that is missing, supply that has nowhere to go, and room in the network.
        self._rows += [(SLACK, "", fixed, -1, injection, 0, 1e6 * self.problem.base_mw, 0) for injection in (1, -1, 0)]

    def _add_network(self, uncertainty: Uncertainty, table: pd.DataFrame) -> None:
        problem, buses = self.problem, uncertainty.buses
        if (limits := problem.limits) is None:
            self.sensitivity, self.load_sensitivity = np.zeros((0, len(table))), np.zeros((0, 1))
            self._fixed_headroom = np.zeros((len(problem.weights), 0))
            return
        numbers = np.flatnonzero(np.append(np.ones(2 * len(limits.lowest)), np.isfinite(limits.rating).repeat(SIDES)))
        weights, bound = limits.rows(numbers, problem.baseline)
        for change in (-uncertainty.load.band, uncertainty.load.band) if limits.tolerated.any() else ():
            # An existing violation is tolerated as far as it goes at either end of the load's band.
            shifted = problem.baseline + Power(-change * problem.loads.sizes, problem.loads.profiles)
            bound = np.maximum(bound, limits.rows(numbers, shifted)[1])
        load = problem.load[buses]
        per_mw = load.sum(axis=1) / load.real.sum(axis=1)
        self.load_sensitivity = (weights[:, buses] * per_mw).real
        self._fixed_headroom = bound.T + (weights @ problem.load).real.T - load.real.T @ self.load_sensitivity.T
        self.sensitivity = (weights[:, table.bus] * table.injection.to_numpy(complex)).real * (
            table.bus >= 0
        ).to_numpy()
        if (self.kind == SHED).any():
            self.sensitivity[:, self.kind == SHED] = self.load_sensitivity
        self.sensitivity[:, -1] = -1
