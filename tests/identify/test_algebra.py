"""The sparse covariance, subspaces and linear fingerprints against dense formulas and finite differences."""

import numpy as np
import pytest
from oracle import case

from gridsleuth import Identifier, Settings, pmu_channels, solve_power_flow
from gridsleuth.identify.catalog import build_catalog, scope_of
from gridsleuth.identify.covariance import Covariance
from gridsleuth.identify.features import Features
from gridsleuth.identify.search.bounds import allowance_of
from gridsleuth.identify.search.fingerprints import Channels, LinearPrints, linearised
from gridsleuth.identify.search.losses import UNKNOWN_LOSSES
from gridsleuth.identify.search.screen import Screen
from gridsleuth.identify.search.stiff import stiff_lengths
from gridsleuth.identify.standing import standing_for
from gridsleuth.identify.tuning import TUNING
from gridsleuth.identify.views import SETTLED
from gridsleuth.model.arrays import expand_ranges
from gridsleuth.physics.circuit import copy_flow
from gridsleuth.physics.outcomes import EventSolver
from gridsleuth.physics.power_flow import solve_unchanged
from gridsleuth.physics.probes import Probes, readings_of
from gridsleuth.physics.sensitivity import Sensitivity
from gridsleuth.sparse.blocks import PAIRS, solve

EXTRA = ["p_10_22_1", "q_10_22_1", "im_2_gen_1", "ia_2_gen_1", "im_1_gen_1", "ia_12_14_1", "vm_30"]
RESPONSES = ["textbook", "field", "jump"]


def set_up(response):
    network, rng = case("case30"), np.random.default_rng(0)
    point = solve_power_flow(network, "textbook")
    probes = Probes.of(network, [*pmu_channels(network, [6, 15, 27]), *EXTRA])
    solver = EventSolver(point, response)
    sensitivity = Sensitivity(solver.circuit, solver.flow, probes)
    features = Features(sensitivity, sensitivity.usable)
    noise, injections = rng.uniform(1e-7, 1e-6, len(probes)), rng.uniform(0, 1e-6, 60)
    covariance = Covariance(sensitivity, 1 / noise, injections, features.turns)
    g = np.column_stack([sensitivity.response(unit) for unit in np.eye(60)])
    return (
        solver,
        features,
        covariance,
        g,
        np.diag(noise) + g * injections @ g.T + features.turns.T @ features.turns,
    )


@pytest.mark.parametrize("response", RESPONSES)
def test_sensitivities_match_finite_differences(response):
    solver, features, _, g, _ = set_up(response)
    network, sensitivity = solver.point.network, features.sensitivity
    for load in (0, 7, 18):
        for part in (0, 1):
            circuit, flow = (
                solver.circuit._replace(devices=solver.circuit.devices.copy()),
                copy_flow(solver.flow),
            )
            circuit.devices["constant"][len(network.generators) + load] -= 1e-3 * 1j**part
            assert solve_unchanged(circuit, flow)
            numeric = features.change(sensitivity.base, readings_of(circuit, flow, sensitivity.probes)) / 1e-3
            np.testing.assert_allclose(g[:, 2 * network.loads.bus[load] + part], numeric, atol=5e-3)


@pytest.mark.parametrize("response", RESPONSES)
def test_covariance_matches_the_dense_matrix(response):
    _, features, covariance, g, dense = set_up(response)
    y, inverse = np.random.default_rng(1).normal(size=len(dense)), np.linalg.inv(dense)
    np.testing.assert_allclose(covariance.whiten(y[None])[0], inverse @ y, rtol=1e-5, atol=10)
    np.testing.assert_allclose(covariance.precisions, inverse.diagonal(), rtol=1e-5)
    np.testing.assert_allclose(features.sensitivity.correlation(y), g.T @ y, atol=1e-9)
    assert covariance.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-4)


def screen_of(sites, features, covariance, pins_slack):
    channels = Channels(features.is_current & ~features.paired, covariance.weights**-0.5)
    at = linearised(features.sensitivity, channels, pins_slack, UNKNOWN_LOSSES, TUNING)
    return Screen(LinearPrints(sites, at), features, covariance, TUNING)


