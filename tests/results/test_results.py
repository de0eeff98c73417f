"""Results are replaced whole or not at all, read back whole, and keep names as text."""

import errno
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from conftest import chain

import pypsa_mgplan as mg
from pypsa_mgplan.cli import main
from pypsa_mgplan.io.staging import settled, staged

FORMULA = '=HYPERLINK("x")<script>alert(1)</script>'


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("names")
    for name, table in chain([0, 100, 50], 0.01).items():
        pd.DataFrame(table).replace({"2": "007"}).to_csv(folder / f"{name}.csv", index=False)
    (folder / "day.txt").write_text("load\n1\n0.5\n")
    keys = {
        "profiles": folder / "day.txt",
        "grid": {"bus": "0"},
        "technologies": {FORMULA: {"kind": "dispatchable", "capex_per_kw": 500, "cost_per_kwh": 0.3, "buses": ["007"]}},
        "islanding": {"critical_buses": ["007"]},
    }
    return mg.plan(mg.read_network(folder), **keys)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_result_reads_back_with_its_names_as_text(result, tmp_path):
    result.write(tmp_path)
    again = mg.read_result(tmp_path)
    assert (tmp_path / "assets.csv").read_text().splitlines()[1].startswith("\"'=HYPERLINK")
    assert "<script>alert" not in (tmp_path / "report.html").read_text()
    assert again.assets[["technology", "bus"]].to_numpy().tolist() == [[FORMULA, "007"]]
    assert again.summary == result.summary
    assert again.islands.margin_kw.tolist() == pytest.approx(result.islands.margin_kw.tolist())
    assert again.network.generators_t.p.to_numpy() == pytest.approx(result.network.generators_t.p.to_numpy())
    again.write(tmp_path / "copy")
    assert (tmp_path / "copy" / "assets.csv").read_bytes() == (tmp_path / "assets.csv").read_bytes()


def test_a_later_format_or_a_missing_file_is_refused(result, tmp_path):
    result.write(tmp_path)
    (tmp_path / "network.nc").unlink()
    with pytest.raises(mg.InputError, match=r"network\.nc is missing"):
        mg.read_result(tmp_path)
    (tmp_path / "summary.json").write_text(json.dumps(result.summary | {"format_version": 99}))
    with pytest.raises(mg.InputError, match="format_version is 99"):
        mg.read_result(tmp_path)
    with pytest.raises(mg.InputError, match="holds no whole result"):
        mg.read_result(tmp_path / "nothing")


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
@pytest.mark.parametrize("after", range(3))
def test_a_fault_between_two_renames_leaves_the_earlier_files(tmp_path, monkeypatch, fault, after):
    for name in ("a", "b", "outdated"):
        (tmp_path / name).write_text("earlier")
    before, replace, calls = contents(tmp_path), Path.replace, iter(range(9))

    def failing(source, target):
        if next(calls) == after:
            raise fault
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises((KeyboardInterrupt, mg.InputError)), staged(tmp_path, ["outdated"]) as scratch:
        for name in ("a", "b", "z"):
            (scratch / name).write_text("new")
    assert contents(tmp_path) == before


def test_a_kill_between_two_renames_loses_nothing(tmp_path):
    for name in "ab":
        (tmp_path / name).write_text("earlier")
    script = """
import os, pathlib, sys
from pypsa_mgplan.io.staging import staged
replace = pathlib.Path.replace
pathlib.Path.replace = lambda source, target: os._exit(9) if source.name == "b" else replace(source, target)
with staged(pathlib.Path(sys.argv[1])) as scratch:
    for name in "ab":
        (scratch / name).write_text("new")
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path], check=False).returncode == 9
    assert [settled(tmp_path, name).read_text() for name in "ab"] == ["earlier"] * 2
    with staged(tmp_path):
        assert [(tmp_path / name).read_text() for name in "ab"] == ["earlier"] * 2


def test_files_that_we_did_not_write_are_never_lost(result, tmp_path):
    for name in ("notes.txt", "pareto.csv", "report.html"):
        (tmp_path / name).write_text("mine")
    result.write(tmp_path)
    result.write(tmp_path)
    assert {name for name, data in contents(tmp_path).items() if data == b"mine"} == {
        "notes.txt",
        "pareto.csv",
        "report.kept-1.html",
    }


def test_results_never_replace_the_studys_own_network(write, tmp_path):
    (tmp_path / "network.nc").write_text("mine")
    with pytest.raises(mg.InputError, match=r"network\.nc would be replaced"):
        mg.run(write(network="network.nc"), tmp_path)


def test_check_prints_what_it_understood_and_the_report_repeats_it(write, capsys, result, tmp_path):
    keys = {"grid": {"bus": 0}, "islanding": {"critical_buses": {2: 0.5}}}
    assert main(["check", str(write({"load": [1, 0.5], "pv": [0.1, 0.4]}, chain([0, 100, 50], 0.01), **keys))]) == 0
    printed = capsys.readouterr().out
    for fact in ("2 steps of 60 minutes", "pv 25.0 %", "150.0 kW", "985,500 kWh", "Buses: 3", "25.0 kW, on 1"):
        assert fact in printed
    result.write(tmp_path / "out")
    assert "985,500 kWh" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize("command", [["check"], ["run", "--out", "unused"]])
def test_all_errors_come_at_once(write, capsys, command):
    study = write(
        network=chain([0, 100], 0.01),
        discount_rte=0.1,
        grid={"bus": "x", "capacity_kw": -1},
        technologies={"dg": {"kind": "dispatchable", "buses": ["y"]}, "broken": {"kind": "diesel"}},
        islanding={"critical_buses": ["z"]},
    )
    assert main([*command, str(study), "--set", "profiles={load: a.csv, pv: b.csv}"]) == 2
    errors = capsys.readouterr().err.splitlines()
    for cause in ("discount_rte", "capacity_kw", "broken.kind", "bus 'x'", "bus 'y'", "bus 'z'", "a.csv", "b.csv"):
        assert sum(cause in line for line in errors) == 1, cause
