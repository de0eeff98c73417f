"""The example's circuit is what its comments say, by OpenDSS itself."""

import numpy as np
import pytest

from pypsa_mgplan.config.examples import FOLDER


def test_the_primary_is_within_limits_and_only_the_cabins_transformer_is_overloaded():
    dss = pytest.importorskip("opendssdirect").NewContext()
    dss.Commands((FOLDER / "unbalanced.dss").read_text(encoding="utf-8"))
    taps, closed = [], []
    for load in (0.15, 1.0):
        dss.Commands(f"Set LoadMult={load}\nSolve")
        voltages = np.array(dss.Circuit.AllBusMagPu())
        assert dss.Solution.Converged() and voltages.min() > 0.95 and voltages.max() < 1.05
        dss.RegControls.Name("reg_a")
        dss.Capacitors.Name("town")
        taps.append(dss.RegControls.TapNumber())
        closed += dss.Capacitors.States()
    assert taps[1] > taps[0] + 4 and closed == [0, 1]
    loadings = zip(dss.PDElements.AllNames(), dss.PDElements.AllPctNorm(), strict=True)
    assert [name for name, percent in loadings if percent > 100] == ["Transformer.cabins"]
