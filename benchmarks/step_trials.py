"""The step detector on simulated recordings, each in several forms. `fit.py` fits and questions it with this."""

import io
import re
import sys
from collections import Counter
from contextlib import redirect_stdout
from dataclasses import fields, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from rules import RATIO, changed, rules_of
from scipy.optimize import minimize
from scipy.special import expit

from gridsleuth.identify.step_tuning import USUAL_TUNING
from gridsleuth.identify.tuning import TUNING
from gridsleuth.model.recording import Frames
from gridsleuth.tracking.spans import pmu_numbers
from gridsleuth.tracking.steps import StepDetector
from gridsleuth.tracking.synchronism import find_separation

ERRORS = [
    *("missed", "faint", "mistimed", "too wide", "fault unseen", "false fault", "false clear", "false faint"),
    *("wrong clock", "false second change", "false separation"),
]
DEFECTS = ["garbled", "frozen", "dead", "sawtooth", "spike"]
SETTLING_S = TUNING.settled_s[1]
FILTER_S = 0.07  # that the longest of the simulated filters spreads an edge
LEAST_GAIN = 5.0  # in log-likelihood
TESTS = Path(__file__).parents[1] / "tests/tracking/test_steps.py"


class Instant(NamedTuple):
    """A switching, or the clearing of a fault."""

    at_s: float
    fault_s: float | None = None  # when that struck


class Trial(NamedTuple):
    name: str
    columns: list
    frames: Frames
    instants: list[Instant]
    excused_s: list[float]  # where one PMU's readings step
    bad_clock: np.ndarray  # by column


def instants_of(case):
    found = {round(one.time_s, 2): Instant(one.time_s) for one in case.truth}
    if case.fault:
        found[round(case.fault.end_s, 2)] = Instant(case.fault.end_s, case.fault.start_s)
    instants = [*found.values()]
    if case.scenario == "reclose-fast":
        instants.append(Instant(case.truth[0].time_s + case.truth[0].size))
    if again := re.search(r"closed onto it from (\S+) to (\S+) s", case.note):
        instants.append(Instant(float(again[2]), float(again[1])))
    return instants


def forms_of(case, number):
    """As simulated; the voltages of three PMUs; at 10 and at 2 frames/s; and with one PMU defective."""
    recording, rng = case.read()[1], np.random.default_rng(number)
    columns, frames = list(recording.columns), recording.read()
    pmu, quantity = pmu_numbers(columns), np.array([column.quantity for column in columns])
    excused, sound = [case.start_s] * (case.scenario == "clock"), np.zeros(len(columns), bool)
    whole = Trial(case.name, columns, frames, instants_of(case), excused, sound)
    yield whole
    few = np.flatnonzero(np.isin(pmu, rng.permutation(pmu.max() + 1)[:3]) & np.isin(quantity, ("vm", "va")))
    voltages = Frames(frames.offsets, frames.values[:, few])
    yield Trial(f"{case.name} few", [columns[k] for k in few], voltages, whole.instants, excused, sound[few])
    for rate in (10, 2):
        every = round(1 / rate / np.median(np.diff(frames.offsets)))
        slow = Frames(frames.offsets[::every], frames.values[::every])
        yield whole._replace(name=f"{case.name} {rate}/s", frames=slow)
    own = pmu == rng.integers(pmu.max() + 1)
    yield defective(whole, DEFECTS[number % len(DEFECTS)], own, np.isin(quantity, ("va", "ia")), rng)


def defective(trial, defect, own, is_angle, rng):
    offsets, values = trial.frames.offsets, trial.frames.values.astype(float)
    first, angles = int(offsets.searchsorted(rng.uniform(2, 5))), own & is_angle
    trial = trial._replace(name=f"{trial.name} {defect}", frames=Frames(offsets, values))
    if defect == "sawtooth":
        values[:, angles] += rng.uniform(0.5, 20) * (offsets / rng.uniform(0.5, 3) % 1)[:, None]
        return trial._replace(bad_clock=angles)
    if defect == "frozen":
        values[first:, own] = values[first, own]
    elif defect == "spike":
        values[first, own & ~is_angle] *= 0.98
    else:
        rows = slice(first, first + 3 if defect == "garbled" else None)
        values[rows, own] = rng.uniform(0, 1e-3, values[rows, own].shape)
        values[rows, angles] = rng.uniform(-180, 180, values[rows, angles].shape)
    return trial._replace(excused_s=[*trial.excused_s, offsets[first]])


def judged(trial, tuning):
    """The kinds of error that the detector makes, and (score, is real) for each step that is no fault."""
    detector = StepDetector(trial.columns, tuning)
    steps, errors, scores = detector.feed(trial.frames, last=True), [], []
    near_s, at_s = max(0.25, 2 * detector.frame_s), trial.instants[0].at_s if trial.instants else 9.0
    marked = detector.sawtooth_columns(at_s - SETTLING_S, at_s + SETTLING_S)
    errors += ["wrong clock"] * (not np.array_equal(marked, trial.bad_clock))
    if trial.bad_clock.any():
        return errors, scores
    for instant in trial.instants:
        step = min(steps, key=lambda one: abs(one.offset_s - instant.at_s), default=None)
        if step is None or abs(step.offset_s - instant.at_s) > near_s:
            errors.append("missed")
            continue
        steps.remove(step)
        errors += _flaws(step, instant, detector)
        scores += [(step.score, True)] * (not step.fault)
        if len(trial.instants) == 1:
            errors += _aftermath(step.end_s, trial, detector)
    for step in steps:
        if step.fault:
            errors.append("false fault")
        elif all(abs(step.offset_s - one) > near_s for one in trial.excused_s):
            errors.append("false clear" if step.score >= tuning.clear else "false faint")
            scores.append((step.score, False))
    return errors, scores


