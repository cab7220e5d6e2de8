"""Simulate the demo's recording with TOPS, and write it with its model into the package.

After `make simulator`, run `python -m benchmarks.demo_recording` with the simulator's own Python. It prints
what truly happened.
"""

import warnings
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from .accuracy.simulator.grid import Grid
from .accuracy.simulator.models import roughened
from .accuracy.simulator.networks import power_flow, write_case
from .accuracy.simulator.scenarios import Script
from .accuracy.simulator.sensors import measure
from .accuracy.simulator.trajectory import integrate

FOLDER = Path(__file__).parents[1] / "src" / "gridsleuth" / "examples"
TRIPPED, RECLOSED, WRONGLY_OPEN = "3115-3245#1", "3100-3359#1", "5101-5501#1"
TRIP_S, OPENING_S, LOSS_S, LENGTH_S = 8, 20, 34, 44
FAULT_S, FAULT_PLACE, VOLTAGE_LEFT, DEAD_TIME_S = 0.1, 0.15, 0.5, 0.8
LOAD_BUS, SHARE_LOST = 5610, 0.4
DISPATCH_ERROR, IMPEDANCE_ERROR = 0.03, 0.02  # of the model: one standard deviation


def branch(g, name):
    return next(k for k in range(len(g.ends)) if g.branch_name(k) == name)


def script_of(g):
    s, faulted = Script(g, g.rng("demo"), "", set()), branch(g, RECLOSED)
    s.length_s = LENGTH_S
    for time_s, *action in (
        (TRIP_S, "switch", branch(g, TRIPPED), False),
        (OPENING_S - FAULT_S, "fault", faulted, FAULT_PLACE, VOLTAGE_LEFT, 80),
        (OPENING_S, "clear"),
        (OPENING_S, "switch", faulted, False),
        (OPENING_S + DEAD_TIME_S, "switch", faulted, True),
        (LOSS_S, "scale_load", int(np.searchsorted(g.number, LOAD_BUS)), 1 - SHARE_LOST),
    ):
        s.act(*action, step=round(time_s * g.rate))
    return s


def main():
    warnings.simplefilter("ignore", DeprecationWarning)  # TOPS uses numpy.core
    g = Grid("nordic44", 0)
    run = integrate(g, script_of(g), g.rng("demo", "ambient"))
    recording = measure(g, run.phasors, g.rng("demo", "sensors"))
    pq.write_table(recording, FOLDER / "nordic44.parquet", compression="zstd")
    model = roughened(g.net, g.rng("demo", "model"), DISPATCH_ERROR, IMPEDANCE_ERROR)
    model["branch"][branch(g, WRONGLY_OPEN), 10] = 0
    write_case(power_flow(model), FOLDER / "nordic44.m")
    lost_mw = SHARE_LOST * run.before["load"][np.searchsorted(g.number, LOAD_BUS)].real
    print(f"The model lacks close:{WRONGLY_OPEN}.")
    print(f"{TRIP_S} s: line:{TRIPPED}")
    print(f"{OPENING_S} s: reclose:{RECLOSED}={DEAD_TIME_S}, after a fault of {FAULT_S} s")
    print(f"{LOSS_S} s: injection:{LOAD_BUS}={lost_mw:.0f}")


if __name__ == "__main__":
    main()
