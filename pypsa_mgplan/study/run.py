"""The two ways in: a study file, or a network and the study's keys."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pypsa

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.outputs.files import require_writable
from pypsa_mgplan.outputs.result import Result
from pypsa_mgplan.readers.networks import read_network
from pypsa_mgplan.study.greenfield.stages import plan_greenfield
from pypsa_mgplan.study.inputs import Inputs
from pypsa_mgplan.study.loading import load_study, validated
from pypsa_mgplan.study.on_network import plan_network
from pypsa_mgplan.study.pareto.stages import plan_pareto
from pypsa_mgplan.study.process import planning_conditions
from pypsa_mgplan.study.schema import Study

logger = logging.getLogger(__name__)


def run(study: str | Path, out: str | Path | None = None, overrides: Mapping[str, object] | None = None) -> Result:
    """Run a study file, and write its results into the folder `out` if one is given.

    `overrides` maps dotted keys to values, as `--set` does. Raises `InputError` or `NoPlanError`; a plan that
    fails a check is returned, with `result.passed` false.
    """
    path = Path(study)
    with opened(path, overrides or {}) as inputs:
        return _run(inputs, None, out)


def plan(network: pypsa.Network, out: str | Path | None = None, **keys: Any) -> Result:
    """Plan on a network that is in memory, which is left as it is.

    `keys` are those of a study file, with paths relative to the working directory.
    """
    if "network" in keys:
        raise InputError("mg.plan takes the network as its first argument.")
    keys = {key: str(value) if isinstance(value, Path) else value for key, value in keys.items()}
    with planning_conditions():
        return _run(Inputs(validated(Study, keys, "mg.plan"), Path()), read_network(network), out)


@contextmanager
def opened(study: Path, overrides: Mapping[str, object]) -> Iterator[Inputs]:
    """A study's inputs, to plan with. An error in them names the study file."""
    inputs = Inputs(load_study(study, overrides), study.parent)
    inputs.path(study.name)
    try:
        with planning_conditions():
            yield inputs
    except InputError as error:
        raise InputError(f"{study}: {error}") from None


def _run(inputs: Inputs, network: pypsa.Network | None, out: str | Path | None) -> Result:
    if out is not None:
        require_writable(Path(out))
    if inputs.study.greenfield is None and inputs.study.pareto is not None:
        result = plan_pareto(inputs, network, None if out is None else Path(out))
    elif inputs.study.greenfield is None:
        result = plan_network(inputs, network)
    elif network is None:
        result = plan_greenfield(inputs)
    else:
        raise InputError("greenfield lays out its own network. Put it in a study file, and call mg.run.")
    if out is not None:
        logger.info("Writing %s", out)
        result.write(out)
    return result
