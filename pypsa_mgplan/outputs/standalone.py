"""A report's figures, each on a page of its own, for notebooks and files."""

from dataclasses import dataclass, field
from html import escape
from pathlib import Path

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.outputs.report import page_of
from pypsa_mgplan.outputs.result import Result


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


def figures_of(result: Result) -> dict[str, Figure]:
    page = page_of(result)
    return {name: Figure(name, page.render_figure(name)) for name in page.figures}
