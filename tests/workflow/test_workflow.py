import json
import re
import runpy
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import jsonschema
import pandas as pd
import pytest
import yaml
from conftest import ROOT

import pypsa_mgplan as mg
from pypsa_mgplan.config.examples import FOLDER
from pypsa_mgplan.workflow.jobs import compare_points, compare_scenarios, write_network, write_point
from pypsa_mgplan.workflow.points import by_values, combinations
from pypsa_mgplan.workflow.scenarios import read_config
from pypsa_mgplan.workflow.sweep import sweep

SITE = {
    "profiles": {"load": [100, 50]},
    "technologies": {"dg": {"kind": "dispatchable", "capex_per_kw": 100, "cost_per_kwh": 0.3}},
}
TOWN = {"run": ["town"], "scenarios": {"town": {"example": "town"}}}
MODULE = """
from pypsa_mgplan.workflow import SNAKEFILE

configfile: "theirs.yaml"

module mgplan:
    snakefile: SNAKEFILE
    config: config["mgplan"]
    prefix: "microgrids"

use rule * from mgplan as mgplan_*

rule default:
    default_target: True
    input: rules.mgplan_all.input
"""


def snakemake(folder: Path, *arguments: str) -> tuple[int, str]:
    command = [sys.executable, "-m", "snakemake", "--directory", str(folder), "--cores", "1", *arguments]
    start = folder if (folder / "Snakefile").exists() else ROOT
    done = subprocess.run(command, cwd=start, capture_output=True, text=True, timeout=300, check=False)
    return done.returncode, done.stdout + done.stderr


def jobs_to_run(folder: Path, *arguments: str) -> Counter[str]:
    code, output = snakemake(folder, "--dry-run", *arguments)
    assert code == 0, output
    return Counter(re.findall(r"^(?:local)?(?:rule|checkpoint) (?!default)(\w+):$", output, re.MULTILINE))


def use_as_module(folder: Path, config: dict[str, object]) -> None:
    (folder / "Snakefile").write_text(MODULE)
    (folder / "theirs.yaml").write_text(yaml.safe_dump({"their_key": 1, "mgplan": config}))


def contents(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def sweeping(**keys: object) -> dict[str, object]:
    return {"sweeps": {"s": {"scenario": "town", "over": {"seed": [1]}} | keys}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sweep": {}}, "config: sweep: unknown key. Did you mean 'sweeps'?"),
        ({"run": "twon"}, "config: run: there is no scenario or sweep 'twon'. Did you mean 'town'?"),
        ({"scenarios": {"town": {"exmple": "town"}}}, "scenarios.town.exmple: unknown key. Did you mean 'example'?"),
        ({"scenarios": {"town": {}}}, "scenarios.town: give either an example or a study."),
        ({"scenarios": {"town": {"example": "towns"}}}, "scenarios.town: there is no example 'towns'."),
        ({"scenarios": {"town": {"study": "absent.yaml"}}}, "scenarios.town.study: there is no file absent.yaml."),
        ({"scenarios": {"town": {"example": "town", "set": {"sed": 1}}}}, "scenarios.town: sed: unknown key."),
        ({"scenarios": {"../town": {"example": "town"}}}, "scenarios.../town: this names a folder"),
        ({"sweeps": {"town": {"scenario": "town", "over": {"seed": [1]}}}}, "sweeps.town: a scenario has this name"),
        ({"papers": ["twon"]}, "config: papers: there is no scenario or sweep 'twon'."),
        (sweeping(set={"sed": 1}), "sweeps.s at seed=1: sed: unknown key."),
        (sweeping(scenario="city"), "sweeps.s: there is no scenario 'city'."),
        (sweeping(over={}), "sweeps.s.over: is empty."),
        (sweeping(over={"seed": []}), "sweeps.s.over.seed: is empty."),
        (sweeping(over={"seed": 1}), "sweeps.s.over.seed: should be a valid list, not 1."),
        (sweeping(over={"seed": [1, -1]}), "sweeps.s at seed=-1: seed: should be greater than or equal to 0"),
    ],
)
def test_a_mistake_in_the_config_is_named_before_anything_runs(keys, message):
    with pytest.raises(SystemExit, match=re.escape(message)):
        read_config(TOWN | keys)


