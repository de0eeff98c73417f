"""Optima that were computed without PyPSA, by a plain formulation or by enumeration."""

import json

import pandas as pd
import pypsa
import pytest
from conftest import STUDIES, built_kw, plan_of
from references import all_islands, survives

import pypsa_mgplan as mg

ISLANDS = "islanding.max_islands"


@pytest.mark.parametrize(
    ("study", "change", "cost", "dg_kw"),
    [
        ("islanding33", {ISLANDS: 1}, 2_749_850.59, 1200),
        ("islanding33", {ISLANDS: 2}, 2_787_247.41, 2000),
        ("islanding33", {ISLANDS: 5}, 2_805_945.82, 2400),
        ("islanding33", {ISLANDS: 2, "islanding.formation": "any"}, 2_787_247.41, 2000),
        ("islanding33", {ISLANDS: 1, "voltage_limits": [0.999, 1.001]}, 2_768_549.00, 1600),
        ("islanding33", {"exchange.max_share": 0.3}, 3_316_263.46, 2400),
        ("islanding123", {ISLANDS: 1}, 2_711_752.21, 1200),
        ("islanding123", {ISLANDS: 2}, 2_739_799.83, 1800),
        ("islanding123", {ISLANDS: 3}, 2_749_149.03, 2000),
        ("islanding123", {ISLANDS: 7}, 2_749_149.03, 2000),
    ],
)
@pytest.mark.slow
def test_islanding_optimum(study, change, cost, dg_kw):
    plan = plan_of(STUDIES / f"{study}.yaml", **change)
    assert plan.cost == pytest.approx(cost, rel=2e-4)
    assert plan.bound <= cost * (1 + 1e-8)
    assert built_kw(plan)["dg"] == dg_kw


def test_four_generators_cannot_serve_five_areas():
    with pytest.raises(mg.NoPlanError, match=r"formed by opening .* lacks .*technologies\.dg\.max_units"):
        plan_of(STUDIES / "islanding33.yaml", **{"technologies.dg.max_units": 4})


@pytest.mark.parametrize(("study", "cost"), [("offgrid", 1_945_617.27), ("exchange", 1_115_678.93)])
@pytest.mark.slow
def test_site_optimum(study, cost, measured_year):
    result = mg.run(STUDIES / f"{study}.yaml", overrides={"profiles": measured_year})
    assert result.summary["status"] == "optimal"
    assert result.summary["lower_bound"] <= cost <= result.summary["annual_cost"] <= cost * 1.0001


@pytest.mark.parametrize("formation", ["critical", "any"])
def test_written_plan_survives_every_formation_and_opens_in_pypsa(formation, tmp_path):
    mg.run(STUDIES / "islanding33.yaml", tmp_path, {"islanding.formation": formation})
    summary, n = json.loads((tmp_path / "summary.json").read_text()), pypsa.Network(tmp_path / "network.nc")
    assets = pd.read_csv(tmp_path / "assets.csv", dtype={"bus": str})

    assert n.statistics.capex().sum() + n.statistics.opex().sum() == pytest.approx(summary["annual_cost"])
    capacity = 1e3 * n.statistics.optimal_capacity(["Generator", "StorageUnit"]).droplevel(0)
    for technology, kw in assets.groupby("technology").kw.sum().items():
        assert capacity[technology] == pytest.approx(kw) == summary["capacity_kw"][technology]
    assert not assets.bus.duplicated().any()

    critical = ["7", "8", "13", "14", "20", "21", "24", "25", "31", "32"]
    lines = pd.read_csv(STUDIES / "ieee33" / "lines.csv", index_col="name", dtype={"bus0": str, "bus1": str})
    lines[["r", "x"]] /= 12.66**2
    loads = pd.read_csv(STUDIES / "ieee33" / "loads.csv", dtype={"bus": str}).set_index("bus")
    load = ((loads.p_set + 1j * loads.q_set) * 3 / loads.p_set.sum())[critical].to_dict()
    credit = {"dg": 1.0, "battery": 2.5 * 0.9 / 4}
    units = [
        (
            unit.bus,
            unit.kw / 1e3 * credit[unit.technology],
            unit.kw / 1e3 * 0.75 * (unit.technology == "dg"),
            unit.technology == "dg",
        )
        for unit in assets[assets.technology.isin(credit)].itertuples()
    ]
    islands = all_islands(lines, critical, 3, formation)
    assert len(islands) > 100
    assert all(survives(island, lines, load, units) for island in islands)
    assert not all(survives(island, lines, load, units[1:]) for island in islands)
