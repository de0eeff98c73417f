"""Whole runs on small feeders as they are operated: controls, phases, existing violations and a boundary."""

import numpy as np
import pandas as pd
import pytest
from circuits import BASES, REGULATOR, SOURCE, plain
from conftest import chain

import pypsa_mgplan as mg
from pypsa_mgplan.cli import main

DIESEL = {"kind": "dispatchable", "capex_per_kw": 600, "lifetime": 15, "cost_per_kwh": 0.3}
LOAD = {"load": [1.0, 0.6, 0.3]}
HEAVY_PHASE = """\
New Line.la bus1=m.1 bus2=a.1 phases=1 linecode=l1 length=0.3 units=km
New Load.a bus1=a.1 phases=1 kV=7.2 kW=550 pf=0.95 vminpu=0.8
New Load.m bus1=m kV=12.47 kW=900 pf=0.95 vminpu=0.8
"""
POLES = """\
New Load.m bus1=m kV=12.47 kW=400 pf=0.95
New Transformer.pole1 phases=1 buses=[m.1 h1.1] kvs=[7.2 0.12] kvas=[25 25] xhl=2 %loadloss=1.5
New Transformer.pole2 phases=1 buses=[m.2 h2.2] kvs=[7.2 0.12] kvas=[15 15] xhl=2 %loadloss=1.5
New Load.h1 bus1=h1.1 phases=1 kV=0.12 kW=30 pf=0.95
New Load.h2 bus1=h2.2 phases=1 kV=0.12 kW=18 pf=0.95
"""
CAMPUS = """\
New Line.recloser bus1=m bus2=pcc linecode=l3 length=0.01 units=km
New Line.campus bus1=pcc bus2=hospital linecode=l3 length=1 units=km
New Load.town bus1=m kV=12.47 kW=1500 pf=0.95
New PVSystem.town bus1=m kV=12.47 Pmpp=100 kVA=100
New Load.hospital bus1=hospital kV=12.47 kW=300 pf=0.95
"""


@pytest.fixture
def study(write, tmp_path):
    def study(circuit, **keys):
        (tmp_path / "master.dss").write_text(SOURCE + circuit + BASES)
        return write(network="master.dss", **{"profiles": LOAD, "technologies": {"diesel": DIESEL}} | keys)

    return study


def as_in_opendss(result, folder, step, circuit):
    """A step of the written plan, by plain OpenDSS commands."""
    result.write(folder)
    row = pd.read_csv(folder / "dispatch.csv").iloc[step]
    names = [column.removesuffix("_kvar") for column in row.index if column.endswith("_kvar")]
    edits = [f"Edit Generator.{name} kW={row[name + '_kw']} kvar={row[name + '_kvar']}" for name in names]
    commands = [(folder / "units.dss").read_text(), *edits, f"Set LoadMult={LOAD['load'][step]}"]
    return plain(circuit, then="\n".join(commands))


def test_a_regulator_holds_the_voltage_so_nothing_is_built(study):
    frozen = np.array(plain(REGULATOR, then="Set ControlMode=off\nTransformer.reg.taps=[1 1]").Circuit.AllBusMagPu())
    result = mg.run(study(REGULATOR))
    check = result.summary["checks"]["opendss"]
    assert frozen.min() < 0.95
    assert result.passed and result.assets.empty and check["steps"] == 3
    assert check["v_min_pu"] == pytest.approx(min(plain(REGULATOR).Circuit.AllBusMagPu()), abs=0.01)


def test_one_low_phase_fails_the_check_that_the_balanced_network_passes(study):
    checks = mg.run(study(HEAVY_PHASE, verify="report", design=[])).summary["checks"]
    lowest = min(plain(HEAVY_PHASE).Circuit.AllBusMagPu())
    assert checks["ac_power_flow"]["v_min_pu"] > 0.95 > lowest
    assert not checks["opendss"]["passed"] and checks["opendss"]["v_min_bus"] == "a.1"
    assert checks["opendss"]["v_min_pu"] == pytest.approx(lowest, abs=1e-4)


