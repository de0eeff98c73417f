"""The balanced AC flow with its controls, against OpenDSS: python benchmarks/controls.py MASTER.dss ..."""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from pypsa_mgplan.grid.ac_flow import ac_flow
from pypsa_mgplan.grid.attributes import active
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.io.opendss.read import read_opendss
from pypsa_mgplan.io.opendss.script import compiled

SHARES = (1.0, 0.7, 0.45, 0.2)


def opendss_kv(master, share):
    """The positive sequence at three-phase buses, after the controls have moved from their places at full load."""
    with compiled(master) as script:
        dss, kv = script.dss, {}
        dss.Text.Commands(["set maxiterations=200 maxcontroliter=200", "solve", "batchedit load..* status=variable"])
        dss.Text.Commands([f"set loadmult={share}", "solve"])
        for name in dss.Circuit.AllBusNames():
            dss.Circuit.SetActiveBus(name)
            if dss.Bus.NumNodes() >= 3:
                kv[name] = dss.Bus.SeqVoltages()[1] * np.sqrt(3) / 1e3
    return pd.Series(kv)


def measure(master):
    start = time.process_time()
    n = read_opendss(master)
    reading, feeder = time.process_time() - start, Feeder.of(n)
    at_snapshot = n.meta["import"]["max_voltage_error_pu"]
    load, generation = (
        feeder.placing(rows.bus) @ (rows.p_set + 1j * rows.q_set).to_numpy()
        for rows in (active(n, "Load"), active(n, "Generator"))
    )
    injection = generation - np.outer(SHARES, load)
    fixed, controlled = (ac_flow(feeder, injection, controlled=on).voltage for on in (False, True))
    theirs = pd.DataFrame([opendss_kv(master, share) / n.buses.v_nom for share in SHARES])
    error = (pd.DataFrame(controlled, columns=feeder.buses) - theirs).loc[:, n.buses.phases == "abc"].abs().max().max()

    shares = np.random.default_rng(0).uniform(0.2, 1, 8760 if len(n.buses) < 1000 else 500)
    start = time.process_time()
    ac_flow(feeder, generation - np.outer(shares, load), controlled=True)
    print(
        f"{master}: {len(n.buses):,} buses read in {reading:.1f} s, {at_snapshot:.4f} pu off."
        f" At {SHARES[-1]:.0%} load up to {np.nanmax(fixed[-1]):.3f} pu fixed, {np.nanmax(controlled[-1]):.3f} pu"
        f" controlled; at most {error:.3f} pu off. {len(shares):,} states in {time.process_time() - start:.1f} s."
    )


if __name__ == "__main__":
    for path in sys.argv[1:]:
        measure(Path(path))
