"""The cure that ends each explanation of why no plan exists."""

import numpy as np

from pypsa_mgplan.model.problem import Problem


def size_limits(problem: Problem, useful: np.ndarray | np.bool = np.True_) -> str:
    """The keys that hold back what may be built."""
    sites = problem.units[problem.units.extendable & useful]
    if sites.empty:
        return "add a technology that can supply it (see island_credit, kvar_per_kw and grid_forming)"
    keys = []
    for technology, offered in sites.groupby("technology", sort=False):
        if offered.p_nom_max.iloc[0] < np.inf:
            keys.append(f"technologies.{technology}.{'max_units' if offered.p_nom_mod.iloc[0] else 'max_kw'}")
        if len(offered) < len(problem.feeder.buses):
            keys.append(f"technologies.{technology}.buses")
    if problem.max_units_per_bus is not None:
        keys.append("max_units_per_bus")
    return f"relax {' or '.join(keys)}" if keys else "add a technology that can supply it"
