"""Fit the tuning's constants by likelihood, on recordings simulated from a seed, and question its rules.

    python benchmarks/fit.py errors      the error model, by the likelihood of the readings under the true event
    python benchmarks/fit.py weights     the views' weights, by the posterior probability of the true event and place
    python benchmarks/fit.py steps       the step detector's scores, by how well they tell real steps from false ones
    python benchmarks/fit.py rules       what whole scans lose when each rule of thumb is switched off
    python benchmarks/fit.py step-rules  the same for the step detector, with the tests that then fail

The first three print values for `identify/tuning.py` and `step_tuning.py`. Try them on a second seed before keeping
them; `make accuracy` scores on yet another. A rule may earn its place only under some `--conditions`: `short` cuts
the settled window, and `wrong` has wrong statuses.
"""

import argparse
import math
import sys
import time
import warnings
from dataclasses import replace
from itertools import cycle
from typing import NamedTuple

import numpy as np
import step_trials
from accuracy import cases
from accuracy.labelled import CACHE
from accuracy.trials import run_trial
from rules import RATIO, changed, put, rules_of
from scipy.optimize import minimize
from scipy.special import logsumexp

import gridsleuth
from gridsleuth.events.none import NONE
from gridsleuth.identify import infer as inference
from gridsleuth.identify.belief import Belief
from gridsleuth.identify.likelihood import Likelihood
from gridsleuth.identify.search.bounds import allowance_of
from gridsleuth.identify.search.scoring import Case, Result, score
from gridsleuth.identify.tuning import TUNING
from gridsleuth.identify.views import JUMP, RECLOSING, SETTLED
from gridsleuth.model.events import NO_CHANGE
from gridsleuth.tracking.judge import Judge
from gridsleuth.tracking.signals import History
from gridsleuth.tracking.steps import Step, StepDetector

FITTING_SEED = 1
BOTH = "unmodelled curvature ambient_p ambient_q fingerprint_size loose_odds looseness"
SETTLED_ONLY = (
    "load_p_exponent load_q_exponent pickup support excitation agitation_p agitation_q recovery_q "
    "own_swing trend_doubt swing_doubt"
)
ERRORS = {  # each constant, and the views that it bears on
    **dict.fromkeys(SETTLED_ONLY.split(), (SETTLED,)),
    **dict.fromkeys(["jump_machine", "jump_load", "shaken_p", "shaken_q", "shaken_load"], (JUMP,)),
    **dict.fromkeys(["false_steps"], (RECLOSING,)),
    **dict.fromkeys(BOTH.split(), (SETTLED, JUMP)),
}
WEIGHTS = ["settled_weight", "jump_weight", "jump_weight_after_fault", "reclosing_weight"]
# The simulated grids are well damped and never do anything small of their own, which real ones do. So the
# constants that stand for such things are put at this multiple of their likeliest values.
MARGIN = 3.0
WITH_MARGIN = ["unmodelled", "curvature", "ambient_p", "ambient_q", "own_swing", "trend_doubt", "agitation_p"]


class Example(NamedTuple):
    """One disturbance, with the belief that is true before it."""

    name: str
    judge: Judge
    belief: Belief
    step: Step
    disturbance: tuple
    event: gridsleuth.Event
    fault_bus: int | None

    def reading(self):
        return self.judge.all_frames(self.step, self.disturbance, ())


