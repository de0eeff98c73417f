"""The audit of what is built, and where, against the limits of each technology."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.model.problem import Problem


def check_siting(problem: Problem, built: pd.DataFrame) -> Verdict:
    """`built` has the `technology`, `bus` and `p_nom` of each new installation."""
    count, buses = len(built), built.bus.nunique()
    faults = list(_faults(problem, built))
    fine = f"{count:,} installation{'s' * (count != 1)} at {buses:,} bus{'es' * (buses != 1)}"
    finding = " ".join(faults[:3]) or f"The plan has {fine}, and keeps every limit on sizes and sites."
    return verdict(not faults, finding, installations=count, buses=buses)


def _faults(problem: Problem, built: pd.DataFrame) -> Iterator[str]:
    sites = (
        problem.units[problem.units.extendable].drop_duplicates(["technology", "bus"]).set_index(["technology", "bus"])
    )
    whole_units: dict[str, float] = {}
    for (technology, bus), mw in built.groupby(["technology", "bus"]).p_nom.sum().items():
        what = f"'{technology}' has {1e3 * mw:,.1f} kW at bus '{bus}'"
        if (technology, bus) not in sites.index:
            yield f"{what}, where it may not stand."
            continue
        site = sites.loc[technology, bus]
        if mw < site.site_min - problem.tolerance_mw:
            yield f"{what}, below its min_kw."
        if site.p_nom_mod:
            whole_units[bus] = whole_units.get(bus, 0) + (count := np.round(mw / site.p_nom_mod))
            if abs(mw - count * site.p_nom_mod) > problem.tolerance_mw:
                yield f"{what}, which is no whole number of units."
    most = problem.units[problem.units.extendable].drop_duplicates("prototype").groupby("technology").p_nom_max.sum()
    for technology, mw in built.groupby("technology").p_nom.sum().items():
        if mw > most.get(technology, np.inf) + problem.tolerance_mw:
            yield f"'{technology}' has {1e3 * mw:,.1f} kW in all, above its limit of {1e3 * most[technology]:,.1f}."
    for bus, count in whole_units.items():
        if count > (problem.max_units_per_bus or np.inf):
            yield f"Bus '{bus}' has {count:.0f} new units, above max_units_per_bus."
