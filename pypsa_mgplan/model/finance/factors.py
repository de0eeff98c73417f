"""Capital recovery and present worth. Every cost in a plan is annual, and these factors make it so.

Under `finance` they are after tax, by the conventions of NREL's REopt.
"""

from math import ceil

import numpy as np

from pypsa_mgplan.config.greenfield import Greenfield
from pypsa_mgplan.config.schema import Study, Technology
from pypsa_mgplan.model.finance.schedules import depreciation, is_renewed_by_replacement, renewal_years
from pypsa_mgplan.model.finance.years import Horizon, annuity, project_of


def escalation(study: Study) -> float:
    """What a fixed yearly charge comes to, levelised and after tax, over its price in the study."""
    return project.escalation if (project := project_of(study)) else 1.0


def upkeep_escalation(study: Study) -> float:
    """Likewise for fixed upkeep."""
    return project.upkeep_escalation if (project := project_of(study)) else 1.0


def present_worth(study: Study) -> float:
    """From the annual cost to the one that is bounded: the net present or life-cycle cost, if the study has one."""
    return project.present_worth if (project := project_of(study)) else 1.0


def capital_factor(study: Study, lifetime: float) -> float:
    """The annual cost of buying 1 of something that lasts `lifetime` years."""
    if (project := project_of(study)) and study.finance:
        return (1 + _renewals(project, lifetime, study.finance.salvage)) / project.present_worth
    if project:
        return project.capital_factor(lifetime)
    if study.capital == "replacements":
        # Chen 2019, (13) to (15): every replacement is bought at the start, and repaid over the project.
        return ceil(study.project_years / lifetime - 1e-9) * annuity(study.discount_rate, study.project_years)
    return annuity(study.discount_rate, lifetime)


def annual_capital(
    study: Study, technology: Technology, kw: float = 0, kwh: float = 0, sites: int = 0, lifetime: float | None = None
) -> float:
    """The annual cost of owning so much of a technology, without upkeep. Wear may give it a shorter `lifetime`."""
    price = kw * technology.capex_per_kw + kwh * technology.capex_per_kwh + sites * technology.capex_per_site
    lifetime = lifetime or technology.lifetime
    annual = price * capital_factor(study, lifetime)
    if study.finance is None or (project := project_of(study)) is None:
        return annual

    discount, tax, credit = 1 / (1 + project.discount_rate), project.tax_rate, technology.tax_credit
    grant = technology.grant_share * price + technology.grant_per_kw * kw
    deducted = depreciation(technology, project.years) @ discount ** np.arange(1, project.years + 1)
    present = -grant - (price - grant) * (credit * discount + tax * (1 - credit / 2) * deducted)
    if (replacement := technology.replacement) and replacement.year < project.years:
        paid = replacement.per_kw * kw + replacement.per_kwh * kwh
        paid -= price * is_renewed_by_replacement(technology, lifetime)
        present += (1 - tax) * paid * discount**replacement.year
    return annual + float(present) / project.present_worth


def _renewals(project: Horizon, lifetime: float, salvage: bool) -> float:
    """The present cost, after tax, of buying 1 again at the end of each life."""
    years, discount = renewal_years(lifetime, project.years), 1 / (1 + project.discount_rate)
    left = salvage * (len(years) + 1 - project.years / lifetime)
    return (1 - project.tax_rate) * float((discount**years).sum() - left * discount**project.years)


def ageing(study: Study, technology: Technology) -> float:
    """A renewable's output over that when new: the mean of the years, weighted as their bills are."""
    if not technology.degradation or (project := project_of(study)) is None:
        return 1.0
    age = np.arange(project.years) % technology.lifetime
    return float(np.average((1 - technology.degradation) ** age, weights=project.every_year.objective_weighting))


def works_factor(study: Study, keys: Greenfield) -> float:
    """That of a greenfield plan's cables and poles. Mojtahedzadeh 2016 charges them in equal parts."""
    return annuity(0.0, keys.planning_years) if keys.planning_years else capital_factor(study, keys.lifetime)


def tax_factor(tax_rate: float, depreciation: float) -> float:
    """What tax adds to a charge on capital: Mojtahedzadeh 2016, (16) and (17)."""
    return (1 - tax_rate * depreciation) / (1 - tax_rate)
