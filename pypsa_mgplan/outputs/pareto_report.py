"""The report of a plan chosen from a Pareto front."""

import pandas as pd

from pypsa_mgplan.outputs.figures.diagram import one_line_diagram
from pypsa_mgplan.outputs.figures.fleet import built, existing, fleet, styles
from pypsa_mgplan.outputs.pages import render_page
from pypsa_mgplan.outputs.result import Result


def render_pareto_report(result: Result, front: pd.DataFrame) -> str:
    n, summary, units = result.network, result.summary, fleet(result.network)
    return render_page(
        "pareto.html.j2",
        summary=summary,
        study=summary["study"],
        pareto=summary["pareto"],
        name="" if n.name == "Unnamed Network" else n.name,
        styles=styles(units),
        built=built(result.assets),
        existing=existing(units),
        diagram=one_line_diagram(result),
        formations=None,
        steps=len(n.snapshots),
    )