def examples(labelled, conditions, tuning):
    """Every judge holds `tuning`, so that a change to it in place reaches them all."""
    for number, case in enumerate(labelled):
        if case.scenario in ("clock", "ramp", "oscillation"):
            continue
        network, recording = case.read(conditions[number % len(conditions)])
        recording, settings, raw = recording.on(network), gridsleuth.Settings(), History()
        belief = Belief.filed(network, [column.name for column in recording.columns], settings)
        detector = StepDetector(recording.columns, tuning.steps)
        raw.append(recording.read())
        steps, judge = (
            detector.feed(recording.read(), last=True),
            Judge(belief.probes, settings, tuning, detector, raw),
        )
        truth = case.truth[0] if case.truth else None
        at_s = truth.time_s if truth else case.fault.end_s if case.fault else 9.0
        step = next(
            (one for one in steps if abs(one.offset_s - at_s) < 0.3), Step(at_s, at_s - 0.1, at_s + 0.1, 0.0)
        )
        sequel = next((one for one in steps if 0.3 < one.offset_s - at_s < 2), None)
        sequel = sequel if case.scenario in ("reclose-fast", "reclose-failed") else None
        until_s = case.truth[1].time_s - 0.2 if len(case.truth) > 1 else detector.now_s
        disturbance = judge.disturbance(step, (-math.inf, until_s), sequel)
        size = f"={truth.size}" if truth and truth.size is not None and math.isfinite(truth.size) else ""
        event = gridsleuth.parse_event(network, truth.event + size) if truth else NO_CHANGE
        belief = judge.prepared(belief, judge.all_frames(step, disturbance, ()), unmetered=False)
        yield Example(case.name, judge, belief, step, disturbance, event, case.fault and case.fault.bus)
        print(f"\rprepared {number + 1}", end="", file=sys.stderr)
    print(file=sys.stderr)


def log_likelihood(example, observations, views, tuning):
    """Of the readings in these views, under the true event."""
    belief, change, total = example.belief, example.event.change, 0.0
    belief.cache.pop("standing", None)
    for view in (view for view in views if view in observations):
        sites, whole = belief.catalog({NONE: 1}).sites, replace(observations[view], weight=1.0)
        one = Likelihood(belief, view, whole, sites, tuning, change)
        (outcome,) = one.response.solve([one.shown(change)])
        if outcome:
            result = Result(outcome, one.fingerprints([outcome])[0])
            total += score([one], [Case(change, {one: result}, None)])[0].log_likelihood
    return total


def fit_errors(chosen, tuning, rounds, only):
    """One constant at a time, by a parabola through three values of its logarithm."""
    windowed = (
        "agitation_p",
        "agitation_q",
        "own_swing",
        "trend_doubt",
        "swing_doubt",
        "false_steps",
    )

    def observe():
        return [inference.after_fault(one.belief, one.reading().observations, tuning)[0] for one in chosen]

    errors = {name: views for name, views in ERRORS.items() if not only or name in only}
    for name in errors.keys() & WITH_MARGIN:
        put(tuning, name, getattr(tuning, name) / MARGIN)
    for done in range(rounds):
        observed = observe()
        for name, views in errors.items():
            value, logs = getattr(tuning, name), []
            for factor in (1 / RATIO, 1.0, RATIO):
                put(tuning, name, min(value * factor, 0.9) if name == "loose_odds" else value * factor)
                now = observe() if name in windowed else observed
                logs.append(
                    sum(log_likelihood(*pair, views, tuning) for pair in zip(chosen, now, strict=True))
                )
            bend, slope = logs[0] - 2 * logs[1] + logs[2], 0.5 * (logs[2] - logs[0])
            step = float(np.clip(-slope / bend if bend < 0 else 2 * np.sign(slope), -2, 2))
            step *= max(logs) - min(logs) > 2  # a constant that the recordings say nothing of stays
            put(
                tuning,
                name,
                float(f"{min(value * RATIO**step, 0.5 if name == 'loose_odds' else math.inf):.2g}"),
            )
            observed = observe() if name in windowed else observed
            print(
                f"round {done + 1}: {name} {value:g} -> {getattr(tuning, name):g}, slope {slope:.0f}",
                file=sys.stderr,
            )
    for name in errors:
        print(f"{name} = {getattr(tuning, name) * (MARGIN if name in WITH_MARGIN else 1):.2g}")


