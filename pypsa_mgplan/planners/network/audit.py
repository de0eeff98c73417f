"""Every check of a finished plan."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.checks.bill import check_bill
from pypsa_mgplan.checks.connected import check_balanced, check_circuit, check_grid_forming
from pypsa_mgplan.checks.islanding.audit import IslandAudit, audit_islands
from pypsa_mgplan.checks.power_flow import Flows, PowerFlow
from pypsa_mgplan.checks.schedule import audit_cost, audit_schedule
from pypsa_mgplan.checks.siting import check_siting
from pypsa_mgplan.checks.verdict import Verdict, failures
from pypsa_mgplan.clock import CHECKS, deadline
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import InputError
from pypsa_mgplan.grid.islands.adequacy import ViolatedIslands
from pypsa_mgplan.grid.units import EXPORT, IMPORT, LOSSES
from pypsa_mgplan.model.assets import planned_network
from pypsa_mgplan.model.constraints.siting import largest_site
from pypsa_mgplan.model.costs import beyond_model, net_import
from pypsa_mgplan.model.grid_connection import is_sized
from pypsa_mgplan.model.problem import Design, Problem
from pypsa_mgplan.model.wear import add_wear
from pypsa_mgplan.planners.network.replay import Replay


@dataclass(frozen=True, eq=False)
class Audit:
    """`observations` are verdicts on what the study did not require."""

    problem: Problem
    run: Replay
    network: pypsa.Network
    checks: dict[str, Verdict]
    observations: dict[str, Verdict]
    of_islands: IslandAudit

    @property
    def islands(self) -> pd.DataFrame | None:
        return self.of_islands.table

    @property
    def design(self) -> Design:
        return replace(self.run.design, grid_mw=self.run.outcome.grid_mw)

    @property
    def failures(self) -> dict[str, str]:
        return failures(self.checks)


def audit(
    problem: Problem,
    study: Study,
    run: Replay,
    findings: ViolatedIslands,
    power_flow: PowerFlow,
    islands: IslandAudit | None = None,
) -> Audit:
    """`findings` are those of the search for failing islands. The `islands` may have been audited already."""
    n, end = _network(problem, study, run), deadline(study.solver.time_limit_s, CHECKS)
    checks, wear = audit_schedule(problem, n), add_wear(n, study)
    observations: dict[str, Verdict] = {}
    if run.outcome.feasible:
        # Under distflow, the grid also covers the losses that the last dispatch did not foresee.
        tolerance = 2e-4 if run.limits is None else 5e-3
        claimed = run.outcome.cost + wear + beyond_model(problem, net_import(n.generators_t.p))
        checks["cost"] = audit_cost(problem, n, claimed, max(tolerance, study.solver.gap or 0.0))
    if problem.billing is not None:
        checks["bill"] = check_bill(problem, n, study.emissions.price_per_t)
    if study.design is None and len(problem.feeder.buses) > 1:
        checks["siting"] = check_siting(problem, run.design.units[run.design.units.extendable])
    if run.flows is not None and run.state is not None:
        enforced, flows = checks if problem.limits is not None else observations, run.flows
        balanced, in_circuit = power_flow.balanced(run.state, flows, end), power_flow.circuit is not None
        enforced["ac_power_flow"] = check_balanced(
            problem, balanced.survey, balanced.lost.real, flows.survey if in_circuit else None
        )
        if in_circuit:
            enforced["opendss"] = check_circuit(problem, flows.survey, flows.lost.real, flows.hunting)
        if problem.forming_mvar is not None:
            checks["grid_forming"] = check_grid_forming(problem, run.design, n)
        _store_flows(problem, n, flows, balanced)
    islands = islands or audit_islands(problem, study, n, run.design, findings, power_flow.circuit, end)
    return Audit(problem, run, n, checks | islands.checks, observations | islands.observations, islands)


def _network(problem: Problem, study: Study, run: Replay) -> pypsa.Network:
    design, p = replace(run.design, grid_mw=run.outcome.grid_mw), run.outcome.schedule.p
    sites = design.units[design.units.extendable & np.isinf(design.units.p_nom_max)]
    sites = sites[(sites.site_cost > 0) | (sites.site_min > sites.p_nom_mod)]
    unbounded = study.design is None and (sites.p_nom > 0.99 * largest_site(problem, sites)).any()
    if study.grid is not None and study.grid.capacity_kw is None and not is_sized(study.grid):
        design = replace(design, grid_mw=float(p[[IMPORT, EXPORT]].abs().max().max()))
    if unbounded:
        raise InputError(
            "The cost has no lower limit: some technology earns more by export than it costs, at any size. "
            "Give it a max_kw, or give the grid a capacity_kw."
        )
    n = planned_network(problem, design, run.outcome.schedule)
    if LOSSES in p:
        n.generators.loc[LOSSES, ["p_nom", "p_nom_opt"]] = float(np.abs(p[LOSSES]).max())
        # Loads that draw less at a low voltage can outweigh the losses.
        n.generators.loc[LOSSES, "p_max_pu"] = float((p[LOSSES] > 0).any())
        for name in ("p_min_pu", "p_max_pu"):
            n.generators_t[name] = n.generators_t[name].drop(columns=LOSSES, errors="ignore")
        if not p[LOSSES].any():
            n.remove("Generator", LOSSES)
    return n


def _store_flows(problem: Problem, n: pypsa.Network, flows: Flows, balanced: Flows) -> None:
    """The extremes of the power flow that has the last word, and the balanced one's series on a small feeder."""
    feeder, survey, series = problem.feeder, flows.survey, balanced.series
    n.buses["v_min_pu"], n.buses["v_max_pu"] = (survey.worst_by_place(kind, len(feeder.buses)) for kind in (0, 1))
    if series is not None:
        n.buses_t.v_mag_pu = pd.DataFrame(series.voltage, n.snapshots, n.buses.index)
    for component in ("Line", "Transformer"):
        branches, table = feeder.components == component, n.c[component]
        table.static["max_loading"] = survey.worst_by_place(2, len(feeder.names))[branches]
        for end in ("p0", "p1") if series is not None else ():
            table.dynamic[end] = pd.DataFrame(getattr(series, end)[:, branches], n.snapshots, table.static.index)
