"""The keys of a business case."""

from typing import Annotated

from pydantic import Field

from pypsa_mgplan.config.keys import Amount, Growth, Number, PositiveCount, Section

Rate = Annotated[Number, Field(ge=0, lt=1)]
# The keys of a technology that count only under `finance`.
FINANCE_KEYS = (
    *("tax_credit", "grant_share", "grant_per_kw", "macrs_years", "depreciation_years", "bonus_depreciation"),
    *("degradation", "replacement"),
)


class Replacement(Section):
    year: PositiveCount
    """It is paid once, at the end of this year, unless the project ends by then."""
    per_kw: Amount = 0.0
    """At the prices of that year."""
    per_kwh: Amount = 0.0
    """Storage: per nameplate kWh."""


class Loan(Section):
    share: Annotated[Number, Field(gt=0, le=1)]
    """Of the investment, after grants."""
    rate: Rate
    """Of interest, a year."""
    years: PositiveCount
    """It is repaid in equal yearly payments."""


class Finance(Section):
    tax_rate: Rate = 0.0
    """On income. Bills, fuel, upkeep, replacements and depreciation are deducted from it."""
    price_growth: Growth = 0.0
    """Of bills, sales and all that is paid by the kWh or the hour, from the first year on. A `horizon` overrules it."""
    om_growth: Growth | None = None
    """Of `om_per_kw_year`; by default 0, or with a `horizon` that of prices."""
    salvage: bool = False
    """Credit the share of each unit's life that is left at the end."""
    loan: Loan | None = None
    """It gives the debt service cover and the return on equity, and does not change the plan."""
