"""Microgrid planning for PyPSA: what to build, how big and where."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pypsa_mgplan.version import __version__ as __version__

# Names load on first use, because importing PyPSA takes seconds.
_MODULES = {
    "DistFlow": "requirements.distflow.requirement",
    "ExchangeLimit": "requirements.exchange",
    "InputError": "errors",
    "Islanding": "requirements.islanding.requirement",
    "NoPlanError": "errors",
    "Result": "results.result",
    "combine": "requirements.base",
    "plan": "api",
    "read_network": "io.networks",
    "read_result": "results.result",
    "run": "api",
    "to_opendss": "io.opendss.write",
    "to_pandapower": "io.pandapower.write",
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
    from pypsa_mgplan.api import plan, run
    from pypsa_mgplan.errors import InputError, NoPlanError
    from pypsa_mgplan.io.networks import read_network
    from pypsa_mgplan.io.opendss.write import to_opendss
    from pypsa_mgplan.io.pandapower.write import to_pandapower
    from pypsa_mgplan.requirements.base import combine
    from pypsa_mgplan.requirements.distflow.requirement import DistFlow
    from pypsa_mgplan.requirements.exchange import ExchangeLimit
    from pypsa_mgplan.requirements.islanding.requirement import Islanding
    from pypsa_mgplan.results.result import Result, read_result


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
