"""Recordings. Each event jumps as the linear circuit does and then swings into its settled power flow.

The swing is two damped modes, not an integration of the machines' equations.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np

from gridsleuth.model.arrays import Complexes, Floats
from gridsleuth.model.channels import Channel
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import NO_CHANGE, Event
from gridsleuth.model.network import Network
from gridsleuth.model.recording import Column, Frames, Recording
from gridsleuth.physics.outcomes import EventSolver
from gridsleuth.physics.power_flow import solve_power_flow
from gridsleuth.physics.probes import IA, VA, F, Probes, readings_of
from gridsleuth.physics.rotation import common_rotation
from gridsleuth.settings import Settings
from gridsleuth.simulation.events import dead_time, stated_event
from gridsleuth.simulation.sensors import NOMINAL_HZ, instrument_errors, measured
from gridsleuth.simulation.snapshots import Simulator

START = datetime(2025, 1, 1, 12, tzinfo=UTC)
MODES_HZ, DECAY_S, GOVERNOR_S = (0.6, 1.1), 1.5, 1.5
DRIFT_PERIOD_S = 60.0
MOST_READINGS = 2e9
BLOCK = 1024


def simulate_recording(
    network: Network,
    channels: Sequence[str],
    events: Sequence[tuple[float, Event | str]] = (),
    settings: Settings | None = None,
    *,
    seconds: float = 30.0,
    rate_hz: float = 30.0,
    lost: float = 0.005,
    seed: int = 0,
) -> Recording:
    """Events are (offset in seconds, event), each named in the topology that the earlier ones leave.

    Angles rotate at an off-nominal frequency, loads drift, and each PMU loses the share `lost` of its frames.
    """
    settings, probes = settings or Settings(), Probes.of(network, channels)
    _check(events, seconds, rate_hz, lost, len(probes))
    rng, frame_count = np.random.default_rng(seed), round(seconds * rate_hz)
    stretches = _stretches(network, probes, sorted(events, key=lambda pair: pair[0]), seconds, settings, rng)
    (ratio, phase), off_nominal, first_angle = (
        instrument_errors(probes, rng),
        rng.uniform(-0.02, 0.02),
        rng.uniform(-3, 3),
    )
    pmu = np.unique(probes.pmu, return_inverse=True)[1]

    def block(first: int) -> Frames:
        own = np.random.default_rng([seed, first])
        offsets = np.arange(first, min(first + BLOCK, frame_count)) / rate_hz
        truth, turn = np.empty((len(offsets), len(probes))), first_angle + 2 * np.pi * off_nominal * offsets
        for stretch in stretches:
            rows = offsets >= stretch.start_s
            truth[rows] = stretch.readings(offsets[rows])
            turn[rows] += stretch.turn(offsets[rows])
        truth = truth * ratio + phase + off_nominal * (probes.quantity == F)
        values = measured(probes, truth, turn, settings, own) * probes.to_file_units
        starts = own.random((len(offsets), pmu.max() + 1)) < lost / 3
        values[(starts | np.roll(starts, 1, axis=0) | np.roll(starts, 2, axis=0))[:, pmu]] = np.nan
        return Frames(offsets, values)

    columns = tuple(Column.of(channel) for name in probes.names if (channel := Channel.parse(name)))
    return Recording(
        columns, lambda: map(block, range(0, frame_count, BLOCK)), START, "simulation", frame_count
    )


def _check(
    events: Sequence[tuple[float, Event | str]], seconds: float, rate_hz: float, lost: float, channels: int
) -> None:
    if not (seconds > 0 and rate_hz > 0 and 1 <= seconds * rate_hz <= MOST_READINGS / channels):
        cause = f"{seconds:g} s at {rate_hz:g} frames/s is not between one frame and {MOST_READINGS:,.0f} readings"
        raise InputError(cause, "Change --seconds or --rate.")
    if not 0 <= lost < 1:
        raise InputError(
            f"{lost:g} is not a share of the frames", "Give a number from 0 to under 1.", place="--lost"
        )
    for offset_s, event in events:
        if not 0 < offset_s < seconds:
            raise InputError(
                f"{event} at {offset_s:g} s lies outside the {seconds:g} s recording",
                "Move it, or raise --seconds.",
            )


def _ringing(t: Floats) -> Floats:
    return np.asarray(
        np.exp(-t / DECAY_S) * np.mean([np.cos(2 * np.pi * mode * t) for mode in MODES_HZ], axis=0)
    )


class _Stretch:
    """The time from one event to the next. Currents are blended as phasors, and all else as numbers.

    A reclosing is the step of the `undone` stretch backwards, while that one's swing goes on.
    """

    def __init__(
        self,
        probes: Probes,
        start_s: float,
        jump: Floats,
        settled: Floats,
        drifted: Floats,
        earlier_hz: float,
        undone: "_Stretch | None" = None,
    ) -> None:
        self.probes, self.start_s = probes, start_s
        self.along, self.across = probes.currents
        is_voltage, is_angle = probes.quantity == VA, np.isin(probes.quantity, (VA, IA))
        common = common_rotation((jump - settled)[is_voltage])
        self.settled = self._planar(settled)
        self.swing, self.drift = (
            self._planar(jump - common * is_angle) - self.settled,
            self._planar(drifted) - self.settled,
        )
        frequencies = settled[(probes.quantity == F) & np.isfinite(settled)]
        self.change_hz = float(frequencies.mean()) - NOMINAL_HZ if len(frequencies) else 0.0
        self.earlier_hz, self.undone = earlier_hz, undone
        if undone:
            self.swing, self.change_hz = -np.nan_to_num(undone.swing), -undone.change_hz

    def _planar(self, readings: Floats) -> Complexes:
        values = readings.astype(complex)
        values[self.along], values[self.across] = (
            readings[self.along] * np.exp(1j * np.nan_to_num(readings[self.across])),
            0,
        )
        return values

    def readings(self, offsets: Floats) -> Floats:
        t = offsets[:, None] - self.start_s
        ringing, governed = _ringing(t), 1 - np.exp(-t / GOVERNOR_S)
        if self.undone:
            since = offsets[:, None] - self.undone.start_s
            ringing, governed = ringing - _ringing(since), governed + np.exp(-since / GOVERNOR_S)
        wander = np.sin(2 * np.pi * offsets[:, None] / DRIFT_PERIOD_S)  # loads take no notice of an event
        values = self.settled + ringing * self.swing + wander * self.drift
        readings: Floats = values.real.copy()
        readings[:, self.along], readings[:, self.across] = (
            np.abs(values[:, self.along]),
            np.angle(values[:, self.along]),
        )
        readings[:, self.probes.quantity == F] = NOMINAL_HZ + self.earlier_hz + self.change_hz * governed
        return readings

    def turn(self, offsets: Floats) -> Floats:
        t = offsets - self.start_s
        return np.asarray(2 * np.pi * self.change_hz * (t - GOVERNOR_S * (1 - np.exp(-t / GOVERNOR_S))))


def _stretches(
    network: Network,
    probes: Probes,
    events: Sequence[tuple[float, Event | str]],
    seconds: float,
    settings: Settings,
    rng: np.random.Generator,
) -> list[_Stretch]:
    point, stretches = solve_power_flow(network, settings.response), list[_Stretch]()
    drift = settings.load_drift * rng.standard_normal((2, len(network.loads)))
    for (offset_s, given), (next_s, _) in pairwise([(0.0, NO_CHANGE), *events, (seconds, NO_CHANGE)]):
        event = stated_event(point.network, given)
        simulator, first = Simulator(point, probes, settings), EventSolver(point, "jump")
        phases = [(offset_s, replace(event, lasts=True))]
        phases += [] if event.lasts else [(offset_s + dead_time(event, next_s - offset_s), NO_CHANGE)]
        for start_s, state in phases:
            settled, drifted = simulator.truth(state, 0 * drift), simulator.truth(state, drift)
            jump, earlier_hz = (
                readings_of(*first.after(state), probes),
                sum(one.change_hz for one in stretches),
            )
            undone = stretches[-1] if start_s > offset_s else None
            stretches.append(_Stretch(probes, start_s, jump, settled, drifted, earlier_hz, undone))
        if not event.change.lasting.is_empty:
            point, probes = simulator.solver.point_after(event), probes.following(point.network, event.moves)
    return stretches
