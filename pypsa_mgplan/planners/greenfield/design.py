"""A layout with names, loads and plants."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from pypsa_mgplan.planners.greenfield.area import SAME_PLACE_M, Area
from pypsa_mgplan.planners.greenfield.cables import flows, is_service, line_losses
from pypsa_mgplan.planners.greenfield.forest import JUNCTION, LOAD, POLE, SOURCE, TRANSFORMER, Forest
from pypsa_mgplan.planners.greenfield.plants import Plant
from pypsa_mgplan.planners.greenfield.rules import Rules
from pypsa_mgplan.planners.greenfield.sources import backup, transformer_kva


@dataclass(frozen=True, eq=False)
class GreenfieldDesign:
    """`plants` are by source node, and empty until they are sized. In each microgrid the first source is the core."""

    area: Area
    rules: Rules
    forest: Forest
    backed_up: bool  # by a transformer from the grid
    plants: dict[int, Plant] = field(default_factory=dict)

    @cached_property
    def microgrids(self) -> np.ndarray:
        return np.array([f"MG{number + 1}" for number in range(len(self.forest.roots))], object)

    @cached_property
    def sources(self) -> np.ndarray:
        return self.forest.nodes(SOURCE)

    @cached_property
    def cores(self) -> np.ndarray:
        return self.sources[np.unique(self.forest.microgrid[self.sources], return_index=True)[1]]

    @cached_property
    def node_of(self) -> np.ndarray:
        """By point; -1 where it stands alone."""
        node_of, loads = np.full(len(self.area.kw), -1), self.forest.nodes(LOAD)
        node_of[self.forest.index[loads]] = loads
        return node_of

    @cached_property
    def names(self) -> np.ndarray:
        """By node. Poles are numbered outwards in each microgrid."""
        forest, area = self.forest, self.area
        microgrid = pd.Series(self.microgrids[forest.microgrid], dtype=object)
        outwards = pd.Series(forest.along(forest.length)).groupby([microgrid, forest.role]).rank(method="first")
        words = {POLE: "pole", JUNCTION: "feeder", TRANSFORMER: "transformer", SOURCE: "plant", LOAD: ""}
        number = (" " + outwards.astype(int).astype(str)).where(np.isin(forest.role, [POLE, JUNCTION]), "")
        names = (microgrid + " " + pd.Series(forest.role, dtype=object).map(words) + number).to_numpy(object, copy=True)
        names[forest.role == LOAD] = area.point_names[forest.index[forest.role == LOAD]]
        if area.sites is not None:
            names[self.sources] = [f"site {name}" for name in area.sites.name.iloc[forest.index[self.sources]]]
        return names

    @cached_property
    def lines(self) -> np.ndarray:
        """The nodes at the far end of a line. The others share their parent's place, and its bus."""
        return np.flatnonzero(self.forest.length > SAME_PLACE_M)

    @cached_property
    def poles(self) -> np.ndarray:
        """A plant feeds its tree at a pole. Stars have none."""
        return np.flatnonzero((self.forest.role != LOAD) & is_service(self.forest).any())

    @cached_property
    def bus_of(self) -> np.ndarray:
        forest, node = self.forest, np.arange(len(self.forest.parent))
        for level in forest.levels:
            short = level[forest.length[level] <= SAME_PLACE_M]
            node[short] = node[forest.parent[short]]
        return self.names[node]

    @cached_property
    def line_roles(self) -> np.ndarray:
        forest = self.forest
        return np.select(
            [is_service(forest), forest.role == LOAD, forest.role == SOURCE], ["service", "branch", "tie"], "main"
        )

    @cached_property
    def peak_kw(self) -> np.ndarray:
        """By node: the joint peak of all that it feeds."""
        return flows(self.forest, self.area, self.rules).rated

    @cached_property
    def drawn_kw(self) -> np.ndarray:
        """By point: its part of its microgrid's peak."""
        forest, share = self.forest, np.full(len(self.area.kw), self.rules.coincidence)
        factor = self.rules.peak(np.ones(1), forest.by_microgrid(forest.at_loads(self.area.count)))
        share[self.node_of >= 0] = factor[forest.microgrid[self.node_of[self.node_of >= 0]]]
        return share * self.area.kw

    @cached_property
    def losses_kw(self) -> np.ndarray:
        """By node: the losses at the peak in its line and all beyond, at nominal voltage."""
        return self.forest.below(line_losses(self.forest, self.area, self.rules))

    @cached_property
    def backups(self) -> pd.DataFrame:
        """By microgrid: the expected loss of load, and the load and size of its transformer."""
        rules, rows = self.rules, []
        for root, sources in zip(self.forest.roots, self._sources_by_microgrid(), strict=True):
            loads = self.peak_kw[sources]
            if self.forest.role[root] == TRANSFORMER:
                expected, load = backup(loads.tolist(), rules)
            else:
                expected, load = np.nan, max(loads[0], self.plants[root].grid_kw if self.plants else 0.0)
            rows.append((expected, load, transformer_kva(load, rules.utilisation) if self.backed_up else np.nan))
        return pd.DataFrame(rows, columns=["expected_loss_kw", "load_kw", "kva"], dtype=float)

    def _sources_by_microgrid(self) -> list[np.ndarray]:
        microgrid = self.forest.microgrid[self.sources]
        return [self.sources[microgrid == number] for number in range(len(self.microgrids))]
