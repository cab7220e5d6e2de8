"""HiGHS, without its prints. Some builds write a debugging line to standard output, where results go."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock
from typing import Any

from scipy.optimize import milp

from gridsleuth.model.arrays import Floats

STANDARD_OUTPUT = 1
_ONE_AT_A_TIME = Lock()


@contextmanager
def _silenced() -> Iterator[None]:
    flush = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush
    try:
        kept = os.dup(STANDARD_OUTPUT)
    except OSError:  # a program with no console
        yield
        return
    flush(None)
    null = os.open(os.devnull, os.O_WRONLY)
    os.dup2(null, STANDARD_OUTPUT)
    try:
        yield
    finally:
        flush(None)  # C would otherwise hold the line until the program ends
        os.dup2(kept, STANDARD_OUTPUT)
        os.close(kept)
        os.close(null)


def quiet_milp(costs: Floats, **problem: Any) -> Any:
    with _ONE_AT_A_TIME, _silenced():
        return milp(costs, **problem)
