"""A plan beside that of the same study without its islanding guarantee."""

from dataclasses import replace
from typing import Any

from pypsa_mgplan.clock import OutOfTimeError
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import NoPlanError
from pypsa_mgplan.grid.loads import LARGE_BUSES
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.planners.least_cost.hosting import hosted_plan
from pypsa_mgplan.planners.least_cost.lazy_limits import least_cost
from pypsa_mgplan.planners.least_cost.operated import as_operated
from pypsa_mgplan.planners.network.business_as_usual import time_left
from pypsa_mgplan.planners.network.sizing import ActiveSet, Plan


def cost_of_guarantee(plan: Plan, planned_on: Problem, study: Study) -> dict[str, Any] | None:
    """Both costs are those of the planning model, so that they differ by the guarantee alone."""
    if planned_on.guarantee is None:
        return None
    try:
        unguaranteed, options = replace(planned_on, guarantee=None), time_left(study)
        large = len(unguaranteed.feeder.buses) > LARGE_BUSES and unguaranteed.limits is not None
        hosted = hosted_plan(unguaranteed, options, ActiveSet(), "near_source") if large else None
        without = hosted[0] if hosted else least_cost(unguaranteed, options, ActiveSet())
        without = as_operated(unguaranteed, study, without, ActiveSet(), options)
    except OutOfTimeError:
        raise
    except NoPlanError:
        return None
    # The plan itself is one for that study too, and is the better where both searches stopped within their gap.
    without = min(without, plan, key=lambda candidate: candidate.cost)
    built = without.design.units[without.design.units.planned]
    return {
        "annual_cost": plan.cost - without.cost,
        "annual_cost_without": without.cost,
        "capacity_kw_without": (1e3 * built.p_nom.groupby(built.technology).sum()).to_dict(),
    }
