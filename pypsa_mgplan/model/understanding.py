"""What was understood of a study's data, in figures that show a misread file at a glance."""

from typing import Any

from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.model.problem import Problem


def of_problem(problem: Problem) -> dict[str, Any]:
    """Before any typical days, growth or uncertainty."""
    n, guarantee = problem.network, problem.guarantee
    renewables = n.generators.carrier[n.generators.kind == "renewable"]
    available = series(n, "Generator", "p_max_pu")[renewables.index]
    return {
        "start": f"{n.snapshots[0]:%Y-%m-%d %H:%M}",
        "end": f"{n.snapshots[-1]:%Y-%m-%d %H:%M}",
        "steps": len(n.snapshots),
        "step_minutes": 60 * problem.step_hours,
        "peak_load_kw": 1e3 * problem.total_load.max(),
        "peak_time": problem.when(int(problem.total_load.argmax())),
        "demand_kwh": 1e3 * problem.demand,
        "capacity_factors": (problem.weights @ available / problem.weights.sum()).groupby(renewables).mean().to_dict(),
        "buses": len(n.buses),
        "branches": int(problem.feeder.closed.sum()),
        "critical_buses": 0 if guarantee is None else int(guarantee.critical.sum()),
        "critical_load_kw": 0.0 if guarantee is None else 1e3 * guarantee.peak.real.sum(),
    }