@pytest.mark.parametrize("response", RESPONSES)
def test_subspaces_match_least_squares_and_fingerprints_the_exact_solution(response):
    solver, features, covariance, g, dense = set_up(response)
    point, sensitivity = solver.point, features.sensitivity
    textbook = Settings(response="textbook")
    sites = build_catalog(scope_of(point, sensitivity.probes, textbook), tuple(textbook.prior())).sites
    screen = screen_of(sites, features, covariance, response == "textbook")
    whitening = np.linalg.inv(np.linalg.cholesky(dense))
    directions, spaces = whitening @ np.hstack([g, np.eye(len(g))]), screen.spaces
    y = 1e-3 * np.random.default_rng(2).normal(size=len(g))
    gains = screen.project(y).gains
    for site in range(1, len(gains)):
        columns = directions[:, spaces.directions[spaces.start[site] : spaces.start[site + 1]]]
        stored = spaces.grams[spaces.square_start[site] : spaces.square_start[site + 1]]
        np.testing.assert_allclose(stored, (columns.T @ columns).ravel(), rtol=1e-4, atol=1.0)
        # Directions that the others nearly span may count or not, so the gain lies between two fits.
        columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        least, most = (columns @ np.linalg.lstsq(columns, whitening @ y, rcond=r)[0] for r in (1e-4, 1e-9))
        assert least @ least - 0.05 <= gains[site] <= most @ most + 0.05

    rows, errors = np.arange(1, sites.switchings.size), []
    out = solver.solve(sites.switchings, rows, sensitivity.probes)
    for row, readings in zip(rows[out.solved], out.readings[out.solved], strict=True):
        site = sites.start.searchsorted(row, "right") - 1
        projection = screen.project(features.change(sensitivity.base, readings))
        estimate = screen.bounds(
            projection, np.array([site]), allowance_of((0.0,) * 6, TUNING, 30, 1.0)
        ).estimate[row - sites.start[site]]
        if (
            0 < screen.prints.table.strain[row] < 0.05
            and projection.square > 1
            and screen.prints.table.witness[row] < 0
        ):
            errors.append(np.sqrt(estimate / projection.square))
    assert len(errors) > 50
    assert np.quantile(errors, 0.9) < 0.1


@pytest.mark.parametrize("response", RESPONSES)
def test_lengths_by_way_of_the_channels_match_the_dense_matrix(response):
    """For lone events, and for buses with more events than directions."""
    solver, features, covariance, g, dense = set_up(response)
    textbook = Settings(response="textbook")
    sites = build_catalog(
        scope_of(solver.point, features.sensitivity.probes, textbook), tuple(textbook.prior())
    ).sites
    prints, every = (
        screen_of(sites, features, covariance, response == "textbook").prints,
        np.arange(1, len(sites.start) - 1),
    )
    prints.prepare(every)
    which, events = expand_ranges(sites.start[every], sites.start[every + 1])
    assert (np.diff(sites.start) > np.diff(prints.spans.start)).any()
    directions, spans, table = np.hstack([g, np.eye(len(g))]), prints.spans, prints.table
    changes = np.array(
        [
            directions[:, spans.directions[spans.start[site] : spans.start[site + 1]]]
            @ table.coefficients[table.start[event] : table.start[event + 1]]
            for site, event in zip(every[which], events, strict=True)
        ]
    )
    expected = np.sqrt((changes * np.linalg.solve(dense, changes.T).T).sum(axis=1))
    np.testing.assert_allclose(
        stiff_lengths(prints, covariance, every[which], events), expected, rtol=1e-4, atol=1e-3
    )


def test_second_order_losses_match_a_dense_quadratic_form_and_sharpen_fingerprints():
    network = case("case118")
    settings = Settings(kinds="line", response="textbook", reference="slack", load_drift=0)
    belief = Identifier(network, pmu_channels(network, [12, 37, 80, 100]), settings).belief
    response, sites = belief.response("textbook", TUNING), belief.catalog(settings.prior()).sites
    sensitivity, buses = response.sensitivity, len(network.buses)
    corrected = standing_for(belief, SETTLED, sites, sensitivity.usable, False, False, TUNING).screen

    states = np.eye(2 * buses)
    for column in states:
        solve(PAIRS, sensitivity.pattern, sensitivity.factors, column)
    by_bus, branches = states.reshape(2 * buses, buses, 2), network.branches
    across = by_bus[:, branches.from_bus] - by_bus[:, branches.to_bus]
    dense = (across**2).sum(axis=2) @ corrected.prints.at.losses.conductance
    stored = corrected.prints.at.losses.inverse.selected.reshape(-1, 4, 4)[:buses, [2, 3], [2, 3]].ravel()
    np.testing.assert_allclose(-stored, dense, atol=1e-9)

    rows, allowance = np.arange(1, sites.singles), allowance_of(TUNING.exact_allowance, TUNING, buses, 1.0)
    plain = screen_of(sites, corrected.features, corrected.covariance, True)
    out, ratios = response.solver.solve(sites.switchings, rows, sensitivity.probes), []
    for row, readings in zip(rows[out.solved], out.readings[out.solved], strict=True):
        projection = corrected.project(corrected.features.change(sensitivity.base, readings))
        errors = [
            one.bounds(projection, np.array([row]), allowance).estimate[0] for one in (corrected, plain)
        ]
        if 1 < errors[1] < np.inf:
            ratios.append(np.sqrt(errors[0] / errors[1]))
    assert len(ratios) > 30
    assert np.median(ratios) < 0.7


@pytest.mark.parametrize("response", RESPONSES)
def test_precisions_match_the_dense_matrix_when_read_from_the_gram(response):
    _, _, covariance, _, dense = set_up(response)
    assert covariance.gram.inverse.selected.any()
    np.testing.assert_allclose(covariance.precisions, np.linalg.inv(dense).diagonal(), rtol=1e-5)
