"""A cascade under AC physics: the default identifier, run under each history of a beam."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gridsleuth.events.family import Hypotheses, Scope
from gridsleuth.events.line import LINE, LineTrip
from gridsleuth.identify.answer import diagnosis_of
from gridsleuth.identify.belief import Belief
from gridsleuth.identify.catalog import switchings
from gridsleuth.identify.distrust import Suspicion, frozen, trusted
from gridsleuth.identify.infer import infer
from gridsleuth.identify.inquiry import Observations
from gridsleuth.identify.observation import Observation
from gridsleuth.identify.posterior import Posterior
from gridsleuth.identify.search.pool import log_sum
from gridsleuth.identify.standing import covariance_of, standing_for
from gridsleuth.identify.tuning import TUNING
from gridsleuth.identify.views import LEVEL, SETTLED
from gridsleuth.model.arrays import Floats
from gridsleuth.model.errors import PowerFlowError
from gridsleuth.model.events import NO_CHANGE
from gridsleuth.model.network import Network
from gridsleuth.model.results import Candidate, Diagnosis
from gridsleuth.settings import Settings
from gridsleuth.tracking.beam import Beam, Node
from gridsleuth.tracking.cascades.ac_state import ac_state
from gridsleuth.tracking.cascades.patterns import Pattern
from gridsleuth.tracking.cascades.steps import USUAL_BEAM, CascadeStep, check_beam, tie_groups
from gridsleuth.tracking.cascades.transitions import check_transitions, loading_weights

# A rival further behind than this is not worth a power flow. The levels are weighed in after each step.
CASCADE_TUNING = replace(TUNING, least_history=1e-6, state_weight=0.0)
TIE = 1e-3  # in log-probability: what the power flows' tolerance leaves between equal histories
SEARCHED_FURTHER = 3  # histories, when no single event fits the best
# The evidence is the first levels and every change, or just as well the latest levels and every change.
# This weight takes the mean of the two, so that no reading counts twice.
FIT_WEIGHT = 0.5


class Course(NamedTuple):
    """Where one history has led."""

    pattern: Pattern
    modelled: Belief  # the filed state, taken through the history's events
    present: Belief  # that state, brought to the latest readings
    unexplained: tuple[int, ...] = ()  # the steps at which nothing fitted


class AcTracker:
    """At each step any event of `settings.kinds` may happen, `none` included."""

    def __init__(
        self,
        network: Network,
        channels: Sequence[str],
        settings: Settings | None = None,
        beam: int = USUAL_BEAM,
        transitions: str = "uniform",
    ) -> None:
        self.network, self.settings = network, settings or Settings()
        self.width, self.transitions = check_beam(beam), transitions
        check_transitions(transitions, network)
        self._start, self.tuning = Belief.filed(network, channels, self.settings), CASCADE_TUNING
        self.probes, by_loading = self._start.probes, transitions == "loading"
        self.families = {
            LOADED_LINE if by_loading and one is LINE else one: mass
            for one, mass in switchings(self.settings, "track").items()
        }
        self.reset()

    def reset(self) -> None:
        """Start another cascade, from the network as filed."""
        self.beam = Beam(self._start, self.width, self.tuning)
        self._courses = {self.beam.nodes[0]: Course(Pattern(self.network), self._start, self._start)}
        self._before = np.full(len(self.probes), np.nan)
        self._count, self._kept_mass = 0, 1.0
        self._last: CascadeStep | None = None

    def step(self, readings: Mapping[str, Any]) -> CascadeStep:
        """Take the next readings: a mapping or pandas Series by channel name."""
        after = self.probes.vector(readings)
        if not (np.isfinite(after) & self.probes.informative).any():
            self._count += 1
            return self._without_readings()
        comparable = (np.isfinite(after - self._before) & self.probes.informative).any()
        levels = not comparable or self._levels_are_sharper(self._count + 1)
        bad = frozen(self.probes, np.abs(after - self._before), self.tuning)
        posteriors = self._judge(Observation(None if levels else self._before, after), bad)
        self._count += 1
        patterns: dict[Node, Pattern] = {}

        def name(node: Node) -> str:
            assert node.parent
            patterns[node] = self._courses[node.parent].pattern.after(node.event)
            return patterns[node].event.name

        by_parent = dict(zip(self.beam.nodes, posteriors, strict=True))
        ranked = self.beam.advance(posteriors, name)
        self._take_on(patterns, np.where(trusted(bad, len(after)), after, np.nan), levels)
        assert self.beam.nodes[0].parent
        own = diagnosis_of(by_parent[self.beam.nodes[0].parent])
        self._before, self._last = after, self._result(ranked, patterns, after, own)
        self._kept_mass *= min(sum(math.exp(node.log_weight) for node in self.beam.nodes), 1.0)
        return self._last

    def _levels_are_sharper(self, step: int) -> bool:
        """A textbook state is known but for t steps of drift, so levels have R + t·D and changes 2·R + D."""
        if self.settings.response != "textbook" or not self.settings.load_drift:
            return self.settings.response == "textbook"
        start, tuning = self._start, self.tuning
        usable = start.response("textbook", tuning).sensitivity.usable
        sites = start.catalog(self.families).sites
        once = standing_for(start, LEVEL, sites, usable, True, False, tuning)
        levels = once.noise._replace(injections=step * once.noise.injections)
        changes = once.noise._replace(channels=2 * once.noise.channels)
        of_levels, of_changes = (
            covariance_of(once.conditions.features, one).log_determinant for one in (levels, changes)
        )
        return of_levels < of_changes

    def _judge(self, observation: Observation, bad: tuple[Suspicion, ...]) -> list[Posterior]:
        """A wrong history fits nothing, so second events and bad PMUs are sought only if the best needs them."""
        observations: Observations = {LEVEL if observation.before is None else SETTLED: observation}
        beliefs = [replace(self._courses[node].present, bad=bad, moved=None) for node in self.beam.nodes]

        def judge(belief: Belief, thorough: bool) -> Posterior:
            return infer(
                belief, observations, self.families, self.tuning, thorough=thorough, listed=self.width
            )

        several = (self.settings.max_events or 1) > 1
        posteriors = [judge(belief, several) for belief in beliefs]
        order = np.argsort(np.negative(self.beam.log_weights(posteriors)), kind="stable").tolist()
        for k in () if several or posteriors[order[0]].explained else order[:SEARCHED_FURTHER]:
            posteriors[k] = judge(beliefs[k], True)
        return posteriors

    def _take_on(self, patterns: Mapping[Node, Pattern], readings: Floats, levels: bool) -> None:
        """Work out each kept history's state, and weigh in how well its topology fits the readings' levels."""
        nodes, courses, gains = self.beam.nodes, {}, []
        for node in nodes:
            assert node.parent and node.diagnosis
            old = self._courses[node.parent]
            try:
                modelled = old.modelled.after(node.event)
            except PowerFlowError:
                modelled = node.belief  # the filed state cannot bear what the reconciled one can
            unexplained = old.unexplained * (not levels) + (self._count,) * (not node.diagnosis.explained)
            courses[node] = Course(patterns[node], modelled, self._present(modelled, readings), unexplained)
            gains.append(
                0.0
                if levels
                else FIT_WEIGHT * (courses[node].present.log_evidence - old.present.log_evidence)
            )
        weights = np.array([node.log_weight for node in nodes])
        shift = log_sum(weights) - log_sum(weights + gains)  # those outside the beam keep their probability
        for node, gain in zip(nodes, gains, strict=True):
            node.log_weight += gain + shift
        nodes.sort(key=lambda node: -round(node.log_weight, 7))
        self._courses = courses

    def _present(self, modelled: Belief, readings: Floats) -> Belief:
        """This never mends the topology: that is for the beam to weigh."""
        settings = self.settings
        if (
            settings.response == "textbook"
            and settings.load_drift
            and self._levels_are_sharper(self._count + 1)
        ):
            drift = min(settings.load_drift * math.sqrt(self._count + 1), 1.0)
            return replace(modelled.unburdened(), settings=replace(settings, load_drift=drift))
        return modelled.brought_to(readings, self.tuning)

    def _result(
        self, ranked: list[Node], patterns: Mapping[Node, Pattern], readings: Floats, own: Diagnosis
    ) -> CascadeStep:
        totals, groups = tie_groups(np.array([node.log_weight for node in ranked]), TIE)
        order = np.argsort(-totals, kind="stable")[: self.settings.top].tolist()
        nodes = self.beam.nodes
        likeliest = max(nodes, key=lambda node: round(node.log_weight + node.log_own_share, 7))
        unexplained = self._courses[nodes[0]].unexplained
        weights = np.exp([node.log_weight for node in nodes])
        beliefs = [self._courses[node].present for node in nodes]
        earlier = [
            f"Nothing explained step {k}, so the pattern may be wrong."
            for k in unexplained
            if k < self._count
        ]
        return CascadeStep(
            candidates=tuple(
                Candidate(patterns[ranked[k]].event, self._chance(totals[k]), group=int(groups[k]) or None)
                for k in order
            ),
            explained=not unexplained,
            method="cascade-ac",
            distrusted=own.distrusted,
            region=own.region,
            notes=(*own.notes, *earlier[:3]),
            details={**own.details, "histories": len(nodes)},
            step=self._count,
            history=tuple(node.event for node in likeliest.lineage()),
            history_probability=self._chance(likeliest.log_weight + likeliest.log_own_share),
            kept_mass=self._kept_mass,
            state=ac_state(
                self.network, beliefs, weights / weights.sum(), readings, self._count, self.tuning
            ),
        )

    def _chance(self, log_weight: float) -> float:
        """Histories that left the beam were never refuted, so they keep the probability that they had."""
        return self._kept_mass * min(math.exp(log_weight), 1.0)

    def _without_readings(self) -> CascadeStep:
        last = self._last or CascadeStep(
            candidates=(Candidate(NO_CHANGE, 1.0),),
            explained=False,
            method="cascade-ac",
            step=0,
            history=(),
            history_probability=1.0,
            kept_mass=1.0,
            state=ac_state(self.network, [self._start], np.ones(1), self._before, self._count, self.tuning),
        )
        note = "This step has no usable reading, so the answer is that of the step before."
        return replace(last, step=self._count, explained=False, region=None, distrusted=(), notes=(note,))


class LoadedLineTrip(LineTrip):
    """With the prior shared out by loading."""

    def hypotheses(self, scope: Scope) -> Hypotheses:
        listed, ratings = super().hypotheses(scope), scope.network.branches.rating
        flows = np.abs(scope.drawn[: 2 * len(ratings)]).reshape(2, -1).max(axis=0)
        weights = loading_weights(ratings, flows)[listed.moves.terminal[listed.moves.start[:-1]]]
        return listed._replace(log_share=np.log(weights / weights.sum()))


LOADED_LINE = LoadedLineTrip()
