"""Records of the Utility Rate Database, made up here, in each form in which they are passed around."""

import json

import numpy as np
import pytest

from pypsa_mgplan.config.loading import validated
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import Caveat, InputError
from pypsa_mgplan.io.rates import Ratchet, Recurring
from pypsa_mgplan.model.rates import tariff_of

NEVER, AFTERNOONS = [[0] * 24] * 12, [[0] * 12 + [1] * 6 + [0] * 6] * 12
ENERGY = [[{"rate": 0.1, "max": 20, "unit": "kWh daily"}, {"rate": 0.2}], [{"rate": 0.25, "adj": 0.25}]]
DEMAND = [[{"rate": 0}], [{"rate": 9}]]
RECORD = {
    "name": "Made up", "label": "abc", "dgrules": "Net Metering",
    "energyratestructure": ENERGY, "energyweekdayschedule": AFTERNOONS, "energyweekendschedule": NEVER,
    "demandratestructure": DEMAND, "demandweekdayschedule": AFTERNOONS, "demandweekendschedule": NEVER,
    "flatdemandstructure": DEMAND, "flatdemandmonths": [0] * 6 + [1] * 6,
    "lookbackpercent": 0.8, "lookbackrange": 11, "fixedchargefirstmeter": 2, "fixedchargeunits": "$/day",
}  # fmt: skip
EXPORTED = {
    "rateName": "Made up", "_id": {"$oid": "abc"}, "dgRules": "Net Metering", "effectiveDate": {"$date": "2024"},
    "energyRateStrux": [{"energyRateTiers": tiers} for tiers in ENERGY],
    "demandRateStrux": [{"demandRateTiers": tiers} for tiers in DEMAND],
    "flatDemandStrux": [{"flatDemandTiers": tiers} for tiers in DEMAND],
    "energyWeekdaySched": AFTERNOONS, "energyWeekendSched": NEVER, "flatDemandMonths": [0] * 6 + [1] * 6,
    "demandWeekdaySched": AFTERNOONS, "demandWeekendSched": NEVER, "demandRateUnits": "kW",
    "lookbackPercent": "80", "lookbackRange": 11, "fixedChargeFirstMeter": 2, "fixedChargeUnits": "$/day",
}  # fmt: skip


@pytest.fixture
def read(tmp_path):
    def read(content, tariff="rate.json", **grid):
        (tmp_path / "rate.json").write_text(json.dumps(content))
        notes, study = [], validated(Study, {"grid": {"tariff": tariff, **grid}}, "study.yaml")
        return tariff_of(study, tmp_path.joinpath, notes), [note for note in notes if isinstance(note, Caveat)]

    return read


@pytest.mark.parametrize("content", [RECORD, {"items": [RECORD]}, json.dumps({"items": [RECORD]}), [EXPORTED]])
def test_each_form_gives_the_same_tariff(read, content):
    tariff, caveats = read(content)
    assert [rate[1:] for rate in tariff.energy] == [((0.1, 0.2), (20,), False, True, 0), ((0.5,), (), False, False, 0)]
    (timed,), (monthly,) = tariff.timed_demand, tariff.monthly_demand
    assert [sorted(set(axis)) for axis in np.nonzero(timed.schedule[0])] == [[0, 1, 2, 3, 4], [12, 13, 14, 15, 16, 17]]
    assert monthly.schedule.all(axis=(1, 2)).tolist() == [False] * 6 + [True] * 6
    assert (tariff.name, tariff.ratchet, tariff.fixed) == ("Made up", Ratchet(0.8, 11), Recurring(per_day=2))
    assert (tariff.exports, caveats) == ("net_metering", [])


def test_older_fields_count(read):
    older = {"fixedchargefirstmeter": None, "dgrules": None, "usenetmetering": True, "fixedmonthlycharge": 30}
    tariff, _ = read(RECORD | older | {"minmonthlycharge": 40, "annualmincharge": 900})
    assert (tariff.fixed, tariff.minimum, tariff.exports) == ((0, 30, 0), (0, 40, 900), "net_metering")


@pytest.mark.parametrize(
    "field",
    [
        {"coincidentratestructure": [[{"rate": 1}]]},
        {"demandratchetpercentage": [0] * 11 + [50]},
        {"fueladjustmentsmonthly": [0.01] * 12},
        {"demandreactivepowercharge": 0.3},
        {"flatdemandunit": "kVA"},
        {"neverheardof": 3},
    ],
)
def test_what_is_not_modelled_is_named(read, field):
    (caveat,) = read(RECORD | field)[1]
    assert next(iter(field)) in caveat


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (RECORD | {"energyratestructure": [[{"unit": "kWh"}]] * 2}, "period 0 of energyratestructure has no rate"),
        (RECORD | {"energyratestructure": ENERGY[:1]}, "names period 1, but energyratestructure has only 1"),
        (RECORD | {"energyratestructure": [[{"rate": 1}, {"rate": 2}]] * 2}, "needs a max"),
        (RECORD | {"energyratestructure": [[{"rate": "low"}]] * 2}, "'low', which is no number"),
        (RECORD | {"energyratestructure": None}, "energyratestructure is missing"),
        (RECORD | {"demandweekendschedule": None}, "demandweekendschedule is missing"),
        (RECORD | {"energyweekdayschedule": NEVER[:11]}, "is not 12 by 24"),
        (RECORD | {"fixedchargeunits": "$/week"}, "fixedchargeunits is"),
        ({"items": [RECORD, RECORD]}, "there are 2 records"),
        ({"items": []}, "there is no tariff record"),
        ("", "there is no tariff record"),
        ({"name": "A stub"}, "detail=full"),
    ],
)
def test_an_incomplete_record_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=f"rate.json: .*{cause}"):
        read(content)


def test_the_study_overrules_parts_of_a_record(read):
    selling = RECORD | {"energyratestructure": [[{"rate": 0.2, "sell": 0.05}]] * 2}
    assert "exports: net_billing" in read(selling)[1][0]
    tariff, caveats = read(selling, {"file": "rate.json", "exports": "net_billing", "fixed": {"per_year": 5}})
    assert (tariff.exports, tariff.energy[0].sell, tariff.fixed, caveats) == ("net_billing", 0.05, (0, 0, 5), [])
    assert read(RECORD, sell_per_kwh=0)[0].exports == "net_billing"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"buy_per_kwh": 0.2}, "prices the energy already"),
        ({"fixed_per_month": 3}, "Write it as grid.tariff.fixed"),
        ({"tariff": {"demand": [{"price": 1}]}}, "no price of energy"),
        ({"tariff": {"energy": [{"price": 1, "days": "weekdays"}]}}, "no period covers 00:00 on weekends in January"),
        ({"tariff": {"energy": [{"tiers": [{"price": 1, "up_to": 5}]}]}}, "energy.0: each tier but the last"),
        ({"tariff": {"demnd": []}}, "Did you mean 'demand'"),
    ],
)
def test_a_study_that_contradicts_itself_is_refused(read, keys, message):
    with pytest.raises(InputError, match=message):
        read(RECORD, **keys)
