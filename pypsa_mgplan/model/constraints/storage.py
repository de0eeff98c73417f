"""What storage needs beyond PyPSA's own equations."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.model.constraints.ratings import ratings
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.solvers.algebra import Expression, numbered, over, pick, product, selection


def define_energy_capacity(n: pypsa.Network, energy_cost: dict[str, float]) -> None:
    """Size energy apart from power: state of charge ≤ e_nom, at `energy_cost` per MWh."""
    m, names = n.model, pd.Index(list(energy_cost), name="name")
    e_nom = m.add_variables(0, coords=[names], name="StorageUnit-e_nom")
    level = pick(m["StorageUnit-state_of_charge"], "name", names, names)
    m.add_constraints(level - e_nom <= 0, name="StorageUnit-e_nom-upper")
    m.objective += (e_nom * over(list(energy_cost.values()), names)).sum()


def energy_capacity(n: pypsa.Network) -> Expression:
    """The usable MWh of each storage unit."""
    names = n.storage_units.index.rename("name")
    p_nom = ratings(n, pd.DataFrame({"component": "StorageUnit", "name": names}), names)
    if "StorageUnit-e_nom" not in n.model.variables:
        return p_nom * over(n.storage_units.max_hours, names)
    e_nom = n.model["StorageUnit-e_nom"]
    tied = ~names.isin(e_nom.indexes["name"])
    return p_nom * over(n.storage_units.max_hours * tied, names) + pick(e_nom, "name", names, names)


def define_typical_day_storage(n: pypsa.Network, problem: Problem) -> None:
    """Give each typical day or year its own starting level, and stop days of unequal weight from making energy.

    PyPSA chains the state of charge through all snapshots, so a rare sunny day could fill a common dark one.
    """
    m, steps = n.model, problem.cycle
    level = m["StorageUnit-state_of_charge"]
    time, names = level.indexes["snapshot"], level.indexes["name"]
    days = numbered("day", len(time) // steps)
    last = np.arange(1, len(days) + 1) * steps - 1

    start = m.add_variables(0, coords=[days, names], name="TypicalDay-start")
    end, previous_end = (product(selection(at, len(time)), level, "snapshot", days) for at in (last, np.roll(last, 1)))
    first_steps = selection(last + 1 - steps, len(time)).T
    retained = over((1 - n.storage_units.standing_loss) ** problem.step_hours, names)
    balance = m.constraints["StorageUnit-energy_balance"]
    balance.update(lhs=balance.lhs + product(first_steps, (start - previous_end) * retained, "day", time))

    if problem.link_days and problem.calendar is not None:
        _define_day_linking(n, problem, start, end)
    else:
        m.add_constraints(end - start == 0, name="TypicalDay-cyclic")


def _define_day_linking(n: pypsa.Network, problem: Problem, start: Expression, end: Expression) -> None:
    """Carry a level along the real calendar; each day adds its typical day's swing to it."""
    m, level = n.model, n.model["StorageUnit-state_of_charge"]
    time, names, days = level.indexes["snapshot"], level.indexes["name"], start.indexes["day"]
    calendar = np.asarray(problem.calendar)
    dates = numbered("date", len(calendar))
    day_of_step = np.arange(len(time)) // problem.steps_per_day

    highest, lowest = (m.add_variables(0, coords=[days, names], name=f"TypicalDay-{k}") for k in ("highest", "lowest"))
    m.add_constraints(pick(highest, "day", day_of_step, time) - level >= 0, name="TypicalDay-highest")
    m.add_constraints(pick(lowest, "day", day_of_step, time) - level <= 0, name="TypicalDay-lowest")

    carried = m.add_variables(0, coords=[dates, names], name="Calendar-level")
    offset = carried - pick(start, "day", calendar, dates)
    tomorrow = pick(carried, "date", np.roll(dates, -1), dates)
    m.add_constraints(offset + pick(end, "day", calendar, dates) - tomorrow == 0, name="Calendar-balance")
    m.add_constraints(offset + pick(highest, "day", calendar, dates) - energy_capacity(n) <= 0, name="Calendar-upper")
    m.add_constraints(offset + pick(lowest, "day", calendar, dates) >= 0, name="Calendar-lower")


def define_reserve(n: pypsa.Network, reserve: object) -> None:
    """Each storage unit keeps `reserve` MWh, a number or an expression by name, at all times."""
    n.model.add_constraints(n.model["StorageUnit-state_of_charge"] - reserve >= 0, name="StorageUnit-reserve")
