"""The constants of the step detector. A sample is a frame, or the mean of a few where frames come fast."""

from dataclasses import dataclass
from math import inf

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
    dark: float = constant(0.1, "of a phasor's usual size, below which its angle is noise", "chosen", off=0.0)
    size_pace: float = constant(0.001, "per frame, at which the usual size follows", "chosen", off=0.0)
    frozen_turn: float = constant(
        0.002, "rad that the others turn while a frozen angle stays", "chosen", off=inf
    )

    # Scores
    clear: float = constant(50.0, "score that neither ringdown nor wandering load reaches", "measured")
    clear_nearby: float = constant(120.0, "score, likewise, just after another step", "measured", off=50.0)
    fine_threshold: float = constant(12.0, "score", "measured")
    per_channel: float = constant(2.5, "score per ln(channels)", "measured", off=0.0)
    coarse_threshold: float = constant(16.0, "score", "measured", off=inf)
    loudest: int = constant(3, "channels whose scores are averaged", "chosen", off=1)
    memory_s: float = constant(20.0, "s over which noise and spread are learnt", "chosen")
    spread_cap: float = constant(
        6.0, "usual variances that one window may teach the spread", "fitted", off=1e9
    )
    noise_cap: float = constant(2.5, "usual variances that one window may teach the noise", "fitted", off=1e9)
    unsure_windows: float = constant(19.0, "windows, before which the noise is doubted", "fitted", off=0.0)
    recent_weight: float = constant(0.7, "of a channel's recent steps, as its variance", "fitted", off=0.0)
    calm: float = constant(4.0, "usual variances of recent steps that start to divide a score", "measured")
    ringing: float = constant(5.0, "the most that they divide it by", "fitted", off=1.0)
    peak_reach: int = constant(2, "samples on each side that a trigger must exceed", "chosen")
    reach: float = constant(1.5, "samples that a step may lie outside the skipped ones", "chosen")
    shadow: int = constant(3, "samples more than a side, in which a step hides the next", "chosen", off=0)
    sudden: float = constant(60.0, "score of a step believed before its window is full", "measured", off=inf)

    # The spread of a step
    standing_out: float = constant(
        5.0, "calm frames' energy that pins a step to a frame", "measured", off=inf
    )
    moving: float = constant(
        3.0, "calm frames' energy of a frame that is part of the step", "measured", off=inf
    )
    moving_share: float = constant(0.004, "of the step's energy, likewise", "measured", off=0.0)

    # Faults
    onset_threshold: float = constant(14.0, "score of a move that is looked at", "measured", off=inf)
    onset_memory: float = constant(30.0, "samples over which the usual move is learnt", "chosen")
    noise_samples: int = constant(56, "samples before a fault that show the noise", "chosen")
    trend_reach: int = constant(6, "samples on each side in the running median of a slope", "measured")
    seen: float = constant(4.0, "σ at which a channel has seen an edge", "chosen")
    well_seen: float = constant(15.0, "σ beyond which a channel's vote grows no more", "chosen", off=1e9)
    fault_threshold: float = constant(20.0, "score of the smaller of a fault's two edges", "measured")
    pooled_dip: float = constant(2.0, "σ by which all voltages together must dip", "chosen", off=-1e9)
    least_return: float = constant(0.35, "of one edge, that the other undoes", "measured", off=0.0)
    shortest_fault_s: float = constant(0.03, "s; no breaker is faster", "typical", off=0.0)
    longest_fault_s: float = constant(0.3, "s; longer may be a trip and its reclosing", "typical")
    longest_deep_fault_s: float = constant(0.7, "s, with backup protection", "typical", off=0.3)
    deep_sag: float = constant(0.15, "of a voltage: more than a trip causes", "typical")
    filter_reach_s: float = constant(
        0.06, "s that a PMU's filter spreads an edge each way, at least", "typical"
    )
    longest_reach_s: float = constant(0.2, "s, likewise at most", "typical", off=0.06)
    dead_time_s: float = constant(
        2.2, "s after a step in which a reclosing is looked for", "typical", off=0.0
    )
    unsure_frames: float = constant(8.0, "degrees of freedom at which a misfit is doubled", "fitted", off=0.0)

    # Changes with no sharp edge
    large_swing: float = constant(0.17, "rad by which two PMUs part in about a second", "chosen", off=inf)
    large_sag: float = constant(0.05, "of a voltage, in about a second", "chosen", off=inf)
    onset_share: float = constant(0.1, "of a large swing, at which it has begun", "chosen")
    ringdown_s: float = constant(7.0, "s of calm after which a large swing is a new one", "typical", off=0.0)
    movement_s: float = constant(0.5, "s over which a ringdown's movement is taken", "chosen")
    half_swing_s: float = constant(1.3, "s in which a ringdown shows its full movement", "typical")
    regrowth: float = constant(2.6, "times the earlier movement: a second change", "measured", off=inf)

    # Simulators' rows
    jitter: float = constant(0.3, "of a frame, by which time stamps may be off", "chosen")
    solver_jump: float = constant(
        10.0, "times the speed of the interval before: a switching", "chosen", off=inf
    )
    longest_bridge: float = constant(4000.0, "frames that are filled in between two rows", "chosen")

    # Clocks
    sawtooth_s: float = constant(12.0, "s on each side of a step in which its like are sought", "chosen")
    reset_tolerance: float = constant(
        0.4, "of a reset, by which the next one or the ramp may differ", "chosen"
    )
    crooked: float = constant(0.1, "of a reset, by which a tooth may depart from a line", "chosen", off=inf)

    # Separation
    least_slip: float = constant(1.6, "rad that two groups must part by, and go on parting", "chosen")
    shortest_slip_s: float = constant(
        2.0, "s; in less, only a whole turn is more than a swing", "typical", off=0.0
    )
    group_gap: float = constant(0.5, "rad slipped in the later half, that parts two groups", "chosen")
    steady_share: float = constant(
        0.4, "of the later half's slip, outside its two fastest eighths", "chosen", off=-1e9
    )
    fastest_island_hz: float = constant(5.0, "Hz between islands that survive", "typical", off=inf)
    slip_beat: float = constant(
        0.02, "rad, or of a voltage: the beat that shows a remaining tie", "chosen", off=inf
    )


USUAL_TUNING = StepTuning()
