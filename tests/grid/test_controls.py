"""Regulators and switched capacitors, against OpenDSS, pandapower and hand calculations."""

from pathlib import Path

import numpy as np
import pypsa
import pytest

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.grid.ac_flow import ac_flow
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.io.networks import read_network

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

SHARED = Path(__file__).parents[3] / "shared/data/feeders"
SHARES = (1.0, 0.6, 0.1, 1.25)


def flows(n, shares=SHARES, **options):
    feeder = Feeder.of(n)
    load = feeder.placing(n.loads.bus) @ (n.loads.p_set + 1j * n.loads.q_set).to_numpy()
    return ac_flow(feeder, -np.outer(shares, load), **{"controlled": True, **options})


def regulated(**settings):
    """1 MW through 0.05 pu of resistance, and then a nearly ideal transformer."""
    n = pypsa.Network()
    n.add("Bus", ["a", "b", "c"], v_nom=10.0)
    n.add("Generator", "grid", bus="a", control="Slack")
    n.add("Line", "ab", bus0="a", bus1="b", r=5.0, x=5.0)
    n.add("Transformer", "t", bus0="b", bus1="c", s_nom=2.0, x=1e-4, model="pi", **settings)
    n.add("Load", "c", bus="c", p_set=1.0)
    return n


@pytest.mark.parametrize("tap_side", [0, 1])
def test_a_continuous_tap_holds_its_voltage_until_it_runs_out(tap_side):
    flow = flows(regulated(v_set=1.02, tap_step=0.0, tap_side=tap_side), [0, 1, 2.5])
    assert flow.voltage[:2, 2] == pytest.approx(1.02, abs=2e-4)
    assert flow.tap[:, 0] == pytest.approx([1 / 1.02, flow.voltage[1, 1] / 1.02, (0.9, 1 / 1.1)[tap_side]], abs=2e-4)


def test_a_moved_tap_gives_the_flow_of_a_fixed_one_there():
    n = regulated(v_set=1.03, v_band=0.01, phase_shift=20.0, b=0.02)
    moved = flows(n, [1])
    n.transformers["tap_ratio"] = moved.tap[0, 0]
    for ours, fixed in zip(moved, flows(n, [1], controlled=False), strict=True):
        assert ours == pytest.approx(fixed, abs=1e-5)


def test_compensation_raises_the_voltage_with_the_load():
    voltage = flows(regulated(v_set=1.0, tap_step=0.0, r_compensation=0.04), [0, 1, -1]).voltage[:, 2]
    assert voltage - 0.02 * np.array([0, 1, -1]) / voltage == pytest.approx(1.0, abs=2e-4)


def test_a_state_does_not_depend_on_the_others():
    n, shares = regulated(v_set=1.0, v_band=0.03), np.linspace(-1, 2, 13)
    assert flows(n, shares).tap[::-1] == pytest.approx(flows(n, shares[::-1]).tap)
    assert flows(n, shares).tap[4] == flows(n, shares[4:5]).tap[0] == 1


def test_a_load_that_needs_the_regulator_is_solved_and_a_hopeless_one_is_not():
    n = regulated(v_set=1.05, v_band=0.02)
    n.lines[["r", "x"]] = 0.01
    n.add("Bus", "d", v_nom=10.0)
    n.add("Line", "cd", bus0="c", bus1="d", r=26.0, x=0.01)  # at 1 pu it carries at most 1 / (4 r) = 0.96 MW
    n.loads["bus"] = "d"
    assert not flows(n, [1], controlled=False).converged.any()
    assert list(flows(n, [1, 2]).converged) == [True, False]


def test_a_dead_control_rests():
    flow = flows(regulated(v_set=1.05), [0, 0], closed=np.array([[True, True], [False, True]]))
    assert flow.voltage[0, 2] == pytest.approx(1.05, abs=0.004)
    assert np.isnan(flow.voltage[1, 2])
    assert flow.tap[1, 0] == 1


