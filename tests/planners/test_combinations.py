"""Each cell of the manual's table of requirements that combine."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, chain

import pypsa_mgplan as mg

CAP, LOWEST, GROWTH, BAND, CRITICAL_KW = 0.6, 0.97, 0.1, 0.1, 60
REQUIREMENTS = {
    "exchange": {"exchange": {"max_share": CAP}},
    "islanding": {"islanding": {"critical_buses": [0, 2], "max_islands": 2}},
    "distflow": {"power_flow": "distflow", "voltage_limits": [LOWEST, 1.05]},
    "horizon": {"horizon": {"years": 2, "load_growth": GROWTH}},
    "uncertainty": {"uncertainty": {"load": {"band": BAND}}},
    "pareto": {
        "pareto": {
            "population": 12,
            "generations": 3,
            "topology": "fixed",
            "units": {"engine": {"count": 1, "min_kw": 200, "max_kw": 300}, "battery": {"count": 1, "max_kw": 10}},
        }
    },
    "greenfield": {"greenfield": {"loads": "houses.csv", "crs": "EPSG:32737", "microgrid_cost": 100}},
}
# One run proves every pair within it. Each of these takes another planner.
RUNS = [
    ("exchange", "islanding", "horizon"),
    ("exchange", "islanding", "distflow", "horizon", "uncertainty"),
    ("exchange", "distflow", "pareto"),
    ("exchange", "islanding", "greenfield"),
]


def read_table():
    lines = (ROOT / "docs" / "combinations.md").read_text(encoding="utf-8").split("\n\n")[3].splitlines()
    header, _, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines)
    return {(row[0], name): cell for row in rows for name, cell in zip(header[1:], row[1:], strict=True) if cell}


TABLE = read_table()


def cells(*kinds):
    return [pair for pair, cell in TABLE.items() if cell in kinds]


@pytest.fixture
def study(write, tmp_path):
    """The grid is cheapest and the feeder is weak, so no requirement is met by chance."""

    def study(names, **changes):
        keys = {
            "profiles": {"load": [0.5, 1.0] * (12 if "pareto" in names else 1)},
            "grid": {"buy_per_kwh": 0.1},
            "technologies": {"engine": {"kind": "dispatchable", "capex_per_kw": 500, "cost_per_kwh": 0.3}},
        }
        if "greenfield" in names:
            houses = {"x": [500_000, 500_020, 500_040], "y": 9_000_000, "kw": 5}
            pd.DataFrame(houses).to_csv(tmp_path / "houses.csv", index=False)
        else:
            keys["network"] = chain([CRITICAL_KW, 0, CRITICAL_KW], r=0.3, x=0.1)
        if "pareto" in names:
            keys["technologies"]["battery"] = {"kind": "storage", "hours": 2, "capex_per_kw": 900}
        elif "greenfield" not in names:
            keys["power_flow"] = "none"
            keys["technologies"]["engine"]["unit_kw"] = 7  # whole units leave room for losses, which saves a repair
        for name in names:
            keys |= REQUIREMENTS[name]
        if {"greenfield", "islanding"} <= set(names):
            keys["islanding"] = {"duration_hours": 4}  # a plant is one bus, whose whole load is critical
        return write(**keys | changes)

    return study


def highest_load(names):
    return (1 + GROWTH * ("horizon" in names)) * (1 + BAND * ("uncertainty" in names))


def exchange_holds(result, names):
    check, room = ("hourly", 1.03) if "greenfield" in names else ("exchange", 1.0001)  # a plant's demand has losses
    assert check in result.summary["checks"]
    assert 0 < result.summary["exchange_share"] <= CAP * room


def islanding_holds(result, names):
    if "greenfield" in names:
        assert result.summary["capacity_kw"]["engine"] >= result.summary["peak_load_kw"]
    else:
        assert {"islanding", "islanding_ac"} <= result.summary["checks"].keys()
        assert (result.assets.groupby("bus").kw.sum()[["0", "2"]] >= CRITICAL_KW * highest_load(names) - 1e-3).all()


def distflow_holds(result, names):
    assert result.summary["checks"]["ac_power_flow"]["v_min_pu"] >= LOWEST - 1e-4


def horizon_holds(result, names):
    first, second = result.summary["horizon"]["years"]
    assert second["peak_load_kw"] == pytest.approx(first["peak_load_kw"] * (1 + GROWTH))
    assert result.summary["net_present_cost"] >= result.summary["lower_bound"] > result.summary["annual_cost"]


def uncertainty_holds(result, names):
    assert {"worst_case", "real_year"} <= result.summary["checks"].keys()
    robust = result.summary["robust"]
    assert robust["worst_found"] * (1 - 1e-6) <= robust["upper_bound"] < np.inf
    assert result.summary["peak_load_kw"] == pytest.approx(2 * CRITICAL_KW * highest_load(names))


def pareto_holds(result, names):
    assert {"topology", "islanding_ac"} <= result.summary["checks"].keys()
    assert result.front.chosen.sum() == 1


def greenfield_holds(result, names):
    assert {"coverage", "radial", "ac_power_flow"} <= result.summary["checks"].keys()
    assert result.summary["greenfield"]["connections"] == 3


HOLDS = {
    "exchange": exchange_holds,
    "islanding": islanding_holds,
    "distflow": distflow_holds,
    "horizon": horizon_holds,
    "uncertainty": uncertainty_holds,
    "pareto": pareto_holds,
    "greenfield": greenfield_holds,
}


def test_the_table_has_every_pair_and_the_runs_cover_those_that_combine():
    assert cells("yes", "with profiles", "refused") == list(combinations(REQUIREMENTS, 2))
    assert {pair for names in RUNS for pair in combinations(names, 2)} == set(cells("yes", "with profiles"))
    assert cells("with profiles") == [pair for pair in cells("yes", "with profiles") if "greenfield" in pair]


@pytest.mark.slow
@pytest.mark.parametrize("names", RUNS, ids="+".join)
def test_one_plan_meets_them_all(study, names):
    result = mg.run(study(names))
    assert [check["finding"] for check in result.summary["checks"].values() if not check["passed"]] == []
    for name in names:
        HOLDS[name](result, names)


@pytest.mark.parametrize("pair", cells("refused"), ids="+".join)
def test_a_refusal_names_both_keys(study, pair):
    first, second = (next(iter(REQUIREMENTS[name])) for name in pair)
    with pytest.raises(mg.InputError, match=f"{first} does not combine with {second}|{second} .* with {first}"):
        mg.run(study(pair))


@pytest.mark.parametrize("pair", cells("with profiles"), ids="+".join)
def test_without_profiles_it_is_refused(study, pair):
    with pytest.raises(mg.InputError, match=f"{pair[0]}: .* Add profiles"):
        mg.run(study(pair, profiles=None))
