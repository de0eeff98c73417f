"""Islands solved in their own circuit, against plain OpenDSS scripts."""

from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from circuits import LATERALS, NO_UNITS, REGULATOR, SECONDARIES, network, plain, scaled, volts

from pypsa_mgplan.io.opendss.replay.connected import CircuitReplay
from pypsa_mgplan.io.opendss.replay.islands import Islands

PRIMARY = 12470 / 3**0.5
STIFF = "z1=[0 1e-6] z0=[0 1e-6]"


def solve(replay, critical, *units, buses=None, opened=()):
    """Each unit is its bus, its kW, and whether it forms a grid. It has 0.75 kvar for each kW."""
    n = replay.n
    table = pd.DataFrame(units, columns=["bus", "kw", "grid_forming"])
    table = table.assign(name=table.bus, p_max=table.kw / 1e3, q_max=0.75 * table.kw / 1e3)
    loads = np.where(n.loads.index.isin(critical), n.loads.p_set + 1j * n.loads.q_set, 0)
    return Islands(replay).solve(buses or list(n.buses.index), opened, [], loads, table, (0.95, 1.05))


def island(folder, parts, *args, **more):
    with closing(CircuitReplay(network(folder, *parts))) as replay:
        return solve(replay, *args, **more)


def by_hand(parts, shed, *commands):
    return plain(*parts, then="\n".join(["open vsource.source 1", *(f"disable load.{x}" for x in shed), *commands]))


def given_mva(dss, label="vsource.unit"):
    """By conductor."""
    dss.Circuit.SetActiveElement(label)
    return -np.array(dss.CktElement.Powers()).view(complex) / 1e3


def test_a_single_phase_unit_leaves_the_other_phases_dead(tmp_path):
    state = island(tmp_path, [LATERALS], ["a", "b"], ("a", 1000, True))
    assert (state.solved, state.sources, state.load) == (True, ["a"], "b")
    assert state.load_v_pu < 0.05


def test_without_a_grid_forming_unit_all_is_dead(tmp_path):
    state = island(tmp_path, [LATERALS], ["a"], ("m", 2000, False))
    assert (state.sources, state.load, state.load_v_pu) == ([], "a", 0)


def test_a_three_phase_unit_gives_a_third_of_its_rating_on_each_phase(tmp_path):
    state = island(tmp_path, [LATERALS], ["a", "c"], ("sub", 930, True))
    dss = by_hand([LATERALS], "b", f"new vsource.unit bus1=sub basekv=12.47 pu={state.source_v_pu} {STIFF}")
    v = {node: abs(value) / PRIMARY for node, value in volts(dss).items()}
    assert state.short_mw == pytest.approx((given_mva(dss)[:3].real - 0.31).clip(0), abs=1e-4)
    assert state.short_mw[0] > 0.01
    assert (state.v_min_pu, state.v_max_pu) == pytest.approx((min(v.values()), max(v.values())), abs=1e-4)
    assert state.v_min_pu + state.v_max_pu == pytest.approx(2, abs=1e-3)
    assert state.load_v_pu == pytest.approx(min(v["a.1"], v["c.3"]), abs=1e-4)


def test_another_unit_takes_over_what_the_source_has_no_room_for(tmp_path):
    state = island(tmp_path, [LATERALS], ["a", "c"], ("sub", 950, True), ("a", 20, False))
    assert (state.sources, state.short_mw, state.short_mvar) == (["sub"], (0, 0, 0), (0, 0, 0))


def test_single_phase_units_each_hold_their_own_phase(tmp_path):
    state = island(tmp_path, [LATERALS], ["a", "b"], ("a", 330, True), ("b", 290, True))
    assert state.sources == ["a", "b"]
    assert state.short_mw == pytest.approx((0, 0.01, 0), abs=1e-4)
    assert state.load_v_pu == pytest.approx(1, abs=1e-3)


def test_a_split_phase_secondary_is_fed_through_its_centre_tap(tmp_path):
    parts = [LATERALS, SECONDARIES]
    state = island(tmp_path, parts, ["home", "oven"], ("b", 30, True))
    source = f"new vsource.unit phases=1 bus1=b.2 basekv={PRIMARY / 1e3} pu={state.source_v_pu} {STIFF}"
    dss = by_hand(parts, ["a", "b", "c", "mill"], "open line.lb 1", source)
    assert state.short_mw == pytest.approx((0, given_mva(dss)[0].real - 0.03, 0), abs=1e-4)
    assert state.element == "transformer.pole"
    assert (state.load, state.load_v_pu) == ("home", pytest.approx(abs(volts(dss)["home.1"]) / 120, abs=2e-3))


def test_a_unit_on_a_secondary_that_is_cut_off_holds_both_legs(tmp_path):
    parts, unit = [LATERALS, SECONDARIES], ("home", 30, True)
    state = island(tmp_path, parts, ["home", "oven"], unit, buses=["home"], opened=["pole"])
    assert state.short_mw == pytest.approx((0, 0.002, 0), abs=1e-4)
    assert state.load_v_pu == pytest.approx(1, abs=2e-3)


def test_a_delta_load_draws_on_two_phases_of_a_delta_unit(tmp_path):
    state = island(tmp_path, [LATERALS, SECONDARIES], ["mill"], ("mill", 60, True), buses=["mill"], opened=["mill"])
    # S_ab is S_ab e^(-j30°) / √3 on a, and S_ab e^(+j30°) / √3 on b.
    drawn = 0.15 * complex(1, np.tan(np.arccos(0.9))) * np.exp(np.array([-1j, 1j]) * np.pi / 6) / 3**0.5
    assert state.short_mw == pytest.approx((*(drawn.real - 0.02), 0), abs=2e-4)


def test_units_absorb_the_charging_of_cables(tmp_path):
    cable = "New Line.cable bus1=m bus2=e r1=.1 x1=.1 r0=.1 x0=.1 c1=300 c0=300 length=10 units=km\n"
    state = island(tmp_path, [cable, "New Load.e bus1=e kV=12.47 kW=30 pf=1\n"], ["e"], ("e", 100, True))
    charging = 2 * np.pi * 60 * 3e-6 * 12.47**2
    assert state.short_mvar == pytest.approx([(0.075 - charging) / 3] * 3, rel=0.01)


def test_regulators_and_capacitors_rest_and_the_circuit_is_restored(tmp_path):
    n = network(tmp_path, LATERALS, REGULATOR, "New Capacitor.bank bus1=m kV=12.47 kvar=3000\n")
    with closing(CircuitReplay(n)) as replay:

        def connected():
            return replay.solve(scaled(n, [1, 0.3]), NO_UNITS, np.zeros((0, 2)))[0]

        before = connected()
        units = ("m", 1000, True), ("a", 50, False)
        state = solve(replay, ["a"], *units, buses=list(n.buses.index.drop("c")), opened=["lc"])
        after = connected()
    assert state.short_mvar == (0, 0, 0)
    assert state.v_max_pu - state.v_min_pu < 0.01
    for ours, theirs in zip(before, after, strict=True):
        assert ours == pytest.approx(theirs, abs=2e-4)
