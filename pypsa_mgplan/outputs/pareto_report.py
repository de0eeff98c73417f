"""The report of a plan chosen from a Pareto front."""

import pandas as pd

from pypsa_mgplan.outputs.figures.clusters import NEW_LINE, clustered
from pypsa_mgplan.outputs.figures.diagram import one_line_diagram
from pypsa_mgplan.outputs.figures.front import RAMP, axes_of
from pypsa_mgplan.outputs.network_values import network_values
from pypsa_mgplan.outputs.pages import Page
from pypsa_mgplan.outputs.result import Result, plain


def pareto_page(result: Result, front: pd.DataFrame) -> Page:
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
        "points": plain(front.to_dict("records")),
        "technologies": [name.removesuffix("_kw") for name in front if name.endswith("_kw") and name not in axes],
        "axes": {key: axis._asdict() for key, axis in axes.items()},
        "ramp": RAMP,
        "formations": None,
        "steps": len(n.snapshots),
    }
    return Page("pareto.html.j2", network_values(result) | values, ["front", "network"])
