"""The checks of a finished plan's islands."""

from typing import NamedTuple

import pandas as pd
import pypsa

from pypsa_mgplan.checks.islands import check_islands, island_table, weakest_islands
from pypsa_mgplan.checks.islands_ac import check_islands_ac, solve_islands
from pypsa_mgplan.checks.outages import outage_table, summarise_outages
from pypsa_mgplan.checks.verdict import Verdict
from pypsa_mgplan.network.adequacy import Findings
from pypsa_mgplan.network.problem import Design, Problem
from pypsa_mgplan.readers.opendss_replay import Replay as Circuit
from pypsa_mgplan.study.schema import Study

ISLAND_CHECKS = {"islanding", "islanding_ac", "islanding_opendss", "outages"}
_MOST_SIMULATED = 300


class IslandAudit(NamedTuple):
    checks: dict[str, Verdict]
    observations: dict[str, Verdict]
    table: pd.DataFrame | None


def audit_islands(
    problem: Problem,
    study: Study,
    n: pypsa.Network,
    design: Design,
    findings: Findings,
    circuit: Circuit | None,
    deadline: float,
) -> IslandAudit:
    """`findings` are those of the planner's search for failing islands."""
    if (guarantee := problem.guarantee) is None:
        return IslandAudit({}, {}, None)
    units, observations = design.units, dict[str, Verdict]()
    islands, count = weakest_islands(guarantee, guarantee.offers(units), findings)
    table = island_table(guarantee, units, islands)
    checks = {"islanding": check_islands(guarantee, findings, islands, table)}
    if study.verify == "none":
        return IslandAudit(checks, observations, table)
    if len(problem.feeder.buses) > 1 and not (findings.short or findings.congested):
        results = solve_islands(guarantee, units, islands)
        checks["islanding_ac"] = check_islands_ac(guarantee, islands, results, count)
        table = table.join(results)
    table = table.join(outage_table(problem, guarantee, n, units, table.iloc[:_MOST_SIMULATED]))
    enforced = checks if guarantee.ride_through else observations
    enforced["outages"] = summarise_outages(guarantee, table.iloc[:_MOST_SIMULATED])
    return IslandAudit(checks, observations, table)