def test_a_capacitor_that_hunts_stops_at_a_solution():
    n = regulated()
    n.add("ShuntImpedance", "c", bus="c", b_max=0.01, switched_by="voltage", switch_on=0.96, switch_off=0.97)
    flow = flows(n, [1, 0, 2])
    assert flow.converged.all()
    assert list(flow.steps_on[1:, 0]) == [0, 1]
    n.shunt_impedances["b"] = 0.01 * flow.steps_on[0, 0]
    assert flow.voltage[0] == pytest.approx(flows(n, [1], controlled=False).voltage[0])


@pytest.mark.parametrize(
    ("component", "settings", "message"),
    [
        ("Transformer", {"v_set": 124.0}, "v_set in per unit"),
        ("Transformer", {"v_set": 1.0, "control_bus": "nowhere"}, "control_bus must be a bus"),
        ("Transformer", {"v_set": 1.0, "tap_min": -9.0}, "tap_min <= tap_max"),
        ("ShuntImpedance", {"switched_by": "clock"}, "switched_by must be one of"),
        ("ShuntImpedance", {"switched_by": "voltage"}, "switch_on and switch_off"),
        ("ShuntImpedance", {"switched_by": "current", "switch_on": 1, "switch_off": 0}, "control_branch"),
    ],
)
def test_bad_settings_are_refused(component, settings, message):
    n = regulated()
    n.add("ShuntImpedance", "t", bus="c", b=0.01)
    for name, value in settings.items():
        n.c[component].static[name] = value
    with pytest.raises(InputError, match=f"control of 't' cannot work.*{message}"):
        Feeder.of(n)


CIRCUIT = """\
New Circuit.tiny basekv=12.47 pu=1.03 bus1=sub MVAsc3=20000 MVAsc1=20000
New Linecode.l3 nphases=3 r1=0.4 x1=0.5 r0=0.4 x0=0.5 c1=0 c0=0 units=km normamps=300
New Line.l1 bus1=sub bus2=m linecode=l3 length=8 units=km
New Line.l2 bus1=r bus2=e linecode=l3 length=6 units=km
New Load.e bus1=e kV=12.47 kW=2000 pf=0.9 vminpu=0.7 vmaxpu=1.3
{}
Set voltagebases=[12.47] maxcontroliter=100
Calcvoltagebases
"""
TRANSFORMER = "New Transformer.t buses=[m r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.5 %loadloss=0.01\n"
CONTROL = "New RegControl.t transformer=t winding=2 band=1 ptratio=60 vreg="
REGULATORS = {
    "plain": f"{TRANSFORMER}{CONTROL}124",
    "compensated": f"{TRANSFORMER}{CONTROL}118 r=5 x=7 ctprim=200",
    "remote": f"{TRANSFORMER}{CONTROL}118 bus=e r=9",
    "at its limit": f"{TRANSFORMER}~ wdg=2 maxtap=1.025 mintap=0.975 numtaps=8\n{CONTROL}124",
    "tapped on the other side": f"{TRANSFORMER}{CONTROL}124 tapwinding=1",
    "turned round": TRANSFORMER.replace("m r", "r m") + f"{CONTROL}118 winding=1 r=5 x=7 ctprim=200",
    "delta": f"{TRANSFORMER}~ conns=[delta delta]\n{CONTROL}124 ptratio=104",
    "autotransformer": f"New AutoTrans.t buses=[m r] conns=[s w] kvs=[13.2 12.47] kvas=[5000 5000] xhx=1\n{CONTROL}120",
    "bank": "".join(
        f"New Transformer.t{i} phases=1 buses=[m.{i} r.{i}] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.5\n"
        f"New RegControl.t{i} transformer=t{i} winding=2 band=1 ptratio=60 vreg=118 r=5 x=7 ctprim=200\n"
        for i in (1, 2, 3)
    ),
    "disabled": f"{TRANSFORMER}{CONTROL}124 enabled=no",
    "controls off": f"{TRANSFORMER}{CONTROL}124\nSet controlmode=off",
}
CAPACITOR = f"{TRANSFORMER}New Capacitor.c bus1=e kv=12.47 kvar=450 {{}}\nNew CapControl.c capacitor=c element=line.l2 "
CAPACITORS = {
    "voltage": CAPACITOR.format("") + "terminal=2 type=voltage on=112 off=119",
    "off at the snapshot": CAPACITOR.format("states=[0]") + "terminal=2 type=voltage on=106 off=119",
    "delta": CAPACITOR.format("conn=delta") + "terminal=2 type=voltage on=112 off=119 ptratio=104",
    "kvar": CAPACITOR.format("") + "type=kvar on=400 off=-200",
    "override": CAPACITOR.format("") + "type=kvar on=900 off=-900 voltoverride=yes vmin=100 vmax=121",
    "current": CAPACITOR.format("") + "type=current on=1.5 off=0.8 ctratio=60",
    "power factor": CAPACITOR.format("") + "type=pf on=0.93 off=-0.95",
    "steps": CAPACITOR.format("numsteps=3 kvar=[400 400 400] states=[0 0 0]") + "type=kvar on=350 off=-150",
    "bank": TRANSFORMER
    + "".join(
        f"New Line.c{i} phases=1 bus1=m.{i} bus2=cap.{i} r1=0.01 x1=0.01 r0=0.01 x0=0.01\n"
        f"New Capacitor.c{i} phases=1 bus1=cap.{i} kv=7.2 kvar=150\n"
        f"New CapControl.c{i} capacitor=c{i} element=line.c{i} type=kvar on=130 off=-60 delay={i} delayoff={i}\n"
        for i in (1, 2, 3)
    )
    + "New Load.cap bus1=cap kv=12.47 kw=100 kvar=600 vminpu=0.7",
}


