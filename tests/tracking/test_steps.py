"""The step detector, on signals that are built here with known events, and on the shared samples."""

from dataclasses import astuple, fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gridsleuth import find_steps, read_recording
from gridsleuth.identify.step_tuning import StepTuning
from gridsleuth.model.channels import Channel
from gridsleuth.model.recording import Column, Frames, Recording
from gridsleuth.tracking.signals import Derotator
from gridsleuth.tracking.steps import StepDetector
from gridsleuth.tracking.synchronism import find_separation

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*rows with the same time")
CLEAR = StepTuning().clear
FINE = 600  # points a second, before the PMUs' filters


class Grid:
    """PMUs at buses 1, 2, ..., each with a voltage and a current. Every other one has a long filter."""

    def __init__(self, seed, pmus=6, seconds=16):
        self.rng, self.t = np.random.default_rng(seed), np.arange(seconds * FINE)[:, None] / FINE
        self.vm = np.ones((len(self.t), pmus))
        self.va = self.rng.uniform(-0.3, 0.3, pmus) + 2 * np.pi * 0.02 * self.t
        self.clock = np.zeros_like(self.vm)
        self.pattern = self.rng.permutation(np.linspace(-1, 1, pmus))

    def step(self, at_s, angle=0.01):
        self.va += (self.t >= at_s) * angle * self.pattern
        self.vm -= (self.t >= at_s) * 0.3 * angle * np.roll(self.pattern, 1)
        return self

    def ring(self, at_s, size=0.02, decay_s=2.0):
        since = np.maximum(self.t - at_s, 0)
        for hz in (0.5, 1.1):
            swing = (
                size * np.exp(-since / decay_s) * np.sin(2 * np.pi * hz * since) * (1 - np.exp(-since / 0.3))
            )
            self.va += swing * self.rng.permutation(self.pattern)
            self.vm += 0.2 * swing * self.rng.permutation(self.pattern)
        return self

    def fault(self, at_s, length_s, depth):
        during = (self.t >= at_s) & (self.t < at_s + length_s)
        self.vm -= during * depth * np.linspace(1, 0.6, len(self.pattern))
        self.va += during * 0.5 * depth * self.pattern
        return self

    def sawtooth(self, pmu, period_s, degrees):
        self.clock[:, pmu - 1] = np.radians(degrees) * (self.t[:, 0] / period_s % 1)
        return self

    def read(self, rate=30, quantities="vm va im ia", cycles=8, lost=0.005):
        voltages = self.vm * np.exp(1j * self.va)
        currents = 2 * voltages * np.exp(-0.2j) + 2j * (voltages - np.roll(voltages, 1, axis=1))
        columns = {}
        for k in range(voltages.shape[1]):
            taps = np.hanning((cycles if k % 2 else 2) * FINE // 60 + 1)
            for kind, place, phasor in (("v", f"{k + 1}", voltages), ("i", f"{k + 1}_99_1", currents)):
                turned = np.pad(phasor[:, k] * np.exp(1j * self.clock[:, k]), len(taps) // 2, "edge")
                seen = np.convolve(turned, taps / taps.sum(), "valid")[:: FINE // rate]
                seen = seen * (
                    1 + self.rng.normal(0, 2e-4 if kind == "v" else 1e-3, (len(seen), 2)) @ [1, 1j]
                )
                seen[self.rng.random(len(seen)) < lost] = np.nan
                columns |= {f"{kind}m_{place}": np.abs(seen), f"{kind}a_{place}": np.angle(seen, deg=True)}
        kept = {name: values for name, values in columns.items() if name[:2] in quantities}
        return table(self.t[:: FINE // rate, 0], kept)


def table(times, columns):
    named = tuple(Column.of(Channel.parse(name)) for name in columns)
    return named, Frames(np.asarray(times, float), np.column_stack(list(columns.values())))


def detect(columns, frames, block=None):
    detector, block, steps = StepDetector(columns), block or len(frames.offsets), []
    for k in range(0, len(frames.offsets), block):
        steps += detector.feed(Frames(frames.offsets[k : k + block], frames.values[k : k + block]))
    return detector, steps + detector.feed(Frames(frames.offsets[:0], frames.values[:0]), last=True)


def clear_steps(columns, frames):
    return [step for step in detect(columns, frames)[1] if step.score >= CLEAR]


def listed(columns, frames):
    return find_steps(Recording(columns, lambda: iter([frames])))


def after(frames, start_s):
    return Frames(frames.offsets[frames.offsets > start_s], frames.values[frames.offsets > start_s])


def sample(shared, name):
    recording = read_recording(shared / "samples/events" / f"{name}.parquet", time_unit="s")
    return recording.columns, recording.read()


def test_every_constant_has_a_unit_and_the_tuning_is_heeded():
    assert all(field.metadata["unit"] and field.metadata["origin"] for field in fields(StepTuning))
    columns, frames = Grid(0).step(8).read()
    deaf = StepTuning(fine_threshold=1e9, coarse_threshold=1e9)
    assert len(clear_steps(columns, frames)) == 1
    assert StepDetector(columns, deaf).feed(frames, last=True) == []


@pytest.mark.parametrize("rate", [25, 30, 50, 120])
@pytest.mark.parametrize(
    ("length_s", "depth"), [(0.07, 0.003), (0.1, 0.002), (0.23, 0.01), (0.1, 0.6), (0.5, 0.5)]
)
def test_a_fault_of_any_depth_is_timed_and_enclosed(rate, length_s, depth):
    grid = Grid(rate).fault(8.01, length_s, depth).ring(8.01 + length_s, 0.05 * depth)
    (step,) = clear_steps(*grid.read(rate))
    assert step.fault_s == pytest.approx(8.01, abs=0.05)
    assert step.offset_s == pytest.approx(8.01 + length_s, abs=0.05)
    assert step.fault_duration_s == pytest.approx(length_s, abs=0.02)
    assert 7.8 < step.start_s < 8.01 - 0.05 and 0.05 < step.end_s - 8.01 - length_s < 0.25


def test_the_swing_that_follows_a_large_step_is_no_part_of_it():
    grid = Grid(20).step(8.01, 0.3)
    grid.va += 0.05 * grid.pattern * np.sin(2 * np.pi * np.maximum(grid.t - 8.01, 0)) * (grid.t < 8.2)
    assert clear_steps(*grid.read(cycles=2))[0].end_s < 8.05


def test_a_swing_that_begins_like_a_fault_does_not_widen_the_step_before_it():
    recording = read_recording(Path(__file__).parents[1] / "data/sc500-split.csv.gz")
    (step,) = clear_steps(recording.columns, recording.read())
    assert (step.start_s, step.end_s) == pytest.approx((2.667, 2.733), abs=0.01)


def test_a_very_long_filter_widens_the_fault():
    (step,) = clear_steps(*Grid(1).fault(8.0, 0.1, 0.3).read(cycles=20))
    assert step.start_s < 8.0 - 0.12 and step.end_s > 8.1 + 0.12


@pytest.mark.parametrize("quantities", ["va", "vm", "im ia"])
def test_any_sort_of_channel_shows_a_fault(quantities):
    (step,) = clear_steps(*Grid(2).fault(8.0, 0.1, 0.05).step(8.1, 0.003).read(quantities=quantities))
    assert step.fault_s == pytest.approx(8.0, abs=0.05)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("pmus", [2, 6])
@pytest.mark.parametrize("glitch", ["garbage", "clock"])
def test_bad_frames_of_one_pmu_are_no_fault(seed, pmus, glitch):
    columns, frames = Grid(seed, pmus).read()
    frames.values[240:243, [1, 3]] += (
        5 if glitch == "clock" else np.random.default_rng(seed).uniform(0, 360, (3, 2))
    )
    if glitch == "garbage" and pmus > 2:
        frames.values[240:243, [0, 2]] = 0
    assert not any(step.fault for step in detect(columns, frames)[1])


@pytest.mark.parametrize("rate", [30, 50])
@pytest.mark.parametrize("dead_s", [0.4, 1.0])
def test_a_failed_reclosing_is_a_second_fault(rate, dead_s):
    grid = Grid(3).fault(8.0, 0.1, 0.2).step(8.1).ring(8.1).fault(8.1 + dead_s, 0.1, 0.2)
    assert [step.fault_s for step in clear_steps(*grid.read(rate))] == pytest.approx(
        [8.0, 8.1 + dead_s], abs=0.05
    )


@pytest.mark.parametrize("dead_s", [0.35, 0.7, 1.9])
def test_a_reclosing_amid_ringdown(dead_s):
    def recording(size):
        return Grid(4).fault(8.0, 0.1, 0.2).step(8.1, size).ring(8.1).step(8.1 + dead_s, -size).read()

    _, reclosing = clear_steps(*recording(0.03))
    assert not reclosing.fault and reclosing.offset_s == pytest.approx(8.1 + dead_s, abs=0.067)
    detector, (fault,) = detect(*recording(0.002))
    faint = detector.likeliest_step(fault.end_s, fault.end_s + 2)
    assert faint.offset_s == pytest.approx(8.1 + dead_s, abs=0.067)
    assert faint.start_s < faint.offset_s <= faint.end_s and 0 < faint.score < reclosing.score
    assert detector.likeliest_step(3.0, 3.05) is detector.likeliest_step(90, 92) is None


def solver_times(restarts, end_s):
    """The step doubles from a microsecond after each restart."""
    times = [start + np.append(0, 1e-6 * 2.0 ** np.arange(25)) for start in restarts]
    ends = [*restarts[1:], end_s]
    return np.concatenate([*(t[t < end] for t, end in zip(times, ends, strict=True)), [end_s]])


def simulated(times, at_s=1.0):
    since = np.maximum(times - at_s, 0)
    response = (times >= at_s) * (1 + 0.5 * np.exp(-since) * np.sin(3 * since))
    return table(times, {f"vm_{bus}": 1 - 0.003 * bus * response for bus in (1, 2, 3)})


@pytest.mark.parametrize(
    "times",
    [
        solver_times([0, 1], 30),  # the row before the switching had the same time, and is lost
        solver_times([0, 1 - 1e-6, 1.7], 30),
        np.append(np.arange(50) / 50, solver_times([1], 30)),
        np.append([0], solver_times([1], 30)),
    ],
)
def test_uneven_time_steps(times):
    detector, steps = detect(*simulated(times))
    (step,) = (step for step in steps if step.score >= CLEAR or step.gap)
    assert not step.gap and step.offset_s == pytest.approx(1.0, abs=0.04)
    history = detector.history.between(0, 30)
    np.testing.assert_allclose(np.diff(history.offsets), detector.frame_s, rtol=1e-3)
    assert history.values[history.offsets < 0.99] == pytest.approx(1.0)
    assert history.values[-1] == pytest.approx([0.997, 0.994, 0.991], abs=1e-4)
    assert detect(*simulated(times), block=1)[1] == steps


def test_a_gap_among_uneven_rows_is_still_a_gap():
    times = np.concatenate([solver_times([0], 0.1), np.arange(3, 100) / 20, np.arange(200, 300) / 20])
    (step,) = detect(*simulated(times, at_s=7.0))[1]
    assert step.gap and (step.start_s, step.end_s) == pytest.approx((4.95, 10.0), abs=0.05)


@pytest.mark.parametrize(("rows", "row"), [(6, 3), (11, 2), (15, 7), (40, 3), (40, 20), (40, 38)])
@pytest.mark.parametrize("noise", [0, 1e-4])
def test_one_row_in_ten_seconds(rows, row, noise):
    def recording(at_s):
        columns, frames = simulated(10.0 * np.arange(rows), at_s)
        frames.values[:] += np.random.default_rng(rows).normal(0, noise, frames.values.shape)
        return columns, frames

    assert listed(*recording(10.0 * row)) == [10.0 * row]
    assert listed(*recording(1e9)) == []


@pytest.mark.parametrize("rise_s", [0.7, 2.0])
@pytest.mark.parametrize("rate", [30, 50])
def test_a_large_swing_with_no_edge_gives_one_clear_step(rise_s, rate):
    grid = Grid(5, seconds=24)
    since = np.maximum(grid.t - 8, 0)
    grid.va += 0.4 * grid.pattern * np.sin(np.pi / 2 * since / rise_s) ** 4
    (step,) = clear_steps(*grid.read(rate, "va"))
    assert 7.9 < step.offset_s < 8 + 0.6 * rise_s


def test_a_deep_sag_with_no_edge_gives_one_clear_step():
    grid = Grid(5, seconds=24)
    grid.vm -= 0.15 * np.linspace(1, 0.2, 6) * np.sin(np.pi / 2 * np.clip((grid.t - 8) / 2, 0, 1)) ** 4
    (step,) = clear_steps(*grid.read(quantities="vm"))
    assert 7.9 < step.offset_s < 9.5


@pytest.mark.parametrize("seed", range(3))
def test_swings_at_two_frames_a_second_are_no_fault(seed):
    grid = Grid(seed, seconds=40).step(20.1, 0.03).ring(20.1, 0.05)
    assert not any(step.fault for step in detect(*grid.read(2))[1])


def test_a_bus_that_was_dead_at_first_is_known_when_it_dies_again():
    columns, frames = Grid(18, 3, seconds=40).read(quantities="vm va", lost=0)
    dead = (frames.offsets < 2) | (frames.offsets > 35)
    frames.values[dead, :2] = np.random.default_rng(0).uniform([5e-4, -180], [1e-3, 180], (dead.sum(), 2))
    assert np.ptp(Derotator(columns)(frames).values[frames.offsets > 3][:, [3, 5]], axis=0).max() < 0.005


def test_an_oscillation_a_ramp_and_a_frozen_pmu_give_no_clear_step():
    swinging, ramping = Grid(6).ring(6, 0.01, decay_s=1e9), Grid(7)
    ramping.va += 0.01 * ramping.pattern * np.clip(ramping.t - 5, 0, 8)
    assert listed(*swinging.read()) == listed(*ramping.read()) == []
    slow = Grid(8)
    slow.va += 2 * np.pi * 0.04 * slow.t
    columns, frames = slow.read(quantities="vm va")
    frames.values[:, :2] = frames.values[0, :2]
    assert listed(columns, frames) == []


@pytest.mark.parametrize("seed", range(4))
def test_a_second_change_ends_the_steady_span(seed):
    grid = Grid(seed).step(6).ring(6)
    assert detect(*grid.read())[0].steady_until(6.1, 13.1) == 13.1
    grid.va += 0.05 * np.roll(grid.pattern, 2) * np.sin(np.pi / 2 * np.clip((grid.t - 10) / 1.2, 0, 1)) ** 2
    assert 9.3 < detect(*grid.read())[0].steady_until(6.1, 13.1) < 10.3


@pytest.mark.parametrize(("period_s", "degrees"), [(1, 0.3), (0.4, -2), (1, 25), (4, -1), (2.3, 100)])
@pytest.mark.parametrize(("pmus", "quantities"), [(2, "vm va"), (6, "vm va im ia")])
def test_a_sawtooth_clock(period_s, degrees, pmus, quantities):
    grid = Grid(9, pmus).sawtooth(2, period_s, degrees).step(8.6, 0.03).ring(8.6)
    columns, frames = grid.read(quantities=quantities)
    marked = detect(columns, frames)[0].sawtooth_columns(5.6, 15.6)
    assert [c.name for c, bad in zip(columns, marked, strict=True) if bad] == ["va_2", "ia_2_99_1"][
        : pmus // 2
    ]
    assert listed(columns, frames) == pytest.approx([8.6], abs=0.07)


def test_of_two_pmus_that_both_seem_to_reset_both_are_marked():
    columns, frames = Grid(10, 2).sawtooth(1, 1, 0.5).sawtooth(2, 1, -0.5).read(quantities="va")
    assert detect(columns, frames)[0].sawtooth_columns(3, 13).all()


def test_other_events_are_no_sawtooth():
    jump = Grid(11)
    jump.clock[:, 0] = 0.1 * (jump.t[:, 0] > 8)
    stairs, faults = Grid(12).step(6).step(9).step(12), Grid(13).fault(8, 0.1, 0.3).fault(9, 0.1, 0.3).ring(8)
    for grid in (jump, stairs, faults):
        assert not detect(*grid.read())[0].sawtooth_columns(5, 15).any()


def test_a_frozen_angle_does_not_steer_the_rotation():
    grid = Grid(14, 3)
    grid.va += 2 * np.pi * 0.1 * grid.t
    columns, frames = grid.read(quantities="va", lost=0)
    frames.values[150:, 0] = frames.values[150, 0]
    assert np.ptp(Derotator(columns)(frames).values[:, 1:], axis=0).max() < 0.005


@pytest.mark.parametrize("block", [1, 37])
@pytest.mark.parametrize("rate", [10, 30, 120])
def test_the_cut_does_not_matter_and_no_step_comes_later_than_the_lag(block, rate):
    grid = Grid(15, seconds=22).step(2.5, 0.0012).fault(5, 0.45, 0.4).ring(5.4).step(6.2, 0.03)
    grid.va += 0.3 * grid.pattern * np.sin(np.maximum(grid.t - 17, 0)) ** 4
    columns, frames = grid.read(rate)
    detector, steps = StepDetector(columns), []
    for k in range(0, len(frames.offsets), block):
        known_s = detector.now_s - detector.lag_s
        new = detector.feed(Frames(frames.offsets[k : k + block], frames.values[k : k + block]))
        assert all(step.offset_s > known_s for step in new)
        detector.history.forget(detector.now_s - 2 * detector.lag_s)
        steps += new
    whole = detect(columns, frames)[1]
    assert len(whole) >= 3
    assert [astuple(step) for step in steps] == [pytest.approx(astuple(step)) for step in whole]


@pytest.mark.parametrize("slip_hz", [0.08, -0.5, 2.0])
def test_islands(slip_hz):
    grid = Grid(16, seconds=8).ring(0, 0.1)
    grid.va[:, [1, 4]] += 2 * np.pi * slip_hz * grid.t
    columns, frames = grid.read(lost=0.03)
    frames.values[:, 8:10] = np.random.default_rng(0).uniform([0, -180], [1e-3, 180], (240, 2))  # a dead bus
    found = find_separation(columns, frames)
    assert (found.kind, found.sides) == ("islands", ((1, 4, 6), (2, 5)))
    assert found.slips_hz == pytest.approx((0, slip_hz), abs=0.01)


@pytest.mark.parametrize("quantities", ["vm va", "va"])
@pytest.mark.parametrize("slip_hz", [0.7, -3.0])
def test_pole_slipping(quantities, slip_hz):
    """Buses along the reactance between two machines."""
    grid, share = Grid(17, seconds=8), np.array([0.02, 0.1, 0.2, 0.35, 0.8, 0.95])
    voltages = 1 - share + share * np.exp(2j * np.pi * slip_hz * grid.t)
    grid.vm, grid.va = np.abs(voltages), np.angle(voltages)
    found = find_separation(*grid.read(quantities=quantities))
    assert (found.kind, found.sides) == ("pole slipping", ((1, 2, 3, 4), (5, 6)))


@pytest.mark.parametrize("seed", range(3))
def test_swings_and_jumps_are_no_separation(seed):
    grid = Grid(seed, seconds=8).ring(0, 0.6, decay_s=20)
    grid.clock[:, 0] = 2.5 * (grid.t[:, 0] > 5 + seed)
    assert find_separation(*grid.read()) is None


def test_the_first_part_of_a_wide_swing_is_no_separation():
    grid = Grid(19, seconds=1)
    grid.va[:, 0] += 1.1 * (1 - np.cos(0.8 * np.pi * grid.t[:, 0]))
    assert find_separation(*grid.read()) is None


@pytest.mark.parametrize(
    ("name", "at_s"),
    [
        *(
            (f"{name}/recording", 1.0)
            for name in ("psse4-gen", "psse3-constp", "dynawo14-line", "dynawo14-loadstep")
        ),
        *((f"ieee68/{name}", 1.16) for name in ("swinging", "pole-slip", "frozen-angle")),
        ("dynaflow14-line/recording", 100.0),
        ("naspi-12/recording", 11.15),
    ],
)
def test_other_peoples_simulations(shared, name, at_s):
    columns, frames = sample(shared, name)
    detector, (step,) = detect(columns, frames)
    assert step.score >= CLEAR and step.offset_s == pytest.approx(at_s, abs=0.04)
    assert step.fault == name.startswith(("ieee68", "naspi"))
    steady_s = detector.steady_until(step.end_s, step.end_s + 7)
    assert 14 < steady_s < 15.2 if "naspi" in name else steady_s == step.end_s + 7
    found = find_separation(columns, after(frames, step.end_s))
    assert (found and (found.kind, found.sides[1])) == (("pole slipping", (8,)) if "slip" in name else None)


def test_the_shared_sawtooth(shared):
    recording = read_recording(shared / "inputs/recordings/gps-sawtooth.csv")
    detector = detect(recording.columns, recording.read())[0]
    assert detector.sawtooth_columns(0, 10).tolist() == [False, False, False, True]
    assert find_steps(recording) == []


def test_the_faults_of_the_field_recordings(shared):
    details = pd.read_csv(shared / "field/sc500/details.csv").dropna(subset="fault_end_s")
    assert len(details) > 5
    for row in details.itertuples():
        recording = read_recording(shared / "field/sc500" / row.recording)
        faults = [step for step in detect(recording.columns, recording.read())[1] if step.fault]
        assert len(faults) == 1 + ("closed onto" in row.note), row
        assert faults[0].start_s < row.start_s - 0.05 and faults[0].end_s > row.fault_end_s + 0.05, row
        assert faults[0].fault_duration_s == pytest.approx(row.fault_end_s - row.start_s, abs=0.02), row
