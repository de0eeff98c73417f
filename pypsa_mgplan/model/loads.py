"""Which profile each load follows, and at what size.

The first of these that a load has decides: its group in `load_profiles`, its own series in the network, the study's
`load` profile, its shape in the network, the bundled year's load. Failing all of them it is constant.
"""

import re

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import Caveat, InputError, listing, suggestion
from pypsa_mgplan.grid.attributes import attribute, series
from pypsa_mgplan.grid.loads import PROFILE_FRAMES, is_large, load_power, total_load
from pypsa_mgplan.io.timeseries.profiles import Profiles
from pypsa_mgplan.io.timeseries.series import HOUR, minutes
from pypsa_mgplan.model.load_shapes import ImportedShape, drop_load_shapes, load_shapes
from pypsa_mgplan.model.tariff import energy_prices, has_weekends


def load_profile_names(study: Study) -> list[str]:
    """The study's profiles that loads may follow."""
    return list(dict.fromkeys(["load", *(study.load_profiles or {})]))


def required_load_profiles(study: Study, n: pypsa.Network, has_series: bool) -> list[str]:
    """Those of them that must exist."""
    named = list(study.load_profiles or {})
    if study.profiles is None and (absent := [name for name in named if name != "load"]):
        raise InputError(f"load_profiles: there is no profile {listing(absent)}. Name a table with it in profiles.")
    shaped = _following(n, {name: shape for name, shape in load_shapes(n).items() if shape.varies})
    covered = has_series or shaped.any() or (_groups(n, study) != "").all()
    return list(dict.fromkeys(["load"] * (not covered) + named))


def set_loads(n: pypsa.Network, study: Study, profiles: Profiles, one_site: bool, notes: list[str]) -> None:
    """Give each load its profile, and scale all of them to the study's coincident peak."""
    _require_sizes(n)
    load, groups = profiles.values.get("load"), _groups(n, study)
    if one_site:
        peak_kw = profiles.values[groups.iloc[0] or "load"].max()
        n.loads["p_set"] = peak_kw / 1e3
        if not (study.peak_load_kw or study.billed_load) and peak_kw <= 1:
            notes.append(f"The load peaks at {peak_kw:g} kW. If the profile is per unit, set peak_load_kw.")
    has_series = _has_series(n)
    if (replaced := has_series & (groups != "")).any():
        _reduce_to_peak(n, replaced)
        notes.append(f"load_profiles replaces the series of load {listing(n.loads.index[replaced])}, at the same peak.")
    free = ~has_series & (groups == "")
    stated = load is not None and study.profiles is not None
    if stated and not free.any() and not (groups == "load").any():
        reason = "its own series in the network" if has_series.all() else "another profile"
        notes.append(f"Every load has {reason}, so the 'load' profile is not used.")

    _raise_to_shape_peaks(n, ~has_series & (stated | ~free), notes)
    shapes = _shapes_to_follow(n, free, stated, notes)
    named, shaped = attribute(n, "Load", "profile"), free & _following(n, shapes)
    fixed = free & n.loads.index.isin(n.meta.get("import", {}).get("fixed_loads", [])) & bool(shapes)
    rest = free & ~shaped & ~fixed
    n.loads["profile"] = named.where(has_series & ~replaced & ~n.loads.index.isin(n.loads_t.p_set.columns), "")
    for name, frame in _shared(n).items():
        n.loads_t[name] = frame.loc[:, frame.columns.isin(n.loads.profile)]

    followed = [(name, groups == name, _per_unit(profiles.values[name])) for name in study.load_profiles or {}]
    for name, members, _ in followed:
        notes.append(f"The '{name}' profile is followed by load {listing(n.loads.index[members])}.")
    by_weekday = has_weekends(study) or any(isinstance(price, str) for price in energy_prices(study).values())
    for name, shape in shapes.items():
        followed.append((name, shaped & (named == name), shape.on_steps(profiles, by_weekday)))
    _note_shapes(shapes, profiles, by_weekday, notes)
    if fixed.any():
        notes.append(f"Load {listing(n.loads.index[fixed])} is fixed in the circuit, and stays constant.")
    if load is None and rest.any():
        lack = " and it has no shape" if shapes else ""
        notes.append(f"There is no 'load' profile{lack}, so load {listing(n.loads.index[rest])} is constant.")
    elif shapes and rest.any():
        notes.append(f"Load {listing(n.loads.index[rest])} has no shape, and follows the bundled year's load.")
    if load is not None:
        followed.append(("load", rest, _per_unit(load)))
    # With a profile of their own, constant loads stay so when the result is planned on again.
    followed.append(("constant", fixed | (rest & (load is None)), np.ones((len(n.snapshots), 2))))
    _follow(n, followed)
    drop_load_shapes(n)

    if not is_large(n) or study.pareto or study.uncertainty:
        _spell_out(n)
    if one_site and study.only_sells and not total_load(n).any():
        notes.append("The load is 0 throughout, so the plant sells all that it makes.")
        return
    _scale(n, study.peak_load_kw)
    if study.billed_load and load is not None and not one_site:
        _scale_to_bills(n, load.to_numpy(), notes)
    if n.snapshot_weightings.generators @ total_load(n) <= 0:
        notes.append(
            Caveat(
                "The network's loads give more energy than they draw, so shares of demand and costs per kWh mean "
                "nothing. Give the generation as a generator."
            )
        )


