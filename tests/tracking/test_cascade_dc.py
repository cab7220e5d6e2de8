"""The DC tracker against a dense, non-recursive enumeration built on PYPOWER's matrices."""

from collections import defaultdict
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from oracle import case, edited, pypower_case
from pypower.makeBdc import makeBdc
from scipy.sparse.csgraph import connected_components
from scipy.stats import multivariate_normal, norm

from gridsleuth import DcTracker, Dynamics, GridsleuthWarning, InputError, Settings, parse_event
from gridsleuth.events.line import LINE
from gridsleuth.model.events import simultaneous
from gridsleuth.physics.admittance import find_islands

PMUS = [1, 3, 7, 11, 12, 14]
ANGLES = [f"va_{bus}" for bus in PMUS]
PAPER = Settings(reference="slack", noise_angle=0.3, top=10_000)
ENTRIES = np.array(PMUS) - 1
NOISE = np.radians(0.3)


@cache
def linear(network, opened):
    """Angles and flows as matrix·injections + constant; None if the network is split."""
    ppc, slack = pypower_case(network), network.buses.is_slack
    ppc["branch"][list(opened), 10] = 0
    matrix, by_flow, pushed, shifted = makeBdc(100.0, ppc["bus"], ppc["branch"])
    matrix = matrix.toarray()
    if connected_components(matrix != 0)[0] > 1:
        return None
    inverse = np.zeros(matrix.shape)
    inverse[np.ix_(~slack, ~slack)] = np.linalg.inv(matrix[np.ix_(~slack, ~slack)])
    constant = network.buses.va[slack] - inverse @ pushed
    return np.vstack([inverse, by_flow @ inverse]), np.concatenate([constant, by_flow @ constant + shifted])


def injections(network):
    ppc = pypower_case(network)
    net = np.bincount(network.generators.bus, ppc["gen"][:, 1], len(network.buses)) - ppc["bus"][:, 2]
    return (net - net.sum() * network.buses.is_slack) / 100


def openable(network, opened):
    rows = [row for row in range(len(network.branches)) if row not in opened]
    return [row for row in rows if linear(network, frozenset({*opened, row})) is not None]


def simulate(network, entries, rng, steps, spread):
    mean, opened = injections(network), ()
    x = mean * (1 + spread * rng.normal(size=len(mean)))
    for _ in range(steps):
        opened += (int(rng.choice(openable(network, opened))),)
        matrix, constant = linear(network, frozenset(opened))
        outputs = matrix @ x + constant
        yield opened, x, outputs, outputs[entries] + NOISE * rng.normal(size=len(entries))


def named(readings):
    return dict(zip(ANGLES, np.degrees(readings), strict=True))


def pattern(network, opened):
    return str(simultaneous(LINE.at(network, row) for row in opened))


def enumerate_histories(
    network, entries, readings, sds, spread, transition, noise, odds=None, contrasts=None
):
    """Each history's probability, and the mean and covariance of x₀ … x_T+1, from one joint Gaussian."""
    mean, steps, n = injections(network), len(readings), len(network.buses)
    power = [np.linalg.matrix_power(transition, k) for k in range(steps + 2)]
    mixing = np.block([[power[t - s] * (s <= t) for s in range(steps + 2)] for t in range(steps + 2)])
    sources = np.kron(np.eye(steps + 2), noise)
    sources[:n, :n] = np.diag((spread * mean) ** 2)
    prior_mean, prior = mixing[:, :n] @ mean, mixing @ sources @ mixing.T

    def condition(opened):
        rows, seen, variances = np.zeros((0, len(prior))), [], []
        for t in range(1, len(opened) + 1):
            matrix, constant = linear(network, frozenset(opened[:t]))
            known = np.isfinite(readings[t - 1])
            rows = np.vstack([rows, np.kron(np.eye(steps + 2)[t], matrix[entries][known])])
            seen += list((readings[t - 1] - constant[entries])[known])
            variances += list(sds[known] ** 2)
        errors, seen = np.diag(variances), np.array(seen)
        if contrasts is not None:
            mixed = np.kron(np.eye(len(opened)), contrasts)
            rows, seen, errors = mixed @ rows, mixed @ seen, mixed @ errors @ mixed.T
        covariance = rows @ prior @ rows.T + errors
        gain = prior @ rows.T @ np.linalg.inv(covariance)
        fit = multivariate_normal.logpdf(seen, rows @ prior_mean, covariance) if opened else 0.0
        return fit, prior_mean + gain @ (seen - rows @ prior_mean), prior - gain @ rows @ prior

    log_priors = {(): 0.0}
    for t in range(steps):
        extended = {}
        for opened, log_prior in log_priors.items():
            rows, weights = openable(network, opened), np.ones(len(network.branches))
            if odds:
                _, means, covariances = condition(opened)
                matrix, constant = (part[n:] for part in linear(network, frozenset(opened)))
                now = slice(t * n, t * n + n)
                weights = odds(
                    matrix @ means[now] + constant, np.diag(matrix @ covariances[now, now] @ matrix.T)
                )
            for row in rows:
                extended[*opened, row] = log_prior + np.log(weights[row] / weights[rows].sum())
        log_priors = extended
    fits = {opened: condition(opened) for opened in log_priors}
    joint = np.array([log_priors[opened] + fit[0] for opened, fit in fits.items()])
    chances = np.exp(joint - np.logaddexp.reduce(joint))
    return {opened: (chance, *fit[1:]) for chance, (opened, fit) in zip(chances, fits.items(), strict=True)}


