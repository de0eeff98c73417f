"""Plants that the site planner sizes hour by hour, under the study's other requirements."""

import logging
from math import ceil
from typing import TypeVar

from pypsa_mgplan.checks.verdict import failures
from pypsa_mgplan.config.keys import Section
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.config.technology import SET_KEYS, Technology
from pypsa_mgplan.errors import InputError, NoPlanError
from pypsa_mgplan.io.timeseries.profiles import Profiles
from pypsa_mgplan.io.timeseries.snapshots import Snapshots
from pypsa_mgplan.model.currency import MIXED_CURRENCIES
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.model.problem import HOURS_PER_YEAR
from pypsa_mgplan.model.technologies import no_load_per_kw
from pypsa_mgplan.planners.greenfield.plants import Plant, Supply, Unit
from pypsa_mgplan.planners.least_cost.planner import LeastCostPlanner, RulePlanner
from pypsa_mgplan.requirements.base import Limit
from pypsa_mgplan.requirements.catalogue import catalogue, problem_of
from pypsa_mgplan.results.result import Result

logger = logging.getLogger(__name__)

SectionType = TypeVar("SectionType", bound=Section)

_OF_THE_PROFILES = ("start", "end", "steps", "step_minutes", "capacity_factors")
_LOSS_STEP = 0.01  # losses are rounded up to this share of the peak, so that alike microgrids share a solution


class _WithLosses(Inputs):
    """The load, and losses that follow its square."""

    loss_share = 0.0

    def profiles(self, snapshots: Snapshots | None, required: list[str], optional: list[str]) -> Profiles:
        profiles = super().profiles(snapshots, required, optional)
        self.require_range(profiles, "load", per_unit=False)
        shape = profiles.values.load / profiles.values.load.max()
        self.load_factor, self.loss_factor = shape.mean(), (shape**2).mean()
        return profiles._replace(values=profiles.values.assign(load=shape + self.loss_share * shape**2))


class HourlyPlants:
    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.study = inputs.study.model_copy(update={"greenfield": None})
        self.free = _without_absolute_sizes(self.study)
        self._per_kw: dict[float, Plant] = {}

    def supply(self, total_kw: float) -> Supply:
        """From one plant for the whole settlement, free of whole units and absolute limits if it can be."""
        logger.info("Pricing a kW of peak load")
        try:
            site, result = self._solve(_linear(self.free), total_kw, 0.0)
            bound = result.summary["lower_bound"]
        except InputError:  # those limits may be all that stops a profitable export
            (site, result), bound = self._solve(self.study, total_kw, 0.0), None
        self._take_over(site)
        if self.free != self.study:
            self.inputs.notes.append("Limits and charges in kW, units, tonnes or months apply to each microgrid.")
        per_kw = result.summary["annual_cost"] / total_kw
        per_lost_kw = max(per_kw, 0.0) * site.loss_factor / site.load_factor
        return Supply(
            per_kw, per_lost_kw, HOURS_PER_YEAR * site.load_factor, None if bound is None else bound / total_kw
        )

    def read(self, total_kw: float) -> None:
        """Build a plant's problem without solving it."""
        problem_of(site := self._site(self.study, total_kw, 0.0), None)
        self._take_over(site)

    def plant(self, peak_kw: float, losses_kw: float) -> Plant:
        share = _LOSS_STEP * ceil(losses_kw / max(peak_kw, 1e-9) / _LOSS_STEP)
        if self.free != self.study and peak_kw:
            return _plant_of(self._solve(self.study, peak_kw, share)[1])
        # Everything is in proportion to the load. One size for all keeps a plant the same, whoever asks first.
        if share not in self._per_kw:
            self._per_kw[share] = _plant_of(self._solve(self.free, 1e3, share)[1]).times(1e-3)
        return self._per_kw[share].times(peak_kw)

    def _take_over(self, site: Inputs) -> None:
        self.inputs.hashes |= site.hashes
        self.inputs.notes += [note for note in site.notes if not note.startswith(MIXED_CURRENCIES)]
        self.inputs.understood |= {key: site.understood[key] for key in _OF_THE_PROFILES}

    def _site(self, study: Study, peak_kw: float, loss_share: float) -> _WithLosses:
        site = _WithLosses(study.model_copy(update={"peak_load_kw": peak_kw * (1 + loss_share)}), self.inputs.folder)
        site.loss_share = loss_share
        return site

    def _solve(self, study: Study, peak_kw: float, loss_share: float) -> tuple[_WithLosses, Result]:
        site = self._site(study, peak_kw, loss_share)
        try:
            return site, (LeastCostPlanner if study.controller == "optimal" else RulePlanner)(site).run()
        except NoPlanError as error:
            raise NoPlanError(f"For a microgrid with a peak of {peak_kw:,.1f} kW: {error}") from None


