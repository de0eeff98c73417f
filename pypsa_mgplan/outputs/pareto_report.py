"""The report of a plan chosen from a Pareto front."""

import pandas as pd

from pypsa_mgplan.outputs.figures.clusters import NEW_LINE, clustered
from pypsa_mgplan.outputs.figures.diagram import one_line_diagram
from pypsa_mgplan.outputs.figures.fleet import built, existing, fleet, styles
from pypsa_mgplan.outputs.figures.front import RAMP, axes_of
from pypsa_mgplan.outputs.pages import render_page
from pypsa_mgplan.outputs.result import Result, plain


def render_pareto_report(result: Result, front: pd.DataFrame) -> str:
    """The page for a result and its `front`."""
    n, summary, units = result.network, result.summary, fleet(result.network)
    diagram, areas = clustered(one_line_diagram(result), n)
    axes = axes_of(front)
    return render_page(
        "pareto.html.j2",
        summary=summary,
        study=summary["study"],
        pareto=summary["pareto"],
        name="" if n.name == "Unnamed Network" else n.name,
        styles=styles(units),
        built=built(result.assets),
        existing=existing(units),
        diagram=diagram,
        areas=areas,
        new_colour=NEW_LINE,
        new_lines=n.lines.loc[list(summary["pareto"]["new_lines"])].to_dict("index"),
        points=plain(front.to_dict("records")),
        technologies=[name.removesuffix("_kw") for name in front if name.endswith("_kw") and name not in axes],
        axes={key: axis._asdict() for key, axis in axes.items()},
        ramp=RAMP,
        formations=None,
        steps=len(n.snapshots),
    )
