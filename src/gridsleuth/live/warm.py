"""Compiling the kernels before the first disturbance needs them."""

import warnings
from functools import cache

import numpy as np

from gridsleuth.model.channels import pmu_channels
from gridsleuth.model.elements import Branches, Buses, Generators, Loads, Shunts
from gridsleuth.model.network import Network
from gridsleuth.settings import Settings
from gridsleuth.simulation.recordings import simulate_recording
from gridsleuth.tracking.scanner import Scanner


@cache
def warm_up(response: str) -> None:
    """Scans a double outage on a small grid. It takes a minute once after installing, and then a second."""
    ends = np.array([[0, 0, 0, 0, 1, 1, 2, 3], [1, 2, 3, 4, 2, 4, 3, 4]])
    network = Network(
        buses=Buses(number=np.arange(1, 6), is_slack=np.arange(5) == 0),
        branches=Branches(from_bus=ends[0], to_bus=ends[1], impedance=0.01 + 0.02j * np.arange(3, 11)),
        generators=Generators(bus=np.array([0, 1]), power=np.array([1.2 + 0j, 0.6])),
        loads=Loads(bus=np.array([2, 3, 4]), power=np.array([0.5, 0.6, 0.7]) * (1 + 0.2j)),
        shunts=Shunts(bus=np.array([3]), admittance=np.array([0.05j])),
    )
    settings = Settings(response=response)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        events = [(2.0, "line:1-4+line:2-5")]
        recording = simulate_recording(network, pmu_channels(network, [1, 3]), events, settings, seconds=5)
        scanner = Scanner(network, recording.columns, settings, provisional=True)
        scanner.feed(recording.read())
        scanner.finish()
