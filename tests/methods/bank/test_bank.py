import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from oracle import case, edited, pypower_solution
from scipy import special, stats

import gridsleuth
from gridsleuth import Executor, GridsleuthWarning, InputError, ModelBank
from gridsleuth.formats.detectors import read_detector, write_detector
from gridsleuth.methods.bank.copulas import Subset
from gridsleuth.methods.bank.logspline import LogSpline

PMUS = [4, 6, 9]
SMALL = {"samples": 400, "test_samples": 30}


@cache
def bank_of(measure="all"):
    return gridsleuth.train(case("case14"), PMUS, measure=measure, samples=1500, test_samples=300)


def reading_of(name, seed=0):
    """From PYPOWER, with other loads and any common angle."""
    network, rng = case("case14"), np.random.default_rng(seed)
    loads = replace(network.loads, power=network.loads.power * rng.normal(1, 0.15, len(network.loads)))
    result = pypower_solution(gridsleuth.parse_event(network, name).apply(replace(network, loads=loads)))
    voltage = result["bus"][:, 7] * np.exp(1j * (np.radians(result["bus"][:, 8]) + rng.uniform(-4, 4)))
    phasors = {("v", bus): voltage[bus - 1] for bus in PMUS}
    for row in result["branch"]:
        for near, far, power in ((*row[:2], complex(*row[13:15])), (*row[1::-1], complex(*row[15:17]))):
            if near + 1 in PMUS:
                phasors["i", f"{near + 1:.0f}_{far + 1:.0f}_1"] = (
                    power / 100 / voltage[int(near)]
                ).conjugate()
    return {f"{kind}m_{at}": abs(value) for (kind, at), value in phasors.items()} | {
        f"{kind}a_{at}": np.angle(value, deg=True) for (kind, at), value in phasors.items()
    }


def without(reading, *starts):
    return {name: value for name, value in reading.items() if not name.startswith(starts)}


def odds(diagnosis):
    return {str(candidate.event): candidate.probability for candidate in diagnosis.candidates}


def test_the_default_topologies_are_those_that_stay_whole():
    names = list(map(str, bank_of().events))
    assert (len(names), names[0], "line:7-8#1" in names) == (20, "none", False)
    assert np.ptp(bank_of().to_frame().prior) == 0
    np.testing.assert_allclose(bank_of().confusion.matrix.sum(axis=1), 1)


@pytest.mark.parametrize("name", ["line:4-5#1", "line:2-3#1", "line:6-13#1", "line:10-11#1", "line:1-2#1"])
@pytest.mark.parametrize("lost", [(), ("va_4", "vm_4", "ia_4", "im_4"), ("ia_",), ("im_",), ("va_",)])
def test_outages_are_named_from_any_subset_of_channels(name, lost):
    diagnosis = bank_of().identify(None, without(reading_of(name), *lost))
    assert (str(diagnosis.candidates[0].event), diagnosis.explained) == (name, True)
    assert bool(diagnosis.notes) == bool(lost)


def test_an_open_line_may_have_no_angle():
    diagnosis = bank_of().identify(None, reading_of("line:4-5") | {"ia_4_5_1": np.nan})
    assert (str(diagnosis.candidates[0].event), diagnosis.explained, diagnosis.notes) == (
        "line:4-5#1",
        True,
        (),
    )
    at = diagnosis.evidence.channels.index("im_4_5_1")
    assert diagnosis.evidence.observed[at] == diagnosis.evidence.predicted[at] < -0.5


def test_the_density_is_the_papers_equation():
    bank, columns = bank_of("voltages"), np.array([0, 2, 3])
    copulas, present = bank.copulas, np.ones(len(bank.channels), bool)
    present[bank.features.channel[1]] = False
    readings = bank.sampler.draw((), 20, np.random.default_rng(5))
    y, row = bank.features.values(readings, columns), 4
    knots, values, counts = copulas.knots[row], copulas.values[row], copulas.knot_counts[row]
    splines = [LogSpline(knots[k, : counts[k]], values[k, : counts[k]]) for k in columns]
    z = np.array([spline.normal_scores(own) for spline, own in zip(splines, y, strict=True)])
    joint = stats.multivariate_normal(
        copulas.mean[row, columns], copulas.covariance[row][np.ix_(columns, columns)]
    )
    marginals = sum(spline.logpdf(own) for spline, own in zip(splines, y, strict=True))
    expected = joint.logpdf(z.T) + marginals - stats.norm.logpdf(z).sum(axis=0)
    np.testing.assert_allclose(
        Subset(copulas, bank.features, present).score(readings)[0][row], expected, atol=0.02
    )


