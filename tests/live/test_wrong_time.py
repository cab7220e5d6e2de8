"""A wrong clock must not blind the monitor, and a monitor that drops most frames must say so."""

import json
from dataclasses import replace
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from c37118_tools import START, device, running, sends, wait_until
from watching import edited, finals, named, watch

import gridsleuth
from gridsleuth.formats.c37118 import decode_data, encode_data
from gridsleuth.live.alignment import Aligner, Block
from gridsleuth.live.clock import ClockGuard
from gridsleuth.live.ledger import USED, Ledger
from gridsleuth.live.pace import Pace
from gridsleuth.live.repeats import EarlierRun
from gridsleuth.live.store import Store
from gridsleuth.web.board import Board
from gridsleuth.web.metrics import metrics

pytestmark = pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")
SECOND, YEARS_S = 10**6, 385_978_496


def shifted(scene, rows, by_s, end_s=15):
    def shift(readings):
        readings.times[rows] += by_s * SECOND

    configuration, frames = scene.stream(0, end_s)
    return configuration, edited(configuration, frames, shift)


def run(scene, stream, **options):
    with device(sends(*stream)) as url:
        heard, status = watch(scene.network, url, **options)
    return finals(heard), status


@pytest.mark.parametrize("by_s", [YEARS_S, 8, -YEARS_S])
def test_stray_stamps_cost_only_their_frames_and_leave_the_offset_right(scene, by_s):
    (finding,), status = run(scene, shifted(scene, slice(60, 70), by_s))
    assert (named([finding]), finding.offset_s) == (scene.events[:1], pytest.approx(5, abs=0.1))
    assert (status.counters["frames"], status.counters["mistimed_frames"], status.dropping) == (440, 10, None)


@pytest.mark.parametrize("rows", [slice(30, None), slice(30, 105)])
def test_a_lasting_jump_forward_moves_the_time_and_not_the_offset(scene, logged, rows):
    (finding,), _ = run(scene, shifted(scene, rows, 7200))
    assert (named([finding]), finding.offset_s) == (scene.events[:1], pytest.approx(5, abs=0.01))
    stamped_s = (finding.time - scene.recording.start).total_seconds()
    assert stamped_s == pytest.approx(5 + 7200 * (rows.stop is None), abs=0.01)
    assert "forward by 7,200.0 s" in logged("clock_jump")[0]


@pytest.mark.parametrize(
    ("speed", "jump_s", "pause_s", "delay_s", "leap_s"),
    [
        (1, 18, 0, 0, 18),
        (1, 3600, 60, 0, 3600),
        (1, 0, 60, 0, 0),
        (1, 0, 60, 60, 0),  # a stalled link delivers its old frames along with the first new ones
        (20, 0, 60, 0, 0),  # a recording with a gap, replayed fast
    ],
)
def test_a_jump_is_told_from_a_gap_by_the_arrivals(speed, jump_s, pause_s, delay_s, leap_s):
    pace, leaps, true_s = Pace(), [], np.arange(3000) / 50
    true_s[1500:] += pause_s
    times = START + np.rint((true_s + jump_s * (np.arange(3000) >= 1500)) * SECOND).astype(np.int64)
    for first in range(0, 3000, 5):
        arrived = 100 + true_s[first + 4] / speed + delay_s * (1450 <= first < 1500)
        leaps += [(first + row, leap / SECOND) for row, leap in pace.leaps(times[first : first + 5], arrived)]
    assert leaps == [(1500, pytest.approx(leap_s, abs=0.01))] * bool(leap_s)


def test_a_repair_of_the_time_base_is_logged_once(scene, logged):
    configuration, frames = scene.stream(0, 15)
    (finding,), status = run(scene, (replace(configuration, time_base=4_166_667), frames))
    assert (named([finding]), finding.offset_s) == (scene.events[:1], pytest.approx(5, abs=0.01))
    assert status.counters["mistimed_frames"] == 0
    assert ["does not fit its TIME_BASE of 4,166,667" in line for line in logged("time_repaired")] == [True]


