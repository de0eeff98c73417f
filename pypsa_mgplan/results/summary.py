"""The summary of a plan, and the one rule that gives its status."""

from collections.abc import Iterable
from importlib.metadata import version
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from pypsa_mgplan.checks.verdict import Verdict, failures
from pypsa_mgplan.clock import Timings, why_stopped
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import Caveat, listing
from pypsa_mgplan.io.json import json_ready
from pypsa_mgplan.model.finance import present_worth
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.solvers.program import relative_gap
from pypsa_mgplan.version import __version__

FORMAT_VERSION = 1
Status = Literal["optimal", "feasible", "evaluated", "check_failed", "gap_not_reached"]
Section = dict[str, Any] | None

_ROUNDING = 1e-6  # the solver's tolerance: a bound this close above the cost is the same number
_GAP_ROUNDING = 1.001


class Figures(TypedDict):
    """What every planner reports. The manual's page on results says what each means."""

    annual_cost: float
    cost_per_kwh: float
    costs: dict[str, dict[str, float]]
    exchange_share: float
    peak_load_kw: float
    demand_kwh: float
    checks: dict[str, Verdict]
    observations: dict[str, Verdict]
    planning: Section
    notes: list[str]


class Summary(Figures, total=False):
    """With what only some planners report, and what `summarise` adds."""

    investment: float
    renewable_share: float
    energy_kwh: dict[str, float]
    unserved_kwh: float
    retail_revenue: float
    at_upper_limit: list[str]
    fuel: dict[str, float]
    running_hours: dict[str, float]
    starts: dict[str, float]
    kvar_only_hours: dict[str, float]
    life_years: dict[str, float]
    dark_hours: float
    load_following: Section
    co2_t: float
    saving_per_percent_exchange: float | None
    business_as_usual: Section
    bill: Section
    cost_of_guarantee: Section
    existing_violations: Section
    horizon: Section
    finance: Section
    upkeep: dict[str, float]
    islanding: Section
    robust: Section
    pareto: Section
    greenfield: Section

    format_version: int
    status: Status
    warnings: list[str]
    net_present_cost: float
    lower_bound: float | None
    gap: float | None
    capacity_kw: dict[str, float]
    capacity_kwh: dict[str, float]
    understood: dict[str, object]
    timings_s: dict[str, float]
    seed: int
    versions: dict[str, str]
    input_hashes: dict[str, str]
    study: dict[str, Any]


class Search(NamedTuple):
    """How far a planner got. Costs are annual."""

    objective: float
    finished: bool
    bound: float | None = None  # None if the method has none, and minus infinity if time ran out
    target_gap: float | None = None  # None for a heuristic, whose plan is never called optimal


def status_of(checks: dict[str, Verdict], search: Search | None, gap: float | None) -> Status:
    """Without a `search`, the design was given."""
    if failures(checks):
        return "check_failed"
    if search is None:
        return "evaluated"
    if gap is not None and search.target_gap is not None and within(gap, search.target_gap):
        return "optimal"
    return "feasible" if search.finished else "gap_not_reached"


def within(gap: float, target: float) -> bool:
    return gap <= _GAP_ROUNDING * target


def summarise(
    figures: Summary, search: Search | None, capacity: pd.DataFrame, study: Study, inputs: Inputs, timings: Timings
) -> dict[str, Any]:
    """The whole summary, in JSON's own types. `capacity` is that of `capacity_of`."""
    passed, notes = not failures(figures["checks"]), list(figures["notes"])
    bound = None if search is None else _valid_bound(search, passed, notes)
    gap = relative_gap(search.objective, bound) if search and bound is not None and passed else None
    summary = figures.copy()
    summary["format_version"], summary["status"] = FORMAT_VERSION, status_of(figures["checks"], search, gap)
    summary["lower_bound"], summary["gap"] = bound and bound * present_worth(study), gap
    if study.stated("horizon", "finance") and "net_present_cost" not in summary:
        summary["net_present_cost"] = figures["annual_cost"] * present_worth(study)
    summary["capacity_kw"], summary["capacity_kwh"] = capacity.kw.to_dict(), capacity.kwh[capacity.kwh > 0].to_dict()
    summary["notes"], summary["understood"] = _caveats(figures) + inputs.notes + notes, inputs.understood
    summary["warnings"] = [note for note in summary["notes"] if isinstance(note, Caveat)]
    # What it takes to repeat the run.
    libraries = {name: version(name) for name in ("pypsa", "linopy", "highspy", "power-grid-model")}
    summary["timings_s"], summary["versions"] = timings, {"pypsa_mgplan": __version__} | libraries
    summary["seed"], summary["input_hashes"], summary["study"] = (
        study.seed,
        inputs.hashes,
        study.model_dump(mode="json"),
    )
    return json_ready({key: summary.get(key) for key in ("format_version", "status")} | summary)


def capacity_of(assets: pd.DataFrame, grid_kw: float, offered: Iterable[str] | None = None) -> pd.DataFrame:
    """kW and kWh by technology, with zeros for those `offered` that are not built, and then of the grid."""
    built = assets.groupby("technology")[["kw", "kwh"]].sum()
    built = built if offered is None else built.reindex(list(offered), fill_value=0.0)
    built.loc["grid"] = grid_kw, 0.0
    return built


def _caveats(figures: Summary) -> list[str]:
    caveats: list[str] = []
    if (share := figures.get("unserved_kwh", 0.0) / (abs(figures["demand_kwh"]) or 1.0)) > _ROUNDING:
        kwh = figures["unserved_kwh"]
        caveats.append(
            Caveat(f"The plan leaves {kwh:,.{2 * (kwh < 10)}f} kWh a year unserved, {100 * share:.3g} % of demand.")
        )
    if full := figures.get("at_upper_limit"):
        caveats.append(
            Caveat(
                f"The plan builds all that it may of {listing(full)}. "
                "A higher max_kw, max_units or p_nom_max may give a cheaper one."
            )
        )
    return caveats


def _valid_bound(search: Search, passed: bool, notes: list[str]) -> float | None:
    bound, cost = search.bound, search.objective
    if bound == -np.inf:
        notes.append(f"There is no lower bound on the cost, because {why_stopped()}.")
    elif bound is not None and bound <= cost + _ROUNDING * abs(cost):
        return min(bound, cost)
    elif bound is not None and passed:
        notes.append(
            f"There is no lower bound on the cost. In the relaxed model no plan costs under {bound:,.0f} a year, but "
            "this one does: its losses earn money, or its loads draw less than their nominal power."
        )
    return None
