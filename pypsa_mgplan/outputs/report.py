"""The report: one HTML file that needs nothing else."""

from functools import cache
from math import isfinite
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from pypsa_mgplan.outputs.figures.diagram import one_line_diagram
from pypsa_mgplan.outputs.figures.dispatch import Operation, dispatch_charts, energy_chart
from pypsa_mgplan.outputs.figures.fleet import fleet, styles
from pypsa_mgplan.outputs.figures.formations import formation_data, survival_chart
from pypsa_mgplan.outputs.result import Result, plain

_MISSING = "–"


def render_report(result: Result) -> str:
    """The page for a result. Every figure in its text comes from the summary or the tables."""
    n, summary = result.network, result.summary
    units, operation, diagram = fleet(n), Operation.of(result), one_line_diagram(result)
    outages = (summary["observations"] | summary["checks"]).get("outages")
    template = _environment().get_template("report.html.j2")
    return template.render(
        summary=summary,
        study=summary["study"],
        name="" if n.name == "Unnamed Network" else n.name,
        styles=styles(units),
        built=_built(result.assets),
        existing=units[~units.planned].groupby("technology", sort=False).kw.sum().to_dict(),
        diagram=diagram,
        weakest=[] if result.islands is None else plain(result.islands.nsmallest(5, "margin_kw").to_dict("records")),
        formations=formation_data(result, diagram),
        outages=outages,
        survival=survival_chart(outages),
        typical=operation.typical,
        energy=energy_chart(operation),
        dispatch=dispatch_charts(operation),
    )


def _built(assets: pd.DataFrame) -> list[dict[str, Any]]:
    return [
        {
            "technology": technology,
            "kw": own.kw.sum(),
            "kwh": own.kwh.sum(),
            "sites": own.groupby("bus", sort=False).kw.sum().to_dict(),
        }
        for technology, own in assets.groupby("technology", sort=False)
    ]


def _number(value: float | None, digits: int = 0) -> str:
    if value is None or not isfinite(value):
        return _MISSING
    return f"{value:z,.{digits}f}".replace("-", "−")


def _size(value: float | None) -> str:
    """A rating: whole, unless it is small enough for the decimal to matter."""
    return _number(value, 1 if value and abs(value) < 100 else 0).removesuffix(".0")


def _percent(share: float | None, digits: int = 1) -> str:
    return _MISSING if share is None else f"{_number(100 * share, digits)}\N{NO-BREAK SPACE}%"


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("pypsa_mgplan.outputs"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "size": _size, "percent": _percent}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment
