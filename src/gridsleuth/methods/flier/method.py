"""FLiER's loop: score hypotheses in the order of their lower bounds, and stop when none can win."""

import heapq
from bisect import insort
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import count
from typing import Any

import numpy as np

from gridsleuth.methods.flier.filtering import Filter, Stacks
from gridsleuth.methods.flier.hypotheses import Family, Hypotheses, Single, Substation
from gridsleuth.methods.flier.linear import MOST_KEPT_NUMBERS, LinearModel, Terms, ac_terms, dc_terms
from gridsleuth.methods.flier.updates import Fingerprints
from gridsleuth.methods.loss import Loss
from gridsleuth.methods.observer import Observation, Observer
from gridsleuth.methods.ranking import Scored, Yardstick, check_choice, check_count, check_size, diagnose
from gridsleuth.model.arrays import Floats
from gridsleuth.model.errors import InputError
from gridsleuth.model.moves import Moves
from gridsleuth.model.network import Network
from gridsleuth.model.recording import some_of
from gridsleuth.model.results import Diagnosis
from gridsleuth.physics.probes import VA, VM
from gridsleuth.settings import Settings

HUBER_DELTA = 1.365  # standard deviations of a reading, as in the paper
MOST_FILTER_NUMBERS = 40_000_000  # beyond this the filter projects, to bound its memory
FEWEST_PROJECTED_ROWS = 32
MOST_TREE_NODES = 20_000  # per observation, in the trees of the buses whose partitions are too many to list

Bounds = Callable[[Family], Floats]


class Flier:
    """Ponce and Bindel's fingerprint linear estimation routine.

    `loss` is `l2`, or `huber` with the corner at `huber_delta`. The loop stops once the next bound exceeds
    the `filter_keep`-th best score by `filter_slack`. `filter` is `coarse` (a substation's bound before those
    of its splits), `fine` or `off`. `filter_rows` projects the filter on the readings that changed most.
    `dc_model` is for `DcFingerprints`.
    """

    name = "flier"
    _quantities: tuple[int, ...] = (VM, VA)

    def __init__(
        self,
        network: Network,
        channels: Sequence[str],
        settings: Settings | None = None,
        *,
        loss: str = "l2",
        huber_delta: float | None = None,
        filter: str = "coarse",
        filter_slack: float = 0.0,
        filter_keep: int = 1,
        filter_rows: int | None = None,
        dc_model: str | None = None,
    ) -> None:
        self.settings = settings = settings or Settings()
        self._loss = _choose_loss(loss, huber_delta, settings)
        check_choice("filter", filter, ("coarse", "fine", "off"))
        check_size("filter_slack", filter_slack, zero=True)
        check_count("filter_keep", filter_keep, 1)
        check_count("filter_rows", 1 if filter_rows is None else filter_rows, 1)
        self._filters, self._slack, self._keep = filter != "off", filter_slack, filter_keep
        self.observer = Observer(network, channels, settings, self.name, self._quantities)
        self._model = LinearModel(self.observer, self._terms(dc_model))
        self.fingerprints = Fingerprints(self._model)
        self._hypotheses = Hypotheses(self.fingerprints, settings, coarse=filter == "coarse")
        per_row = self._model.size + (self._hypotheses.roots.bundle.widths.sum() if self._filters else 0)
        self._most_rows = filter_rows or max(MOST_FILTER_NUMBERS // int(per_row), FEWEST_PROJECTED_ROWS)
        self._last_filter: tuple[Filter, Stacks] | None = None
        self._fingerprint = lru_cache(MOST_KEPT_NUMBERS // len(self.observer))(
            lambda node: self.fingerprints.fingerprint(node.update)
        )

    def _terms(self, dc_model: str | None) -> Terms:
        if dc_model is not None:
            raise InputError(
                f"the {self.name} method has no such option", "Leave it out.", place="--dc-model"
            )
        return ac_terms(self.observer)

    def identify(self, before: Mapping[str, Any] | None, after: Mapping[str, Any]) -> Diagnosis:
        observation = self.observer.observe(before, after)
        size = self._loss.distance(observation.change, observation.rotation)
        yardstick = Yardstick(size, float(np.linalg.norm(observation.noise)))
        scored, unfinished, details = self._search(observation, yardstick)
        if not scored:
            raise InputError(
                f"the network has no event of these kinds that the {self.name} method can score",
                "Add another kind, such as line.",
                place="--kinds",
            )
        notes = []
        if passed := self._hypotheses.passed_over:
            counts = ", ".join(f"{number} {kind}" for kind, number in passed.items())
            notes.append(
                f"Not considered, as they join islands, energise a bus or darken an island: {counts}."
            )
        if unfinished:
            numbers = some_of([str(self.observer.point.network.buses.number[bus]) for bus in unfinished])
            notes.append(f"Too many splits of bus {numbers} pass the filter; some of them were not scored.")
        top = self.settings.top
        return diagnose(self.name, scored, self.observer, observation, yardstick, top, notes, details)

    def _search(
        self, observation: Observation, yardstick: Yardstick
    ) -> tuple[list[Scored], list[int], dict[str, int]]:
        bounds_of, order = self._bounds(observation), count()
        queue: list[tuple[float, int, Single | Substation]] = []

        def enqueue(family: Family, least: float) -> None:
            # Among equal bounds the latest goes first, so that a tree is searched down to its events.
            for bound, node in zip(bounds_of(family).tolist(), family.nodes, strict=True):
                heapq.heappush(queue, (max(bound, least), -next(order), node))

        enqueue(self._hypotheses.roots, 0.0)
        best: dict[Moves, Scored] = {}
        scores: list[float] = []
        unfinished: dict[int, None] = {}
        computed, grown, real = 0, 0, len(self._model.power)
        while queue:
            bound, _, node = heapq.heappop(queue)
            if len(scores) >= self._keep and bound > scores[self._keep - 1] + self._slack + yardstick.tie:
                break
            if isinstance(node, Substation):
                if node.listed is None and grown >= MOST_TREE_NODES:
                    unfinished[node.bus] = None
                else:
                    members = self._hypotheses.members(node)
                    grown += len(members.nodes) * (node.listed is None)
                    enqueue(members, bound)
                continue
            computed += 1
            if (fingerprint := self._fingerprint(node)) is None:
                continue
            predicted = fingerprint[observation.rows]
            score = self._loss.distance(observation.change - predicted, observation.rotation)
            event = tuple(move for move in node.moves if move[0] < real)  # wherever the PMU goes
            if event in best:
                if best[event].score <= score:
                    continue
                scores.remove(best[event].score)
            best[event] = Scored(score, node.kind, node.moves, predicted)
            insort(scores, score)
        details = {
            "hypotheses": self._hypotheses.listed_count,
            "bounds_computed": next(order) if self._filters else 0,
            "fingerprints_computed": computed,
        }
        return list(best.values()), list(unfinished), details

    def _bounds(self, observation: Observation) -> Bounds:
        if not self._filters:
            return lambda family: np.zeros(len(family.nodes))
        kept = np.sort(np.argsort(-np.abs(observation.change), kind="stable")[: self._most_rows])
        rows, change, roots = observation.rows[kept], observation.change[kept], self._hypotheses.roots
        if self._last_filter is None or not np.array_equal(self._last_filter[0].rows, rows):
            self._last_filter = None  # frees its memory first
            made = Filter(self._model, rows, observation.rotation[kept], self._loss)
            self._last_filter = made, made.bases(roots.bundle)
        screen, root_bases = self._last_filter

        def bounds(family: Family) -> Floats:
            bases = root_bases if family is roots else screen.bases(family.bundle)
            return screen.bounds(bases, len(family.nodes), change)

        return bounds


class DcFingerprints(Flier):
    """The same search over fingerprints from the DC model, which predicts angles alone."""

    name = "dc"
    _quantities = (VA,)

    def _terms(self, dc_model: str | None) -> Terms:
        check_choice("dc_model", dc_model or "exact", ("exact", "paper"))
        return dc_terms(self.observer, as_published=dc_model == "paper")


def _choose_loss(loss: str, delta: float | None, settings: Settings) -> Loss:
    check_choice("loss", loss, ("l2", "huber"))
    if delta is None:
        usual = HUBER_DELTA * max(settings.angle_sd, settings.magnitude_sd)
        return Loss(usual if loss == "huber" else np.inf)
    check_size("huber_delta", delta, zero=False)
    if loss != "huber":
        raise InputError("this has no effect on the l2 loss", "Add --loss huber.", place="--huber-delta")
    return Loss(delta)
