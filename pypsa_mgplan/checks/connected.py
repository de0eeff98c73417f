"""The AC check of connected operation, at every step."""

import numpy as np

from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.network.ac_flow import AcFlow
from pypsa_mgplan.network.problem import Problem

TOLERANCE_PU = 1e-6


def losses(flow: AcFlow, injection: np.ndarray) -> np.ndarray:
    """MW by step; zero where the power flow failed."""
    return np.nan_to_num(flow.supply.real.sum(axis=1) + injection.real.sum(axis=0))


def check_connected(problem: Problem, flow: AcFlow, injection: np.ndarray) -> Verdict:
    """The worst voltages and loading, each with its place and time, and the losses."""
    failed = np.flatnonzero(~flow.converged)
    diverged = (
        f"The AC power flow did not converge at {len(failed):,} of the steps, first at {problem.when(failed[0])}. "
        if len(failed)
        else ""
    )
    if len(failed) == len(flow.converged):
        return verdict(False, diverged.strip(), failed_steps=len(failed))

    def extreme(values: np.ndarray, names: object, sign: int) -> tuple[float, str, str]:
        step, place = np.unravel_index(np.nanargmax(sign * values), values.shape)
        return float(values[step, place]), np.asarray(names)[place], problem.when(int(step))

    feeder, (low, high) = problem.feeder, problem.voltage_limits
    lowest, highest = extreme(flow.voltage, feeder.buses, -1), extreme(flow.voltage, feeder.buses, 1)
    loading = extreme(flow.loading, feeder.names, 1)
    lost = float(problem.weights @ losses(flow, injection))
    within = lowest[0] >= low - TOLERANCE_PU and highest[0] <= high + TOLERANCE_PU and loading[0] <= 1 + TOLERANCE_PU
    finding = (
        f"{diverged}Voltage runs from {lowest[0]:.4f} pu (bus '{lowest[1]}', {lowest[2]}) to {highest[0]:.4f} pu "
        f"(bus '{highest[1]}', {highest[2]}), against limits of {low:g} and {high:g}. The highest loading is "
        f"{100 * loading[0]:.1f} % ('{loading[1]}', {loading[2]}). Losses are {lost:,.1f} MWh a year, "
        f"{100 * lost / problem.demand:.2f} % of demand."
    )
    return verdict(
        within and not len(failed),
        finding,
        steps=len(flow.voltage),
        failed_steps=len(failed),
        **dict(zip(("v_min_pu", "v_min_bus", "v_min_time"), lowest, strict=True)),
        **dict(zip(("v_max_pu", "v_max_bus", "v_max_time"), highest, strict=True)),
        **dict(zip(("max_loading", "max_loading_branch", "max_loading_time"), loading, strict=True)),
        losses_kwh=1e3 * lost,
    )
