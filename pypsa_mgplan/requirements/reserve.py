"""Operating reserve, as HOMER counts it. In each step:

    Σ available output + Σ storage offer + shed ≥ load + Σ share × (load, or a renewable's available output)

A set's rating counts only while it runs, and the grid's while it is up. Storage offers the least of its rating and of
what its energy can give for the step.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import require_known
from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.grid.units import IMPORT, UNIT_KINDS, UNSERVED, labels
from pypsa_mgplan.model.constraints.ratings import ratings, require_at_least
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.requirements.base import StudyRequirement
from pypsa_mgplan.solvers.algebra import Expression, over, product

RESERVE = "Reserve-operating"


class OperatingReserve(StudyRequirement):
    """Its `limit` is the share of the load. That of a renewable is in the generator's `reserve_share`."""

    key = check = "operating_reserve"
    constraint = RESERVE

    @classmethod
    def add_to(cls, problem: Problem, study: Study, inputs: Inputs) -> Problem:
        if not (shares := study.operating_reserve):
            return problem
        generators = problem.network.generators
        named = {name: t.profile or name for name, t in (study.technologies or {}).items()}
        profiles = generators.carrier.map(named).fillna(labels(generators))[generators.kind == "renewable"].dropna()
        # A usual setting names both, whichever the study has.
        require_known(shares, {"load", "pv", "wind", *profiles}, "profile", "operating_reserve")
        generators["reserve_share"] = profiles.map(shares).reindex(generators.index).astype(float).fillna(0.0)
        return replace(problem, requirements=(*problem.requirements, cls().with_limit(shares.get("load", 0.0))))

    def define(self, n: pypsa.Network, problem: Problem) -> None:
        m, generators = n.model, n.generators
        suppliers = generators[generators.kind.isin(UNIT_KINDS) | (generators.index == IMPORT)]
        per_mw = series(n, "Generator", "p_max_pu")[suppliers.index] * (1 - suppliers.reserve_share)
        unlimited = np.isinf(suppliers.p_nom) & ~suppliers.p_nom_extendable
        time = n.snapshots[~per_mw.loc[:, unlimited].any(axis=1)].rename("snapshot")
        if time.empty:
            return
        names = suppliers.index[~unlimited].rename("name")
        p_nom = ratings(n, pd.DataFrame({"component": "Generator", "name": names}), names)
        shed = generators.index[generators.kind == UNSERVED]
        total = m["Generator-p"].sel(snapshot=time, name=shed).sum("name") if len(shed) else 0
        total += product(per_mw.loc[time, names].to_numpy(), p_nom, "name", time) if len(names) else 0
        if len(n.storage_units):
            total += _storage_offer(n, problem).sel(snapshot=time).sum("name")
        require_at_least(n, total, over((1 + self.limit) * problem.total_load[time], time), RESERVE)

    def explain(self, missed: np.ndarray, problem: Problem) -> str:
        return f"operating_reserve asks for up to {1e3 * missed.max():,.0f} kW more than can be built. Lower it"


def _storage_offer(n: pypsa.Network, problem: Problem) -> Expression:
    m, storage = n.model, n.storage_units
    names, time = storage.index.rename("name"), n.snapshots.rename("snapshot")
    offer = m.add_variables(0, coords=[time, names], name="Reserve-storage")
    p_nom = ratings(n, pd.DataFrame({"component": "StorageUnit", "name": names}), names)
    most = over(series(n, "StorageUnit", "p_max_pu"), time, names)
    m.add_constraints(offer - p_nom * most <= 0, name="Reserve-storage-power")
    # What it could have given from the level at which the step began.
    level, given, taken = (m[f"StorageUnit-{name}"] for name in ("state_of_charge", "p_dispatch", "p_store"))
    per_mwh = over(storage.efficiency_dispatch / problem.step_hours, names)
    round_trip = over(storage.efficiency_dispatch * storage.efficiency_store, names)
    m.add_constraints(offer - level * per_mwh - given + taken * round_trip <= 0, name="Reserve-storage-energy")
    return offer.to_linexpr()
