"""The report of a plan chosen from a Pareto front."""

import pandas as pd

from pypsa_mgplan.io.json import json_ready
from pypsa_mgplan.report.figures.clusters import NEW_LINE, clustered
from pypsa_mgplan.report.figures.diagram import one_line_diagram
from pypsa_mgplan.report.figures.front import RAMP, axes_of
from pypsa_mgplan.report.network import network_values
from pypsa_mgplan.report.page import Page
from pypsa_mgplan.report.tables import Tables


def pareto_page(result: Tables, front: pd.DataFrame) -> Page:
    """The page for a result and its `front`."""
    n, summary = result.network, result.summary
    diagram, areas = clustered(one_line_diagram(result), n)
    axes = axes_of(front)
    values = {
        "pareto": summary["pareto"],
        "diagram": diagram,
        "areas": areas,
        "new_colour": NEW_LINE,
        "new_lines": n.lines.loc[list(summary["pareto"]["new_lines"])].to_dict("index"),
        "points": json_ready(front.to_dict("records")),
        "technologies": [name.removesuffix("_kw") for name in front if name.endswith("_kw") and name not in axes],
        "axes": {key: axis._asdict() for key, axis in axes.items()},
        "ramp": RAMP,
        "formations": None,
        "steps": len(n.snapshots),
    }
    return Page("pareto.html.j2", network_values(result) | values, ["front", "network"])
