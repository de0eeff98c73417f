"""The checks of a finished plan's islands."""

from typing import NamedTuple

import pandas as pd
import pypsa

from pypsa_mgplan.checks.islanding.ac import check_islands_ac, faults, solve_hardest
from pypsa_mgplan.checks.islanding.adequacy import (
    check_islands,
    hardest_contingencies,
    island_table,
    search_again,
    weakest_islands,
)
from pypsa_mgplan.checks.islanding.opendss import check_islands_opendss, islands_to_replay, replay_islands
from pypsa_mgplan.checks.islanding.outages import outage_table, summarise_outages
from pypsa_mgplan.checks.verdict import Verdict
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.grid.islands.adequacy import ViolatedIslands
from pypsa_mgplan.io.opendss.replay.connected import CircuitReplay
from pypsa_mgplan.model.problem import Design, Problem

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
    findings: ViolatedIslands,
    circuit: CircuitReplay | None,
    deadline: float,
) -> IslandAudit:
    """`findings` are those of the planner's search for failing islands."""
    if (guarantee := problem.guarantee) is None:
        return IslandAudit({}, {}, None)
    units, observations = design.units, dict[str, Verdict]()
    findings = search_again(guarantee, units, findings)
    islands, count = weakest_islands(guarantee, units, findings)
    cases = hardest_contingencies(guarantee, units, islands)
    islands = [island if island in findings.congested else ways[0] for island, ways in zip(islands, cases, strict=True)]
    table = island_table(guarantee, units, islands)
    checks = {"islanding": check_islands(guarantee, findings, islands, table)}
    if study.verify == "none":
        return IslandAudit(checks, observations, table)
    if len(problem.feeder.buses) > 1 and not (findings.congested or table.lacks.any()):
        islands, results = solve_hardest(guarantee, units, cases)
        units_out = [list(units["name"][list(island.out)]) for island in islands]
        table, passed, in_circuit = table.assign(units_out=units_out).join(results), None, {}
        if circuit is not None:
            rows = islands_to_replay(
                guarantee, units, islands, faults(guarantee, table).any(axis=1).to_numpy(), circuit
            )
            chosen = [islands[row] for row in rows]
            states = replay_islands(guarantee, units, chosen, circuit, deadline)
            in_circuit["islanding_opendss"] = check_islands_opendss(guarantee, chosen, states, count)
            if len(states):
                table = table.join(states.set_axis(rows[: len(states)]).add_prefix("opendss_"))
                passed = (table.opendss_faults.str.len() == 0).to_numpy()
        checks |= {"islanding_ac": check_islands_ac(guarantee, islands, table, count, passed), **in_circuit}
    table = table.join(outage_table(problem, guarantee, n, units, islands[:_MOST_SIMULATED], study.seed))
    enforced = checks if guarantee.ride_through else observations
    enforced["outages"] = summarise_outages(guarantee, table.iloc[:_MOST_SIMULATED])
    return IslandAudit(checks, observations, table)