def assert_patterns(network, step, exact):
    patterns = defaultdict(float)
    for opened, (chance, *_) in exact.items():
        patterns[pattern(network, opened)] += chance
    assert {str(c.event): c.probability for c in step.candidates} == pytest.approx(patterns, abs=1e-7)
    best = max(chance for chance, *_ in exact.values())
    assert step.history_probability == pytest.approx(best, abs=1e-7)
    assert exact[tuple(event.moves[0][0] for event in step.history)][0] == pytest.approx(best, abs=1e-7)


def assert_state(network, state, exact, t):
    n, first, second = len(network.buses), 0.0, 0.0
    balanced = np.eye(n) - network.buses.is_slack[:, None]
    for opened, (chance, means, covariances) in exact.items():
        matrix, constant = linear(network, frozenset(opened[:t]))
        matrix, now = np.vstack([matrix, balanced]), slice(t * n, t * n + n)
        mean = matrix @ means[now] + np.append(constant, np.zeros(n))
        first = first + chance * mean
        second = second + chance * (mean**2 + np.diag(matrix @ covariances[now, now] @ matrix.T))
    parts = ((state.va, np.degrees(1)), (state.flow_mw, 100), (state.injection_mw, 100))
    assert np.concatenate([part.mean / unit for part, unit in parts]) == pytest.approx(first, abs=1e-5)
    assert np.concatenate([(part.sd / unit) ** 2 for part, unit in parts]) == pytest.approx(
        second - first**2, abs=1e-5
    )


def test_unlimited_beam_equals_enumeration_over_three_steps():
    network = edited(case("case6ww"), "branches", 3, shift=0.05, tap=0.95)
    entries, n = np.array([2, 4]), 6
    readings = [z for *_, z in simulate(network, entries, np.random.default_rng(1), 3, 0.3)]
    tracker = DcTracker(network, ["va_3", "va_5"], PAPER, beam=None, injection_spread=0.3)
    for t, z in enumerate(readings, 1):
        step = tracker.step(dict(zip(["va_3", "va_5"], np.degrees(z), strict=True)))
        exact = enumerate_histories(
            network, entries, readings[:t], np.full(2, NOISE), 0.3, np.eye(n), np.zeros((n, n))
        )
        assert len(tracker.histories) == len(exact)
        assert_patterns(network, step, exact)
        assert_state(network, step.state, exact, t)
    assert len(exact) > 900
    assert step.candidates[0].probability < 0.9  # so that the sum over histories is put to the test


@pytest.mark.parametrize("dense", [False, True])
def test_general_dynamics_filter_predict_and_smooth_exactly(dense):
    network, rng = edited(case("case14"), "branches", 7, shift=0.05), np.random.default_rng(2)
    transition, root = np.eye(14) + 0.02 * rng.normal(size=(14, 14)), 0.01 * rng.normal(size=(14, 14))
    noise = root @ root.T
    dynamics = Dynamics(lambda _: transition, noise)
    if not dense:
        dynamics = Dynamics(transition.diagonal(), noise.diagonal())
        transition, noise = np.diag(transition.diagonal()), np.diag(noise.diagonal())
    readings = [z for *_, z in simulate(network, ENTRIES, rng, 2, 0.3)]
    readings[0][2] = np.nan
    tracker = DcTracker(network, ANGLES, PAPER, None, injection_spread=0.3, dynamics=dynamics)
    step = [tracker.step(named(z)) for z in readings][-1]
    exact = enumerate_histories(network, ENTRIES, readings, np.full(6, NOISE), 0.3, transition, noise)
    assert_patterns(network, step, exact)
    for t, state in enumerate([*tracker.smoothed(), tracker.predicted()]):
        assert_state(network, state, exact, t)


