"""Whether the cash flow comes to the cost that was planned for."""

import numpy as np

from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.model.finance.cash_flow import CashFlow, discounted

_TOLERANCE = 1e-6  # of all that is paid and earned


def check_cash_flow(rate: float, plan: tuple[CashFlow, float], usual: tuple[CashFlow, float] | None = None) -> Verdict:
    """Each cash flow comes with the life-cycle cost that the planning factors gave: the plan's, and that without it."""
    verdicts = [_present_cost(rate, *plan, "The cash flow")]
    if usual is not None:
        verdicts.append(_present_cost(rate, *usual, "Without the project, the cash flow"))
    return next((one for one in verdicts if not one["passed"]), verdicts[0])


def _present_cost(rate: float, flow: CashFlow, claimed: float, subject: str) -> Verdict:
    cost = -discounted(flow.total, rate).sum()
    turnover = discounted(np.abs(flow.items.to_numpy()).sum(axis=1), rate).sum()
    finding = f"{subject}, discounted year by year, costs {cost:,.0f}; planning had {claimed:,.0f}."
    return verdict(abs(cost - claimed) <= _TOLERANCE * turnover, finding, value=cost, claimed=claimed)
