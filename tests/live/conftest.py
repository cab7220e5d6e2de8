import logging
from dataclasses import dataclass

import numpy as np
import pytest

import gridsleuth
from gridsleuth.formats.c37118.outgoing import Outgoing
from gridsleuth.live.health import microseconds_of

EVENTS = [(5.0, "line:3-4#1"), (16.0, "line:16-21#1")]


@dataclass
class Scene:
    """A simulated recording: an unmetered line opens, and then a metered one."""

    network: gridsleuth.Network
    recording: gridsleuth.Recording

    def __post_init__(self):
        self.names = [column.name for column in self.recording.columns]
        self.frames = self.recording.read()
        self.times = microseconds_of(self.recording.start) + np.rint(self.frames.offsets * 1e6).astype(
            np.int64
        )
        self.events = [name for _, name in EVENTS]

    def stream(self, start_s=0, end_s=99, buses=None, stream=1, shift_s=0):
        """A configuration and its data frames."""
        kept = [k for k, name in enumerate(self.names) if buses is None or int(name.split("_")[1]) in buses]
        outgoing = Outgoing(self.network, [self.names[k] for k in kept], 30, stream=stream)
        rows = (self.frames.offsets >= start_s) & (self.frames.offsets < end_s)
        return outgoing.configuration, outgoing.encode(
            self.times[rows] + shift_s * 10**6, self.frames.values[rows][:, kept]
        )


@pytest.fixture(scope="session")
def scene():
    network = gridsleuth.read_network("case39")
    channels = gridsleuth.pmu_channels(network, [2, 6, 10, 16, 23])
    return Scene(network, gridsleuth.simulate_recording(network, channels, EVENTS, seconds=26))


@pytest.fixture
def logged(caplog):
    """The messages of the log records with a given event name."""
    caplog.set_level(logging.INFO, "gridsleuth.live")
    return lambda event: [r.getMessage() for r in list(caplog.records) if getattr(r, "event", "") == event]
