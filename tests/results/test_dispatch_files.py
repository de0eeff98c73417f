"""dispatch.csv, and the script that repeats the replay in OpenDSS."""

import json
import shutil
import subprocess
import sys
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, chain

import pypsa_mgplan as mg
from pypsa_mgplan.io.tables.write import read_csv
from pypsa_mgplan.results.dispatch_table import dispatch_table

TOTALS = ["load_kw", "grid_kw", "shed_kw", "losses_kw"]
DAY = {"load": [0.3, 0.6, 1.0, 0.7], "pv": [0.0, 0.9, 0.5, 0.0]}
CIRCUIT = """\
New Circuit.small basekv=12.47 bus1=sub pu=1.02 mvasc3=20000 mvasc1=21000
New Linecode.wire nphases=3 units=km r1=0.4 x1=0.4 r0=0.9 x0=1.3 normamps=200
New Line.trunk bus1=sub bus2=town linecode=wire length=3 units=km
New Transformer.reg buses=[town held] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=123 band=1 ptratio=60
New Line.recloser bus1=held bus2="=far end!" linecode=wire length=2 units=km
New Line.lateral phases=1 bus1="=far end!.2" bus2=farm.2 r1=0.5 x1=0.5 r0=0.5 x0=0.5 normamps=60
New Transformer.pole phases=1 windings=3 buses=[farm.2 home.1.0 home.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50]
~ xhl=2 xht=2 xlt=1.4
New Load.town bus1=town kv=12.47 kw=900 pf=0.9 status=fixed
New Load.far bus1="=far end!" kv=12.47 kw=500 pf=0.95
New Load.farm phases=1 bus1=farm.2 kv=7.2 kw=150 pf=0.95
New Load.home phases=2 bus1=home kv=0.208 kw=30 pf=0.97
New PVSystem.roof bus1=town kv=12.47 pmpp=200 kva=200
New PVSystem.load phases=1 bus1=farm.2 kv=7.2 pmpp=40 kva=40
Set voltagebases=[12.47 0.208]
CalcVoltageBases
"""
GAS = {"kind": "dispatchable", "capex_per_kw": 300, "cost_per_kwh": 0.2, "buses": ["=far end!"]}


def imbalance(table):
    supply = table.filter(regex="_kw$").drop(columns=["load_kw", "losses_kw"], errors="ignore").sum(axis=1)
    return (supply - table.load_kw - table.get("losses_kw", 0.0)).abs().max()


def test_the_table_of_a_site_that_can_be_solved_by_hand(run, tmp_path):
    technologies = {
        "=pv": {"kind": "renewable", "profile": "pv", "existing_kw": 100, "max_kw": 0},
        "gas": {"kind": "dispatchable", "existing_kw": 20, "max_kw": 0, "cost_per_kwh": 0.5},
    }
    grid = {"buy_per_kwh": 0.2, "sell_per_kwh": 0.1, "capacity_kw": 40}
    profiles = {"load": [30, 60, 100], "pv": [0, 0.9, 0.1]}
    run(profiles=profiles, technologies=technologies, grid=grid, unserved_per_kwh=5).write(tmp_path / "out")
    table = pd.read_csv(tmp_path / "out" / "dispatch.csv", parse_dates=["time"])
    assert table.time.dt.hour.tolist() == [0, 1, 2]
    assert table.filter(regex="_kw$").to_dict("list") == {
        "load_kw": [30, 60, 100],
        "grid_kw": [30, -30, 40],
        "shed_kw": [0, 0, 30],
        "existing =pv_kw": [0, 90, 10],
        "existing gas_kw": [0, 0, 20],
    }


def test_a_version_1_result_gets_a_table_that_adds_up_to_its_summary(tmp_path):
    result = mg.read_result(ROOT / "tests" / "released" / "format_1" / "results")
    result.write(tmp_path)
    table, hours = read_csv(tmp_path / "dispatch.csv", []), result.network.snapshot_weightings.generators.to_numpy()
    assert imbalance(table) < 0.01
    assert hours @ table.load_kw == pytest.approx(result.summary["demand_kwh"], rel=1e-5)
    assert hours @ table.grid_kw.abs() / (hours @ table.load_kw) == pytest.approx(
        result.summary["exchange_share"], 1e-4
    )


def test_names_stay_text_and_apart_and_small_powers_keep_their_digits(run, tmp_path):
    result = run(profiles=DAY, network=chain([0, 0.0123456], 0.01), grid={"bus": "0"}, technologies={})
    for name in ("Grid", "grid_", "=1+1"):
        result.network.add("Generator", name, bus="1", kind="dispatchable", p_nom=1e-6, planned=False)
        result.network.generators_t.p[name] = 0.0
    result.network.snapshot_weightings["generators"] = [1.0, 2, 3, 4]
    result.write(tmp_path / "out")
    table = pd.read_csv(tmp_path / "out" / "dispatch.csv")
    assert {"grid_kw", "Grid__kw", "grid___kw", "'=1+1_kw", "'=1+1_kvar"} <= set(table)
    assert table.load_kw.max() == pytest.approx(0.0123456)
    assert table.weight_hours.tolist() == [1, 2, 3, 4]
    pd.testing.assert_frame_equal(
        dispatch_table(mg.read_result(tmp_path / "out").network), dispatch_table(result.network), check_dtype=False
    )