def _require_sizes(n: pypsa.Network) -> None:
    for name in PROFILE_FRAMES:
        if len(blank := n.loads.index[n.loads[name].isna() & ~n.loads.index.isin(n.loads_t[name].columns)]):
            raise InputError(f"network: load {listing(blank)} has no p_set or q_set. Give it a number.")


def _groups(n: pypsa.Network, study: Study) -> pd.Series:
    """By load, the profile that `load_profiles` gives it, or an empty name."""
    groups = pd.Series("", n.loads.index, object)
    if not study.load_profiles:
        return groups
    labels = pd.concat([n.loads.index.to_series(), n.loads.bus, attribute(n, "Load", "profile")])
    labels = labels[labels != ""].astype(object)
    for name, patterns in study.load_profiles.items():
        if not patterns:
            raise InputError(f"load_profiles.{name}: the list is empty. Name the loads that follow it, or remove it.")
        for pattern in patterns:
            members = _matching(labels, pattern)
            if members.empty:
                raise InputError(
                    f"load_profiles.{name}: '{pattern}' matches no load, no bus with a load and no load shape. "
                    f"{suggestion(pattern, labels.unique())}"
                )
            if len(taken := groups[members][~groups[members].isin(["", name])]):
                raise InputError(
                    f"load_profiles: load {listing(taken.index[taken == taken.iloc[0]])} is under both "
                    f"'{taken.iloc[0]}' and '{name}'. A load follows one profile, so narrow '{pattern}' or the other."
                )
            groups[members] = name
    return groups


def _matching(labels: pd.Series, pattern: str) -> pd.Index:
    """The loads with such a label. Failing that, letter case is ignored, as OpenDSS ignores it."""
    expression = ".*".join(map(re.escape, re.split(r"\*+", pattern)))
    matches = labels.str.fullmatch(expression)
    return labels.index[matches if matches.any() else labels.str.fullmatch(expression, case=False)].unique()


def _shared(n: pypsa.Network) -> dict[str, pd.DataFrame]:
    """The profiles that the loads share, which a large result brings along."""
    return {name: n.loads_t.get(name, n.loads_t.p_set.iloc[:, :0]) for name in PROFILE_FRAMES.values()}


def _has_series(n: pypsa.Network) -> pd.Series:
    return attribute(n, "Load", "profile").isin(_shared(n)["p_pu"].columns) | n.loads.index.isin(
        n.loads_t.p_set.columns
    )


def _reduce_to_peak(n: pypsa.Network, loads: pd.Series) -> None:
    """Replace the series of these loads by the power that each draws at its own peak."""
    power, rows = load_power(n), np.flatnonzero(loads)
    peaks = np.array([(drawn := power.rows(np.array([row])).total())[drawn.real.argmax()] for row in rows])
    for name, size in zip(PROFILE_FRAMES, (peaks.real, peaks.imag), strict=True):
        n.loads.loc[loads, name] = size
        n.loads_t[name] = n.loads_t[name].drop(columns=n.loads.index[rows], errors="ignore")


def _following(n: pypsa.Network, shapes: dict[str, ImportedShape]) -> pd.Series:
    """Which loads have one of these shapes, and are not fixed."""
    fixed = n.loads.index.isin(n.meta.get("import", {}).get("fixed_loads", []))
    return attribute(n, "Load", "profile").isin(list(shapes)) & ~fixed


def _raise_to_shape_peaks(n: pypsa.Network, overruled: pd.Series, notes: list[str]) -> None:
    """A load of 1 kW whose shape rises to 40 is a load of 40 kW, also under a profile that peaks at 1."""
    shapes, named = load_shapes(n), attribute(n, "Load", "profile")
    named = named[overruled & _following(n, shapes)]
    # Shapes of one length and step run side by side, so their loads keep the peak of their sum.
    for _, alike in named.groupby(named.map(lambda name: (shapes[name].span, shapes[name].step))):
        sizes = n.loads.p_set[alike.index].groupby(alike).sum()
        peak = np.max(sum(mw * shapes[str(name)].multipliers[:, 0] for name, mw in sizes.items()))
        if peak > sizes.sum() * (1 + 1e-6) > 0:
            n.loads.loc[alike.index, list(PROFILE_FRAMES)] *= peak / sizes.sum()
            notes.append(
                f"Load {listing(alike.index)} is raised to the peak of its shape, {1e3 * peak:,.4g} kW in all."
            )