def test_readings_from_the_future_have_no_negative_age(scene, tmp_path, logged):
    for shift_s in (7200, 0):
        run(scene, scene.stream(0, 4, shift_s=shift_s), store=tmp_path / "events.db")
    (line,) = logged("downtime_unchecked")
    assert "are stamped 7,20" in line


@pytest.mark.parametrize(
    ("rows", "by_s"), [(slice(-10, None), YEARS_S), (slice(40, None), 7200), (slice(40, None), 3700)]
)
def test_a_run_that_ends_in_the_future_does_not_blind_the_next(scene, tmp_path, rows, by_s):
    run(scene, shifted(scene, rows, by_s, end_s=4), store=tmp_path / "events.db")
    (finding,), status = run(scene, scene.stream(0, 15, shift_s=3600), store=tmp_path / "events.db")
    assert (named([finding]), status.counters["repeated_frames"]) == (scene.events[:1], 0)
    assert (finding.time - scene.recording.start).total_seconds() == pytest.approx(3605, abs=0.1)


def test_a_store_that_already_holds_a_future_stamp_recovers(scene, tmp_path):
    """As release 0.1.0 left it: one span, from the first frame to the stray."""
    path = tmp_path / "events.db"
    run(scene, scene.stream(0, 15), store=path)
    with Store(path, write=True) as store:
        first, last = (checkpoint := store.checkpoint()).span
        store.commit([], replace(checkpoint, span=(first, last + YEARS_S * SECOND)))
    found, _ = run(scene, scene.stream(), store=path)
    assert (named(found), found[0].explained) == (scene.events[1:], True)
    with Store(path) as store:
        assert store.checkpoint().span[1] <= scene.times[-1]


@pytest.mark.parametrize(
    ("last_s", "findings_s", "start_s", "until_s"),
    [
        (600, [], 0, 600),  # the same recording again
        (600, [], 590, 600),  # a concentrator sends its buffer again
        (600, [], 601, None),
        (600, [], 300, None),
        (600, [400], 300, 600),
        (YEARS_S, [], 3600, None),
        (YEARS_S, [YEARS_S], 3600, None),
        (YEARS_S, [20, 400], 0, 410),
        (YEARS_S, [20, 400], 420, None),
    ],
)
def test_what_counts_as_a_repeat_of_an_earlier_run(last_s, findings_s, start_s, until_s):
    earlier = EarlierRun(START, START + last_s * SECOND, [START + time * SECOND for time in findings_s])
    assert earlier.repeated_until(START + start_s * SECOND) == (until_s and START + until_s * SECOND)


