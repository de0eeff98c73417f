"""Any network that we can read, as a `pypsa.Network`."""

from os import PathLike
from pathlib import Path
from typing import Any

import pypsa

from pypsa_mgplan.errors import InputError, suggestion
from pypsa_mgplan.readers.bundled import BUNDLED, read_bundled
from pypsa_mgplan.readers.limits import BUSES
from pypsa_mgplan.readers.opendss import read_opendss
from pypsa_mgplan.readers.pandapower import from_pandapower, read_pandapower
from pypsa_mgplan.readers.pypsa_files import read_csv_folder, read_netcdf
from pypsa_mgplan.readers.tables import Form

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
    n = _READERS[path.suffix.lower()](path)
    BUSES.require(len(n.buses), path)
    return n
