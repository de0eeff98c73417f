"""Write the tables of study.md and combinations.md, and the schemas in config/. Usage: python docs/generate.py"""

import json
from pathlib import Path

from pydantic.json_schema import GenerateJsonSchema

from pypsa_mgplan.config.keys import Section
from pypsa_mgplan.config.loading import section_in
from pypsa_mgplan.config.schema import CATALOGUE, Study
from pypsa_mgplan.grid.attributes import ATTRIBUTES
from pypsa_mgplan.planners.choice import planner_for
from pypsa_mgplan.planners.greenfield.planner import GreenfieldPlanner, HourlyGreenfieldPlanner
from pypsa_mgplan.planners.least_cost.planner import LeastCostPlanner, RulePlanner
from pypsa_mgplan.planners.pareto.planner import ParetoPlanner
from pypsa_mgplan.planners.robust.planner import RobustPlanner
from pypsa_mgplan.planners.support import CONDITIONS
from pypsa_mgplan.requirements.catalogue import catalogue as catalogue_of
from pypsa_mgplan.workflow.scenarios import Config

PAGE = Path(__file__).with_name("study.md")
CONFIG = Path(__file__).parents[1] / "config"
MARK = "<!-- Written by generate.py from here on. -->"
COMBINATIONS = PAGE.with_name("combinations.md")
TABLES = "<!-- These tables are written by generate.py. -->", "## What a combination means"
PAIRED = {name: name for name in ("exchange", "islanding")} | {"distflow": "power_flow"}
PAIRED |= {name: name for name in ("horizon", "uncertainty", "pareto", "greenfield")}
PLANNERS = {
    "Least cost": LeastCostPlanner,
    "`controller`": RulePlanner,
    "`uncertainty`": RobustPlanner,
    "`pareto`": ParetoPlanner,
    "`greenfield` with profiles": HourlyGreenfieldPlanner,
    "`greenfield`": GreenfieldPlanner,
}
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


def combinations_page():
    """Both tables come from what each planner says that it supports."""
    head, _, rest = COMBINATIONS.read_text(encoding="utf-8").partition(TABLES[0])
    lines = [f"| | {' | '.join(f'`{name}`' for name in list(PAIRED)[1:])} |", "|---" * len(PAIRED) + "|"]
    for row, first in enumerate(list(PAIRED)[:-1]):
        cells = [""] * row + [cell(first, second) for second in list(PAIRED)[row + 1 :]]
        lines.append(f"| `{first}` | {' | '.join(cells)} |".replace("  ", " "))
    lines += [
        "",
        "A planner refuses any key that it does not list, and names those that have no effect.",
        "",
    ]
    lines += [f"| Key | {' | '.join(PLANNERS)} |", "|---" * (len(PLANNERS) + 1) + "|"]
    listed = {key for planner in PLANNERS.values() for key in planner.supports}
    ours = [key for key, kind in catalogue_of().items() if kind.__module__.startswith("pypsa_mgplan.")]
    known = sorted(listed.difference(CONDITIONS).union(ours))
    by_support = {}
    for key in [*known, *CONDITIONS]:
        cells = tuple(
            "refused" if planner.unsupported([key]) else "no effect" if key in planner.ignores else "yes"
            for planner in PLANNERS.values()
        )
        by_support.setdefault(cells, []).append(key if key in CONDITIONS else f"`{key}`")
    by_support.pop(("yes",) * len(PLANNERS))
    lines += [f"| {', '.join(keys)} | {' | '.join(cells)} |" for cells, keys in by_support.items()]
    return "\n".join([head + TABLES[0], "", *lines, "", TABLES[1] + rest.partition(TABLES[1])[2]])


def cell(*names):
    keys = [PAIRED[name] for name in names]
    for word, profiles in (("yes", None), ("with profiles", "year.csv")):
        if not planner_for(Study.model_construct(**dict.fromkeys(keys, True), profiles=profiles)).unsupported(keys):
            return word
    return "refused"


def page():
    by_hand = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    return "\n".join([by_hand + MARK, "", *section_tables(Study), *catalogue(), *columns(), ""])


class AsWritten(GenerateJsonSchema):
    """Allows the forms that the models convert before they validate, such as a number for a name."""

    def function_before_schema(self, schema):
        strict, convert = super().function_before_schema(schema), schema["function"]["function"]
        if convert.__name__ in ("_as_text", "_as_list"):
            return {"anyOf": [strict, {"type": ["string", "number"]}]}
        if convert.__name__ == "_blank_as_empty":
            return {"anyOf": [strict, {"type": "null"}]}
        return strict

    def field_title_should_be_set(self, schema):
        return False


def with_standard_bounds(node):
    """Pydantic leaves its own names on the bounds of a value that it converts first."""
    bounds = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
    if isinstance(node, dict):
        return {bounds.get(key, key): with_standard_bounds(value) for key, value in node.items()}
    return [with_standard_bounds(value) for value in node] if isinstance(node, list) else node


def json_schemas() -> dict[Path, str]:
    texts = {}
    for name, model in (("config", Config), ("study", Study)):
        schema = with_standard_bounds(model.model_json_schema(schema_generator=AsWritten))
        schema["$schema"] = AsWritten.schema_dialect
        texts[CONFIG / f"{name}.schema.json"] = json.dumps(schema, indent=2, sort_keys=True) + "\n"
    return texts


if __name__ == "__main__":
    for path, text in json_schemas().items():
        path.write_text(text, encoding="utf-8")
    PAGE.write_text(page(), encoding="utf-8")
    COMBINATIONS.write_text(combinations_page(), encoding="utf-8")
