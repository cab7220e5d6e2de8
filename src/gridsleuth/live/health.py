"""How each PMU of a stream is doing."""

import time
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from gridsleuth.formats.c37118.data import SECOND, Readings
from gridsleuth.formats.c37118.signals import TRIGGER, Quality, StreamSignals
from gridsleuth.live import logs
from gridsleuth.model.recording import some_of

FAULTS = ("bad", "dead", "unsynchronised", "frozen")
STATES = ("ok", "silent", "dropped", *FAULTS)
_STATES = np.array([*FAULTS, "ok"])
_LEAST_WINDOW = 10  # frames; a state is what most of a second shows, so that a lost frame is no news
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def moment(microseconds: int) -> datetime:
    return _EPOCH + timedelta(microseconds=microseconds)


def microseconds_of(time: datetime) -> int:
    """A time with no zone is in UTC."""
    return (time.replace(tzinfo=time.tzinfo or UTC) - _EPOCH) // timedelta(microseconds=1)


def iso(microseconds: int | None) -> str | None:
    return None if microseconds is None else moment(microseconds).isoformat(timespec="microseconds")


class Health:
    def __init__(self, source: str, signals: StreamSignals, buses: list[list[int]]) -> None:
        self.source, self.signals, self.buses = source, signals, buses
        self.frames = self._window_frames = 0
        self._counts, self._window = np.zeros((2, len(FAULTS) + 1, len(signals.devices)), np.int64)
        self._states = np.full(len(signals.devices), "ok", _STATES.dtype)
        self._has_spoken = np.zeros(len(signals.devices), bool)  # in this window
        self._previous = np.full((2, 1, len(signals.configuration.layout.scale)), np.nan)
        self._last_time: int | None = None
        self._heard, self._delay_s = time.monotonic(), 0.0

    def record(self, readings: Readings, quality: Quality, arrived: float) -> None:
        same = np.ones(readings.magnitude.shape, bool)
        for previous, part in zip(self._previous, (readings.magnitude, readings.angle), strict=True):
            same[:1] &= part[:1] == previous
            same[1:] &= part[1:] == part[:-1]
            previous[:] = part[-1]
        frozen, trigger = self.signals.all_phasors(same) & ~quality.dead, readings.status & TRIGGER != 0
        counts = np.sum([quality.flagged, quality.dead, quality.untimed, frozen, trigger], axis=1)
        absent = self.signals.all_phasors(np.isnan(readings.magnitude) & np.isnan(readings.angle))
        self._has_spoken |= ~absent.all(axis=0)
        self._counts += counts
        self._window += counts
        self.frames += len(readings.times)
        self._window_frames += len(readings.times)
        self._last_time, self._heard = int(readings.times[-1]), arrived
        self._delay_s = time.time() - (time.monotonic() - arrived) - self._last_time / SECOND
        if self._window_frames >= max(self.signals.configuration.rate_hz, _LEAST_WINDOW):
            self._judge()

    def _judge(self) -> None:
        prevails = 2 * self._window > self._window_frames
        prevails[-1] = True  # "trigger" is no fault, and its row stands for "ok"
        states = _STATES[prevails.argmax(axis=0)]
        states[(states == "ok") & ~self._has_spoken], self._has_spoken[:] = "silent", False
        for state in np.unique(states[states != self._states]).tolist():
            names = [
                self.signals.devices[k] for k in np.flatnonzero((states == state) & (self._states != state))
            ]
            log = logs.info if state == "ok" else logs.warning
            log("pmu_health", f"{some_of(names)}: {state}", source=self.source, pmus=names, state=state)
        self._states, self._window[:], self._window_frames = states, 0, 0

    def status(self, silent_after_s: float, dropping: str | None) -> list[dict[str, Any]]:
        """`dropping` says why most of the stream's frames are not used, if they are not."""
        configuration = self.signals.configuration
        is_silent = time.monotonic() - self._heard > max(silent_after_s, 3 / (configuration.rate_hz or 1))
        shared = {
            "dropping": dropping,
            "frames": self.frames,
            "last_time": iso(self._last_time),
            "delay_s": round(self._delay_s, 3),
        }
        return [
            {"source": self.source, "name": name, "id": station.id, "buses": list(buses)}
            | {"state": "silent" if is_silent else "dropped" if dropping and state == "ok" else state}
            | shared
            | {f"{fault}_frames": count for fault, count in zip((*FAULTS, "trigger"), counts, strict=True)}
            for name, station, buses, state, counts in zip(
                self.signals.devices,
                configuration.stations,
                self.buses,
                self._states.tolist(),
                self._counts.T.tolist(),
                strict=True,
            )
        ]
