from functools import cache
from itertools import combinations

import numpy as np
import pytest
from circuit_oracle import DenseCircuit
from oracle import case
from scipy.optimize import linprog
from scipy.spatial.distance import pdist

import gridsleuth
from gridsleuth import InputError
from gridsleuth.methods.separation.topologies import list_topologies

REACTANCES = np.linspace(0.1, 0.3, 5)
BUSES = range(1, 15)


@cache
def squared(bus, currents):
    network = case("case14")
    dense, channels = DenseCircuit(network, REACTANCES), gridsleuth.pmu_channels(network, [bus], currents)
    readings = np.array([dense.phasors(event, channels, np.zeros(11)) for event in list_topologies(network)])
    return pdist(readings.view(float), "sqeuclidean")


def identifiability(buses, currents=False):
    return np.sqrt(sum(squared(bus, currents) for bus in buses).min())


def place(*target, **options):
    return gridsleuth.place_lp(case("case14"), *target, machines=REACTANCES, **options)


@pytest.mark.parametrize("currents", [False, True])
@pytest.mark.parametrize("share", [0.5, 0.8, 0.97])
def test_the_exact_placement_is_the_cheapest(share, currents):
    allowed = [bus for bus in BUSES if bus not in (1, 3, 8, 9)]
    costs = dict(zip(BUSES, np.random.default_rng(3).uniform(1, 3, 14).tolist(), strict=True))
    target = share * identifiability([1, *allowed], currents)
    placed = place(target, existing=[1], forbidden=[3, 8, 9], costs=costs, currents=currents)
    subsets = (sites for size in range(11) for sites in combinations(allowed, size))
    cheapest = min(sum(map(costs.get, s)) for s in subsets if identifiability([1, *s], currents) >= target)
    assert placed.optimal and placed.reachable and placed.exact.cost == pytest.approx(cheapest)
    for sites in (placed.rounded, placed.repaired, placed.exact):
        assert set(sites.added) <= set(allowed)
        assert sites.identifiability == pytest.approx(identifiability([1, *sites.added], currents), rel=1e-5)
    assert placed.repaired.identifiability >= target and placed.pmus[0] == 1
    adds = np.column_stack([squared(bus, currents) for bus in allowed]) / target**2
    relaxed = linprog(
        [costs[bus] for bus in allowed], -adds, squared(1, currents) / target**2 - 1, bounds=(0, 1)
    )
    assert sum(costs[bus] * part for bus, part in placed.relaxed.items()) == pytest.approx(
        relaxed.fun, rel=1e-4
    )
    assert set(placed.rounded.added) == {bus for bus, part in placed.relaxed.items() if part > 0.3}
    assert placed.to_frame()["gain"].sum() == pytest.approx(placed.exact.identifiability - placed.start)


@pytest.mark.parametrize("count", [1, 2, 4])
def test_a_count_gets_the_best_sites(count):
    best = max(identifiability(sites) for sites in combinations(BUSES, count))
    placed = place(count=count)
    assert len(placed.pmus) == count and placed.exact.identifiability == pytest.approx(best, rel=1e-3)


def test_an_unreachable_target_names_the_pairs_that_block_it():
    everything = sum(squared(bus, False) for bus in BUSES)
    target = np.sqrt(np.sort(everything)[2:4].mean())
    placed, pairs = place(target), list(combinations(list_topologies(case("case14")), 2))
    assert [b.pair for b in placed.blocking] == [pairs[k] for k in np.argsort(everything)[:3]]
    assert not placed.reachable and "out of reach" in repr(placed)
    assert (sum(squared(bus, False) for bus in placed.pmus) < target**2).sum() == 3


def test_nothing_to_add():
    assert place(1e-6, existing=[4, 13]).pmus == (4, 13)
    assert place(count=2, existing=[4, 13]).pmus == (4, 13)
    assert place(count=5, existing=[4], forbidden=BUSES).pmus == (4,)
    assert not place(1.0, forbidden=BUSES).reachable


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"target": -1},
        {"count": 1, "existing": [1, 2]},
        {"count": 2, "costs": {1: -1}},
        {"count": 2, "forbidden": [99]},
    ],
)
def test_bad_goals_are_refused(options):
    with pytest.raises(InputError):
        place(**options)