def test_a_lost_reference_is_integrated_out():
    bank = bank_of()
    present, reference = np.ones(len(bank.channels), bool), bank.features.reference
    reading = bank.sampler.draw((), 1, np.random.default_rng(2))
    turns = np.linspace(-0.02, 0.02, 4001)
    tried = np.repeat(reading, len(turns), axis=0)
    tried[:, reference] += turns
    dense = special.logsumexp(
        Subset(bank.copulas, bank.features, present).score(tried)[0], axis=1, b=1e-5 / 2 / np.pi
    )
    present[reference] = False
    found = Subset(bank.copulas, bank.features, present).score(reading)[0][:, 0]
    np.testing.assert_allclose(found[dense > dense.max() - 100], dense[dense > dense.max() - 100], atol=0.01)


def test_a_bank_that_lost_its_reference_does_as_well_as_one_built_without_it():
    rest = gridsleuth.train(case("case14"), PMUS[1:], measure="voltages", samples=1500, test_samples=200)
    kept = bank_of("voltages").evaluate(rest.channels, samples=100)
    assert kept.mean_sensitivity == pytest.approx(rest.mean_sensitivity, abs=0.015)
    assert 0.2 < rest.mean_sensitivity < bank_of("voltages").mean_sensitivity - 0.05


@pytest.mark.parametrize("change", [{"vm_9": 0.9}, {"im_6_12_1": 1e20}, reading_of("line:4-5+line:6-13")])
def test_a_reading_unlike_every_topology_is_unexplained(change):
    diagnosis = bank_of().identify(None, reading_of("none") | change)
    assert not diagnosis.explained
    assert 0.99 < sum(odds(diagnosis).values()) < 1 + 1e-9


@pytest.mark.parametrize("reading", [{}, {"va_9": 3.0}])
def test_with_nothing_to_go_on_the_prior_is_not_called_an_answer(reading):
    diagnosis = bank_of().identify(None, reading)
    assert (diagnosis.explained, diagnosis.candidates[0].probability) == (False, pytest.approx(1 / 20))


def test_priors_multiply_the_odds():
    bank, reading = replace(bank_of("voltages"), top=20), reading_of("none")
    even = odds(bank.identify(None, reading))
    for tilted, factor in (
        (bank.with_priors({"none": 7}), 7),
        (bank.with_priors(pd.DataFrame({"Event": ["line:13-12"], "Weight": [0.25]})), 4),
        (bank.with_priors(kinds="none=2,line=1"), 38),
    ):
        now = odds(tilted.identify(None, reading))
        assert now["none"] / now["line:12-13#1"] == pytest.approx(
            factor * even["none"] / even["line:12-13#1"]
        )
    assert "none" not in odds(bank.with_priors(kinds="line").identify(None, reading))


def test_twin_circuits_get_equal_probabilities():
    network = case("case14")
    twins = replace(network, branches=network.branches.extended(network.branches.take(np.array([0]))))
    bank = gridsleuth.train(twins, PMUS, **SMALL)
    reading = bank.features.probes.mapping(
        bank.sampler.draw(bank.events[1].moves, 1, np.random.default_rng(0))[0]
    )
    one, other = bank.identify(None, reading).indistinguishable
    assert ({str(one.event), str(other.event)}, one.probability) == (
        {"line:1-2#1", "line:1-2#2"},
        other.probability,
    )


def test_other_kinds_and_the_field_response_survive_saving(tmp_path):
    network = case("case14")
    bank = gridsleuth.train(network, [2, 9], kinds="none,gen,load,split=2", response="field", **SMALL)
    masses = bank.to_frame().groupby(lambda k: bank.events[k].kind).prior.sum()
    assert masses.to_dict() == pytest.approx({"none": 0.2, "gen": 0.2, "load": 0.2, "split": 0.4})
    bank.save(tmp_path / "m")
    loaded, event = ModelBank.load(tmp_path / "m", network), gridsleuth.parse_event(network, "gen:2")
    reading = bank.features.probes.mapping(bank.sampler.draw(event.moves, 1, np.random.default_rng(0))[0])
    assert loaded.identify(None, reading).to_dict() == bank.identify(None, reading).to_dict()
    assert loaded.identify(None, reading).candidates[0].event == event
    np.testing.assert_array_equal(loaded.evaluate(samples=30).matrix, bank.confusion.matrix)


def test_generator_currents_need_no_voltage_angle():
    bank = gridsleuth.train(case("case9"), measure="generator-currents", injection_spread=0.05, **SMALL)
    assert (bank.to_dict()["reference"], bank.mean_sensitivity > 0.9) == ("ia_2_gen_1", True)


def test_failed_solves_are_counted_and_hopeless_topologies_left_out():
    network = case("case9")
    heavy = replace(network, loads=replace(network.loads, power=network.loads.power * 1.4))
    with pytest.warns(GridsleuthWarning, match="no solution: line:9-4#1"):
        bank = gridsleuth.train(heavy, [5, 7], **SMALL)
    assert (bank.left_out, len(bank.events)) == (("line:9-4#1",), 6)
    assert 0 < bank.failed["line:4-5#1"] < 200 < bank.failed["line:9-4#1"]
    assert f"{sum(bank.failed.values())} power flows had no solution" in repr(bank)


