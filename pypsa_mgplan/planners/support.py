"""What a study uses, in the words in which each planner lists what it supports.

A planner refuses whatever is not on its list, so a new key can never be ignored without a word.
"""

from collections.abc import Iterator

import numpy as np

from pypsa_mgplan.config.keys import Section
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.config.technology import FAILURE_KEYS, SET_KEYS
from pypsa_mgplan.grid.loads import is_compact
from pypsa_mgplan.model.constraints.directions import has_two_way_steps
from pypsa_mgplan.model.grid_connection import is_sized
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.model.sets import needs_commitment

# The keys of these sections are listed one by one. Any other section belongs to one planner, or to all.
ITEMISED = ("grid", "technologies", "exchange", "emissions", "islanding")
# What no single key shows.
LARGE_FEEDER, NO_POWER_FLOW, NO_GRID = "a large feeder", "power_flow: none", "distflow with no grid"
VARYING_POWER_FACTOR = "distflow where a bus's power factor varies over time"
SIZED_GRID, SIZED_STORAGE = "a grid connection that is sized", "storage without hours"
WEIGHTED = "snapshots of unequal weight"
FEEDER, NO_LOAD, SETS = "a feeder", "a site with no load", "generators with a minimum load or a no-load cost"
TWO_WAY = "a selling price above the buying price, or storage under a negative one"
FEEDER_CONDITIONS = (FEEDER, LARGE_FEEDER, NO_POWER_FLOW, NO_GRID, VARYING_POWER_FACTOR)
CONDITIONS = (*FEEDER_CONDITIONS, SIZED_GRID, SIZED_STORAGE, WEIGHTED, SETS, TWO_WAY, NO_LOAD)


def keys(words: str, section: str = "") -> frozenset[str]:
    return frozenset(f"{section}.{word}".lstrip(".") for word in words.split())


# Groups of keys that more than one planner supports.
GENERAL = (
    keys("format_version files seed discount_rate project_years capital verify solver grid technologies")
    | keys("buy_per_kwh capacity_kw", "grid")
    | keys("kind capex_per_kw lifetime om_per_kw_year cost_per_kwh unit_kw max_kw max_units", "technologies")
    | keys("fuel_per_kwh", "technologies")
)
HOURLY = (
    keys("profiles step_minutes time_zone fuel_weight emissions.price_per_t")
    | keys("sell_per_kwh capex_per_kw lifetime reserve_per_kw_month fixed_per_month co2_kg_per_kwh", "grid")
    | keys("profile hours capex_per_kwh efficiency min_soc charge_ratio kvar_per_kw co2_kg_per_kwh", "technologies")
)
ON_A_NETWORK = (
    keys("network load_profiles peak_load_kw voltage_limits grid.bus")
    | keys("buses existing_kw fuel_price", "technologies")
    | {FEEDER}
)
OPERATED = keys("grid.available grid.outages") | keys(
    f"{' '.join(SET_KEYS)} fuel_price lifetime_cycles", "technologies"
)
FAILURES = keys(" ".join(FAILURE_KEYS), "technologies")
OPTIMISED = (
    keys("typical_days day_selection peak_days unserved_per_kwh")
    | keys("min_kw capex_per_site curtailment_per_kwh grid_forming island_credit fuel_hours", "technologies")
    | keys("critical_buses max_islands formation switches duration_hours spare_units algorithm", "islanding")
    | {SIZED_GRID}
)


def used_keys(study: Study) -> list[str]:
    """Those that differ from their default. A technology's key goes without its name."""
    used = []
    for key in _changed(study):
        used.append(key)
        if key in ITEMISED:
            value = getattr(study, key)
            for section in value.values() if isinstance(value, dict) else [value]:
                used += [f"{key}.{inner}" for inner in _changed(section)]
    return list(dict.fromkeys(used))


def conditions(problem: Problem, study: Study) -> list[str]:
    """Those of `CONDITIONS` that hold."""
    holds = {
        FEEDER: len(problem.feeder.buses) > 1,
        NO_LOAD: not problem.total_load.any(),
        TWO_WAY: has_two_way_steps(problem),
        SETS: needs_commitment(problem.network).any(),
        LARGE_FEEDER: (large := is_compact(problem.network)),
        NO_POWER_FLOW: study.power_flow == "none" and len(problem.feeder.buses) > 1,
        NO_GRID: problem.forming_mvar is not None,
        VARYING_POWER_FACTOR: problem.limits is not None and not large and _power_factor_varies(problem.load),
        SIZED_GRID: study.grid is not None and is_sized(study.grid),
        SIZED_STORAGE: problem.units.sized_apart.any(),
        WEIGHTED: problem.calendar is None and np.ptp(problem.weights[problem.years[0]]) > 0,
    }
    return [condition for condition in CONDITIONS if holds[condition]]


def _changed(section: Section) -> Iterator[str]:
    return (
        key for key, field in type(section).model_fields.items() if getattr(section, key) not in (field.default, {})
    )


def _power_factor_varies(load: np.ndarray) -> bool:
    return not np.allclose(load * load.real.sum(axis=1)[:, None], load.real * load.sum(axis=1)[:, None], rtol=1e-4)
