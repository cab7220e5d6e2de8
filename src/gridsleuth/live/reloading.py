"""Noticing that the network file has been replaced by a newer state estimate."""

import hashlib
import threading
from dataclasses import fields
from pathlib import Path

import numpy as np

from gridsleuth.formats.networks import read_network
from gridsleuth.live import logs
from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network
from gridsleuth.physics.power_flow import solve_power_flow

POLL_S = 0.5
LEAST_SHARE = 0.8  # of each kind of element; a file that is cut short between two sections can still be read
_TABLES = ("buses", "branches", "generators", "loads", "shunts")
_NOT_DIGESTED = (
    "section_group",
)  # stores hold digests from before this column, and resume only if theirs recurs


def digest(network: Network) -> str:
    """The same for the same model, wherever its file is and whenever it was saved."""
    summary = hashlib.sha256()
    for table in (getattr(network, name) for name in _TABLES):
        for column in (
            getattr(table, field.name) for field in fields(table) if field.name not in _NOT_DIGESTED
        ):
            summary.update(repr(column.tolist()).encode() if column.dtype == object else column.tobytes())
    return summary.hexdigest()[:16]


def check_successor(old: Network, new: Network) -> None:
    """Raises unless `new` is a whole model of the same grid, on the same per-unit bases."""
    for name in _TABLES[:4]:
        before, after = len(getattr(old, name)), len(getattr(new, name))
        if after < LEAST_SHARE * before - 1:
            cause = f"it has {after:,} {name} in place of {before:,}, so it may be cut short"
            raise InputError(cause, "If it is whole, restart the monitor.", new.source)
    _, i, j = np.intersect1d(old.buses.number, new.buses.number, return_indices=True)
    same_levels = np.allclose(old.buses.base_kv[i], new.buses.base_kv[j], equal_nan=True)
    if old.base_mva != new.base_mva or not same_levels:
        raise InputError(
            "its base MVA or a base voltage differs", "Restart the monitor to use it.", new.source
        )


class NetworkWatcher(threading.Thread):
    """Reads and solves a changed file in its own thread, once the file has stopped changing."""

    def __init__(self, network: Network, response: str, stop: threading.Event) -> None:
        super().__init__(name="gridsleuth network", daemon=True)
        self.path, self.response, self._stopping = Path(network.source), response, stop
        self.rejected, self.last_error = 0, ""
        self._first, self._lock = network, threading.Lock()
        self._newer: Network | None = None
        self._read = self._stamp()

    def _stamp(self) -> tuple[int, int, int] | None:
        try:
            status = self.path.stat()
        except (OSError, ValueError):
            return None  # a case name; or on Windows, the moment between two steps of a replacement
        return status.st_mtime_ns, status.st_size, status.st_ino

    def take(self) -> Network | None:
        with self._lock:
            newer, self._newer = self._newer, None
        return newer

    def reject(self, error: Exception) -> None:
        self.rejected, self.last_error = self.rejected + 1, str(error)
        logs.error("network_rejected", f"keeping the old model: {error}", file=str(self.path))

    def run(self) -> None:
        seen = self._read
        while not self._stopping.wait(POLL_S):
            before, seen = seen, self._stamp()
            if seen is not None and seen == before and seen != self._read:
                self._load(seen)

    def _load(self, stamp: tuple[int, int, int]) -> None:
        try:
            self.path.open("rb").close()
        except PermissionError as error:  # on Windows its writer still has it; try again
            if str(error) != self.last_error:
                self.reject(error)
            return
        except OSError:
            pass
        self._read = stamp
        try:
            network = read_network(str(self.path))
            check_successor(self._first, network)
            solve_power_flow(network, self.response)
        except Exception as error:  # whatever is in the file, the monitor goes on
            self.reject(error)
            return
        if self._stamp() == stamp:
            with self._lock:
                self._newer, self.last_error = network, ""
