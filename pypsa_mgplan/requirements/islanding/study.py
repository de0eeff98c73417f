"""The guarantee that a study's `islanding` section asks for."""

from dataclasses import replace

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.grid.islands.guarantee import Guarantee, make_guarantee
from pypsa_mgplan.model.boundary import require_inside
from pypsa_mgplan.model.problem import Problem


def guarantee_of(problem: Problem, study: Study) -> Guarantee:
    n, feeder, islanding = problem.network, problem.feeder, study.islanding
    assert islanding is not None
    critical = islanding.critical_buses
    if critical is None and len(n.buses) == 1 and not n.loads.critical_share.any():
        critical = list(n.buses.index)
    settings = islanding.model_dump(include={"formation", "max_islands", "duration_hours", "ride_through"})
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
    return replace(guarantee, ccg=searching and (islanding.algorithm == "ccg" or not guarantee.radial))
