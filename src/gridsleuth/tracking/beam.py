"""A few likely histories of the topology, so that one wrong answer does not poison all later ones."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridsleuth.identify.answer import diagnosis_of
from gridsleuth.identify.belief import Belief
from gridsleuth.identify.posterior import Posterior
from gridsleuth.identify.search.pool import log_sum
from gridsleuth.identify.tuning import Tuning
from gridsleuth.model.errors import PowerFlowError
from gridsleuth.model.events import NO_CHANGE, Event
from gridsleuth.model.results import Diagnosis


@dataclass(eq=False)
class Node:
    """A history: its last event, and the node before it."""

    parent: "Node | None"
    event: Event
    share: float  # its probability given the parent, in the light of all evidence since
    diagnosis: Diagnosis | None  # of its last step, as first made
    before: Belief | None  # what the event happened to; None once the node is in the past
    siblings: list["Node"]
    log_weight: float = 0.0
    log_own_share: float = 0.0  # of that weight; the rest is of other histories that were merged into it
    after: Belief | None = None

    @property
    def belief(self) -> Belief:
        """If the event leaves no solution, the state before it stands in."""
        if self.after is None:
            assert self.before is not None
            try:
                self.after = self.before.after(self.event)
            except PowerFlowError:
                self.after = self.before.after(NO_CHANGE)
        return self.after

    def lineage(self) -> list["Node"]:
        """From the first step to this one."""
        node, nodes = self, []
        while node.parent:
            nodes.append(node)
            node = node.parent
        return nodes[::-1]

    def topology(self) -> Hashable:
        """Equal for histories that made the same changes, in whichever order."""
        changes = [node.event.change.lasting for node in self.lineage()]
        moves = {terminal: to for change in changes for terminal, to in change.moves}
        return frozenset(moves.items()), frozenset(edit for change in changes for edit in change.edits)

    def revised(self) -> Diagnosis:
        """This step's diagnosis, with the probabilities that later steps have left."""
        assert self.diagnosis is not None
        shares = {node.event: node.share for node in self.siblings}
        candidates = [
            replace(c, probability=shares.get(c.event, c.probability)) for c in self.diagnosis.candidates
        ]
        ranked, evidence = sorted(candidates, key=lambda c: -c.probability), self.diagnosis.evidence
        if evidence and len(ranked) > 1:  # the predictions follow their candidates
            known = {candidates[0].event: evidence.predicted, candidates[1].event: evidence.runner_up}
            best, second = (known.get(c.event, evidence.observed * np.nan) for c in ranked[:2])
            evidence = replace(evidence, predicted=best, runner_up=second)
        return replace(self.diagnosis, candidates=tuple(ranked), evidence=evidence)


class Beam:
    def __init__(self, belief: Belief, width: int, tuning: Tuning) -> None:
        self.width, self.tuning = width, tuning
        self.nodes = [Node(None, NO_CHANGE, 1.0, None, belief, [])]  # the likeliest first

    def log_weights(self, posteriors: Sequence[Posterior]) -> list[float]:
        """Of each history, given how a step was judged under it.

        The fit of the levels and the last change saw the same readings, so that fit counts only in part.
        """
        return [
            node.log_weight + one.log_evidence + self.tuning.state_weight * one.belief.log_evidence
            for node, one in zip(self.nodes, posteriors, strict=True)
        ]

    def advance(
        self, posteriors: Sequence[Posterior], identity: Callable[[Node], Hashable] = Node.topology
    ) -> list[Node]:
        """Take the step. Returns every new history with its normalised weight; the beam keeps the best."""
        whole = self.log_weights(posteriors)
        children = [
            child for each in zip(self.nodes, posteriors, whole, strict=True) for child in _children(*each)
        ]
        # The events that were too unlikely to list keep their part of the probability.
        total = max(log_sum(np.array(whole)), log_sum(np.array([child.log_weight for child in children])))
        for child in children:
            child.log_weight -= total
            child.log_own_share = child.parent.log_own_share if child.parent else 0.0
        self._revise_shares(children)
        merged: dict[Hashable, Node] = {}
        for child in sorted(children, key=lambda child: -child.log_weight - child.log_own_share):
            first = merged.setdefault(identity(child), child)
            if first is not child:
                joint = float(np.logaddexp(first.log_weight, child.log_weight))
                first.log_weight, first.log_own_share = joint, first.log_own_share + first.log_weight - joint
        ranked = sorted(merged.values(), key=lambda child: -child.log_weight)
        least = ranked[0].log_weight + math.log(self.tuning.least_history)
        for node in self.nodes:
            for past in (node, *node.siblings):
                past.before = past.after = None  # each holds factors as large as the network
        self.nodes = [node for node in ranked[: self.width] if node.log_weight > least]
        return ranked

    @staticmethod
    def _revise_shares(children: Sequence[Node]) -> None:
        """Siblings that are still followed share out their joint probability by the weight of their heirs."""
        support: dict[Node, float] = defaultdict(float)
        for child in children:
            for ancestor in child.lineage()[:-1]:
                support[ancestor] += math.exp(child.log_weight) + 1e-300
        families = {id(node.siblings): [one for one in node.siblings if one in support] for node in support}
        for family in families.values():
            joint, total = sum(node.share for node in family), sum(support[node] for node in family)
            for node in family:
                node.share = joint * support[node] / total

    def release(self) -> None:
        """Let go of what the last step was judged against, which is many times the size of the network."""
        for node in self.nodes:
            node.after = node.belief.unburdened()
        for node in self.nodes:
            for past in (node, *node.siblings):
                past.before = None

    def commit_oldest(self) -> None:
        """Settle the oldest step on the best history, which bounds the memory of a long run."""
        root = self.nodes[0].lineage()[0]
        self.nodes = [node for node in self.nodes if node.lineage()[0] is root]
        root.parent, root.siblings, root.diagnosis = None, [], None


def _children(node: Node, posterior: Posterior, log_weight: float) -> Iterator[Node]:
    diagnosis, family = diagnosis_of(posterior), list[Node]()
    for one in posterior.candidates:
        if one.probability > 0:
            weight = log_weight + math.log(one.probability)
            family.append(Node(node, one.event, one.probability, diagnosis, posterior.belief, family, weight))
    unchanged = log_weight + math.log(posterior.other_probability + 1e-300)
    if family and not posterior.explained and not family[0].event.change.is_empty:
        # Nothing fits, so the topology stays as it was. The closest event is followed too, just behind.
        family[0].log_weight -= math.log(2) + 0.05
        unchanged = float(np.logaddexp(unchanged, family[0].log_weight + 0.1))
    if unchanged > log_weight - 20:
        yield Node(node, NO_CHANGE, 0.0, diagnosis, posterior.belief, family, unchanged)
    yield from family
