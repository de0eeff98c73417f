"""The run of a study on one bus or on a feeder: build, plan, check, sum up."""

import pypsa

from pypsa_mgplan.outputs.result import Result
from pypsa_mgplan.study.build import build
from pypsa_mgplan.study.design import given_design
from pypsa_mgplan.study.horizon import over_horizon
from pypsa_mgplan.study.inputs import Inputs
from pypsa_mgplan.study.robust import plan_robustly
from pypsa_mgplan.study.solve import Timings, evaluate, optimise
from pypsa_mgplan.study.summary import result_of


def plan_network(inputs: Inputs, network: pypsa.Network | None = None) -> Result:
    """Without a `network`, on the one that the study names."""
    timings = Timings()
    with timings.of("read"):
        problem, study = build(inputs, inputs.network() if network is None else network)
    if study.uncertainty:
        return plan_robustly(problem, study, inputs, timings)
    problem, relaxation = over_horizon(problem, study, inputs.notes)
    if study.design is None:
        answer = optimise(problem, study, timings, relaxation)
    else:
        answer = evaluate(problem, study, given_design(problem, study, inputs), timings)
    return result_of(answer, study, inputs, timings)
