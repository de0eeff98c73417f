"""A greenfield study's keys, made consistent and turned into the planners' rules."""

import pandas as pd

from pypsa_mgplan.config.greenfield import CABLES, PAPER_CABLES, Cable, Greenfield
from pypsa_mgplan.config.loading import validated
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.model.finance import works_factor
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.planners.greenfield.area import Area
from pypsa_mgplan.planners.greenfield.rules import Rules
from pypsa_mgplan.planners.greenfield.stars.model import CABLE_DETOUR

_ONLY_IN = {
    "stars": ("algorithm", "penetration", "failure_probability", "loss_per_kwh", "tax_rate", "depreciation"),
    "trees": ("roads", "excluded", "max_span_m", "max_service_m", "off_road_factor", "pole_cost", "coincidence"),
}


def settled(study: Study, keys: Greenfield, area: Area, notes: list[str]) -> Greenfield:
    """The keys with their layout chosen. Whatever that layout would ignore is refused."""
    typed = area.sites is not None and area.sites.technology.any()
    layout = keys.layout or ("stars" if typed and not (keys.stated("roads", "excluded") or study.profiles) else "trees")
    other = "trees" if layout == "stars" else "stars"
    if refused := keys.stated(*_ONLY_IN[other]):
        raise InputError(
            f"greenfield.{refused[0]} is only for layout '{other}', and this one is '{layout}'. Remove it."
        )
    if study.profiles is not None and layout == "stars":
        raise InputError(
            "profiles: stars size their sources by the paper's rule. Remove them, or set greenfield.layout to trees."
        )
    if study.profiles is not None and keys.load_factor is not None:
        raise InputError("greenfield.load_factor: the 'load' profile has its own. Remove one of the two.")
    if layout == "stars" and not typed:
        raise InputError("greenfield.layout: stars need sites with a column 'technology'. Add them, or choose trees.")
    if layout == "trees" and area.sites is not None and (typed or (area.sites.max_kw < float("inf")).any()):
        notes.append("In trees a site is a place for a whole plant, so its technology and max_kw are not used.")
    if layout == "trees" and study.grid is not None and study.profiles is None:
        notes.append("Without profiles the grid only stands by, behind a transformer, so its tariff is not used.")
    if study.stated("voltage_limits"):
        notes.append("greenfield.max_drop_percent limits the voltage here, not voltage_limits.")
    filled: dict[str, object] = {
        "layout": layout,
        "algorithm": (keys.algorithm or "milp") if layout == "stars" else None,
    }
    if study.profiles is None:
        filled["load_factor"] = keys.load_factor or (0.8 if layout == "stars" else 0.35)
    return keys.model_copy(update=filled)


def rules_of(inputs: Inputs, keys: Greenfield, loss_price: float) -> Rules:
    return Rules(
        catalogue=_catalogue(inputs, keys),
        max_drop=keys.max_drop_percent / 100,
        recovery=works_factor(inputs.study, keys),
        loss_price=loss_price,
        detour=CABLE_DETOUR if keys.layout == "stars" else 1.0,
        **keys.model_dump(include=set(Rules.__dataclass_fields__)),
    )


def _catalogue(inputs: Inputs, keys: Greenfield) -> pd.DataFrame:
    cables = keys.cables if keys.cables is not None else PAPER_CABLES if keys.layout == "stars" else CABLES
    if isinstance(cables, str):
        table = inputs.table(cables)
        names = table.text("name")
        if names.duplicated().any():
            raise InputError(f"{table.path}: two cables are named {listing(names[names.duplicated()])}. Rename one.")
        columns = {column: table.numbers(column) for column in table.cells.columns.drop("name")}
        cables = {
            name: validated(
                Cable, {key: values[row].item() for key, values in columns.items()}, f"{table.path}, line {line}"
            )
            for row, (line, name) in enumerate(names.items())
        }
    if not any(cable.phases == 3 for cable in cables.values()):
        raise InputError("greenfield.cables: the mains need a cable with three phases. Add one.")
    return pd.DataFrame([cable.model_dump() for cable in cables.values()], pd.Index(cables, dtype=object))
