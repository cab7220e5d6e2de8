import json

import numpy as np
import pandas as pd
import pytest
from oracle import case
from scipy.stats import binomtest
from simulated import events, readings, textbook

import gridsleuth
from gridsleuth.planning.study_events import EventSet, list_events
from gridsleuth.planning.study_tally import Tally, wilson

NOISE = 0.004
SETTINGS = textbook(kinds="line", noise_angle=np.degrees(NOISE), noise_magnitude=NOISE, max_events=1)


@pytest.fixture(scope="module")
def result():
    return gridsleuth.study(case("case14"), [2, 13], SETTINGS, measure="voltages", samples=20)


def nearest_fingerprint_rate(names, channels):
    """The share of noisy changes that lie nearest to their own event's."""
    pairs = [readings(case("case14"), channels, name) for name in names]
    prints = np.array([[after[c] - before[c] for c in channels] for before, after in pairs])
    prints[:, 1::2] = np.radians(prints[:, 1::2])
    noisy = prints + np.sqrt(2) * NOISE * np.random.default_rng(0).standard_normal((2000, *prints.shape))
    nearest = np.linalg.norm(noisy[:, :, None] - prints, axis=3).argmin(axis=2)
    return (nearest == np.arange(len(prints))).mean()


def test_sensitivity_and_loss_match_a_plain_classifier(result):
    names = [row.event.name for row in result.events]
    both = nearest_fingerprint_rate(names, result.channels)
    assert 0.3 < both < 0.9 and result.sensitivity.low < both < result.sensitivity.high
    for lost in result.pmu_losses:
        left = [name for name in result.channels if not name.endswith(f"_{lost.bus}")]
        assert lost.loss.low < both - nearest_fingerprint_rate(names, left) < lost.loss.high
    assert [lost.bus for lost in result.pmu_losses] == [13, 2]


def test_the_tables_agree(result):
    matrix, frame = result.confusion_matrix(), result.to_frame()
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    np.testing.assert_allclose(np.diag(matrix), frame.sensitivity)
    assert frame.sensitivity.mean() == pytest.approx(result.mean_sensitivity)
    assert result.ranks[0].share.value == pytest.approx(result.mean_sensitivity)
    assert len(result.events) + len(result.unsolved) == len(events(case("case14"), "line"))
    carried = [row.mw for row in result.blind_spots]
    assert len(carried) > 1 and carried == sorted(carried, reverse=True)
    assert result.areas[0].smallest_visible_mw == frame.mw[frame.detected >= 0.9].min()
    stated = sum(row.stated * row.trials for row in result.calibration) / result.trials
    assert stated == pytest.approx(result.mean_sensitivity, abs=0.06)


def test_twin_circuits_share_a_group_and_the_credit():
    settings = textbook(kinds="line,none", noise_angle=1e-3, noise_magnitude=1e-5, max_events=1)
    found = gridsleuth.study(
        case("case24_ieee_rts"), [15, 3, 10], settings, measure="voltages", samples=1, pmu_loss="surrogate"
    )
    rows = {row.event.name: row for row in found.events}
    first, second = rows["line:15-21#1"], rows["line:15-21#2"]
    assert first.sensitivity.value == second.sensitivity.value == 0.5
    assert found.groups[first.group - 1] == (first.event, second.event)
    assert first.detected.value == 1 and rows["none"].detected.value == 0
    assert {lost.basis for lost in found.pmu_losses} == {"surrogate"}


def test_intervals_cover():
    assert wilson(0.3, 20)[1:] == pytest.approx(binomtest(6, 20).proportion_ci(method="wilson"), abs=1e-4)
    rng = np.random.default_rng(0)
    chance, prior = rng.uniform(size=20), rng.uniform(1, 3, 20)
    listed = EventSet.given([None] * 20, prior)
    tally = Tally(listed, [{"row": k % 20, "ranks": [], "detected": 1} for k in range(200)], 1)
    estimates = [tally.mean(1.0 * (rng.random(200) < chance[tally.row])) for _ in range(500)]
    assert 0.92 < np.mean([one.low < listed.weights @ chance < one.high for one in estimates]) < 0.98


