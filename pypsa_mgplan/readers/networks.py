"""Any network that we can read, as a `pypsa.Network`."""

from pathlib import Path
from typing import Any

import pypsa

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.readers.bundled import BUNDLED, read_bundled
from pypsa_mgplan.readers.pypsa_files import read_csv_folder, read_netcdf


def read_network(source: str | Path | Any) -> pypsa.Network:
    """Read a bundled feeder by name, a PyPSA `.nc` file or a PyPSA CSV folder."""
    if isinstance(source, pypsa.Network):
        return source
    if isinstance(source, str) and source in BUNDLED:
        return read_bundled(source)
    path = Path(source)
    if path.is_dir():
        return read_csv_folder(path)
    if not path.exists():
        raise InputError(f"{path}: no such file or folder. Name one, or a bundled network: {listing(BUNDLED)}.")
    if path.suffix.lower() == ".nc":
        return read_netcdf(path)
    raise InputError(f"{path}: not a kind of network that can be read. Name a .nc file or a CSV folder.")
