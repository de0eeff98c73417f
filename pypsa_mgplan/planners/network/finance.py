"""The business case of a plan on a network, for its summary."""

from typing import Any

from pypsa_mgplan.checks.cash_flow import check_cash_flow
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import Caveat
from pypsa_mgplan.model.finance import project_of, upkeep_escalation
from pypsa_mgplan.model.finance.business_case import business_case
from pypsa_mgplan.model.finance.cash_flow import cash_flow
from pypsa_mgplan.model.problem import Design
from pypsa_mgplan.planners.network.audit import Audit
from pypsa_mgplan.planners.network.business_as_usual import Usual
from pypsa_mgplan.results.summary import Summary


def upkeep(study: Study, design: Design) -> dict[str, float]:
    """By technology: the part of its annual `capital` cost that is fixed upkeep."""
    kw = 1e3 * design.units[~design.units.adopted].groupby("technology").p_nom.sum()
    return {
        name: technology.om_per_kw_year * upkeep_escalation(study) * kw[name]
        for name, technology in (study.technologies or {}).items()
        if technology.om_per_kw_year and name in kw
    }


def add_business_case(figures: Summary, audit: Audit, study: Study, usual: Usual | None) -> None:
    if study.finance is None or (project := project_of(study)) is None:
        return
    plan = cash_flow(audit.problem, study, project, audit.design, audit.network)
    figures["finance"] = case = business_case(study, project, plan, usual.cash_flow if usual else None)
    without = None
    if usual is not None and usual.cash_flow is not None:
        without = usual.cash_flow, usual.figures["annual_cost"] * project.present_worth
        usual.figures["payback_years"] = case["payback_years"]
    planned = figures["annual_cost"] * project.present_worth
    checked = check_cash_flow(project.discount_rate, (plan, planned), without)
    figures["checks"] = figures["checks"] | {"cash_flow": checked}
    if study.finance.loan is not None:
        figures["notes"] += _on_loan(case["loan"])


def _on_loan(loan: dict[str, Any] | None) -> list[str]:
    if loan is None:
        return [Caveat("The loan has no figures: there are no sales, and no business as usual to save against.")]
    if not loan["min_debt_service_cover"] < 1:
        return []
    return [
        Caveat(
            f"The {loan['repaid_from']} do not cover the loan in every year: its debt service cover falls to "
            f"{loan['min_debt_service_cover']:.2f}. Lower finance.loan.share, or raise its years."
        )
    ]
