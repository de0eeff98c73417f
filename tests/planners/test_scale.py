"""The answer does not depend on the units: from 100 W to 1 GW, and with prices from 1e-3 to 1e5 times the usual."""

from collections import Counter

import highspy
import numpy as np
import pandas as pd
import pytest
import yaml
from conftest import chain

import pypsa_mgplan as mg

_DRAWN = np.random.default_rng(0).uniform([-4, -3], [3, 5])
# The peak load in MW, and the factor on every price.
SCALES = [(1e-4, 1e5), (1e3, 1e-3), (1e-4, 1e-3), (1e3, 1e5), tuple(10**_DRAWN)]


def profiles(days):
    hour, rng = np.arange(24 * days) % 24, np.random.default_rng(1)
    sun = np.sin((hour - 6) / 12 * np.pi).clip(0) * rng.uniform(0.3, 1, days).repeat(24)
    return pd.DataFrame({"load": 0.6 + 0.3 * np.sin(hour / 24 * np.pi) + rng.uniform(0, 0.1, len(hour)), "pv": sun})


def technologies(mw, money):
    return {
        "engine": {
            "kind": "dispatchable",
            "capex_per_kw": 600 * money,
            "cost_per_kwh": 0.3 * money,
            "unit_kw": 70 * mw,
        },
        "pv": {"kind": "renewable", "capex_per_kw": 900 * money},
        "battery": {"kind": "storage", "hours": 3, "capex_per_kw": 900 * money},
    }


def site(mw, money):
    """Long enough for the decomposition."""
    return profiles(43), None, {"peak_load_kw": 1e3 * mw, "exchange": {"max_share": 0.3}}


def feeder(mw, money):
    """The far end is below its voltage limit without a plan."""
    tables = chain([0, 300 * mw, 200 * mw, 500 * mw], r=0.03 / mw, x=0.02 / mw, s_nom=1.5 * mw, q_share=0.3)
    return profiles(1), tables, {"islanding": {"critical_buses": [1, 3], "max_islands": 2}}


def robust(mw, money):
    keys = {"peak_load_kw": 1e3 * mw, "uncertainty": {"load": {"band": 0.2}, "pv": {"band": 0.3, "budget": 0.1}}}
    keys["technologies"] = {name: t for name, t in technologies(mw, money).items() if name != "battery"}
    return profiles(1)[::4], None, keys | {"step_minutes": 240, "unserved_per_kwh": 2 * money, "verify": "none"}


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    """The summary, and how often the solver ran: that stands for the time, and is the same on any machine."""
    known, run = {}, highspy.Highs.run

    def planned(study, mw, money):
        if (study, mw, money) not in known:
            folder, (table, tables, keys), calls = tmp_path_factory.mktemp("scale"), study(mw, money), Counter()
            table.to_csv(folder / "profiles.csv", index=False)
            for name, rows in (tables or {}).items():
                (folder / "feeder").mkdir(exist_ok=True)
                pd.DataFrame(rows).to_csv(folder / "feeder" / f"{name}.csv", index=False)
            files = {"profiles": "profiles.csv", "network": tables and "feeder"}
            keys = {"technologies": technologies(mw, money)} | files | keys
            keys["grid"] = {"buy_per_kwh": 0.15 * money, "sell_per_kwh": 0.02 * money}
            (folder / "study.yaml").write_text(yaml.safe_dump(keys))
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(highspy.Highs, "run", lambda highs: calls.update(["runs"]) or run(highs))
                known[study, mw, money] = mg.run(folder / "study.yaml").summary, calls["runs"]
        return known[study, mw, money]

    return planned


@pytest.mark.slow
@pytest.mark.parametrize("study", [site, feeder, robust])
def test_the_same_plan_status_and_effort_at_any_scale(planned, study):
    usual, usual_runs = planned(study, 1.0, 1.0)
    assert usual["status"] in ("optimal", "feasible") and usual["capacity_kw"]["pv"] > 0
    for mw, money in SCALES if study is site else SCALES[:2]:
        summary, runs = planned(study, float(mw), float(money))
        assert summary["status"] == usual["status"]
        assert summary["annual_cost"] / mw / money == pytest.approx(usual["annual_cost"], rel=2e-4)
        assert {name: kw / mw for name, kw in summary["capacity_kw"].items()} == pytest.approx(
            usual["capacity_kw"], rel=0.02, abs=1
        )
        assert 0.6 < runs / usual_runs < 1.6


def test_an_unlimited_grid_takes_any_export(run):
    pv = {"kind": "renewable", "capex_per_kw": 1000, "lifetime": 20, "max_kw": 5e6}
    keys = {"profiles": {"load": [2, 2], "pv": [0.5, 0]}, "grid": {"buy_per_kwh": 0.15, "sell_per_kwh": 0.1}}
    by_hand = 5e6 * 50 - 4380 * (2.5e6 - 2) * 0.1 + 4380 * 2 * 0.15
    summary = run(technologies={"pv": pv}, discount_rate=0, **keys).summary
    assert summary["status"] == "optimal" and summary["annual_cost"] == pytest.approx(by_hand)
    with pytest.raises(mg.InputError, match=r"no lower limit.*max_kw"):
        run(technologies={"pv": pv | {"max_kw": None}}, **keys)


@pytest.mark.parametrize("steps", [2, 1_200])
def test_so_does_a_long_or_an_uncertain_study(run, steps):
    pv = {"kind": "renewable", "capex_per_kw": 1000, "max_kw": 5e5}
    keys = {"uncertainty": {"load": {"band": 0.1}}} if steps == 2 else {}
    keys |= {"profiles": {"load": [2] * steps, "pv": [0.5, 0] * (steps // 2)}, "grid": {"sell_per_kwh": 0.1}}
    assert run(technologies={"pv": pv}, **keys).summary["capacity_kw"]["pv"] == pytest.approx(5e5, rel=1e-3)
    with pytest.raises(mg.InputError, match="no lower limit"):
        run(technologies={"pv": pv | {"max_kw": None}}, **keys)
