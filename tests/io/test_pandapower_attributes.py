"""Each column of a pandapower net is honoured, has no effect, or is reported. pandapower is the reference."""

import inspect

import numpy as np
import pandas as pd
import pytest

import pypsa_mgplan as mg
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.units import unit_table
from pypsa_mgplan.io.pandapower.coverage import COVERAGE, PASSIVE_TABLES, REFUSED_TABLES, STAND_INS, is_input

pp = pytest.importorskip("pandapower", reason="needs the pandapower extra")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

DIESEL = {"diesel": {"kind": "dispatchable", "capex_per_kw": 500, "cost_per_kwh": 0.4}}
CREATORS = {
    "line": "line_from_parameters",
    "trafo": "transformer_from_parameters",
    "trafo3w": "transformer3w_from_parameters",
}


@pytest.fixture
def net():
    net = pp.create_empty_network()
    a, b = (pp.create_bus(net, 20, name=name) for name in "ab")
    pp.create_ext_grid(net, a)
    pp.create_line_from_parameters(net, a, b, 1, 0.2, 0.1, 0, 0.02, name="ab")
    pp.create_load(net, b, 0.19)
    return net


@pytest.fixture
def flat(tmp_path):
    (tmp_path / "flat.csv").write_text("load\n1\n1\n")
    return str(tmp_path / "flat.csv")


def notes_of(net):
    return " ".join(mg.read_network(net).meta["import"]["notes"])


def test_every_table_and_column_of_this_release_is_classed():
    net = pp.create_empty_network()
    tables = {kind for kind in net if isinstance(net[kind], pd.DataFrame) and is_input(kind)}
    assert tables - {*REFUSED_TABLES, *STAND_INS, *PASSIVE_TABLES} == set(COVERAGE)
    for kind, coverage in COVERAGE.items():
        # Optional columns appear only as arguments of the function that creates a row.
        creator = getattr(pp, f"create_{CREATORS.get(kind, kind)}", lambda: None)
        optional = set(inspect.signature(creator).parameters) - {"net", "index", "kwargs", "check"}
        assert {*net[kind].columns, *optional} - coverage.classed == set(), kind


def test_what_is_not_honoured_is_named_where_it_is_set(net):
    net.load[["controllable", "mood"]] = False, None
    assert "Not used" not in notes_of(net)
    net.load[["controllable", "mood"]] = True, "calm"
    net["heat_pump"] = pd.DataFrame({"p_mw": [1.0]})
    pp.create_poly_cost(net, 0, "load", -50)
    pp.create_storage(net, 1, 0.2, np.nan, name="battery")
    notes = notes_of(net)
    for words in ("'load.controllable'", "'load.mood'", "'heat_pump'", "not used: 'load 0'", "nothing: 'battery'"):
        assert words in notes


def test_units_and_branches_have_the_limits_of_the_optimal_power_flow(net):
    net.line["max_loading_percent"] = 50.0
    net.load["p_mw"] = 0.6
    pp.create_poly_cost(net, 0, "ext_grid", 100)
    steered = {"controllable": True, "min_q_mvar": 0, "max_q_mvar": 0}
    for name, least, most, price in (("cheap", 0, 0.05, 50), ("must run", 0.07, 0.3, 400), ("dear", 0, 1, 300)):
        sgen = pp.create_sgen(net, 1, 0.1, name=name, min_p_mw=least, max_p_mw=most, **steered)
        pp.create_poly_cost(net, sgen, "sgen", price)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0, 5.0
    n = mg.read_network(net)
    n.generators["p_set"] = np.nan
    n.optimize(include_objective_constant=False, log_to_console=False)
    pp.rundcopp(net)
    assert n.objective == pytest.approx(net.res_cost, rel=1e-5)


def test_voltage_and_loading_limits_are_kept(net):
    low = pp.create_bus(net, 0.4, name="c", min_vm_pu=0.98, max_vm_pu=1.02)
    pp.create_transformer(net, 1, low, "0.4 MVA 20/0.4 kV", max_loading_percent=80, name="t")
    pp.create_gen(net, low, 0.0, max_vm_pu=1.01)
    feeder = Feeder.of(n := mg.read_network(net))
    assert list(mg.to_pandapower(n).trafo.max_loading_percent) == pytest.approx([80])
    assert feeder.rating[feeder.names == "t"] == pytest.approx(0.32)
    assert np.array(feeder.voltage_limits((0.9, 1.1))).T.tolist() == [[0.9, 1.1], [0.9, 1.1], [0.98, 1.01]]


def test_an_island_counts_a_battery_as_it_discharges_and_no_unknown_generator(net, flat):
    pp.create_storage(net, 1, 0, 2.0, max_p_mw=0.2, min_p_mw=-0.05, name="battery", efficiency_percent=90)
    pp.create_sgen(net, 1, 0.03, sn_mva=0.3)
    n = mg.read_network(net)
    battery = n.storage_units.loc["battery"]
    assert [battery.p_nom * battery.p_min_pu, battery.efficiency_store] == pytest.approx([-0.2, 0.9])
    assert list(mg.to_pandapower(n).storage.loc[0, ["min_p_mw", "max_p_mw"]]) == pytest.approx([-0.05, 0.2])
    result = mg.plan(n, profiles=flat, technologies=DIESEL, islanding={"critical_buses": ["b"]})
    assert result.passed and result.assets.kw.sum() == pytest.approx(140, abs=0.1)
    assert result.network.generators_t.p["sgen 0"].max() == pytest.approx(0.03)
    assert "'sgen 0' has no weather" in " ".join(result.summary["warnings"])


@pytest.mark.parametrize(
    ("settings", "firm_kw", "kvar"),
    [({}, 0, 0), ({"name": "gas 1"}, 300, 225), ({"type": "CHP", "max_p_mw": 0.2, "max_q_mvar": 0.05}, 200, 50)],
)
def test_what_a_generator_gives_an_island(net, settings, firm_kw, kvar):
    pp.create_sgen(net, 1, 0.3, **settings)
    unit = unit_table(mg.read_network(net), without=["grid"]).iloc[0]
    assert list(1e3 * unit.p_nom * unit[["island_credit", "kvar_per_kw"]]) == pytest.approx([firm_kw, kvar])
    assert unit.grid_forming == (firm_kw > 0)


def test_a_slack_machine_is_no_grid(flat):
    net = pp.create_empty_network()
    plant, village = (pp.create_bus(net, 0.4, name=name) for name in ("plant", "village"))
    pp.create_poly_cost(net, pp.create_gen(net, plant, 0.04, slack=True, max_p_mw=0.06), "gen", 300)
    pp.create_line(net, plant, village, 0.15, "NAYY 4x150 SE")
    pp.create_load(net, village, 0.04)
    n = mg.read_network(net)
    result = mg.plan(n, profiles=flat, technologies={})
    pp.runpp(net, numba=False)
    assert result.passed and n.meta["import"]["max_voltage_error_pu"] < 1e-6
    assert result.summary["annual_cost"] == pytest.approx(net.res_gen.p_mw.sum() * 8760 * 300, rel=1e-4)

    net.gen["name"] = "utility"
    assert list(mg.read_network(net).generators.carrier) == ["grid"]
