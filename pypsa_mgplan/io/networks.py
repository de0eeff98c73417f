"""Any network that we can read, as a `pypsa.Network`."""

from os import PathLike
from pathlib import Path
from typing import Any

import pypsa

from pypsa_mgplan.errors import InputError, suggestion
from pypsa_mgplan.grid.attributes import fill_attributes
from pypsa_mgplan.io.limits import BUSES
from pypsa_mgplan.io.opendss.read import read_opendss
from pypsa_mgplan.io.pandapower.read import from_pandapower, read_pandapower
from pypsa_mgplan.io.pypsa import read_csv_folder, read_netcdf
from pypsa_mgplan.io.tables.read import Form

_READERS = {".dss": read_opendss, ".json": read_pandapower, ".nc": read_netcdf}
_KINDS = "an OpenDSS .dss file, a pandapower .json file, a PyPSA .nc file or a PyPSA CSV folder"


def read_network(source: str | Path | Any) -> pypsa.Network:
    """Read a bundled feeder by name, a pandapower net, or a `.dss`, `.json` or `.nc` file or CSV folder.

    `n.meta["import"]` of the result tells the format, the error against the source tool, and what was not kept.
    """
    if isinstance(source, pypsa.Network):
        return source
    if any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__):
        return from_pandapower(source)
    if not isinstance(source, str | PathLike):
        raise InputError(f"A {type(source).__name__} is not a network. Give a pandapower net, or name {_KINDS}.")
    if isinstance(source, str) and source in BUNDLED:
        return read_bundled(source)
    path = Path(source).expanduser()
    if path.is_dir():
        return read_csv_folder(path, lambda _: Form())
    if not path.exists():
        hint = "Check the path." if path.suffix else f"Nor is it a bundled network. {suggestion(path.name, BUNDLED)}"
        raise InputError(f"{path}: no such file or folder. {hint}")
    if path.suffix.lower() not in _READERS:
        raise InputError(f"{path}: not a kind of network that can be read. Name {_KINDS}.")
    try:
        n = _READERS[path.suffix.lower()](path)
    except ArithmeticError as error:
        raise InputError(
            f"{path}: a voltage, rating or ratio in it is 0 or absurdly large ({error}). Correct that value."
        ) from error
    BUSES.require(len(n.buses), path)
    return n


FOLDER = Path(__file__).parent / "feeders"
BUNDLED = ("ieee13", "ieee33", "ieee34", "ieee37", "ieee123")
_TAPS = {
    **dict.fromkeys(("ieee13", "ieee34", "ieee37"), "the published taps for peak load"),
    "ieee123": "taps that suit all loads, not the published ones",
}


def read_bundled(name: str) -> pypsa.Network:
    n = read_csv_folder(FOLDER / name)
    n.name = name
    n.meta["import"]["format"] = "bundled"
    if name in _TAPS:
        n.meta["import"]["notes"].append(f"{name} is a balanced equivalent, with regulators fixed at {_TAPS[name]}.")
    fill_attributes(n)
    return n
