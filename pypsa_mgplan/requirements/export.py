"""A limit on exports alone."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.grid.units import EXPORT
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.requirements.base import Limit


class ExportLimit(Limit):
    """Its `limit` is in kW."""

    key, check, constraint = "grid.max_export_kw", "export", "Export-limit"
    in_business_as_usual = True  # it is a term of the connection, with or without a plan

    def __call__(self, n: pypsa.Network, snapshots: pd.Index) -> None:
        exported = -n.model["Generator-p"].sel(name=EXPORT, drop=True)
        n.model.add_constraints(exported <= self.limit / 1e3, name=self.constraint)

    def explain(self, missed: np.ndarray, problem: Problem) -> str:
        return f"Generation that must run passes grid.max_export_kw by up to {1e3 * missed.max():,.1f} kW. Raise it"
