"""A dispatch replayed in its own circuit, against plain OpenDSS calls."""

from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from circuits import LATERALS, NO_UNITS, REGULATOR, SECONDARIES, grid_mva, network, plain, scaled, volts

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.opendss.replay.connected import CircuitReplay

PRIMARY = 12470 / 3**0.5


def alone(replay, multipliers, **more):
    return replay.solve(scaled(replay.n, multipliers), NO_UNITS, np.zeros((0, len(multipliers))), **more)[0]


def by_node(replay, solved, step=0):
    return dict(zip(replay.node_names, solved.voltage[step], strict=True))


def test_voltages_loadings_and_supply_are_those_of_opendss(tmp_path):
    n = network(tmp_path, LATERALS, SECONDARIES)
    units = pd.DataFrame({"name": ["big", "small", "roof"], "bus": ["m", "c", "home"]})
    with closing(CircuitReplay(n)) as replay:
        output = np.array([[0, 0.3 + 0.1j], [0, -0.05], [0, 0.01]])
        solved, none = replay.solve(scaled(n, [1, 0.6]), units, output)
    dss = plain(
        LATERALS,
        SECONDARIES,
        then="""set loadmult=0.6
        new generator.big bus1=m kv=12.47 kw=300 kvar=100
        new generator.small bus1=c.3 phases=1 kv=7.2 kw=-50 kvar=0
        new generator.roof bus1=home.1.2 phases=1 kv=0.24 kw=10 kvar=0""",
    )
    ours, v = by_node(replay, solved, 1), volts(dss)
    assert none is None
    assert ours["c.3"] == pytest.approx(abs(v["c.3"]) / PRIMARY, abs=1e-4)
    assert ours["home.2"] == pytest.approx(abs(v["home.2"]) / (208 / 3**0.5), abs=1e-4)
    assert ours["mill.3.1"] == pytest.approx(abs(v["mill.3"] - v["mill.1"]) / 4800, abs=1e-4)
    assert n.buses.index[replay.node_bus].tolist() == [name.partition(".")[0] for name in replay.node_names]
    assert solved.supply[1] == pytest.approx(grid_mva(dss), rel=1e-3)
    loading = dict(zip(replay.element_names, solved.loading[1], strict=True))
    for label, rated in (("line.trunk", 300), ("transformer.mill", 500 / 3**0.5 / 12.47)):
        dss.Circuit.SetActiveElement(label)
        assert loading[label] == pytest.approx(max(dss.CktElement.CurrentsMagAng()[:6:2]) / rated, rel=1e-3)
    assert replay.feeder.names[replay.element_branch].tolist() == [name.partition(".")[2] for name in loading]


@pytest.mark.parametrize(
    "settings", ["status=fixed", "status=exempt", "model=6", "model=7", "yearly=low", "cvrcurve=low"]
)
def test_a_load_follows_the_given_power_whatever_the_circuit_says(tmp_path, settings):
    load = f"New Loadshape.low npts=1 mult=[0.1]\nNew Load.m bus1=m kV=12.47 kW=100 kvar=50 {settings}\n"
    n = network(tmp_path, load, "set loadmult=0.5\n")
    n.loads[["p_set", "q_set"]] = 0.2, 0.08
    with closing(CircuitReplay(n)) as replay:
        kvar = 0.04j * (1.02**2 if settings == "model=7" else 1)
        assert alone(replay, [0.5, 0]).supply == pytest.approx([0.1 + kvar, 0], abs=5e-4)


def test_a_unit_of_the_circuit_is_driven_at_its_own_terminals(tmp_path):
    roof = """New PVSystem.roof bus1=m.2 phases=1 kV=7.2 Pmpp=200 kVA=200
    New XYCurve.vv npts=2 xarray=[0.9 1.1] yarray=[0.1 -0.1]\nNew InvControl.smart vvc_curve1=vv\n"""
    n = network(tmp_path, LATERALS, roof)
    with closing(CircuitReplay(n)) as replay:
        solved, _ = replay.solve(scaled(n, [1]), pd.DataFrame({"name": ["roof"], "bus": ["m"]}), np.array([[0.15]]))
    v = volts(plain(LATERALS, then="new generator.roof bus1=m.2 phases=1 kV=7.2 kW=150 kvar=0"))
    assert solved.voltage[0] == pytest.approx([abs(v[node]) / PRIMARY for node in replay.node_names], abs=1e-4)
    assert "invcontrol.smart" in replay.notes[0]


