"""What the planners share that dispatch a given network step by step."""

from typing import Any

import numpy as np

from pypsa_mgplan.checks.bill import bill_figures, bills_by_year
from pypsa_mgplan.checks.circuit import circuit_of
from pypsa_mgplan.checks.power_flow import PowerFlow
from pypsa_mgplan.clock import optional
from pypsa_mgplan.errors import Caveat, InputError
from pypsa_mgplan.grid.units import IMPORT
from pypsa_mgplan.model.costs import annual_costs, cost_per_kwh, net_import, revenue
from pypsa_mgplan.model.finance.notes import finance_notes
from pypsa_mgplan.model.problem import Problem, shedding
from pypsa_mgplan.planners.base import Checked, Planned, Planner
from pypsa_mgplan.planners.network.audit import Audit
from pypsa_mgplan.planners.network.business_as_usual import business_as_usual, investment
from pypsa_mgplan.planners.network.finance import add_business_case, upkeep
from pypsa_mgplan.planners.network.summary import (
    assets_of,
    at_upper_limit,
    energy_figures,
    finish_network,
    horizon_figures,
    islanding_figures,
    notes_on,
    set_figures,
)
from pypsa_mgplan.planners.network.under_rule import counts_on_foresight, under_load_following
from pypsa_mgplan.planners.network.violations import surveyed
from pypsa_mgplan.results.result import Result
from pypsa_mgplan.results.summary import Search, Summary, capacity_of, summarise


class NetworkPlanner(Planner[Planned, Checked]):
    def survey(self, problem: Problem) -> None:
        """Open the user's circuit, if there is one, and find what is out of limits today."""
        self.circuit = self.resources.enter_context(circuit_of(self.network, problem, self.study, self.inputs.notes))
        self.every_step = problem
        self.inputs.notes += finance_notes(problem, self.study)
        self.power_flow = PowerFlow(problem, self.study, self.circuit)
        with self.timings.of("check"):
            self.existing_violations = surveyed(problem, self.study, self.power_flow, self.inputs.notes)

    def figures(self, audit: Audit) -> Summary:
        problem, n, study, notes = audit.problem, audit.network, self.study, notes_on(audit, self.study)
        costs = annual_costs(problem, n)
        cost, saving = float(costs.to_numpy().sum()), audit.run.outcome.exchange_price * problem.demand / 100
        shed = n.generators_t.p[shedding(problem).index].sum(axis=1).to_numpy(float)
        with self.timings.of("compare"):
            usual = optional("Business as usual", lambda: business_as_usual(audit, study, cost, self.power_flow), notes)
        figures = Summary(
            annual_cost=cost,
            investment=investment(problem, study, audit.design)[0],
            cost_per_kwh=cost_per_kwh(problem, study, cost, shed),
            retail_revenue=revenue(problem, shed),
            at_upper_limit=[] if study.design is not None else at_upper_limit(problem, assets_of(n)),
            **energy_figures(problem, n),  # type: ignore[typeddict-item]
            **set_figures(problem, n),
            load_following=self._under_load_following(audit, notes),
            saving_per_percent_exchange=None if problem.limit("exchange") is None else saving,
            costs=costs.to_dict("index"),
            upkeep=upkeep(study, audit.design),
            bill=_bill(audit, usual.net_import if usual else None),
            business_as_usual=usual.figures if usual else None,
            cost_of_guarantee=None,
            horizon=horizon_figures(study, problem, n),
            islanding=islanding_figures(problem, audit.run.design),
            existing_violations=self.existing_violations,
            checks=audit.checks,
            observations=audit.observations,
            planning=None,
            notes=notes + (self.circuit.notes if self.circuit else []),
        )
        add_business_case(figures, audit, study, usual)
        return figures

    def _under_load_following(self, audit: Audit, notes: list[str]) -> dict[str, Any] | None:
        """What a plan that counts on foresight comes to without it."""
        if self.study.controller != "optimal" or not counts_on_foresight(self.every_step, audit.design):
            return None
        try:
            with self.timings.of("compare"):
                return under_load_following(self.every_step, self.study, audit)
        except InputError:
            notes.append(Caveat("The dispatch foresees the whole year, and load following cannot run these units."))
            return None

    def result_of(self, audit: Audit, figures: Summary, search: Search | None) -> Result:
        n, units, assets = audit.network, audit.problem.units, assets_of(audit.network)
        capacity = capacity_of(
            assets, 1e3 * n.generators.p_nom.get(IMPORT, 0.0), units.technology[units.planned].unique()
        )
        summary = summarise(figures, search, capacity, self.study, self.inputs, self.timings)
        finish_network(audit.problem, n, figures["annual_cost"])
        return Result(n, summary, assets, audit.islands)


def _bill(audit: Audit, usual_import: np.ndarray | None) -> dict[str, Any] | None:
    if (billing := audit.problem.billing) is None:
        return None
    before = None if usual_import is None else bill_figures(bills_by_year(audit.problem, usual_import)[0])
    after = bill_figures(bills_by_year(audit.problem, net_import(audit.network.generators_t.p))[0])
    return {"tariff": billing.tariff.name, "before": before, "after": after}
