"""The check of the weakest islands in the OpenDSS circuit itself, phase by phase."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.checks.islanding.ac import coverage, watched_buses
from pypsa_mgplan.checks.verdict import Verdict, unchecked, verdict
from pypsa_mgplan.clock import seconds_until, why_stopped
from pypsa_mgplan.grid.islands.contingencies import describe_units_out, in_service
from pypsa_mgplan.grid.islands.flow import best_flow
from pypsa_mgplan.grid.islands.formations import Island, describe_island, totals
from pypsa_mgplan.grid.islands.guarantee import Guarantee, P, Q
from pypsa_mgplan.grid.loads import load_power
from pypsa_mgplan.grid.phases import PHASES, phase_shares, spelt
from pypsa_mgplan.io.opendss.replay.connected import CircuitReplay
from pypsa_mgplan.io.opendss.replay.islands import Islands, IslandState

# The time for an island grows with the circuit's nodes, and doubles with so many units. These make a few seconds.
_NODES_IN_ALL, _NODES_PER_ISLAND, _DOUBLING_UNITS, _FEWEST = 120_000, 2_000, 12, 3
# OpenDSS finds a source's power as a small difference of large ones.
_TOLERANCE_PU, _TOLERANCE_SHARE, _TOLERANCE_KW = 1e-4, 1e-4, 0.01
_DEAD_PU = 0.7
_HIGH_LOSSES = 0.1  # of the load


def islands_to_replay(
    guarantee: Guarantee, units: pd.DataFrame, islands: Sequence[Island], doubtful: np.ndarray, circuit: CircuitReplay
) -> np.ndarray:
    """The `doubtful` ones first, then those with least headroom on a phase. The number is the same in every run."""
    assert guarantee.phase_peak is not None
    needed = totals(islands, guarantee.phase_peak + guarantee.by_phase(guarantee.idle))
    offered = _capacity(guarantee, units, islands)
    needed, offered = (np.hstack([power.real, np.abs(power.imag)]) for power in (needed, offered))
    live = offered > 1e-9
    # As a share, small islands that fit exactly come first. In MW, with room for losses, large ones do.
    share = np.where(live, offered / needed.clip(1e-9), np.inf).min(axis=1)
    mw = np.where(live, offered - (1 + _HIGH_LOSSES) * needed, np.inf).min(axis=1)
    rank = np.round([share, mw], 6).argsort(kind="stable").argsort().min(axis=0)
    firm = np.count_nonzero(units.p_nom * (units.island_credit + units.kvar_per_kw))
    each = (len(circuit.node_names) + _NODES_PER_ISLAND) * (1 + firm / _DOUBLING_UNITS)
    most = max(int(_NODES_IN_ALL / each), _FEWEST)
    return np.lexsort((rank, ~doubtful))[:most]


def replay_islands(
    guarantee: Guarantee, units: pd.DataFrame, islands: Sequence[Island], circuit: CircuitReplay, deadline: float
) -> pd.DataFrame:
    """A row for each island that was reached by the `deadline`. Lists are by phase."""
    states = pd.DataFrame(list(_states(guarantee, units, islands, circuit, deadline)), columns=IslandState._fields)
    if states.empty:
        return states
    capacity = 1e3 * _capacity(guarantee, units, islands[: len(states)])
    noise = _TOLERANCE_KW + _TOLERANCE_SHARE * np.abs(capacity)
    for unit, ours, part in (("mw", "kw", np.real), ("mvar", "kvar", np.imag)):
        short = 1e3 * np.array(states.pop(f"short_{unit}").tolist())
        states[f"capacity_{ours}"] = part(capacity).tolist()
        states[f"short_{ours}"] = np.where(np.abs(short) > noise, short, 0.0).tolist()
    states["faults"] = [_faults(guarantee, state) for _, state in states.iterrows()]
    # What a repair needs to know.
    branch_of = dict(zip(circuit.element_names, circuit.element_branch, strict=True))
    states["branch"] = [circuit.feeder.names[branch_of[label]] if label else "" for label in states.element]
    states["safe_kva"] = [
        1e3 * _linear_mva(guarantee, units, island, branch_of[state.element]) / state.loading
        if "loading" in state.faults
        else np.nan
        for island, state in zip(islands, states.itertuples(), strict=False)
    ]
    states["units_out"] = [list(units["name"][list(island.out)]) for island in islands[: len(states)]]
    states["source_buses"] = [list(units.bus[units["name"].isin(names)]) for names in states.sources]
    phases = pd.Series(map(spelt, phase_shares(guarantee.feeder, circuit.n.loads) > 0), circuit.n.loads.index)
    return states.assign(load_phases=states.load.map(phases).fillna(""))


def check_islands_opendss(
    guarantee: Guarantee, islands: Sequence[Island], states: pd.DataFrame, count: int | None
) -> Verdict:
    """`states` are those of the first of the `islands`. `count` is the number of smallest islands."""
    if states.empty:
        return unchecked("Islanding in the OpenDSS circuit", why_stopped())
    failing, unsolved = states.faults.map(bool), np.count_nonzero(~states.solved)
    figures = {
        "islands_checked": len(states),
        "islands": count,
        "failed_islands": np.count_nonzero(failing),
        "unsolved_islands": unsolved,
        "v_min_pu": states[["v_min_pu", "load_v_pu"]].min().min(),
        "v_max_pu": states.v_max_pu.max(),
        "max_loading": states.loading.max(),
    }
    if failing.any():
        first = int(failing.argmax())
        island = describe_island(islands[first], guarantee.critical) + describe_units_out(states.units_out.iloc[first])
        finding = (
            f"In the OpenDSS circuit, {failing.sum():,} of the {len(states):,} islands replayed fail"
            f"{f', of which {unsolved:,} could not be solved' if unsolved else ''}. For one, "
            f"{island} {' and '.join(states.faults.iloc[first].values())}."
        )
    else:
        finding = (
            f"{coverage(len(states), count)} feed every critical load in the OpenDSS circuit, phase by phase, at "
            f"{figures['v_min_pu']:.4f} to {figures['v_max_pu']:.4f} pu and a loading of at most "
            f"{100 * figures['max_loading']:.1f} %."
        )
    if len(states) < len(islands):
        finding += f" Another {len(islands) - len(states):,} were not replayed, because {why_stopped()}."
    return verdict(not failing.any(), finding, **figures)


def critical_loads(guarantee: Guarantee, n: pypsa.Network) -> np.ndarray:
    """The MVA of each load. Loads that share a bus and its phases are taken when their sum peaks."""
    shares = (guarantee.load_share * n.loads.active).to_numpy(float)
    rows, peak = np.flatnonzero(shares), np.zeros(len(shares), complex)
    power, loads = load_power(n), n.loads.iloc[rows]
    for group in pd.Series(rows).groupby([loads.bus.to_numpy(), *phase_shares(guarantee.feeder, loads).T]):
        together = group[1].to_numpy()
        drawn = shares[together, None] * power.rows(together).at()
        total = drawn.sum(axis=0)
        p = drawn.real[:, total.real.argmax()] * (total.real.max() > 0)
        peak[together] = p + 1j * drawn.imag[:, np.abs(total.imag).argmax()]
    return peak


def _capacity(guarantee: Guarantee, units: pd.DataFrame, islands: Sequence[Island]) -> np.ndarray:
    """By island and phase: the MW and Mvar that its units can give."""
    feeder, capacity = guarantee.feeder, np.zeros((len(islands), len(PHASES)), complex)
    for serving, positions in in_service(guarantee, units, islands):
        most = (serving.p_nom * (serving.island_credit + 1j * serving.kvar_per_kw)).to_numpy(complex)
        by_bus = feeder.placing(units.bus) @ (most[:, None] * phase_shares(feeder, units))
        capacity[positions] = totals([islands[k] for k in positions], by_bus)
    return capacity


def _linear_mva(guarantee: Guarantee, units: pd.DataFrame, island: Island, branch: int) -> float:
    """The MVA that the linear model has on a branch; but at least a third of its rating, which fills one phase."""
    serving, _ = next(in_service(guarantee, units, [island]))
    tree, generation = island.tree, best_flow(guarantee, guarantee.firm_capacity(serving), island).generation
    node = next(node for node in island.nodes if branch in tree.branches[node])
    below = np.intersect1d(island.nodes, np.arange(node, tree.end[node]))
    flow = (guarantee.critical_demand[tree.buses[below]][:, [P, Q]] @ [1, 1j] - generation[below]).sum()
    return guarantee.feeder.rating[branch] * max(abs(flow) / tree.rating[node], 1 / 3)


def _states(
    guarantee: Guarantee, units: pd.DataFrame, islands: Sequence[Island], circuit: CircuitReplay, deadline: float
) -> Iterator[IslandState]:
    if not seconds_until(deadline):
        return
    solver, feeder, loads = Islands(circuit), circuit.feeder, critical_loads(guarantee, circuit.n)
    watched = watched_buses(guarantee, units)
    for island in islands:
        serving, _ = next(in_service(guarantee, units, [island]))
        serving = serving.assign(p_max=serving.p_nom * units.island_credit, q_max=serving.p_nom * units.kvar_per_kw)
        # Unlike the guarantee's feeder, the circuit is still joined to what lies beyond the boundary.
        inside = np.isin(np.arange(len(feeder.buses)), island.buses)
        opened = feeder.closed & (inside[feeder.bus0] | inside[feeder.bus1])
        opened[island.branches] = False
        switching = list(feeder.names[opened]), island.closed()
        yield solver.solve(list(feeder.buses[inside]), *switching, loads, serving, guarantee.voltage_limits, watched)
        if not seconds_until(deadline):
            return


def _faults(guarantee: Guarantee, state: pd.Series) -> dict[str, str]:
    """Each way in which the island fails, and the words for it."""
    if not state.solved:
        return {"diverged": "has no solution"}
    if not state.sources or state.load_v_pu < _DEAD_PU:
        return {"dead": f"leaves load '{state.load}' at {state.load_v_pu:.2f} pu on one of its phases"}
    (low, high), faults = guarantee.voltage_limits, {}
    for fault, short, words in (
        ("kw", state.short_kw, "lacks {}"),
        ("kvar", state.short_kvar, "lacks {}"),
        ("absorbed", np.negative(state.short_kvar), "must absorb {} more than it can"),
    ):
        unit = "kW" if fault == "kw" else "kvar"
        if amounts := [f"{k:,.2f} {unit} on phase {phase}" for phase, k in zip(PHASES, short, strict=True) if k > 0]:
            faults[fault] = words.format(", ".join(amounts))
    if state.v_min_pu < low - _TOLERANCE_PU or state.v_max_pu > high + _TOLERANCE_PU:
        faults["voltage"] = (
            f"runs from {state.v_min_pu:.4f} pu (node '{state.v_min_node}') "
            f"to {state.v_max_pu:.4f} pu (node '{state.v_max_node}')"
        )
    if state.loading > 1 + _TOLERANCE_SHARE:
        faults["loading"] = f"loads '{state.element}' to {100 * state.loading:.1f} %"
    return faults
