"""From the frames around a step to what they say under one belief."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from gridsleuth.events.none import NONE
from gridsleuth.events.reclose import LONGEST_DEAD_TIME_S
from gridsleuth.identify.belief import Belief
from gridsleuth.identify.catalog import Prior
from gridsleuth.identify.distrust import Suspicion, frozen, trusted
from gridsleuth.identify.infer import infer
from gridsleuth.identify.inquiry import Observations
from gridsleuth.identify.observation import Observation, Span
from gridsleuth.identify.posterior import Posterior
from gridsleuth.identify.statuses import reconciled
from gridsleuth.identify.tuning import Tuning
from gridsleuth.identify.views import JUMP, SAG, SETTLED, VIEWS, View
from gridsleuth.identify.windows import Disturbance, Windows
from gridsleuth.model.arrays import Floats
from gridsleuth.physics.probes import Probes
from gridsleuth.settings import Settings
from gridsleuth.tracking.signals import History
from gridsleuth.tracking.steps import Step, StepDetector
from gridsleuth.tracking.synchronism import Separation, find_separation


class Reading(NamedTuple):
    """What the frames hold of one disturbance."""

    observations: Observations
    families: Prior
    bad: tuple[Suspicion, ...]
    spans: tuple[Span, Span]
    unsteady_s: float | None = None  # where something more began, so that the settled window ends there
    separation: Separation | None = None

    @property
    def lead(self) -> Observation:
        return self.observations[max(self.observations, key=lambda view: view.authority)]


class Judge:
    def __init__(
        self, probes: Probes, settings: Settings, tuning: Tuning, detector: StepDetector, raw: History
    ) -> None:
        self.probes = probes
        self.settings = settings
        self.tuning = tuning
        self.detector = detector
        self.raw = raw

    @property
    def windows(self) -> Windows:
        detector = self.detector
        return Windows(
            self.probes,
            self.settings,
            self.tuning,
            detector.history,
            detector.readings,
            detector.frame_s,
            detector.sample_s,
        )

    def level(self, start_s: float, end_s: float) -> Floats:
        """The mean readings of a recent span, without those of frozen PMUs."""
        sound = trusted(self._frozen((start_s, end_s)), len(self.probes))
        return np.where(sound, self.windows.level(start_s, end_s), np.nan)

    def _frozen(self, span: Span) -> tuple[Suspicion, ...]:
        values = self.raw.between(*span).values
        if len(values) < self.tuning.steps.fewest:
            return ()
        return frozen(self.probes, np.fmax.reduce(values) - np.fmin.reduce(values), self.tuning)

    def sawtooth(self, start_s: float, end_s: float) -> tuple[Suspicion, ...]:
        """A large reset dents the PMU's magnitudes too, so all of it is left out unless nothing would remain."""
        angles, pmu = self.detector.sawtooth_columns(start_s, end_s), self.probes.pmu
        whole = np.isin(pmu, pmu[angles])
        return (Suspicion("sawtooth", angles if whole.all() else whole),) if angles.any() else ()

    def disturbance(self, step: Step, quiet: Span, sequel: Step | None = None) -> Disturbance:
        whole = Disturbance(
            (step.start_s, step.end_s), *quiet, step.fault, step.gap, step.offset_s, step.fault_duration_s
        )
        return (
            _with_reclosing(whole._replace(sequel=(sequel.start_s, sequel.end_s)), sequel)
            if sequel
            else whole
        )

    def first_frames(self, step: Step, quiet: Span) -> Reading | None:
        bad, tuning = self._frozen((step.start_s - 1, step.start_s)), self.tuning
        observations = self._observe([JUMP, SAG], self.disturbance(step, quiet), bad)
        if JUMP not in observations:
            return None
        weight = tuning.lone_weight_after_fault if step.fault else tuning.lone_weight
        observations[JUMP] = replace(observations[JUMP], weight=weight)
        return Reading(observations, self._families(step), bad, observations[JUMP].spans)

    def all_frames(self, step: Step, disturbance: Disturbance, bad: tuple[Suspicion, ...]) -> Reading | None:
        """None where no channel has readings on both sides."""
        tuning, detector, families = self.tuning, self.detector, self._families(step)
        end_s = (disturbance.sequel or disturbance.span)[1]
        spans = SETTLED.spans(self.windows, disturbance)
        last_s, stuck = spans[1][1], self._frozen(spans[1])
        after = detector.readings(end_s, last_s)
        after.values[:, ~trusted(bad + stuck, len(self.probes))] = np.nan
        separation = None if step.gap else find_separation(detector.columns, after, tuning.steps)
        if separation:  # whatever it was, the grid is not as before
            changes = {one: mass * (one.lasts and one is not NONE) for one, mass in families.items()}
            families = changes if any(changes.values()) else families
        if step.fault and not disturbance.sequel:  # a reclosing far from every PMU is too faint to be a step
            sought = detector.likeliest_step(
                end_s + tuning.shortest_dead_time_s, min(step.offset_s + LONGEST_DEAD_TIME_S, last_s)
            )
            disturbance = _with_reclosing(disturbance, sought) if sought else disturbance
        bad += self._frozen(spans[0]) + stuck
        observations = self._observe(VIEWS, disturbance, bad)
        if separation and JUMP in observations:  # no steady state follows
            observations.pop(SETTLED, None)
        lasting = [view for view in observations if view.shows(True) and not view.locates]
        if len(lasting) == 1:
            weight = tuning.lone_weight if self.settings.response == "field" else 1.0
            weight = tuning.lone_weight_after_fault if step.fault and lasting == [JUMP] else weight
            observations[lasting[0]] = replace(observations[lasting[0]], weight=weight)
        return Reading(observations, families, bad, spans, None, separation) if lasting else None

    def while_steady(
        self, step: Step, disturbance: Disturbance, bad: tuple[Suspicion, ...]
    ) -> Reading | None:
        """With the settled window cut short, if it is not one ringdown around one level."""
        end_s = (disturbance.sequel or disturbance.span)[1]
        last_s = SETTLED.spans(self.windows, disturbance)[1][1]
        steady_s = last_s if step.gap else self.detector.steady_until(end_s, last_s)
        reading = (
            self.all_frames(step, disturbance._replace(quiet_until_s=steady_s), bad)
            if steady_s < last_s
            else None
        )
        return reading and reading._replace(unsteady_s=steady_s)

    def _observe(
        self, views: Sequence[View], disturbance: Disturbance, bad: Sequence[Suspicion]
    ) -> dict[View, Observation]:
        """Those that have any reading. A textbook grid needs only the first."""
        windows, useful = self.windows, trusted(bad, len(self.probes)) & self.probes.informative
        found: dict[View, Observation] = {}
        for view in sorted(views, key=lambda view: -view.authority):
            if found and self.settings.response == "textbook":
                break
            one = view.observe(windows, disturbance)
            if one and one.before is not None and np.isfinite(one.after - one.before)[useful].any():
                found[view] = one
        return found

    def _families(self, step: Step) -> Prior:
        """A fault makes what protection does likelier. Most faint steps and most gaps hold no switching."""
        tuning, prior = self.tuning, self.settings.prior()
        if step.fault:
            slow = float(
                expit(((step.fault_duration_s or 0.0) - tuning.slow_fault_s[0]) / tuning.slow_fault_s[1])
            )
            return {
                family: mass * family.fault_odds * family.slow_fault_odds**slow
                for family, mass in prior.items()
            }
        odds = (
            tuning.none_in_gap
            if step.gap
            else tuning.none_if_faint
            if step.score < tuning.steps.clear
            else 1.0
        )
        return {family: mass * (odds if family is NONE else 1.0) for family, mass in prior.items()}

    def prepared(self, belief: Belief, reading: Reading, unmetered: bool = True) -> Belief:
        """Brought to the readings before the disturbance."""
        assert reading.lead.before is not None
        return reconciled(replace(belief, bad=reading.bad), reading.lead.before, self.tuning, unmetered)

    def posterior(self, belief: Belief, reading: Reading, listed: int) -> Posterior:
        return infer(belief, reading.observations, reading.families, self.tuning, listed=listed)


def _with_reclosing(disturbance: Disturbance, step: Step) -> Disturbance:
    dead_time_s = step.offset_s - disturbance.offset_s
    return (
        disturbance
        if step.fault
        else disturbance._replace(reclosing=(step.start_s, step.end_s), dead_time_s=dead_time_s)
    )
