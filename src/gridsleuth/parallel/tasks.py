"""One task, as every kind of worker runs it."""

import hashlib
import pickle
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from gridsleuth.model.errors import GridsleuthWarning, InputError
from gridsleuth.parallel.values import decode, encode

Job = Callable[[Any, np.random.Generator], Any]


class Task(NamedTuple):
    name: str
    item: Any
    seed: int

    def generator(self) -> np.random.Generator:
        """Set by the run's seed and the task's name, and so not by who runs it or when."""
        key = hashlib.sha256(self.name.encode(errors="surrogatepass")).digest()
        return np.random.default_rng([self.seed, int.from_bytes(key[:16])])


@dataclass(frozen=True)
class Outcome:
    """What came of a task: a `value`, or else an `error`."""

    name: str
    value: Any = None
    error: InputError | None = None
    warnings: tuple[str, ...] = ()
    resumed: bool = False

    @staticmethod
    def of(name: str, reply: bytes, resumed: bool = False) -> "Outcome":
        value, error, said = decode(reply)
        return Outcome(name, value, InputError(*error).within(name) if error else None, tuple(said), resumed)

    def result(self) -> Any:
        """The value, for a caller that cannot do without it."""
        if self.error:
            raise self.error
        return self.value


@cache
def version() -> str:
    try:
        return metadata.version("gridsleuth")
    except metadata.PackageNotFoundError:
        return "unknown"


def failure(cause: str, remedy: str = "") -> bytes:
    return encode([None, [cause, remedy], []])


def lost_worker() -> bytes:
    return failure("the process that ran this died repeatedly", "It may need more memory; try fewer workers.")


# Warning filters, thread limits and a job's own set-up belong to the whole process.
_one_at_a_time = threading.RLock()
_unpacked: dict[str, Job] = {}


def perform(job: Job, task: Task) -> bytes:
    """One BLAS thread, because the number of threads can change the rounding."""
    with _one_at_a_time, warnings.catch_warnings(record=True) as caught, threadpool_limits(1):
        warnings.simplefilter("always", GridsleuthWarning)
        try:
            value = job(task.item, task.generator())
            said = [str(warning.message) for warning in caught if warning.category is GridsleuthWarning]
            return encode([value, None, list(dict.fromkeys(said))])
        except InputError as error:
            return encode([None, error.args, []])
        except Exception as error:
            return failure(f"failed with {type(error).__name__}: {error}")


def perform_packed(token: str, packed_job: bytes, task: Task) -> bytes:
    """`perform` on a worker, which keeps its copy of the job from task to task.

    The pickle comes from the process that started the run, and never from a file.
    """
    with _one_at_a_time:
        if token not in _unpacked:
            _unpacked.clear()
            try:
                _unpacked[token] = pickle.loads(packed_job)
            except Exception as error:
                return failure(f"a worker cannot load the job ({error})", "Install the same packages on it.")
        return perform(_unpacked[token], task)
