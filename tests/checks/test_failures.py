"""Outage survival with units that fail, against formulas, a plain Monte Carlo simulation and REopt."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, chain

import pypsa_mgplan as mg
from pypsa_mgplan.checks.islanding import outages as outage_checks

SET = {"kind": "dispatchable", "cost_per_kwh": 1, "availability": 0.9, "failure_to_start": 0.05, "mttf_hours": 50}
BATTERY = {"kind": "storage", "hours": 4, "efficiency": 1, "grid_forming": True}


def design(**kw):
    return [{"technology": name, "kw": size} for name, size in kw.items()]


def outages(result):
    return (result.summary["observations"] | result.summary["checks"])["outages"]


def lasts(hours):
    return 0.9 * 0.95 * np.exp(-np.asarray(hours) / 50)


def test_two_of_three_sets_must_last_and_the_check_is_that_of_units_that_work(run, tmp_path):
    result = run(
        profiles={"load": [150] * 24},
        grid={},
        technologies={"dg": SET | {"unit_kw": 100}},
        design=design(dg=300),
        islanding={"duration_hours": 6, "ride_through": True},
    )
    verdict, one = result.summary["checks"]["outages"], lasts(range(1, 25))
    assert verdict["survival"] == pytest.approx([1, *(3 * one**2 - 2 * one**3)], abs=1e-7)
    assert verdict["share_lasting"] == verdict["survival"][6]
    assert (result.passed, verdict["share_lasting_without_failures"]) == (True, 1)
    result.write(tmp_path / "out")
    (island,) = json.loads((tmp_path / "out" / "islands.json").read_text())
    assert island["probability_by_start"] == pytest.approx([verdict["share_lasting"]] * 24, abs=1e-6)
    assert "Chance to last 6 h" in (tmp_path / "out" / "report.html").read_text()


def test_each_island_has_its_own_chance_from_the_columns_of_a_network(run):
    sets = {"name": ["a", "b"], "bus": ["0", "2"], "p_nom": [0.2, 0.1], "set_mw": 0.1, "carrier": "diesel"}
    chances = {key: SET[key] for key in ("availability", "failure_to_start", "mttf_hours")}
    keys = {"profiles": {"load": [1] * 24}, "technologies": {}, "power_flow": "none"}
    keys["islanding"] = {"critical_buses": [0, 2], "formation": "given", "switches": ["0-1"]}
    result = run(network=chain([80, 0, 80], 0.01) | {"generators": sets | chances}, **keys)
    assert sorted(result.islands.share_lasting) == pytest.approx([lasts(4), 1 - (1 - lasts(4)) ** 2])
    with pytest.raises(mg.InputError, match="availability of 'b' is out of range"):
        run(network=chain([80, 0, 80], 0.01) | {"generators": sets | {"availability": [1, 95]}}, **keys)


def test_the_sun_needs_a_working_unit_that_forms_the_grid(run):
    result = run(
        profiles={"load": [50] * 24, "pv": [1] * 24},
        grid={},
        technologies={"pv": {"kind": "renewable", "availability": 0.8}, "battery": BATTERY | {"availability": 0.9}},
        design=design(pv=100, battery=10),
        islanding={},
    )
    assert outages(result)["share_lasting"] == pytest.approx(0.8 * 0.9)


def test_a_set_that_needs_storage_for_its_minimum_load_is_lost_with_it(run):
    result = run(
        profiles={"load": [10] + [100] * 23},
        grid={},
        technologies={
            "dg": {"kind": "dispatchable", "min_load": 0.3, "cost_per_kwh": 1},
            "battery": BATTERY | {"availability": 0.9},
        },
        design=design(dg=100, battery=30),
        islanding={},
    )
    assert outages(result)["share_lasting"] == pytest.approx(0.9)


@pytest.mark.parametrize("most_states", [100_000, 100])
def test_kinds_of_set_and_a_battery_match_monte_carlo(run, monkeypatch, most_states):
    monkeypatch.setattr(outage_checks, "_MOST_STATES", most_states)
    rng, steps, draws = np.random.default_rng(0), 240, 1000
    load, sun = rng.uniform(40, 160, steps), rng.uniform(0, 1, steps)
    result = run(
        profiles={"load": load, "pv": sun},
        grid={"buy_per_kwh": [0.1] * 12 + [0.3] * 12},
        technologies={
            "small": SET | {"unit_kw": 30},
            "large": SET | {"availability": 0.95, "mttf_hours": 20},
            "pv": {"kind": "renewable", "availability": 0.9},
            "battery": BATTERY | {"efficiency": 0.9, "unit_kw": 40, "availability": 0.85},
        },
        design=design(small=60, large=80, pv=50, battery=80),
        islanding={"duration_hours": 12},
    )

    def life(count, availability, mttf):
        return (rng.random((count, draws, steps)) < availability * 0.95) * rng.exponential(mttf, (count, draws, steps))

    small, large = life(2, 0.9, 50), life(1, 0.95, 20)
    pv, batteries = 50 * (rng.random((draws, steps)) < 0.9), rng.binomial(2, 0.85, (draws, steps))
    level = 1e3 * np.roll(result.network.storage_units_t.state_of_charge["battery"], 1) * batteries / 2
    lit = np.ones((draws, steps), bool)
    for hour in range(12):
        sets = 30 * (small > hour + 1).sum(axis=0) + 80 * (large > hour + 1).sum(axis=0)
        net = np.roll(load, -hour) - pv * np.roll(sun, -hour) - sets
        lit &= (net <= np.minimum(40 * batteries, 0.9 * level)) & (sets + batteries > 0)
        level = np.minimum(
            level + np.where(net > 0, -net / 0.9, 0.9 * np.minimum(-net, 40 * batteries)), 160 * batteries
        )
    # Two states for each start leave a sampling error.
    assert outages(result)["share_lasting"] == pytest.approx(lit.mean(), abs=0.004 if most_states > 100 else 0.08)
    if most_states > 100:
        assert result.islands.probability_by_start[0] == pytest.approx(lit.mean(axis=0), abs=0.06)


def test_without_islanding_a_note_says_that_failures_have_no_effect(run):
    result = run(profiles={"load": [1] * 24}, technologies={"dg": SET})
    assert any("no outage is studied" in note for note in result.summary["notes"])


def reopt_chain(net_kw, bins):
    """REopt's method for its test case: the battery starts full, and each step moves it by whole bins."""
    width, starts, fails, works = 2306 / (bins - 1), np.arange(len(net_kw))[:, None], 1 / 200, 0.9 * 0.98
    chance = np.zeros((3, len(net_kw), bins))
    chance[..., -1] = np.array([[(1 - works) ** 2], [2 * works * (1 - works)], [works**2]])
    moves = np.array([[1, fails, fails**2], [0, 1 - fails, 2 * fails * (1 - fails)], [0, 0, (1 - fails) ** 2]])
    for hour in range(96):
        chance = np.tensordot(moves, chance, 1)
        for sets in range(3):
            surplus = 200 * sets - np.roll(net_kw, -hour)[:, None]
            kept = chance[sets] * (surplus + np.minimum(506, 0.948 * width * np.arange(bins)) >= 0)
            shift = (np.where(surplus > 0, surplus * 0.948, surplus / 0.948).clip(-506, 506) / width).round()
            moved = starts * bins + (np.arange(bins) + shift.astype(int)).clip(0, bins - 1)
            chance[sets] = np.bincount(moved.ravel(), kept.ravel(), kept.size).reshape(kept.shape)
    return chance.sum(axis=(0, 2))


