from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from circuit_oracle import DenseCircuit, paper_system
from oracle import case, edited
from scipy.optimize import linprog

import gridsleuth
from gridsleuth import InputError
from gridsleuth.formats.machines import read_machines
from gridsleuth.methods.separation.uncertainty import ellipsoid_around

REACTANCES = np.array([0.06, 0.12, 0.18])


def load_history(rows, seed=0):
    common = np.random.default_rng(seed).standard_t(5, (rows, 7))
    loads = np.array([90, 100, 125, 30, 35, 50]) * (1.02 + 0.03 * common[:, :1] + 0.02 * common[:, 1:])
    return pd.DataFrame(loads, columns=[f"{part}_{bus}" for part in "pq" for bus in (5, 7, 9)])


def test_the_nine_bus_box_and_the_papers_vertex_check(shared):
    network, machines = paper_system(shared, "wscc9")
    certificate = gridsleuth.certify(network, machines=machines)
    assert certificate.tolerance_pu == pytest.approx(0.2117, abs=5e-5)
    dense = DenseCircuit(network, read_machines(machines, network))
    vertices = np.array(list(product([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j], repeat=3)))

    def inseparable(radius):
        clouds = {
            e: dense.phasors(e, certificate.channels, radius * vertices) for (e,) in certificate.classes
        }
        rows = {event: np.column_stack([y.real, y.imag, np.ones(64)]) for event, y in clouds.items()}
        return [
            (a, b)
            for a, b in combinations(rows, 2)
            if not linprog(
                np.zeros(7), np.vstack([-rows[a], rows[b]]), -np.ones(128), bounds=(None, None)
            ).success
        ]

    assert inseparable(0.999 * certificate.tolerance_pu) == []
    assert inseparable(1.001 * certificate.tolerance_pu) == [certificate.limiting_pair]


def test_the_68_bus_figures(shared):
    network, machines = paper_system(shared, "ieee68")
    certificate = gridsleuth.certify(network, machines=machines, weak_below=0.15, set_aside="weak")
    weak = {str(event)[5:-2]: round(shift, 4) for event, shift in certificate.weak.items()}
    assert weak.keys() == {"3-18", "31-38", "1-27", "12-11", "12-13", "14-15", "39-44"}
    assert (weak["3-18"], weak["31-38"], weak["1-27"]) == (0.1031, 0.1204, 0.1213)
    assert certificate.detectability == pytest.approx(0.1775, abs=5e-5)
    assert ["line:37-43#1", "line:43-44#1"] in certificate.to_dict()["indistinguishable"]


@pytest.mark.parametrize("noise", [0.0, 1e-4])
@pytest.mark.parametrize("norm", ["box", "ball"])
@pytest.mark.parametrize("name", ["case9", "case14"])
def test_the_reported_pattern_confuses_the_pair(name, norm, noise):
    network = case(name)
    reactances = np.linspace(0.1, 0.2, len(network.generators))
    certificate = gridsleuth.certify(network, machines=reactances, norm=norm, noise_bound=noise)
    dense, currents = DenseCircuit(network, reactances), certificate.confusion.currents
    first, second = (
        dense.phasors(event, certificate.channels, current)
        for event, current in zip(certificate.limiting_pair, currents, strict=True)
    )
    assert np.abs((first - second).view(float)).max() <= 2 * noise + 1e-6
    sizes = [np.linalg.norm(current.view(float), np.inf if norm == "box" else 2) for current in currents]
    assert max(sizes) == pytest.approx(certificate.tolerance_pu, rel=1e-5) and max(sizes) > 0
    assert (
        np.abs(np.array(list(certificate.confusion.reading.values())[::2]) - np.abs(first)).max()
        < 1.5 * noise + 1e-6
    )


def test_just_outside_the_box_the_detector_is_wrong():
    network = case("case9")
    certificate, dense = gridsleuth.certify(network, machines=REACTANCES), DenseCircuit(network, REACTANCES)
    detector = gridsleuth.train(
        network, None, "separation", measure="generator-currents", machines=REACTANCES
    )
    pair = certificate.limiting_pair
    for event, other, current in zip(pair, pair[::-1], certificate.confusion.currents, strict=True):
        assert detector.classify(dense.phasors(event, certificate.channels, 0.999 * current)) == event
        assert detector.classify(dense.phasors(event, certificate.channels, 1.001 * current)) == other


