"""What the report shows of islanding: the survival curve, and the data from which the page works out any formation."""

from typing import Any

import numpy as np

from pypsa_mgplan.grid.attributes import attribute
from pypsa_mgplan.io.json import json_ready
from pypsa_mgplan.report.figures.chart import INK, SIZE, Chart, ChartLayer, Scale, Tick
from pypsa_mgplan.report.figures.diagram import Diagram
from pypsa_mgplan.report.tables import Tables

_SHOWN = [
    *("margin_kw", "margin_kvar", "grid_forming"),
    *("v_min_pu", "v_max_pu", "loading", "losses_kw", "slack_margin_kw", "slack_margin_kvar"),
    *("worst_hours", "worst_start", "survival", "opendss_faults"),
    *("units_out", "below_min_load", "share_lasting", "lowest_probability"),
]


def survival_chart(outages: dict[str, Any] | None) -> Chart | None:
    """None where there is nothing to see, because every island always lasts."""
    if outages is None or min(outages["survival"]) == 1:
        return None
    shares, scale = np.array(outages["survival"]), Scale(0, 100, 25)
    hours = len(shares) - 1
    # A share is known at whole hours only, so each holds for the hour that leads up to it.
    steps = "".join(f"V{y}H{SIZE * hour / hours:.1f}" for hour, y in enumerate(scale(100 * shares)))
    return Chart(
        "Outages survived, by their length",
        "% of outages",
        [ChartLayer("weakest island", INK, f"M0 0{steps}", False)],
        [Tick(hour / hours, f"{hour} h") for hour in range(0, hours + 1, max(1, hours // 6))],
        scale.ticks(),
        [outages["duration_hours"] / hours],
    )


def formation_data(result: Tables, diagram: Diagram) -> dict[str, Any] | None:
    """Buses and branches go by their place in the `diagram`, which keeps a large feeder's page small."""
    islanding, study = result.summary["islanding"], result.summary["study"]["islanding"]
    if result.islands is None or result.islands.empty or not diagram.branches:
        return None
    bus = {bus.name: k for k, bus in enumerate(diagram.buses)}
    # A transformer may share a line's name, and it is the line that opens.
    lines_last = sorted(enumerate(diagram.branches), key=lambda entry: not entry[1].transformer)
    branch = {branch.name: k for k, branch in lines_last}
    # The boundary is open in every formation.
    boundary = {k for k, branch in enumerate(diagram.branches) if branch.boundary}
    islands = [
        {
            "critical": sorted(bus[name] for name in row["critical_buses"]),
            "changed": sorted({branch[name] for name in (*row["opened"], *(row.get("closed") or ()))} - boundary),
            **{key: row[key] for key in _SHOWN if key in row},
        }
        for row in json_ready(result.islands.round(6).to_dict("records"))
    ]
    return json_ready(
        {
            "formation": study["formation"],
            "duration_hours": study["duration_hours"],
            "all_units_count": not (
                study.get("spare_units") or attribute(result.network, "Generator", "min_load").any()
            ),
            "max_islands": study["max_islands"],
            "voltage_limits": result.summary["study"]["voltage_limits"],
            "buses": list(bus),
            "parts": {bus[name]: part for name, part in islanding["buses"].items()},
            "branches": [(one.name, *one.ends, int(one.closed and not one.boundary)) for one in diagram.branches],
            "phased": diagram.phased,
            "switches": [branch[name] for name in islanding["switches"] if branch[name] not in boundary],
            "units": [(unit.bus, unit.technology, unit.kw) for unit in diagram.units],
            "islands": islands,
        }
    )
