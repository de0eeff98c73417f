"""A year of load from twelve bills and a shape."""

import numpy as np
import pandas as pd
import pytest
from conftest import chain, problem_of

from pypsa_mgplan.config.loading import load_study
from pypsa_mgplan.errors import Caveat, InputError
from pypsa_mgplan.model.inputs import Inputs

KWH = [7440, 6720, 8000, 0, 9000, 12_000, 15_000, 14_000, 9000, 8000, 7000, 7500]
DAY = [1] * 8 + [3] * 10 + [1] * 6


@pytest.fixture
def billed(write, tmp_path):
    def billed(shape=DAY, pv=None, network=None, keys=None, **bills):
        pd.DataFrame({"load": shape}).to_csv(tmp_path / "shape.csv", index=False)
        profiles = {"load": {"file": "shape.csv", "monthly_kwh": KWH} | bills}
        if pv is not None:
            pv.to_csv(tmp_path / "pv.csv", index_label="time")
            profiles["pv"] = "pv.csv"
        path = write(network=network, grid={"buy_per_kwh": 0.2}, technologies={}, **keys or {})
        return path, {"profiles": profiles}

    return billed


def load_of(path, overrides):
    inputs = Inputs(load_study(path, overrides), path.parent)
    return inputs.profiles(None, ["load"], ["pv"]).values.load, inputs.notes


def sun(days):
    times = pd.date_range("2023-01-01", periods=24 * days, freq="h")
    return pd.DataFrame({"pv": np.sin((times.hour.to_numpy() - 5.5) * np.pi / 12).clip(0)}, times)


def test_a_week_follows_the_weekdays_of_the_other_profiles(billed):
    load, notes = load_of(*billed(DAY * 5 + [1] * 48, sun(365)))
    assert load.groupby(load.index.month).sum().tolist() == pytest.approx(KWH)
    assert load["2023-01-02 12:00"] == pytest.approx(3 * load["2023-01-01 12:00"])
    assert any(isinstance(note, Caveat) and "monthly_peak_kw" in note for note in notes)


@pytest.mark.parametrize("seed", range(6))
def test_every_month_has_the_energy_and_the_peak_of_its_bill(billed, seed):
    rng = np.random.default_rng(seed)
    shape = [DAY, [1] * 24, rng.uniform(0, 1, 168), [0] * 12 + [1] * 12, rng.uniform(1, 2, 24), rng.random(8760)][seed]
    peaks = (np.array(KWH) / 672 * rng.uniform(1, 5, 12)).tolist()
    load, _ = load_of(*billed(shape, monthly_peak_kw=peaks))
    months = load.groupby(load.index.month)
    assert (months.sum().tolist(), months.max().tolist()) == (pytest.approx(KWH), pytest.approx(peaks))
    assert load.min() >= 0


@pytest.mark.parametrize("network", [None, chain([0, 30, 10], r=0.01)])
def test_a_site_and_a_feeder_draw_what_was_billed(billed, network):
    path, overrides = billed(np.repeat(DAY, 2), network=network, step_minutes=30)
    problem, _ = problem_of(path, **overrides)
    assert 1e3 * problem.demand == pytest.approx(sum(KWH))
    assert 1e3 * problem.total_load[0] == pytest.approx(7440 / 31 / 44)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"monthly_kwh": KWH[1:]}, "monthly_kwh"),
        ({"monthly_peak_kw": [9] * 12}, "January's 7,440 kWh are 10 kW on average"),
        ({"monthly_kwh": None, "monthly_peak_kw": [50] * 12}, "Add monthly_kwh"),
        ({"pv": sun(30)}, "the profiles cover 30 days"),
        ({"shape": [0] * 24}, "0 throughout"),
        ({"keys": {"peak_load_kw": 50}}, "both size the load"),
    ],
)
def test_bills_that_do_not_fit(billed, keys, message):
    with pytest.raises(InputError, match=message):
        load_of(*billed(**keys))
