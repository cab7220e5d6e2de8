"""Every constant of the default method that was fitted or chosen. `benchmarks/fit.py` fits and questions them."""

from dataclasses import dataclass
from math import inf

from gridsleuth.identify.step_tuning import USUAL_TUNING, StepTuning
from gridsleuth.model.constants import constant

Allowances = tuple[float, float, float, float, float, float]  # the first fields of `search.bounds.Allowance`
Misses = tuple[float, float, float, float]


@dataclass(frozen=True, eq=False)
class Tuning:
    steps: StepTuning = USUAL_TUNING

    # Standard deviations of the instruments and of the model's state
    voltage_instrument: float = constant(0.002, "of a voltage's ratio, and rad of its phase", "typical")
    current_instrument: float = constant(0.005, "of a current", "typical")
    stale_injection: float = constant(0.12, "of each load and output", "typical")
    stale_setpoint: float = constant(0.007, "pu", "typical")
    stale_limited: float = constant(0.023, "pu, of the voltage of a unit at a reactive limit", "measured")
    stale_floor: float = constant(0.2, "of a machine's size, or of a load's P for its Q", "typical")
    idle_size: float = constant(0.4, "of the fingerprint of what carries nothing yet", "chosen")

    # Standard deviations of the grid's response
    load_p_exponent: float = constant(0.58, "of the power of V that a load's P follows", "fitted")
    load_q_exponent: float = constant(0.78, "of the power of V that a load's Q follows", "fitted")
    pickup: float = constant(1.0, "of a machine's predicted share of an imbalance", "fitted")
    support: float = constant(2.1, "of a machine's predicted change of Q", "fitted")
    excitation: float = constant(14.0, "of a machine's doubtful P, as doubt about its Q", "fitted", off=0.0)
    unmodelled: float = constant(0.0063, "of a channel's own change", "fitted", off=0.0)
    curvature: float = constant(0.12, "of the typical change, per rad of that of an angle", "fitted", off=0.0)
    jump_machine: float = constant(0.76, "of a machine's predicted change of current", "fitted")
    jump_load: float = constant(0.31, "of a load's predicted change of current", "fitted")
    jump_drift: float = constant(0.1, "of the load drift, over the first frames", "chosen")
    ambient_p: float = constant(0.00022, "of a machine's size", "fitted")
    ambient_q: float = constant(0.0006, "of a machine's size", "fitted")
    fingerprint_size: float = constant(0.06, "of a fingerprint", "fitted")
    agitation_p: float = constant(0.075, "of a machine's size, per rad of swing", "fitted", off=0.0)
    agitation_q: float = constant(2.8, "of a machine's size, per rad of swing", "fitted", off=0.0)
    shaken_p: float = constant(50.0, "of a machine's size, per pu·s of sag", "fitted")
    shaken_q: float = constant(17.0, "of a machine's size, per pu·s of sag", "fitted")
    shaken_load: float = constant(1.6, "of a load, per pu·s of sag", "fitted", off=0.0)
    recovery_q: float = constant(1.4, "of a machine's size, per pu·s of sag", "fitted", off=0.0)
    unplaced_sag: float = constant(0.02, "pu·s at every bus, for a fault that was not placed", "typical")
    false_steps: float = constant(
        0.86, "of the steps that the ringdown alone seems to hold", "fitted", off=0.0
    )
    own_swing: float = constant(0.028, "of a channel's swing in a window", "fitted", off=0.0)
    trend_doubt: float = constant(0.36, "of the trend in a window", "fitted", off=0.0)
    swing_doubt: float = constant(0.53, "of each shape of swing in a window", "fitted", off=0.0)
    nominal_hz: float = constant(55.0, "Hz: near enough to both 50 and 60", "typical")
    frequency_noise: float = constant(0.01, "Hz, from all else in an interconnection", "typical")

    # The likelihood
    field_freedom: float = constant(6.0, "degrees of freedom of Student's t", "chosen")
    textbook_freedom: float = constant(300.0, "degrees of freedom of Student's t", "chosen")
    least_scale: float = constant(
        0.5, "of the variances, below which the tails are normal", "chosen", off=0.0
    )
    least_level_scale: float = constant(
        1.0, "likewise for levels: good sensors do not mend a model", "chosen"
    )
    settled_weight: float = constant(0.6, "power of the view's likelihood", "chosen")
    jump_weight: float = constant(0.5, "power of the view's likelihood", "chosen")
    jump_weight_after_fault: float = constant(0.3, "power of the view's likelihood", "chosen")
    reclosing_weight: float = constant(0.4, "power of the view's likelihood", "chosen")
    sag_weight: float = constant(0.5, "power of the view's likelihood", "chosen")
    level_weight: float = constant(0.8, "power of the view's likelihood", "chosen")
    lone_weight: float = constant(0.8, "power of the likelihood of an only view", "chosen")
    lone_weight_after_fault: float = constant(0.3, "likewise, from the first frames after a fault", "chosen")

    loose_odds: float = constant(0.29, "chance that a fingerprint is off within its site", "fitted", off=0.0)
    looseness: float = constant(0.052, "of its length", "fitted")
    loose_scales: tuple[float, ...] = constant((1.0, 2.0, 4.0, 8.0), "times that, each as likely", "chosen")
    doubted_buses: int = constant(8, "of those cut off, whose injections stand for all", "chosen")
    size_scales: tuple[float, ...] = constant((1.0, 3.0), "times an event's usual size", "chosen")
    size_chances: tuple[float, ...] = constant((0.85, 0.15), "chance of each", "chosen")
    size_slack: float = constant(3.0, "log-likelihood that refining a size may gain", "measured")
    unsolved_odds: float = constant(0.05, "of an event that the model cannot solve", "chosen")
    unlisted_sizes: tuple[float, float] = constant((0.01, 10.0), "pu, from the least to the most", "chosen")
    unlisted_scales: int = constant(7, "sizes in that range", "chosen")
    unlisted_buses: int = constant(6, "around which something else is looked for", "chosen")

    # Windows
    before_s: float = constant(3.0, "s", "chosen")
    before_share: float = constant(0.7, "of the time since the last step", "chosen")
    settled_s: tuple[float, float] = constant((2.0, 7.0), "s after the step", "chosen")
    most_haste: float = constant(4.0, "times the doubt, for a window cut short", "chosen", off=1.0)
    swing_from_s: float = constant(0.5, "s after the step", "chosen")
    swing_pieces: int = constant(16, "of a window, in which its swing is looked at", "chosen")
    swing_shapes: int = constant(3, "shapes of swing that are doubted", "chosen")
    jump_samples: tuple[int, int] = constant((12, 4), "samples before and after", "chosen")
    least_trend: float = constant(2.0, "σ of a slope before the jump that is followed", "chosen", off=0.0)
    line_slack: float = constant(
        1.5, "times the noise, past which a line's misfit is error", "chosen", off=1e9
    )
    shortest_dead_time_s: float = constant(0.2, "s after the opening has passed the filters", "typical")
    false_step_count: int = constant(8, "instants near a reclosing that are looked at too", "chosen")
    reclosing_samples: int = constant(7, "samples on each side", "chosen")
    least_present: float = constant(0.3, "of a window's frames, for a mean", "chosen")
    noise_outlier: float = constant(8.0, "variances that one frame may add to the noise", "chosen")

    # Prior odds
    asked_odds: float = constant(0.1, "of one more event, with --max-events", "chosen")
    unasked_odds: float = constant(0.01, "of a second event", "chosen")
    neighbour_odds: float = constant(0.005, "of a second event at a bus of the first", "typical", off=0.0)
    other_odds: float = constant(0.01, "of something that is not listed", "chosen")
    unruly_odds: float = constant(0.01, "that some bus responds as no model has it", "chosen")
    heavy_tail_odds: float = constant(0.02, "that the sensors' noise is Cauchy's", "chosen")
    worth_a_search: float = constant(0.1, "odds of that, as first estimated", "chosen")
    cauchy_slack: float = constant(3.5, "σ by which the residuals may be wider still", "chosen")
    heavy_tail_passes: int = constant(5, "of EM, at most", "chosen")
    doubtful: float = constant(
        0.05, "odds of something else that start a search of the corrected model", "chosen"
    )
    bad_pmu_odds: float = constant(0.01, "that some PMU goes wrong between two readings", "chosen")
    bad_reading: float = constant(0.3, "pu or rad: the spread of a bad channel's change", "chosen")
    clocks_tried: int = constant(3, "PMUs", "chosen")
    swinging: float = constant(
        0.5, "degrees in a window, or rad between readings, that hide no repeat", "chosen"
    )
    repeating: float = constant(0.1, "of the other channels, at most, if a PMU is frozen", "chosen")
    most_bad_pmus: int = constant(5, "PMUs", "chosen")
    most_left_out: float = constant(1 / 3, "of the channels; past this the model is likelier wrong", "chosen")
    decisive: float = constant(7.0, "log odds past which no further rival is sought", "chosen", off=inf)
    none_if_faint: float = constant(10.0, "times the usual odds", "chosen", off=1.0)
    none_in_gap: float = constant(30.0, "times the usual odds", "chosen")

    # Faults
    fault_depth: tuple[float, float, float] = constant(
        (0.5, 0.35, 0.15), "of a bolted fault: mean, σ, σ across", "typical"
    )
    fault_on_branch: float = constant(0.85, "chance, against one at a bus", "typical")
    fault_elsewhere: float = constant(0.02, "chance that what opens is not what was faulted", "typical")
    slow_fault_s: tuple[float, float] = constant(
        (0.13, 0.01), "s that outlast the first protection; ±", "typical"
    )
    sag_error: float = constant(0.1, "of each channel's sag", "fitted")

    # Wrong statuses
    status_masses: tuple[tuple[str, float], ...] = constant(
        (
            ("none", 55),
            ("line", 28),
            ("close", 5),
            ("gen", 4),
            ("start", 2),
            ("shunt", 2),
            ("split", 2),
            ("merge", 2),
        ),
        "models in a hundred",
        "chosen",
    )
    quiet_s: tuple[float, float] = constant((0.5, 5.0), "s that `check` averages: least and most", "chosen")
    listed_corrections: int = constant(30, "suspects that are ranked", "chosen")
    tried_corrections: int = constant(4, "suspects that are reconciled anew", "chosen")
    suspect: float = constant(0.2, "of the best one's probability", "chosen")
    shrunk: float = constant(0.3, "of a unit's output that the fit removes, to suspect it", "chosen")
    likely_correction: float = constant(0.25, "probability from which one is made", "chosen")
    most_corrections: int = constant(4, "made before one step", "chosen", off=0)
    consistent: float = constant(0.3, "least probability of the model as it is", "chosen")
    seen: float = constant(5.0, "σ by which a wrong status must move the readings to show", "chosen")

    # Tests of fit
    false_alarm: float = constant(1e-4, "chance, of each test", "chosen")
    textbook_leniency: float = constant(1.3, "times the stated variances", "chosen")
    field_leniency: float = constant(4.0, "times the stated variances", "chosen")
    identical: float = constant(0.03, "σ between fingerprints that get one likelihood", "chosen")
    alike: float = constant(1.0, "σ between fingerprints that cannot be told apart", "chosen")

    # Reconciling
    stalenesses: tuple[float, ...] = constant(
        (0.03, 0.25, 0.5, 1.0, 2.0, 4.0), "of `stale_injection`", "chosen"
    )
    roughnesses: tuple[float, ...] = constant(
        (0.0, 0.0125, 0.025, 0.05, 0.1, 0.2), "of a reactance", "chosen"
    )
    roughness_prior: tuple[float, ...] = constant(
        (0.3, 0.1, 0.2, 0.25, 0.1, 0.05), "chance of each", "typical"
    )
    usual_grade: tuple[int, int] = constant((3, 3), "places of a utility's model in those", "typical")
    resistance_error: float = constant(2.0, "times the roughness", "typical")
    tap_error: float = constant(0.12, "times the roughness", "typical")
    iterations: int = constant(10, "of Gauss-Newton", "chosen")
    largest_step: float = constant(0.1, "pu of voltage", "chosen")
    converged: float = constant(2e-3, "pu or rad that the state still moves", "chosen")
    outlier_passes: int = constant(3, "before the state first moves", "chosen")
    outlier_cost: float = constant(4.0, "log odds against a channel whose level is wrong", "chosen")
    outlier: float = constant(4.5, "σ from what the other channels predict", "chosen")
    idle_flow: float = constant(1.2e-3, "pu: six times the least noise of a current", "typical")
    least_flow: float = constant(0.01, "pu that show a branch to be closed", "chosen")
    open_end: float = constant(1.5, "times its charging, that a line open at one end may draw", "typical")
    meter_failure: float = constant(3.0, "log odds against a meter that reads zero wrongly", "chosen")

    # The screen's bounds
    exact_allowance: Allowances = constant((0.005, 0.35, 0.5, 0.08, 0.0, 0.0), "of a fingerprint", "measured")
    drifting_allowance: Allowances = constant(
        (0.02, 0.7, 0.5, 0.25, 0.0, 0.0), "of a fingerprint", "measured"
    )
    uncertain_allowance: Allowances = constant(
        (0.3, 0.5, 0.3, 0.25, 0.4, 0.1), "of a fingerprint", "measured"
    )
    loose_allowance: float = constant(0.3, "of an exact fingerprint, within its site", "measured")
    least_length: float = constant(0.2, "of a linear fingerprint that the exact one keeps", "measured")
    usual_error: float = constant(0.25, "allowances: the median error of a fingerprint", "measured")
    largest_error: float = constant(1.5, "allowances: the most in a thousand events", "measured")
    rarity: float = constant(5.0, "fall of the log chance of an error, per allowance", "measured")
    certain_within: float = constant(2.0, "σ of error that land on a reading for free", "measured")
    most_coincidence: float = constant(4.5, "log odds against landing on it from afar", "measured", off=0.0)
    safe_strain: float = constant(0.8, "rad, under which events have a solution", "measured")
    collapse_rate: float = constant(3.0, "fall of the log chance of a solution, per rad", "measured", off=0.0)
    most_collapse: float = constant(5.0, "log odds", "measured")
    wild_strain: float = constant(0.5, "rad, past which a widened bound is none", "measured")
    aligned_noise: tuple[float, float] = constant((2.0, 9.0), "σ² of a faint, a clear signal", "measured")
    reactive_loss_drawn: float = constant(0.5, "at the site; machines make up the rest", "measured")
    real_loss_doubt: float = constant(0.35, "of it that acts as if drawn elsewhere", "measured")
    witness: float = constant(8.0, "σ that a channel must read to show a blackout", "chosen")

    # The search
    material: float = constant(2e-4, "doubt about a probability that is worth a solution", "chosen")
    field_material: float = constant(2e-3, "the same where the model is not exact", "chosen")
    material_buses: float = constant(2500.0, "buses, beyond which that grows in proportion", "chosen")
    shown: float = constant(0.02, "probability at which an event is solved anyway", "chosen")
    widening: float = constant(4.0, "times the allowances, when the best does not fit", "chosen", off=1.0)
    # How much worse than the leader's a look-alike's linear fit may be: so many times the sum of the leader's own
    # miss and a least one. Beyond that its odds fall by a power, as far as a most.
    exact_misses: Misses = constant((10.0, 30.0, 1.0, 4.6), "log-likelihoods", "measured", off=(1, 1, 0, 0))
    uncertain_misses: Misses = constant(
        (2.0, 5.0, 3.0, 12.0), "log-likelihoods", "measured", off=(1, 1, 0, 0)
    )
    unnoticed: float = constant(0.01, "σ² a channel, by which two covariances count as one", "chosen")
    noticeable: float = constant(
        0.5, "σ that loads' errors must move a fingerprint, to get a new G", "chosen"
    )
    same_weights: float = constant(0.05, "by which they may differ from those of kept factors", "chosen")
    pilots: int = constant(3, "linear fits that are solved, to choose a first guess", "chosen", off=1)
    worth_rescreening: float = constant(
        5.0, "log-likelihood that the leader's errors must gain", "chosen", off=inf
    )
    search_work: float = constant(1.5e5, "solutions times buses, in one round of a search", "chosen")
    overhead_buses: int = constant(500, "buses that cost as much as the calls around a solution", "measured")
    least_share: int = constant(24, "solutions, in one round", "chosen")
    step_work: tuple[int, int] = constant(
        (6, 400), "rounds for one step, and the least in solutions", "chosen"
    )
    listed_work: int = constant(8000, "events of buses that one search screens", "chosen")
    textbook_work: float = constant(16.0, "times the work, where the model is exact", "chosen")
    screen_cost: int = constant(20, "solutions", "measured")
    failure_cost: int = constant(8, "solutions, for an event that has none", "measured")
    large: int = constant(3000, "buses, from which the slack's loss is tried last", "chosen")
    limit_leeway: float = constant(0.02, "of a machine's size, on such a network", "chosen")
    most_searched_buses: int = constant(8, "with too many partitions to list", "chosen")
    partition_beam: int = constant(256, "partitions", "chosen")
    climbs: tuple[int, int] = constant((4, 3), "rounds of moving a bay, and partitions moved from", "chosen")
    seeds: int = constant(5, "sets of events that are grown in a round", "chosen")
    neighbour_seeds: int = constant(2, "events whose neighbours are tried with them", "chosen")
    partners: int = constant(6, "events, and buses, tried with each", "chosen")
    rounds: int = constant(4, "of looking for each member again", "chosen")

    # Histories
    least_history: float = constant(1e-3, "of the best one's probability", "chosen")
    state_weight: float = constant(0.3, "power of the likelihood of the levels", "chosen", off=0.0)
    ringdown_s: float = constant(20.0, "s for which the grid moves after a step", "typical")
    news: float = constant(0.05, "change of a probability that is worth telling", "chosen")
    sure: float = constant(0.9, "probability at which a quick second step is told at once", "chosen")
    rival_step: float = constant(0.5, "of a faint step's score, for a later one to end its window", "chosen")
    standby_s: float = constant(30.0, "s between fits of the state, while a live grid is quiet", "chosen")
    prominent: float = constant(20.0, "times that movement, for a change across a gap", "chosen")


TUNING = Tuning()