def planned(folder, **keys):
    """Plan on the circuit, and write the result into `out`."""
    pytest.importorskip("opendssdirect", reason="needs the opendss extra")
    (folder / "master.dss").write_text(CIRCUIT)
    pd.DataFrame(DAY).to_csv(folder / "day.csv", index=False)
    keys = {"technologies": {"gas');import os #": GAS}, "exchange": {"max_share": 0.7}} | keys
    network = mg.read_network(folder / "master.dss")
    result = mg.plan(network, profiles=folder / "day.csv", voltage_limits=[0.9, 1.1], **keys)
    result.write(folder / "out")
    return result


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    planned(folder := tmp_path_factory.mktemp("original"))
    return folder


@pytest.fixture
def copied(original, tmp_path):
    """A plan and its circuit, copied together to where a test may change them."""
    return shutil.copytree(original, tmp_path / "a planner's folder")


def replay(folder, *arguments):
    """The script's process and its table."""
    command = [sys.executable, folder / "replay.py", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return done, read_csv(folder / "replayed.csv", []) if (folder / "replayed.csv").exists() else None


@pytest.mark.parametrize(
    "keys",
    [{}, {"boundary": "recloser"}, {"grid": {"bus": "town"}}, {"technologies": {}, "unserved_per_kwh": 1}],
    ids=["whole", "boundary", "moved source", "shedding"],
)
def test_the_script_repeats_the_check(tmp_path, keys):
    result = planned(tmp_path, **keys)
    check, (done, steps) = result.summary["checks"]["opendss"], replay(tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert "Note" not in done.stdout
    assert steps.status.tolist() == ["solved"] * check["steps"]
    # The regulator may rest one tap apart.
    assert steps.v_min_pu.min() == pytest.approx(check["v_min_pu"], abs=0.007)
    assert steps.v_max_pu.max() == pytest.approx(check["v_max_pu"], abs=0.007)
    assert steps.max_loading.max() == pytest.approx(check["max_loading"], rel=0.01)
    assert steps.max_loading_element[steps.max_loading.idxmax()] == check["max_loading_branch"]
    assert steps.meter_kw.to_numpy() == pytest.approx(steps.grid_kw.to_numpy(), abs=1.0)
    assert f"Lowest voltage: {steps.v_min_pu.min():.4f} pu" in done.stdout

    dispatch = read_csv(tmp_path / "out" / "dispatch.csv", [])
    assert imbalance(dispatch) < 0.01
    assert ("shed_kw" in dispatch) == ("unserved_per_kwh" in keys)
    script = (tmp_path / "out" / "units.dss").read_text().splitlines()
    new = [line.split()[1].partition(".")[2] for line in script if line.startswith("New")]
    assert len(new) == len(result.assets)
    existing = ["load_"] + ["roof"] * ("boundary" not in keys)
    assert set(dispatch.filter(regex="_kw$")).difference(TOTALS) == {f"{name}_kw" for name in new + existing}


def test_the_script_is_fixed_and_loads_share_their_profile(original):
    assert (original / "out/replay.py").read_bytes() == (files(mg) / "results/replay_script.py").read_bytes()
    assert "pypsa" not in (original / "out/replay.py").read_text()
    loads = json.loads((original / "out/replay.json").read_text())["loads"]
    assert len({load[key] for load in loads for key in ("kw_profile", "kvar_profile")}) == 1


def test_the_script_solves_the_checks_sample_unless_told_otherwise(original, tmp_path):
    result = mg.read_result(original / "out")
    result.summary["checks"]["opendss"]["solved_steps"] = [0, 2]
    result.write(tmp_path)
    assert replay(tmp_path)[1].step.tolist() == [0, 2]
    assert "Name the circuit's master" in replay(tmp_path, tmp_path / "absent.dss")[0].stderr

    done, steps = replay(tmp_path, shutil.copy(original / "master.dss", tmp_path / "other.dss"), "--all")
    assert "other.dss" in done.stdout
    assert steps.step.tolist() == [0, 1, 2, 3]


def test_a_step_that_does_not_solve_is_shown_and_spoils_no_other(copied):
    (copied / "master.dss").write_text(CIRCUIT + "batchedit load..* vminpu=0 vlowpu=0\n")
    profiles = pd.read_csv(path := copied / "out" / "replay_profiles.csv")
    profiles.loc[1, "profile_1"] = 500
    profiles.to_csv(path, index=False)
    done, steps = replay(copied / "out")
    assert done.returncode == 1
    assert f"Steps not solved: 1\n  {steps.time[1]}" in done.stdout
    assert steps.status.tolist() == ["solved", "not solved", "solved", "solved"]
    assert np.abs(steps.meter_kw - steps.grid_kw).max() < 1


def test_a_capacitor_that_hunts_is_left_open(copied):
    settled = replay(copied / "out")[1]
    hunting = (
        "New Capacitor.bank bus1=town kv=12.47 kvar=2000\n"
        "New CapControl.bank capacitor=bank element=line.trunk type=kvar onsetting=50 offsetting=-50\n"
    )
    (copied / "master.dss").write_text(CIRCUIT + hunting)
    done, steps = replay(copied / "out")
    assert done.returncode == 0
    assert set(steps.status) == {"hunting"}
    assert steps.meter_kvar.to_numpy() == pytest.approx(settled.meter_kvar.to_numpy(), abs=5)