def test_workers_and_interruptions_do_not_change_the_bank(tmp_path):
    def stop(done, total):
        if done > 0.7 * total:
            raise KeyboardInterrupt

    gridsleuth.train(case("case9"), [5, 7], **SMALL).save(tmp_path / "alone")
    with pytest.raises(KeyboardInterrupt), Executor(2, resume=tmp_path) as executor:
        gridsleuth.train(case("case9"), [5, 7], executor=executor, progress=stop, **SMALL)
    with pytest.warns(GridsleuthWarning, match="resuming"), Executor(resume=tmp_path) as executor:
        gridsleuth.train(case("case9"), [5, 7], executor=executor, **SMALL).save(tmp_path / "resumed")
    alone, resumed = (read_detector(tmp_path / name).arrays for name in ("alone", "resumed"))
    assert alone.keys() == resumed.keys() >= {"knots", "covariance", "confusion"}
    for name, values in alone.items():  # a process that has just compiled its kernels rounds differently
        np.testing.assert_allclose(resumed[name], values, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("knot_counts", lambda counts: counts + 100),
        ("knots", np.zeros_like),
        ("values", np.negative),
        ("covariance", np.negative),
        ("prior", np.zeros_like),
        ("mean", np.transpose),
        ("events", lambda events: [event | {"moves": [[10**6, -1]]} for event in events]),
        ("settings", lambda _: {}),
    ],
)
def test_a_file_with_unusable_content_is_refused(tmp_path, name, change):
    path, network = tmp_path / "m", case("case14")
    bank_of("voltages").save(path)
    saved = read_detector(path)
    holder = saved.arrays if name in saved.arrays else saved.metadata
    holder[name] = change(holder[name])
    write_detector(path, "bank", network, saved.channels, saved.arrays, saved.metadata)
    with pytest.raises(InputError, match="damaged"):
        ModelBank.load(path, network)


def test_the_commands_train_and_identify(run, tmp_path):
    model, table = tmp_path / "case14.model", tmp_path / "readings.csv"
    flags = [
        "--samples",
        400,
        "--events",
        "none,line:4-5, line:2-3,split:4/7#1,9#1",
        "--resume",
        tmp_path / "kept",
    ]
    code, out, _ = run(
        "train", "case14", "--pmus", "4,6,9", "--reference-pmu", 9, "--out", model, "--json", *flags
    )
    assert (code, json.loads(out)["topologies"], json.loads(out)["reference"]) == (0, 4, "va_9")
    assert not list((tmp_path / "kept").iterdir())
    names = ["line:2-3#1", "none", "line:4-5#1"]
    pd.DataFrame([{"case": name, "state": "after"} | reading_of(name) for name in names]).to_csv(
        table, index=False
    )
    for method in (["--method", "bank"], []):
        code, out, _ = run("identify", "case14", table, "--model", model, "--json", "--top", 1, *method)
        assert [c["event"] for line in out.splitlines() for c in json.loads(line)["candidates"]] == names
    assert "needs a model" in run("identify", "case14", table, "--method", "bank")[2]
    code, _, error = run("identify", "case30", table, "--model", model)
    assert (code, "another network" in error) == (2, True)
    with pytest.raises(InputError, match="another network"):
        gridsleuth.build_method(
            "bank", edited(case("case14"), "branches", 0, tap=0.9), ["va_4"], model=bank_of()
        )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--pmus"),
        ("--pmus 99", "no bus 99"),
        ("--pmus 1 --measure voltages", "read the same"),
        ("--pmus 4 --method magic", "not a method"),
        ("--pmus 4 --machines m.csv", "no such option"),
        ("--pmus 4 --injection-spread nan", "--injection-spread"),
        ("--pmus 4 --samples 5", "--samples"),
        ("--pmus 4 --reference-pmu 5", "no angle is measured"),
        ("--pmus 4 --events none", "nothing to tell apart"),
        ("--pmus 4 --kinds none", "no event"),
        ("--pmus 4 --jobs 0", "--jobs"),
        ("--pmus 4 --out absent/m", "cannot write"),
    ],
)
def test_bad_flags_get_one_message_and_no_file(run, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    code, out, error = run("train", "case9", "--out", "m", "--no-resume", *flags.split())
    assert (code, out, list(tmp_path.iterdir())) == (2, "", [])
    assert message in error


def test_the_papers_three_pmus(shared):
    network = gridsleuth.read_network(shared / "networks" / "glover37.m")
    bank = gridsleuth.train(network, [31, 40, 44], measure="voltages", samples=2000, test_samples=200)
    assert (len(bank.events), len(bank.features)) == (58, 3)
    assert 0.14 < bank.mean_sensitivity < 0.19
    for row in range(0, 58, 6):
        readings = bank.sampler.draw(bank.events[row].moves, 1000, np.random.default_rng(row + 1))
        z = bank.copulas.tables(np.arange(3)).scores(bank.features.values(readings, np.arange(3))[None])[0][
            row
        ]
        assert stats.kstest(z, "norm", axis=1).statistic.max() < 0.07
