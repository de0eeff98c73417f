"""The least-cost cable for each line, within ampacity and voltage drop."""

from typing import NamedTuple

import numpy as np

from pypsa_mgplan.planners.greenfield.area import Area
from pypsa_mgplan.planners.greenfield.forest import LOAD, SOURCE, TRANSFORMER, Forest
from pypsa_mgplan.planners.greenfield.rules import Rules

SERVICE_DROP_SHARE = 0.2
_STEPS_PER_LINE, _LEAST_STEPS = 16, 400


class LineLoads(NamedTuple):
    """kW by line."""

    normal: np.ndarray  # at the peak
    rated: np.ndarray  # the most that it must carry: a tie takes over its source's whole load


def flows(forest: Forest, area: Area, rules: Rules) -> LineLoads:
    rated = rules.peak(forest.below(forest.at_loads(area.kw)), forest.below(forest.at_loads(area.count)))
    return LineLoads(np.where(forest.role == SOURCE, 1 - rules.penetration, 1.0) * rated, rated)


def line_losses(forest: Forest, area: Area, rules: Rules) -> np.ndarray:
    """kW by line at the peak, at nominal voltage."""
    loss = rules.cables.loss.to_numpy()[forest.cable]
    return loss * rules.detour * forest.length * flows(forest, area, rules).normal ** 2


def line_costs(forest: Forest, rules: Rules) -> np.ndarray:
    """What each line costs to buy."""
    return rules.cables.cost.to_numpy()[forest.cable] * rules.detour * forest.length


def is_service(forest: Forest) -> np.ndarray:
    """The drops from poles to buildings. Stars have none."""
    return (forest.role == LOAD) & ~(forest.role == TRANSFORMER).any()


def with_least_cost_cables(forest: Forest, area: Area, rules: Rules, headroom: np.ndarray | float = 1.0) -> Forest:
    """Minimise capital plus losses. `headroom`, by node, is the share of each limit that may be used."""
    cables, flow, metres = rules.cables, flows(forest, area, rules), rules.detour * forest.length[:, None]
    # Loads draw more current as the voltage falls, so both limits hold at the lowest voltage allowed.
    headroom = np.broadcast_to(headroom, len(metres))[:, None] * (1 - rules.max_drop)
    kw, service = flow.normal[:, None], is_service(forest)

    drop = cables["drop"].to_numpy() * metres * kw / (headroom * rules.max_drop)
    fits = flow.rated[:, None] <= headroom * rules.power_factor * cables.kva.to_numpy()
    fits &= np.where(service[:, None], drop <= SERVICE_DROP_SHARE, cables.phases.to_numpy() == 3)
    fits[:, -1] = True
    cost = metres * (rules.recovery * cables.cost.to_numpy() + rules.loss_price * cables.loss.to_numpy() * kw**2)
    cost = np.where(fits, cost, np.inf)

    nodes, choice = np.arange(len(cost)), cost.argmin(axis=1)
    worst = forest.below(forest.along(drop[nodes, choice]), np.maximum)
    at_root = (forest.parent >= 0) & (forest.parent[forest.parent] < 0)
    sagging = forest.along((at_root & (worst > 1)).astype(int)) > 0
    if sagging.any():
        needed = np.zeros(len(cost))
        np.maximum.at(needed, forest.parent[service], drop[nodes, choice][service])
        _share_the_drop(forest, sagging & ~service, cost, drop, needed, choice)
    if service.any():  # no main is thinner than one that it feeds
        tapered = forest.below(np.where(service, 0, choice), np.maximum)
        choice = np.where(fits[nodes, tapered] & ~service, tapered, choice)
    return forest.with_cables(choice)


def _share_the_drop(
    forest: Forest, chosen: np.ndarray, cost: np.ndarray, drop: np.ndarray, needed: np.ndarray, choice: np.ndarray
) -> None:
    """Set the `choice` of the chosen lines by dynamic programming over the drop that is left, in whole steps."""
    steps = max(_LEAST_STEPS, _STEPS_PER_LINE * len(forest.levels))
    order = [node for level in forest.levels for node in level[chosen[level]].tolist()]
    left, parent = np.arange(steps + 1), forest.parent.tolist()
    beyond: dict[int, np.ndarray] = {}
    best, used = {}, {}
    for node in reversed(order):
        rest = np.append(np.where(left >= needed[node] * steps, beyond.pop(node, 0.0), np.inf), np.inf)
        used[node] = np.ceil(np.minimum(drop[node], 2) * steps).astype(int)
        total = cost[node][:, None] + rest[np.maximum(left - used[node][:, None], -1)]
        least = total.min(axis=0)
        best[node] = np.where(np.isfinite(least), total.argmin(axis=0), len(total) - 1).astype(np.int16)
        beyond[parent[node]] = beyond.get(parent[node], 0.0) + least
    remaining: dict[int, int] = {}
    for node in order:
        before = remaining.get(parent[node], steps)
        choice[node] = best[node][before]
        remaining[node] = max(before - used[node][choice[node]], 0)
