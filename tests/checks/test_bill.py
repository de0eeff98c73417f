"""The bill calculator against hand calculations and PySAM, and the model's charges against the calculator."""

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, problem_of

from pypsa_mgplan.checks.bill import bill_of, bills_by_year
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.grid.units import EXPORT, IMPORT
from pypsa_mgplan.io.urdb import read_urdb
from pypsa_mgplan.model.costs import metered_cost
from pypsa_mgplan.model.horizon import over_horizon
from pypsa_mgplan.model.rates import tariff_of
from pypsa_mgplan.model.typical_days import on_typical_days

YEAR = pd.date_range("2018", periods=8760, freq="h")  # from a Monday, with 261 weekdays
FLAT, JULY = [{"price": 0.1}], YEAR.month == 7
SPIKE = np.where(YEAR == "2018-07-14 03:00", 300.0, 100.0)  # on a Saturday


def billed(net_kw, sell=0.0, **keys):
    tariff = tariff_of(Study(grid={"tariff": {"energy": FLAT, **keys}}), None, [])
    net = np.broadcast_to(net_kw, len(YEAR))
    meter = pd.DataFrame({"bought": net.clip(0), "sold": (-net).clip(0), "hours": 1.0, "sell": sell}, YEAR)
    return bill_of(tariff, meter, 1.0)


def tiered(first, limit, second, **keys):
    return {"tiers": [{"price": first, "up_to": limit}, {"price": second}], **keys}


@pytest.mark.parametrize(
    ("energy", "expected"),
    [
        ([*FLAT, {"price": 0.3, "days": "weekdays", "hours": [17, 18]}], 87_600 + 261 * 2 * 100 * 0.2),
        ([tiered(0.1, 50_000, 0.2)], 12 * 5_000 + 0.2 * 276_000),
        ([tiered(0.2, 1_000, 0.1, tier_unit="kWh daily")], 365 * (200 + 140)),
        ([tiered(0.2, 300, 0.1, tier_unit="kWh/kW")], 87_600 + 12 * 30_000 * 0.1),
        ([tiered(0.2, 10, 0.1, tier_unit="kWh/kW daily")], 87_600 + 365 * 1_000 * 0.1),
        # A quarter of each tier lies in the night.
        ([tiered(0.2, 50_000, 0.4), tiered(0.1, 50_000, 0.1, hours=[0, 1, 2, 3, 4, 5])], 21_900 + 0.75 * 230_400),
        # The night has tiers of its own.
        ([*FLAT, tiered(0.0, 10_000, 0.1, hours=[0, 1, 2, 3, 4, 5])], 87_600 - 12 * 1_000),
    ],
)
def test_energy_of_a_flat_100_kw(energy, expected):
    assert billed(100.0, energy=energy).energy.sum() == pytest.approx(expected)


def test_demand_charges_add_up_each_on_its_own_hours():
    bill = billed(SPIKE, demand=[tiered(10, 200, 4), {"price": 7, "days": "weekdays"}, {"price": 1, "hours": [3]}])
    assert bill.monthly_demand.tolist() == [1_000] * 6 + [2_400] + [1_000] * 5
    assert bill.timed_demand.tolist() == [800] * 6 + [1_000] + [800] * 5


@pytest.mark.parametrize(
    ("ratchet", "kw"),
    [
        ({"lookback_months": 2}, [100] * 6 + [300, 150, 150] + [100] * 3),
        ({"lookback_months": 7}, [150] * 2 + [100] * 4 + [300] + [150] * 5),
        ({"months": [7]}, [150] * 6 + [300] + [150] * 5),
        ({"months": [8]}, [100] * 6 + [300] + [100] * 5),
    ],
)
def test_a_ratchet_looks_back_round_the_year(ratchet, kw):
    assert billed(SPIKE, demand=[{"price": 1}], ratchet={"share": 0.5, **ratchet}).monthly_demand.tolist() == kw


def test_minimum_charges_include_the_fixed_charge():
    bill = billed(1.0 * JULY, fixed={"per_day": 1}, minimum={"per_month": 50, "per_year": 700})
    assert bill.total.tolist() == pytest.approx([50] * 6 + [105.4] + [50] * 4 + [50 + 44.6])


