"""Requirements in someone's own model count a series like a static value, and an open tie as open."""

import pandas as pd
import pypsa
import pytest

import pypsa_mgplan as mg

# PyPSA 1.2 itself causes this warning, where a cycle has an inactive line.
open_tie = pytest.mark.filterwarnings("ignore:Coordinate mismatch")


def solve(n, *requirements):
    quiet = {"include_objective_constant": False, "log_to_console": False}
    assert n.optimize(extra_functionality=mg.combine(*requirements), **quiet)[1] == "optimal"
    return n


@pytest.mark.parametrize(
    ("component", "settings", "kw"),
    [
        ("Link", {"p_max_pu": [1, 0]}, 100),
        ("Link", {"efficiency": [1, 0.5]}, 50),
        ("Link", {"bus0": "a", "bus1": "cells", "p_min_pu": [-1, -0.4]}, 60),
        ("Store", {"e_max_pu": [0.25, 1]}, 75),
        ("Store", {"e_min_pu": [0, 0.5]}, 50),
        ("Load", {"p_set": 130, "sign": -1e-3}, 30),
        ("Load", {"p_set": [-0.1, -0.15], "sign": 1}, 50),
    ],
)
def test_an_island_counts_each_part_at_its_worst(component, settings, kw):
    """A store of 400 kWh behind a link of 100 kW would just carry a load of 100 kW for four hours."""
    n = pypsa.Network()
    n.set_snapshots(range(2))
    n.add("Bus", ["a", "cells"])
    n.add("Generator", "grid", bus="a", p_nom=1, marginal_cost=100)
    n.add("Generator", "diesel", bus="a", p_nom_extendable=True, capital_cost=5e4, marginal_cost=300)
    parts = {
        "Load": {"bus": "a", "p_set": 0.1},
        "Store": {"bus": "cells", "e_nom": 0.4, "e_cyclic": True},
        "Link": {"bus0": "cells", "bus1": "a", "p_nom": 0.1},
    }
    for kind, usual in parts.items():
        given = usual | (settings if kind == component else {})
        n.add(kind, kind, **{key: pd.Series(v, n.snapshots) if isinstance(v, list) else v for key, v in given.items()})
    solve(n, mg.Islanding(["a"], grid="grid", duration_hours=4))
    assert 1e3 * n.generators.p_nom_opt.diesel == pytest.approx(kw)


def ring(closed, **load):
    n = pypsa.Network()
    n.add("Bus", list("abcd"), v_nom=11)
    ends = {"bus0": list("abcad"), "bus1": list("bcadc")}
    n.add("Line", ["ab", "bc", "ca", "ad", "dc"], **ends, r=0.1, x=[0.1, 0.1, 0.1, 0.3, 0.3], s_nom=1, active=closed)
    n.add("Load", "load", bus="c", **{"p_set": 0.1} | load)
    n.add("Generator", "grid", bus="a", p_nom=1, marginal_cost=100)
    n.add("Generator", "diesel", bus="c", p_nom_extendable=True, capital_cost=10, marginal_cost=300)
    return n


@open_tie
def test_an_open_tie_closes_no_cycle():
    n = solve(ring([True, True, False, True, False], p_set=100, q_set=40, sign=-1e-3), mg.DistFlow())
    assert (n.objective, n.lines_t.q.ab.item()) == pytest.approx((10, 0.04))


@open_tie
def test_a_closed_loop_beside_an_open_tie_keeps_its_law():
    limits = (mg.ExchangeLimit(max_share=2, grid="grid", name=name) for name in ("first", "second"))
    n = solve(ring([True, True, False, True, True]), *limits)
    assert list(n.lines_t.p0.iloc[0][["ab", "ad"]]) == pytest.approx([0.075, 0.025])


@open_tie
def test_the_grid_of_a_bundled_feeder_is_free_to_supply_it():
    n = mg.read_network("ieee33")
    n.generators.loc["grid", ["p_nom", "marginal_cost"]] = 10, 100
    assert solve(n, mg.ExchangeLimit(max_share=2, grid="grid")).objective == pytest.approx(371.5)
