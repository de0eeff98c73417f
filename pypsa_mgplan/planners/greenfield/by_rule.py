"""Sources that are sized by rule of thumb, from their peak load alone."""

import re
from collections.abc import Mapping
from math import ceil

import numpy as np
import pandas as pd

from pypsa_mgplan.config.greenfield import Greenfield
from pypsa_mgplan.config.schema import CATALOGUE, Grid, Study, Technology
from pypsa_mgplan.errors import InputError, listing, require_known
from pypsa_mgplan.grid.units import IMPORT
from pypsa_mgplan.model.finance import capital_factor, tax_factor
from pypsa_mgplan.model.problem import HOURS_PER_YEAR
from pypsa_mgplan.planners.greenfield.plants import Plant, Supply, Unit
from pypsa_mgplan.planners.greenfield.sources import STEP_KW, rating
from pypsa_mgplan.planners.greenfield.stars.model import Offers

# The paper's four kinds of source. Its prices are not printed: these are round figures in US dollars.
SOURCES = {
    "wind": Technology(kind="renewable", capex_per_kw=1900, lifetime=30, om_per_kw_year=45, capacity_factor=0.33),
    "pv": Technology(kind="renewable", capex_per_kw=1500, lifetime=30, om_per_kw_year=20, capacity_factor=0.2),
    "fuel_cell": Technology(
        kind="dispatchable", capex_per_kw=4500, lifetime=30, cost_per_kwh=0.07, capacity_factor=0.9
    ),
    "chp": Technology(kind="dispatchable", capex_per_kw=1600, lifetime=30, cost_per_kwh=0.09, capacity_factor=0.85),
    "diesel": CATALOGUE["diesel"],
}


class SiteSources:
    """Each site's own technology, at its levelised cost (15) and (16). A rating is an expected output."""

    def __init__(self, study: Study, keys: Greenfield, sites: pd.DataFrame, notes: list[str]) -> None:
        self.study, self.keys = study, keys
        self.technologies = study.technologies or SOURCES
        self.names = _technology_names(sites, self.technologies)
        if study.technologies is None:
            notes.append(
                f"No technologies are given, so round figures stand in for {listing(sorted(set(self.names)))}."
            )
        by_site = [self.technologies[name] for name in self.names]
        self.offers = Offers(
            price=np.array([sum(self._per_kw(name)) for name in self.names]),
            step_kw=np.array([technology.unit_kw or STEP_KW for technology in by_site]),
            max_kw=sites.max_kw.to_numpy(),
            core=np.array([technology.kind == "dispatchable" for technology in by_site]),
        )
        if not self.offers.core.any():
            raise InputError(
                "greenfield.sites: no site has a dispatchable technology, so no microgrid has a core. "
                "Add one, such as chp or fuel_cell, or set greenfield.layout to trees."
            )
        self.grid_per_kw = 0.0
        if keys.penetration < 1:
            if not isinstance(price := (study.grid or Grid()).buy_per_kwh, float):
                raise InputError("grid.buy_per_kwh: stars have no hours to price. Give one number.")
            self.grid_per_kw = (1 - keys.penetration) * price * HOURS_PER_YEAR * (keys.load_factor or 1)

    def plant(self, site: int, load_kw: float) -> Plant:
        name, carried = self.names[site], self.keys.penetration * load_kw
        technology, kw = self.technologies[name], rating(carried, self.keys.utilisation, self.offers.step_kw[site])
        capital, running = self._per_kw(name)
        unit = Unit(
            name, technology.kind, kw, 0.0, technology.capex_per_kw * kw / (technology.capacity_factor or 1), carried
        )
        yearly = {"capital": {name: capital * kw}, "running": {name: running * kw, IMPORT: self.grid_per_kw * load_kw}}
        yearly["energy_kwh"] = {IMPORT: (load_kw - carried) * HOURS_PER_YEAR * (self.keys.load_factor or 1)}
        return Plant([unit], yearly, load_kw - carried)

    def _per_kw(self, name: str) -> tuple[float, float]:
        technology, keys = self.technologies[name], self.keys
        if technology.kind == "storage" or technology.stated("max_kw", "max_units"):
            raise InputError(f"technologies.{name}: stars take generators, limited by each site's column 'max_kw'.")
        if technology.kind == "renewable" and technology.capacity_factor is None:
            raise InputError(f"technologies.{name}: its levelised cost needs a capacity_factor, such as 0.25.")
        capital = technology.capex_per_kw * capital_factor(self.study, technology.lifetime)
        capital *= tax_factor(keys.tax_rate, keys.depreciation)
        fixed = (capital + technology.om_per_kw_year) / (technology.capacity_factor or 1)
        return fixed, HOURS_PER_YEAR * technology.cost_per_kwh


def _technology_names(sites: pd.DataFrame, technologies: Mapping[str, Technology]) -> list[str]:
    def plain(name: str) -> str:
        return re.sub(r"[\W_]+", "", name.lower())

    known = {plain(name): name for name in technologies}
    names = [known.get(plain(name), name) for name in sites.technology]
    for name, place in zip(names, sites.place, strict=True):
        require_known([name], technologies, "technology", place)
    return names


class Generators:
    """Without profiles, a plant is the dispatchable technology that serves its load at least cost."""

    def __init__(self, study: Study, keys: Greenfield) -> None:
        self.study, self.utilisation, factor = study, keys.utilisation, keys.load_factor or 1
        self.hours = HOURS_PER_YEAR * factor
        self.loss_hours = HOURS_PER_YEAR * (0.3 * factor + 0.7 * factor**2)  # Buller and Woodrow's loss factor
        technologies = {name: t for name, t in (study.technologies or CATALOGUE).items() if t.kind == "dispatchable"}
        if not technologies:
            raise InputError(
                "technologies: none is dispatchable. Add one, or give profiles to size the others by the hour."
            )
        self.name, self.technology = min(technologies.items(), key=lambda item: self._per_kw(item[1], self.hours))
        if self.technology.stated("max_kw", "max_units"):
            raise InputError(
                f"technologies.{self.name}: a limit on its size needs profiles. Add them, or remove the limit."
            )

    @property
    def supply(self) -> Supply:
        per_kw = self._per_kw(self.technology, self.hours)
        return Supply(per_kw, self._per_kw(self.technology, self.loss_hours), self.hours, per_kw)

    def plant(self, peak_kw: float, losses_kw: float) -> Plant:
        name, technology, output = self.name, self.technology, peak_kw + losses_kw
        kw, energy = output / self.utilisation, self.hours * peak_kw + self.loss_hours * losses_kw
        if technology.unit_kw:
            kw = technology.unit_kw * ceil(kw / technology.unit_kw - 1e-9)
        yearly = {
            "capital": {name: self._fixed(technology) * kw},
            "running": {name: technology.cost_per_kwh * energy},
            "energy_kwh": {name: energy},
            "fuel": {name: technology.fuel_per_kwh * energy},
        }
        return Plant([Unit(name, technology.kind, kw, 0.0, technology.capex_per_kw * kw, output)], yearly)

    def _fixed(self, technology: Technology) -> float:
        return technology.capex_per_kw * capital_factor(self.study, technology.lifetime) + technology.om_per_kw_year

    def _per_kw(self, technology: Technology, hours: float) -> float:
        return self._fixed(technology) / self.utilisation + technology.cost_per_kwh * hours