@pytest.mark.parametrize(
    ("july_kw", "keys", "total"),
    [
        (-5, {}, 801.6 - 0.02 * 3_720),
        (-5, {"exports": "net_metering"}, 801.6 - 372),
        (-20, {"exports": "net_metering"}, -0.02 * (14_880 - 8_016)),
        # July pays its minimum, and its credit goes to the other months until they are at theirs.
        (-1, {"exports": "net_metering", "minimum": {"per_month": 50}}, 801.6 + 50 - 74.4),
        (-5, {"exports": "net_metering", "minimum": {"per_month": 50}}, 600),
    ],
)
def test_exports(july_kw, keys, total):
    assert billed(np.where(JULY, july_kw, 1.0), 0.02, **keys).total.sum() == pytest.approx(total)


def test_records_match_pysam():
    if not (data := ROOT.parent / "shared" / "data").exists():
        pytest.skip("needs the records in ../shared/data, which are not ours to redistribute")
    load = pd.read_csv(data / "reopt" / "pv_retail" / "profiles.csv").load.to_numpy()
    older_fixed = {"peco_coincident_sell": 298.92, "entergy_lps_tou": 468.6}  # a field that PySAM leaves out
    for row in pd.read_csv(data / "tariffs" / "bills.csv").itertuples():
        meter = pd.DataFrame({"bought": row.load_scale * load, "sold": 0.0, "hours": 1.0}, YEAR)
        year = bill_of(read_urdb(data / "tariffs" / f"{row.tariff}.json", []), meter, 1.0).sum()
        more = 12 * older_fixed.get(row.tariff, 0)
        expected = [row.energy, row.flat_demand, row.tou_demand, row.fixed + more, row.total + more]
        found = year[["energy", "monthly_demand", "timed_demand", "fixed", "total"]].tolist()
        assert found == pytest.approx(expected, abs=0.011), row.tariff


@pytest.mark.parametrize("seed", range(6))
def test_the_models_charges_are_the_calculators(write, seed):
    """On any span and step, on typical days and over a horizon."""
    rng = np.random.default_rng(seed)
    start, days, step = [("2021-01-01", 365, 3), ("2020-03-17", 365, 4), ("2021-05-20", 70, 1)][seed % 3]
    times = pd.date_range(start, periods=days * 24 // step, freq=f"{step}h")
    unit, limit = [("kWh", 9e3), ("kWh daily", 300), ("kWh/kW", 200), ("kWh/kW daily", 5)][seed % 4]
    rise, evening = rng.uniform(-0.05, 0.05), {"hours": [17, 18, 19], "days": "weekdays", "months": [1, 6, 7]}
    uneven = seed % 2  # whether the periods differ in their step to the next tier
    tariff = {
        "energy": [
            tiered(p, limit, p + rise * p**uneven, tier_unit=unit, **when) for p, when in ((0.1, {}), (0.2, evening))
        ],
        "demand": [tiered(8, 30, rng.uniform(2, 14)), tiered(3, 20, rng.uniform(1, 5), **evening)],
        "ratchet": {"share": 0.9, "lookback_months": int(rng.integers(1, 12))},
        "fixed": {"per_day": 2, "per_year": 100},
        "minimum": {"per_day": rng.uniform(20, 60), "per_year": rng.uniform(0, 20e3)},
        "exports": ["net_metering", "net_billing", "net_metering", "buy_all_sell_all"][seed % 4],
    }
    profiles = {"time": times, "load": rng.uniform(10, 50, len(times)) * (1 + times.month / 12)}
    keys = {"horizon": {"years": 2, "load_growth": 0.1, "price_growth": 0.2}} if seed > 3 else {}
    problem, study = problem_of(write(profiles, grid={"tariff": tariff, "sell_per_kwh": 0.03}, technologies={}, **keys))
    problem, _ = over_horizon(problem, study, [])
    if seed % 2:
        problem = on_typical_days(problem, np.arange(len(problem.years) * days) // 5)

    prices = problem.network.generators_t.marginal_cost
    for output in (0.0, 0.06, 0.15):
        net = problem.total_load - output * np.linspace(0, 1, len(prices)) * rng.uniform(0, 2, len(prices))
        by_step = problem.objective_weighting @ (net * np.where(net > 0, prices[IMPORT], prices[EXPORT]))
        years = zip(problem.billed_years, bills_by_year(problem, net), strict=True)
        expected = sum(year.weight * bill.total.sum() for year, bill in years)
        assert by_step + metered_cost(problem, net) + problem.fixed_charges == pytest.approx(expected)