def test_transitions_by_loading_equal_enumeration():
    network = edited(case("case6ww"), "branches", 1, rating=0.0)
    ratings, entries = network.branches.rating, np.array([3])

    def odds(flows, variances):
        weights = 0.01 + norm.cdf(np.abs(flows), ratings, np.sqrt((0.2 * ratings) ** 2 + variances) + 1e-12)
        return np.where(ratings > 0, weights, weights[ratings > 0].mean())

    readings = [z for *_, z in simulate(network, entries, np.random.default_rng(3), 2, 0.2)]
    tracker = DcTracker(network, ["va_4"], PAPER, None, "loading", 0.2)
    chances = [candidate.probability for candidate in tracker.next_outages()]
    assert sum(chances) == pytest.approx(1) and chances[0] > 5 * chances[-1]
    step = [tracker.step({"va_4": np.degrees(z[0])}) for z in readings][-1]
    exact = enumerate_histories(
        network, entries, readings, np.full(1, NOISE), 0.2, np.eye(6), np.zeros((6, 6)), odds
    )
    assert_patterns(network, step, exact)


def test_a_free_reference_equals_enumeration_of_differences_however_the_angles_turn():
    network = case("case14")
    readings = [z for *_, z in simulate(network, ENTRIES, np.random.default_rng(4), 2, 0.3)]
    tracker = DcTracker(network, ANGLES, replace(PAPER, reference="free"), None, injection_spread=0.3)
    for z, turn in zip(readings, (-2.9, 1.0), strict=True):
        step = tracker.step(named(np.angle(np.exp(1j * (z + turn)))))
    contrasts = np.diff(np.eye(6), axis=0)
    exact = enumerate_histories(
        network,
        ENTRIES,
        readings,
        np.full(6, NOISE),
        0.3,
        np.eye(14),
        np.zeros((14, 14)),
        contrasts=contrasts,
    )
    assert_patterns(network, step, exact)


def test_a_metered_flow_counts_even_when_its_own_line_opens():
    network, rng = case("case14"), np.random.default_rng(5)
    entries, sds = np.array([2, 14 + 6]), np.array([NOISE, 2e-4])
    x = injections(network) * (1 + 0.1 * rng.normal(size=14))
    readings = [(linear(network, frozenset(opened))[0] @ x)[entries] for opened in ({4}, {4, 6})]
    tracker = DcTracker(network, ["va_3", "p_5_4_1"], replace(PAPER, noise_current=0.0), None)
    step = [tracker.step({"va_3": np.degrees(angle), "p_5_4_1": -100 * flow}) for angle, flow in readings][-1]
    assert_patterns(
        network,
        step,
        enumerate_histories(network, entries, readings, sds, 0.1, np.eye(14), np.zeros((14, 14))),
    )
    assert "line:4-5#1" in str(step.candidates[0].event)


def test_intervals_cover_the_truth_at_their_stated_rate():
    network, rng, entries = case("case6ww"), np.random.default_rng(6), np.array([2, 4])
    tracker = DcTracker(network, ["va_3", "va_5"], PAPER, None, injection_spread=0.3)
    covered = defaultdict(list)
    for _ in range(150):
        tracker.reset()
        for _, x, outputs, z in simulate(network, entries, rng, 2, 0.3):  # noqa: B007
            state = tracker.step(dict(zip(["va_3", "va_5"], np.degrees(z), strict=True))).state
        for level in (0.5, 0.9):
            for part, truth, buses in (
                (state.va, np.degrees(outputs[:6]), [1, 2, 3, 4, 5]),
                (state.injection_mw, 100 * x, [1, 2, 3, 4, 5]),
            ):
                low, high = part.interval(level)
                covered[level, part is state.va].append(((low <= truth) & (truth <= high))[buses].mean())
    for (level, _), rates in covered.items():
        assert np.mean(rates) == pytest.approx(level, abs=3 * np.std(rates) / np.sqrt(len(rates)))


def test_a_beam_recovers_from_a_wrong_first_guess_and_one_history_cannot():
    network, recovered = case("case14"), defaultdict(int)
    trackers = {beam: DcTracker(network, ANGLES, PAPER, beam, injection_spread=0.3) for beam in (1, 5)}
    for seed in range(30):
        cascade = list(simulate(network, ENTRIES, np.random.default_rng(seed), 5, 0.3))
        truths = [pattern(network, opened) for opened, *_ in cascade]
        for beam, tracker in trackers.items():
            tracker.reset()
            answers = [str(tracker.step(named(z)).candidates[0].event) for *_, z in cascade]
            recovered[beam] += answers[0] != truths[0] and answers[-1] == truths[-1]
    assert recovered[5] >= recovered[1] + 3


