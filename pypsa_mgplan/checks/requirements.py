"""The audit of each requirement, by plain arithmetic on the finished network."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.checks.sets import check_reserve
from pypsa_mgplan.checks.verdict import Verdict, unchecked, verdict
from pypsa_mgplan.errors import listing
from pypsa_mgplan.grid.loads import total_load
from pypsa_mgplan.grid.units import EXPORT, IMPORT, UNSERVED
from pypsa_mgplan.model.problem import HOURS_PER_YEAR, Problem, Requirement

_CAP_TOLERANCE = 1e-7  # of demand: the solver's own
_CUSTOM_TOLERANCE = 1e-4  # of a row's terms, as the grid takes losses that the dispatch did not foresee


def audit_requirements(problem: Problem, n: pypsa.Network) -> dict[str, Verdict]:
    return {
        requirement.check: AUDITS[requirement.check](requirement, problem, n)
        if requirement.check in AUDITS
        else unchecked(requirement.key, "it has no audit")
        for requirement in problem.requirements
    }


def exchange_share(problem: Problem, n: pypsa.Network) -> float:
    """In the year that trades the largest share of its demand."""
    if not problem.demand:
        return np.nan
    traded = n.generators_t.p.reindex(columns=[IMPORT, EXPORT], fill_value=0.0).abs().sum(axis=1)
    return float((yearly(problem, n, traded) / yearly(problem, n, total_load(n))).max())


def yearly(problem: Problem, n: pypsa.Network, per_hour: pd.Series) -> pd.Series:
    """The total of each year."""
    year, hours = np.zeros(len(per_hour)) if problem.year is None else problem.year, n.snapshot_weightings.generators
    return HOURS_PER_YEAR * (hours * per_hour).groupby(year).sum() / hours.groupby(year).sum()


def capped(problem: Problem, what: str, value: float, limit: float, unit: str, scale: float = 1.0) -> Verdict:
    """The figures are shown times `scale`."""
    passed, worst = value <= limit + _CAP_TOLERANCE * problem.demand, " in the worst year" * (len(problem.years) > 1)
    finding = f"{what} {value * scale:,.2f} {unit}{worst}; the cap is {limit * scale:,.2f}."
    return verdict(passed, finding, value=value * scale, limit=limit * scale, unit=unit)


def _exchange(cap: Requirement, problem: Problem, n: pypsa.Network) -> Verdict:
    traded = exchange_share(problem, n) * problem.demand
    return capped(problem, "Imports plus exports are", traded, cap.limit, "% of demand", 100 / problem.demand)


def _emissions(cap: Requirement, problem: Problem, n: pypsa.Network) -> Verdict:
    emitted = yearly(problem, n, n.generators_t.p @ n.generators.co2_kg_per_kwh).max()
    return capped(problem, "Emissions are", emitted, cap.limit, "t a year")


def _unserved(cap: Requirement, problem: Problem, n: pypsa.Network) -> Verdict:
    shed = n.generators_t.p.loc[:, n.generators.kind == UNSERVED].sum(axis=1)
    share = (yearly(problem, n, shed) / yearly(problem, n, total_load(n))).max()
    return capped(problem, "Shed load is", share * problem.demand, cap.limit, "% of demand", 100 / problem.demand)


def _floor(problem: Problem, what: str, mw: float, floor: Requirement) -> Verdict:
    finding = f"{what} capacity is {1e3 * mw:,.0f} kW; the floor is {1e3 * floor.limit:,.0f}."
    return verdict(
        mw >= floor.limit - problem.tolerance_mw, finding, value=1e3 * mw, limit=1e3 * floor.limit, unit="kW"
    )


def _rating(n: pypsa.Network, *kinds: str) -> float:
    return n.generators.p_nom[n.generators.kind.isin(kinds)].sum()


def _firm(floor: Requirement, problem: Problem, n: pypsa.Network) -> Verdict:
    others = n.storage_units.p_nom.sum() + n.generators.p_nom.get(IMPORT, 0.0)
    return _floor(problem, "Firm", _rating(n, "dispatchable") + others, floor)


def _export(limit: Requirement, problem: Problem, n: pypsa.Network) -> Verdict:
    kw = 1e3 * max(0.0, -n.generators_t.p[EXPORT].min())
    finding = f"Exports reach {kw:,.1f} kW; the limit is {limit.limit:,.1f}."
    return verdict(kw <= limit.limit + 1e3 * problem.tolerance_mw, finding, value=kw, limit=limit.limit, unit="kW")


def _custom(custom: Any, problem: Problem, n: pypsa.Network) -> Verdict:
    missed = custom.missed(problem, n)
    if len(broken := missed[missed > _CUSTOM_TOLERANCE]):
        return verdict(False, f"The plan misses your constraint {listing(broken.index)}, by up to {broken.max():.2%}.")
    return verdict(True, "The plan keeps your own constraints, on every step.")


AUDITS: dict[str, Callable[[Requirement, Problem, pypsa.Network], Verdict]] = {
    "exchange": _exchange,
    "export": _export,
    "emissions": _emissions,
    "unserved": _unserved,
    "renewable_capacity": lambda floor, problem, n: _floor(problem, "Renewable", _rating(n, "renewable"), floor),
    "firm_capacity": _firm,
    "installed_capacity": lambda floor, problem, n: _floor(
        problem, "Installed", _rating(n, "renewable", "dispatchable"), floor
    ),
    "operating_reserve": check_reserve,
    "extra_functionality": _custom,
}
