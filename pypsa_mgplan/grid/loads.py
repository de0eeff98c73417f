"""Loads as a few profiles times their sizes, so that a large feeder needs no matrix of every bus by every step.

A load with a series of its own in `n.loads_t.p_set` draws that. Any other draws its static `p_set` times the column of
`n.loads_t.p_pu` that its `profile` names, and likewise for `q_set` and `q_pu`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from pypsa_mgplan.grid.attributes import attribute

PROFILE_FRAMES = {"p_set": "p_pu", "q_set": "q_pu"}
# A result holds series by bus, branch and load unless the network passes both of these.
LARGE_BUSES, LARGE_CELLS = 500, 2_000_000


@dataclass(frozen=True, eq=False)
class Power:
    """Complex MVA by row and step, as `sizes @ profiles`. A row is a load, a unit or a bus."""

    sizes: sparse.csr_array  # complex, by row and profile
    profiles: np.ndarray  # real, by profile and step

    @classmethod
    def of(cls, power: np.ndarray) -> Power:
        """From a plain matrix by row and step."""
        rows = sparse.eye_array(len(power))
        return cls(sparse.hstack([rows, 1j * rows], format="csr"), np.vstack([power.real, power.imag]))

    def at(self, steps: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self.sizes @ self.profiles[:, steps]

    def summed(self, matrix: sparse.sparray | np.ndarray) -> Power:
        """`matrix @ self`."""
        return Power(sparse.csr_array(matrix @ self.sizes), self.profiles)

    def rows(self, positions: np.ndarray) -> Power:
        return Power(self.sizes[positions], self.profiles)

    def total(self) -> np.ndarray:
        return self.sizes.sum(axis=0) @ self.profiles

    def real(self) -> Power:
        """The MW alone, with only the profiles that they follow."""
        # SciPy's real part shares its values but not its indices, so to sort it would scramble the source.
        sizes = self.sizes.real.copy()
        used = np.flatnonzero(abs(sizes).sum(axis=0))
        return Power(sizes[:, used], self.profiles[used])

    def merged(self) -> Power:
        """With each distinct profile once."""
        number, _ = pd.factorize(pd.Series([profile.tobytes() for profile in self.profiles]))
        first = np.unique(number, return_index=True)[1]
        merging = sparse.csr_array((np.ones(len(number)), (np.arange(len(number)), number)), (len(number), len(first)))
        return Power(self.sizes @ merging, self.profiles[first])

    def __add__(self, other: Power) -> Power:
        sizes = sparse.hstack([self.sizes, other.sizes], format="csr")
        used = abs(sizes).sum(axis=0) > 0
        profiles = np.vstack([self.profiles, other.profiles])
        used &= profiles.any(axis=1)
        return Power(sizes[:, np.flatnonzero(used)], profiles[used])

    def __neg__(self) -> Power:
        return Power(-self.sizes, self.profiles)


def is_large(n: pypsa.Network) -> bool:
    return len(n.buses) > LARGE_BUSES and len(n.buses) * len(n.snapshots) > LARGE_CELLS


def is_compact(n: pypsa.Network) -> bool:
    """Whether its loads share profiles, in place of a series each."""
    return bool(attribute(n, "Load", "profile").any())


def load_power(n: pypsa.Network) -> Power:
    """What each load draws."""
    loads, named = n.loads, attribute(n, "Load", "profile")
    sizes, profiles = [], []
    for (name, shared_name), unit in zip(PROFILE_FRAMES.items(), (1 + 0j, 1j), strict=True):
        individual = n.loads_t[name]
        shared = n.loads_t.get(shared_name, individual.iloc[:, :0])
        in_own, in_shared = individual.columns.get_indexer(loads.index), shared.columns.get_indexer(named)
        # The first profile is flat, for loads that follow none.
        column = np.where(in_own >= 0, 1 + shared.shape[1] + in_own, 1 + in_shared)
        size = -unit * loads.sign.to_numpy(float) * np.where(in_own >= 0, 1.0, loads[name].to_numpy(float))
        profiles.append(np.vstack([np.ones(len(n.snapshots)), shared.to_numpy(float).T, individual.to_numpy(float).T]))
        sizes.append(sparse.csr_array((size, (np.arange(len(loads)), column)), (len(loads), len(profiles[-1]))))
    return Power(sizes[0], profiles[0]) + Power(sizes[1], profiles[1])


def total_load(n: pypsa.Network) -> pd.Series:
    """The microgrid's MW by step: that of every load that is not `outside` its boundary."""
    inside = np.flatnonzero(~attribute(n, "Load", "outside"))
    return pd.Series(load_power(n).rows(inside).total().real, n.snapshots)
