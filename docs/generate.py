"""Write the tables of study.md from the schema. Usage: python docs/generate.py"""

from pathlib import Path

from pypsa_mgplan.network.attributes import ATTRIBUTES
from pypsa_mgplan.study.keys import Section
from pypsa_mgplan.study.loading import section_in
from pypsa_mgplan.study.schema import CATALOGUE, Study

PAGE = Path(__file__).with_name("study.md")
MARK = "<!-- Written by generate.py from here on. -->"
TITLES = {
    "profiles": "profiles.NAME",
    "files": "files.PATH",
    "technologies": "technologies.NAME",
    "uncertainty": "uncertainty.PROFILE",
    "pareto.units": "pareto.units.TECHNOLOGY",
    "pareto.markets": "pareto.markets.NAME",
    "pareto.lines.candidates": "pareto.lines.candidates (each entry)",
    "greenfield.loads": "greenfield.loads, sites, roads and excluded (as a layer)",
    "greenfield.cables": "greenfield.cables.NAME",
    "design": "design (each entry)",
    "grid.buy_per_kwh": "grid.buy_per_kwh and grid.sell_per_kwh (each period)",
}


def section_tables(section, path="", seen=()):
    lines = [f"## {TITLES.get(path, path) or 'Top level'}", "", "| Key | Default | Meaning |", "|---|---|---|"]
    for key, field in section.model_fields.items():
        default = "" if field.default is None or isinstance(field.default, Section) else f"`{as_yaml(field.default)}`"
        meaning = " ".join(field.description.split())
        lines.append(f"| `{key}` | {'required' if field.is_required() else default} | {meaning} |")
    lines.append("")
    for key, field in section.model_fields.items():
        if (inner := section_in(field.annotation)) and inner not in seen:
            seen = (*seen, inner)
            lines += section_tables(inner, f"{path}.{key}".lstrip("."), seen)
    return lines


def as_yaml(value):
    if isinstance(value, tuple):
        return str(list(value))
    return f"{value:g}" if isinstance(value, float) else str(value).lower()


def catalogue():
    lines = ["## The default catalogue", "", "Round figures in US dollars, to be replaced by quotes.", "", "```yaml"]
    for name, technology in CATALOGUE.items():
        keys = ", ".join(f"{key}: {as_yaml(value)}" for key, value in technology.model_dump(exclude_unset=True).items())
        lines.append(f"{name}: {{{keys}}}")
    return [*lines, "```", ""]


def columns():
    lines = ["## Columns added to the network", "", "| Column | Of | Meaning |", "|---|---|---|"]
    return lines + [f"| `{name}` | {', '.join(of)} | {meaning} |" for name, (of, _, meaning) in ATTRIBUTES.items()]


def page():
    by_hand = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    return "\n".join([by_hand + MARK, "", *section_tables(Study), *catalogue(), *columns(), ""])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
