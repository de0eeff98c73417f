"""The searches over a tree's islands, against listing every formation."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from references import all_islands, random_feeder, survives
from scipy import sparse

from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.islands import adequacy
from pypsa_mgplan.grid.islands.adequacy import find_failures, short_of_capacity
from pypsa_mgplan.grid.islands.flow import every_island_flows, flows_wherever_fed, island_flows
from pypsa_mgplan.grid.islands.formations import most_violated_islands, smallest_islands, totals
from pypsa_mgplan.grid.islands.guarantee import Guarantee
from pypsa_mgplan.grid.loads import Power


class Case:
    def __init__(self, seed, size=10):
        self.rng = rng = np.random.default_rng(seed)
        self.lines, load = random_feeder(rng, size)
        self.critical = rng.choice(list(load), rng.integers(1, 6), replace=False).tolist()
        self.load = {bus: load[bus] for bus in self.critical}
        self.limits = (1 - (band := rng.choice([0.01, 0.05, 0.15])), 1 + band)
        formation, most = ["critical", "any"][seed % 2], int(rng.integers(1, 5))
        switches = list(self.lines.index[rng.random(size - 1) < 0.8])
        self.islands = all_islands(self.lines, self.critical, most, formation, switches)

        lines, buses, none = self.lines, pd.Index(list(load)), np.zeros(size - 1)
        ends = buses.get_indexer(lines.bus0), buses.get_indexer(lines.bus1)
        impedance = (lines.r + 1j * lines.x).to_numpy()
        feeder = Feeder(
            buses, np.zeros(size), {}, lines.index, np.full(size - 1, "Line"), *ends, impedance, none, none + 1, none,
            lines.s_nom.to_numpy(), none == 0, none == 0, none == 1,
        )  # fmt: skip
        critical = buses.isin(self.critical)
        may_open = lines.index.isin(switches) & ~(critical[ends[0]] & critical[ends[1]])
        peak = np.array(list(load.values())) * critical
        self.guarantee = Guarantee(feeder, None, critical, peak, may_open, formation, most, 4.0, self.limits)

    def random_units(self):
        chance = np.where(self.guarantee.critical, 0.8, 0.4)
        buses = np.flatnonzero(self.rng.random(len(chance)) < chance)
        firm_capacity = np.zeros((len(chance), 3))
        firm_capacity[buses] = self.rng.choice([0.05, 0.15, 0.4], (len(buses), 1)) * [1, 0.75, 100]
        return firm_capacity, [(str(bus), *firm_capacity[bus, :2], True) for bus in buses]

    def named(self, island):
        return frozenset(map(str, island.buses)), frozenset(self.lines.index[island.branches])


@pytest.mark.parametrize("seed", range(40))
def test_smallest_islands_can_form_and_imply_all_others(seed):
    case = Case(seed)
    smallest = {case.named(island) for island in smallest_islands(case.guarantee, 10_000)}
    assert smallest <= case.islands
    critical = set(case.critical)
    for buses, _ in case.islands:
        assert any(small <= buses and small & critical == buses & critical for small, _ in smallest)


@pytest.mark.parametrize("seed", range(40))
def test_dynamic_programming_finds_the_worst_island(seed):
    case = Case(seed, size=12)
    deficit = (case.guarantee.critical_demand - case.random_units()[0])[:, 0]
    worst = most_violated_islands(case.guarantee, deficit)[0]
    assert totals([worst], deficit)[0] == pytest.approx(
        max(sum(deficit[int(bus)] for bus in buses) for buses, _ in case.islands)
    )


def test_verdicts_equal_brute_force():
    seen = set()
    for seed in range(120):
        case = Case(seed, size=8)
        firm_capacity, units = case.random_units()
        findings = find_failures(case.guarantee, firm_capacity)
        failing = findings.short + findings.congested
        assert findings.proven
        assert not any(survives(case.named(island), case.lines, case.load, units, case.limits) for island in failing)
        assert failing or all(survives(island, case.lines, case.load, units, case.limits) for island in case.islands)
        seen.add(
            "short" if findings.short else "congested" if failing else every_island_flows(case.guarantee, firm_capacity)
        )
    assert seen == {"short", "congested", True, False}


def test_verdicts_by_phase_equal_brute_force():
    seen = set()
    for seed in range(60):
        case = Case(seed, size=7)
        rng, buses = case.rng, case.guarantee.feeder.buses
        on = {bus: rng.choice(["abc", "abc", "a", "b", "bc"]) for bus in buses}
        phases = np.array([[phase in on[bus] for phase in "abc"] for bus in buses])
        guarantee = replace(
            case.guarantee,
            feeder=replace(case.guarantee.feeder, phases=phases),
            phase_peak=case.guarantee.peak[:, None] * phases / phases.sum(axis=1, keepdims=True),
            connections={on[bus]: buses.isin([b for b in case.critical if on[b] == on[bus]]) for bus in case.critical},
        )
        units = pd.DataFrame({"bus": buses, "p_nom": rng.choice([0.02, 0.15, 0.4], len(buses))}).sample(
            6, random_state=seed
        )
        units = units.assign(grid_forming=rng.random(6) < 0.8, island_credit=1.0, kvar_per_kw=0.75)
        units = units.assign(extendable=False, p_nom_mod=0.0, set_mw=0.0)

        def adequate(inside, case=case, on=on, units=units):
            held, loads = units[units.bus.isin(inside)], inside & set(case.critical)
            for phase in "abc":
                mw = sum(unit.p_nom / len(on[unit.bus]) for unit in held.itertuples() if phase in on[unit.bus])
                need = sum(case.load[bus] / len(on[bus]) for bus in loads if phase in on[bus])
                if need.real > mw + 1e-9 or need.imag > 0.75 * mw + 1e-9:
                    return False
            return all(any(set(on[bus]) <= set(on[at]) for at in held.bus[held.grid_forming]) for bus in loads)

        short = find_failures(guarantee, guarantee.firm_capacity(units)).short
        assert not any(adequate(case.named(island)[0]) for island in short)
        assert short or all(adequate(inside) for inside, _ in case.islands)
        seen.add((bool(short), bool(find_failures(case.guarantee, case.guarantee.firm_capacity(units)).short)))
    assert seen == {(False, False), (True, False), (True, True)}


def test_islands_that_need_no_flow_rows_flow_wherever_the_unit_stands():
    verdicts = []
    for seed in range(15):
        case = Case(seed, size=7)
        islands = smallest_islands(case.guarantee, 10_000)
        for island, safe in zip(islands, flows_wherever_fed(case.guarantee, islands), strict=True):
            verdicts.append(safe)
            for bus in island.buses if safe else []:
                assert survives(case.named(island), case.lines, case.load, [(str(bus), 9, 9, True)], case.limits)
    assert set(verdicts) == {True, False}


@pytest.mark.parametrize("seed", range(10))
def test_dispatch_balances_each_island_within_its_units(seed):
    case = Case(seed)
    guarantee, firm_capacity = case.guarantee, case.random_units()[0] + 0.06
    islands = smallest_islands(guarantee, 10_000)
    islands = [island for island in islands if not short_of_capacity(guarantee, firm_capacity, [island])]
    for island, flow in zip(islands, island_flows(guarantee, firm_capacity, islands), strict=True):
        assert flow.generation[island.nodes].sum() == pytest.approx(guarantee.peak[island.buses].sum())
        assert (flow.generation.real <= firm_capacity[island.tree.buses, 0] + 1e-9).all()


def test_listing_gives_up_where_islands_are_too_many():
    assert smallest_islands(Case(3, size=14).guarantee, 0) is None


@pytest.mark.parametrize("most_listed", [10_000, 0])
def test_verdicts_with_units_out_and_minimum_loads_equal_brute_force(monkeypatch, most_listed):
    monkeypatch.setattr(adequacy, "MOST_LISTED", most_listed)
    seen = set()
    for seed in range(40):
        case = Case(seed, size=6)
        rng, spare, buses = case.rng, seed % 3, [*case.critical, *map(str, case.rng.choice(6, 2))]
        light = Power(sparse.csr_array(case.guarantee.peak.real[:, None]), np.array([[0.3, 1]]))
        guarantee = replace(case.guarantee, spare_units=spare, critical_load=light)
        size, count = rng.choice([0.05, 0.15, 0.4], len(buses)), rng.integers(1, 4, len(buses))
        units = pd.DataFrame({"bus": buses, "p_nom": size * count, "set_mw": size, "p_nom_mod": 0.0}).assign(
            min_load=rng.choice([0, 0.3], len(buses)),
            extendable=False,
            island_credit=1.0,
            kvar_per_kw=0.75,
            grid_forming=True,
            charge_ratio=0.0,
        )

        single = units.loc[units.index.repeat(count)]

        def holds(island, case=case, single=single, spare=spare):
            lowest = 0.3 * sum(load.real for bus, load in case.load.items() if bus in island[0])
            running = single[single.bus.isin(island[0]) & (single.min_load * single.set_mw <= lowest)]
            sets = [(unit.bus, unit.set_mw, 0.75 * unit.set_mw, True) for unit in running.itertuples()]
            return len(sets) > spare and all(
                survives(island, case.lines, case.load, list(left), case.limits)
                for left in set(combinations(sets, len(sets) - spare))
            )

        findings = adequacy.find_unit_failures(guarantee, units)
        failing = findings.short + findings.congested
        assert not any(holds(case.named(island)) for island in failing)
        assert findings.proven or not most_listed
        assert failing or not findings.proven or all(map(holds, case.islands))
        seen.add((bool(findings.short), bool(findings.congested)))
    assert len(seen) == 3
