"""A design that the user gives, to be evaluated in place of optimised."""

import numpy as np
import pandas as pd

from pypsa_mgplan.config.schema import Built, Study
from pypsa_mgplan.errors import InputError, require_known
from pypsa_mgplan.grid.units import IMPORT
from pypsa_mgplan.model.boundary import require_inside
from pypsa_mgplan.model.grid_connection import is_sized
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.model.problem import Design, Problem


def given_design(problem: Problem, study: Study, inputs: Inputs) -> Design:
    units, grid_kw = problem.units.copy(), None
    energy = pd.Series(0.0, units.index)
    for place, built in _entries(study, inputs).items():
        if built.technology == "grid":
            if study.grid is None or not is_sized(study.grid):
                raise InputError(f"{place}: this grid connection is not sized. Set grid.capacity_kw instead.")
            grid_kw = built.kw
        elif built.kw > 0:
            site = _site(problem, built, place)
            units.loc[site, "p_nom"] += built.kw / 1e3
            energy[site] += _usable_mwh(problem, units.loc[site], built, place)
    units = units[~units.extendable | (units.p_nom > 0)].copy()

    # Sized apart, each site has its own hours, so it cannot share a dispatch with another.
    apart = units.sized_apart
    units.loc[apart, "max_hours"] = energy[units.index[apart]] / units.p_nom[apart]
    units.loc[apart, "asset"] = units["name"][apart]
    if (guarantee := problem.guarantee) is not None:
        lasting = units.max_hours * units.efficiency / guarantee.duration_hours
        tied = (units.kind == "storage") & (guarantee.ride_through | (apart & ~units.credit_stated))
        units.loc[tied, "island_credit"] = np.minimum(units.island_credit, lasting)[tied]
        if guarantee.ride_through:
            units.loc[tied, "reserve"] = (
                units.island_credit * units.p_nom * guarantee.duration_hours / units.efficiency
            )[tied]

    if study.grid is not None and is_sized(study.grid):
        return Design(units, None if grid_kw is None else grid_kw / 1e3)
    return Design(units, problem.network.generators.p_nom.get(IMPORT, 0.0))


def _entries(study: Study, inputs: Inputs) -> dict[str, Built]:
    if not isinstance(study.design, str):
        return {f"design.{number}": built for number, built in enumerate(study.design or [])}
    table = inputs.table(study.design)
    kw, lines = table.numbers("kw"), table.cells.index
    kwh = table.numbers("kwh", blank=0.0) if "kwh" in table.cells else np.zeros(len(kw))
    buses = table.text("bus") if "bus" in table.cells else [""] * len(kw)
    if (negative := (kw < 0) | (kwh < 0)).any():
        raise InputError(f"{table.path}, line {lines[negative][0]}: a size is negative. Give 0 or more.")
    return {
        f"{table.path}, line {line}": Built(technology=technology, bus=bus or None, kw=power, kwh=stored or None)
        for line, technology, bus, power, stored in zip(lines, table.text("technology"), buses, kw, kwh, strict=True)
    }


def _site(problem: Problem, built: Built, place: str) -> int:
    sites = problem.units[problem.units.extendable]
    require_known([built.technology], sites.technology, "technology", place)
    sites = sites[sites.technology == built.technology]
    if built.bus is None and len(sites) > 1:
        raise InputError(f"{place}: on a feeder, '{built.technology}' needs a bus. Add one.")
    if built.bus is not None:
        require_known([built.bus], problem.feeder.buses, "bus", place)
        require_inside(problem.network, [built.bus], place)
        if (sites := sites[sites.bus == built.bus]).empty:
            raise InputError(
                f"{place}: bus '{built.bus}' is not in technologies.{built.technology}.buses. Add it there."
            )
    return sites.index[0]


def _usable_mwh(problem: Problem, site: pd.Series, built: Built, place: str) -> float:
    if site.kind != "storage":
        return 0.0
    usable = 1 - problem.network.storage_units.min_soc[site.prototype]
    if site.sized_apart and built.kwh is None:
        raise InputError(f"{place}: '{built.technology}' has no hours, so it needs kwh. Add it.")
    if (
        not site.sized_apart
        and built.kwh is not None
        and not np.isclose(built.kwh * usable, built.kw * site.max_hours, rtol=1e-3, atol=0.02)
    ):
        raise InputError(f"{place}: kwh does not match technologies.{built.technology}.hours. Remove one of them.")
    return (built.kwh or 0.0) * usable / 1e3
