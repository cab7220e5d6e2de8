"""What the PMUs report: filtered, with noise, constant instrument errors and lost frames."""

import numpy as np
import pyarrow as pa
from scipy.signal import firwin

PAD = 8  # steps either side of a frame that the longest PMU filter reads


def decimate(grid, fine):
    """Each PMU's centred FIR, read at the frame times. The grid was at rest before the start."""
    fine = np.vstack([np.tile(fine[0], (PAD, 1)), fine])
    short = np.pad([0.25, 0.5, 0.25], PAD - 1)  # a triangle two cycles wide
    long = firwin(2 * PAD + 1, grid.fps / 3, fs=grid.rate)  # Hamming-windowed sinc, eight cycles
    cycles = grid.cycles[np.searchsorted(grid.pmus, grid.owner)]
    taps = np.where(cycles == 2, short[:, None], long[:, None])
    starts = np.arange(0, len(fine) - 2 * PAD, grid.rate // grid.fps)
    return sum(fine[starts + j] * tap for j, tap in enumerate(taps))


def measure(g, phasors, rng):
    """The recording, from the true phasors at every half cycle."""
    frames = decimate(g, phasors).astype(np.complex64)
    n = len(frames)
    t = np.arange(n) / g.fps
    offset = rng.uniform(-0.02, 0.02)
    frames = frames * np.exp(1j * (2 * np.pi * offset * t + rng.uniform(-np.pi, np.pi)))[:, None]

    def snap(x, step):
        """Round to a power of two at most `step`: exact in float32, and it compresses."""
        q = 2.0 ** np.floor(np.log2(step))
        return np.round(x / q) * q

    def phasor(x, along, degrees, step_a):
        along = np.maximum(along, 2e-4)
        across = np.maximum(np.radians(degrees) * abs(x), 2e-4)
        noise = along * rng.normal(size=n) + 1j * across * rng.normal(size=n)
        x = x + noise * np.exp(1j * np.angle(x))
        x = x * (1 + rng.uniform(-0.003, 0.003)) * np.exp(1j * np.radians(rng.uniform(-0.2, 0.2)))
        angle = snap(np.degrees(np.angle(x)), step_a)
        return snap(abs(x), along.min() / 2), np.where(angle <= -180, 180.0, angle)

    start = np.datetime64("2025-01-01", "us") + np.timedelta64(int(rng.integers(365 * 86400)), "s")
    stamps = start + np.round(t * 1e6).astype("timedelta64[us]")
    columns = {"time": pa.array(stamps, pa.timestamp("us", "UTC"))}
    for i in g.pmus:
        b, (voltage, *currents) = g.number[i], np.flatnonzero(g.owner == i)
        v, own = frames[:, voltage], {}
        own[f"vm_{b}"], own[f"va_{b}"] = phasor(v, 2e-4, 0.02, 0.01)
        for column in currents:
            (k, side), x = g.meters[column - len(g.pmus)], frames[:, column]
            name = f"{b}_{g.number[g.ends[k, 1 - side]]}_{g.circuit[k]}"
            own[f"im_{name}"], own[f"ia_{name}"] = phasor(x, 1e-3 * abs(x), 0.05, 0.025)
        hz = g.hz + np.gradient(np.unwrap(np.angle(v)), t) / (2 * np.pi)
        own[f"f_{b}"] = np.where(abs(v) < 0.02, np.nan, snap(hz + 1e-3 * rng.normal(size=n), 5e-4))
        lost = np.zeros(n, bool)
        for at in rng.integers(n, size=rng.poisson(0.005 * n / 3)):
            lost[at : at + rng.integers(1, 6)] = True
        for name, x in own.items():
            columns[name] = pa.array(np.where(lost, np.nan, x).astype(np.float32))
    return pa.table(columns)
