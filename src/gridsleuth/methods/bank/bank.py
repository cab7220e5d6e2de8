"""A trained bank: the posterior over its topologies, from one reading."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtri

from gridsleuth.events import megawatts
from gridsleuth.methods.bank.copulas import Subset
from gridsleuth.methods.bank.evaluation import Confusion, Trial
from gridsleuth.methods.bank.fitting import check_samples
from gridsleuth.methods.bank.storage import BankParts, read_bank, write_bank
from gridsleuth.model.arrays import Bools, Floats, wrap
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event
from gridsleuth.model.moves import MoveTable
from gridsleuth.model.network import Network
from gridsleuth.model.recording import some_of
from gridsleuth.model.results import Candidate, Diagnosis, Evidence, data_frame
from gridsleuth.parallel.executor import Executor, Progress
from gridsleuth.physics.probes import IA
from gridsleuth.settings import LEAST_CURRENT_NOISE, Settings

if TYPE_CHECKING:
    import pandas as pd

FALSE_ALARMS = 1e-4  # how often a Gaussian copula's own samples would be called unexplained
SUBSETS_KEPT = 4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelBank(BankParts):
    top: int = 10
    _subsets: dict[bytes, Subset] = field(default_factory=dict, init=False)

    @staticmethod
    def load(path: str | PathLike[str], network: Network) -> "ModelBank":
        return ModelBank(**vars(read_bank(path, network)))

    def save(self, path: str | PathLike[str]) -> None:
        write_bank(self, path)

    @property
    def events(self) -> tuple[Event, ...]:
        return self.topologies.named

    @property
    def mean_sensitivity(self) -> float:
        return self.confusion.mean_sensitivity

    def with_priors(self, priors: Any = None, kinds: Any = None) -> "ModelBank":
        """The bank with this mass on each kind, and then with each event's prior times its weight in `priors`."""
        topologies = self.topologies
        if kinds is not None:
            topologies = topologies.with_kinds(Settings(kinds=kinds).switching_weights("a bank"))
        if priors is not None:
            from gridsleuth.formats.training_tables import event_weights

            topologies = topologies.reweighted(event_weights(priors, self.network))
        return replace(self, topologies=topologies)

    def evaluate(
        self,
        channels: Iterable[str] | None = None,
        samples: int = 500,
        seed: int = 0,
        executor: Executor | None = None,
        progress: Progress | None = None,
    ) -> Confusion:
        """The confusion with only some of the channels, on fresh samples and with no refitting."""
        if self.from_history and self.sampler.loads.history is None:
            raise InputError(
                "a saved bank does not hold its load history", "Evaluate the bank that `train` returns."
            )
        present = np.isin(self.channels, self.channels if channels is None else list(channels))
        count = check_samples(samples, "samples", 10)
        trial = Trial(self.sampler, self.features, self.topologies, self.copulas, present, count)
        return trial.run(executor or Executor(), seed, progress)[0]

    def _subset(self, present: Bools) -> Subset:
        if (key := present.tobytes()) not in self._subsets:
            if len(self._subsets) >= SUBSETS_KEPT:
                del self._subsets[next(iter(self._subsets))]
            self._subsets[key] = Subset(self.copulas, self.features, present)
        return self._subsets[key]

    def identify(self, before: Mapping[str, Any] | None, after: Mapping[str, Any]) -> Diagnosis:
        """Name the topology, relative to the network that the bank was built for. `before` is not used."""
        probes, topologies = self.features.probes, self.topologies
        reading = probes.vector(after)
        # A PMU may give no angle for the current of an open line.
        idle = (probes.quantity == IA) & (probes.magnitude_of >= 0) & np.isnan(reading)
        idle &= np.abs(reading[probes.magnitude_of]) < LEAST_CURRENT_NOISE
        reading[idle & (np.arange(len(idle)) != self.features.reference)] = 0.0
        present = np.isfinite(reading)
        subset = self._subset(present)
        log_density, distance = (values[:, 0] for values in subset.score(np.nan_to_num(reading)[None]))
        each = topologies.posterior(log_density[subset.leader, None])[:, 0]
        posterior = topologies.by_name(each)
        order = np.argsort(-posterior, kind="stable")
        order = order[topologies.by_name(topologies.prior)[order] > 0]
        rows = [int(np.where(topologies.name_of == k, each, -1).argmax()) for k in order[: max(self.top, 2)]]
        limit = float(chdtri(max(subset.freedom, 1), FALSE_ALARMS) * self.stretch[rows[0]])
        groups: dict[int, int] = {}
        candidates = []
        for row in rows[: self.top]:
            alike = (subset.leader == subset.leader[row]) & (topologies.name_of != topologies.name_of[row])
            group = groups.setdefault(subset.leader[row], len(groups) + 1) if alike.any() else None
            event, probability = topologies.events[row], float(posterior[topologies.name_of[row]])
            candidates.append(
                Candidate(event, probability, megawatts(event, self.network, self.sampler.point.drawn), group)
            )
        explained, notes = bool(subset.freedom and distance[rows[0]] <= limit), self._notes(subset)
        if subset.freedom and not explained:
            notes.append(
                "The bank allows only for the noise, response and spread of injections that it was trained with. "
                "Instrument errors need larger --noise-angle, --noise-magnitude and --noise-current in `train`."
            )
        return Diagnosis(
            candidates=tuple(candidates),
            explained=explained,
            method="bank",
            evidence=self._evidence(reading, rows[:2]),
            notes=tuple(notes),
            details={"distance": float(distance[rows[0]]), "limit": limit, "freedom": subset.freedom},
        )

    def _evidence(self, reading: Floats, rows: Sequence[int]) -> Evidence:
        """Departures from the model's own state: of the reading, and of two topologies at the model's loads."""
        features, probes = self.features, self.features.probes
        table = MoveTable.of(self.topologies.events[row].moves for row in rows)
        outcomes = self.sampler.solver.solve(table, np.arange(len(rows)), probes)
        states = np.full((3, len(probes)), np.nan)
        states[0], states[1 : 1 + len(rows)] = (
            reading,
            np.where(outcomes.solved[:, None], outcomes.readings, np.nan),
        )
        change, present = states - features.centre, np.isfinite(reading)
        if features.reference >= 0:
            anchor = (
                features.reference if present[features.reference] else (present & features.is_angle).argmax()
            )
            change[:, features.is_angle] -= change[:, [anchor]]
        change = np.where(features.is_angle, wrap(change), change) * probes.to_file_units
        return Evidence(tuple(probes.names[k] for k in np.flatnonzero(present)), *change[:, present])

    def _notes(self, subset: Subset) -> list[str]:
        if not subset.freedom:
            return ["Too few of the bank's channels have a reading: these probabilities are only the prior."]
        notes = []
        if missing := [self.channels[k] for k in np.flatnonzero(~subset.present)]:
            notes.append(f"No reading of {some_of(missing)}; the other channels were used.")
        if self.left_out:
            notes.append(f"Not in the bank, for want of a power flow: {some_of(self.left_out)}.")
        return notes

    def to_frame(self) -> "pd.DataFrame":
        return data_frame(self.to_dict()["events"])

    def to_dict(self) -> dict[str, Any]:
        confusion, prior = self.confusion, self.topologies.by_name(self.topologies.prior)
        rivals = (confusion.matrix - 2 * np.eye(len(prior))).argmax(axis=1)
        return {
            "topologies": len(self.topologies),
            "samples": self.samples,
            "channels": list(self.channels),
            "reference": self.channels[self.features.reference] if self.features.reference >= 0 else None,
            "failed_solves": sum(self.failed.values()),
            "left_out": list(self.left_out),
            "mean_sensitivity": self.mean_sensitivity,
            "standard_error": confusion.standard_error,
            "events": [
                {
                    "event": name,
                    "prior": float(prior[k] / prior.sum()),
                    "sensitivity": float(confusion.sensitivities[k]),
                    "standard_error": float(confusion.standard_errors[k]),
                    "named": float(confusion.named[k]),
                    "confused_with": confusion.events[rivals[k]] if rivals[k] != k else None,
                    "failed_solves": self.failed.get(name, 0),
                }
                for k, name in enumerate(confusion.events)
            ],
        }

    def __repr__(self) -> str:
        facts = self.to_dict()
        reference = f", angles from {facts['reference']}" if facts["reference"] else ""
        worst = some_of(
            [f"{name} ({-count:,})" for count, name in sorted((-n, e) for e, n in self.failed.items())], 4
        )
        lines = [
            f"Model bank of {len(self.topologies):,} topologies, {self.samples:,} samples each, "
            f"{len(self.channels)} channels{reference}.",
            f"{facts['failed_solves']:,} power flows had no solution: {worst}."
            if worst
            else "Every power flow solved.",
            *([f"Left out: {some_of(self.left_out)}."] if self.left_out else []),
            repr(self.confusion),
        ]
        return "\n".join(lines)
