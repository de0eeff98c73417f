"""The two ways in: a study file, or a network and the study's keys."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pypsa

from pypsa_mgplan.clock import running, stopping_at_ctrl_c
from pypsa_mgplan.config.loading import load_study, validated
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.networks import read_network
from pypsa_mgplan.io.staging import require_writable
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.planners.choice import planner_for
from pypsa_mgplan.planners.validation import further_errors
from pypsa_mgplan.process import planning_conditions
from pypsa_mgplan.requirements.catalogue import as_study
from pypsa_mgplan.results.files import FILES, listed_files
from pypsa_mgplan.results.result import Result

logger = logging.getLogger(__name__)


def run(study: str | Path, out: str | Path | None = None, overrides: Mapping[str, object] | None = None) -> Result:
    """Run a study file.

    Parameters
    ----------
    study
        The path of the study.
    out
        A folder to write the results into.
    overrides
        Values by dotted key, as `--set` gives them.

    Returns
    -------
    Result
        Also if the plan fails a check; `result.passed` is then false.

    Raises
    ------
    InputError
        If the study or one of its files is wrong.
    NoPlanError
        If no plan exists, or none was found in time.
    """
    path = Path(study)
    with opened(path, overrides or {}) as inputs:
        return _run(inputs, None, out)


def plan(network: pypsa.Network, out: str | Path | None = None, **keys: Any) -> Result:
    """Plan on a network that is in memory, which is left as it is.

    Parameters
    ----------
    network
        The feeder or site, with what exists and any extendable units.
    out
        A folder to write the results into.
    **keys
        Those of a study file, with paths relative to the working directory. There is one more, `extra_functionality`:
        our requirements, or your own callable `(n, snapshots)`, or several joined by `combine`.

    Returns
    -------
    Result
        As from `run`, which also raises the same errors.
    """
    if "network" in keys:
        raise InputError("mg.plan takes the network as its first argument.")
    keys = {key: str(value) if isinstance(value, Path) else value for key, value in keys.items()}
    with running(), planning_conditions():
        network = read_network(network)
        keys, custom = as_study(keys.pop("extra_functionality", None), network, keys)
        return _run(Inputs(validated(Study, keys, "mg.plan"), Path(), custom), network, out)


@contextmanager
def opened(study: Path, overrides: Mapping[str, object]) -> Iterator[Inputs]:
    """A study's inputs, to plan with. An error in them names the study file, and comes with any others."""
    inputs, notes = None, list[str]()
    with running(), planning_conditions():
        try:
            inputs = Inputs(load_study(study, overrides, notes), study.parent)
            inputs.notes += notes
            inputs.path(study.name)
            yield inputs
        except InputError as error:
            others = [f"{study}: {other}" for other in further_errors(study, overrides) if other not in str(error)]
            raise InputError("\n".join([str(error) if inputs is None else f"{study}: {error}", *others])) from None


def check(study: Path, overrides: Mapping[str, object]) -> Inputs:
    """Read and build the study without solving it. Returns its inputs, with what was understood of them."""
    with opened(study, overrides) as inputs:
        planner_for(inputs.study)(inputs).validate()
        return inputs


def _require_room(inputs: Inputs, out: Path) -> None:
    """Results must not take the place of a file that the study reads, unless an earlier result wrote it."""
    require_writable(out)
    taken = {(out / name).resolve() for name in FILES.difference(listed_files(out))}
    for name in _texts(inputs.study.model_dump()):
        if Path(name).name in FILES and (inputs.folder / name).resolve() in taken:
            raise InputError(f"{name} would be replaced by the result's own. Name another folder for the results.")


def _texts(keys: object) -> Iterator[str]:
    if isinstance(keys, str):
        yield keys
    elif isinstance(keys, dict):
        for value in keys.values():
            yield from _texts(value)


def _run(inputs: Inputs, network: pypsa.Network | None, out: str | Path | None) -> Result:
    if out is not None:
        _require_room(inputs, Path(out))
    with stopping_at_ctrl_c():
        result = planner_for(inputs.study)(inputs, network, None if out is None else Path(out)).run()
    if out is not None:
        logger.info("Writing %s", out)
        result.write(out)
    return result
