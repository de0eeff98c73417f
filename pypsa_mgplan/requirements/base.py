"""What a study can ask for, and its two common kinds: a cap on an annual total, and a floor on capacity."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.model.constraints.cycles import drop_open_cycles
from pypsa_mgplan.model.constraints.ratings import ratings, require_at_least
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.model.problem import HOURS_PER_YEAR, Problem, Requirement
from pypsa_mgplan.solvers.algebra import Expression, numbered, over, product

ExtraFunctionality = Callable[[pypsa.Network, pd.Index], object]

_MARGIN = 0.99  # of a cap that was missed, on top of the amount by which it was


class StudyRequirement(Requirement):
    """Each subclass that has a `key` is found in this package by itself, and joins every study that asks for it."""

    @classmethod
    def add_to(cls, problem: Problem, study: Study, inputs: Inputs) -> Problem:
        raise NotImplementedError


class Limit(StudyRequirement):
    """One number of the study: a share of what it `follows`, or else an amount."""

    follows: ClassVar[Literal["peak", "mean", "demand"] | None] = None

    @classmethod
    def add_to(cls, problem: Problem, study: Study, inputs: Inputs) -> Problem:
        value: Any = study
        for key in cls.key.split("."):
            value = getattr(value, key, None)
        if value is None or (requirement := cls.of(value, problem)) is None:
            return problem
        if cls.follows is not None and not problem.total_load.any():
            raise InputError(f"{cls.key} is a share of the load, and there is none. Remove it.")
        peak, demand = float(problem.total_load.max()), problem.demand
        requirement = requirement.with_limit(value).scaled(peak, demand / HOURS_PER_YEAR, demand)
        return replace(problem, requirements=(*problem.requirements, requirement))

    @classmethod
    def of(cls, value: float, problem: Problem) -> Self | None:
        """None if it has no meaning for the problem."""
        return cls()

    def scaled(self, peak: float = 1.0, mean: float = 1.0, demand: float = 1.0) -> Self:
        return self.with_limit(self.limit * {"peak": peak, "mean": mean, "demand": demand, None: 1.0}[self.follows])


class AnnualCap(Limit):
    """Σ_t w_t Σ_g `per_mwh`_g p_g,t ≤ `limit`, in each year."""

    unit: ClassVar[str]  # of the limit, in words

    def per_mwh(self, n: pypsa.Network) -> pd.Series:
        """By generator."""
        raise NotImplementedError

    def per_hour(self, n: pypsa.Network, time: pd.Index) -> Expression | None:
        """By snapshot. None if nothing counts."""
        per_mwh = self.per_mwh(n)
        if (names := per_mwh.index[per_mwh != 0].rename("name")).empty:
            return None
        return (n.model["Generator-p"].sel(snapshot=time, name=names) * over(per_mwh[names], names)).sum("name")

    def __call__(self, n: pypsa.Network, snapshots: pd.Index) -> None:
        self._cap(n, snapshots, n.snapshot_weightings.generators[snapshots].to_numpy()[None])

    def define(self, n: pypsa.Network, problem: Problem) -> None:
        self._cap(n, n.snapshots, problem.yearly_weights(per_demand=self.follows == "demand"))

    def _cap(self, n: pypsa.Network, snapshots: pd.Index, weights: np.ndarray) -> None:
        if (per_hour := self.per_hour(n, pd.Index(snapshots, name="snapshot"))) is not None:
            total = product(weights, per_hour, "snapshot", numbered("year", len(weights)))
            n.model.add_constraints((total if len(weights) > 1 else total.sum()) <= self.limit, name=self.constraint)

    @property
    def coupling_rows(self) -> tuple[str, ...]:
        return (self.constraint,)

    def tightened(self, verdict: dict[str, Any], repairs: int) -> Self:
        return self.with_limit(self.limit * (_MARGIN * verdict["limit"] / verdict["value"]) ** 2**repairs)

    def explain(self, missed: np.ndarray, problem: Problem) -> str:
        least = self.limit + missed.max()
        share = f" ({least / problem.demand:.1%} of demand)" * (self.follows == "demand")
        allowed = f"{self.key} allows {self.limit:,.1f} {self.unit} a year"
        return f"{allowed}, but the least is about {least:,.1f}{share}. Raise it"


class CapacityFloor(Limit):
    """Σ p_nom of the `generators`, and of storage if it `counts_storage`, ≥ `limit`."""

    counts_storage: ClassVar[bool] = False

    def generators(self, n: pypsa.Network) -> Iterable[str]:
        raise NotImplementedError

    def __call__(self, n: pypsa.Network, snapshots: pd.Index) -> None:
        rows = [("Generator", name) for name in self.generators(n)]
        rows += [("StorageUnit", name) for name in n.storage_units.index if self.counts_storage]
        assets = pd.DataFrame(rows, columns=["component", "name"])
        require_at_least(n, ratings(n, assets, numbered("unit", len(assets))).sum(), self.limit, self.constraint)

    def define(self, n: pypsa.Network, problem: Problem) -> None:
        if self.limit:
            self(n, n.snapshots)

    def constrains_operation(self, n: pypsa.Network) -> bool:
        return bool(n.generators.p_nom_extendable[list(self.generators(n))].any())

    def explain(self, missed: np.ndarray, problem: Problem) -> str:
        return f"{self.key} asks for {1e3 * missed.sum():,.0f} kW more than can be built. Lower it"


class combine:  # lower case, because it is called like a function
    """Several requirements as one `extra_functionality`.

    Parameters
    ----------
    *requirements
        Callables `(n, snapshots)`, ours or your own. They are added in this order.
    """

    def __init__(self, *requirements: ExtraFunctionality) -> None:
        if odd := [requirement for requirement in requirements if not callable(requirement)]:
            raise InputError(f"combine takes callables (n, snapshots), each as its own argument, not {listing(odd)}.")
        self.requirements = requirements

    def __call__(self, n: pypsa.Network, snapshots: pd.Index) -> None:
        for requirement in self.requirements:
            requirement(n, snapshots)


def require_plain_model(n: pypsa.Network, requirement: str, name: str) -> None:
    """Refuse the kinds of model that no requirement handles, and a `name` that is taken. Mend its open ties."""
    if n.has_investment_periods:
        raise InputError(f"{requirement} cannot handle a network with investment periods. Plan one period at a time.")
    if n.has_scenarios:
        raise InputError(f"{requirement} cannot handle a stochastic network. Plan one scenario at a time.")
    if any(constraint.startswith(f"{name}-") for constraint in n.model.constraints):
        raise InputError(f"{requirement}: the model already has constraints named '{name}-…'. Pass another name=.")
    drop_open_cycles(n)


def as_names(names: object) -> list[str]:
    """One name or several, as text."""
    return [str(name) for name in names] if isinstance(names, Iterable) and not isinstance(names, str) else [str(names)]