def test_a_draw_of_events_keeps_each_kinds_share():
    point, settings = gridsleuth.solve_power_flow(case("case57")), gridsleuth.Settings(kinds="line=3,split=1")
    drawn = list_events(point, None, settings, 40, 0)
    assert len(drawn.events) == 40 < drawn.listed
    assert drawn.weights @ [event.kind == "line" for event in drawn.events] == pytest.approx(0.75, abs=0.03)


def test_reconciling_once_per_task_changes_little(monkeypatch):
    def sensitivities():
        settings = gridsleuth.Settings(kinds="line")
        return (
            gridsleuth.study(case("case14"), [2, 9], settings, samples=2, pmu_loss="off")
            .to_frame()
            .sensitivity
        )

    each_time = sensitivities()
    monkeypatch.setattr("gridsleuth.planning.study.LARGE_BUSES", 0)
    moved = (sensitivities() - each_time).abs()
    assert moved.mean() < 0.05 and 0.5 < each_time.mean() <= 1
    assert moved.max() <= 0.5 and (moved > 0.1).mean() <= 0.15  # of two trials, one may fall the other way


def test_workers_change_nothing(tmp_path):
    arguments = case("case9"), [4, 8], gridsleuth.Settings(kinds="line,gen,none")
    with gridsleuth.Executor(2, resume=tmp_path) as executor:
        spread = gridsleuth.study(*arguments, samples=5, pmu_loss="off", executor=executor)
    alone = gridsleuth.study(*arguments, samples=5, pmu_loss="off")
    pd.testing.assert_frame_equal(spread.to_frame(), alone.to_frame())


@pytest.mark.parametrize(
    "flags",
    [
        ("flier", "--kinds", "line"),
        ("bank", "--training-samples", 200, "--injection-spread", 0.02),
        ("separation",),
    ],
)
def test_any_method(run, tmp_path, flags):
    common = "--pmus", "4,6,8", "--samples", 4, "--jobs", 1, "--resume", tmp_path, "--json"
    code, out, error = run("study", "case9", *common, "--method", *flags)
    assert not code, error
    record = json.loads(out)
    assert record["method"] == flags[0] and record["mean_sensitivity"] > 2 / len(record["events"])
    assert bool(record["calibration"]) == (flags[0] == "bank") and len(record["pmu_losses"]) == 3


def test_a_saved_model_brings_its_channels(tmp_path):
    gridsleuth.train(case("case9"), [4, 8], samples=200, test_samples=10).save(tmp_path / "bank")
    assert gridsleuth.study(case("case9"), model=tmp_path / "bank", samples=2).pmus == (4, 8)
    with pytest.raises(gridsleuth.InputError, match="other channels"):
        gridsleuth.study(case("case9"), [5], model=tmp_path / "bank")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_export(run, tmp_path, suffix):
    flags = "--pmus", 4, "--kinds", "line", "--samples", 1, "--no-resume", "--out", tmp_path / f"s.{suffix}"
    code, out, _ = run("study", "case9", *flags)
    tables = {path.stem: getattr(pd, f"read_{suffix}")(path) for path in tmp_path.iterdir()}
    assert not code and len(tables) == 8 and f"{tables['s'].sensitivity.mean():.3f}" in out
    assert tables["s-pmu_losses"].loss[0] == pytest.approx(tables["s"].sensitivity.mean())


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ((), "--pmus"),
        (("--pmus", 99), "99"),
        (("--pmus", 4, "--samples", 0), "--samples"),
        (("--pmus", 4, "--method", "guess"), "error: --method"),
        (("--pmus", 4, "--loss", "huber"), "error: --loss"),
        (("--pmus", 4, "--injection-spread", 0.1), "--injection-spread"),
        (("--pmus", 4, "--out", "study.txt"), ".csv"),
    ],
)
def test_bad_input(run, flags, said):
    code, out, error = run("study", "case9", "--no-resume", *flags)
    assert code == 2 and not out and said in error