def test_regulators_act_at_every_step_and_the_pair_shares_their_taps(tmp_path):
    n, load = network(tmp_path, REGULATOR), [1, 0.2, 0.7, 0.7]
    units, output = pd.DataFrame({"name": ["new"], "bus": ["e"]}), np.array([[0, 0, 2.5 + 1j, 0]])
    with closing(CircuitReplay(n)) as replay:
        planned, today = replay.solve(scaled(n, load), units, output, 0 * output)
        assert (alone(replay, load).voltage == pytest.approx(today.voltage, abs=1e-4)) and not replay.hunting
        assert replay.solve(scaled(n, load), units, output, 0 * output)[0].voltage == pytest.approx(planned.voltage)
    held = planned.voltage[:, replay.node_names == "r.1"] * PRIMARY / 60
    assert (abs(held - 124) <= 1).all()
    assert planned.voltage[[0, 1, 3]] == pytest.approx(today.voltage[[0, 1, 3]], abs=1e-4)
    band = dict(zip(replay.node_names, replay.node_band, strict=True))
    assert (band["m.1"], band["e.3"]) == pytest.approx((0, 2 * 60 / PRIMARY))


def test_a_circuit_that_turns_its_controls_off_keeps_its_taps(tmp_path):
    with closing(CircuitReplay(network(tmp_path, REGULATOR, "set controlmode=off\n"))) as replay:
        ours = by_node(replay, alone(replay, [1]))
    assert ours["r.1"] == pytest.approx(ours["m.1"], abs=1e-3)
    assert "ControlMode=off" in replay.notes[0]


def test_a_hunting_capacitor_is_counted_and_acts_again_afterwards(tmp_path):
    bank = """New Capacitor.bank bus1=m kV=12.47 kvar=1200\nNew Load.m bus1=m kV=12.47 kW=100 kvar=2000 vminpu=0.8
    New CapControl.bank capacitor=bank element=line.trunk type=kvar on=400 off=-400 ptratio=1 ctratio=1\n"""
    with closing(CircuitReplay(network(tmp_path, bank))) as replay:
        kvar = 1e3 * alone(replay, [0.1, 0.3, 1, 0.1]).supply.imag
    assert replay.hunting == 1
    assert kvar == pytest.approx([200, 600, 800, 200], abs=30)


def test_a_capacitor_on_a_clock_follows_the_hour(tmp_path):
    bank = """New Capacitor.bank bus1=m kV=12.47 kvar=300\nNew Load.m bus1=m kV=12.47 kW=100 kvar=0
    New CapControl.bank capacitor=bank element=line.trunk type=time on=8 off=18\n"""
    with closing(CircuitReplay(network(tmp_path, bank))) as replay:
        kvar = 1e3 * alone(replay, [1] * 4, hours=np.array([3, 9, 17, 23])).supply.imag
    assert kvar == pytest.approx([0, -315, -315, 0], abs=10)


def test_a_step_without_a_solution_is_nan_and_spoils_no_other(tmp_path):
    n = network(tmp_path, "New Load.m bus1=m kV=12.47 kW=1000 pf=0.9 vminpu=0 vlowpu=0\n")
    with closing(CircuitReplay(n)) as replay:
        solved = alone(replay, [1, 30, 1])
    assert all(np.isnan(values[1]).all() for values in solved)
    assert solved.voltage[2] == pytest.approx(solved.voltage[0], abs=1e-4)


@pytest.mark.parametrize("bus", ["m", "mill"])
def test_a_moved_source_holds_its_voltage(tmp_path, bus):
    n = network(tmp_path, "New Load.x bus1=mill kV=4.8 conn=delta kW=100\n", SECONDARIES.split("pf=1\n")[1])
    n.buses.loc[bus, "v_mag_pu_set"] = 1.0
    with closing(CircuitReplay(n, source_bus=bus)) as replay:
        solved = alone(replay, [1])
    assert solved.voltage[0, n.buses.index[replay.node_bus] == bus] == pytest.approx([1, 1, 1], abs=1e-4)
    assert solved.supply[0].real == pytest.approx(0.25, rel=0.02)


def test_the_meter_sees_only_what_lies_behind_it(tmp_path):
    n = network(tmp_path, LATERALS)
    with (
        closing(CircuitReplay(n, meter=("lb", "b"))) as replay,
        closing(CircuitReplay(n, meter=("trunk", "m"))) as other,
    ):
        assert alone(replay, [1]).supply[0] == pytest.approx(0.3 + 0.0986j, abs=1e-4)
        assert alone(other, [1]).supply[0].real == pytest.approx(0.925, abs=1e-3)
    with pytest.raises(InputError, match="joins 'la' to bus 'b'"):
        CircuitReplay(n, meter=("la", "b"))


def test_out_of_time_it_returns_the_first_rows(tmp_path):
    with closing(CircuitReplay(network(tmp_path, LATERALS))) as replay:
        answers = iter([False, False, True])
        assert len(alone(replay, [1] * 5, out_of_time=lambda: next(answers)).voltage) == 2
        assert len(alone(replay, []).supply) == 0


def test_a_load_at_the_threshold_of_its_model_is_solved(tmp_path):
    n = network(tmp_path, "New Load.m bus1=m kV=12.47 kW=3000 pf=0.9 model=4 cvrwatts=0.8 cvrvars=3\n")
    with closing(CircuitReplay(n)) as replay:
        voltage = alone(replay, np.linspace(0.9, 1.2, 60)).voltage[:, -1]
    assert voltage[0] > 0.95 > voltage[-1]
    assert np.isfinite(voltage).all()
