"""Find and name every change in a stream of frames. `scan` and `monitor` both run on this."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from gridsleuth.events.none import NONE
from gridsleuth.identify.answer import diagnosis_of
from gridsleuth.identify.belief import Belief
from gridsleuth.identify.contradictions import Contradiction
from gridsleuth.identify.distrust import BadChannels, frozen, trusted
from gridsleuth.identify.infer import Observations, infer
from gridsleuth.identify.observation import Observation, Span
from gridsleuth.identify.posterior import Posterior
from gridsleuth.identify.tuning import TUNING
from gridsleuth.identify.views import JUMP, SETTLED, VIEWS, View
from gridsleuth.identify.windows import Disturbance, Windows
from gridsleuth.model.arrays import Floats
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.events import Event
from gridsleuth.model.network import Network
from gridsleuth.model.recording import Column, Frames
from gridsleuth.model.results import Diagnosis, Excerpt, Finding
from gridsleuth.settings import Settings
from gridsleuth.tracking.beam import Beam, after_if_solvable
from gridsleuth.tracking.revisions import Revisions
from gridsleuth.tracking.signals import History
from gridsleuth.tracking.steps import Step, StepDetector

BEAM = 4
BLOCK_FRAMES = 512  # bounds the working memory, and keeps it in the cache

Bad = tuple[BadChannels, ...]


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
        self._steps: list[Step] = []
        self._announced: set[Step] = set()
        self._updates: list[tuple[float, Belief]] = []
        self._quiet_from_s = self._first_s = -math.inf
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
        self._seeming = self.filed.replayed(
            events
        )  # as if each step that is still settling were what it first seemed
        self.beam = Beam(self._seeming, self.width, self.tuning)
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
            self._seeming = self.belief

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
        while self._steps:
            step, least = self._steps[0], min(self.tuning.steps.clear, 0.5 * self._steps[0].score)
            rivals = (other.start_s for other in self._steps[1:] if other.gap or other.score >= least)
            until_s = min(next(rivals, math.inf), detector.now_s if last else math.inf)
            disturbance = Disturbance(
                (step.start_s, step.end_s), self._quiet_from_s, until_s, step.fault, step.gap
            )
            if SETTLED.spans(self._windows(), disturbance)[1][1] > known_s:
                break
            self._apply_updates(step.offset_s)
            yield from self._settle(self._steps.pop(0), disturbance)
        waiting_s = min(self._steps[0].start_s if self._steps else math.inf, known_s)
        self._apply_updates(waiting_s)
        self.judged_s = waiting_s
        for step in new if self.provisional else ():
            if step in self._steps and (finding := self._first_look(step)):
                self._announced.add(step)
                yield finding
        # A gap is only seen when it ends, so what came before it stays until then.
        oldest_s = waiting_s - detector.lag_s - (self.tuning.before_s + 1) * self._windows().stretch
        for history in (detector.history, self._raw):
            history.forget(oldest_s)

    def _apply_updates(self, offset_s: float) -> None:
        while self._updates and self._updates[0][0] <= offset_s:
            self.filed = self._updates.pop(0)[1]
            self.resume(())

    def _windows(self) -> Windows:
        detector = self._detector
        return Windows(
            self.probes, self.settings, self.tuning, detector.history, detector.frame_s, detector.sample_s
        )

    def contradictions(self, start_s: float, end_s: float) -> Sequence[Contradiction]:
        """The metered branches whose readings in this recent span contradict the tracked topology."""
        return self.belief.contradicted_by(self._windows().level(start_s, end_s), self.tuning)

    def level(self, start_s: float, end_s: float) -> Floats:
        """The mean readings of a recent span, without those of frozen PMUs."""
        sound = trusted(self._frozen((start_s, end_s)), len(self.probes))
        return np.where(sound, self._windows().level(start_s, end_s), np.nan)

    def _warn_once(self, contradictions: Sequence[Contradiction]) -> None:
        for sentence in map(str, contradictions):
            if sentence not in self._warned:
                self._warned.append(sentence)
                warn(f"the readings contradict the model's topology: {sentence}")

    def _frozen(self, *spans: Span) -> Bad:
        windows = (values for span in spans if len(values := self._raw.between(*span).values) >= 5)
        return tuple(
            bad for one in windows for bad in frozen(self.probes, np.fmax.reduce(one) - np.fmin.reduce(one))
        )

    def _observe(self, views: Sequence[View], disturbance: Disturbance, bad: Bad) -> Observations:
        """Those that have any reading, by falling authority. A textbook grid needs only the first."""
        windows, useful = self._windows(), trusted(bad, len(self.probes)) & self.probes.informative
        found: dict[View, Observation] = {}
        for view in sorted(views, key=lambda view: -view.authority):
            if found and self.settings.response == "textbook":
                break
            one = view.observe(windows, disturbance)
            if one and one.before is not None and np.isfinite(one.after - one.before)[useful].any():
                found[view] = one
        return found

    def _judge(self, belief: Belief, observations: Observations, bad: Bad, step: Step) -> Posterior:
        tuning, families, (lead, first) = self.tuning, self.settings.prior(), next(iter(observations.items()))
        assert first.before is not None
        belief = replace(belief, bad=bad).reconciled(first.before, tuning)
        # Most faults clear with no change, and most faint steps are not switching.
        if NONE in families and (step.fault or step.gap or step.score < tuning.steps.clear):
            odds = tuning.none_in_gap if step.gap else tuning.none_if_faint
            families[NONE] *= tuning.none_after_fault if step.fault else odds
        posterior = infer(belief, observations, families, tuning, listed=self.width)
        lesser = [misfit for view, misfit in posterior.misfits.items() if view is not lead]
        if not posterior.explained and max(lesser, default=0.0) > tuning.spoiled_view:
            # The first frames can hold more than the switching, such as a slow fault or a second step.
            alone = infer(belief, {lead: first}, families, tuning, listed=self.width)
            return alone if alone.explained else posterior
        return posterior

    def _first_look(self, step: Step) -> Finding | None:
        """From the jump alone."""
        tuning, now_s, bad = self.tuning, self._detector.now_s, self._frozen((step.start_s - 1, step.start_s))
        quiet_from_s = max(
            [self._quiet_from_s, *(one.end_s for one in self._steps if one.end_s < step.start_s)]
        )
        disturbance = Disturbance((step.start_s, step.end_s), quiet_from_s, now_s, step.fault, step.gap)
        jump = self._observe([JUMP], disturbance, bad).get(JUMP)
        if not jump or step.score < tuning.steps.clear:
            return None
        jump = replace(jump, weight=tuning.lone_weight_after_fault if step.fault else tuning.lone_weight)
        posterior = self._judge(self._seeming if self._announced else self.belief, {JUMP: jump}, bad, step)
        self._seeming = after_if_solvable(posterior.belief, posterior.candidates[0].event)
        excerpt = Excerpt(
            self.names, self._raw.between(min(jump.spans[0][0], step.start_s - 1), now_s), *jump.spans
        )
        finding = self._finding(diagnosis_of(posterior), step, excerpt)
        return replace(finding, final=False, earlier_events=self.events)

    def _settle(self, step: Step, disturbance: Disturbance) -> Iterator[Finding]:
        tuning, windows, announced = self.tuning, self._windows(), step in self._announced
        self._announced.discard(step)
        before_s, after_s = SETTLED.spans(windows, disturbance)
        bad = self._frozen(before_s, after_s)
        observations = self._observe(VIEWS, disturbance, bad)
        if not observations:
            if not step.gap:
                warn(f"the step at {step.offset_s:.2f} s has no readings on one side, so it cannot be named")
            return
        if len(observations) == 1:
            weight = tuning.lone_weight if self.settings.response == "field" else 1.0
            observations = {view: replace(one, weight=weight) for view, one in observations.items()}
        posteriors = [self._judge(node.belief, observations, bad, step) for node in self.beam.nodes]
        likeliest = posteriors[int(np.argmax(self.beam.log_weights(posteriors)))]
        is_nothing = likeliest.candidates[0].event.change.is_empty or not (likeliest.explained or step.gap)
        if is_nothing and step.score < tuning.steps.clear and not announced:
            return
        calm_s = min(step.start_s - self._quiet_from_s, 3 * (disturbance.quiet_until_s - step.end_s))
        gap = f"from {step.start_s:.2f} to {step.end_s:.2f} s"
        if (
            step.gap
            and calm_s < tuning.ringdown_s
            and windows.prominence(before_s, (step.end_s, after_s[1])) < tuning.prominent
        ):
            warn(f"a small change in the gap {gap} could not be told from the swings around it")
            return
        self._warn_once(likeliest.belief.contradictions)
        self._quiet_from_s = step.end_s
        self.beam.advance(posteriors)
        notes = (f"The change lies in a gap, {gap}.",) * step.gap
        excerpt = Excerpt(self.names, self._raw.between(before_s[0], after_s[1]), before_s, after_s)
        after = np.where(trusted(bad, len(self.probes)), next(iter(observations.values())).after, np.nan)
        yield from self._revisions.add(
            self._finding(Diagnosis(candidates=(), explained=False, notes=notes), step, excerpt), after
        )

    def _finding(self, diagnosis: Diagnosis, step: Step, excerpt: Excerpt) -> Finding:
        time, offset_s = self.start and self.start + timedelta(seconds=step.offset_s), round(step.offset_s, 6)
        return Finding(
            **diagnosis.as_arguments(), time=time, offset_s=offset_s, fault=step.fault, excerpt=excerpt
        )
