"""The report: one HTML file that needs nothing else."""

from pypsa_mgplan.outputs.figures.diagram import one_line_diagram
from pypsa_mgplan.outputs.figures.dispatch import Operation, dispatch_charts, energy_chart
from pypsa_mgplan.outputs.figures.fleet import built, existing, fleet, styles
from pypsa_mgplan.outputs.figures.formations import formation_data, survival_chart
from pypsa_mgplan.outputs.figures.robust import bounds_chart, rounds_of, worst_day_charts
from pypsa_mgplan.outputs.figures.years import years_chart
from pypsa_mgplan.outputs.greenfield_report import render_greenfield_report
from pypsa_mgplan.outputs.pages import render_page
from pypsa_mgplan.outputs.pareto_report import render_pareto_report
from pypsa_mgplan.outputs.result import Result, plain


def render_report(result: Result) -> str:
    """The page for a result. Every figure in its text comes from the summary or the tables."""
    if result.layers is not None:
        return render_greenfield_report(result.summary, result.layers)
    if result.front is not None:
        return render_pareto_report(result, result.front)
    n, summary = result.network, result.summary
    units, operation, diagram = fleet(n), Operation.of(result), one_line_diagram(result)
    outages = (summary["observations"] | summary["checks"]).get("outages")
    robust = summary.get("robust")
    rounds = rounds_of(robust) if robust else []
    return render_page(
        "report.html.j2",
        summary=summary,
        study=summary["study"],
        name="" if n.name == "Unnamed Network" else n.name,
        styles=styles(units),
        built=built(result.assets),
        existing=existing(units),
        diagram=diagram,
        weakest=[] if result.islands is None else plain(result.islands.nsmallest(5, "margin_kw").to_dict("records")),
        formations=formation_data(result, diagram),
        outages=outages,
        survival=survival_chart(outages),
        typical=operation.typical,
        energy=energy_chart(operation),
        dispatch=dispatch_charts(operation),
        horizon=summary["horizon"],
        by_year=years_chart(summary["horizon"], operation.colours),
        robust=robust,
        rounds=rounds,
        bounds=bounds_chart(rounds, "net present cost" if summary["horizon"] else "cost a year"),
        worst_days=worst_day_charts(robust, n.snapshots[0]) if robust else [],
    )
