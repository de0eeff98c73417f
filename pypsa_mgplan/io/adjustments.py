"""Two small changes to an imported network's impedances. Each is made only where needed, and returns its note."""

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pypsa_mgplan.errors import listing
from pypsa_mgplan.grid.ac_flow import ac_flow
from pypsa_mgplan.grid.attributes import UNITS, active
from pypsa_mgplan.grid.feeder import Feeder

_NEWTON_MARGIN = 12  # one regulator diverges at 2; this leaves room for three in series
_SCALES = (0.02, 0.2)  # an impedance changes by a share between these, or not at all


def static_voltages(n: pypsa.Network, loads: pd.Series | None = None) -> pd.Series:
    """Our AC voltages at the network's static set points, or with other complex `loads`."""
    feeder = Feeder.of(n)
    injection = np.zeros(len(feeder.buses), complex)
    for component in ("Load", *UNITS):
        rows = active(n, component)
        set_point = rows.p_set.fillna(0.0) + 1j * rows.q_set
        power = loads[rows.index] if component == "Load" and loads is not None else set_point
        injection += feeder.placing(rows.bus) @ (rows.sign * power).to_numpy(complex)
    return pd.Series(ac_flow(feeder, injection[None, :]).voltage[0], feeder.buses)


def soften_regulators(n: pypsa.Network) -> list[str]:
    """Give a nearly ideal regulator enough reactance for `n.pf()`, and trim its tap to the same voltage.

    PyPSA starts from 1 pu everywhere. A boost d across an impedance z then looks like a source of d² / z, which
    throws Newton's method off unless it is small against the admittance of the path from the grid.
    """
    feeder, transformers = Feeder.of(n), n.transformers
    ends = feeder.bus0[feeder.closed], feeder.bus1[feeder.closed]
    graph = sparse.csr_array((np.abs(feeder.impedance[feeder.closed]), ends), shape=(len(feeder.buses),) * 2)
    path = pd.Series(dijkstra(graph, directed=False, indices=list(feeder.sources), min_only=True), feeder.buses)
    upstream = np.minimum(transformers.bus0.map(path), transformers.bus1.map(path)).astype(float)
    needed = _NEWTON_MARGIN * (1 / transformers.tap_ratio - 1) ** 2 * upstream * transformers.s_nom
    stiff = transformers.index[np.isfinite(needed) & (needed > np.hypot(transformers.r, transformers.x))]
    if stiff.empty:
        return []

    def boosts() -> np.ndarray:
        voltages = static_voltages(n)
        return voltages[transformers.bus1[stiff]].to_numpy() / voltages[transformers.bus0[stiff]].to_numpy()

    before = boosts()
    transformers.loc[stiff, "x"] = needed[stiff]
    trim = np.nan_to_num(boosts() / before, nan=1.0)
    transformers.loc[stiff, ["tap_ratio", "tap_min", "tap_max", "tap_step"]] *= trim[:, None]
    return [f"So that n.pf() converges, regulator {listing(stiff)} has more reactance, and a tap trimmed to match."]


def allow_for_load_relief(n: pypsa.Network, solved_loads: pd.Series) -> list[str]:
    """Scale impedances so that the nominal loads cause the drops that the `solved_loads` do.

    A load that draws less at a low voltage limits its own drop. Ours draw constant power, and must keep their size.
    """
    feeder = Feeder.of(n)
    nominal, solved = (static_voltages(n, loads).to_numpy() for loads in (None, solved_loads))
    ours, wanted = (voltage[feeder.bus0] / feeder.tap - voltage[feeder.bus1] for voltage in (nominal, solved))
    scale = np.divide(wanted, ours, out=np.ones(len(ours)), where=feeder.closed & (np.abs(ours) > 1e-4))
    chosen = (np.abs(scale - 1) > _SCALES[0]) & (np.abs(scale - 1) < _SCALES[1]) & ~feeder.regulator
    if not chosen.any():
        return []
    for component in ("Line", "Transformer"):
        rows = chosen & (feeder.components == component)
        n.c[component].static.loc[feeder.names[rows], ["r", "x"]] *= scale[rows, None]
    return [
        f"Loads beyond {listing(feeder.names[chosen])} vary with their voltage. To match the drop at nominal load, "
        f"the impedance there is changed by up to {np.abs(scale[chosen] - 1).max():.0%}."
    ]
