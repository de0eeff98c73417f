"""Every check of a finished plan."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.checks.connected import check_connected
from pypsa_mgplan.checks.islands import check_islands, island_table, weakest_islands
from pypsa_mgplan.checks.islands_ac import check_islands_ac, solve_islands
from pypsa_mgplan.checks.outages import outage_table, summarise_outages
from pypsa_mgplan.checks.schedule import audit_cost, audit_schedule
from pypsa_mgplan.checks.verdict import Verdict
from pypsa_mgplan.errors import InputError
from pypsa_mgplan.network.adequacy import Findings
from pypsa_mgplan.network.assets import planned_network
from pypsa_mgplan.network.guarantee import Guarantee
from pypsa_mgplan.network.problem import Problem
from pypsa_mgplan.network.units import EXPORT, IMPORT, LOSSES
from pypsa_mgplan.study.replay import Replay
from pypsa_mgplan.study.schema import Study
from pypsa_mgplan.study.tariff import is_sized

_MOST_SIMULATED = 300


@dataclass(frozen=True, eq=False)
class Audit:
    """`observations` are verdicts on what the study did not require."""

    problem: Problem
    run: Replay
    network: pypsa.Network
    checks: dict[str, Verdict]
    observations: dict[str, Verdict]
    islands: pd.DataFrame | None

    @property
    def failures(self) -> dict[str, str]:
        return {name: check["finding"] for name, check in self.checks.items() if not check["passed"]}


def audit(problem: Problem, study: Study, run: Replay, findings: Findings) -> Audit:
    """`findings` are those of the search for failing islands."""
    n = _network(problem, study, run)
    checks = audit_schedule(problem, n)
    observations: dict[str, Verdict] = {}
    if run.outcome.feasible:
        # Under distflow, the grid also covers the losses that the last dispatch did not foresee.
        tolerance = 2e-4 if run.limits is None else 5e-3
        checks["cost"] = audit_cost(problem, n, run.outcome.cost, max(tolerance, study.solver.gap or 0.0))
    if run.flow is not None and run.injection is not None:
        enforced = checks if problem.limits is not None else observations
        enforced["ac_power_flow"] = check_connected(problem, run.flow, run.injection)

    islands = None
    if (guarantee := problem.guarantee) is not None:
        islands = _audit_islands(problem, guarantee, study, run, findings, checks)
        if study.verify != "none":
            islands = islands.join(
                outage_table(problem, guarantee, n, run.design.units, islands.iloc[:_MOST_SIMULATED])
            )
            enforced = checks if guarantee.ride_through else observations
            enforced["outages"] = summarise_outages(guarantee, islands.iloc[:_MOST_SIMULATED])
    return Audit(problem, run, n, checks, observations, islands)


def _audit_islands(
    problem: Problem, guarantee: Guarantee, study: Study, run: Replay, findings: Findings, checks: dict[str, Verdict]
) -> pd.DataFrame:
    units = run.design.units
    islands, count = weakest_islands(guarantee, guarantee.offers(units), findings)
    table = island_table(guarantee, units, islands)
    checks["islanding"] = check_islands(guarantee, findings, islands, table)
    if study.verify != "none" and len(problem.feeder.buses) > 1 and not (findings.short or findings.congested):
        results = solve_islands(guarantee, units, islands)
        checks["islanding_ac"] = check_islands_ac(guarantee, islands, results, count)
        table = table.join(results)
    return table


def _network(problem: Problem, study: Study, run: Replay) -> pypsa.Network:
    design, p = replace(run.design, grid_mw=run.outcome.grid_mw), run.outcome.schedule.p
    if study.grid is not None and study.grid.capacity_kw is None and not is_sized(study.grid):
        used = float(p[[IMPORT, EXPORT]].abs().max().max())
        if used > 0.99 * run.outcome.grid_mw:
            raise InputError(
                "The cost has no lower limit: some technology earns more by export than it costs, at any size. "
                "Give it a max_kw, or give the grid a capacity_kw."
            )
        design = replace(design, grid_mw=used)
    n = planned_network(problem, design, run.outcome.schedule)
    if LOSSES in p:
        n.generators.loc[LOSSES, ["p_nom", "p_nom_opt"]] = float(np.abs(p[LOSSES]).max())
        if not p[LOSSES].any():
            n.remove("Generator", LOSSES)
    if (flow := run.flow) is not None:
        n.buses_t.v_mag_pu = pd.DataFrame(flow.voltage, n.snapshots, n.buses.index)
        for component in ("Line", "Transformer"):
            own = problem.feeder.components == component
            for end in ("p0", "p1"):
                n.c[component].dynamic[end] = pd.DataFrame(
                    getattr(flow, end)[:, own], n.snapshots, n.c[component].static.index
                )
    return n