def test_only_branches_that_keep_a_large_network_whole_are_candidates():
    network = case("case300")
    tracker = DcTracker(network, ["va_1", "va_100"], PAPER, 1)
    step = [tracker.step({}) for _ in range(3)][-1]
    assert not step.explained and step.kept_mass < 1e-4 and any("--beam" in line for line in step.remarks())
    opened = list(tracker.histories[0].opened)
    whole = [
        row
        for row in range(len(network.branches))
        if row not in opened
        and not find_islands(edited(network, "branches", [*opened, row], in_service=False)).any()
    ]
    assert sorted(candidate.event.moves[0][0] for candidate in tracker.next_outages()) == whole


def test_twin_circuits_tie_exactly_even_with_a_beam_of_one():
    network = case("case118")
    row = parse_event(network, "line:89-92#1").moves[0][0]
    network = edited(network, "branches", row + 1, impedance=network.branches.impedance[row])
    matrix, constant = linear(network, frozenset({row}))
    angles = np.degrees(matrix @ injections(network) + constant)
    readings = {f"va_{bus}": angles[bus - 1] for bus in (69, 80, 89, 92, 100)}
    step = DcTracker(network, list(readings), replace(PAPER, noise_angle=0.0), 1, injection_spread=0.01).step(
        readings
    )
    assert [str(c.event) for c in step.indistinguishable] == ["line:89-92#1", "line:89-92#2"]
    assert step.candidates[0].probability == step.candidates[1].probability == pytest.approx(0.5, abs=0.01)


def test_readings_without_noise_and_a_long_cascade_stay_exact():
    network, rng = case("case57"), np.random.default_rng(7)
    names = [f"va_{bus}" for bus in range(1, 58, 2)]
    tracker = DcTracker(network, names, replace(PAPER, noise_angle=0.0, top=10), 10)
    for opened, _, outputs, _ in simulate(network, ENTRIES, rng, 8, 0.1):
        step = tracker.step(dict(zip(names, np.degrees(outputs[:57:2]), strict=True)))
        assert step.explained
        assert {str(c.event): c.probability for c in step.candidates}[pattern(network, opened)] > 0.1
        assert tracker.histories[0].belief.seen.shape[1] <= len(names) + len(opened)


def test_readings_that_no_outage_gives_stay_unexplained():
    tracker = DcTracker(case("case14"), ANGLES, PAPER, 1)
    assert not tracker.step(named([0, 0.5, -0.9, 0.3, 0, 0])).explained
    # The filter has bent the state to those readings, so the next ones can fit it well.
    belief = tracker.histories[0].belief
    row = int(np.flatnonzero(belief.topology.can_open)[-1])
    matrix, constant = linear(case("case14"), frozenset({*tracker.histories[0].opened, row}))
    step = tracker.step(named((matrix @ belief.mean + constant)[ENTRIES]))
    assert step.details["misfit"] < 5 and not step.explained


def test_overloads_are_listed_with_their_chance():
    network = edited(case("case14"), "branches", 1, rating=1.0)
    readings = named((linear(network, frozenset({0}))[0] @ injections(network))[ENTRIES])
    (overload,) = DcTracker(network, ANGLES, PAPER).step(readings).state.overloads
    assert (overload.branch, overload.rating_mva) == ("1-5#1", 100)
    assert overload.mva == pytest.approx(219, abs=1) and overload.probability > 0.999


def test_a_network_with_no_loop_left_is_refused():
    tracker = DcTracker(case("case9"), ["va_5"], PAPER)
    tracker.step({"va_5": -4.0})
    with pytest.raises(InputError, match="no branch is left"):
        tracker.step({"va_5": -4.0})


@pytest.mark.parametrize(
    "dynamics", [Dynamics(np.ones(3)), Dynamics(1.0, -1.0), Dynamics(np.nan), Dynamics(1.0, np.tri(14))]
)
def test_bad_dynamics_are_refused(dynamics):
    with pytest.raises(InputError):
        DcTracker(case("case14"), ANGLES, dynamics=dynamics).step(named(np.zeros(6)))


def test_channels_outside_the_model_are_named():
    with pytest.warns(GridsleuthWarning, match="vm_1"):
        DcTracker(case("case14"), [*ANGLES, "vm_1"])
    with pytest.raises(InputError, match="--physics ac"):
        DcTracker(case("case14"), ["vm_1"])
