import numpy as np
import pandas as pd
import pytest
from conftest import problem_of

import pypsa_mgplan as mg
from pypsa_mgplan.config.examples import FOLDER, YEAR
from pypsa_mgplan.model.typical_days import classify_days, on_typical_days, peak_days, seasons, with_own_class

DIESEL = {"kind": "dispatchable", "capex_per_kw": 100, "cost_per_kwh": 0.3}
CHEAP = {
    "pv": {"kind": "renewable", "capex_per_kw": 1},
    "battery": {"kind": "storage", "hours": 48, "capex_per_kw": 1, "efficiency": 1},
}


def dark_and_sunny(order):
    return {"load": [100] * 24 * len(order), "pv": np.repeat([float(day == "s") for day in order], 24)}


@pytest.fixture(scope="module")
def site():
    return problem_of(FOLDER / "site.yaml")[0]


def test_days_keep_the_years_hours_energy_and_sun(site):
    days = on_typical_days(site, with_own_class(classify_days(site, 8, seed=0), peak_days(site, 1)))
    assert (len(days.weights), days.weights.sum(), days.step_hours) == (9 * 24, pytest.approx(8760), 1)
    assert days.demand == pytest.approx(site.demand)
    assert days.total_load.max() == pytest.approx(site.total_load.max())
    assert days.weights @ days.network.generators_t.p_max_pu["new pv"] == pytest.approx(pd.read_csv(YEAR).pv.sum())


def test_a_seed_fixes_the_classes(site):
    assert (classify_days(site, 8, seed=3) == classify_days(site, 8, seed=3)).all()


def test_minimum_and_maximum_days_enclose_the_centre(site):
    calendar = seasons(site)
    lowest, centre, highest = (on_typical_days(site, calendar, how).total_load for how in ("min", "mean", "max"))
    assert np.bincount(calendar).tolist() == [90, 92, 92, 91]
    assert (lowest < centre).all() and (centre < highest).all()


def test_a_rare_sunny_day_cannot_feed_common_dark_ones(run):
    summary = run(
        profiles=dark_and_sunny("dddds"), technologies={"diesel": DIESEL} | CHEAP, typical_days=2, verify="none"
    ).summary
    assert summary["energy_kwh"]["diesel"] == pytest.approx(0.8 * 876_000)
    assert summary["status"] == "optimal"


def test_linked_days_carry_energy_along_the_calendar(write):
    study = write(profiles=dark_and_sunny("sddsdddd"), technologies={"diesel": DIESEL} | CHEAP, verify="none")
    linked = mg.run(study, overrides={"typical_days": 2, "link_days": True}).summary
    assert linked["status"] == "optimal"
    assert linked["capacity_kwh"]["battery"] >= 4 * 2400
    # Both sunny days must charge alike, which the real series does not ask.
    assert mg.run(study).summary["annual_cost"] <= linked["annual_cost"] * 1.0001 < 1_000


def test_the_year_shows_a_broken_cap_and_the_repair_keeps_it(write):
    study = write(
        profiles=pd.read_csv(YEAR)[: 24 * 30],
        peak_load_kw=100,
        grid={},
        technologies={"wind": {"kind": "renewable", "capex_per_kw": 6000}},
        exchange={"max_share": 0.5},
        typical_days=2,
    )
    reported = mg.run(study, overrides={"verify": "report"}).summary
    assert reported["planning"]["exchange_share"] == pytest.approx(0.5)
    assert reported["exchange_share"] > 0.51
    assert not reported["checks"]["exchange"]["passed"]
    assert reported["planning"]["viability_index"] == pytest.approx(
        reported["planning"]["annual_cost"] / reported["annual_cost"]
    )

    repaired = mg.run(study).summary
    assert repaired["status"] == "optimal"
    assert repaired["exchange_share"] <= 0.5 + 1e-7


@pytest.mark.slow
def test_the_bound_of_a_typical_day_plan_holds_for_the_whole_year(write):
    technologies = {
        "wind": {"kind": "renewable", "capex_per_kw": 2000},
        "battery": {"kind": "storage", "hours": 4, "capex_per_kwh": 100},
    }
    study = write(profiles=pd.read_csv(YEAR)[: 24 * 50], peak_load_kw=100, grid={}, technologies=technologies)
    exact, on_days = mg.run(study).summary, mg.run(study, overrides={"typical_days": 2}).summary
    assert on_days["status"] == "feasible"
    assert exact["annual_cost"] * 0.998 <= on_days["lower_bound"] <= exact["annual_cost"] < on_days["annual_cost"]
