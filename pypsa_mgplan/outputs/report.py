"""The report: one HTML file that needs nothing else."""

from pypsa_mgplan.outputs.figures.diagram import one_line_diagram
from pypsa_mgplan.outputs.figures.dispatch import Operation, dispatch_charts, energy_chart
from pypsa_mgplan.outputs.figures.formations import formation_data, survival_chart
from pypsa_mgplan.outputs.figures.robust import bounds_chart, rounds_of, worst_day_charts
from pypsa_mgplan.outputs.figures.years import years_chart
from pypsa_mgplan.outputs.greenfield_report import greenfield_page
from pypsa_mgplan.outputs.network_values import network_values
from pypsa_mgplan.outputs.pages import Page
from pypsa_mgplan.outputs.pareto_report import pareto_page
from pypsa_mgplan.outputs.result import Result, plain

_CHARTS = ("survival", "worst_days", "bounds", "energy_by_year", "energy", "dispatch")


def render_report(result: Result) -> str:
    return page_of(result).render()


def page_of(result: Result) -> Page:
    """The page for a result. Every figure in its text comes from the summary or the tables."""
    if result.layers is not None:
        return greenfield_page(result.summary, result.layers)
    if result.front is not None:
        return pareto_page(result, result.front)
    n, summary = result.network, result.summary
    operation, diagram = Operation.of(result), one_line_diagram(result)
    outages = (summary["observations"] | summary["checks"]).get("outages")
    outages = outages if outages and outages.get("checked", True) else None
    robust = summary.get("robust")
    rounds = rounds_of(robust) if robust else []
    values = {
        "diagram": diagram,
        "today": summary.get("existing_violations"),
        "weakest": [] if result.islands is None else plain(result.islands.nsmallest(5, "margin_kw").to_dict("records")),
        "formations": formation_data(result, diagram),
        "outages": outages,
        "survival": survival_chart(outages),
        "typical": operation.typical,
        "energy": energy_chart(operation),
        "dispatch": dispatch_charts(operation),
        "horizon": summary["horizon"],
        "energy_by_year": years_chart(summary["horizon"], operation.colours),
        "robust": robust,
        "rounds": rounds,
        "bounds": bounds_chart(rounds, "net present cost" if summary["horizon"] else "cost a year"),
        "worst_days": worst_day_charts(robust, n.snapshots[0]) if robust else [],
    }
    drawn = {"network": diagram.branches, "islands": values["formations"]}
    drawn |= {name: values[name] for name in _CHARTS}
    return Page("report.html.j2", network_values(result) | values, [name for name, figure in drawn.items() if figure])
