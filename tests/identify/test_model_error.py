"""Wrong impedances, wrong statuses and wild noise."""

from dataclasses import replace

import numpy as np
import pytest
from oracle import case, pypower_voltages
from wrong_models import rough

import gridsleuth
from gridsleuth import Identifier, Settings, check_model, parse_event, pmu_channels, simulate_snapshots
from gridsleuth.identify import covariance as covariances
from gridsleuth.identify.belief import Belief
from gridsleuth.identify.covariance import Covariance
from gridsleuth.identify.features import Features
from gridsleuth.identify.fit import chi_square_limit
from gridsleuth.identify.noise.branches import branch_errors, with_errors
from gridsleuth.identify.noise.dispatch import stale_variances
from gridsleuth.identify.noise.term import Devices
from gridsleuth.identify.search.subspace import subspaces_of
from gridsleuth.identify.tuning import TUNING
from gridsleuth.model.elements import Branches, Buses, Generators, Loads, Shunts
from gridsleuth.model.moves import OFF, MoveTable
from gridsleuth.physics.admittance import branch_admittances
from gridsleuth.physics.balance import terminal_powers
from gridsleuth.physics.outcomes import EventSolver
from gridsleuth.physics.probes import P, Probes, Q
from gridsleuth.physics.responses import LEVEL_GAIN, VOLTAGE_GAIN
from gridsleuth.physics.sensitivity import Sensitivity

PMUS = [5, 12, 17, 25, 37, 49, 59, 69, 80, 85, 100, 105]


def steady(grid, pmus=PMUS):
    return simulate_snapshots(grid, pmu_channels(grid, pmus), ["none"])[0].before


def test_the_slopes_of_branch_parameters_match_finite_differences():
    point = gridsleuth.solve_power_flow(case("case57"))
    solver, devices = EventSolver(point, "field"), Devices(point)
    for parameter, slopes in enumerate(branch_errors(devices, devices.slopes, TUNING)):
        errors = 1e-6 * np.outer(np.arange(4) == parameter, np.ones(len(point.network.branches)))
        wiring = point.wiring._replace(ends=branch_admittances(with_errors(point.network, errors, TUNING)))
        drawn = [
            terminal_powers(solver.circuit._replace(wiring=one), solver.flow)
            for one in (point.wiring, wiring)
        ]
        assert np.abs(slopes).max() > 1e-3
        np.testing.assert_allclose((drawn[1] - drawn[0])[: len(slopes)] / 1e-6, slopes, atol=2e-5)


