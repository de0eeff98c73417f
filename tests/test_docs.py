import re
import runpy

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT

DOCS = ROOT / "docs"


def test_the_generated_pages_are_current():
    generate = runpy.run_path(str(DOCS / "generate.py"))
    assert generate["page"]() == (DOCS / "study.md").read_text(encoding="utf-8")
    assert generate["combinations_page"]() == (DOCS / "combinations.md").read_text(encoding="utf-8")


def share_traded(n):
    return n.links_t.p1["connection"].abs().sum() / n.loads_t.p_set.sum().sum()


def lowest_ac_voltage(n):
    """Of the feeder alone, with each bus's net injection as the optimiser left it."""
    n.model.solver_model = None
    feeder, given = n.copy(), n.generators_t.get("q", pd.DataFrame()).rename(columns=n.generators.bus)
    for component in ("Generator", "Link", "Store"):
        feeder.remove(component, feeder.c[component].static.index)
    feeder.remove("Bus", ["market", "cells"])
    feeder.add("Generator", "slack", bus="station", control="Slack")
    flows = n.lines_t.p0
    feeder.loads_t.p_set = pd.DataFrame({"farm": flows.upper - flows.lower, "clinic": flows.lower})
    feeder.loads_t.q_set = 0.02 - given.T.groupby(level=0).sum().T.reindex_like(feeder.loads_t.p_set).fillna(0.0)
    assert feeder.pf()["converged"].all(axis=None)
    return feeder.buses_t.v_mag_pu.min(axis=None)


@pytest.mark.slow
def test_the_tutorial_runs_and_keeps_its_promises():
    text, names = (DOCS / "pypsa.md").read_text(encoding="utf-8"), {}
    own, required, read, on_scip, planner, constrained = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    exec(own, names)
    n = names["n"]
    assert share_traded(n) > 0.4
    assert n.generators.p_nom_opt.filter(like="engine").sum() + n.stores.e_nom_opt["cells"] == pytest.approx(0)
    assert lowest_ac_voltage(n) < 0.95

    exec(required + read, names)
    assert names["condition"] == "optimal"
    assert names["extra_cost"] > 0 and names["saving_per_mwh"] > 0
    assert share_traded(n) == pytest.approx(0.3)
    assert 6 * 365 * n.generators_t.p.filter(like="engine").sum().sum() == pytest.approx(50)
    built, stored = names["built_mw"], 0.95 * min(n.links.p_nom_opt["inverter"], n.stores.e_nom_opt["cells"] / 4)
    assert built["farm engine"] >= 0.12 - 1e-7
    assert built["clinic engine"] + stored >= 0.1 - 1e-7
    assert 0.75 * built["clinic engine"] >= 0.02 - 1e-7
    assert (abs(names["voltage"] - 1) <= 0.03 + 1e-7).all(axis=None)
    assert np.hypot(n.lines_t.p0, n.lines_t.q).max(axis=None) <= 0.5
    assert lowest_ac_voltage(n) == pytest.approx(min(names["voltage"].min(axis=None), 1), abs=2e-3)

    exec(planner, names)
    assert names["result"].passed and names["result"].summary["capacity_kw"]["wind"] > 500
    exec(constrained, names)
    assert names["result"].passed and names["result"].summary["capacity_kw"]["wind"] == pytest.approx(500)

    pytest.importorskip("pyscipopt", reason="the step on a second solver needs it")
    cost = n.objective
    exec(on_scip, names)
    assert (n.model.solver_name, n.objective) == ("scip", pytest.approx(cost))
