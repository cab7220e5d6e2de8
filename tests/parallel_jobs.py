"""Jobs for the executor's tests, in a module that workers can import."""

import os
import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from gridsleuth.model.errors import InputError, warn


def draw(item, rng):
    if item == "unreadable":
        raise InputError("this is not a recording", "Export it again.", place="line 3")
    if item == "fatal":
        os._exit(1)
    if item == "odd":
        warn("a column was ignored")
    return {"numbers": rng.normal(size=(2, 3)), "inverse": 1 / len(item)}


def contents(path, _):
    return path.read_text()


@dataclass(frozen=True)
class Stalling:
    """Whoever gets item 5 first leaves its process id in `folder`, and hangs."""

    folder: str

    @cached_property
    def set_up(self):
        return f"{os.getpid()} {time.monotonic_ns()}"

    def __call__(self, item, rng):
        marker = Path(self.folder, "stalled")
        if item == 5 and not marker.exists():
            Path(self.folder, "draft").write_text(str(os.getpid()))
            Path(self.folder, "draft").replace(marker)
            time.sleep(120)
        time.sleep(0.05)
        return [rng.random(), self.set_up]
