"""Which planner a study gets."""

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.planners.base import Planner
from pypsa_mgplan.planners.greenfield.planner import GreenfieldPlanner, HourlyGreenfieldPlanner
from pypsa_mgplan.planners.least_cost.planner import DesignPlanner, LeastCostPlanner, RuleDesignPlanner, RulePlanner
from pypsa_mgplan.planners.pareto.planner import ParetoPlanner
from pypsa_mgplan.planners.robust.planner import RobustPlanner


def planner_for(study: Study) -> type[Planner]:
    if study.greenfield is not None:
        return GreenfieldPlanner if study.profiles is None else HourlyGreenfieldPlanner
    if study.pareto is not None:
        return ParetoPlanner
    if study.uncertainty:
        return RobustPlanner
    if study.controller != "optimal":
        return RulePlanner if study.design is None else RuleDesignPlanner
    return LeastCostPlanner if study.design is None else DesignPlanner
