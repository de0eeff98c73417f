"""What a planned network costs and earns in each year. It uses none of the factors that the plan was optimised with.

Flows are nominal and at the end of each year, from year 0. Money that is paid is negative.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.config.schema import Study, Technology
from pypsa_mgplan.grid.attributes import attribute, series
from pypsa_mgplan.grid.units import IMPORT, UNSERVED
from pypsa_mgplan.model.costs import net_import, tariff_charges
from pypsa_mgplan.model.finance.schedules import depreciation, is_renewed_by_replacement, renewal_years
from pypsa_mgplan.model.finance.years import Horizon
from pypsa_mgplan.model.problem import Design, Problem
from pypsa_mgplan.model.sets import unused_running_mw

OPERATING = ["electricity", "running", "upkeep", "revenue"]
_TAXED = [*OPERATING, "unserved", "replacements", "salvage"]
ITEMS = ["investment", "grants", "annuities", *_TAXED, "tax_credit", "tax"]


@dataclass(frozen=True, eq=False)
class CashFlow:
    items: pd.DataFrame  # by year, with the columns of `ITEMS`
    delivered_kwh: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return self.items.to_numpy().sum(axis=1)


def discounted(flows: np.ndarray, rate: float) -> np.ndarray:
    return flows / (1 + rate) ** np.arange(len(flows))


def cash_flow(problem: Problem, study: Study, project: Horizon, design: Design, n: pypsa.Network) -> CashFlow:
    """That of the `design`, as it runs in `n`."""
    years = np.arange(project.years + 1)
    flows = {item: np.zeros(len(years)) for item in (*ITEMS, "depreciation")}
    om_growth = project.price_growth if project.om_growth is None else project.om_growth
    prices, upkeep = (
        (years > 0) * (1 + growth) ** (years + 1.0 - project.grows_from) for growth in (project.price_growth, om_growth)
    )
    operation = _in_every_year(_operation(problem, n), problem, project)
    for item in ("electricity", "running", "unserved", "revenue"):
        flows[item] += prices * operation[item]

    salvage, hours = study.finance is not None and study.finance.salvage, problem.weights
    for unit in design.units.itertuples():
        static, kw = n.c[unit.component].static.loc[unit.name], 1e3 * unit.p_nom
        if unit.adopted:
            flows["annuities"][1:] -= static.capital_cost * unit.p_nom
            continue
        technology = (study.technologies or {})[unit.technology]
        flows["upkeep"] -= upkeep * technology.om_per_kw_year * kw
        if technology.curtailment_per_kwh:  # the unit's marginal cost pays it back on what was not curtailed
            available = hours @ n.generators_t.p_max_pu[unit.name]
            flows["running"] -= prices * technology.curtailment_per_kwh * kw * available
        if unit.planned:
            kwh = kw * unit.max_hours / (1 - technology.min_soc) if unit.kind == "storage" else 0.0
            _buy(flows, technology, kw, kwh, static.lifetime, salvage)
    if (grid := study.grid) is not None and (grid.capex_per_kw or grid.reserve_per_kw_month):
        kw = 1e3 * n.generators.p_nom[IMPORT]
        flows["electricity"] -= prices * 12 * grid.reserve_per_kw_month * kw
        flows["investment"][0] -= grid.capex_per_kw * kw
        _renew(flows, grid.capex_per_kw * kw, grid.lifetime, salvage)

    flows["tax"] = project.tax_rate * (flows["depreciation"] - sum(flows[item] for item in _TAXED))
    return CashFlow(pd.DataFrame(flows)[ITEMS].rename_axis("year") + 0.0, operation["delivered_kwh"])


def _buy(
    flows: dict[str, np.ndarray], technology: Technology, kw: float, kwh: float, life: float, salvage: bool
) -> None:
    """One installation. Use may give its equipment a shorter `life` than its site."""
    last = len(flows["tax"]) - 1
    equipment = technology.capex_per_kw * kw + technology.capex_per_kwh * kwh
    price = equipment + technology.capex_per_site
    grant = technology.grant_share * price + technology.grant_per_kw * kw
    credit = technology.tax_credit * (price - grant)
    flows["investment"][0] -= price
    flows["grants"][0] += grant
    flows["tax_credit"][1] += credit
    flows["depreciation"][1:] += (price - grant - credit / 2) * depreciation(technology, last)
    for part, lifetime in ((equipment, life), (technology.capex_per_site, technology.lifetime)):
        _renew(flows, part, lifetime, salvage, skip=int(is_renewed_by_replacement(technology, lifetime)))
    if (replacement := technology.replacement) and replacement.year < last:
        flows["replacements"][replacement.year] -= replacement.per_kw * kw + replacement.per_kwh * kwh


def _renew(flows: dict[str, np.ndarray], price: float, lifetime: float, salvage: bool, skip: int = 0) -> None:
    last = len(flows["tax"]) - 1
    years = renewal_years(lifetime, last)
    np.subtract.at(flows["replacements"], years[skip:], price)
    if salvage:
        flows["salvage"][last] += price * ((len(years) + 1) * lifetime - last) / lifetime


def _operation(problem: Problem, n: pypsa.Network) -> pd.DataFrame:
    """A row for each year that was run, at the prices of the study."""
    kind, price = n.generators.kind, series(n, "Generator", "marginal_cost")
    paid = n.generators_t.p * price
    shed = n.generators_t.p.loc[:, kind == UNSERVED].sum(axis=1).to_numpy(float)
    retail = 0.0 if problem.retail is None else problem.retail
    idling = (unused_running_mw(n) * attribute(n, "Generator", "no_load_cost")).sum(axis=1)
    storage = (n.storage_units_t.p_dispatch * series(n, "StorageUnit", "marginal_cost")).sum(axis=1)
    by_hour = {
        "electricity": -paid.loc[:, kind == "grid"].sum(axis=1),
        "running": -paid.loc[:, ~kind.isin(["grid", UNSERVED])].sum(axis=1) - idling - storage,
        "unserved": retail * shed - paid.loc[:, kind == UNSERVED].sum(axis=1),  # its price includes the lost sale
        "revenue": retail * (problem.total_load - shed),
        "delivered_kwh": 1e3 * (problem.total_load - shed),
    }
    hours = problem.yearly_weights(per_demand=False)
    by_year = pd.DataFrame({item: hours @ np.asarray(values, float) for item, values in by_hour.items()})
    by_year["electricity"] -= _charges(problem, net_import(n.generators_t.p))
    return by_year


def _charges(problem: Problem, net: np.ndarray) -> np.ndarray:
    """By year that was run: the part of the bill that has no price by step."""
    years, charges = problem.billed_years, []
    for steps, weight in years:
        # The problem holds these prices with the weight of their years.
        months = [month for month in problem.months if month.steps[0] in steps]
        demand = sum(month.price / weight * net[month.steps].max().clip(0) for month in months)
        fixed = problem.fixed_charges / sum(year.weight for year in years)
        charges.append(demand + fixed + sum(tariff_charges(problem, net, steps).values()))
    return np.array(charges)


def _in_every_year(run: pd.DataFrame, problem: Problem, project: Horizon) -> dict[str, np.ndarray]:
    """From year 0, in which nothing runs. Years that were not run are interpolated by their load."""
    numbers = np.array([1]) if problem.year is None else np.unique(problem.year)
    rising = np.sign(project.load_growth) * (1 + project.load_growth) ** np.arange(project.years)
    return {str(item): np.append(0.0, np.interp(rising, rising[numbers - 1], run[item])) for item in run}
