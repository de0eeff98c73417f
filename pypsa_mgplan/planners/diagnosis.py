"""Why no plan exists: let one family of constraints give way at a time, and say which had to, and by how much."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pypsa_mgplan.network.guarantee import FORMING
from pypsa_mgplan.network.islands import Island, describe_island, totals
from pypsa_mgplan.network.problem import Problem
from pypsa_mgplan.planners.program import Effort, Matrix, Program, Solution

_MISSED = 1e-6
_FLOORS = {
    "Exchange-renewable_floor": "exchange.min_renewable_share",
    "Capacity-firm": "min_firm_share",
    "Capacity-installed": "min_installed_share",
}
_ANNUAL = {
    "Exchange-limit": ("exchange.max_share", "MWh of exchange"),
    "Emission-limit": ("emissions.max_t", "t of CO2"),
    "Unserved-limit": ("max_unserved_share", "MWh of unserved energy"),
}


def why_no_plan(
    problem: Problem,
    matrix: Matrix,
    solution: Solution,
    islands: Sequence[Island],
    congested: Sequence[Island],
    pairs: np.ndarray,
    effort: Effort,
) -> str:
    """`solution.values`, if there are any, miss the limits on operation least."""
    program, effort = matrix.program, replace(effort, gap=0.01)
    on_design = program.touching(matrix.column_mask(dimension="snapshot")) == 0
    needs = [f"Islanding-{quantity.name}" for quantity in problem.guarantee.quantities] if problem.guarantee else []
    capacity, islanding = matrix.row_mask(*needs, exact=True), matrix.row_mask("Islanding-")
    floors, forming = matrix.row_mask(*_FLOORS), matrix.row_mask("Site-forming")

    if _least_missed(program, on_design & ~islanding & ~floors, forming, effort):
        return (
            f"With no grid, the grid-forming units at bus '{problem.grid_bus}' cannot be large enough to hold the "
            f"voltage and give the reactive power. Set another grid.bus, or {_size_limits(problem)}."
        )
    if values := _least_missed(program, on_design & ~islanding, floors, effort):
        short, name = max((1e3 * values.missed[matrix.row_mask(name)].sum(), name) for name in _FLOORS)
        return f"{_FLOORS[name]} asks for {short:,.0f} kW more than can be built. Lower it, or {_size_limits(problem)}."
    if values := _least_missed(program, on_design & (capacity | ~islanding), capacity, effort):
        return _short_island(problem, islands, [values.missed[matrix.row_mask(name, exact=True)] for name in needs])
    ratings, drops = matrix.row_mask("Islanding-rating"), matrix.row_mask("Islanding-voltage_drop")
    if congested and (values := _least_missed(program, on_design, ratings | drops, effort)):
        return _congested_island(problem, congested, values.missed[drops], values.missed[ratings])
    return _operation(problem, matrix, solution, pairs, effort)


class _Miss:
    def __init__(self, program: Program, values: np.ndarray) -> None:
        activity = program.matrix @ values[: len(program.cost)]
        self.surplus = (activity - program.row_upper).clip(0)
        self.missed = (program.row_lower - activity).clip(0) + self.surplus


def _least_missed(program: Program, rows: np.ndarray, soft: np.ndarray, effort: Effort) -> _Miss | None:
    """Among `rows`, miss the `soft` ones as little as can be. None if they need not be missed, or that is no cure."""
    if not soft.any():
        return None
    part = replace(program, cost=0 * program.cost, offset=0.0).part(rows, slice(None))
    slack = part.slack(soft[rows])
    solution = part.with_columns(slack, np.ones(slack.shape[1])).solve(effort)
    return _Miss(program, solution.values) if solution.values is not None and solution.cost > _MISSED else None


def _short_island(problem: Problem, islands: Sequence[Island], missed: list[np.ndarray]) -> str:
    guarantee = problem.guarantee
    assert guarantee is not None
    short = np.array([row if len(row) else np.zeros(len(islands)) for row in missed]).T
    power = short[:, [quantity.kind != FORMING for quantity in guarantee.quantities]].sum(axis=1)
    worst = int(np.argmax(power if power.max() > _MISSED else short.sum(axis=1)))
    need, lacking = 1e3 * totals([islands[worst]], guarantee.needs)[0], short[worst] > _MISSED
    # What lacks in all says enough of what lacks on each phase.
    in_all = {own.kind for own, lacks in zip(guarantee.quantities, lacking, strict=True) if lacks and not own.phases}
    lacks = [
        quantity.in_words(f"{1e3 * short[worst, k]:,.1f} {('kW', 'kvar', '')[quantity.kind]} of its {need[k]:,.1f}")
        for k, quantity in enumerate(guarantee.quantities)
        if lacking[k] and not (quantity.phases and quantity.kind in in_all)
    ]
    useful = guarantee.offers_per_mw(problem.units)[:, lacking].any(axis=1)
    cure = _size_limits(problem, useful)
    if guarantee.max_islands > 1 and guarantee.formation != "given":
        cure += ", or lower islanding.max_islands"
    island = describe_island(islands[worst], guarantee.critical)
    return f"At best, {island} lacks {' and '.join(lacks)}. To mend it, {cure}."


def _congested_island(problem: Problem, islands: Sequence[Island], drops: np.ndarray, ratings: np.ndarray) -> str:
    assert problem.guarantee is not None
    owner = np.repeat(np.arange(len(islands)), [len(island.nodes) - 1 for island in islands])
    if drops.max() > _MISSED:
        worst = int(np.bincount(owner, drops).argmax())
        island = describe_island(islands[worst], problem.guarantee.critical)
        short = drops[owner == worst].sum() / 2
        return f"At best, {island} needs {short:.4f} pu more room. Widen voltage_limits, or {_size_limits(problem)}."
    island = describe_island(islands[-1], problem.guarantee.critical)
    return (
        f"At best, a line is overloaded by {1e3 * ratings.max():,.1f} kVA when {island} is served. "
        f"Raise its s_nom, or {_size_limits(problem)}."
    )


def _operation(problem: Problem, matrix: Matrix, solution: Solution, pairs: np.ndarray, effort: Effort) -> str:
    program, everything = matrix.program, np.ones(len(matrix.program.row_upper), bool)
    balance, network, annual = (
        matrix.row_mask("Bus-nodal_balance"),
        matrix.row_mask("Network-limit"),
        matrix.row_mask(*_ANNUAL),
    )
    miss = _Miss(program, solution.values) if solution.values is not None else None
    for rows, soft in ((~network & ~annual, balance), (~annual, network), (everything, annual)):
        miss = miss or _least_missed(program, rows, soft, effort)
    if miss is None:
        return "The requirements conflict with each other or with the limits on sizes. Relax them one at a time."

    if (missed := miss.missed[balance]).max() > _MISSED:
        step = int(missed.argmax())
        amount, more = f"{1e3 * missed[step]:,.1f} kW at {problem.when(step)}", np.count_nonzero(missed > _MISSED) - 1
        if miss.surplus[balance][step] > 0:
            return f"Generation that must run exceeds what can be used by {amount}. Allow export or storage."
        return (
            f"At best, supply falls short by {amount}, and at {more:,} more steps. "
            f"Price shedding with unserved_per_kwh, raise grid.capacity_kw, or {_size_limits(problem)}."
        )
    if network.any() and (missed := miss.missed[network]).max() > _MISSED and problem.limits is not None:
        step, limit = pairs[missed.argmax()]
        return (
            f"No siting keeps {problem.limits.describe(limit)} at {problem.when(step)}; "
            f"about {1e3 * missed.max():,.0f} kW of relief is missing. "
            "If the feeder is out of limits today, set existing_violations to tolerate. "
            f"Otherwise widen voltage_limits, raise the rating, or {_size_limits(problem)}."
        )
    name = max(_ANNUAL, key=lambda name: miss.missed[matrix.row_mask(name)].sum())
    (key, what), row = _ANNUAL[name], matrix.row_mask(name)
    most, least = program.row_upper[row][0], program.row_upper[row][0] + miss.missed[row][0]
    share = f" ({least / problem.demand:.1%} of demand)" if "share" in key else ""
    return (
        f"{key} allows {most:,.1f} {what} a year, but the least is about {least:,.1f}{share}. "
        f"Raise it, or {_size_limits(problem)}."
    )


def _size_limits(problem: Problem, useful: np.ndarray | np.bool = np.True_) -> str:
    """The keys that hold back what may be built."""
    sites = problem.units[problem.units.extendable & useful]
    if sites.empty:
        return "add a technology that can supply it (see island_credit, kvar_per_kw and grid_forming)"
    keys = []
    for technology, own in sites.groupby("technology", sort=False):
        if own.p_nom_max.iloc[0] < np.inf:
            keys.append(f"technologies.{technology}.{'max_units' if own.p_nom_mod.iloc[0] else 'max_kw'}")
        if len(own) < len(problem.feeder.buses):
            keys.append(f"technologies.{technology}.buses")
    if problem.max_units_per_bus is not None:
        keys.append("max_units_per_bus")
    return f"relax {' or '.join(keys)}" if keys else "add a technology that can supply it"
