"""Find and name every change in a stream of frames. `scan` and `monitor` both run on this."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from gridsleuth.events.reclose import LONGEST_DEAD_TIME_S
from gridsleuth.identify.answer import diagnosis_of, distrusted
from gridsleuth.identify.belief import Belief
from gridsleuth.identify.contradictions import Contradiction
from gridsleuth.identify.distrust import Suspicion, trusted
from gridsleuth.identify.posterior import Posterior
from gridsleuth.identify.tuning import TUNING
from gridsleuth.identify.views import SETTLED
from gridsleuth.identify.windows import Disturbance
from gridsleuth.model.arrays import Floats
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.events import NO_CHANGE, Event
from gridsleuth.model.network import Network
from gridsleuth.model.recording import Column, Frames
from gridsleuth.model.results import Candidate, Diagnosis, Distrusted, Excerpt, Finding
from gridsleuth.settings import Settings
from gridsleuth.tracking.beam import Beam, Node
from gridsleuth.tracking.judge import Judge, Reading
from gridsleuth.tracking.remarks import remarks_on
from gridsleuth.tracking.revisions import Revisions
from gridsleuth.tracking.signals import History
from gridsleuth.tracking.standby import Standby
from gridsleuth.tracking.steps import Step, StepDetector

BEAM = 4
BLOCK_FRAMES = 512  # bounds the working memory, and keeps it in the cache


class Scanner:
    """`feed` returns findings as they arise. One with the `offset_s` of an earlier one replaces it.

    A finding is provisional (`final` is false, and only if asked for), final, or final and revised. A
    provisional one is always followed by a final one, and a revision has a `lightened` excerpt. The results do not
    depend on how frames are cut into blocks.
    """

    tuning = TUNING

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
        self.filed = Belief.filed(network, self.names, self.settings)  # the state estimate that is in force
        self.probes = self.filed.probes
        self._detector, self._raw = StepDetector(columns, self.tuning.steps), History()
        self._judge = Judge(self.probes, self.settings, self.tuning, self._detector, self._raw)
        self._standby = Standby(self._judge)
        self._steps: list[Step] = []
        self._announced: set[Step] = set()
        self._updates: list[tuple[float, Belief]] = []
        self._quiet_from_s = self._first_s = self._cleared_s = -math.inf
        self.judged_s = -math.inf  # every step before this offset has had its final finding
        self._checked, self._warned = False, deque[str](maxlen=1000)
        self.resume(())

    @property
    def belief(self) -> Belief:
        return self.beam.nodes[0].belief

    @property
    def network(self) -> Network:
        """The likeliest present topology."""
        return self.belief.network

    @property
    def events(self) -> tuple[Event, ...]:
        """What has happened to the state estimate in force, without what was undone."""
        return self.belief.events

    def resume(self, events: Sequence[str]) -> None:
        """Before the first frame: start from the topology that these events, in turn, have left."""
        self.beam = Beam(self.filed.replayed(events), self.width, self.tuning)
        self._seeming: Node | None = None  # as if each step that is still settling were what it first seemed
        self._revisions = Revisions(self.beam)

    def replace_network(self, network: Network, offset_s: float | None = None) -> None:
        """Judge the steps from this offset on (default: now) against a newer state estimate.

        One that does not solve or lacks a channel's bus raises `InputError`, and changes nothing.
        """
        filed = Belief.filed(network, self.names, self.settings)
        self._updates.append((self._detector.now_s if offset_s is None else offset_s, filed))
        self._updates.sort(key=lambda update: update[0])

    def release(self) -> None:
        """For a long run, after a final finding: drop the work behind it."""
        self.beam.release()
        if not self._announced:
            self._seeming = None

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
            self._checked, until_s = True, min([self._first_s + 1, *(step.start_s for step in self._steps)])
            self._warn_once(self.contradictions(self._first_s, until_s))
        while (
            self._steps
            and (findings := self._next(known_s, detector.now_s if last else math.inf)) is not None
        ):
            yield from findings
        waiting_s = min(self._steps[0].start_s if self._steps else math.inf, known_s)
        self._apply_updates(waiting_s)
        self.judged_s = waiting_s
        for step in new if self.provisional else ():
            if step in self._steps and (finding := self._first_look(step)):
                self._announced.add(step)
                yield finding
        is_quiet = not self._steps and max(self._first_s, self._quiet_from_s) < known_s - 1 < math.inf
        if self.provisional and is_quiet:
            self._standby.refresh(self.beam.nodes[0], (known_s - 1, known_s))
        # A gap is only seen when it ends, so what came before it stays until then.
        needed_s = max((self.tuning.before_s + 1) * self._judge.windows.stretch, self.tuning.settled_s[1] + 1)
        oldest_s = waiting_s - detector.lag_s - needed_s
        for history in (detector.history, self._raw):
            history.forget(oldest_s)

    def _apply_updates(self, offset_s: float) -> None:
        while self._updates and self._updates[0][0] <= offset_s:
            self.filed = self._updates.pop(0)[1]
            self.resume(())

    def contradictions(self, start_s: float, end_s: float) -> Sequence[Contradiction]:
        """The metered branches whose readings in this recent span contradict the tracked topology."""
        return self.belief.contradicted_by(self._judge.windows.level(start_s, end_s), self.tuning)

    def level(self, start_s: float, end_s: float) -> Floats:
        """The mean readings of a recent span, without those of frozen PMUs."""
        return self._judge.level(start_s, end_s)

    def _warn_once(self, contradictions: Sequence[Contradiction]) -> None:
        for sentence in map(str, contradictions):
            if sentence not in self._warned:
                self._warned.append(sentence)
                warn(f"the readings contradict the model's topology: {sentence}")

    def _first_look(self, step: Step) -> Finding | None:
        """From the first frames alone. What may be the sequel of a step that is still settling waits for that."""
        judge = self._judge
        now_s = self._detector.now_s
        earlier = [one for one in self._steps if one.end_s < step.start_s]
        quiet_from_s = max([self._quiet_from_s, *(one.end_s for one in earlier)])
        if step.score < self.tuning.steps.clear or judge.sawtooth(
            step.offset_s - self.tuning.settled_s[1], now_s
        ):
            return None
        if not (reading := judge.first_frames(step, (quiet_from_s, now_s))):
            return None
        belief = self._standby.before((self._announced and self._seeming) or self.beam.nodes[0], reading)
        posterior = judge.posterior(belief, reading, 0)
        best = posterior.candidates[0]
        self._seeming = Node(None, best.event, 1.0, None, posterior.belief, [])
        if earlier and self._may_follow(earlier[-1], step):
            is_sure = posterior.explained and best.probability > self.tuning.sure and not step.fault
            if not (is_sure and len(self._seeming.belief.events) > len(belief.events)):
                return None
        frames = self._raw.between(min(reading.spans[0][0], step.start_s - 1), now_s)
        finding = self._finding(diagnosis_of(posterior), step, Excerpt(self.names, frames, *reading.spans))
        return replace(finding, final=False, earlier_events=self.events)

    def _may_follow(self, step: Step, later: Step) -> bool:
        """As a reclosing, or as the fault that one meets."""
        is_soon = (later.fault_s or later.offset_s) - step.offset_s <= LONGEST_DEAD_TIME_S
        return is_soon and not (step.gap or later.gap) and self.settings.response == "field"

    def _disturbance(self, end_s: float, sequel: Step | None) -> Disturbance:
        """Of the first step. It is quiet until one that is about as clear."""
        step, *later = self._steps
        least = min(self.tuning.steps.clear, self.tuning.rival_step * step.score)
        rivals = (one.start_s for one in later if one is not sequel and (one.gap or one.score >= least))
        return self._judge.disturbance(step, (self._quiet_from_s, min(next(rivals, math.inf), end_s)), sequel)

    def _next(self, known_s: float, end_s: float) -> list[Finding] | None:
        """Judge the first step, with its sequel if that is a part of it. None while frames are still to come."""
        judge, (step, *later), reach_s = self._judge, self._steps, self.tuning.settled_s[1]
        sequel = max(
            (one for one in later if self._may_follow(step, one)), key=lambda one: one.score, default=None
        )
        if (
            max(SETTLED.spans(judge.windows, self._disturbance(end_s, sequel))[1][1], step.offset_s + reach_s)
            > known_s
        ):
            return None
        self._apply_updates(step.offset_s)
        bad = () if step.gap else judge.sawtooth(step.offset_s - reach_s, step.offset_s + reach_s)
        if bad and step.offset_s > self._cleared_s:
            return self._without_resets(bad[0], step.offset_s)
        joined, disturbance = sequel, self._disturbance(end_s, sequel)
        reading = judge.all_frames(step, disturbance, bad)
        if reading:
            beliefs = [judge.prepared(node.belief, reading) for node in self.beam.nodes]
            posteriors, likeliest = self._weighed(beliefs, reading)
            if (
                sequel
                and not sequel.fault
                and (likeliest.candidates[0].event.lasts or not likeliest.explained)
            ):
                joined, disturbance = None, self._disturbance(end_s, None)  # two events, and no reclosing
                if reading := judge.all_frames(step, disturbance, bad):
                    posteriors, likeliest = self._weighed(beliefs, reading)
            # What the whole window shows may be something that began later in it.
            is_event = not likeliest.candidates[0].event.change.is_empty
            if (
                reading
                and is_event
                and not reading.separation
                and (early := judge.while_steady(step, disturbance, bad))
            ):
                rivals = self._weighed(beliefs, early)
                if not any(
                    one.event == likeliest.candidates[0].event and one.probability > self.tuning.news
                    for one in rivals[1].candidates
                ):
                    reading, (posteriors, likeliest) = early, rivals
        self._steps = [one for one in later if not joined or one.offset_s > joined.offset_s]
        absorbed = [one for one in later if one not in self._steps and one in self._announced]
        announced = step in self._announced
        self._announced -= {step, *absorbed}
        if not reading:
            if not step.gap:
                warn(f"the step at {step.offset_s:.2f} s has no readings on one side, so it cannot be named")
            return []
        if not (announced or self._is_finding(step, disturbance, reading, likeliest)):
            return []
        self._warn_once(likeliest.belief.contradictions)
        self._quiet_from_s = (joined or step).end_s
        self.beam.advance(posteriors)
        excerpt = Excerpt(
            self.names, self._raw.between(reading.spans[0][0], reading.spans[1][1]), *reading.spans
        )
        after = np.where(trusted(reading.bad, len(self.probes)), reading.lead.after, np.nan)
        findings = list(
            self._revisions.add(
                self._finding(
                    remarks_on(step, joined, reading, likeliest.candidates[0].event), step, excerpt
                ),
                after,
            )
        )
        note = f"This step is a part of the disturbance at {step.offset_s:.2f} s."
        return findings + [self._no_event(one, notes=(note,)) for one in absorbed]

    def _weighed(self, beliefs: Sequence[Belief], reading: Reading) -> tuple[list[Posterior], Posterior]:
        """Under each history, and under the one that then is likeliest."""
        posteriors = [self._judge.posterior(belief, reading, self.width) for belief in beliefs]
        return posteriors, posteriors[int(np.argmax(self.beam.log_weights(posteriors)))]

    def _is_finding(
        self, step: Step, disturbance: Disturbance, reading: Reading, posterior: Posterior
    ) -> bool:
        """A clear step always is. A faint one, or a gap, is only if an event wins."""
        tuning = self.tuning
        if step.score >= tuning.steps.clear:
            return True
        if posterior.candidates[0].event.change.is_empty or not (posterior.explained or step.gap):
            return False
        calm_s = min(step.start_s - self._quiet_from_s, 3 * (disturbance.quiet_until_s - step.end_s))
        spans = reading.spans[0], (step.end_s, reading.spans[1][1])
        if (
            step.gap
            and calm_s < tuning.ringdown_s
            and self._judge.windows.prominence(*spans) < tuning.prominent
        ):
            gap = f"from {step.start_s:.2f} to {step.end_s:.2f} s"
            warn(f"a small change in the gap {gap} could not be told from the swings around it")
            return False
        return True

    def _without_resets(self, bad: Suspicion, offset_s: float) -> list[Finding]:
        """Put the steps that the other PMUs show in the place of those nearby. A run of resets is told once."""
        reach_s = self.tuning.settled_s[1]
        first = self._steps[0]
        is_new = offset_s > self._cleared_s + self.tuning.ringdown_s
        since_s = max(self._cleared_s, self._quiet_from_s, first.start_s - 0.5)
        self._cleared_s = offset_s + 0.5 * reach_s
        others = self._detector.steps_without(bad.channels, offset_s - reach_s, offset_s + reach_s)
        real = [one for one in others if since_s < one.offset_s <= self._cleared_s]
        resets = [one for one in self._steps if one.offset_s <= self._cleared_s and not one.gap]
        self._steps = sorted(
            [*real, *(one for one in self._steps if one not in resets)], key=lambda one: one.offset_s
        )
        told = [one for one in resets if one in self._announced or (one is first and is_new)]
        self._announced -= set(resets)
        self._announced |= {one for one in real if any(one.offset_s == old.offset_s for old in told)}
        clocks = tuple(distrusted(replace(self.belief, bad=(bad,))))
        return [
            self._no_event(one, distrusted=clocks)
            for one in told
            if all(one.offset_s != new.offset_s for new in real)
        ]

    def _no_event(
        self, step: Step, distrusted: tuple[Distrusted, ...] = (), notes: tuple[str, ...] = ()
    ) -> Finding:
        """For a step that is accounted for without the network."""
        spans = (step.start_s - 1, step.start_s), (step.end_s, step.end_s + 1)
        excerpt = Excerpt(self.names, self._raw.between(spans[0][0], spans[1][1]), *spans)
        answer = Diagnosis(
            candidates=(Candidate(NO_CHANGE, 1.0),), explained=True, distrusted=distrusted, notes=notes
        )
        return replace(self._finding(answer, step, excerpt), earlier_events=self.events)

    def _finding(self, diagnosis: Diagnosis, step: Step, excerpt: Excerpt) -> Finding:
        time, offset_s = self.start and self.start + timedelta(seconds=step.offset_s), round(step.offset_s, 6)
        return Finding(
            **diagnosis.as_arguments(), time=time, offset_s=offset_s, fault=step.fault, excerpt=excerpt
        )
