import numpy as np
import pytest
from oracle import case

import gridsleuth
from gridsleuth import Executor, GridsleuthWarning, InputError
from gridsleuth.methods.bank.copulas import Subset
from gridsleuth.methods.bank.fitting import design_bank
from gridsleuth.planning.bank_placement import Sweep


def place(count, *existing, **options):
    options = {"measure": "voltages", "samples": 500, "test_samples": 100} | options
    return gridsleuth.place_by_bank(case("case14"), count, existing, **options)


def test_incremental_updates_equal_a_fresh_factorisation():
    network = case("case14")
    design = design_bank(network, gridsleuth.pmu_channels(network, [1, 4, 9, 13]), lone_parts=False)
    design, copulas, _ = design.fit(500, 0, Executor(), None)
    readings = [design.sampler.draw(e.moves, 10, np.random.default_rng(1)) for e in design.topologies.events]
    sweep, buses = Sweep(design, copulas, readings, np.ones(len(readings))), []
    for bus in (1, 13, 4):
        buses.append(bus)
        promised = sweep.merit(sweep.best_columns(bus, None))
        sweep = sweep.adding(sweep.best_columns(bus, None))
        subset = Subset(copulas, design.features, np.isin(design.features.probes.pmu, buses))
        posterior = design.topologies.posterior(subset.score(np.concatenate(readings))[0])
        np.testing.assert_allclose(design.topologies.posterior(sweep.log_density), posterior, atol=1e-3)
        assert promised == pytest.approx(posterior[sweep.truth, np.arange(200)].mean(), abs=1e-4)


def test_the_choice_is_confirmed_by_a_bank_trained_for_it():
    placement = place(3)
    assert placement.pmus[0] == 1  # the slack
    assert placement.to_frame().gain.sum() == pytest.approx(placement.mean_sensitivity - 1 / 20)
    chosen, other = (
        gridsleuth.train(case("case14"), pmus, measure="voltages", samples=500, test_samples=200, seed=1)
        for pmus in (placement.pmus, [1, 2, 3])
    )
    assert chosen.mean_sensitivity == pytest.approx(placement.mean_sensitivity, abs=0.02)
    assert chosen.mean_sensitivity > other.mean_sensitivity + 0.1


def test_existing_forbidden_and_costly_sites():
    free = place(3, 5, 10)
    assert (free.pmus[:2], [step.existing for step in free.steps]) == ([5, 10], [True, True, False])
    assert free.pmus[2] not in place(3, 5, 10, forbidden=[free.pmus[2], 5]).pmus
    assert free.pmus[2] not in place(3, 5, 10, costs={free.pmus[2]: 20}).pmus
    with pytest.warns(GridsleuthWarning, match="only 3 of the 6"):
        assert sum(step.cost for step in place(6, 5, budget=2.5).steps) == 2


def test_weights_draw_the_pmu_to_the_event_that_matters():
    placement = place(2, 1, measure="all", weights={"line:12-13": 1000})
    assert placement.pmus[1] in (12, 13)
    assert placement.steps[-1].weighted_sensitivity > 0.95 > placement.mean_sensitivity


def test_a_channel_limit_keeps_the_current_that_tells_most():
    placement = place(1, 4, measure="all", max_channels=2, weights={"line:4-9": 1000})
    assert placement.channels == ["vm_4", "va_4", "im_4_9_1", "ia_4_9_1"]


@pytest.mark.parametrize(
    ("arguments", "options", "flag"),
    [
        ((15,), {}, "--count"),
        ((1, 4, 5), {}, "--count"),
        ((2, 99), {}, "--existing"),
        ((2,), {"costs": {4: -1}}, "--costs"),
        ((2,), {"budget": 0.5}, "--budget"),
        ((2,), {"max_channels": 0}, "--max-channels"),
    ],
)
def test_bad_requests_are_refused(arguments, options, flag):
    with pytest.raises(InputError, match=flag):
        place(*arguments, **options)