def test_the_covariance_with_errors_of_branches_matches_the_dense_matrix():
    network, rng = case("case30"), np.random.default_rng(0)
    point, count = gridsleuth.solve_power_flow(network), len(network.branches)
    probes = Probes.of(network, [*pmu_channels(network, [6, 10, 27]), "p_12_14_1", "q_14_12_1"])
    solver, devices = EventSolver(point, "jump"), Devices(point)
    sensitivity = Sensitivity(solver.circuit, solver.flow, probes)
    errors, turns = (
        0.05 * branch_errors(devices, devices.slopes, TUNING),
        Features(sensitivity, sensitivity.usable).turns,
    )
    noise, injections = rng.uniform(1e-7, 1e-6, len(probes)), rng.uniform(0, 1e-5, 60)
    covariance = Covariance(sensitivity, 1 / noise, injections, turns, errors)

    def effects(of):
        g = np.column_stack([of.response(unit) for unit in np.eye(60)])
        each = [
            of.drawn_response(row * (np.arange(2 * count) % count == k))
            for row in errors
            for k in range(count)
        ]
        return g, np.column_stack([g * np.sqrt(injections), *each])

    g, sources = effects(sensitivity)
    dense = np.diag(noise) + sources @ sources.T + turns.T @ turns
    y, inverse = rng.normal(size=(5, len(dense))), np.linalg.inv(dense)
    np.testing.assert_allclose(covariance.whiten(y), y @ inverse, rtol=1e-4, atol=10)
    np.testing.assert_allclose(covariance.precisions, inverse.diagonal(), rtol=1e-4)
    assert covariance.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-3)
    drawn = rng.normal(size=2 * count) + 1j * rng.normal(size=2 * count)
    transposed = (sensitivity.drawn_correlation(y[0]).conj() * drawn).real.sum()
    assert y[0] @ sensitivity.drawn_response(drawn) == pytest.approx(transposed)

    sites = MoveTable.regular(np.arange(count)[:, None] + np.array([0, count]), OFF)
    spaces = subspaces_of(sites, covariance)
    for site in range(count):
        columns = np.hstack([g, np.eye(len(g))])[
            :, spaces.directions[spaces.start[site] : spaces.start[site + 1]]
        ]
        stored = spaces.grams[spaces.square_start[site] : spaces.square_start[site + 1]]
        np.testing.assert_allclose(stored, (columns.T @ inverse @ columns).ravel(), rtol=1e-3, atol=2.0)

    flows = Probes(
        ("",) * 2 * count,
        np.repeat([P, Q], count),
        np.tile(np.arange(count), 2),
        None,
        None,
        np.zeros(2 * count, bool),
    )
    own = effects(Sensitivity(solver.circuit, solver.flow, flows))[1]
    plain = np.linalg.inv(np.diag(noise) + sources @ sources.T)
    left = np.diag(own @ own.T - own @ sources.T @ plain @ sources @ own.T).reshape(2, -1).sum(axis=0)
    np.testing.assert_allclose(covariance.flow_spread, np.sqrt(left), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(
    ("impedance", "least", "most"), [(0.0, 0.0, 0.0), (0.05, 0.025, 0.1), (0.15, 0.09, 0.2)]
)
def test_the_readings_say_how_rough_the_model_is(impedance, least, most):
    grid = case("case118")
    belief = Belief.filed(rough(grid, impedance, 2 * impedance), pmu_channels(grid, PMUS), Settings())
    fitted = belief.brought_to(belief.probes.vector(steady(grid)), TUNING)
    assert least <= fitted.doubt.roughness <= most
    assert fitted.offset.sum() <= (2 if impedance > 0.1 else 0)  # one current of 180 channels


def test_many_miswired_channels_are_found_together(monkeypatch):
    grid, factorised, factorise = case("case118"), [], covariances.factorise
    readings = steady(grid)
    wrong = [next(name for name in readings if name.startswith(f"im_{pmu}_")) for pmu in PMUS]
    belief = Belief.filed(rough(grid), readings, Settings())
    monkeypatch.setattr(covariances, "factorise", lambda *given: factorised.append(1) or factorise(*given))
    fitted = belief.brought_to(
        belief.probes.vector(readings | {name: readings[name] + 3 for name in wrong}), TUNING
    )
    found = {belief.probes.names[k] for k in np.flatnonzero(fitted.offset)}
    assert set(wrong) <= found <= {*wrong, *(name.replace("im_", "ia_") for name in wrong)}
    assert len(factorised) < 35


@pytest.mark.parametrize("seed", range(3))
def test_a_rough_model_names_trips_and_is_never_sure_of_another(seed):
    grid = case("case118")
    channels, events = (
        pmu_channels(grid, PMUS),
        ["line:38-65#1", "line:26-30#1", "gen:89#1", "load:54", "line:64-65#1"],
    )
    identifier = Identifier(rough(grid, seed=seed), channels)
    named = 0
    for event, pair in zip(events, simulate_snapshots(grid, channels, events, seed=seed), strict=True):
        diagnosis = identifier.identify(pair.before, pair.after)
        named += diagnosis.explained
        if diagnosis.explained:
            assert {str(one.event): one.probability for one in diagnosis.candidates}.get(event, 0) > 0.2, (
                diagnosis
            )
        else:
            assert diagnosis.region.buses[0] in parse_event(grid, event).buses, diagnosis
    assert named >= 4


def test_sections_in_series_share_the_probability_on_a_rough_model():
    """Bus 63 has no load, and no PMU is near enough to see which of its two branches opened."""
    grid = case("case118")
    channels = pmu_channels(grid, [17, 37, 49, 54, 69, 80], currents=False)
    (pair,) = simulate_snapshots(grid, channels, ["line:63-64"])
    diagnosis = Identifier(rough(grid), channels, Settings(kinds="line")).identify(pair.before, pair.after)
    chances = {str(one.event): one.probability for one in diagnosis.candidates}
    assert min(chances["line:63-64#1"], chances["line:63-59#1"]) > 0.1


def test_an_event_that_the_model_cannot_solve_keeps_a_likelihood():
    model = case("case300")
    belief = Belief.filed(model, pmu_channels(model, [117, 133, 140, 152, 163]), Settings())
    event, response = parse_event(model, "line:133-137"), belief.response("field", TUNING)
    with pytest.raises(gridsleuth.PowerFlowError):
        EventSolver(belief.point, "field").after(event)
    (outcome,) = response.solve([event.change])
    before, after = (belief.probes.mapping(one.readings) for one in (response.unchanged, outcome))
    assert outcome.relaxed
    assert Identifier(model, belief.probes.names).identify(before, after).candidates[0].event == event


def test_under_cauchy_noise_the_default_names_as_many_as_hubers_loss():
    network, rng = case("case57"), np.random.default_rng(0)
    settings = Settings(kinds="line", response="textbook", reference="slack", load_drift=0, max_events=1)
    settings = replace(settings, noise_angle=np.degrees(1e-3), noise_magnitude=1e-3)
    channels = pmu_channels(network, [3, 4, 5, 6, 9, 12, 13, 14, 15, 18, 32, 34, 35, 49], currents=False)
    probes, solver = (
        Probes.of(network, channels),
        EventSolver(gridsleuth.solve_power_flow(network, "textbook"), "textbook"),
    )
    table = gridsleuth.events.FAMILIES["line"].table(network, np.ones(57, bool))
    out, right = solver.solve(table, np.arange(table.size), probes), np.zeros(2)
    methods = (
        Identifier(network, channels, settings),
        gridsleuth.build_method("flier", network, channels, settings, loss="huber"),
    )
    for row in np.flatnonzero(out.solved & np.isfinite(out.readings).all(axis=1)):
        pair = [
            probes.mapping(one + 1e-3 * rng.standard_cauchy(len(one)))
            for one in (solver.readings(probes), out.readings[row])
        ]
        right += [method.identify(*pair).candidates[0].event.moves == table.moves(row) for method in methods]
    assert right[0] >= right[1] > 20


@pytest.mark.parametrize(
    ("in_grid", "in_model", "correction"),
    [
        ("line:38-65", "none", "line:38-65#1"),
        ("none", "line:38-65", "close:38-65#1"),
        ("gen:10", "none", "gen:10#1"),
        ("none", "gen:89", "start:89#1"),
        ("split:30/26,38", "none", "split:30/26#1,38#1"),
    ],
)
def test_check_ranks_the_switching_that_mends_the_model(in_grid, in_model, correction):
    grid, model = (parse_event(case("case118"), name).apply(case("case118")) for name in (in_grid, in_model))
    channels = pmu_channels(case("case118"), PMUS)
    result = check_model(rough(model, dispatch=0.03), simulate_snapshots(grid, channels, ["none"])[0])
    assert {str(one.event): one.probability for one in result.candidates}.get(correction, 0) > 0.2, result
    assert not result.consistent
    if str(result.candidates[0].event) == correction:
        angles = [name.startswith("va_") for name in channels]
        assert np.std(result.residuals.after[angles]) < np.std(result.residuals.before[angles])


def test_check_says_what_it_could_not_have_seen():
    network = case("case118")
    hidden = parse_event(network, "line:114-115").apply(network)
    result = check_model(rough(network, dispatch=0.03), steady(hidden))
    assert (result.consistent, str(result.candidates[0].event)) == (True, "none")
    assert "line:114-115#1" in result.unseen.events
    assert "line:38-65#1" not in result.unseen.events
    assert "Not confirmed" in str(result)


@pytest.mark.parametrize("spoil", [{"ia_37_38_1": 180}, {"va_49": 120}, {"im_80_81_1": 2.0}], ids=str)
def test_check_tells_a_miswired_channel_from_a_wrong_status(spoil):
    network = case("case118")
    readings = steady(network)
    result = check_model(rough(network), readings | {name: readings[name] + by for name, by in spoil.items()})
    (distrusted,) = result.distrusted
    assert (result.consistent, distrusted.pmu) == (True, int(next(iter(spoil)).split("_")[1]))
    assert "inspect" in distrusted.reason


def test_a_closing_is_given_the_power_that_the_branch_carries():
    grid = case("case118")
    result = check_model(parse_event(grid, "line:38-65").apply(grid), steady(grid))
    carried = gridsleuth.solve_power_flow(grid, "field").drawn[grid.branch_index(38, 65)].real
    assert result.candidates[0].mw == pytest.approx(100 * abs(carried), rel=0.05)


def test_a_right_model_is_not_doubted_for_a_metered_stub_that_carries_nothing():
    network = case("case_ACTIVSg10k")
    pmus = np.random.default_rng(0).choice(network.buses.number[network.buses.base_kv > 200], 300, False)
    assert check_model(network, steady(network, pmus.tolist())).consistent


def test_a_likely_correction_goes_into_the_belief_and_is_listed():
    network = case("case118")
    grid, channels = parse_event(network, "line:38-65").apply(network), pmu_channels(network, PMUS)
    recording = gridsleuth.simulate_recording(
        grid, channels, [(6.0, "line:23-24"), (16.0, "close:38-65")], seconds=26
    )
    first, second = gridsleuth.scan(rough(network, dispatch=0.03), recording)
    assert [str(one.candidates[0].event) for one in (first, second)] == ["line:23-24#1", "close:38-65#1"]
    assert [one["event"] for one in first.to_dict()["model_corrections"]] == ["line:38-65#1"]
    assert "corrected by line:38-65#1" in str(first)


def test_uncertain_loads_spread_through_the_grid_that_an_outage_leaves():
    """Against the misfit of readings that PYPOWER solved, which must average one for each channel."""
    network, rng, misfits = case("case14"), np.random.default_rng(0), []
    noise = {"noise_angle": 1e-3, "noise_magnitude": 2e-5}
    settings = Settings(kinds="line", response="textbook", reference="slack", load_drift=0.03, **noise)
    identifier = Identifier(network, pmu_channels(network, range(2, 15), currents=False), settings)
    opened = parse_event(network, "line:6-13").apply(network)
    for _ in range(12):
        real, reactive = 1 + 0.03 * rng.standard_normal((2, len(network.loads)))
        power = network.loads.power.real * real + 1j * network.loads.power.imag * reactive
        voltages = pypower_voltages(replace(opened, loads=replace(network.loads, power=power)))[1:]
        readings = np.column_stack([np.abs(voltages), np.angle(voltages)]).ravel()
        answer = identifier.identify(
            None, identifier.probes.mapping(readings + 2e-5 * rng.standard_normal(26))
        )
        assert (str(answer.candidates[0].event), answer.explained) == ("line:6-13#1", True)
        misfits.append(answer.details["misfit"])
    limit = TUNING.textbook_leniency * chi_square_limit(26, TUNING.false_alarm)
    assert 0.7 < np.mean(misfits) * limit / 26 < 1.4


@pytest.mark.filterwarnings("ignore:.*stored voltages")
def test_the_doubt_about_a_unit_at_its_limit_covers_how_far_its_voltage_moves_and_outlasts_a_correction():
    grid = case("case_ACTIVSg10k")
    model, true = (
        Belief.filed(rough(grid, 0.05, 0.0), ["vm_10001"], Settings()),
        gridsleuth.solve_power_flow(grid),
    )
    limited, devices = model.point.at_limit & (model.devices.gain > 0), model.devices
    gain = devices.gain[limited] * LEVEL_GAIN / VOLTAGE_GAIN
    doubt = 0.25 * np.sqrt(stale_variances(devices, TUNING)[1, : len(limited)][limited]) / gain
    moved = (true.vm - model.point.vm)[grid.generators.bus[limited]]
    assert limited.sum() > 500
    assert 0.6 < np.sqrt(np.mean((moved / doubt) ** 2)) < 1.6
    corrected = model.corrected(gridsleuth.Candidate(parse_event(grid, "shunt:40623"), 1.0))
    assert corrected.point.at_limit[limited].mean() > 0.9


def test_a_flow_that_only_circulates_in_the_model_does_not_open_idle_parallel_transformers():
    def grid(taps):
        ends = np.array([[0, 0, 1, 2, 2], [1, 2, 2, 3, 3]])
        return gridsleuth.Network(
            buses=Buses(number=np.arange(1, 5), is_slack=np.arange(4) == 0),
            branches=Branches(
                from_bus=ends[0],
                to_bus=ends[1],
                impedance=np.full(5, 0.005 + 0.05j),
                tap=np.array([1, 1, 1, *taps]),
            ),
            generators=Generators(bus=np.array([0]), power=np.array([1 + 0j])),
            loads=Loads(bus=np.array([1, 2]), power=np.array([0.4 + 0.1j, 0.6 + 0.1j])),
            shunts=Shunts(bus=np.array([1]), admittance=np.array([0.05j])),
        )

    true, model = grid([1.02, 1.02]), grid([1.014, 1.026])
    channels = pmu_channels(true, [1, 3])
    (pair,) = simulate_snapshots(true, channels, ["line:1-2"])
    assert abs(gridsleuth.solve_power_flow(model).drawn[3]) > 5 * TUNING.least_flow
    answer = Identifier(model, channels).identify(pair.before, pair.after)
    assert (str(answer.candidates[0].event), answer.model_corrections) == ("line:1-2#1", ())
    assert not any("reads zero" in note for note in answer.notes)
