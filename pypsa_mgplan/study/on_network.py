"""The run of a study on one bus or on a feeder: build, plan, check, sum up."""

import pypsa

from pypsa_mgplan.outputs.result import Result, plain
from pypsa_mgplan.study.build import build
from pypsa_mgplan.study.circuit import circuit_of
from pypsa_mgplan.study.design import given_design
from pypsa_mgplan.study.horizon import over_horizon
from pypsa_mgplan.study.inputs import Inputs
from pypsa_mgplan.study.power_flow import PowerFlow
from pypsa_mgplan.study.robust import plan_robustly
from pypsa_mgplan.study.solve import Timings, evaluate, optimise
from pypsa_mgplan.study.summary import result_of
from pypsa_mgplan.study.violations import surveyed


def plan_network(inputs: Inputs, network: pypsa.Network | None = None) -> Result:
    """Without a `network`, on the one that the study names."""
    timings = Timings()
    with timings.of("read"):
        network = inputs.network() if network is None else network
        problem, study = build(inputs, network)
    relaxation = None
    if not study.uncertainty:
        problem, relaxation = over_horizon(problem, study, inputs.notes)
    with circuit_of(network, problem, study, inputs.notes) as circuit:
        power_flow = PowerFlow(problem, study, circuit)
        with timings.of("check"):
            existing = surveyed(problem, study, power_flow, inputs.notes)
        if study.uncertainty:
            result = plan_robustly(problem, study, inputs, timings, power_flow)
        else:
            if study.design is None:
                answer = optimise(problem, study, timings, power_flow, relaxation)
            else:
                answer = evaluate(problem, study, given_design(problem, study, inputs), timings, power_flow)
            result = result_of(answer, study, inputs, timings, power_flow)
        result.summary["existing_violations"] = plain(existing)
        result.summary["notes"] += circuit.notes if circuit else []
    return result