def _without_absolute_sizes(study: Study) -> Study:
    """A relaxation whose least cost is in proportion to the load."""
    for key in (key for key, kind in catalogue(Limit).items() if getattr(kind, "follows", None) is None):
        study = _without(study, key)
    freed: dict[str, object] = {}
    if study.technologies is not None:
        sizes = dict.fromkeys(["unit_kw", "max_units", "max_kw"]) | {"min_kw": 0.0, "capex_per_site": 0.0}
        freed["technologies"] = {name: t.model_copy(update=sizes) for name, t in study.technologies.items()}
    if (grid := study.grid) is not None:
        freed["grid"] = grid.model_copy(
            update={"fixed_per_month": 0.0, "capacity_kw": 0.0 if grid.capacity_kw == 0 else None}
        )
    return study.model_copy(update=freed)


def _linear(study: Study) -> Study:
    """A relaxation with foresight, in which sets cost the same at any load and nothing wears or is spare."""
    technologies = study.technologies and {
        name: t.model_copy(
            update={"cost_per_kwh": t.cost_per_kwh + no_load_per_kw(t), "lifetime_cycles": None}
            | {key: Technology.model_fields[key].default for key in SET_KEYS}
        )
        for name, t in study.technologies.items()
    }
    islanding = study.islanding and study.islanding.model_copy(update={"spare_units": 0})
    return study.model_copy(update={"controller": "optimal", "technologies": technologies, "islanding": islanding})


def _without(section: SectionType, key: str) -> SectionType:
    name, _, inner = key.partition(".")
    if (value := getattr(section, name, None)) is None:
        return section
    return section.model_copy(update={name: _without(value, inner) if inner else None})


def _plant_of(result: Result) -> Plant:
    n, summary = result.network, result.summary
    peak = n.loads_t.p_set.sum(axis=1).idxmax()
    output = n.generators_t.p.loc[peak].groupby(n.generators.carrier).sum().to_dict()
    output |= n.storage_units_t.p.loc[peak].groupby(n.storage_units.carrier).sum().to_dict()
    units = []
    for name, kw, kwh in result.assets[["technology", "kw", "kwh"]].itertuples(index=False):
        technology = Technology.model_construct(**summary["study"]["technologies"][name])
        price = technology.capex_per_kw * kw + technology.capex_per_kwh * kwh
        units.append(Unit(name, technology.kind, kw, kwh, price, 1e3 * output[name]))
    yearly = {part: {item: cost[part] for item, cost in summary["costs"].items()} for part in ("capital", "running")}
    findings = tuple(failures(summary["checks"]).values())
    yearly |= {name: summary[name] for name in ("energy_kwh", "fuel")}
    # A plant that does not count on foresight is the same under load following.
    rule = summary["load_following"] or summary
    generated = {name: rule["energy_kwh"].get(name, 0.0) for name in summary["running_hours"]}
    yearly |= {"rule energy_kwh": generated, "rule fuel": rule["fuel"]}
    yearly["rule"] = {"added_cost": rule["annual_cost"] - summary["annual_cost"], "unserved_kwh": rule["unserved_kwh"]}
    counts = {name: summary[name] for name in ("running_hours", "starts")}
    counts["dark_hours"] = {"planned": summary["dark_hours"]} | (
        {} if rule is summary else {"rule": rule["dark_hours"]}
    )
    return Plant(
        units,
        yearly,
        summary["capacity_kw"]["grid"],
        findings,
        summary["status"] != "gap_not_reached",
        tuple(summary["at_upper_limit"]),
        counts,
    )