def _shapes_to_follow(n: pypsa.Network, free: pd.Series, overruled: bool, notes: list[str]) -> dict[str, ImportedShape]:
    """The network's shapes that the `free` loads follow."""
    shapes, named = load_shapes(n), attribute(n, "Load", "profile")
    used = {name: shapes[name] for name in named[free & _following(n, shapes)].unique()}
    varying = {name: shape for name, shape in used.items() if shape.varies}
    if overruled:
        if varying:
            notes.append(
                f"The study's 'load' profile overrules the network's load shape {listing(varying)}. "
                "To follow the shapes, leave 'load' out of the profiles."
            )
        return {}
    if flat := [name for name in used if name not in varying]:
        notes.append(f"Load shape {listing(flat)} never varies, and counts as no shape. Its multiplier is not used.")
    if len(unknown := named[free & (named != "") & ~named.isin(list(shapes))].unique()):
        notes.append(f"The loads' profile column names {listing(unknown)}, for which the network holds no shape.")
    return varying


def _note_shapes(shapes: dict[str, ImportedShape], profiles: Profiles, by_weekday: bool, notes: list[str]) -> None:
    """One note for all the shapes that are read alike."""
    step, alike = profiles.step_hours * HOUR, dict[str, list[str]]()
    for name, shape in shapes.items():
        how = shape.calendar + ", on the nearest day of the same weekday" * (by_weekday and shape.has_seasons)
        if shape.step != step:
            way = "averaged" if shape.step < step else "held"
            how += f", and {way} from steps of {minutes(shape.step)} to {minutes(step)}"
        alike.setdefault(how, []).append(name)
    notes += [f"Loads follow the network's load shape {listing(names)}, {how}." for how, names in alike.items()]


def _per_unit(profile: pd.Series) -> np.ndarray:
    return np.column_stack([profile / (profile.max() or 1.0)] * 2)


def _follow(n: pypsa.Network, followed: list[tuple[str, pd.Series, np.ndarray]]) -> None:
    """Let each set of loads follow its multipliers of `p_set` and `q_set`, under a name that is not yet taken."""
    shared, added, named = _shared(n), {}, n.loads.profile.to_numpy(object, copy=True)
    for name, loads, multipliers in followed:
        if loads.any():
            while name in added or name in shared["p_pu"]:
                name += "'"
            added[name], named[loads.to_numpy(bool)] = multipliers, name
    n.loads["profile"] = named
    for k, (name, frame) in enumerate(shared.items()):
        columns = pd.DataFrame({profile: both[:, k] for profile, both in added.items()}, n.snapshots)
        n.loads_t[name] = pd.concat([frame, columns], axis=1).rename_axis(columns="name")


def _spell_out(n: pypsa.Network) -> None:
    """Give each load a series of its own, which is all that PyPSA itself reads."""
    p, q = series(n, "Load", "p_set"), series(n, "Load", "q_set")
    n.loads_t.p_set, n.loads_t.q_set = p, q.loc[:, q.any()]
    n.loads["p_set"], n.loads["q_set"], n.loads["profile"] = p.max(), q.max(), ""
    for name in PROFILE_FRAMES.values():
        del n.loads_t[name]


def _scale_to_bills(n: pypsa.Network, billed_kw: np.ndarray, notes: list[str]) -> None:
    factor = billed_kw.max() / 1e3 / total_load(n).max()
    _scale(n, billed_kw.max())
    if not np.allclose(1e3 * total_load(n), billed_kw, atol=1e-4 * billed_kw.max()):
        raise InputError(
            "profiles.load.monthly_kwh: some loads have a series of their own in the network, so together they "
            "cannot follow the bills. Remove those series, or the bills."
        )
    notes.append(f"To match the bills, every load of the network is {factor:.4g} times its size there.")


def _scale(n: pypsa.Network, peak_kw: float | None) -> None:
    if (peak := total_load(n).max()) <= 0:
        raise InputError("network: there is no load to plan for. Give its loads a p_set in MW.")
    if peak_kw is not None:
        for name in PROFILE_FRAMES:
            n.loads[name] *= peak_kw / 1e3 / peak
            n.loads_t[name] *= peak_kw / 1e3 / peak
