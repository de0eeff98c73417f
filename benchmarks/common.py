"""What the benchmarks share: each measurement runs in a process of its own, one at a time."""

import logging
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

STUDIES = Path(__file__).parents[1] / "tests" / "studies"


def apart(function, *arguments):
    """The function's result (a dict) from a fresh process, with that process's peak memory in `gb`."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measured, function, arguments).result()


def _measured(function, arguments):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", FutureWarning)
    # xarray imports this on first use, which would count as planning, for us and for the baseline.
    import dask.array  # noqa: F401

    result = function(*arguments)
    per_gb = 1e9 if sys.platform == "darwin" else 1e6
    return result | {"gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / per_gb}


def planned(study, overrides):
    """Our planner on a study. `seconds` covers building and solving the model, not reading or checking."""
    import pypsa_mgplan as mg

    start = time.perf_counter()
    try:
        summary = mg.run(study, overrides=overrides).summary
    except mg.NoPlanError as error:
        return {"seconds": time.perf_counter() - start, "status": "no plan", "reason": str(error), "cost": None}
    return {
        "seconds": summary["timings_s"]["plan"],
        "whole_seconds": time.perf_counter() - start,
        "status": summary["status"],
        "cost": summary["annual_cost"],
        "gap": summary["planning"]["gap"],
    }


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))
