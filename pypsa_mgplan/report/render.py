"""The report: one HTML file that needs nothing else."""

from dataclasses import dataclass, field
from html import escape
from pathlib import Path

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.json import json_ready
from pypsa_mgplan.report.figures.cash_flow import cash_flow_chart
from pypsa_mgplan.report.figures.diagram import one_line_diagram
from pypsa_mgplan.report.figures.dispatch import ShownDispatch, dispatch_charts, energy_chart, years_chart
from pypsa_mgplan.report.figures.formations import formation_data, survival_chart
from pypsa_mgplan.report.figures.robust import bounds_chart, rounds_of, worst_day_charts
from pypsa_mgplan.report.greenfield import greenfield_page
from pypsa_mgplan.report.network import network_values
from pypsa_mgplan.report.page import Page
from pypsa_mgplan.report.pareto import pareto_page
from pypsa_mgplan.report.tables import Tables

_CHARTS = ("survival", "worst_days", "bounds", "energy_by_year", "energy", "dispatch", "cash_flow")


def render_report(result: Tables) -> str:
    return page_of(result).render()


def page_of(result: Tables) -> Page:
    """The page for a result. Every figure in its text comes from the summary or the tables."""
    if result.layers is not None:
        return greenfield_page(result.summary, result.layers)
    if result.front is not None:
        return pareto_page(result, result.front)
    n, summary = result.network, result.summary
    operation, diagram = ShownDispatch.of(result), one_line_diagram(result)
    outages = (summary["observations"] | summary["checks"]).get("outages")
    outages = outages if outages and outages.get("checked", True) else None
    robust = summary.get("robust")
    rounds = rounds_of(robust) if robust else []
    values = {
        "diagram": diagram,
        "today": summary.get("existing_violations"),
        "weakest": []
        if result.islands is None
        else json_ready(result.islands.nsmallest(5, "margin_kw").to_dict("records")),
        "formations": formation_data(result, diagram),
        "outages": outages,
        "survival": survival_chart(outages),
        "typical": operation.typical,
        "energy": energy_chart(operation),
        "dispatch": dispatch_charts(operation),
        "horizon": summary["horizon"],
        "energy_by_year": years_chart(summary["horizon"], operation.colours),
        "finance": summary.get("finance"),
        "cash_flow": cash_flow_chart(summary.get("finance")),
        "robust": robust,
        "rounds": rounds,
        "bounds": bounds_chart(rounds, "net present cost" if summary["horizon"] else "cost a year"),
        "worst_days": worst_day_charts(robust, n.snapshots[0]) if robust else [],
    }
    drawn = {"network": diagram.branches, "islands": values["formations"]}
    drawn |= {name: values[name] for name in _CHARTS}
    return Page("report.html.j2", network_values(result) | values, [name for name, figure in drawn.items() if figure])


@dataclass(frozen=True)
class Figure:
    """One figure of the report. Its `html` is a whole page that opens offline."""

    name: str
    html: str = field(repr=False)

    def save(self, path: str | Path) -> None:
        """Write the figure as an HTML file."""
        path = Path(path)
        if path.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{path}: a figure is saved as HTML. End the name in .html; a browser prints that to PDF.")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(self.html, encoding="utf-8")

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles and ids apart from the notebook's, and from other figures'.
        style = "width: 100%; height: 600px; border: 0"
        return f'<iframe title="{self.name}" style="{style}" srcdoc="{escape(self.html)}"></iframe>'


def figures_of(result: Tables) -> dict[str, Figure]:
    page = page_of(result)
    return {name: Figure(name, page.render_figure(name)) for name in page.figures}