def fit_weights(chosen, tuning):
    """The events that were scored under the present weights stand for all."""
    tables, summarise = [], inference.posterior_of

    def keep(rivals, *more):
        search, rows = rivals[0].search, []
        for entry in search.scored:
            (whole,) = score(search.likelihoods, [search.case(entry)])
            logs = {one.view: own.log_likelihood for one, own in whole.views.items()}
            rest = whole.log_likelihood - sum(one.weight * logs[one.view] for one in search.likelihoods)
            jump = [0.0, logs.get(JUMP, 0.0)][:: 1 if example.step.fault else -1]
            is_true = search.event(entry) == example.event
            rows.append(
                [is_true, search.log_prior[entry] + rest, logs[SETTLED], *jump, logs.get(RECLOSING, 0.0)]
            )
        if any(row[0] for row in rows):
            tables.append(np.array(rows))
        return summarise(rivals, *more)

    inference.posterior_of = keep
    for example in chosen:
        reading = example.reading()
        inference.infer(example.belief, reading.observations, reading.families, tuning)
    inference.posterior_of = summarise

    def loss(log_weights):
        joints = [(table[:, 1] + table[:, 2:] @ np.exp(log_weights), table[:, 0] > 0) for table in tables]
        return sum(logsumexp(joint) - logsumexp(joint[true]) for joint, true in joints)

    start = np.log([getattr(tuning, name) for name in WEIGHTS])
    best = minimize(loss, start, bounds=[(math.log(0.01), 0.0)] * len(start))
    print(f"log loss {loss(start):.1f} -> {best.fun:.1f} over {len(tables)} disturbances", file=sys.stderr)
    for name, value in zip(WEIGHTS, np.exp(best.x), strict=True):
        print(f"{name} = {value:.2g}")
    faults = [one for one in chosen if one.fault_bus and one.step.fault]
    for name, values in (
        ("sag_error", (0.03, 0.05, 0.1, 0.2)),
        ("sag_weight", (0.1, 0.2, 0.35, 0.5, 0.75, 1.0)),
    ):
        losses = []
        for value in values:
            put(tuning, name, value)
            losses.append(sum(place_loss(one, tuning) for one in faults))
        put(tuning, name, values[int(np.argmin(losses))])
        print(f"{name} = {getattr(tuning, name)}")
        print(f"log loss of {len(faults)} faults' places: {np.round(losses, 1)}", file=sys.stderr)


def place_loss(example, tuning):
    places = inference.after_fault(example.belief, example.reading().observations, tuning)[1]
    return (
        -math.log(1e-4 + places.anywhere[example.belief.network.bus_index(example.fault_bus)])
        if places
        else 0.0
    )


def trial(labelled, conditions):
    """Whole scans, so that the rules about steps, gaps and histories have their say."""
    allowance_of.cache_clear()
    began = time.process_time()
    outcomes = [one for pair in zip(labelled, cycle(conditions)) for one in run_trial(*pair).outcomes]
    counts = (
        sum(one.named and one.truth != "none" for one in outcomes),
        sum(one.confident_error for one in outcomes),
        sum(one.false_alarm for one in outcomes),
        round(time.process_time() - began),
    )
    return f"{sum(one.log_loss for one in outcomes):.1f} | {' | '.join(map(str, counts))}"


def question_rules(labelled, conditions, only):
    print("| switched off | log loss | named | confident errors | false alarms | CPU, s |")
    print("| --- " * 6 + f"|\n| nothing | {trial(labelled, conditions)} |", flush=True)
    for rule in rules_of(TUNING, only):
        with changed(TUNING, rule.name, rule.metadata["off"]):
            print(f"| {rule.name} | {trial(labelled, conditions)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=["errors", "weights", "rules", "steps", "step-rules"])
    parser.add_argument("only", nargs="*", help="the constants to fit or the rules to question; default: all")
    parser.add_argument("--seed", type=int, default=FITTING_SEED)
    parser.add_argument("--networks", nargs="+", default=["nordic44", "sc500"])
    parser.add_argument(
        "--conditions", nargs="+", default=["exact", "rough", "voltage-only"], help="taken in turn"
    )
    parser.add_argument("--count", type=int, help="recordings on each network")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cache", default=CACHE)
    options, tuning = parser.parse_args(), replace(TUNING)
    warnings.simplefilter("ignore", gridsleuth.GridsleuthWarning)
    labelled = list(cases(options.seed, options.networks, count=options.count, cache=options.cache))
    if options.job == "errors":
        fit_errors(list(examples(labelled, options.conditions, tuning)), tuning, options.rounds, options.only)
    elif options.job == "weights":
        fit_weights(list(examples(labelled, options.conditions, tuning)), tuning)
    elif options.job == "rules":
        question_rules(labelled, options.conditions, options.only)
    else:
        trials = [form for number, case in enumerate(labelled) for form in step_trials.forms_of(case, number)]
        (step_trials.fit if options.job == "steps" else step_trials.question_rules)(trials, options.only)


if __name__ == "__main__":
    main()
