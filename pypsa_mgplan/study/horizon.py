"""The years on which a study with a `horizon` is planned and checked."""

from pypsa_mgplan.network.horizon import over_years
from pypsa_mgplan.network.problem import Problem
from pypsa_mgplan.study.schema import Study
from pypsa_mgplan.study.technologies import horizon_of

_MOST_STEPS, _LEAST_YEARS = 44_000, 3
_STEPS_PER_NETWORK_STEP = 10  # about how much slower a step is to plan with voltages and ratings


def over_horizon(problem: Problem, study: Study, notes: list[str]) -> tuple[Problem, Problem | None]:
    """The problem over all years if they are few enough. If not, over some of them, and a relaxation for the bound."""
    if (horizon := horizon_of(study)) is None:
        return problem, None
    steps = len(problem.weights) * (1 if problem.limits is None else _STEPS_PER_NETWORK_STEP)
    count = max(_MOST_STEPS // steps, _LEAST_YEARS)
    years = horizon.spanned(count)
    if count >= horizon.years or not horizon.load_growth:
        return over_years(problem, years), None
    notes.append(
        f"Years {', '.join(map(str, years.numbers))} were run. The others are interpolated, which can only overstate "
        "their cost."
    )
    return over_years(problem, years), over_years(problem, horizon.averaged(count))
