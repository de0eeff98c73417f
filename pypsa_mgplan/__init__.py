"""Microgrid planning for PyPSA: what to build, how big and where."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, because importing PyPSA takes seconds.
_MODULES = {
    "DistFlow": "constraints.distflow",
    "ExchangeLimit": "constraints.exchange",
    "InputError": "errors",
    "Islanding": "constraints.islanding_requirement",
    "NoPlanError": "errors",
    "Result": "outputs.result",
    "combine": "constraints.requirement",
    "plan": "study.run",
    "read_network": "readers.networks",
    "read_result": "outputs.files",
    "run": "study.run",
    "to_opendss": "outputs.to_opendss",
    "to_pandapower": "outputs.to_pandapower",
}

__all__ = [
    "DistFlow",
    "ExchangeLimit",
    "InputError",
    "Islanding",
    "NoPlanError",
    "Result",
    "combine",
    "plan",
    "read_network",
    "read_result",
    "run",
    "to_opendss",
    "to_pandapower",
]

if TYPE_CHECKING:
    from pypsa_mgplan.constraints.distflow import DistFlow
    from pypsa_mgplan.constraints.exchange import ExchangeLimit
    from pypsa_mgplan.constraints.islanding_requirement import Islanding
    from pypsa_mgplan.constraints.requirement import combine
    from pypsa_mgplan.errors import InputError, NoPlanError
    from pypsa_mgplan.outputs.files import read_result
    from pypsa_mgplan.outputs.result import Result
    from pypsa_mgplan.outputs.to_opendss import to_opendss
    from pypsa_mgplan.outputs.to_pandapower import to_pandapower
    from pypsa_mgplan.readers.networks import read_network
    from pypsa_mgplan.study.run import plan, run


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
