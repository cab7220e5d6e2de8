"""Quiet time is free: the state is fitted and the fingerprints are made before the step that needs them."""

import math
from dataclasses import replace

import numpy as np

from gridsleuth.identify.belief import Belief
from gridsleuth.identify.observation import Span
from gridsleuth.identify.standing import work_ahead
from gridsleuth.identify.statuses import reconciled
from gridsleuth.identify.views import JUMP
from gridsleuth.tracking.beam import Node
from gridsleuth.tracking.judge import Judge, Reading


class Standby:
    """The belief for a provisional answer. A final one is made from the readings just before its step."""

    def __init__(self, judge: Judge) -> None:
        self.judge, self._due_s = judge, -math.inf
        self._ready: tuple[Node, Belief] | None = None

    def refresh(self, history: Node, quiet: Span) -> None:
        if self._ready and self._ready[0] is history and quiet[1] < self._due_s:
            return
        judge, self._ready = self.judge, None  # which frees the last one's memory first
        if not np.isfinite(levels := judge.level(*quiet))[judge.probes.informative].any():
            return
        belief = reconciled(history.belief, levels, judge.tuning, unmetered=False)
        work_ahead(belief, JUMP, judge.settings.prior(), judge.tuning, measured=True)
        self._ready, self._due_s = (history, belief), quiet[1] + judge.tuning.standby_s

    def before(self, history: Node, reading: Reading) -> Belief:
        if self._ready and self._ready[0] is history:
            return replace(self._ready[1], bad=(*self._ready[1].bad, *reading.bad))
        return self.judge.prepared(history.belief, reading, unmetered=False)
