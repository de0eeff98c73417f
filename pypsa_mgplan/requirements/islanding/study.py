"""The guarantee that a study's `islanding` section asks for."""

from dataclasses import replace

import pandas as pd

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.grid.islands.contingencies import lowest_load_anywhere
from pypsa_mgplan.grid.islands.guarantee import Guarantee, make_guarantee
from pypsa_mgplan.grid.units import single_units
from pypsa_mgplan.model.boundary import require_inside
from pypsa_mgplan.model.problem import Problem


def guarantee_of(problem: Problem, study: Study) -> Guarantee:
    n, feeder, islanding = problem.network, problem.feeder, study.islanding
    assert islanding is not None
    critical = islanding.critical_buses
    if critical is None and len(n.buses) == 1 and not n.loads.critical_share.any():
        critical = list(n.buses.index)
    settings = islanding.model_dump(
        include={"formation", "max_islands", "duration_hours", "ride_through", "spare_units"}
    )
    settings |= {"voltage_limits": study.voltage_limits, "energised": True}
    require_inside(n, critical, "islanding.critical_buses")
    n.loads.loc[n.loads.outside, "critical_share"] = 0.0
    within = problem.inside[feeder.bus0] & problem.inside[feeder.bus1]
    if len(beyond := feeder.names[~within].intersection(islanding.switches or [])):
        raise InputError(f"islanding.switches: {listing(beyond)} does not lie behind the boundary. Remove it.")
    # Every island is cut off at the boundary.
    feeder = replace(feeder, closed=feeder.closed & within)
    guarantee = make_guarantee(n, feeder, critical, islanding.switches, "islanding", **settings)
    n.loads["critical_share"] = guarantee.load_share
    if islanding.algorithm == "tree" and not guarantee.radial:
        raise InputError(
            "islanding.algorithm: 'tree' needs a radial feeder, but this one has a loop or a tie. Use 'ccg'."
        )
    sites = problem.units[problem.units.extendable]
    apart = sites[sites.sized_apart & (~sites.credit_stated | guarantee.ride_through)]
    if len(spread := apart.technology[apart.technology.duplicated()]):
        raise InputError(
            f"technologies.{spread.iloc[0]}: islanding cannot credit storage at several buses while its energy is "
            "sized apart. Give it hours, or one bus in buses."
        )
    searching = bool(guarantee.switches.any()) and guarantee.formation != "given"
    guarantee = replace(guarantee, ccg=searching and (islanding.algorithm == "ccg" or not guarantee.radial))
    _require_chances(problem.units)
    if guarantee.ccg and guarantee.max_islands > 1:
        _require_sets_to_run_anywhere(guarantee, problem.units)
    return guarantee


def _require_chances(units: pd.DataFrame) -> None:
    for column, valid, cure in (
        ("availability", units.availability.between(0, 1), "a share from 0 to 1"),
        ("failure_to_start", units.failure_to_start.between(0, 1), "a share from 0 to 1"),
        ("mttf_hours", units.mttf_hours > 0, "hours above 0, or leave it empty"),
    ):
        if not valid.all():
            raise InputError(f"network: the {column} of {listing(units['name'][~valid])} is out of range. Give {cure}.")


def _require_sets_to_run_anywhere(guarantee: Guarantee, units: pd.DataFrame) -> None:
    """The search over formations takes what each bus gives as fixed."""
    if not len(sets := units[(units.min_load > 0) & (units.p_nom_max > 0)]):
        return
    largest = sets.p_nom_max.where(sets.p_nom_mod == 0, sets.p_nom_mod).where(sets.extendable, single_units(sets)[1])
    lowest = lowest_load_anywhere(guarantee)
    if len(large := sets.technology[sets.min_load * largest > lowest + guarantee.tolerance_mw]):
        cure = "Set islanding.algorithm to tree" if guarantee.radial else "Open the loops, set formation to given"
        raise InputError(
            f"islanding: ccg, which a meshed feeder needs, cannot tell in which islands '{large.iloc[0]}' keeps its "
            f"min_load, as that may exceed the {1e3 * lowest:,.1f} kW of the lightest critical bus. {cure}, or give "
            "the sets a unit_kw whose minimum load is at most that."
        )