def test_one_low_phase_is_repaired_or_tolerated(study, tmp_path):
    repaired = mg.run(study(HEAVY_PHASE))
    assert repaired.passed and repaired.assets.kw.sum() > 0
    assert min(as_in_opendss(repaired, tmp_path / "out", 0, HEAVY_PHASE).Circuit.AllBusMagPu()) > 0.95 - 1e-4

    tolerated = mg.run(study(HEAVY_PHASE, existing_violations="tolerate"))
    assert tolerated.passed and tolerated.assets.empty and tolerated.summary["checks"]["opendss"]["tolerated"] == 2


@pytest.mark.parametrize("buses", [None, ["m"]])
def test_overloaded_pole_transformers_are_listed_and_left_alone(study, buses):
    result = mg.run(study(POLES, technologies={"diesel": DIESEL | {"buses": buses}}))
    listed = result.summary["existing_violations"]["violations"]
    assert result.passed and result.assets.empty
    assert {row["element"] for row in listed if row["kind"] == "overload" and row["tolerated"]} == {
        "transformer.pole1",
        "transformer.pole2",
    }


def test_check_lists_what_is_wrong_today(study, capsys):
    assert main(["check", str(study(POLES))]) == 0
    shown = "".join(capsys.readouterr())
    assert "Overload is an existing violation at" in shown and "pole1" in shown and "pole2" in shown


def test_behind_a_boundary_only_the_hospital_is_planned(study, tmp_path):
    keys = {"exchange": {"max_share": 0.5}, "islanding": {"critical_buses": ["hospital"]}}
    result = mg.run(study(CAMPUS, boundary="Line.Recloser", profiles=LOAD | {"pv": [1, 0, 0]}, **keys))
    summary = result.summary
    assert result.passed and set(result.assets.bus) <= {"pcc", "hospital"}
    assert summary["peak_load_kw"] == pytest.approx(300) and 300 <= result.assets.kw.sum() < 320
    assert summary["energy_kwh"]["diesel"] == pytest.approx(0.5 * 300 * np.mean(LOAD["load"]) * 8760, rel=0.01)

    dss = as_in_opendss(result, tmp_path / "out", 0, CAMPUS)
    dss.Circuit.SetActiveElement("Line.recloser")
    metered = pd.read_csv(tmp_path / "out" / "dispatch.csv").grid_kw[0]
    assert sum(dss.CktElement.Powers()[0:6:2]) == pytest.approx(metered, abs=0.5)
    # The town's load and its PV lie outside, and are in the power flow once each.
    assert summary["checks"]["opendss"]["v_min_pu"] == pytest.approx(min(dss.Circuit.AllBusMagPu()), abs=1e-4)


def test_moving_the_substation_is_said_and_points_to_the_boundary(study):
    notes = mg.run(study(CAMPUS, grid={"bus": "pcc"}, profiles=LOAD | {"pv": [0, 0, 0]})).summary["notes"]
    assert any("moves the substation" in note and "boundary" in note for note in notes)


def test_of_two_substations_the_chosen_one_is_planned(run):
    tables = chain([0, 100, 40, 0], r=0.01)
    tables["lines"]["active"] = [True, False, True]
    tables["generators"] = {"name": ["west", "east"], "bus": ["0", "3"], "carrier": "grid", "control": "Slack"}
    keys = {"network": tables, "profiles": LOAD, "technologies": {"diesel": DIESEL}}
    with pytest.raises(mg.InputError, match=r"grid\.bus: the network is fed at buses"):
        run(**keys)
    assert run(**keys, grid={"bus": "3"}).summary["peak_load_kw"] == pytest.approx(40)


def test_a_feeder_with_no_grid_keeps_its_voltage_limits(run):
    # From bus 0 alone, the far end would drop to sqrt(1 - 2 × 0.8 × 0.1) = 0.917 pu.
    keys = {"profiles": LOAD, "technologies": {"diesel": DIESEL}, "grid": {"capacity_kw": 0, "bus": "0"}}
    result = run(network=chain([50, 0, 100], r=0.4), **keys)
    checks = result.summary["checks"]
    assert result.passed and checks["grid_forming"]["passed"] and checks["ac_power_flow"]["v_min_pu"] >= 0.95 - 1e-6
    assert "0" in set(result.assets.bus) and len(result.assets) > 1
    assert result.summary["exchange_share"] == pytest.approx(0, abs=1e-6)
