"""The OpenDSS circuit that a study's network was read from."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pypsa

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import InputError
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.io.networks import read_network
from pypsa_mgplan.io.opendss.replay.connected import CircuitReplay
from pypsa_mgplan.model.problem import Problem


@contextmanager
def circuit_of(
    network: pypsa.Network | None, problem: Problem, study: Study, notes: list[str]
) -> Iterator[CircuitReplay | None]:
    """Open for a replay, if the `network` that the user gave still is that circuit."""
    master = None if network is None else network.meta.get("import", {}).get("master")
    if network is None or master is None or study.verify == "none" or len(problem.feeder.buses) == 1:
        yield None
    elif not (study.network or "").lower().endswith(".dss") and (reason := _difference(network, Path(master))):
        notes.append(f"The plan is not replayed in OpenDSS, because {reason}. Name the circuit itself as the network.")
        yield None
    else:
        with closing(CircuitReplay(problem.network, problem.moved_source, problem.meter)) as circuit:
            yield circuit


def _difference(n: pypsa.Network, master: Path) -> str | None:
    """Loads and units may differ, as a replay sets their power."""
    try:
        original = read_network(master)
    except (InputError, OSError):
        return f"the circuit that the network came from, {master.name}, can no longer be read"
    ours, theirs = Feeder.of(n), Feeder.of(original)
    same = ours.buses.equals(theirs.buses) and ours.names.equals(theirs.names)
    same = same and all(
        np.allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6, atol=1e-12)
        for name in ("bus0", "bus1", "impedance", "rating", "closed", "tap", "shunt")
    )
    return None if same else f"the network has changed since it was read from {master.name}"
