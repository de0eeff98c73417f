"""Networks as pandapower nets: `runpp` must agree with our own flow."""

import pandas as pd
import pytest

from pypsa_mgplan.convert import convert
from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.adjustments import static_voltages
from pypsa_mgplan.io.networks import read_network
from pypsa_mgplan.io.pandapower.write import to_pandapower

pp = pytest.importorskip("pandapower", reason="needs the pandapower extra")
networks = pytest.importorskip("pandapower.networks")


def voltages(net):
    pp.runpp(net, numba=False)
    return net.res_bus.vm_pu.to_numpy()


@pytest.mark.parametrize("source", ["ieee34", "ieee123", networks.example_multivoltage])
def test_runpp_gives_our_voltages(source):
    n = read_network(source if isinstance(source, str) else source())
    net = to_pandapower(n)
    assert list(net.bus.name) == list(n.buses.index)
    assert voltages(net) == pytest.approx(static_voltages(n).to_numpy(), abs=1e-4)


def test_the_dispatch_is_that_of_the_peak_or_of_the_snapshot_named():
    n = read_network("ieee33")
    n.set_snapshots(pd.date_range("2024-01-01", periods=3, freq="h"))
    n.add("Load", "mill", bus="18", p_set=[0.1, 0.3, 0.2])
    n.add("Generator", "diesel", bus="18", p_nom=1, p_set=[0.0, 0.5, 0.7], q_set=[0.0, 0.1, 0.2])
    n.add("StorageUnit", "battery", bus="33", p_nom=1, p_set=[0.0, 0.4, -0.2])
    n.pf()
    for snapshot, step in ((None, 1), ("2024-01-01 02:00", 2)):
        expected = n.buses_t.v_mag_pu.iloc[step][n.buses.index].to_numpy()
        assert voltages(to_pandapower(n, snapshot)) == pytest.approx(expected, abs=1e-6)
    with pytest.raises(InputError, match="'noon' is not one snapshot"):
        to_pandapower(n, "noon")


def test_convert_writes_json_that_reads_back(tmp_path):
    lines = convert("ieee33", tmp_path / "net.json")
    assert "33 buses, 37 lines (5 inactive)" in lines[0]
    assert lines[1] == "Peak load: 3,715.0 kW, 2,300.0 kvar."
    n, back = read_network("ieee33"), read_network(tmp_path / "net.json")
    assert back.lines.active.to_dict() == n.lines.active.to_dict()
    assert back.lines.s_nom.to_numpy() == pytest.approx(10)
    assert back.buses.x.to_dict() == n.buses.x.to_dict()
