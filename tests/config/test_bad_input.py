"""Bad input exits 2 with one message that names the file, the place and the cure."""

import pandas as pd
import pypsa
import pytest
from conftest import chain, problem_of

import pypsa_mgplan as mg
from pypsa_mgplan.cli import main
from pypsa_mgplan.config.loading import load_study

DG = {"kind": "dispatchable", "capex_per_kw": 100}
BATTERY = {"kind": "storage", "hours": 2}


@pytest.fixture
def refused(capsys, tmp_path):
    def refused(study, *arguments):
        assert main(["run", str(study), "--out", str(tmp_path / "out"), *arguments]) == 2
        assert not (tmp_path / "out").exists()
        return capsys.readouterr().err

    return refused


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"typical_dais": 3}, "typical_dais: unknown key. Did you mean 'typical_days'?"),
        (
            {"technologies": {"dg": DG | {"capex_per_kv": 1}}},
            "technologies.dg.capex_per_kv: unknown key. Did you mean 'capex_per_kw'?",
        ),
        ({"technologies": {"dg": {"capex_per_kw": 1}}}, "technologies.dg.kind: is missing"),
        ({"technologies": {"dg": DG | {"hours": 2}}}, "technologies.dg: hours is only for kind 'storage'"),
        ({"technologies": {"dg": DG | {"max_units": 2}}}, "max_units needs unit_kw"),
        ({"technologies": {"grid": DG}}, "technologies.grid: that name is reserved"),
        ({"technologies": {"sun": {"kind": "renewable"}}}, "profiles.csv: there is no column 'sun'"),
        ({"discount_rate": 7}, "discount_rate: should be less than 1, not 7"),
        ({"verify": "yes"}, "verify: should be 'repair', 'report' or 'none'"),
        ({"voltage_limits": [1.05, 0.95]}, "voltage_limits should be [lowest, highest]"),
        ({"grid": {"buy_per_kwh": [0.1] * 23}}, "grid.buy_per_kwh: should be a list of 24"),
        (
            {"grid": {"buy_per_kwh": [{"price": 0.1, "monts": [1]}]}},
            "grid.buy_per_kwh.0.monts: unknown key. Did you mean 'months'?",
        ),
        ({"grid": {"buy_per_kwh": [{"price": 0.1, "hours": [0]}]}}, "no period covers Monday 01 January, 01:00"),
        ({"grid": {"bus": "9"}}, "grid.bus: there is no bus '9'"),
        ({"islanding": {"critical_buses": [1, 7]}}, "islanding.critical_buses: there is no bus '7'"),
        ({"islanding": {}}, "no load is critical"),
        ({"islanding": {"critical_buses": [1], "switches": ["1-0"]}}, "islanding.switches: there is no line '1-0'"),
        ({"design": [{"technology": "dg", "kw": 1}]}, "design.0: on a feeder, 'dg' needs a bus"),
        ({"typical_days": 2}, "not a whole number of days"),
        ({"profiles": "absent.csv"}, "absent.csv: no such file"),
        ({"network": "absent.nc"}, "absent.nc: no such file"),
        ({"profiles": {"load": [1, -1]}}, "'load' in profiles.csv is -1 in data row 2"),
        ({"profiles": {"load": [1, "n/a"]}}, "profiles.csv, line 3, column 'load': 'n/a' is not a number"),
        (
            {"profiles": {"load": [1], "pv": [80]}, "technologies": {"pv": {"kind": "renewable"}}},
            "must be output per kW",
        ),
    ],
)
def test_a_wrong_study(write, refused, keys, message):
    error = refused(
        write(**{"network": chain([0, 10], 0.1), "profiles": {"load": [1, 1]}, "technologies": {"dg": DG}} | keys)
    )
    assert message in error
    assert "study.yaml" in error
    assert len(error.splitlines()) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"seed: 1\nseed: 2\n", "line 2: the key 'seed' is given twice"),
        (b"grid: {bus: 1\n", "line 2"),
        (b"- a list\n", "a study is a set of keys"),
        (b"seed: !!python/object/apply:os.getcwd []\n", "could not determine a constructor"),
        ("# сеть\n".encode("cp1251"), "line 1: this is not UTF-8"),
        (b"", "there is no load"),
    ],
)
def test_a_file_that_is_no_study(tmp_path, refused, text, message):
    (tmp_path / "study.yaml").write_bytes(text)
    assert message in refused(tmp_path / "study.yaml")


def test_wrong_arguments(write, refused, tmp_path):
    assert "absent.yaml: no such file" in refused(tmp_path / "absent.yaml")
    assert "write it as key=value" in refused(write(), "--set", "seed")
    assert "Did you mean 'max_share'" in refused(write(), "--set", "exchange.maxshare=0.1")


def test_all_wrong_keys_come_at_once(write, refused):
    assert len(refused(write(sede=1, discount_rate=-1, grid={"buss": 1})).splitlines()) == 3


def test_yaml_keeps_names_as_text_and_reads_exponents(tmp_path):
    (tmp_path / "study.yaml").write_text(
        "peak_load_kw: 1e3\ngrid: {bus: 007}\ntechnologies: {off: {kind: dispatchable}}"
    )
    problem, study = problem_of(tmp_path / "study.yaml")
    assert (study.peak_load_kw, problem.grid_bus, list(study.technologies)) == (1000, "007", ["off"])


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda n: n.add("Store", "tank", bus="b"), "cannot take Store 'tank'"),
        (lambda n: n.add("Generator", "chp", bus="b", committable=True), "committable of generator 'chp'"),
        (lambda n: n.add("Load", "farm", bus="c", p_set=1), "no closed line joins bus 'c'"),
        (lambda n: n.add("Generator", ["grid a", "grid b"], bus=["a", "b"], control="Slack"), "fed at buses 'a', 'b'"),
    ],
)
def test_what_a_study_cannot_take_from_a_network(add, message):
    n = pypsa.Network()
    n.add("Bus", list("abc"))
    n.add("Line", "ab", bus0="a", bus1="b", x=0.1)
    add(n)
    with pytest.raises(mg.InputError, match=message):
        mg.plan(n)


def test_a_year_of_quarter_hours_without_times_is_not_taken_for_four_years(write):
    study = write(profiles=pd.DataFrame({"load": 1.0}, range(35_040)))
    with pytest.raises(mg.InputError, match="Set step_minutes"):
        problem_of(study)
    assert problem_of(study, step_minutes=15)[0].step_hours == 0.25


def test_a_price_in_quotes_is_a_number(write):
    assert load_study(write(grid={"buy_per_kwh": "0.25"}), {}).grid.buy_per_kwh == 0.25