@pytest.mark.parametrize("norm", ["box", "ball"])
def test_pruning_finds_what_solving_every_pair_finds(norm):
    pruned, whole = (gridsleuth.certify(case("case14"), norm=norm, top=top).to_frame() for top in (3, 1000))
    assert len(whole) == 20 * 19 // 2  # no change, and the 19 outages that keep the grid whole
    pd.testing.assert_frame_equal(pruned, whole[:3])


def test_one_load_and_many_channels_have_no_limit_until_there_is_noise():
    network = edited(case("case9"), "loads", slice(1, None), is_demand=False)
    exact = gridsleuth.certify(network, range(4, 10))
    assert exact.tolerance_pu == np.inf and exact.limiting_pair is None and exact.confusion is None
    assert exact.to_dict()["unlimited"]
    assert gridsleuth.train(network, range(4, 10), "separation").to_dict()["overlapping_pairs"] == 0
    swamped = gridsleuth.certify(network, range(4, 10), noise_bound=0.9)
    assert swamped.tolerance_pu == 0 and "No load error is tolerated" in repr(swamped)


def test_the_ellipsoid_holds_new_samples_as_often_as_promised():
    random = np.random.default_rng(0)
    mixing = random.normal(size=(6, 6))
    fresh, shares = random.standard_t(3, (5000, 6)) @ mixing + 1, []
    for _ in range(30):
        loads = ellipsoid_around(random.standard_t(3, (200, 6)) @ mixing + 1, 0.95)
        distance = np.linalg.norm(np.linalg.solve(loads.axes, (fresh - loads.centre).T), axis=0)
        shares.append((distance <= loads.confidence_radius).mean())
    assert 0.94 < np.mean(shares) < 0.97
    assert 0.88 < min(shares) < max(shares) < 0.995  # each is Beta(191, 10), of deviation 0.015


def test_an_ellipsoid_around_load_data():
    network, history = case("case9"), load_history(400)
    certificate = gridsleuth.certify(network, machines=REACTANCES, load_history=history)
    assert certificate.norm == "ellipsoid" and certificate.tolerance_pu > certificate.confidence_radius_pu
    # The pattern lies on the ellipsoid of the data in MW, scaled by the tolerance.
    extra = history.to_numpy() - [90, 100, 125, 30, 35, 50]
    pattern = np.concatenate(
        [certificate.confusion.loads[0].real, certificate.confusion.loads[0].imag]
    ) - extra.mean(axis=0)
    distance = np.sqrt(pattern @ np.linalg.solve(np.cov(extra.T), pattern))
    dense = DenseCircuit(network, REACTANCES)
    currents = -((extra[:, :3] + 1j * extra[:, 3:]) / 100 / dense.voltage[dense.load_bus]).conj()
    longest = np.sqrt(np.linalg.eigvalsh(np.cov(np.hstack([currents.real, currents.imag]).T))[-1])
    assert distance * longest == pytest.approx(certificate.tolerance_pu, rel=1e-4)
    for method in ("separation", "svc"):
        options = {"measure": "generator-currents", "machines": REACTANCES, "load_history": history}
        detector = gridsleuth.train(network, None, method, **options)
        assert len(detector.classes) == 7
        for (event,) in detector.classes:
            assert {
                detector.classify(y) for y in dense.phasors(event, certificate.channels, currents[:40])
            } == {event}


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({"norm": "cube"}, "--norm"),
        ({"norm": "ellipsoid"}, "--norm"),
        ({"norm": "box", "injection_spread": 0.1}, "--injection-spread"),
        ({"injection_spread": 0.1, "confidence": 95}, "--confidence"),
        ({"noise_bound": float("nan")}, "--noise-bound"),
        ({"voltages": "4,x"}, "--voltages"),
        ({"voltages": [44]}, "--voltages"),
        ({"set_aside": "1-9"}, "--set-aside"),
        ({"set_aside": "weak", "weak_below": 99}, "--weak-below"),
        ({"reference": "gps"}, "--reference"),
        ({"top": 0}, "--top"),
    ],
)
def test_bad_options_name_their_flag(options, flag):
    with pytest.raises(InputError) as caught:
        gridsleuth.certify(case("case9"), **options)
    assert caught.value.place == flag
