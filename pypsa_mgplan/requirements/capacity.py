"""Floors on renewable, firm and installed capacity."""

from collections.abc import Iterable

import pypsa

from pypsa_mgplan.grid.units import IMPORT, UNIT_KINDS
from pypsa_mgplan.requirements.base import CapacityFloor


class RenewableFloor(CapacityFloor):
    """Chen 2019, (34). Without `names`, the generators count whose `kind` says so."""

    key, check, follows = "exchange.min_renewable_share", "renewable_capacity", "peak"

    def __init__(self, names: Iterable[str] | None = None, prefix: str = "Exchange") -> None:
        self.names, self.constraint = names, f"{prefix}-renewable_floor"

    def generators(self, n: pypsa.Network) -> Iterable[str]:
        return n.generators.index[n.generators.kind == "renewable"] if self.names is None else self.names


class FirmFloor(CapacityFloor):
    """Dispatchable units, storage and the grid connection: Chen 2019, (36)."""

    key, check, constraint, follows = "min_firm_share", "firm_capacity", "Capacity-firm", "peak"
    counts_storage = True

    def generators(self, n: pypsa.Network) -> Iterable[str]:
        return n.generators.index[(n.generators.kind == "dispatchable") | (n.generators.index == IMPORT)]


class InstalledFloor(CapacityFloor):
    """Generators of every kind: Wang 2014, (24)."""

    key, check, constraint, follows = "min_installed_share", "installed_capacity", "Capacity-installed", "mean"

    def generators(self, n: pypsa.Network) -> Iterable[str]:
        return n.generators.index[n.generators.kind.isin(UNIT_KINDS)]