def written(folder, text):
    pytest.importorskip("opendssdirect", reason="needs the opendss extra")
    (folder / "master.dss").write_text(CIRCUIT.format(text), encoding="utf-8")
    return folder / "master.dss"


def opendss_voltage(master, share, bus="e"):
    """From the snapshot's positions, as ours start."""
    import opendssdirect

    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    dss.Text.Commands([f'redirect "{master}"', "solve", f"set loadmult={share}", "solve"])
    dss.Circuit.SetActiveBus(bus)
    return dss.Bus.SeqVoltages()[1] * np.sqrt(3) / 12470


@pytest.mark.parametrize("case", REGULATORS)
def test_regulators_give_opendss_voltages_to_within_a_step(tmp_path, case):
    master = written(tmp_path, REGULATORS[case])
    n = read_network(master)
    expected = [opendss_voltage(master, share) for share in SHARES]
    assert flows(n).voltage[:, n.buses.index.get_loc("e")] == pytest.approx(expected, abs=0.007)
    assert len(Feeder.of(n).regulators.branch) == (case not in ("disabled", "controls off"))


@pytest.mark.parametrize("case", CAPACITORS)
def test_capacitors_switch_when_those_of_opendss_do(tmp_path, case):
    master = written(tmp_path, CAPACITORS[case])
    n = read_network(master)
    flow, expected = flows(n), [opendss_voltage(master, share) for share in SHARES]
    assert flow.voltage[:, n.buses.index.get_loc("e")] == pytest.approx(expected, abs=5e-4)
    assert np.ptp(flow.steps_on, axis=0).all()


def test_controls_survive_netcdf_and_csv(tmp_path):
    n = read_network(written(tmp_path, f"{CAPACITORS['override']}\n{CONTROL}118 r=5 x=7"))
    n.export_to_netcdf(tmp_path / "n.nc")
    n.export_to_csv_folder(tmp_path / "csv")
    for source in ("n.nc", "csv"):
        assert flows(read_network(tmp_path / source)).voltage == pytest.approx(flows(n).voltage)


def test_what_is_not_modelled_is_named(tmp_path):
    n = read_network(written(tmp_path, f"{CAPACITOR.format('')}type=time on=8 off=20\n{CONTROL}124 reversible=yes"))
    notes = " ".join(n.meta["import"]["notes"])
    assert "stays as OpenDSS solved it: 'capcontrol.c'" in notes
    assert "'regcontrol.t (Reversible)'" in notes
    assert len(Feeder.of(n).capacitors.bus) == 0


