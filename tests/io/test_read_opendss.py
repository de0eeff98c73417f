"""OpenDSS circuits, against OpenDSS's own solution."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.io.adjustments import static_voltages
from pypsa_mgplan.io.networks import read_network

opendss = pytest.importorskip("opendssdirect", reason="needs the opendss extra")

REPOSITORY = Path(__file__).parents[2]
SHARED = REPOSITORY.parent / "shared/data/feeders"
HEAD = """\
New Circuit.small basekv=12.47 pu=1.02 bus1=a mvasc3=20000 mvasc1=21000
New LineCode.c r1=0.3 x1=0.4 r0=0.3 x0=0.4 c1=10 c0=5 units=km normamps=300
New Line.ab bus1=a bus2=b linecode=c length=3 units=km
New Load.town bus1=b kv=12.47 kw=1500 kvar=600
"""
BASES = "Set voltagebases=[12.47 4.16 0.48 0.208]\nCalcVoltageBases\n"
LOAD = "New Load.far bus1=c kv={} kw=600 kvar=200 vminpu=0.8"
PARTS = {
    "one phase": "New Line.bc phases=1 bus1=b.2 bus2=c.2 r1=1 x1=1 r0=1 x0=1\n"
    "New Load.c phases=1 bus1=c.2 kv=7.2 kw=90",
    "series reactor": "New Reactor.bc bus1=b bus2=c r=1 x=8\n" + LOAD.format(12.47),
    "series capacitor": "New Capacitor.bc bus1=b bus2=c kv=12.47 kvar=50000\n" + LOAD.format(12.47),
    "shunts": """New Capacitor.delta bus1=b kv=12.47 kvar=600 conn=delta
        New Capacitor.floating bus1=b bus2=b.4.4.4 kv=13.2 kvar=600
        New Capacitor.steps bus1=b kv=12.47 numsteps=2 kvar=[600 600] states=[1 0]
        New Capacitor.off bus1=b kv=12.47 kvar=900 states=[0]
        New Reactor.coil bus1=b kv=12.47 kvar=900""",
    "tapped": "New Transformer.t buses=[b c] conns=[delta wye] kvs=[13.2 4.16] kvas=[900 900] taps=[0.975 1.05] "
    "%imag=2 %noloadloss=1\n" + LOAD.format(4.16),
    "reversed": "New Transformer.t buses=[c b] kvs=[4.16 12.47] kvas=[900 900] taps=[1.05 1]\n" + LOAD.format(4.16),
    "three windings": "New Transformer.t windings=3 buses=[b c d] kvs=[12.47 4.16 0.48] kvas=[2000 1000 500] "
    "conns=[wye wye delta] xhl=6 xht=9 xlt=5\nNew Load.d bus1=d kv=0.48 conn=delta kw=300\n" + LOAD.format(4.16),
    "autotransformer": "New AutoTrans.t buses=[b c] conns=[s w] kvs=[12.47 4.16] kvas=[900 900] xhx=4\n"
    + LOAD.format(4.16),
    "tapped autotransformer": "New AutoTrans.t buses=[b c] conns=[s w] kvs=[12.47 4.16] kvas=[900 900] xhx=4 "
    "taps=[0.95 1.05]\n" + LOAD.format(4.16),
    "bank": "".join(
        f"New Transformer.t{i} phases=1 buses=[b.{i}.{i % 3 + 1} c.{i}] kvs=[12.47 2.4] kvas=[300 300] xhl=3\n"
        for i in (1, 2, 3)
    )
    + LOAD.format(4.16),
    "open delta": """New Transformer.t1 phases=1 buses=[b.1 c.1.2] kvs=[7.2 0.48] kvas=[99 99] xhl=2
        New Transformer.t2 phases=1 buses=[b.2 c.2.3] kvs=[7.2 0.48] kvas=[99 99] xhl=2
        New Load.c bus1=c kv=0.48 conn=delta kw=120""",
    "centre tap": """New Transformer.t phases=1 windings=3 buses=[b.3 c.1.0 c.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50]
        ~ %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36
        New Line.drop phases=2 bus1=c bus2=d rmatrix=[.02|.006 .02] xmatrix=[.008|.006 .008]
        New Load.d phases=1 bus1=d.1.2 kv=0.24 kw=30 vminpu=0.8""",
    "regulator": """New Transformer.t buses=[b r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.001 %loadloss=0.00001
        New RegControl.t transformer=t winding=2 vreg=129 ptratio=60
        New Line.rc bus1=r bus2=c linecode=c length=2\n"""
    + LOAD.format(12.47),
    "weak grid": "Edit Vsource.source mvasc3=40 mvasc1=40",
    "units": """New PVSystem.roof bus1=b kv=12.47 pmpp=800 kva=900 irradiance=0.5 pf=0.95
        New Storage.roof bus1=b kv=12.47 kwrated=500 kva=500 kwhrated=2000 state=discharging
        New Generator.grid_support bus1=b kv=12.47 kw=300 kvar=100""",
}


def written(folder, text, name="master.dss"):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def solved_kv(master):
    """By OpenDSS alone: the positive sequence of three-phase buses, and the mean phase of the others."""
    opendss.Basic.AllowChangeDir(False)
    dss = opendss.NewContext()
    dss.Text.Commands([f'redirect "{master}"', "set maxiterations=100", "solve"])
    rows = {}
    for name in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(name)
        three = dss.Bus.NumNodes() >= 3
        volts = dss.Bus.SeqVoltages()[1] if three else np.mean(dss.Bus.VMagAngle()[::2])
        rows[name] = (volts * np.sqrt(3) / 1e3, three)
    return pd.DataFrame(rows.values(), rows, ["kv", "three"])


def errors(n, reference):
    ours = static_voltages(n)
    assert n.pf()["converged"].all(axis=None)
    assert (n.buses_t.v_mag_pu.iloc[0] - ours).abs().max() < 1e-6
    return (ours - reference.kv / n.buses.v_nom)[reference.index].abs()


@pytest.mark.parametrize("part", PARTS)
def test_each_kind_of_element_gives_opendss_voltages(tmp_path, part):
    master = written(tmp_path, f"{HEAD}{PARTS[part]}\n{BASES}")
    n = read_network(master)
    assert errors(n, solved_kv(master)).max(skipna=False) < 2e-3
    feeder = Feeder.of(n)
    assert len(feeder.names) == len(feeder.buses) - 1


@pytest.mark.skipif(not SHARED.exists(), reason="needs ../shared/data/feeders")
@pytest.mark.parametrize(
    ("master", "kw"),
    [
        ("ieee13/IEEE13Nodeckt.dss", 3466),
        ("ieee34/ieee34Mod2.dss", 1769),
        ("ieee37/ieee37.dss", 2457),
        ("ieee123/IEEE123Switches.dss", 3490),
        ("european_lv/Master.dss", 55),
    ],
)
def test_the_ieee_feeders(master, kw):
    n, reference = read_network(SHARED / master), solved_kv(SHARED / master)
    error = errors(n, reference[reference.three]).max()
    assert 1e3 * n.loads.p_set.sum() == pytest.approx(kw)
    assert error < 3e-3
    assert n.meta["import"]["max_voltage_error_pu"] == pytest.approx(error, abs=2e-4)


def test_a_utility_circuit_stays_radial(tmp_path):
    lines = runpy.run_path(str(REPOSITORY / "benchmarks/read_opendss.py"))["circuit"](600)
    master = written(tmp_path, "\n".join(lines).replace("Export Voltages\nPlot Profile", ""))
    n, reference = read_network(master), solved_kv(master)
    assert errors(n, reference[reference.three]).max() < 0.01
    assert Feeder.of(n).closed.sum() == len(n.buses) - 1
    assert n.transformers.regulator.sum() == 3
    assert n.meta["import"]["max_unbalance_pu"] > 0.005
    json.dumps(n.meta, allow_nan=False)


def test_units_keep_their_ratings_under_names_of_their_own(tmp_path):
    n = read_network(written(tmp_path, HEAD + PARTS["units"]))
    assert n.generators.carrier.to_dict() == {"grid": "grid", "roof": "pv", "unit_support": "generator"}
    assert list(n.generators.p_nom) == [0, 0.8, 0.3]
    assert list(n.storage_units.loc["roof (2)", ["p_nom", "max_hours", "min_soc"]]) == pytest.approx([0.5, 3.2, 0.2])


@pytest.mark.parametrize(
    ("part", "buses", "load"),
    [
        ("one phase", {"b": "abc", "c": "b"}, "b"),
        ("centre tap", {"c": "c", "d": "c"}, "c"),
        ("open delta", {"c": "ab"}, "ab"),
        ("bank", {"c": "abc"}, "abc"),
        ("three windings", {"c": "abc", "d": "abc", "t star": "abc"}, "abc"),
    ],
)
def test_buses_and_loads_have_the_phases_of_the_primary(tmp_path, part, buses, load):
    n = read_network(written(tmp_path, f"{HEAD}{PARTS[part]}\n{BASES}"))
    assert n.buses.phases[list(buses)].to_dict() == buses
    assert n.loads.phases.iloc[-1] == load
    assert list(Feeder.of(n).phases[n.buses.index.get_loc("c")]) == [phase in buses["c"] for phase in "abc"]


def test_phases_follow_the_conductors_and_not_the_node_numbers(tmp_path):
    rest = """New Line.crossed phases=1 bus1=b.3 bus2=c.1 r1=1 x1=1 r0=1 x0=1
        New Load.crossed phases=1 bus1=c.1 kv=7.2 kw=9
        New Transformer.t phases=1 windings=3 buses=[b.1.3 d.1.0 d.0.2] kvs=[12.47 .12 .12] kvas=[50 50 50]
        New Load.leg phases=1 bus1=d.2 kv=0.12 kw=3
        New Load.across phases=1 bus1=b.1.2 kv=12.47 kw=9 conn=delta
        New PVSystem.roof phases=1 bus1=b.2 kv=7.2 pmpp=8 kva=9"""
    n = read_network(written(tmp_path, HEAD + rest))
    assert n.loads.phases.to_dict() == {"town": "abc", "crossed": "c", "leg": "ac", "across": "ab"}
    assert n.generators.phases["roof"] == "b"
    n.buses.loc["c", "phases"] = "1"
    with pytest.raises(InputError, match="phases of 'c' are given as '1'"):
        Feeder.of(n)
    assert Feeder.of(read_network("ieee33")).phases is None


def test_the_record_leads_back_to_the_circuit(tmp_path):
    master = written(tmp_path, f"{HEAD}{PARTS['bank']}\n{PARTS['units']}")
    record = read_network(master).meta["import"]
    assert record["master"] == str(master)
    assert record["branches"] == {"transformer.t2": "t1", "transformer.t3": "t1"}
    assert record["units"] == {
        "roof": "pvsystem.roof",
        "roof (2)": "storage.roof",
        "unit_support": "generator.grid_support",
    }


def test_open_lines_stay_and_what_they_cut_off_is_named(tmp_path):
    rest = """New Line.tie bus1=a bus2=b linecode=c length=2 units=km
        Open Line.tie 2
        New Line.spare bus1=b bus2=c linecode=c length=1 units=km enabled=no
        New Load.beyond bus1=c kv=12.47 kw=50
        New Line.unrated bus1=c bus2=d
        New Transformer.stranded buses=[e f] kvs=[12.47 0.48]
        New Isource.odd bus1=b amps=1"""
    n = read_network(written(tmp_path, HEAD + rest))
    assert n.lines.active.to_dict() == {"ab": True, "tie": False, "spare": False, "unrated": True}
    assert list(n.lines.r[:3]) == pytest.approx([0.9, 0.6, 0.3])
    assert list(n.lines.s_nom[["ab", "unrated"]]) == pytest.approx([np.sqrt(3) * 12.47 * 0.3, 0])
    assert not n.loads.active["beyond"]
    assert n.pf()["converged"].all(axis=None)
    assert all(name in " ".join(n.meta["import"]["notes"]) for name in ("'beyond'", "'isource.odd'"))


def test_loads_are_nominal_however_they_are_given(tmp_path):
    rest = """New Load.kva bus1=b kv=12.47 kva=100 pf=0.8 model=2
        New Load.allocated bus1=b kv=12.47 xfkva=100 pf=0.8 status=fixed
        Load.allocated.allocationfactor=0.25
        Set loadmult=0.5 mode=yearly number=8760
        Solve"""
    n = read_network(written(tmp_path, HEAD + rest))
    assert list(n.loads.p_set) == pytest.approx([0.75, 0.04, 0.02])
    assert list(n.loads.q_set) == pytest.approx([0.3, 0.03, 0.015])


def test_reading_leaves_no_trace(tmp_path, monkeypatch, capfd):
    folder = tmp_path / "my feeders (2024)"
    written(folder, HEAD, "Parts/Lines.DSS")
    written(folder, "1\n2\n", "Parts/shape.csv")
    written(folder, "A, 1, 2\n", "XY.csv")
    script = f"""! 25 \xb0C
        Compile (parts\\lines.dss)
        /* Redirect nothing.dss
        */
        New LoadShape.day npts=2 interval=1 mult=(file=SHAPE.csv) action=dblsave // a comment
        New EnergyMeter.m Line.ab
        New Generator.g bus1=b kv=12.47 kw=1 debugtrace=yes
        Set DataPath="{folder}" DemandInterval=true recorder=yes tracecontrol=yes
        Solve
        BusCoords xy.csv
        DOScmd touch "{folder}/ran"
        Export Voltages "{folder}/voltages.csv"
        Exp currents
        Show Voltages
        Save Circuit dir="{folder}/saved"
        Plot Profile"""
    (folder / "master.dss").write_bytes(script.encode("cp1252"))
    monkeypatch.chdir(tmp_path)
    before = sorted(tmp_path.rglob("*"))
    n = read_network(folder.relative_to(tmp_path) / "master.dss")
    assert n.buses[["x", "y"]].values.tolist() == [[1, 2], [1, 2]]
    assert (sorted(tmp_path.rglob("*")), Path.cwd()) == (before, tmp_path)
    assert capfd.readouterr() == ("", "")


def test_one_circuit_does_not_change_the_next(tmp_path):
    european = read_network(written(tmp_path, "Set DefaultBaseFrequency=50\n" + HEAD))
    american = read_network(written(tmp_path, HEAD))
    assert [n.lines.b["ab"] / (2 * np.pi * 30e-9) for n in (european, american)] == pytest.approx([50, 60], rel=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "defines no circuit"),
        ("name,v_nom", "line 1: 'name' is not an OpenDSS command"),
        (HEAD + "Redirect more.dss", "line 5: there is no file 'more.dss'"),
        (HEAD + "Redirect master.dss", "line 5: .* back to itself"),
        (HEAD + "New Line.x bus1=b bus2=c linecode=none", "line 5: OpenDSS says"),
        (HEAD + "New Fault.f bus1=b r=500", "fault.f cannot be represented"),
        (HEAD + "New Generator.g bus1=b usermodel=mine.dll", "line 5: a user-written model"),
    ],
)
def test_a_bad_circuit_is_refused_by_place(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_network(written(tmp_path, text))


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    with pytest.raises(InputError, match=r'pip install "\.\[opendss\]"'):
        read_network(written(tmp_path, HEAD))
