"""The constants of the step detector. A sample is a frame, or the mean of a few where frames come fast."""

from dataclasses import dataclass

from gridsleuth.model.constants import constant


@dataclass(frozen=True)
class StepTuning:
    # Time scales
    usual_rate: float = constant(30.0, "samples/s; faster frames are averaged", "typical")
    rate_slack: float = constant(1.05, "of the usual sample's length", "chosen")
    smear: int = constant(3, "samples that a PMU's filter leaves between two levels", "typical")
    side: int = constant(8, "samples on each side of a step", "chosen")
    fewest: int = constant(5, "samples on each side, for a channel to count", "chosen")
    coarse: int = constant(4, "samples in a mean on the scale that sees weak steps", "chosen")
    warm_up: int = constant(12, "frames that give the rate and the channels' sizes", "chosen")
    long_gap_s: float = constant(0.5, "s without frames that make a gap", "chosen")
    long_gap_frames: float = constant(4.0, "frames, likewise", "chosen")
    prompt_s: float = constant(0.5, "s within which a step should be known", "chosen")
    slowest_jump_s: float = constant(0.11, "s between frames that still show the jump", "typical")

    # Signals
    resolution: float = constant(2e-5, "rad, or of a typical magnitude: the least noise", "chosen")
    dark: float = constant(0.1, "of a phasor's usual size, below which its angle is noise", "chosen")
    size_pace: float = constant(0.001, "per frame, at which the usual size follows", "chosen")
    wild_turn: float = constant(1.0, "rad in a frame, against the other PMUs: garbage", "chosen")

    # Scores
    clear: float = constant(50.0, "score that neither ringdown nor wandering load reaches", "measured")
    fine_threshold: float = constant(12.0, "score", "measured")
    per_channel: float = constant(2.5, "score per ln(channels)", "measured")
    coarse_threshold: float = constant(16.0, "score", "measured")
    loudest: int = constant(3, "channels whose scores are averaged", "chosen")
    memory_s: float = constant(20.0, "s over which noise and spread are learnt", "chosen")
    spread_cap: float = constant(6.0, "usual variances that one window may teach the spread", "chosen")
    noise_cap: float = constant(4.0, "usual variances that one window may teach the noise", "chosen")
    unsure_windows: float = constant(12.0, "windows, before which the noise is doubted", "measured")
    recent_weight: float = constant(0.7, "of a channel's recent steps, as its variance", "measured")
    calm: float = constant(4.0, "usual variances of recent steps that start to divide a score", "measured")
    ringing: float = constant(5.0, "the most that they divide it by", "measured")
    peak_reach: int = constant(2, "samples on each side that a trigger must exceed", "chosen")
    reach: float = constant(1.5, "samples that a step may lie outside the skipped ones", "chosen")
    shadow: int = constant(3, "samples more than a side, in which a step hides the next", "chosen")
    sudden: float = constant(60.0, "score of a step believed before its window is full", "measured")
    later_moves: float = constant(0.25, "weight of the movement after such a step", "measured")

    # The spread of a step
    moving: float = constant(3.0, "calm frames' energy of a frame that is part of the step", "measured")
    moving_share: float = constant(0.004, "of the step's energy, likewise", "measured")

    # Faults
    sag: float = constant(0.015, "of a voltage: the least dip that may be a fault", "typical")
    sag_wobbles: float = constant(8.0, "σ of the second before, for a dip to count", "measured")
    sag_lead: float = constant(2.5, "samples before a sag's trigger that it may have begun", "chosen")
    witness_depth: float = constant(1e-3, "of a voltage: the dip that a second PMU must see", "chosen")
    witness_share: float = constant(0.01, "of the deepest dip, likewise", "chosen")
    onset_depth: float = constant(0.05, "of the dip, at which it has begun", "chosen")
    recovered_depth: float = constant(0.6, "of the dip, at which it has been cleared", "chosen")
    least_rise: float = constant(0.15, "of the dip, in one sample", "typical")
    sag_tail: float = constant(1.9, "samples after the clearing that still hold the dip", "typical")


USUAL_TUNING = StepTuning()
