"""Work on several cores, in ways whose results do not depend on how many there are."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numpy as np

from gridsleuth.model.arrays import Ints

MOST_LANES = 8

Item = TypeVar("Item")
Made = TypeVar("Made")


def in_lanes(run: Callable[[Ints], None], items: int, least_per_lane: float) -> None:
    """Call `run` with the positions of each lane's items. `least_per_lane` is what makes a thread worth waking."""
    lanes = min(items, max(int(items / least_per_lane), 1))
    lanes = lanes if lanes < 2 else min(lanes, _cores())
    others = [_pool(os.getpid()).submit(run, np.arange(lane, items, lanes)) for lane in range(1, lanes)]
    if lanes:
        run(np.arange(0, items, lanes))
    for other in others:
        other.result()


def map_in_lanes(work: Callable[[Item], Made], items: Sequence[Item], least_per_lane: float) -> list[Made]:
    made: dict[int, Made] = {}
    in_lanes(
        lambda chosen: made.update({k: work(items[k]) for k in chosen.tolist()}), len(items), least_per_lane
    )
    return [made[k] for k in range(len(items))]


def read_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """The same items, with the next one being made on another core while this one is used."""
    with ThreadPoolExecutor(1, "gridsleuth-reader") as reader:
        coming = reader.submit(lambda: next(items, None))
        while (item := coming.result()) is not None:
            coming = reader.submit(lambda: next(items, None))
            yield item


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cores() -> int:
    asked = os.environ.get("GRIDSLEUTH_THREADS", "")
    return min(max(int(asked), 1) if asked.isdigit() else usable_cores(), MOST_LANES)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One per process, because threads do not survive a fork."""
    return ThreadPoolExecutor(MOST_LANES, "gridsleuth")
