"""pandapower nets, against `runpp`."""

import json

import numpy as np
import pytest

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.adjustments import static_voltages
from pypsa_mgplan.io.networks import read_network

pp = pytest.importorskip("pandapower", reason="needs the pandapower extra")
networks = pytest.importorskip("pandapower.networks")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def assert_matches(net, tolerance=1e-5):
    n = read_network(net)
    pp.runpp(net, numba=False)
    expected, fed = net.res_bus.vm_pu.loc[net.bus.index].to_numpy(), net.res_bus.vm_pu.notna().loc[net.bus.index].values
    assert n.pf()["converged"].all(axis=None)
    for voltages in (static_voltages(n), n.buses_t.v_mag_pu.iloc[0][n.buses.index]):
        assert voltages.to_numpy()[: len(fed)][fed] == pytest.approx(expected[fed], abs=tolerance)
    assert n.meta["import"]["max_voltage_error_pu"] < tolerance
    json.dumps(n.meta, allow_nan=False)
    return n


@pytest.fixture
def net():
    net = pp.create_empty_network()
    for index, kv, name in ((5, 110, "station"), (1, 20, "yard"), (2, 20, "farm"), (3, 20, "farm"), (4, 20, None)):
        pp.create_bus(net, kv, name, index, geodata=(index, 7))
    pp.create_ext_grid(net, 5, 1.02)
    pp.create_transformer(net, 5, 1, "25 MVA 110/20 kV", tap_pos=-2)
    pp.create_line(net, 1, 2, 4, "NA2XS2Y 1x95 RM/25 12/20 kV", parallel=2, df=0.8, name="cable")
    pp.create_line_from_parameters(net, 2, 3, 3, 0.4, 0.3, 200, 99999)
    pp.create_switch(net, 3, 4, "b", name="coupler")
    pp.create_load(net, 4, 4, 1, scaling=0.5)
    return net


@pytest.mark.parametrize(
    "make",
    [
        networks.case33bw,
        lambda: networks.create_cigre_network_mv("all"),
        networks.create_cigre_network_lv,
        networks.mv_oberrhein,
        networks.create_kerber_landnetz_kabel_1,
    ],
)
def test_published_grids(make):
    assert_matches(make())


def test_a_simbench_grid():
    simbench = pytest.importorskip("simbench", reason="needs simbench")
    n = assert_matches(simbench.get_simbench_net("1-MV-rural--2-sw"))
    assert {"pv", "wind"} <= set(n.generators.carrier)


def test_three_windings_wards_and_impedances():
    n = assert_matches(networks.example_multivoltage(), 1e-4)
    assert "'xward 0'" in " ".join(n.meta["import"]["notes"])


def test_names_ratings_and_coordinates_survive_json(net, tmp_path):
    pp.to_json(net, str(tmp_path / "net.json"))
    for n in (read_network(net), read_network(tmp_path / "net.json")):
        assert n.buses.x.to_dict() == {"station": 5, "yard": 1, "farm (2)": 2, "farm (3)": 3, "4": 4}
        assert list(n.lines.s_nom[["cable", "line 1"]]) == pytest.approx([np.sqrt(3) * 20 * 0.252 * 2 * 0.8, 0])
        assert list(n.loads.p_set) == [2]
    assert net.res_bus.empty


def test_what_is_open_or_out_of_service_stays_so(net):
    tie = pp.create_line(net, 1, 4, 9, "NA2XS2Y 1x95 RM/25 12/20 kV", name="tie")
    pp.create_switch(net, 4, tie, "l", closed=False)
    pp.create_switch(net, 1, pp.create_transformer(net, 5, 1, "25 MVA 110/20 kV"), "t", closed=False)
    pp.create_switch(net, 1, 3, "b", closed=False, name="bypass")
    dead = pp.create_bus(net, 20, in_service=False)
    pp.create_line(net, 2, dead, 1, "NA2XS2Y 1x95 RM/25 12/20 kV", name="stub")
    pp.create_load(net, dead, 1)
    pp.create_load(net, 2, 3, in_service=False)
    pp.create_sgen(net, 2, 3, in_service=False)
    pp.create_storage(net, 2, 3, 3, in_service=False)
    pp.create_shunt(net, 2, -2, in_service=False)
    n = assert_matches(net)
    assert set(n.lines.query("switchable and not active").index) == {"tie", "bypass", "stub"}
    assert list(n.transformers.active) == [True, False]


def test_a_phase_shift_is_kept_only_around_a_loop(net):
    assert not assert_matches(net).transformers.phase_shift.any()
    second = pp.create_transformer(net, 5, 2, "25 MVA 110/20 kV", tap_pos=3)
    net.trafo.loc[second, ["shift_degree", "tap_side"]] = 152, "lv"
    assert list(assert_matches(net).transformers.phase_shift) == pytest.approx([0, 2])


def test_units(net):
    pp.create_sgen(net, 2, 2, 0.2, name="roof", type="PV", scaling=0.5)
    pp.create_poly_cost(net, pp.create_gen(net, 3, 1, 1.04, name="grid diesel", max_p_mw=3), "gen", 210)
    pp.create_storage(net, 4, 0.5, 2, name="roof", min_e_mwh=0.5)
    pp.create_shunt(net, 2, -0.3, step=2, max_step=2, vn_kv=21)
    pp.create_motor(net, 2, 0.4, 0.8, 90, 70)
    n = assert_matches(net)
    assert n.generators.p_nom.to_dict() == {"grid": 0, "roof": 2, "unit diesel": 3}
    assert list(n.generators.carrier) == ["grid", "pv", "generator"]
    assert n.generators.marginal_cost["unit diesel"] == 210
    assert list(n.storage_units.loc["roof (2)", ["p_set", "max_hours", "min_soc"]]) == [-0.5, 3, 0.25]


def test_a_net_without_a_solution_is_read_and_says_so(net):
    net.load["p_mw"] = 900.0
    record = read_network(net).meta["import"]
    assert record["max_voltage_error_pu"] is None
    assert "no solution" in record["notes"][0]


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("ext_grid", "in_service", False, "no ext_grid"),
        ("load", "bus", 77, "bus of load '0' does not exist"),
        ("line", "r_ohm_per_km", np.nan, "line '0', '1' has no r_ohm_per_km"),
    ],
)
def test_a_bad_net_is_refused(net, table, column, value, message):
    net[table][column] = value
    with pytest.raises(InputError, match=message):
        read_network(net)


@pytest.mark.parametrize("content", ["", "[1]", '{"type": "FeatureCollection"}', '{"bus": 3}'])
def test_other_json_is_refused(tmp_path, content):
    (tmp_path / "net.json").write_text(content)
    with pytest.raises(InputError, match="to_json"):
        read_network(tmp_path / "net.json")
