"""The default method, for pairs of readings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gridsleuth.identify.answer import diagnosis_of
from gridsleuth.identify.belief import Belief
from gridsleuth.identify.distrust import frozen
from gridsleuth.identify.infer import infer
from gridsleuth.identify.inquiry import Observations
from gridsleuth.identify.observation import Observation
from gridsleuth.identify.standing import work_ahead
from gridsleuth.identify.statuses import reconciled
from gridsleuth.identify.tuning import TUNING
from gridsleuth.identify.views import LEVEL, SETTLED
from gridsleuth.model.network import Network
from gridsleuth.model.results import Diagnosis
from gridsleuth.settings import Settings


class Identifier:
    """Names the change between two readings. Building one does all the set-up for the network's state."""

    exhaustive = False
    tuning = TUNING

    def __init__(self, network: Network, channels: Sequence[str], settings: Settings | None = None) -> None:
        self.network, self.settings = network, settings or Settings()
        self.belief, self.families = Belief.filed(network, channels, self.settings), self.settings.prior()
        self.probes = self.belief.probes
        self.belief.catalog(self.families).log_masses(self.families)  # refuses kinds that have no event
        work_ahead(self.belief, SETTLED, self.families, self.tuning)
        base = self.belief.response(self.settings.response, self.tuning).sensitivity.base
        self.belief.brought_to(base, self.tuning)  # factors what readings that agree will need

    def identify(self, before: Mapping[str, Any] | None, after: Mapping[str, Any]) -> Diagnosis:
        """Readings are mappings or pandas Series by channel name. Without `before`, the model stands in."""
        observation = Observation(
            None if before is None else self.probes.vector(before), self.probes.vector(after)
        )
        belief = self.belief
        if observation.before is not None:
            bad = frozen(self.probes, np.abs(observation.after - observation.before), self.tuning)
            belief = reconciled(replace(belief, bad=bad) if bad else belief, observation.before, self.tuning)
        return self.judge(belief, observation)

    def judge(self, belief: Belief, observation: Observation) -> Diagnosis:
        observations: Observations = {LEVEL if observation.before is None else SETTLED: observation}
        return diagnosis_of(
            infer(belief, observations, self.families, self.tuning, exhaustive=self.exhaustive)
        )


class ExhaustiveIdentifier(Identifier):
    """The same posterior with every listed candidate solved exactly: the reference for the screen."""

    exhaustive = True
