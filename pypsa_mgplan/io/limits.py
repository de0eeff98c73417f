"""How large an input may be. Each limit is far above real use, and spares the user a long wait for a crash."""

import zipfile
from pathlib import Path
from typing import NamedTuple

from pypsa_mgplan.errors import InputError


class Limit(NamedTuple):
    most: int
    unit: str
    cure: str

    def require(self, count: float, place: object) -> None:
        if count > self.most:
            raise InputError(f"{place}: this is past the limit of {self.most:,} {self.unit}. {self.cure}")


FILE_MB = Limit(500, "MB for a file, as unpacked", "Keep only the area and the period that you plan for.")
TABLE_MB = Limit(200, "MB for a table, as unpacked", "Keep only the columns and the period that you plan for.")
ROWS = Limit(1_100_000, "rows or time steps", "Keep one year, or use longer steps.")
CELLS = Limit(20_000_000, "cells", "Keep only the columns and the period that you plan for.")
COLUMNS = Limit(50_000, "columns", "Give each record a row of its own.")
BUSES = Limit(50_000, "buses", "Keep only the feeder that you plan for.")
FEATURES = Limit(500_000, "buildings or other features", "Clip the layer to the area that you plan for.")
NESTING = Limit(100, "levels of nesting", "Export the file again from the program that made it.")
JSON_COLLECTIONS = Limit(20_000_000, "lists and objects in JSON", "Keep only the area that you plan for.")
REDIRECTS = Limit(10_000, "redirects to a file that was already read", "Write the circuit out with Save Circuit.")
YAML_CHARACTERS = Limit(1_000_000, "characters of YAML", "Move long lists to tables.")
YAML_DEPTH = Limit(30, "levels of nesting", "Check the brackets and the indentation.")
YAML_VALUES = Limit(100_000, "values, with aliases written out", "Use fewer aliases, or move long lists to tables.")


def require_size(path: Path, limit: Limit = FILE_MB) -> None:
    limit.require(path.stat().st_size / 1e6, path)


def require_unpacked_size(archive: zipfile.ZipFile, path: Path, limit: Limit = FILE_MB) -> None:
    """The stated sizes can be trusted, since zipfile unpacks no more than they say."""
    limit.require(sum(member.file_size for member in archive.infolist()) / 1e6, path)
