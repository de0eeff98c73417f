"""Money over time: the factors that a plan is optimised with, its cash flow, and the figures of its business case."""

from pypsa_mgplan.model.finance.factors import (
    ageing,
    annual_capital,
    capital_factor,
    escalation,
    present_worth,
    tax_factor,
    upkeep_escalation,
    works_factor,
)
from pypsa_mgplan.model.finance.years import Horizon, Years, annuity, horizon_of, project_of

__all__ = [
    "Horizon",
    "Years",
    "ageing",
    "annual_capital",
    "annuity",
    "capital_factor",
    "escalation",
    "horizon_of",
    "present_worth",
    "project_of",
    "tax_factor",
    "upkeep_escalation",
    "works_factor",
]
