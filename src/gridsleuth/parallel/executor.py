"""The one interface to long work."""

import pickle
import secrets
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from numbers import Integral
from os import PathLike
from pathlib import Path
from time import monotonic
from typing import Any, Self

from gridsleuth.model.errors import InputError, warn
from gridsleuth.parallel.cluster import ClusterWorkers
from gridsleuth.parallel.journal import Journal
from gridsleuth.parallel.local import MOST_JOBS, LocalWorkers
from gridsleuth.parallel.tasks import Job, Outcome, Task, perform, version
from gridsleuth.parallel.values import digest
from gridsleuth.sparse.threads import usable_cores

Progress = Callable[[int, int], None]

# Starting a process and importing NumPy and Numba in it takes about this long.
START_UP_S = 2.0


class Executor:
    """Runs `job(item, rng)` for each of many named items, with the same results wherever it does so.

    `jobs` counts local processes. With 1 the work stays in this process; with None it starts here, and spreads
    to every core if it turns out to be long. `scheduler` is the address of a Dask scheduler, to use instead.
    Finished tasks are kept in the folder `resume` until the `with` block ends without an exception.

    A job is a module's function, a `functools.partial` of one, or a dataclass with `__call__`. Each worker keeps
    one copy, so a `cached_property` does its set-up once per worker. It returns JSON values and NumPy arrays.
    Name an input file by a `Path`, so that a resumed run notices if it has changed.
    """

    def __init__(
        self, jobs: int | None = 1, scheduler: str | None = None, resume: str | PathLike[str] | None = None
    ) -> None:
        if jobs is not None and not (isinstance(jobs, Integral) and 1 <= int(jobs) <= MOST_JOBS):
            raise InputError(f"{jobs!r} is out of range", f"Give 1 to {MOST_JOBS}.", place="--jobs")
        if scheduler is not None and jobs not in (None, 1):
            raise InputError("a cluster sets its own number of workers", "Leave it out.", place="--jobs")
        if scheduler is not None and not scheduler.strip():
            raise InputError("the address is empty", "Write it like tcp://HOST:8786.", place="--scheduler")
        self.jobs, self.scheduler = jobs, scheduler
        self._journal = None if resume is None else Journal(Path(resume))
        self._workers: LocalWorkers | ClusterWorkers | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, raised: type[BaseException] | None, *_: object) -> None:
        if self._workers:
            self._workers.close()
            self._workers = None
        if self._journal and raised is None:
            self._journal.clear()

    def run(
        self, job: Job, items: Mapping[str, Any], seed: int = 0, progress: Progress | None = None
    ) -> list[Outcome]:
        """An outcome for each item, in order. A task that fails has an `error`, and the others go on."""
        return list(self.stream(job, items, seed, progress))

    def stream(
        self, job: Job, items: Mapping[str, Any], seed: int = 0, progress: Progress | None = None
    ) -> Iterator[Outcome]:
        """`run`, giving each outcome as soon as it and those before it are there."""
        tasks, journal = [Task(name, item, seed) for name, item in items.items()], self._journal
        keys, finished = dict[str, str](), dict[str, Outcome]()
        if journal:
            run_key = digest([version(), job])
            keys = {task.name: digest([run_key, task]) for task in tasks}
            finished = {name: found for name, key in keys.items() if (found := journal.read(key, name))}
        if done := len(finished):
            warn(f"resuming an interrupted run: {done} of {len(tasks)} tasks were finished")
        report = progress or (lambda *_: None)
        report(done, len(tasks))
        with closing(self._replies(job, [task for task in tasks if task.name not in finished])) as replies:
            for name in items:
                while name not in finished:
                    task, reply = next(replies)
                    finished[task.name] = Outcome.of(task.name, reply)
                    if journal and not finished[task.name].error:
                        journal.write(keys[task.name], reply)
                    done += 1
                    report(done, len(tasks))
                for message in finished[name].warnings:
                    warn(message)
                yield finished.pop(name)
            next(replies, None)  # ending it, rather than closing it, keeps the workers for the next run

    def _replies(self, job: Job, tasks: list[Task]) -> Generator[tuple[Task, bytes], None, None]:
        count = self.jobs or min(usable_cores(), MOST_JOBS)
        alone = self.scheduler is None and count == 1
        packed_job = b"" if alone else pickle.dumps(job)  # before the job holds any set-up
        here = alone or (self.scheduler is None and self.jobs is None and self._workers is None)
        done = 0
        while here and done < len(tasks):
            start = monotonic()
            yield tasks[done], perform(job, tasks[done])
            done += 1
            # The first task also pays for loading the kernels, and says little about the others.
            spent, left = monotonic() - start - START_UP_S * (done == 1), len(tasks) - done
            here = alone or left < 2 or spent * left < 3 * START_UP_S
        if done < len(tasks):
            if self._workers is None:
                self._workers = ClusterWorkers(self.scheduler) if self.scheduler else LocalWorkers(count)
            yield from self._workers.run(secrets.token_hex(8), packed_job, tasks[done:])
