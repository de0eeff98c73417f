"""Which profile each load follows, and at what size."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.network.attributes import series
from pypsa_mgplan.network.loads import PROFILE_FRAMES, is_large, total_load
from pypsa_mgplan.readers.profiles import Profiles
from pypsa_mgplan.study.schema import Study


def load_profile_names(study: Study) -> list[str]:
    """The study's profiles that loads may follow."""
    return list(dict.fromkeys(["load", *(study.load_profiles or {})]))


def required_load_profiles(study: Study, n: pypsa.Network, has_series: bool) -> list[str]:
    """Those of them that must exist."""
    return ["load"] * (not has_series)


def set_loads(n: pypsa.Network, study: Study, profiles: Profiles, one_site: bool, notes: list[str]) -> None:
    """Give each load its profile, and scale all of them to the study's coincident peak."""
    _require_sizes(n)
    load = profiles.values.get("load")
    static = ~n.loads.index.isin(n.loads_t.p_set.columns)
    if one_site:
        n.loads["p_set"] = load.max() / 1e3
        if study.peak_load_kw is None and load.max() <= 1:
            notes.append(f"The load peaks at {load.max():g} kW. If the profile is per unit, set peak_load_kw.")
    elif load is None and static.any():
        notes.append(f"There is no 'load' profile, so load {listing(n.loads.index[static])} is constant.")
    elif load is not None and study.profiles is not None and not static.any():
        notes.append("Every load has its own series in the network, so the 'load' profile is not used.")
    n.loads["profile"] = np.where(static & (load is not None), "load", "")
    if load is not None:
        for name in PROFILE_FRAMES.values():
            n.loads_t[name] = pd.DataFrame({"load": (load / load.max()).to_numpy()}, n.snapshots)
    if not is_large(n) or study.pareto or study.uncertainty:
        _spell_out(n)
    _scale(n, study.peak_load_kw)


def _require_sizes(n: pypsa.Network) -> None:
    for name in PROFILE_FRAMES:
        if len(blank := n.loads.index[n.loads[name].isna() & ~n.loads.index.isin(n.loads_t[name].columns)]):
            raise InputError(f"network: load {listing(blank)} has no p_set or q_set. Give it a number.")


def _scale(n: pypsa.Network, peak_kw: float | None) -> None:
    if (peak := total_load(n).max()) <= 0:
        raise InputError("network: there is no load to plan for. Give its loads a p_set in MW.")
    if peak_kw is not None:
        for name in PROFILE_FRAMES:
            n.loads[name] *= peak_kw / 1e3 / peak
            n.loads_t[name] *= peak_kw / 1e3 / peak


def _spell_out(n: pypsa.Network) -> None:
    """Give each load a series of its own, which is all that PyPSA itself reads."""
    p, q = series(n, "Load", "p_set"), series(n, "Load", "q_set")
    n.loads_t.p_set, n.loads_t.q_set = p, q.loc[:, q.any()]
    n.loads["p_set"], n.loads["q_set"], n.loads["profile"] = p.max(), q.max(), ""
    for name in PROFILE_FRAMES.values():
        n.loads_t.pop(name, None)
