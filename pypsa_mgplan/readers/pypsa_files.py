"""PyPSA's own formats."""

from pathlib import Path

import pypsa


def read_netcdf(path: Path) -> pypsa.Network:
    return pypsa.Network(path)


def read_csv_folder(path: Path) -> pypsa.Network:
    return pypsa.Network(path)
