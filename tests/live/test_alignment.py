import numpy as np
from c37118_tools import START
from hypothesis import given
from hypothesis import strategies as st

from gridsleuth.live.alignment import Aligner, Block

PERIOD = 20_000


def add(aligner, lane, frames, at, pmus=1, off=0):
    frames = np.array(frames)
    aligner.add(
        lane, Block(START + frames * PERIOD + off, frames[:, None] * 1.0, np.array([lane]), at), pmus, PERIOD
    )


def released(aligner, now, **options):
    return np.nan_to_num(aligner.release(now, 2, **options)[1], nan=-1).tolist()


def test_a_time_waits_for_the_slower_stream_but_not_for_ever():
    aligner = Aligner(0.2)
    add(aligner, 0, [0, 1, 2], 0.0, pmus=2)
    add(aligner, 1, [0], 0.05, off=-3)
    assert released(aligner, 0.1) == [[0, 0]]
    add(aligner, 1, [1], 0.15, off=3)
    assert released(aligner, 0.19) == [[1, 1]]
    assert released(aligner, 0.21) == [[2, -1]]
    add(aligner, 1, [2], 0.25)
    assert (released(aligner, 0.3), aligner.ledger.totals()["late_frames"]) == ([], 1)


def test_a_closed_stream_is_not_waited_for():
    aligner = Aligner(10)
    add(aligner, 0, [0, 1], 0.0)
    add(aligner, 1, [0], 0.0)
    aligner.close(1)
    assert released(aligner, 0.0) == [[0, 0], [1, -1]]


def test_a_small_stream_with_a_wrong_clock_does_not_make_the_rest_late():
    for off in (3600 * 10**6, -3600 * 10**6, -START):
        aligner, rows = Aligner(0.2), []
        for frame in range(300):
            add(aligner, 0, [frame], frame / 10, pmus=5)
            add(aligner, 1, [frame], frame / 10, off=off)
            rows += released(aligner, frame / 10)
        assert rows[:290] == [[frame, -1] for frame in range(290)]
        assert sum(aligner.ledger.totals().values()) > 150


def test_the_others_go_on_when_the_leading_stream_stalls():
    aligner = Aligner(0.2)
    add(aligner, 0, [0], 0.0, pmus=5)
    add(aligner, 1, [0, 1], 0.0)
    assert released(aligner, 0.3) + released(aligner, 0.32) == [[0, 0], [-1, 1]]


def test_a_repeat_is_passed_over_until_it_looks_like_a_clock_that_was_set_back():
    aligner = Aligner(0.2)
    add(aligner, 0, range(5000), 0.0)
    assert len(released(aligner, 0.0)) == 5000
    add(aligner, 0, [0, 1], 1.0)
    assert (released(aligner, 1.0), aligner.ledger.totals()["repeated_frames"]) == ([], 2)
    add(aligner, 0, [2], 40.0)
    assert released(aligner, 40.0) == [[2, -1]]


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(1, 9)), max_size=30))
def test_within_the_wait_the_order_of_arrival_does_not_matter(turns):
    aligner, sent, rows = Aligner(1.0), [0, 0], []
    for k, (lane, count) in enumerate([(0, 1), (1, 1), *turns]):
        add(aligner, lane, range(sent[lane], sent[lane] + count), k / 100)
        sent[lane] += count
        rows += released(aligner, k / 100) if k else []
    rows += released(aligner, 0.5, everything=True)
    assert rows == [[frame if frame < count else -1 for count in sent] for frame in range(max(sent))]
