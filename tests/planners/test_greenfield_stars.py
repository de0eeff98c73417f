"""The method of Mojtahedzadeh 2016."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import yaml
from greenfield import model_of

import pypsa_mgplan as mg
from pypsa_mgplan.config.examples import FOLDER
from pypsa_mgplan.planners.greenfield.layout import stars_of
from pypsa_mgplan.planners.greenfield.sources import expected_loss_of_load, rating, transformer_kva
from pypsa_mgplan.planners.greenfield.stars.allocation import allocate
from pypsa_mgplan.planners.greenfield.stars.facility import size_sites
from pypsa_mgplan.planners.greenfield.stars.imperialist import imperialist_search
from pypsa_mgplan.planners.greenfield.stars.model import Allocation
from pypsa_mgplan.solvers.program import SolverOptions

# Each source's load and size, the core first; the expected loss of load; the transformer's load and size.
TABLE_2 = [
    ([(136.1, 175), (192.4, 250)], 7.67, 144, 200),
    ([(119.8, 150), (107.2, 150), (133.6, 175)], 8, 128, 200),
    ([(166.4, 225)], 3.33, 170, 250),
    ([(133.5, 175), (280.32, 375)], 11.2, 145, 200),
    ([(13.7, 25), (71.6, 100), (171.3, 225)], 10.2, 23.9, 50),
    ([(391, 500)], 7.82, 398.82, 500),
    ([(151.2, 200), (120.9, 175)], 6.04, 157, 200),
    ([(301, 400), (257.8, 325)], 12, 313, 400),
    ([(66.5, 100), (220.1, 300)], 8.74, 75.2, 100),
    ([(118.8, 150), (134.9, 175), (115.6, 150)], 8.07, 127, 200),
    ([(177.6, 225)], 3.55, 181, 250),
    ([(197.4, 250)], 3.95, 201, 315),
]


@pytest.mark.parametrize(("sources", "expected", "load", "kva"), TABLE_2)
def test_table_2(sources, expected, load, kva):
    loads, sizes = zip(*sources, strict=True)
    lost = expected_loss_of_load(loads, 0.02)
    assert tuple(rating(kw, 0.8) for kw in loads) == sizes
    assert (lost, loads[0] + lost) == pytest.approx((expected, load), rel=5e-3)
    assert transformer_kva(loads[0] + lost, 0.8) == kva


def test_table_2_and_the_example_have_the_papers_load():
    assert sum(kw for sources, *_ in TABLE_2 for kw, _ in sources) == pytest.approx(3778.72)
    assert pd.read_csv(FOLDER / "town_loads.csv").kw.sum() == pytest.approx(3778.72)


@pytest.fixture
def town(tmp_path):
    """Write a study. Coordinates are metres from a point on the central meridian of a UTM zone."""

    def town(loads, sites, study=None, **keys):
        for name, rows, columns in (("loads", loads, ["kw"]), ("sites", sites, ["technology", "max_kw"])):
            table = pd.DataFrame(rows, columns=["x", "y", *columns])
            table.assign(x=500_000 + 0.9996 * table.x, y=4e6 + 0.9996 * table.y).to_csv(
                tmp_path / f"{name}.csv", index=False
            )
        keys = {"loads": "loads.csv", "sites": "sites.csv", "crs": "EPSG:32638", "max_feeder_m": 400} | keys
        (tmp_path / "study.yaml").write_text(yaml.safe_dump({"greenfield": keys} | (study or {})))
        return tmp_path / "study.yaml"

    return town


def test_cost_by_hand(town):
    chp = {"kind": "dispatchable", "capex_per_kw": 1000, "lifetime": 30, "om_per_kw_year": 10, "cost_per_kwh": 0.05}
    study = {"technologies": {"chp": chp | {"capacity_factor": 0.8}}}
    keys = {"planning_years": 8, "tax_rate": 0.392, "microgrid_cost": 0, "connection_cost": 0}
    result = mg.run(town([(100, 30, 20), (100, -30, 20)], [(0, 0, "CHP", 500)], study, **keys))

    recovery = 0.07 * 1.07**30 / (1.07**30 - 1)
    levelised = (1000 * recovery * (1 - 0.392 * 0.83) / (1 - 0.392) + 10) / (8760 * 0.8) + 0.05
    cable = 1.13 * 14 * (100 + 2 * 30 + 100)  # feeder, branches and tie
    lost_kw = 1.13 * 0.2116e-3 * (100 * 40**2 + 2 * 30 * 20**2) / (1000 * 0.4**2 * 0.9**2)
    by_hand = levelised * 50 * 8760 + (cable + 40 * 100) / 8 + lost_kw * 8760 * 0.0267
    assert result.summary["annual_cost"] == pytest.approx(by_hand, rel=1e-6)
    assert result.summary["checks"]["ac_power_flow"]["losses_kw"] == pytest.approx(lost_kw, rel=0.03)
    assert result.layers["transformers"].kva.tolist() == [100]


@pytest.mark.parametrize("seed", range(4))
def test_small_towns_against_every_allocation(town, seed):
    rng = np.random.default_rng(seed)
    loads = np.column_stack([rng.uniform(0, 220, (6, 2)), rng.uniform(4, 30, 6)]).tolist()
    sites = [(*rng.uniform(40, 180, 2), name, kw) for name, kw in (("chp", 200), ("wind", 75), ("fuel cell", 200))]
    stars = model_of(stars_of, town(loads, sites))
    allocations = (
        Allocation(np.array(site_of), np.array(opened))
        for site_of in product(*map(np.flatnonzero, stars.reach))
        for opened in ([False] * 3, [True, False, False], [False, False, True])
    )
    least = min(map(stars.cost, allocations))
    sizes = size_sites(stars, SolverOptions(0))
    assert sizes.bound <= least <= stars.cost(allocate(stars, sizes, SolverOptions())) <= 1.03 * least
    assert least <= stars.cost(imperialist_search(stars, seed)) < np.inf


def test_the_papers_rule_of_thumb_fails_the_ac_check_and_is_repaired(town):
    # Each block meets (3) alone, but they share one feeder.
    study = town([(470, y, 30) for y in (-30, -10, 10, 30)], [(0, 0, "chp", 500)], max_feeder_m=800)
    hopeful, repaired = mg.run(study, overrides={"verify": "report"}), mg.run(study)
    assert hopeful.summary["status"] == "check_failed"
    assert hopeful.summary["checks"]["ac_power_flow"]["max_drop_percent"] > 9
    assert repaired.passed
    assert repaired.layers["lines"].parallel.max() > 1
    assert repaired.network.pf()["converged"].all(axis=None)
    assert repaired.network.buses_t.v_mag_pu.min(axis=None) >= 0.95


def test_a_load_that_no_site_can_serve_is_listed_and_costed(town):
    result = mg.run(town([(50, 0, 15), (900, 0, 3), (0, 50, 14)], [(0, 0, "chp", 25)]))
    loads, summary = result.layers["loads"], result.summary
    assert loads.reason[1] == "out of reach"
    assert loads.reason.eq("no capacity").sum() == 1
    assert summary["greenfield"]["stand_alone"]["annual_cost"] > 17 * 0.55 * 0.8 * 8760
    assert result.network.loads.p_set.sum() == pytest.approx(0.032)
    assert any("out of reach: '2'" in note for note in summary["notes"])


def test_loads_at_one_point_and_on_their_site(town):
    result = mg.run(town([(0, 0, 5), (0, 0, 7)], [(0, 0, "chp", 100)]))
    assert result.passed
    assert result.layers["lines"].empty
    assert result.assets.kw.tolist() == [25]


def test_blocks_gather_their_loads_at_their_centres(town):
    result = mg.run(town([(5, 5, 1), (45, 40, 2), (60, 10, 4)], [(0, 0, "chp", 100)], block_m=50))
    assert result.network.loads.p_set.tolist() == pytest.approx([0.003, 0.004])
    assert result.layers["loads"].kw.tolist() == [1, 2, 4]
    assert result.layers["microgrids"].area.tolist() == pytest.approx([2 * 50**2], rel=1e-4)


def test_a_microgrid_that_is_not_autonomous_buys_the_rest(town):
    result = mg.run(town([(100, 0, 60), (0, 100, 60)], [(0, 0, "chp", 100)], penetration=0.5))
    (microgrid,) = result.summary["greenfield"]["microgrids"]
    assert result.passed
    assert (result.assets.kw.sum(), microgrid["autonomous"], microgrid["transformer_kva"]) == (75, False, 200)
    assert result.summary["exchange_share"] == pytest.approx(0.5)
    assert "ac_connected" in result.summary["checks"]


@pytest.mark.parametrize(
    ("technology", "keys", "message"),
    [
        ("wind", {}, "no microgrid has a core"),
        ("chpp", {}, "sites.csv, line 2: there is no technology 'chpp'. Did you mean 'chp'"),
        ("chp", {"layout": "stars", "max_span_m": 40}, "max_span_m is only for layout 'trees'"),
        ("", {"layout": "stars"}, "need sites with a column 'technology'"),
    ],
)
def test_refusals(town, technology, keys, message):
    with pytest.raises(mg.InputError, match=message):
        mg.run(town([(50, 0, 5)], [(0, 0, technology, 100)], **keys))


@pytest.mark.slow
def test_longer_feeders_make_fewer_microgrids_of_the_town():
    short, long = (mg.run(FOLDER / "town.yaml", overrides={"greenfield.max_feeder_m": metres}) for metres in (400, 800))
    assert short.passed
    assert long.passed
    assert len(long.layers["microgrids"]) < len(short.layers["microgrids"])
    assert short.summary["gap"] < 0.03
