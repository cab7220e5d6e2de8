"""Find and name every change in a stream of frames. `scan` and `monitor` both run on this."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial

import numpy as np

from gridsleuth.identify.comparison import Observation
from gridsleuth.identify.identifier import Situation, frozen_pmus
from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.kinds import parse_event
from gridsleuth.model.network import Network
from gridsleuth.model.recording import Column, Frames, Recording
from gridsleuth.model.results import Diagnoses, Diagnosis, Excerpt, Finding
from gridsleuth.model.settings import Settings
from gridsleuth.physics.power_flow import solve_power_flow
from gridsleuth.physics.probes import Probes
from gridsleuth.sparse.threads import read_ahead
from gridsleuth.tracking.beam import Beam, Node, Verdict
from gridsleuth.tracking.excerpts import keep_latest, lightened
from gridsleuth.tracking.signals import History
from gridsleuth.tracking.state import estimate_state
from gridsleuth.tracking.steps import CLEAR, SIDE, SMEAR, Step, StepDetector
from gridsleuth.tracking.windows import BEFORE_S, Windows

BEAM = 4
REVISABLE = 8  # findings; older ones are settled for good
# How much likelier `none` is than usual: most faults clear with no change, and most faint steps are not switching.
NONE_AFTER_FAULT, NONE_IF_FAINT, NONE_IN_GAP = 3.0, 10.0, 30.0
# Near another step the grid still moves, so a change across a gap must stand this far out of that movement.
RINGDOWN_S, PROMINENT = 20.0, 20.0
BLOCK_FRAMES = 512  # bounds the working memory, and keeps it in the cache


@dataclass
class _Open:
    """A finding that later evidence may still revise."""

    finding: Finding
    first_answer: str
    after: Floats


def after_events(filed: Situation, events: Sequence[str] = ()) -> Situation:
    """Always a new one, so that the set-up which it gathers is freed with it."""
    situation = Situation(filed.point, filed.probes, filed.settings)
    for name in events:
        try:
            situation = situation.after(parse_event(situation.point.network, name))
        except InputError as error:
            warn(f"the earlier event {name} was left out: {error.cause}")
    return situation


class Scanner:
    """`feed` returns findings as they arise. One with the `offset_s` of an earlier one replaces it.

    A finding is provisional (`final` is false, and only if asked for), final, or final and revised. A
    provisional one is always followed by a final one, and a revision has a `lightened` excerpt. The results do not
    depend on how frames are cut into blocks.
    """

    def __init__(
        self,
        network: Network,
        columns: Sequence[Column],
        settings: Settings | None = None,
        start: datetime | None = None,
        beam: int = BEAM,
        provisional: bool = False,
    ) -> None:
        if beam < 1:
            raise InputError(f"{beam} is not a count", "Give 1 or more.", place="--beam")
        self.settings, self.start, self.provisional = settings or Settings(), start, provisional
        self.names, self.width = tuple(column.name for column in columns), beam
        self.filed = self._situation(network)  # the state estimate that is in force, as its file has it
        self.beam, self.probes = Beam(after_events(self.filed), beam), self.filed.probes
        self._detector, self._raw = StepDetector(columns), History()
        self._steps: list[Step] = []
        self._seeming = self.beam.nodes[0].situation
        self._announced: set[Step] = set()
        self._open: list[_Open] = []
        self._updates: list[tuple[float, Situation]] = []
        self._quiet_from_s = self._first_s = -math.inf
        self.judged_s = -math.inf  # every step before this offset has had its final finding
        self._checked, self._warned = False, deque[str](maxlen=1000)

    def _situation(self, network: Network) -> Situation:
        return Situation(
            solve_power_flow(network, self.settings.response), Probes.of(network, self.names), self.settings
        )

    @property
    def network(self) -> Network:
        """The likeliest present topology."""
        return self.beam.nodes[0].situation.point.network

    def resume(self, events: Sequence[str]) -> None:
        """Before the first frame: start from the topology that these events, in turn, have left."""
        situation = after_events(self.filed, events)
        self.beam, self._seeming = Beam(situation, self.width), situation

    def replace_network(self, network: Network, offset_s: float | None = None) -> None:
        """Judge the steps from this offset on (default: now) against a newer state estimate.

        One that does not solve or lacks a channel's bus raises `InputError`, and changes nothing.
        """
        self._updates.append(
            (self._detector.now_s if offset_s is None else offset_s, self._situation(network))
        )
        self._updates.sort(key=lambda update: update[0])

    def release(self) -> None:
        """For a long run, after a final finding: drop the work behind it."""
        self.beam.release()
        if not self._announced:
            self._seeming = self.beam.nodes[0].situation

    def feed(self, frames: Frames) -> list[Finding]:
        findings: list[Finding] = []
        for first in range(0, len(frames.offsets), BLOCK_FRAMES):
            rows = slice(first, first + BLOCK_FRAMES)
            self._raw.append(Frames(frames.offsets[rows], frames.values[rows]))
            findings += self._advance(Frames(frames.offsets[rows], frames.values[rows]), last=False)
        return findings

    def finish(self) -> list[Finding]:
        """Judge the steps that are still waiting, on the frames that there are."""
        return list(self._advance(Frames(np.empty(0), np.empty((0, len(self.names)))), last=True))

    def _advance(self, frames: Frames, last: bool) -> Iterator[Finding]:
        detector = self._detector
        if self._first_s == -math.inf and len(frames.offsets):
            self._first_s = float(frames.offsets[0])
        new = detector.feed(frames, last)
        self._steps += new
        known_s = math.inf if last else detector.now_s - detector.lag_s
        if not self._checked and known_s > self._first_s + 1 > -math.inf:
            self._check_topology()
        while self._steps:
            step = self._steps[0]
            rivals = (s.start_s for s in self._steps[1:] if s.gap or s.score >= min(CLEAR, 0.5 * step.score))
            until_s = min(next(rivals, math.inf), detector.now_s if last else math.inf)
            if self._windows().spans(step, self._quiet_from_s, until_s)[1][1] > known_s:
                break
            self._apply_updates(step.offset_s)
            yield from self._settle(self._steps.pop(0), until_s)
        waiting_s = min(self._steps[0].start_s if self._steps else math.inf, known_s)
        self._apply_updates(waiting_s)
        self.judged_s = waiting_s
        for step in new if self.provisional else ():
            if step in self._steps and (finding := self._first_look(step)):
                self._announced.add(step)
                yield finding
        # A gap is only seen when it ends, so what came before it stays until then.
        oldest_s = waiting_s - detector.lag_s - (BEFORE_S + 1) * max(1.0, 3 * detector.frame_s)
        for history in (detector.history, self._raw):
            history.forget(oldest_s)

    def _apply_updates(self, offset_s: float) -> None:
        while self._updates and self._updates[0][0] <= offset_s:
            self.filed = self._updates.pop(0)[1]
            self.beam, self._open = Beam(after_events(self.filed), self.width), []

    def _windows(self) -> Windows:
        detector = self._detector
        return Windows(self.probes, self.settings, detector.history, detector.frame_s, detector.sample_s)

    def _check_topology(self) -> None:
        self._checked = True
        until_s = min([self._first_s + 1, *(step.start_s for step in self._steps)])
        self._warn_once(self.contradictions(self._first_s, until_s))

    def contradictions(self, start_s: float, end_s: float) -> list[str]:
        """The metered branches whose readings in this recent span contradict the tracked topology."""
        situation = self.beam.nodes[0].situation
        return situation.contradicted_by(self._windows().level(start_s, end_s))

    def level(self, start_s: float, end_s: float) -> Floats:
        """The mean readings of a recent span, without those of frozen PMUs."""
        return np.where(self._frozen((start_s, end_s)), np.nan, self._windows().level(start_s, end_s))

    def _warn_once(self, sentences: Sequence[str]) -> None:
        for sentence in sentences:
            if sentence not in self._warned:
                self._warned.append(sentence)
                warn(f"the readings contradict the model's topology: {sentence}")

    def _frozen(self, *spans: tuple[float, float]) -> Bools:
        frozen = np.zeros(len(self.names), bool)
        for span in spans:
            values = self._raw.between(*span).values
            if len(values) >= 5:
                frozen |= frozen_pmus(self.probes, np.fmax.reduce(values) - np.fmin.reduce(values))
        return frozen

    def _judge(
        self, observations: Sequence[Observation], stuck: Bools, step: Step, situation: Situation
    ) -> Verdict:
        before = observations[0].before
        assert before is not None
        situation = situation.reconciled(np.where(stuck, np.nan, before))
        odds = (
            NONE_AFTER_FAULT
            if step.fault
            else NONE_IN_GAP
            if step.gap
            else NONE_IF_FAINT
            if step.score < CLEAR
            else 1.0
        )
        assessments = situation.assess(observations, stuck, none_odds=odds)
        if len(observations) > 1 and assessments[0].fits[1].worst > 3:
            # The first frames can hold more than the switching, such as a slow fault or a second step.
            alone = situation.assess(observations[:1], stuck, none_odds=odds)
            assessments = alone if alone[0].explained and not assessments[0].explained else assessments
        return Verdict(situation, assessments, situation.diagnosis(assessments, stuck))

    def _usable(self, observation: Observation | None, stuck: Bools) -> list[Observation]:
        if observation is None or observation.before is None:
            return []
        return (
            [observation]
            if (np.isfinite(observation.after - observation.before) & ~stuck & self.probes.informative).any()
            else []
        )

    def _first_look(self, step: Step) -> Finding | None:
        """From the jump alone. Steps that are still settling are taken to be what they first seemed."""
        earlier = [s.end_s for s in self._steps if s.end_s < step.start_s]
        quiet_from_s = max([self._quiet_from_s, *earlier])
        stuck = self._frozen((step.start_s - 1, step.start_s))
        windows, now_s = self._windows(), self._detector.now_s
        observations = self._usable(windows.jump(step, quiet_from_s, now_s), stuck)
        if not observations or step.score < CLEAR:
            return None
        if not self._announced:
            self._seeming = self.beam.nodes[0].situation
        weight = 0.3 if step.fault else 0.8
        verdict = self._judge([replace(observations[0], weight=weight)], stuck, step, self._seeming)
        best = verdict.diagnosis.candidates[0]
        self._seeming = Node(None, best.event, 1.0, None, verdict.situation, []).situation
        before_s, after_s = windows.jump_spans(step, quiet_from_s, now_s)
        frames = self._raw.between(min(before_s[0], step.start_s - 1), now_s)
        excerpt = Excerpt(self.names, frames, before_s, after_s)
        return replace(self._finding(verdict.diagnosis, step), final=False, excerpt=excerpt)

    def _settle(self, step: Step, until_s: float) -> Iterator[Finding]:
        windows, announced = self._windows(), step in self._announced
        self._announced.discard(step)
        before_s, after_s = windows.spans(step, self._quiet_from_s, until_s)
        stuck = self._frozen(before_s, after_s)
        observations = self._usable(windows.settled(before_s, after_s), stuck)
        if self.settings.response == "field" or not observations:
            observations += self._usable(windows.jump(step, self._quiet_from_s, until_s), stuck)
        if not observations:
            if not step.gap:
                warn(f"the step at {step.offset_s:.2f} s has no readings on one side, so it cannot be named")
            return
        if len(observations) == 1:
            observations = [
                replace(observations[0], weight=0.8 if self.settings.response == "field" else 1.0)
            ]
        verdicts = self.beam.weigh(partial(self._judge, observations, stuck, step))
        likeliest = self.beam.likeliest(verdicts)
        first = likeliest.diagnosis
        if (
            step.score < CLEAR
            and not announced
            and (first.candidates[0].event.kind == "none" or (not first.explained and not step.gap))
        ):
            return
        unsettled = min(step.start_s - self._quiet_from_s, 3 * (until_s - step.end_s)) < RINGDOWN_S
        if step.gap and unsettled and windows.prominence(before_s, (step.end_s, after_s[1])) < PROMINENT:
            span = f"{step.start_s:.2f} to {step.end_s:.2f} s"
            warn(f"a small change in the gap from {span} could not be told from the swings around it")
            return
        self._warn_once(likeliest.situation.contradictions)
        self._quiet_from_s = step.end_s
        self.beam.advance(verdicts)
        frames = self._raw.between(before_s[0], after_s[1])
        finding = replace(self._finding(first, step), excerpt=Excerpt(self.names, frames, before_s, after_s))
        self._open.append(_Open(finding, "", np.where(stuck, np.nan, observations[0].after)))
        yield from self._restate(step)
        if len(self._open) > REVISABLE:
            self._open.pop(0)
            self.beam.commit_oldest()

    def _restate(self, step: Step) -> Iterator[Finding]:
        """The new finding, after any earlier ones whose probabilities the best history has moved."""
        for entry, node in zip(self._open, self.beam.nodes[0].lineage(), strict=True):
            old, diagnosis, is_new = entry.finding, node.revised(), not entry.first_answer
            best, was = diagnosis.candidates[0], old.candidates[0]
            entry.first_answer = entry.first_answer or best.event.name
            if is_new or best.event != was.event or abs(best.probability - was.probability) > 0.05:
                revised_from = None if best.event.name == entry.first_answer else entry.first_answer
                state = (
                    estimate_state(node.situation, entry.after)
                    if is_new
                    else old.state
                    if best.event == was.event
                    else None
                )
                diagnosis = (
                    replace(diagnosis, notes=old.notes)
                    if not is_new and best.event == was.event
                    else diagnosis
                )
                entry.finding = replace(
                    old, **diagnosis.as_arguments(), revised_from=revised_from, state=state
                )
                if is_new and step.gap:
                    note = f"The change lies in a gap, from {step.start_s:.2f} to {step.end_s:.2f} s."
                    entry.finding = replace(entry.finding, notes=(note, *diagnosis.notes))
                yield entry.finding
                entry.finding = lightened(entry.finding)

    def _finding(self, diagnosis: Diagnosis, step: Step) -> Finding:
        time = self.start + timedelta(seconds=step.offset_s) if self.start else None
        return Finding(
            **diagnosis.as_arguments(), time=time, offset_s=round(step.offset_s, 6), fault=step.fault
        )


def scan(
    network: Network,
    recording: Recording,
    settings: Settings | None = None,
    *,
    beam: int = BEAM,
    updates: Mapping[float, Network] | None = None,
    progress: Callable[[int, int | None], None] | None = None,
    on_finding: Callable[[Finding], None] | None = None,
) -> Diagnoses[Finding]:
    """Every disturbance in a recording, in its final, revised form.

    `updates` holds newer state estimates by their offset in seconds. `on_finding` hears of each finding, and of
    each revision, as it arises.
    """
    recording = recording.on(network)
    try:
        scanner = Scanner(network, recording.columns, settings, recording.start, beam)
        for offset_s, newer in (updates or {}).items():
            scanner.replace_network(newer, offset_s)
    except InputError as error:
        raise error if error.place.startswith("--") else error.within(recording.source) from None
    findings: dict[float, Finding] = {}

    def keep(arisen: Sequence[Finding]) -> None:
        for finding in arisen:
            whole = keep_latest(findings, finding)
            if on_finding:
                on_finding(whole)

    frames = readings = 0
    for block in read_ahead(recording.blocks()):
        keep(scanner.feed(block))
        frames += len(block.offsets)
        readings = readings or int(np.isfinite(block.values[:, scanner.probes.informative]).sum())
        if progress:
            progress(frames, recording.frame_count)
    if not readings:
        raise InputError(
            "there is no usable channel: every reading is missing", "Check the export.", recording.source
        )
    if frames < 2 * SIDE + SMEAR:
        warn(
            f"{recording.source}: {frames} frames are too few to find a step in; use `identify` for a before/after pair"
        )
    keep(scanner.finish())
    return Diagnoses(findings.values())
