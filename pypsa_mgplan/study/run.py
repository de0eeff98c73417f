"""The two ways in: a study file, or a network and the study's keys."""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pypsa
from threadpoolctl import threadpool_limits

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.outputs.files import require_writable
from pypsa_mgplan.outputs.result import Result
from pypsa_mgplan.readers.networks import read_network
from pypsa_mgplan.study.build import build
from pypsa_mgplan.study.design import given_design
from pypsa_mgplan.study.inputs import Inputs
from pypsa_mgplan.study.loading import load_study, validate_study
from pypsa_mgplan.study.process import rare_collections
from pypsa_mgplan.study.solve import Timings, evaluate, optimise
from pypsa_mgplan.study.summary import result_of

logger = logging.getLogger(__name__)


def run(study: str | Path, out: str | Path | None = None, overrides: Mapping[str, object] | None = None) -> Result:
    """Run a study file, and write its results into the folder `out` if one is given.

    `overrides` maps dotted keys to values, as `--set` does. Raises `InputError` or `NoPlanError`; a plan that
    fails a check is returned, with `result.passed` false.
    """
    path = Path(study)
    inputs = Inputs(load_study(path, overrides or {}), path.parent)
    inputs.path(path.name)
    try:
        return _run(inputs, None, out)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def plan(network: pypsa.Network, out: str | Path | None = None, **keys: Any) -> Result:
    """Plan on a network that is in memory, which is left as it is.

    `keys` are those of a study file, with paths relative to the working directory.
    """
    if "network" in keys:
        raise InputError("mg.plan takes the network as its first argument.")
    keys = {key: str(value) if isinstance(value, Path) else value for key, value in keys.items()}
    return _run(Inputs(validate_study(keys, "mg.plan"), Path()), read_network(network), out)


def _run(inputs: Inputs, network: pypsa.Network | None, out: str | Path | None) -> Result:
    if out is not None:
        require_writable(Path(out))
    timings = Timings()
    # The matrices are small: more threads only wait for each other, and could change the last digits.
    with _quiet_libraries(), threadpool_limits(1), rare_collections():
        with timings.of("read"):
            problem, study = build(inputs, inputs.network() if network is None else network)
        if study.design is None:
            answer = optimise(problem, study, timings)
        else:
            answer = evaluate(problem, study, given_design(problem, study, inputs), timings)
        result = result_of(answer, study, inputs, timings)
        if out is not None:
            logger.info("Writing %s", out)
            result.write(out)
    return result


@contextmanager
def _quiet_libraries() -> Iterator[None]:
    """PyPSA and linopy comment on our inner models, which the user cannot act on."""
    loggers = {logging.getLogger(name): logging.getLogger(name).level for name in ("pypsa", "linopy")}
    for library in loggers:
        library.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "pandas infers the `str` dtype", FutureWarning)
            yield
    finally:
        for library, level in loggers.items():
            library.setLevel(level)
