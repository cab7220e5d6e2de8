import numpy as np
import pytest
from circuit_oracle import DenseCircuit, paper_system
from oracle import case
from scipy.optimize import minimize

import gridsleuth
from gridsleuth.methods.separation.svc import fit_slab

REACTANCES = np.array([0.06, 0.12, 0.18])


def train(network, machines, **options):
    return gridsleuth.train(network, None, "svc", measure="generator-currents", machines=machines, **options)


@pytest.mark.parametrize(("gamma", "apart"), [(100, 8), (1, 2), (0.05, 2), (0.05, 0.5)])
def test_the_slab_minimises_the_papers_cost(gamma, apart):
    """Against SLSQP on the whole problem."""
    random = np.random.default_rng(1)
    first, second = random.normal(size=(2, 70, 3)) * [1, 2, 0.5] + np.array([[[apart, 1, 5]], [[0, 0, 5]]])
    rows = np.block([[first, -np.ones((70, 1))], [-second, np.ones((70, 1))]])
    shortfalls = np.hstack([rows, np.eye(140)])
    whole = minimize(
        lambda x: np.linalg.norm(x[:3]) + gamma * x[4:].sum(),
        np.ones(144),
        jac=lambda x: np.concatenate([x[:3] / np.linalg.norm(x[:3]), [0], np.full(140, gamma)]),
        bounds=[(None, None)] * 4 + [(0, None)] * 140,
        constraints={"type": "ineq", "fun": lambda x: shortfalls @ x - 1, "jac": lambda x: shortfalls},
        method="SLSQP",
        options={"maxiter": 500, "ftol": 1e-10},
    )
    z, c = fit_slab(first, second, gamma)
    cost = np.linalg.norm(z) + gamma * np.maximum(0, 1 - rows @ np.append(z, c)).sum()
    assert cost == pytest.approx(whole.fun, rel=1e-4)


def test_a_smaller_gamma_buys_width_with_errors(shared):
    system = paper_system(shared, "wscc9")
    options = {"distribution": "uniform", "load_error": 0.24, "samples": 1500}
    figures = [train(*system, gamma=gamma, **options).to_dict() for gamma in (1e4, 1, 0.05)]
    assert (np.diff([f["mean_slab_width_pu"] for f in figures]) > 0).all()
    assert (np.diff([f["errors"] for f in figures]) > 0).all()
    assert figures[0]["error_rate"] < 1e-3 and figures[0]["accuracy"] > 0.99


@pytest.mark.parametrize("reference", ["slack", "free"])
def test_it_names_independent_readings_after_saving(reference, tmp_path):
    network, random = case("case9"), np.random.default_rng(2)
    built = train(network, REACTANCES, load_error=0.02, samples=200, reference=reference)
    built.save(tmp_path / "model")
    channels = built.to_dict()["channels"]
    detector, dense = (
        gridsleuth.build_method("svc", network, channels, model=tmp_path / "model"),
        DenseCircuit(network, REACTANCES),
    )
    assert len(built.classes) == 7  # no change, and each line of the ring
    for (event,) in built.classes:
        reading = dense.reading(event, channels, random.normal(size=(3, 2)) @ [0.02, 0.02j])
        turned = {
            name: value + 100 * (reference == "free" and "ia" in name) for name, value in reading.items()
        }
        diagnosis = detector.identify(None, turned)
        assert diagnosis.explained and diagnosis.indistinguishable[0].event == event
        assert not detector.identify(None, turned | {"im_1_gen_1": 5.0}).explained


def test_the_seed_decides_the_model(tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        train(case("case9"), REACTANCES, samples=50, seed=seed).save(tmp_path / name)
    a, b, c = ((tmp_path / name).read_bytes() for name in "abc")
    assert a == b != c


def test_a_reading_inside_a_slab_names_both_sides():
    certificate = gridsleuth.certify(case("case9"), machines=REACTANCES)
    options = {"distribution": "uniform", "load_error": 1.5 * certificate.tolerance_pu, "samples": 400}
    diagnosis = train(case("case9"), REACTANCES, **options).identify(None, certificate.confusion.reading)
    assert {c.event for c in diagnosis.indistinguishable} >= set(certificate.limiting_pair)


def test_vertices_join_the_samples():
    """The corners of the certified box can just be parted, and those of a larger one cannot."""
    tolerance = gridsleuth.certify(case("case9"), machines=REACTANCES).tolerance_pu
    inside, outside = (
        train(
            case("case9"), REACTANCES, load_error=0.01, samples=20, gamma=1e4, vertices=share * tolerance
        ).to_dict()
        for share in (0.95, 1.05)
    )
    assert inside["samples"] == 20 + 2**6
    assert inside["errors"] == 0 < outside["errors"]
    with pytest.raises(gridsleuth.InputError, match="too many corners"):
        train(case("case14"), None, vertices=0.1)
