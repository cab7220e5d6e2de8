"""The confusion matrix, on samples that the fit did not see."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtri

from gridsleuth.methods.bank.copulas import Copulas, Subset
from gridsleuth.methods.bank.features import Features
from gridsleuth.methods.bank.sampling import Sampler
from gridsleuth.methods.bank.topologies import Topologies
from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.model.errors import InputError
from gridsleuth.model.results import data_frame
from gridsleuth.parallel.executor import Executor, Progress

if TYPE_CHECKING:
    import pandas as pd

TAIL = 0.003  # the share of a topology's own samples whose distance shows how heavy its tails are


@dataclass(frozen=True, eq=False, repr=False)
class Confusion:
    """matrix[s, t] is the mean probability that event t gets when s is true. Its diagonal is the sensitivity."""

    events: tuple[str, ...]
    matrix: Floats
    standard_errors: Floats  # of the sensitivities
    named: Floats  # how often each event came first; a tie counts in part

    @property
    def sensitivities(self) -> Floats:
        return self.matrix.diagonal()

    @property
    def mean_sensitivity(self) -> float:
        return float(self.sensitivities.mean())

    @property
    def standard_error(self) -> float:
        return float(np.linalg.norm(self.standard_errors) / len(self.events))

    def to_frame(self) -> "pd.DataFrame":
        """The matrix, with the true event in the first column."""
        frame = data_frame(self.matrix, list(self.events))
        frame.insert(0, "true_event", list(self.events))
        return frame

    def __repr__(self) -> str:
        return (
            f"Mean sensitivity {self.mean_sensitivity:.3f} ± {1.96 * self.standard_error:.3f} (95 %) in "
            f"simulation; the true event comes first in {100 * self.named.mean():.1f} % of samples."
        )


@dataclass(frozen=True, eq=False)
class Trial:
    """A job: classify fresh samples of one topology."""

    sampler: Sampler
    features: Features
    topologies: Topologies
    copulas: Copulas
    present: Bools
    count: int

    @cached_property
    def _subset(self) -> Subset:
        return Subset(self.copulas, self.features, self.present)

    def __call__(self, row: int, rng: np.random.Generator) -> dict[str, Any]:
        topologies, freedom = self.topologies, max(self._subset.freedom, 1)
        readings = self.sampler.draw(topologies.events[row].moves, self.count, rng, held_out=True)
        if len(readings) < 2:
            raise InputError("almost no test sample has a power flow", "Raise --test-samples.")
        log_density, distance = self._subset.score(readings)
        posterior = topologies.by_name(topologies.posterior(log_density[self._subset.leader]))
        first, truth = posterior >= posterior.max(axis=0) * (1 - 1e-9), topologies.name_of[row]
        return {
            "row": posterior.mean(axis=1),
            "variance": posterior[truth].var(ddof=1) / len(readings),
            "named": (first[truth] / first.sum(axis=0)).mean(),
            "stretch": max(1.0, np.quantile(distance[row], 1 - TAIL) / chdtri(freedom, TAIL)),
        }

    def run(self, executor: Executor, seed: int, progress: Progress | None) -> tuple[Confusion, Floats]:
        """The confusion, and how far each topology's distances reach beyond χ²."""
        topologies = self.topologies
        items = {f"test {row}, {event}": row for row, event in enumerate(topologies.events)}
        results = [outcome.result() for outcome in executor.run(self, items, seed, progress)]
        rows, variance, named, stretch = (np.array([result[key] for result in results]) for key in results[0])
        confusion = Confusion(
            tuple(map(str, topologies.named)),
            topologies.by_name(rows * topologies.share[:, None]),
            np.sqrt(topologies.by_name(variance * topologies.share**2)),
            topologies.by_name(named * topologies.share),
        )
        return confusion, stretch