REOPT_STUDY = {
    "grid": {},
    "technologies": {
        "diesel": SET | {"unit_kw": 200, "failure_to_start": 0.02, "mttf_hours": 200},
        "battery": BATTERY | {"hours": 2306 / 506, "efficiency": 0.948},
        "pv": {"kind": "renewable"},
        "wind": {"kind": "renewable"},
    },
    "design": design(diesel=400, battery=506, pv=1276, wind=1276),
    "islanding": {"duration_hours": 96, "ride_through": True},
}


def test_reopts_case_differs_only_by_its_rounding_of_the_battery(run):
    if not (path := ROOT.parent / "shared" / "data" / "reopt" / "outage" / "profiles.csv").exists():
        pytest.skip("needs REopt's outage case in ../shared/data/reopt/outage")
    profiles = pd.read_csv(path)
    coarse = reopt_chain((profiles.load - 1276 * (profiles.pv + profiles.wind)).to_numpy(), 20)
    assert (coarse.mean(), coarse[0]) == pytest.approx((0.904242, 0.858756), abs=1e-6)
    # The mean of 3.5 million simulated outages, with the battery at any level.
    assert outages(run(profiles=profiles, **REOPT_STUDY))["share_lasting"] == pytest.approx(0.8958, abs=3e-4)