def test_every_file_of_a_greenfield_study_is_an_input(write, tmp_path):
    shapefile = ["homes.shp", "homes.dbf", "homes.prj", "homes.shx"]
    for name in (*shapefile, "homes.qml"):
        (tmp_path / name).touch()
    layers = {key: {"file": "map.gpkg", "layer": key} for key in ("roads", "excluded")}
    study = write(**SITE, greenfield={"loads": "homes.shp", "sites": "sites.csv", "cables": "cables.csv", **layers})
    files = read_config({"run": [], "scenarios": {"a": {"study": str(study)}}}).scenarios["a"].data_files
    assert files == [str(tmp_path / n) for n in ("profiles.csv", *shapefile, "sites.csv", "map.gpkg", "cables.csv")]


def test_a_table_of_candidate_lines_is_an_input(write, tmp_path):
    study = write(**SITE, network="ieee37", grid={}, pareto={"lines": {"candidates": "new.csv"}})
    files = read_config({"run": [], "scenarios": {"a": {"study": str(study)}}}).scenarios["a"].data_files
    assert str(tmp_path / "new.csv") in files


def test_the_network_is_converted_in_the_form_that_the_study_states(write, tmp_path):
    forms = {"feeder": {"encoding": "cp1251"}, "profiles.csv": {"decimal": "."}}
    study = write(**SITE, network={}, files=forms)
    (tmp_path / "feeder" / "buses.csv").write_text("name,v_nom\nЮжный,0.4\n", encoding="cp1251")
    keys = read_config({"run": [], "scenarios": {"a": {"study": str(study)}}}).scenarios["a"].network_keys
    assert list(keys["files"]) == ["feeder"]
    write_network(str(study), keys, str(tmp_path / "network.nc"))
    assert list(mg.read_network(tmp_path / "network.nc").buses.index) == ["Южный"]


def test_the_json_schemas_are_current():
    for path, text in runpy.run_path(ROOT / "docs" / "generate.py")["json_schemas"]().items():
        assert path.read_text(encoding="utf-8") == text, "Run: python docs/generate.py"


@pytest.mark.parametrize(
    ("name", "files", "mistakes"),
    [
        ("config", [ROOT / "config" / "config.yaml"], [{"sweep": {}}, {"scenarios": {"a": {"exmple": "town"}}}]),
        ("study", sorted(FOLDER.glob("*.yaml")), [{"sed": 1}, {"peak_load_kw": -1}, {"exchange": {"max_share": "a"}}]),
    ],
)
def test_the_json_schemas_accept_our_files_and_refuse_mistakes(name, files, mistakes):
    schema = jsonschema.Draft202012Validator(json.loads((ROOT / "config" / f"{name}.schema.json").read_text()))
    for file in files:
        schema.validate(keys := yaml.safe_load(file.read_text(encoding="utf-8")))
    assert not any(schema.is_valid(keys | mistake) for mistake in mistakes)


@pytest.mark.parametrize(
    ("values", "folders"),
    [([400, 800], ["400", "800"]), (["a/b", "a b"], ["1-a-b", "2-a-b"]), (["..", 1], ["1", "2-1"])],
)
def test_each_point_has_a_folder_of_its_own(values, folders):
    assert list(by_values(combinations({"key": values}))) == folders


