import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pypsa
import pytest
from conftest import STUDIES

import pypsa_mgplan as mg
from pypsa_mgplan.cli import main
from pypsa_mgplan.config.examples import EXAMPLES
from pypsa_mgplan.solvers import program
from pypsa_mgplan.workflow.scenarios import read_config

SMALL = {
    "profiles": {"load": [100, 50]},
    "technologies": {"dg": {"kind": "dispatchable", "capex_per_kw": 100, "cost_per_kwh": 0.3}},
}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_exit_codes_and_what_each_leaves_behind(write, tmp_path, capsys, monkeypatch):
    out = tmp_path / "out"
    command = ["run", str(write(**SMALL)), "--out", str(out)]
    assert main(command) == 0
    assert "Planning on all 2 steps" in capsys.readouterr().err
    (out / "mine.txt").write_text("not the planner's")
    earlier = contents(out)
    assert set(earlier) == {
        "summary.json",
        "assets.csv",
        "dispatch.csv",
        "network.nc",
        "report.html",
        "plan.xlsx",
        "mine.txt",
    }

    assert main([*command, "--set", "technologies.dg.max_kw=60"]) == 3
    assert "falls short by 40.0 kW" in capsys.readouterr().err
    assert main([*command, "--set", "solver.time_limit_s=0.001"]) == 3
    assert "time limit came before any plan was found" in capsys.readouterr().err
    with monkeypatch.context() as patch:
        patch.setattr(pypsa.Network, "export_to_netcdf", lambda *_: (_ for _ in ()).throw(OSError(28, "No space left")))
        assert main([*command, "--set", "peak_load_kw=70"]) == 2
    assert contents(out) == earlier

    assert main([*command, "--set", "design=[{technology: dg, kw: 60}]"]) == 4
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["checks"]["balance"]["worst_kw"], summary["unserved_kwh"]) == pytest.approx((40, 40 * 4380))
    assert (out / "mine.txt").exists()


def test_a_plan_short_of_its_gap_is_written_and_said_to_be(tmp_path, monkeypatch):
    solve = program.Program.solve

    def stopped_early(self, *arguments, **options):
        found = solve(self, *arguments, **options)
        return program.Solution("stopped", found.values, found.cost, 0.9 * found.bound) if self.integer.any() else found

    monkeypatch.setattr(program.Program, "solve", stopped_early)
    assert main(["run", str(STUDIES / "islanding33.yaml"), "--out", str(tmp_path), "--set", "islanding=null"]) == 4
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["status"], summary["gap"]) == ("gap_not_reached", pytest.approx(0.1, abs=1e-3))


def test_the_same_study_gives_the_same_plan():
    first, second = (mg.run(STUDIES / "islanding33.yaml") for _ in range(2))
    assert first.assets.equals(second.assets)
    assert first.network.generators_t.p.equals(second.network.generators_t.p)


def test_a_sweep_compares_its_plans_and_keeps_going_past_one_without(write, tmp_path):
    assert (
        main(["sweep", str(write(**SMALL)), "--out", str(tmp_path / "out"), "--over", "technologies.dg.max_kw=60,200"])
        == 0
    )
    table = pd.read_csv(tmp_path / "out" / "comparison.csv")
    assert table.status.tolist() == ["no_plan", "optimal"]
    assert table.dg_kw[1] == pytest.approx(100)
    assert (tmp_path / "out" / table.folder[1] / "report.html").exists()
    assert (tmp_path / "out" / "comparison.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("example", EXAMPLES)
def test_init_writes_a_valid_study_and_overwrites_no_edit(example, tmp_path):
    assert main(["init", str(tmp_path), "--example", example]) == 0
    config = {"run": [], "scenarios": {example: {"study": str(tmp_path / "study.yaml")}}}
    files = read_config(config).scenarios[example].data_files
    assert files
    assert all(Path(file).exists() for file in files)
    (tmp_path / "study.yaml").write_text("edited")
    assert main(["init", str(tmp_path), "--example", example]) == 2
    assert (tmp_path / "study.yaml").read_text() == "edited"


def test_importing_the_package_or_its_command_loads_no_solver():
    code = "import sys, pypsa_mgplan.cli; sys.exit(any(name in sys.modules for name in ('pypsa', 'pandas', 'numpy')))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
    assert all(getattr(mg, name) for name in mg.__all__)
