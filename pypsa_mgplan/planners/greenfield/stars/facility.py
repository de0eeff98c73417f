"""Sites and their sizes by a facility-location MILP, which also bounds the cost of any allocation."""

from typing import NamedTuple

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from pypsa_mgplan.errors import NoPlanError
from pypsa_mgplan.planners.greenfield.sources import TRANSFORMERS_KVA
from pypsa_mgplan.planners.greenfield.stars.model import Stars
from pypsa_mgplan.solvers.matrix import Matrix
from pypsa_mgplan.solvers.program import SolverOptions

_MOST_NODES = 300  # a limit in seconds would make the plan depend on the machine


class Sizes(NamedTuple):
    steps: np.ndarray  # by site
    share: np.ndarray  # of each point's load, by site
    bound: float


def size_sites(stars: Stars, options: SolverOptions) -> Sizes:
    """A relaxation: a load may be split among sites, and each kW travels straight, at the least price per metre."""
    matrix = Matrix(_model(stars))
    solution = matrix.program.solve(options, mip_max_nodes=_MOST_NODES)
    if solution.values is None:
        raise NoPlanError("No sites were chosen within solver.time_limit_s. Raise it, or gather loads with block_m.")
    steps, share = (matrix.read(name, solution.values).to_numpy() for name in ("steps", "share"))
    return Sizes(steps, np.where(stars.reach, share, 0.0), solution.bound)


def _model(stars: Stars) -> linopy.Model:
    rules, offers, m = stars.rules, stars.offers, linopy.Model(force_dim_names=True)
    point, site = pd.RangeIndex(len(stars.area.kw), name="point"), pd.RangeIndex(len(offers.core), name="site")

    def by(values: np.ndarray, *axes: pd.Index) -> xr.DataArray:
        return xr.DataArray(values.astype(float), axes)

    kw, core = by(stars.area.kw, point), by(offers.core, site)
    most_steps = by(np.minimum(stars.max_steps, np.ceil(stars.area.kw @ stars.reach / stars.load_per_step) + 1), site)
    opened = m.add_variables(coords=[site], name="opened", binary=True)
    steps = m.add_variables(0, most_steps, name="steps", integer=True)
    share = m.add_variables(0, by(stars.reach, point, site), name="share")
    left_out = m.add_variables(0, 1, coords=[point], name="left_out")
    kva = m.add_variables(0, coords=[site], name="kva")
    load = (kw * share).sum("point")
    linked = xr.DataArray(stars.linked.astype(float), [site.rename("source"), site])

    m.add_constraints(share.sum("site") + left_out == 1, name="served")
    m.add_constraints(share <= opened, name="from_opened", mask=by(stars.reach, point, site) > 0)
    m.add_constraints(load <= by(stars.load_per_step, site) * steps, name="capacity")
    m.add_constraints(steps <= most_steps * opened, name="most_steps")
    m.add_constraints(steps >= opened, name="least_steps")
    m.add_constraints((linked * opened).sum("site").rename(source="site") >= opened, name="core_in_reach")
    m.add_constraints(kva >= TRANSFORMERS_KVA[0] * core * opened, name="least_transformer")
    m.add_constraints(rules.utilisation * kva >= core * load, name="transformer")
    m.add_objective(
        (by(offers.price * offers.step_kw, site) * steps).sum()
        + rules.recovery * (rules.microgrid_cost * core * opened + rules.transformer_per_kva * kva).sum()
        + (rules.carry_price * kw * by(stars.distance, point, site) * share).sum()
        + (by(stars.penalty, point) * left_out).sum()
    )
    return m
