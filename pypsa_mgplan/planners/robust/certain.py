"""The robust planner on certain data. Over many years with voltage limits it is far quicker than one large model."""

from pypsa_mgplan.network.problem import Problem
from pypsa_mgplan.network.uncertainty import Uncertainty
from pypsa_mgplan.planners.operation import Operation
from pypsa_mgplan.planners.program import Effort
from pypsa_mgplan.planners.robust.columns import unsupported
from pypsa_mgplan.planners.robust.generation import robust_plan
from pypsa_mgplan.planners.sizing import Focus, Plan


def suits(problem: Problem) -> bool:
    return len(problem.years) > 1 and problem.limits is not None and unsupported(problem) is None


def least_cost_by_year(problem: Problem, effort: Effort, focus: Focus) -> Plan:
    plan = robust_plan(Uncertainty(problem), effort, focus)
    operation = Operation(problem, plan.worst.design)
    outcome = operation.solve(Effort(effort.gap / 100))
    return Plan(operation.design, outcome.schedule, outcome.cost, plan.lower, outcome.exchange_price, plan.islands)
