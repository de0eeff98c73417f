"""The rules of Mojtahedzadeh 2016 for a source's size and cost, and for the transformer that backs it up."""

from collections.abc import Sequence
from math import ceil, comb

import numpy as np

from pypsa_mgplan.planners.greenfield.rules import Rules

STEP_KW = 25.0
TRANSFORMERS_KVA = (50, 100, 200, 250, 315, 400, 500, 630, 800, 1000, 1250, 1600, 2000, 2500)


def rating(load_kw: float, utilisation: float, step_kw: float = STEP_KW) -> float:
    """(14), in whole steps, and at least one."""
    return step_kw * max(ceil(load_kw / utilisation / step_kw - 1e-9), 1)


def expected_loss_of_load(loads_kw: Sequence[float], failure_probability: float) -> float:
    """Sources fail independently, and those that fail are taken to be the most loaded."""
    count, p = len(loads_kw), failure_probability
    lost = np.sort(loads_kw)[::-1].cumsum()
    return float(sum(comb(count, k) * p**k * (1 - p) ** (count - k) * kw for k, kw in enumerate(lost, 1)))


def transformer_kva(load_kw: float, utilisation: float) -> float:
    """The first standard size that covers the load, or several of the largest."""
    needed, largest = load_kw / utilisation - 1e-9, TRANSFORMERS_KVA[-1]
    return float(next((kva for kva in TRANSFORMERS_KVA if kva >= needed), largest * ceil(needed / largest)))


def backup(loads_kw: Sequence[float], rules: Rules) -> tuple[float, float]:
    """The expected loss of load, and the transformer's load. The core's load is the first."""
    carried = rules.penetration
    expected = carried * expected_loss_of_load(loads_kw, rules.failure_probability)
    return expected, carried * loads_kw[0] + expected + (1 - carried) * sum(loads_kw)
