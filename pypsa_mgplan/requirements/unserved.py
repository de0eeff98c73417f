"""The cap on load that is shed."""

import pandas as pd
import pypsa

from pypsa_mgplan.grid.units import UNSERVED
from pypsa_mgplan.requirements.base import AnnualCap


class UnservedLimit(AnnualCap):
    key, check, constraint, unit = "max_unserved_share", "unserved", "Unserved-limit", "MWh of unserved energy"
    follows = "demand"
    in_business_as_usual = True  # or that would shed all its load for nothing

    def per_mwh(self, n: pypsa.Network) -> pd.Series:
        return 1.0 * (n.generators.kind == UNSERVED)
