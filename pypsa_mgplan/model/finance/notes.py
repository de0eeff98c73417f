"""What `finance` assumes where a study leaves room for doubt."""

from pypsa_mgplan.config.schema import Study, Technology
from pypsa_mgplan.errors import Caveat, listing
from pypsa_mgplan.model.finance.factors import ageing
from pypsa_mgplan.model.finance.schedules import is_renewed_by_replacement, renewal_years
from pypsa_mgplan.model.finance.years import Horizon, project_of
from pypsa_mgplan.model.problem import Problem


def finance_notes(problem: Problem, study: Study) -> list[str]:
    if (finance := study.finance) is None or (project := project_of(study)) is None:
        return []
    notes: list[str] = []
    if study.horizon is not None and finance.stated("price_growth"):
        note = f"Under the horizon, prices grow by {100 * project.price_growth:g} % a year from the second year on"
        overruled = finance.price_growth != project.price_growth
        notes.append(Caveat(f"{note}, and finance.price_growth is not used.") if overruled else f"{note}.")
    for name, technology in (study.technologies or {}).items():
        notes += _on_technology(name, technology, study, project)

    n, adopted = problem.network, problem.units[problem.units.adopted]
    if priced := [u.prototype for u in adopted.itertuples() if n.c[u.component].static.capital_cost[u.prototype]]:
        notes.append(
            Caveat(
                f"The network gives the cost of {listing(dict.fromkeys(priced))} by the year, so the cash flow has it "
                "as an equal yearly payment with no tax relief, and not as an investment. For an IRR and a payback "
                "that count the purchase, describe such units under technologies."
            )
        )
    return notes


def _on_technology(name: str, technology: Technology, study: Study, project: Horizon) -> list[str]:
    notes: list[str] = []
    skipped = int(is_renewed_by_replacement(technology, technology.lifetime))
    years = renewal_years(technology.lifetime, project.years)[skipped:]
    if len(years) and (technology.capex_per_kw or technology.capex_per_kwh or technology.capex_per_site):
        note = (
            f"With a lifetime of {technology.lifetime:g} years, new {name} is bought again at its full price in "
            f"year{'s' * (len(years) > 1)} {', '.join(map(str, dict.fromkeys(years)))}."
        )
        guessed = f"{note} That lifetime is the default: set technologies.{name}.lifetime."
        notes.append(note if technology.stated("lifetime") else Caveat(guessed))
    if technology.replacement and technology.replacement.year >= project.years:
        notes.append(f"The project ends by year {technology.replacement.year}, so {name}'s replacement is not paid.")
    if technology.degradation:
        last = (1 - technology.degradation) ** (min(project.years, technology.lifetime) - 1)
        note = (
            f"As {name} ages, it is planned and checked at {100 * ageing(study, technology):.1f} % of its output when "
            f"new, which is its mean by present value. At its oldest it gives {100 * last:.1f} %."
        )
        # With a grid and no cap, a weak year only costs more.
        may_fall_short = study.grid is None or study.grid.capacity_kw == 0 or study.exchange is not None
        notes.append(Caveat(f"{note} The late years may fall short of what was checked.") if may_fall_short else note)
    if not project.tax_rate and (
        technology.macrs_years or technology.depreciation_years or technology.bonus_depreciation
    ):
        notes.append(f"finance.tax_rate is 0, so the depreciation of {name} saves nothing.")
    return notes
