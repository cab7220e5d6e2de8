from functools import cache

import numpy as np
import pytest
from circuit_oracle import DenseCircuit, as_channels, corners, paper_system
from hypothesis import given
from hypothesis import strategies as st
from oracle import case

import gridsleuth
from gridsleuth import InputError
from gridsleuth.formats.machines import read_machines

REACTANCES = np.array([0.06, 0.12, 0.18])


def train(network, machines, **options):
    return gridsleuth.train(
        network, None, "separation", measure="generator-currents", machines=machines, **options
    )


@cache
def nine_bus(**options):
    detector = train(case("case9"), REACTANCES, **options)
    return detector, DenseCircuit(case("case9"), REACTANCES), detector.to_dict()["channels"]


@pytest.mark.parametrize("reference", ["slack", "free"])
@pytest.mark.parametrize("noise", [0.0, 0.002])
@pytest.mark.parametrize("norm", ["box", "ball"])
@given(seed=st.integers(0, 10**6), topology=st.integers(0, 6))
def test_nothing_inside_the_certified_set_is_misclassified(norm, noise, reference, seed, topology):
    detector, dense, channels = nine_bus(norm=norm, noise_bound=noise, reference=reference)
    random, (event,) = np.random.default_rng(seed), detector.classes[topology]
    errors = np.vstack([corners(random, 60, 3), random.uniform(-1, 1, (60, 3, 2)) @ [1, 1j]])
    if norm == "ball":
        errors /= np.linalg.norm(errors, axis=1, keepdims=True)
    tolerance = detector.to_dict()["tolerance_pu"]
    assert 0.01 < tolerance < 1
    readings = dense.phasors(event, channels, errors * tolerance * 0.9999)
    readings *= np.exp(1j * random.uniform(-3, 3, (120, 1)) * (reference == "free"))
    readings += noise * corners(random, 120, 3)
    assert {detector.classify(reading) for reading in readings} == {event}
    diagnosis = detector.identify(None, as_channels(channels, readings[0]))
    assert diagnosis.explained and diagnosis.details["certified"] and diagnosis.candidates[0].event == event


@pytest.mark.parametrize("name", ["wscc9", "ieee68"])
def test_each_hyperplanes_worst_corner_is_on_its_right_side(shared, name):
    network, machines = paper_system(shared, name)
    detector, dense = train(network, machines), DenseCircuit(network, read_machines(machines, network))
    channels, tolerance = detector.to_dict()["channels"], detector.to_dict()["tolerance_pu"]
    units = np.vstack([np.eye(len(dense.load_bus)), 1j * np.eye(len(dense.load_bus))])
    count = len(detector.classes)
    assert count >= 7 and len(detector.planes.normal) == count * (count - 1) // 2
    for k, (event, *_) in enumerate(detector.classes):
        nominal = dense.phasors(event, channels, 0 * units[0])
        gain = dense.phasors(event, channels, units) - nominal
        for side, mine in zip((1, -1), detector.planes.pairs, strict=True):
            normals = side * detector.planes.normal[mine == k]
            worst = -np.sign(normals @ np.hstack([gain.real, gain.imag]).T) * tolerance * 0.999
            assert all(detector.classify(reading) == event for reading in nominal + worst @ gain)


def test_beyond_the_tolerance_a_shared_reading_names_both():
    certificate = gridsleuth.certify(case("case9"), machines=REACTANCES)
    detector, *_ = nine_bus(load_error=1.05 * certificate.tolerance_pu)
    alike = detector.identify(None, certificate.confusion.reading).indistinguishable
    assert {c.event for c in alike} == set(certificate.limiting_pair)
    assert alike[0].probability == alike[1].probability


def test_a_reading_outside_every_set_is_unexplained():
    detector, dense, channels = nine_bus()
    reading = dense.reading(detector.classes[0][0], channels, np.full(3, 1.0))
    assert not detector.identify(None, reading).explained


def test_turned_angles_are_unexplained_with_the_remedy():
    detector, dense, channels = nine_bus()
    event = detector.classes[3][0]
    diagnosis = detector.identify(
        None, as_channels(channels, 1j * dense.phasors(event, channels, np.zeros(3)))
    )
    assert not diagnosis.explained and diagnosis.candidates[0].event == event
    assert "--reference free" in diagnosis.notes[0]


@pytest.mark.parametrize("reference", ["slack", "free"])
def test_a_lost_phasor_keeps_the_truth_among_the_answers(reference):
    detector, dense, channels = nine_bus(reference=reference)
    assert len(detector.classes) == 7  # no change, and each line of the ring
    for (event,) in detector.classes:
        phasors = dense.phasors(event, channels, np.full(3, 0.01)) * (1j if reference == "free" else 1)
        diagnosis = detector.identify(None, as_channels(channels, phasors) | {"ia_2_gen_1": np.nan})
        assert diagnosis.explained and not diagnosis.details["certified"]
        assert event in [c.event for c in diagnosis.indistinguishable]
    with pytest.raises(InputError, match="none of the model's phasors"):
        detector.identify(None, {"vm_4": 1.0})


def test_sensor_noise_does_not_mislead_a_model_built_without_it():
    """With this many channels the exact sets are flat, and a noisy reading lies in none of them."""
    network, random = case("case9"), np.random.default_rng(0)
    detector = gridsleuth.train(network, [4, 6, 8], "separation", machines=REACTANCES)
    channels, dense = detector.to_dict()["channels"], DenseCircuit(network, REACTANCES)
    assert len(detector.classes) == 7  # no change, and each line of the ring
    for (event,) in detector.classes:
        phasors = dense.phasors(event, channels, 0.1 * corners(random, 1, 3)[0])
        reading = as_channels(channels, phasors * (1 + 3e-4 * corners(random, 1, len(phasors))[0]))
        reading |= {name.replace("im", "ia"): np.nan for name in channels[::2] if reading[name] == 0}
        diagnosis = detector.identify(None, reading)
        assert diagnosis.explained and [c.event for c in diagnosis.indistinguishable] == [event]


def test_like_circuits_in_parallel_share_their_probability(shared):
    network, machines = paper_system(shared, "ieee68")
    detector, dense = train(network, machines), DenseCircuit(network, read_machines(machines, network))
    reading = dense.reading(
        gridsleuth.parse_event(network, "line:9-30#2"), detector.to_dict()["channels"], np.zeros(35)
    )
    first, second = detector.identify(None, reading).indistinguishable
    assert (str(first.event), str(second.event)) == ("line:9-30#1", "line:9-30#2")
    assert first.probability == second.probability


def test_a_model_that_tolerates_next_to_nothing_says_so():
    with pytest.warns(gridsleuth.GridsleuthWarning, match="give --load-error"):
        gridsleuth.train(case("case14"), [1], "separation", measure="voltages")


@pytest.mark.parametrize("jump", [True, False])
def test_the_simulated_jump_is_explained_and_the_settled_state_is_told_why_not(jump):
    network = case("case9")
    detector, channels = (
        gridsleuth.train(network, [4, 8], "separation"),
        gridsleuth.pmu_channels(network, [4, 8]),
    )
    settings = gridsleuth.Settings(response="textbook", reference="slack")
    pair = gridsleuth.simulate_snapshots(network, channels, ["line:5-6"], settings, jump=jump)[0]
    diagnosis = detector.identify(None, pair.after)
    assert diagnosis.explained == jump
    assert (
        str(diagnosis.candidates[0].event) == "line:5-6#1" if jump else "first cycles" in diagnosis.notes[0]
    )
