"""The cap on annual emissions."""

import pandas as pd
import pypsa

from pypsa_mgplan.requirements.base import AnnualCap


class EmissionLimit(AnnualCap):
    key, check, constraint, unit = "emissions.max_t", "emissions", "Emission-limit", "t of CO2"

    def per_mwh(self, n: pypsa.Network) -> pd.Series:
        return n.generators.co2_kg_per_kwh