def test_an_earlier_runs_times_are_skipped_for_thirty_seconds_at_most():
    aligner, scanned = Aligner(0.2), []
    aligner.earlier = EarlierRun(START, START + 600 * SECOND)
    for second in range(40):
        aligner.add(0, Block(np.array([START + second * SECOND]), np.ones((1, 1)), [0], second), 1, SECOND)
        scanned += ((aligner.release(second, 1)[0] - START) // SECOND).tolist()
    assert scanned == list(range(31, 40))


@pytest.mark.parametrize("seed", range(40))
def test_the_guard_passes_every_true_stamp_and_no_stray_however_they_arrive(seed):
    rng, period = np.random.default_rng(seed), 20_000
    times = (START if seed % 4 else 5 * SECOND) + period * np.arange(1000)  # some count from 1970
    is_stray = np.zeros(1000, bool)
    for first in range(150, 900, 150):
        is_stray[rows := slice(first, first + rng.integers(1, 99))] = True
        times[rows] += rng.choice([5, 60, 7200, YEARS_S]) * SECOND
    guard, passed = ClockGuard(period), []
    for rows in np.split(np.arange(1000), np.unique(rng.integers(1, 1000, rng.integers(1, 400)))):
        passed += guard.filter(times[rows], rows[:, None], rows[-1] / 50 * (seed % 2))[1][:, 0].tolist()
    assert passed == np.flatnonzero(~is_stray).tolist()
    assert guard.rejected.total() == is_stray.sum()


def test_a_gap_that_the_arrivals_bear_out_is_believed_at_once():
    for arrived, count in ((60.0, 5), (0.1, 0)):
        guard, times = ClockGuard(20_000), START + 20_000 * np.arange(5)
        guard.filter(times, np.ones((5, 1)), 0.0)
        assert len(guard.filter(times + 60 * SECOND, np.ones((5, 1)), arrived)[0]) == count


def test_a_stream_full_of_gaps_loses_nothing_when_it_comes_at_once():
    guard, times = ClockGuard(20_000), START + 20_000 * np.flatnonzero(np.arange(1000) % 70 < 20)
    passed = [guard.filter(part, part[:, None], 0.0)[0] for part in np.array_split(times, 37)]
    assert np.array_equal(np.concatenate([*passed, guard.finish()[0]]), times)


def misfit(time_base):
    """From after the first frames, on which the decoder would have repaired it."""

    def spoil(scene, configuration, frames):
        stated = replace(configuration, time_base=time_base)
        return stated, encode_data(stated, decode_data(configuration, b"".join(frames[:3]))) + frames[3:]

    return spoil


def stuck(scene, configuration, frames):
    return configuration, frames[:30] + edited(configuration, frames, lambda r: r.times.fill(scene.times[29]))


def corrupt(scene, configuration, frames):
    return configuration, [frame[:-1] + bytes([frame[-1] ^ bool(k % 4)]) for k, frame in enumerate(frames)]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (misfit(4_166_667), "FRACSEC does not fit TIME_BASE and DATA_RATE"),
        (misfit(1_600_000), "FRACSEC does not fit TIME_BASE and DATA_RATE"),
        (misfit(59_605), "FRACSEC does not fit TIME_BASE and DATA_RATE"),
        (stuck, "already dealt with"),
        (corrupt, "bad checksum"),
    ],
)
def test_a_monitor_that_drops_most_frames_says_why_everywhere(scene, logged, spoil, words):
    def script(link):
        sends(*spoil(scene, *scene.stream(0, 4)))(link)
        link.wait_for_close()

    opener = build_opener(ProxyHandler({}))
    with device(script) as url:
        monitor = gridsleuth.Monitor(scene.network, url, timeout_s=60)
        with gridsleuth.Dashboard(monitor) as dashboard, running(monitor):
            wait_until(lambda: any(words in line for line in logged("dropping_frames")))
            with pytest.raises(OSError, match="503") as refusal:
                opener.open(f"{dashboard.url}health")
            assert words in json.load(refusal.value)["reason"]
            view, status = Board(monitor).view(), monitor.status()
    assert words in view["stale"] and words in view["parts"]["tiles"]
    assert {pmu["state"] for pmu in status.pmus} == {"dropped"}
    assert "\ngridsleuth_stale 1.0\n" in metrics(status)


def test_one_dropped_stream_of_several_is_named_and_recovers(logged):
    ledger = Ledger()
    for stream, rate_hz in (("north", 60), ("south", 30)):
        ledger.open(stream, stream, rate_hz)
    for fate in ("late_frames", USED):
        for _ in range(6):
            ledger.count("north", USED, 60)
            ledger.count("south", fate, 30)
            ledger.judge()
        assert (bool(ledger.dropping("south")), ledger.dropping("north"), ledger.dropping()) == (
            fate != USED,
            None,
            None,
        )
    assert [line[:6] for line in logged("dropping_frames") + logged("using_frames")] == ["south:"] * 2


def test_a_leap_second_and_doubled_frames_are_not_most():
    for rounds in ([(30, 0)] * 3 + [(0, 30), (30, 0)], [(1, 0), (0, 1), (0, 1), (1, 0)] * 200):
        ledger = Ledger()
        ledger.open(0, "only", 30)
        for used, repeated in rounds:
            ledger.count(0, USED, used)
            ledger.count(0, "repeated_frames", repeated)
            ledger.judge()
            assert ledger.dropping() is None