def test_reading_the_config_loads_no_solver():
    code = (
        f"import sys; from pypsa_mgplan.workflow.scenarios import read_config; read_config({TOWN | sweeping()}); "
        "import pypsa_mgplan.workflow; sys.exit(any(name in sys.modules for name in ('pypsa', 'pandas', 'numpy')))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.slow
def test_the_workflow_passes_its_linter(tmp_path):
    code, output = snakemake(tmp_path, "--lint")
    assert code == 0, output


@pytest.mark.slow
def test_only_what_is_asked_for_is_planned(tmp_path):
    assert jobs_to_run(tmp_path) == {"convert_network": 1, "plan": 1, "accept": 1}
    assert jobs_to_run(tmp_path, "papers") == {"plan_point": 49, "compare": 9, "papers": 1}


def test_every_rule_works_under_the_prefix_of_a_module(write, tmp_path):
    write(**SITE, network={"buses": {"name": ["a"]}})
    scenarios = {"town": {"example": "town"}, "mine": {"study": "study.yaml"}}
    use_as_module(tmp_path, {"run": ["town", "mine", "s"], "scenarios": scenarios} | sweeping(scenario="mine"))
    once = ("lay_out", "sum_up", "convert_network", "plan", "plan_point", "compare", "compare_scenarios")
    assert jobs_to_run(tmp_path) == {f"mgplan_{rule}": 1 for rule in once} | {"mgplan_accept": 2}


def test_the_jobs_of_a_sweep_give_the_table_of_the_command(write, tmp_path):
    study, values = write(**SITE), {"technologies.dg.max_kw": [60, 200]}
    points, outcomes = combinations(values), []
    for name, point in by_values(points).items():
        (tmp_path / name).mkdir()
        outcomes.append(str(tmp_path / name / "outcome.json"))
        write_point(str(study), point, outcomes[-1])
    compare_points(points, outcomes, tmp_path)
    sweep(study, tmp_path / "command", values, {})
    table, expected = (pd.read_csv(folder / "comparison.csv") for folder in (tmp_path, tmp_path / "command"))
    assert table.status.tolist() == ["no_plan", "optimal"]
    assert table.drop(columns="folder").equals(expected.drop(columns="folder"))
    assert (tmp_path / "200" / "report.html").exists()

    compare_scenarios(["a", "b"], [str(tmp_path / "200" / "summary.json")] * 2, tmp_path / "scenarios")
    scenarios = pd.read_csv(tmp_path / "scenarios" / "comparison.csv", index_col="scenario")
    assert scenarios.annual_cost.to_dict() == dict.fromkeys("ab", table.annual_cost[1])


@pytest.mark.slow
def test_greenfield_stages_equal_one_run_and_a_failure_keeps_their_results(write, tmp_path):
    hamlets = pd.DataFrame(
        [{"x": 500_000 + x + 20 * home, "y": 100_000, "kw": kw} for x, kw in ((0, 5), (5_000, 8)) for home in range(4)]
    )
    hamlets.to_csv(tmp_path / "homes.csv", index=False)
    study = write(**SITE, greenfield={"loads": "homes.csv", "crs": "EPSG:32637", "microgrid_cost": 1_000})
    use_as_module(tmp_path, {"run": ["hamlets"], "scenarios": {"hamlets": {"study": study.name}}})
    results = tmp_path / "microgrids" / "results" / "hamlets"

    code, output = snakemake(tmp_path)
    assert code == 0, output
    assert output.count("rule mgplan_size_plant:") == 2
    mg.run(study, tmp_path / "at once")
    staged, at_once = contents(results), contents(tmp_path / "at once")
    assert staged.keys() == at_once.keys()
    assert all(staged[name] == at_once[name] for name in ("assets.csv", "bill_of_materials.csv"))
    summary, expected = (json.loads(files["summary.json"]) for files in (staged, at_once))
    assert summary.pop("timings_s").keys() == expected.pop("timings_s").keys()
    assert summary == expected
    assert not jobs_to_run(tmp_path)

    hamlets.assign(kw=-1).to_csv(tmp_path / "homes.csv", index=False)
    code, output = snakemake(tmp_path)
    assert code != 0
    assert "must be 0 or more" in output
    assert "Traceback" not in output
    assert contents(results) == staged
    assert jobs_to_run(tmp_path)["mgplan_lay_out"] == 1


@pytest.mark.slow
def test_results_that_outlive_a_failure_are_not_taken_for_up_to_date(write, tmp_path):
    study, results = write(**SITE), tmp_path / "results" / "a"
    mg.run(study, results)
    earlier = contents(results)
    (tmp_path / "resources" / "a").mkdir(parents=True)
    for stamp in ("planned", "accepted"):
        (tmp_path / "resources" / "a" / stamp).touch()
    write(**SITE | {"profiles": {"load": [100, -50]}})
    (tmp_path / "config").mkdir()
    (tmp_path / "config" / "config.yaml").write_text("{run: [a], scenarios: {a: {study: study.yaml}}}")
    assert "must be 0 or more" in snakemake(tmp_path)[1]
    assert contents(results) == earlier
    assert jobs_to_run(tmp_path)["plan"] == 1


@pytest.mark.slow
def test_the_workflow_plans_feeder33_with_both_requirements_binding(tmp_path):
    shutil.copy(ROOT / "Snakefile", tmp_path)
    for folder in ("config", "workflows"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    subprocess.run([sys.executable, "-m", "snakemake", "--cores", "2"], cwd=tmp_path, check=True)
    summary = json.loads((tmp_path / "results" / "feeder33" / "summary.json").read_text())
    assert {"ac_power_flow", "islanding", "islanding_ac", "exchange"} <= summary["checks"].keys()
    assert all(check["passed"] for check in summary["checks"].values())
    assert summary["checks"]["ac_power_flow"]["steps"] == 8760
    assert 0.298 < summary["exchange_share"] <= 0.3
    assert summary["saving_per_percent_exchange"] > 1_000
    assert summary["cost_of_guarantee"]["annual_cost"] > 0.02 * summary["annual_cost"]
    assert all(kw > 0 for kw in summary["capacity_kw"].values())
