"""The test feeders that ship with the package."""

from pathlib import Path

import pypsa

from pypsa_mgplan.network.attributes import fill_attributes
from pypsa_mgplan.readers.pypsa_files import read_csv_folder

FOLDER = Path(__file__).parent / "feeders"
BUNDLED = ("ieee33",)


def read_bundled(name: str) -> pypsa.Network:
    n = read_csv_folder(FOLDER / name)
    n.name = name
    n.meta["import"]["format"] = "bundled"
    fill_attributes(n)
    return n
