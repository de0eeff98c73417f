import locale
from itertools import pairwise
from pathlib import Path

import pandas as pd
import pytest
import yaml

import pypsa_mgplan as mg
from pypsa_mgplan.config.loading import load_study
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.planners.base import solver_options
from pypsa_mgplan.planners.least_cost.lazy_limits import least_cost
from pypsa_mgplan.planners.network.sizing import ActiveSet
from pypsa_mgplan.requirements import catalogue

ROOT = Path(__file__).parents[1]
STUDIES = ROOT / "tests" / "studies"


@pytest.fixture(autouse=True)
def plain_numbers():
    """A library that an earlier test loaded may have left the locale at C.UTF-8, which pyscipopt cannot restore."""
    locale.setlocale(locale.LC_NUMERIC, "C")


@pytest.fixture
def measured_year():
    path = ROOT.parent / "shared" / "studies" / "year.csv"
    if not path.exists():
        pytest.skip("needs the measured year in ../shared/studies, which may not be redistributed")
    return str(path)


@pytest.fixture
def write(tmp_path):
    """Write a study file. `profiles` may be a table, and `network` a dict of tables."""

    def write(profiles=None, network=None, **keys):
        if isinstance(profiles, dict | pd.DataFrame):
            pd.DataFrame(profiles).to_csv(tmp_path / "profiles.csv", index=False)
            profiles = "profiles.csv"
        if isinstance(network, dict):
            (tmp_path / "feeder").mkdir(exist_ok=True)
            for name, table in network.items():
                pd.DataFrame(table).to_csv(tmp_path / "feeder" / f"{name}.csv", index=False)
            network = "feeder"
        path = tmp_path / "study.yaml"
        path.write_text(yaml.safe_dump({"profiles": profiles, "network": network, **keys}))
        return path

    return write


@pytest.fixture
def run(write):
    return lambda **keys: mg.run(write(**keys))


def problem_of(path, **overrides):
    inputs = Inputs(load_study(path, overrides), path.parent)
    return catalogue.problem_of(inputs, inputs.network())


def plan_of(path, **overrides):
    """The planner alone, on every step, without the checks and comparisons of a whole run."""
    problem, study = problem_of(path, **overrides)
    return least_cost(problem, solver_options(study), ActiveSet())


def built_kw(plan):
    units = plan.design.units[plan.design.units.planned]
    return (1e3 * units.p_nom.groupby(units.technology).sum()).round(3).to_dict()


def chain(loads_kw, r, x=None, s_nom=10.0, v_nom=1.0, q_share=0.0):
    """Tables of a feeder 0 - 1 - 2 ..., fed at bus 0. At 1 kV, an ohm is one per unit on 1 MVA."""
    buses = [str(bus) for bus in range(len(loads_kw))]
    names = [f"{a}-{b}" for a, b in pairwise(buses)]
    p_set = [kw / 1e3 for kw in loads_kw]
    return {
        "buses": {"name": buses, "v_nom": v_nom},
        "lines": {"name": names, "bus0": buses[:-1], "bus1": buses[1:], "r": r, "x": x or r, "s_nom": s_nom},
        "loads": {"name": buses, "bus": buses, "p_set": p_set, "q_set": [q_share * p for p in p_set]},
    }