def test_a_regulator_on_one_phase_has_a_third_of_the_range(tmp_path):
    text = f"""New Transformer.t phases=1 buses=[m.2 r.2] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.5
        New Line.jumpers phases=2 bus1=m.1.3 bus2=r.1.3 switch=yes
        {CONTROL}124"""
    n = read_network(written(tmp_path, text))
    regulators = Feeder.of(n).regulators
    assert [1 / regulators.tap_max[0], 1 / regulators.tap_min[0]] == pytest.approx([1 - 0.1 / 3, 1 + 0.1 / 3], abs=1e-3)
    assert "Regulated on some phases only" in " ".join(n.meta["import"]["notes"])


@pytest.mark.skipif(not SHARED.exists(), reason="needs ../shared/data/feeders")
def test_ieee8500_stays_in_limits_at_light_load():
    pytest.importorskip("opendssdirect", reason="needs the opendss extra")
    n = read_network(SHARED / "ieee8500/Master.dss")
    assert flows(n, [0.2], controlled=False).voltage.max() > 1.2
    assert flows(n, [0.2]).voltage.max() == pytest.approx(1.052, abs=0.003)


def pandapower_net(case):
    pp = pytest.importorskip("pandapower", reason="needs the pandapower extra")
    control = pytest.importorskip("pandapower.control")
    net = pp.create_empty_network()
    hv, mv, far, lv = (pp.create_bus(net, kv) for kv in (110, 20, 20, 10))
    pp.create_ext_grid(net, hv, 1.02)
    pp.create_line(net, mv, far, 3, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_load(net, far, 18, 10)
    if case == "three windings":
        pp.create_transformer3w(net, hv, mv, lv, "63/25/38 MVA 110/20/10 kV")
        control.DiscreteTapControl(net, 0, 1.02, 1.04, side="mv", element="trafo3w")
        return net
    net.bus = net.bus.drop(lv)
    for _ in range(1 + (case == "parallel")):
        pp.create_transformer(net, hv, mv, "25 MVA 110/20 kV", tap_pos=2)
    if case == "continuous":
        control.ContinuousTapControl(net, 0, 1.03, tol=1e-5)
    elif case == "shunt":
        control.DiscreteShuntController(net, pp.create_shunt(net, far, -2, step=0, max_step=5), 0.97, tol=0.011)
    else:
        net.trafo["tap_side"] = "lv" if case == "low side" else "hv"
        bounds = (1.16, 1.2) if case == "at its limit" else (1.0, 1.04)
        control.DiscreteTapControl(net, [0, 1] if case == "parallel" else 0, *bounds)
    return net


@pytest.mark.parametrize(
    ("case", "tolerance"),
    [
        *((case, 1e-4) for case in ("discrete", "parallel", "at its limit", "three windings", "shunt")),
        ("continuous", 2e-4),
        ("low side", 0.015),  # one step: ours are even in the ratio from high to low
    ],
)
def test_controllers_give_the_voltages_of_run_control(tmp_path, case, tolerance):
    pp = pytest.importorskip("pandapower", reason="needs the pandapower extra")
    pp.to_json(pandapower_net(case), str(tmp_path / "net.json"))
    n = read_network(tmp_path / "net.json")
    assert "not modelled" not in " ".join(n.meta["import"]["notes"])
    for share, voltage in zip(SHARES, flows(n).voltage, strict=True):
        net = pandapower_net(case)
        net.load["scaling"] = share
        pp.runpp(net, run_control=True, numba=False)
        assert voltage[:3] == pytest.approx(net.res_bus.vm_pu.to_numpy()[:3], abs=tolerance)


def test_a_controller_without_a_tap_changer_is_named():
    net = pandapower_net("discrete")
    net.trafo["tap_changer_type"] = None
    n = read_network(net)
    assert "stays as it is: 'DiscreteTapControl 0'" in " ".join(n.meta["import"]["notes"])
    assert len(Feeder.of(n).regulators.bus) == 0
