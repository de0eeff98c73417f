"""The templates of the reports, and how they print numbers."""

from functools import cache
from math import isfinite
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from pypsa_mgplan.report.console import described

_MISSING = "–"


class Page(NamedTuple):
    """A report before it is rendered."""

    template: str
    values: dict[str, Any]
    figures: list[str]  # those that it draws, as figure.html.j2 names them

    def render(self) -> str:
        return self._render(self.template)

    def render_figure(self, name: str) -> str:
        return self._render("figure.html.j2", report=self.template, shown=name)

    def _render(self, template: str, **more: str) -> str:
        return _environment().get_template(template).render(self.values | more)


def _number(value: float | None, digits: int = 0) -> str:
    if value is None or not isfinite(value):
        return _MISSING
    return f"{value:z,.{digits}f}".replace("-", "−")


def _size(value: float | None) -> str:
    """A rating: whole, unless it is small enough for the decimal to matter."""
    return _number(value, 1 if value and abs(value) < 100 else 0).removesuffix(".0")


def _percent(share: float | None, digits: int = 1) -> str:
    return _MISSING if share is None or not isfinite(share) else f"{_number(100 * share, digits)}\N{NO-BREAK SPACE}%"


def _verdicts(checks: dict[str, dict[str, Any]], outcome: str) -> dict[str, dict[str, Any]]:
    """The checks that "passed", "failed" or are "unchecked"."""
    return {
        name: check
        for name, check in checks.items()
        if outcome == ("unchecked" if not check.get("checked", True) else "passed" if check["passed"] else "failed")
    }


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("pypsa_mgplan.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "size": _size, "percent": _percent, "described": described}
    environment.filters["that"] = _verdicts
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment
