"""What a client and a lender ask of a cash flow."""

from typing import Any

import numpy as np
import pandas as pd

from pypsa_mgplan.config.finance import Loan
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.model.finance.cash_flow import OPERATING, CashFlow, discounted
from pypsa_mgplan.model.finance.years import Horizon, annuity

_ROUNDING = 1e-6  # of the largest flow: what the solver's tolerance leaves between two plans that are the same


def irr(flows: np.ndarray) -> float | None:
    """The rate at which the present value is 0. Of several, the one nearest to 0 at which it falls as rates rise."""
    factors = np.roots(flows[::-1])  # the present value is a polynomial in the discount factor
    factors = factors.real[np.isreal(factors) & (factors.real > 0)]
    rates = 1 / factors[np.polyval(np.polyder(flows[::-1]), factors) > 0] - 1
    return float(rates[np.abs(rates).argmin()]) if len(rates) and flows[flows != 0][0] < 0 else None


def payback_years(flows: np.ndarray) -> float | None:
    """When the sum of the flows turns positive for good, interpolated within that year."""
    total = flows.cumsum()
    if total[-1] < 0 or not flows.any():
        return None
    behind = np.flatnonzero(total < 0)
    return float(behind[-1] - total[behind[-1]] / flows[behind[-1] + 1]) if len(behind) else 0.0


def business_case(study: Study, project: Horizon, plan: CashFlow, usual: CashFlow | None) -> dict[str, Any]:
    """The summary's `finance`. Without business as `usual`, there is nothing to compare with."""

    def present(flows: np.ndarray) -> float:
        return float(discounted(flows, project.discount_rate).sum())

    cost, delivered = -present(plan.total), present(plan.delivered_kwh)
    revenue = (1 - project.tax_rate) * present(plan.items.revenue.to_numpy())
    figures: dict[str, Any] = {
        "years": project.years,
        "present_worth": project.present_worth,
        "price_growth": project.price_growth,
        "life_cycle_cost": cost,
        **dict.fromkeys(["life_cycle_cost_without", "net_present_value", "irr", "payback_years", "loan"]),
        "levelised_cost_per_kwh": (cost + revenue) / delivered if delivered > 0 else None,
        "levelised_revenue_per_kwh": revenue / delivered if delivered > 0 else None,
        "present_values": {item: present(flows.to_numpy()) for item, flows in plan.items.items() if flows.any()},
    }
    table, items, net = pd.DataFrame({"with_project": plan.total}), plan.items, None
    if usual is not None:
        net = plan.total - usual.total
        net[np.abs(net) <= _ROUNDING * np.abs(plan.total).max()] = 0.0
        figures |= {
            "life_cycle_cost_without": -present(usual.total),
            "net_present_value": present(net),
            "irr": irr(net),
            "payback_years": payback_years(net),
            "present_values_without": {
                item: present(flows.to_numpy()) for item, flows in usual.items.items() if flows.any()
            },
        }
        table = table.assign(
            without_project=usual.total,
            net=net,
            cumulative=net.cumsum(),
            cumulative_discounted=discounted(net, project.discount_rate).cumsum(),
        )
        items = items.join(usual.items.add_suffix("_without"))
    table = table.join(items.loc[:, items.any()]).assign(delivered_kwh=plan.delivered_kwh)

    if study.finance and study.finance.loan:
        # A plant that sells its power repays the loan from its sales, and any other from what it saves.
        sells = plan.items.revenue.any()
        if sells or usual is not None:
            figures["loan"], by_year = _loan(study.finance.loan, project, plan, None if sells else usual)
            table = table.join(by_year)
    return figures | {"cash_flow": table.rename_axis("year").reset_index().to_dict("records")}


def _loan(loan: Loan, project: Horizon, plan: CashFlow, base: CashFlow | None) -> tuple[dict[str, Any], pd.DataFrame]:
    items = plan.items if base is None else plan.items - base.items
    amount = -loan.share * (plan.items.investment[0] + plan.items.grants[0]) + 0.0
    payment, owed = amount * annuity(loan.rate, loan.years), amount
    interest, principal = np.zeros((2, project.years + 1))
    principal[0] = amount
    for year in range(1, loan.years + 1):
        interest[year] = -loan.rate * owed
        principal[year] = -payment - interest[year]
        owed += principal[year]

    cover = items[OPERATING].sum(axis=1).loc[1 : loan.years] / (payment or np.nan)
    equity = items.sum(axis=1).to_numpy() + principal + (1 - project.tax_rate) * interest
    equity[np.abs(equity) <= _ROUNDING * np.abs(plan.total).max()] = 0.0
    figures = {
        "amount": amount,
        "debt_service": payment,
        "repaid_from": "sales" if base is None else "savings",
        "min_debt_service_cover": cover.min(),
        "mean_debt_service_cover": cover.mean(),
        "equity_irr": irr(equity),
    }
    by_year = pd.DataFrame({"loan_principal": principal, "loan_interest": interest, "equity": equity})
    return figures, by_year.assign(debt_service_cover=cover)
