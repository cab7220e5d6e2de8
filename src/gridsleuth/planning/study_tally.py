"""From trials to estimates with confidence intervals."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridsleuth.events import megawatts
from gridsleuth.model.arrays import Bools, Floats, Ints, group_rows
from gridsleuth.physics.power_flow import OperatingPoint
from gridsleuth.planning.study_events import EventSet
from gridsleuth.planning.study_results import CalibrationBin, Estimate, EventResult, PmuLoss, RankShare

Z = 1.96
CALIBRATION_EDGES = (0.2, 0.4, 0.6, 0.8, 0.9, 0.99)
UNKNOWN = Estimate(math.nan, math.nan, math.nan)


def wilson(share: float, count: float) -> Estimate:
    if share != share:
        return UNKNOWN
    share, pull = min(max(share, 0.0), 1.0), Z**2 / count
    half = math.sqrt(pull * share * (1 - share) + pull**2 / 4)
    low, high = ((share + pull / 2 + side * half) / (1 + pull) for side in (-1, 1))
    return Estimate(share, min(max(low, 0.0), share), max(min(high, 1.0), share))


def _share(values: Floats, weights: Floats) -> Estimate:
    """Of independent trials."""
    weights = weights / weights.sum()
    return wilson(float(weights @ values), 1 / float(weights @ weights))


class Tally:
    def __init__(self, events: EventSet, trials: Sequence[Mapping[str, Any]], top: int) -> None:
        self.events, self.trials = events, trials
        self.row: Ints = np.array([trial["row"] for trial in trials])
        self.counts = np.bincount(self.row, minlength=len(events.events))
        self.weights = events.weights[self.row] / self.counts[self.row]
        self.weights /= self.weights.sum()
        self.places = np.zeros((len(trials), top))
        for places, trial in zip(self.places, trials, strict=True):
            places[trial["ranks"]] = 1 / max(len(trial["ranks"]), 1)
        self.named = self.places[:, 0]
        self.detected = self.column("detected")

    def column(self, key: str) -> Floats:
        return np.array([trial[key] for trial in self.trials], float)

    def mean(self, values: Floats, among: Bools | None = None) -> Estimate:
        """Each event is a stratum. One with a single trial, or that stands for others, counts as a random draw."""
        weights = self.weights if among is None else self.weights * among
        if not weights.any() or np.isnan(values).any():
            return UNKNOWN
        weights, row = weights / weights.sum(), self.row
        mean, counts = float(weights @ values), self.counts[row]
        own = np.bincount(row, values)[row] / counts
        within = np.where(counts > 1, (values - own) ** 2 * counts / np.maximum(counts - 1, 1), 0.0)
        between = np.where(counts > 1, counts * (1 - self.events.inclusion[row]), 1.0) * (own - mean) ** 2
        variance, plain = float(weights**2 @ (within + between)), 1 / float(weights @ weights)
        return wilson(mean, mean * (1 - mean) / variance if variance > 1e-15 else plain)

    def by_event(self, point: OperatingPoint, group_of: Mapping[str, int]) -> tuple[EventResult, ...]:
        name_of, network, results = self.events.name_of[self.row], point.network, []
        start, order = group_rows(name_of, int(name_of.max()) + 1)
        for mine in np.split(order, start[1:-1]):
            if not len(mine):
                continue
            event, weight = self.events.events[self.row[mine[0]]], float(self.weights[mine].sum())
            shares, answers = self.weights[mine] / weight, dict[str, float]()
            for k, share in zip(mine.tolist(), shares.tolist(), strict=True):
                for name in (tied := self.trials[k]["answers"]):
                    answers[name] = answers.get(name, 0.0) + share / len(tied)
            results.append(
                EventResult(
                    event,
                    megawatts(event, point.network, point.drawn),
                    int(network.buses.area[network.bus_index(event.buses[0])]) if event.buses else None,
                    weight,
                    len(mine),
                    _share(self.detected[mine], shares),
                    _share(self.named[mine], shares),
                    group_of.get(event.name),
                    tuple((shares @ self.places[mine]).tolist()),
                    dict(Counter(answers).most_common()),
                )
            )
        return tuple(results)

    def ranks(self) -> tuple[RankShare, ...]:
        within = self.places.cumsum(axis=1)
        return tuple(
            RankShare(k + 1, self.mean(self.places[:, k]), self.mean(within[:, k]))
            for k in range(within.shape[1])
        )

    def calibration(self) -> tuple[CalibrationBin, ...]:
        stated, bins = self.column("stated"), []
        which = np.digitize(stated, CALIBRATION_EDGES)
        for k in np.unique(which[np.isfinite(stated)]):
            weights = self.weights[mine := which == k]
            average = float(np.average(stated[mine], weights=weights))
            bins.append(CalibrationBin(average, _share(self.named[mine], weights), int(mine.sum())))
        return tuple(bins)

    def pmu_losses(self) -> list[PmuLoss]:
        """From the same readings with and without the PMU."""
        without = np.array([(0 in t["ranks_without"]) / max(len(t["ranks_without"]), 1) for t in self.trials])
        lost, losses = np.array([trial["lost"] for trial in self.trials]), []
        for bus in np.unique(lost).tolist():
            drops, weights = (self.named - without)[lost == bus], self.weights[lost == bus]
            weights = weights / weights.sum()
            mean, squares = float(weights @ drops), float(weights @ weights)
            # One more trial's worth of variance, so that seeing no drop does not pass for certainty.
            half = Z * math.sqrt(float(weights**2 @ (drops - mean) ** 2) + squares**2)
            losses.append(
                PmuLoss(bus, Estimate(mean, max(mean - half, -1), min(mean + half, 1)), "simulation")
            )
        return losses
