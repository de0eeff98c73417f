"""The lines that a Pareto search may build, added to the network as open ones."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.config.loading import validated
from pypsa_mgplan.config.pareto import Candidate, Lines
from pypsa_mgplan.errors import InputError, require_known
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.planners.pareto.graph import Groups

# An aluminium cable of 95 mm², for a feeder that does not say how long its lines are.
_R_PER_KM, _X_PER_KM = 0.32, 0.12


def add_candidates(n: pypsa.Network, keys: Lines, inputs: Inputs, searched: bool) -> None:
    """Every line gets a `length`, and the column `planned` marks the new ones."""
    n.calculate_dependent_values()
    lines = n.lines
    known = lines[lines.length > 0]
    r, x = (
        stated if stated is not None else float((known[name] / known.length).median()) if len(known) else usual
        for name, stated, usual in (("r", keys.r_ohm_per_km, _R_PER_KM), ("x", keys.x_ohm_per_km, _X_PER_KM))
    )
    if len(known) < len(lines) and (searched or keys.existing == "priced"):
        inputs.notes.append(
            f"{len(lines) - len(known)} lines have no length, so theirs is their resistance over {r:.3g} ohm per km."
        )
    lines["length"], lines["planned"] = lines.length.where(lines.length > 0, lines.r / r), False
    if not searched:
        return

    km = _distances(n)
    wanted = _near_neighbours(n, km, keys.neighbours) if keys.candidates is None else _listed(keys.candidates, inputs)
    rows = {}
    for line in wanted:
        require_known([line.bus0, line.bus1], n.buses.index, "bus", "pareto.lines.candidates")
        if line.bus0 == line.bus1 or n.buses.v_nom[line.bus0] != n.buses.v_nom[line.bus1]:
            raise InputError(
                f"pareto.lines.candidates: '{line.bus0}' and '{line.bus1}' must be two buses of one voltage."
            )
        if not (length := line.length_km or km.loc[line.bus0, line.bus1]) > 0:
            raise InputError(
                f"pareto.lines.candidates: the buses' coordinates give no length from '{line.bus0}' to "
                f"'{line.bus1}'. Give its length_km."
            )
        rows[f"new {line.bus0}-{line.bus1}"] = line.bus0, line.bus1, length
    if rows:
        new = pd.DataFrame.from_dict(rows, "index", columns=["bus0", "bus1", "length"])
        s_nom = keys.rating_kva / 1e3 if keys.rating_kva else float(lines.s_nom.median())
        n.add(
            "Line",
            new.index,
            **new,
            r=r * new.length,
            x=x * new.length,
            s_nom=s_nom,
            active=False,
            planned=True,
            switchable=True,
        )


def _distances(n: pypsa.Network) -> pd.DataFrame:
    """Straight, and scaled so that today's lines add up to their true length. NaN without coordinates."""
    x, y = n.buses.x.to_numpy(float), n.buses.y.to_numpy(float)
    in_degrees = max(np.ptp(x), np.ptp(y)) < 1 and np.abs(y).max() < 90
    place = x * (np.cos(np.radians(y.mean())) if in_degrees else 1) + 1j * y
    apart = np.abs(place[:, None] - place)
    drawn = apart[n.buses.index.get_indexer(n.lines.bus0), n.buses.index.get_indexer(n.lines.bus1)].sum()
    return pd.DataFrame(apart * (n.lines.length.sum() / drawn if drawn else np.nan), n.buses.index, n.buses.index)


def _near_neighbours(n: pypsa.Network, km: pd.DataFrame, count: int) -> list[Candidate]:
    """No new line bypasses a transformer or a regulator, or doubles a line."""
    if km.isna().any(axis=None):
        raise InputError(
            "pareto.lines.candidates: the buses have no coordinates. List the lines, or set pareto.topology to fixed."
        )
    groups = Groups(len(n.buses))
    for a, b in zip(*(n.buses.index.get_indexer(n.lines[end]) for end in ("bus0", "bus1")), strict=True):
        groups.join(a, b)
    zone, joined = (
        pd.Series(map(groups.of, range(len(n.buses))), n.buses.index),
        set(map(frozenset, zip(n.lines.bus0, n.lines.bus1, strict=True))),
    )
    neighbours = []
    for bus in n.buses.index:
        others = km.loc[bus][(zone == zone[bus]) & (km.loc[bus] > 0)]
        for other in others.sort_values(kind="stable").index[:count]:
            if frozenset((bus, other)) not in joined:
                joined.add(frozenset((bus, other)))
                neighbours.append(Candidate(bus0=bus, bus1=other))
    return neighbours


def _listed(candidates: list[Candidate] | str, inputs: Inputs) -> list[Candidate]:
    if not isinstance(candidates, str):
        return candidates
    table = inputs.table(candidates)
    lengths = table.numbers("length_km", blank=0.0) if "length_km" in table.cells else np.zeros(len(table.cells))
    rows = zip(table.cells.index, table.text("bus0"), table.text("bus1"), lengths.tolist(), strict=True)
    return [
        validated(Candidate, {"bus0": a, "bus1": b, "length_km": km or None}, f"{table.path}, line {line}")
        for line, a, b, km in rows
    ]
