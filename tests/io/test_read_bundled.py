"""The bundled feeders, against their published figures."""

from pathlib import Path

import pandas as pd
import pytest

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.io.adjustments import static_voltages
from pypsa_mgplan.io.networks import read_network

SHARED = Path(__file__).parents[3] / "shared/data/feeders"


@pytest.mark.parametrize(
    ("name", "kw", "kvar", "ties"),
    [
        ("ieee13", 3466, 2102, 0),
        ("ieee33", 3715, 2300, 5),
        ("ieee34", 1769, 1044, 0),
        ("ieee37", 2457, 1201, 0),
        ("ieee123", 3490, 1920, 2),
    ],
)
def test_each_is_a_tree_with_the_published_load(name, kw, kvar, ties):
    n = read_network(name)
    feeder = Feeder.of(n)
    assert list(1e3 * n.loads[["p_set", "q_set"]].sum()) == pytest.approx([kw, kvar])
    assert (feeder.closed.sum(), (~feeder.closed).sum()) == (len(n.buses) - 1, ties)
    assert not n.buses.duplicated(["x", "y"]).any()
    assert n.pf()["converged"].all(axis=None)
    assert (n.buses_t.v_mag_pu.iloc[0] - static_voltages(n)).abs().max(skipna=False) < 1e-6


def test_ieee33_has_the_published_lowest_voltage():
    assert static_voltages(read_network("ieee33"))["18"] == pytest.approx(0.91309, abs=1e-5)


@pytest.mark.parametrize("share", [0, 1])
def test_ieee123_holds_its_voltages_at_any_load(share):
    n = read_network("ieee123")
    assert static_voltages(n, share * (n.loads.p_set + 1j * n.loads.q_set)).between(0.95, 1.05).all()


@pytest.mark.skipif(not SHARED.exists(), reason="needs ../shared/data/feeders")
@pytest.mark.parametrize("name", ["ieee13", "ieee34", "ieee37", "ieee123"])
def test_three_phase_buses_have_the_published_voltages(name):
    n = read_network(name)
    if name == "ieee123":
        n.transformers.loc[["RG1", "RG4"], "tap_ratio"] = [1 / (1 + 0.00625 * step) for step in (7, 14 / 3)]
    phases = pd.read_csv(SHARED / name / "published_voltages.csv", dtype={"node": str}).groupby("node").v_pu
    errors = (static_voltages(n) - phases.mean()[phases.size() == 3]).abs()
    # The published load at bus 890 draws constant current, and so less power than ours.
    assert errors.drop(["888", "890"], errors="ignore").max() < 2e-3


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'ieee123'"):
        read_network("ieee_123")
