"""Workers that are processes of this machine.

They are spawned on every system, as Windows requires. Each has a pipe of its own, so that the death of one
shows which task it held and leaves the others running.
"""

import multiprocessing
import os
import signal
from collections import Counter, deque
from collections.abc import Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

from gridsleuth.model.errors import InputError
from gridsleuth.parallel.tasks import Task, lost_worker, perform_packed

ATTEMPTS = 2
MOST_JOBS = 60  # Windows waits on at most 63 handles


def _serve(pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    os.environ["GRIDSLEUTH_THREADS"] = "1"
    with suppress(EOFError, OSError):  # the parent has gone
        pipe.send_bytes(b"")
        while True:
            pipe.send_bytes(perform_packed(*pipe.recv()))


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,), daemon=True)
        self.process.start()
        theirs.close()
        self.started, self.token = False, ""
        self.task: Task | None = None

    def give(self, token: str, packed_job: bytes, task: Task) -> None:
        self.task = task
        with suppress(OSError):  # a dead worker shows when its reply is read
            self.pipe.send((token, b"" if token == self.token else packed_job, task))
        self.token = token

    def reply(self) -> bytes | None:
        try:
            return self.pipe.recv_bytes()
        except (EOFError, OSError):
            return None

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


class LocalWorkers:
    def __init__(self, count: int) -> None:
        self.count, self._workers = count, list[_Worker]()

    def run(
        self, token: str, packed_job: bytes, tasks: Sequence[Task]
    ) -> Generator[tuple[Task, bytes], None, None]:
        """Each task with its reply, as they finish."""
        waiting, deaths, workers = deque(tasks), Counter[str](), self._workers
        try:
            while left := len(waiting) + sum(worker.task is not None for worker in workers):
                workers += [_Worker() for _ in range(min(self.count, left) - len(workers))]
                for worker in workers:
                    if waiting and worker.started and worker.task is None:
                        worker.give(token, packed_job, waiting.popleft())
                ready = wait([worker.pipe for worker in workers], 0.5)  # Windows sees Ctrl-C only in between
                for worker in [worker for worker in workers if worker.pipe in ready]:
                    reply, task, worker.task = worker.reply(), worker.task, None
                    if reply is None:
                        self._bury(worker)
                    worker.started = True
                    if task is None:
                        continue
                    deaths[task.name] += reply is None
                    if reply is None and deaths[task.name] < ATTEMPTS:
                        waiting.appendleft(task)
                    else:
                        yield task, reply or lost_worker()
        except BaseException:
            self.close()
            raise

    def _bury(self, worker: _Worker) -> None:
        worker.stop()
        self._workers.remove(worker)
        if not worker.started:
            remedy = 'Use one job. A script must start its work under `if __name__ == "__main__":`.'
            raise InputError("a worker process could not start", remedy, place="--jobs")

    def close(self) -> None:
        while self._workers:
            self._workers.pop().stop()