def _flaws(step, instant, detector):
    """The frames on each side of a step are read as steady, so its span must hold the whole disturbance."""
    if step.score < detector.tuning.clear:
        yield "faint"
    if step.fault != bool(instant.fault_s):
        yield "false fault" if step.fault else "fault unseen"
    elif abs(step.offset_s - instant.at_s) > 1.5 * detector.sample_s or not (
        step.start_s < (instant.fault_s or instant.at_s) and instant.at_s <= step.end_s + 1e-6
    ):
        yield "mistimed"
    elif step.end_s - instant.at_s > FILTER_S + detector.frame_s:  # the jump view would miss the first frames
        yield "too wide"


def _aftermath(end_s, trial, detector):
    """One ringdown follows. The frames may end soon, as they do when another step comes."""
    if detector.steady_until(end_s, end_s + SETTLING_S) < end_s + SETTLING_S:
        yield "false second change"
    for length_s in (0.8, 1.5, 3.0, SETTLING_S):
        if find_separation(trial.columns, detector.readings(end_s, end_s + length_s), detector.tuning):
            yield "false separation"


class Outcome(NamedTuple):
    errors: Counter
    log_loss: float
    line: tuple[float, float]  # the log odds that a step is real, at a score of 1 and per ln(score)

    @property
    def false_steps(self):
        return sum(self.errors[kind] for kind in ("false fault", "false clear", "false faint"))


def run(trials, tuning):
    """The likelihood of the truth, given each step's score and the seconds in which there was no step."""
    results = [judged(trial, tuning) for trial in trials]
    errors = Counter(error for some, _ in results for error in some)
    scores, is_real = np.array([pair for _, some in results for pair in some]).T
    logs, signs = np.log(np.clip(scores, 1.0, 1e6)), 2 * is_real - 1
    best = minimize(lambda line: np.logaddexp(0, -signs * (line[0] + line[1] * logs)).sum(), [0.0, 1.0])
    seconds, missed = sum(np.ptp(trial.frames.offsets) for trial in trials), max(errors["missed"], 1)
    return Outcome(errors, best.fun + missed * (1 + np.log(seconds / missed)), tuple(best.x))


def failing_tests():
    """They hold what the simulator lacks: other people's recordings, and rows at a solver's own times."""

    class Tally(list):
        def pytest_runtest_logreport(self, report):
            self.extend([report.head_line.partition("[")[0]] * report.failed)

    with redirect_stdout(io.StringIO()):
        pytest.main([str(TESTS), "--tb=no", "-p", "no:cacheprovider"], [failed := Tally()])
    return failed


def question_rules(trials, only):
    """The tests use `USUAL_TUNING`, so that is changed in place."""
    usual, tuning = run(trials, USUAL_TUNING), USUAL_TUNING
    print("| switched off | log loss | errors | tests that fail |\n| --- | --- | --- | --- |")
    counts = ", ".join(f"{kind} {usual.errors[kind]}" for kind in ERRORS)
    print(f"| nothing | {usual.log_loss:.0f} | {counts} | {len(failing_tests())} |", flush=True)
    for rule in rules_of(tuning, only):
        with changed(tuning, rule.name, rule.metadata["off"]):
            without, failed = run(trials, tuning), Counter(failing_tests())
        more = {kind: without.errors[kind] - usual.errors[kind] for kind in ERRORS}
        counts = ", ".join(f"{kind} {count:+}" for kind, count in more.items() if count)
        tests = ", ".join(f"{count} of {name}" for name, count in failed.items())
        print(f"| {rule.name} | {without.log_loss - usual.log_loss:+.0f} | {counts} | {tests} |", flush=True)


def fit(trials, only):
    """One constant at a time, for as long as the likelihood clearly gains.

    Any lower bar would gain, at the price of a search for each false step. So those may not grow by much.
    """
    tuning, best = USUAL_TUNING, run(trials, USUAL_TUNING)
    most_false = 1.2 * best.false_steps
    for name in only or [one.name for one in fields(tuning) if one.metadata["origin"] == "fitted"]:
        for factor in (RATIO, 1 / RATIO):
            start = best
            while True:
                other = replace(tuning, **{name: float(f"{getattr(tuning, name) * factor:.2g}")})
                outcome = run(trials, other)
                gain = best.log_loss - outcome.log_loss
                print(
                    f"{name} {getattr(other, name):g}: gains {gain:.1f}, {outcome.false_steps} false",
                    file=sys.stderr,
                )
                if gain < LEAST_GAIN or outcome.false_steps > most_false:
                    break
                tuning, best = other, outcome
            if best is not start:
                break
        print(f"{name} = {getattr(tuning, name):g}", flush=True)
    real = expit(best.line[0] + best.line[1] * np.log(tuning.clear))
    print(
        f"log loss {best.log_loss:.0f}; a step that is just clear is real in {real:.0%}; {dict(best.errors)}"
    )
