"""Naming the topology from one reading, by a hyperplane between each pair of topologies."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from scipy.special import chdtri

from gridsleuth.events import parse_event
from gridsleuth.formats.detectors import read_detector, write_detector
from gridsleuth.methods.separation.design import Hyperplanes
from gridsleuth.methods.separation.phasors import Phasors, stacked
from gridsleuth.methods.separation.reach import Reach, aligned
from gridsleuth.methods.separation.wording import ellipsoid_verdict, load_limit, scope_remarks
from gridsleuth.model.arrays import Bools, Complexes, Floats, Ints
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event
from gridsleuth.model.network import Network
from gridsleuth.model.recording import some_of
from gridsleuth.model.results import Candidate, Diagnosis, data_frame
from gridsleuth.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

NOISE_SIGMAS = 4.0
ROUNDING = 1e-7  # pu, of a reading that is otherwise exact
RARE = 1e-5  # the chance of a true reading being called unexplained, for Gaussian loads


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PairwiseDetector(ABC):
    network: Network
    phasors: Phasors
    classes: Sequence[Sequence[Event]]  # outages that always read alike are one class
    set_aside: Sequence[Event]
    planes: Hyperplanes
    reach: Reach
    radius: float  # of `reach`
    weights: Complexes | None  # of a free angle reference
    noise_bound: float
    per_pair: Mapping[str, Floats]
    figures: Mapping[str, Any]
    settings: Settings = field(default_factory=Settings)

    method: ClassVar[str]
    PER_PAIR: ClassVar[tuple[str, ...]]
    FIGURES: ClassVar[dict[str, Any]]  # the type of each

    def classify(self, phasors: Complexes) -> Event:
        """The hyperplanes' answer alone, for a whole reading as complex numbers in the channels' order."""
        return self.classes[int(self.planes.losses(self._in_frame(phasors)).argmin())][0]

    def identify(self, before: Mapping[str, Any] | None, after: Mapping[str, Any]) -> Diagnosis:
        """`before` is not used."""
        values = self.phasors.read(after)
        present = np.tile(np.isfinite(values), 2)
        if not present.any():
            raise InputError(
                "the reading has none of the model's phasors",
                f"The model was built for {some_of(self.phasors.probes.names)}.",
            )
        values, whole, notes = np.nan_to_num(values), bool(present.all()), []
        noise = self.phasors.noise(values, self.settings)
        if whole:
            reading = self._in_frame(values)
            losses = self.planes.losses(reading)
            if (named := self._settled(int(losses.argmin()), reading, losses, noise)) is not None:
                rest = [[k] for k in np.argsort(losses, kind="stable").tolist() if k not in named]
                return self._diagnosis([named, *rest], losses.astype(float), True, True, [])
        else:
            lacking = np.array(self.phasors.probes.names[::2])[~present[: len(values)]].tolist()
            notes.append(
                f"The hyperplanes need the missing phasors of {some_of(lacking)}, and were not used."
            )

        turns = self.weights is not None and not whole
        readings, distance = self._nearest(values, present, noise, turns)
        fitting = self._fitting(readings, distance, present, noise)
        if not fitting and self.weights is None:
            readings, turned = self._nearest(values, present, noise, True)
            if self._fitting(readings, turned, present, noise):
                distance = turned
                notes.append("The reading would fit with all its angles turned: train with --reference free.")
        if not fitting and not notes:
            notes.append(
                "The model holds for the first cycles after a branch opens, as `simulate --jump` gives them, "
                "and for no more noise than its --noise-bound."
            )
        if not fitting and self.set_aside:
            notes.append(f"The model leaves out {some_of(list(map(str, self.set_aside)))}.")
        rest = [[k] for k in np.argsort(distance, kind="stable").tolist() if k not in fitting]
        if fitting and whole:
            fitting.sort(key=lambda k: losses[k])
        score = np.sqrt(distance)
        score[fitting] = score.min()
        return self._diagnosis([fitting] * bool(fitting) + rest, score, bool(fitting), False, notes)

    @abstractmethod
    def _settled(self, best: int, reading: Floats, losses: Ints, noise: Floats) -> list[int] | None:
        """The hyperplanes' answer and the rivals that they leave open, or None if they cannot be relied on."""

    @abstractmethod
    def _fitting(self, readings: Floats, distance: Floats, present: Bools, noise: Floats) -> list[int]:
        """The classes that can give the reading, nearest first."""

    @abstractmethod
    def _summary(self) -> list[str]: ...

    def _in_frame(self, values: Complexes) -> Floats:
        return stacked(values if self.weights is None else aligned(values, self.weights))

    def _whitened(self, k: int, present: Bools, noise: Floats, columns: Floats) -> Floats:
        shape = np.hstack([self.radius * self.reach.gain[k], self.reach.slack[k], np.diag(noise)])[present]
        return np.asarray(np.linalg.solve(np.transpose(np.linalg.qr(shape.T, "r")), columns[present]))

    def _nearest(
        self, values: Complexes, present: Bools, noise: Floats, turns: bool
    ) -> tuple[Floats, Floats]:
        """For each class, the reading, if allowed at its best common angle, and its Mahalanobis distance²."""
        both = np.column_stack([stacked(values), stacked(1j * values)] if turns else [self._in_frame(values)])
        readings, distances = [], []
        for k, centre in enumerate(self.reach.centre):
            white = self._whitened(k, present, noise, np.column_stack([both, centre]))
            mix = _best_turn(white) if turns else np.ones(1)
            readings.append(both @ mix)
            distances.append(((white[:, :-1] @ mix - white[:, -1]) ** 2).sum())
        return np.array(readings), np.array(distances)

    def _diagnosis(
        self, ranks: list[list[int]], score: Floats, explained: bool, by_planes: bool, notes: list[str]
    ) -> Diagnosis:
        """Rank r gets the weight 2⁻ʳ, and tied candidates share their ranks' weights evenly."""
        candidates: list[Candidate] = []
        for number, tied in enumerate(ranks[: self.settings.top]):
            events = [event for k in tied for event in self.classes[k]]
            weight = 0.5 ** len(candidates) * (1 - 0.5 ** len(events)) / len(events)
            group = number if len(events) > 1 else None
            candidates += [Candidate(event, weight, None, group, float(score[tied[0]])) for event in events]
        details = {"score": "hyperplanes against" if by_planes else "Mahalanobis distance"}
        return Diagnosis(
            candidates=tuple(candidates[: self.settings.top]),
            explained=explained,
            method=self.method,
            calibrated=False,
            notes=tuple(notes),
            details=details | {"certified": by_planes and self.method == "separation"},
        )

    @property
    def reference(self) -> str:
        return "slack" if self.weights is None else "free"

    def to_dict(self) -> dict[str, Any]:
        return dict(self.figures) | {
            "topologies": sum(map(len, self.classes)),
            "indistinguishable": [list(map(str, members)) for members in self.classes if len(members) > 1],
            "set_aside": list(map(str, self.set_aside)),
            "noise_bound": self.noise_bound,
            "reference": self.reference,
            "channels": list(self.phasors.probes.names),
        }

    def to_frame(self) -> "pd.DataFrame":
        """A row per pair of topologies."""
        names = np.array([str(members[0]) for members in self.classes])
        first, second = self.planes.pairs
        return data_frame({"first": names[first], "second": names[second], **self.per_pair})

    def __repr__(self) -> str:
        size = f"{len(self.planes.offset):,} hyperplanes between {len(self.classes)} topologies"
        remarks = scope_remarks(self.classes, self.set_aside, self.noise_bound, self.reference)
        return "\n".join([f"{size}, on {len(self.phasors)} phasors.", *self._summary(), *remarks])

    def save(self, path: str | PathLike[str]) -> None:
        arrays: dict[str, Any] = {"normal": self.planes.normal, "offset": self.planes.offset, **self.per_pair}
        arrays |= {name: getattr(self.reach, name) for name in ("centre", "gain", "slack")}
        arrays |= {} if self.weights is None else {"weights": self.weights}
        metadata = {
            "classes": [list(map(str, members)) for members in self.classes],
            "set_aside": list(map(str, self.set_aside)),
            "box": self.reach.box,
            "radius": self.radius,
            "noise_bound": self.noise_bound,
        }
        channels = self.phasors.probes.names
        write_detector(path, self.method, self.network, channels, arrays, metadata | dict(self.figures))

    @classmethod
    def load(cls, path: str | PathLike[str], network: Network) -> Self:
        saved = read_detector(path, network, cls.method)
        try:
            phasors = Phasors.of(network, saved.channels)
            classes = [
                [parse_event(network, name) for name in names] for names in saved.entry("classes", list)
            ]
            aside = [parse_event(network, name) for name in saved.entry("set_aside", list)]
        except (InputError, TypeError, AttributeError):
            raise saved.damaged("its channels or topologies are not the network's") from None
        count, size = len(classes), 2 * len(phasors)
        if count < 2 or not all(classes) or any(np.isinf(a).any() for a in saved.arrays.values()):
            raise saved.damaged("it lacks topologies, or holds an infinite number")
        pairs = count * (count - 1) // 2
        maps = (saved.array(name, count, size, None) for name in ("gain", "slack"))
        return cls(
            network=network,
            phasors=phasors,
            classes=classes,
            set_aside=aside,
            planes=Hyperplanes(saved.array("normal", pairs, size), saved.array("offset", pairs), count),
            reach=Reach(saved.array("centre", count, size), next(maps), next(maps), saved.entry("box", bool)),
            radius=saved.entry("radius", float),
            weights=saved.array("weights", len(phasors), kind="c") if "weights" in saved.arrays else None,
            noise_bound=saved.entry("noise_bound", float),
            per_pair={name: saved.array(name, pairs) for name in cls.PER_PAIR},
            figures={name: saved.entry(name, kind) for name, kind in cls.FIGURES.items()},
        )


def _best_turn(white: Floats) -> Floats:
    """The cosine and sine that bring the mix of the first two columns nearest to the third."""
    gram, angle, step = white.T @ white, 0.0, np.pi / 32
    for _ in range(5):
        angles = angle + step * np.arange(-32, 33)
        mixes = np.array([np.cos(angles), np.sin(angles), -np.ones(len(angles))])
        angle, step = angles[(mixes * (gram @ mixes)).sum(axis=0).argmin()], step / 32
    return np.array([np.cos(angle), np.sin(angle)])


class SeparationDetector(PairwiseDetector):
    """Never wrong while load error and noise stay within the certified set."""

    method, PER_PAIR = "separation", ("separated",)
    FIGURES: ClassVar[dict[str, Any]] = {
        "norm": str,
        "tolerance_pu": (float, type(None)),  # None: no limit
        "limiting_pair": (list, type(None)),
        "load_error_pu": float,
        "overlapping_pairs": int,
        "confidence_radius_pu": (float, type(None)),
    }

    def _settled(self, best: int, reading: Floats, losses: Ints, noise: Floats) -> list[int] | None:
        first, second = self.planes.pairs
        if losses[best] or not self.per_pair["separated"][(first == best) | (second == best)].all():
            return None
        everything = np.ones(len(reading), bool)
        exact = self.reach.contains(best, reading, self.radius, np.full(len(reading), ROUNDING), everything)
        return [best] if exact else None

    def _fitting(self, readings: Floats, distance: Floats, present: Bools, noise: Floats) -> list[int]:
        # Inside a set, the distance² is at most the largest squared length of (w, s, noise).
        reach = self.reach
        most = (
            (reach.gain.shape[2] if reach.box else 1) + reach.slack.shape[2] + NOISE_SIGMAS**2 * present.sum()
        )
        return [
            k
            for k in np.argsort(distance, kind="stable").tolist()
            if distance[k] <= most
            and reach.contains(k, readings[k], self.radius, NOISE_SIGMAS * noise, present)
        ]

    def _summary(self) -> list[str]:
        figures, tolerance = self.figures, self.figures["tolerance_pu"]
        lines = [f"Built for {load_limit(figures['norm'], self.radius)}."]
        if figures["overlapping_pairs"]:
            lines.append(
                f"{figures['overlapping_pairs']:,} pairs overlap there; a reading that fits several topologies "
                "names them all."
            )
        if tolerance is None:
            return [*lines, "No load error makes two topologies read alike."]
        lines.append(
            f"All stay separable up to {tolerance:.4g} pu, a limit set by {' and '.join(figures['limiting_pair'])}."
        )
        return lines + ellipsoid_verdict(tolerance, figures["confidence_radius_pu"])


class SvcDetector(PairwiseDetector):
    """Its `reach` is each cloud's mean, and a square root of its covariance."""

    method, PER_PAIR = "svc", ("slab_width_pu", "in_slab", "wrong_side")
    FIGURES: ClassVar[dict[str, Any]] = {
        "gamma": float,
        "samples": int,
        "mean_slab_width_pu": float,
        "errors": int,  # the paper's: training points inside a slab or beyond it, over all pairs
        "error_rate": float,
        "accuracy": float,  # on samples that the fit did not see
        "farthest": float,  # the largest Mahalanobis distance² of a training point
    }

    def _limit(self, components: int) -> float:
        return max(float(chdtri(components, RARE)), 1.5 * float(self.figures["farthest"]))

    def _settled(self, best: int, reading: Floats, losses: Ints, noise: Floats) -> list[int] | None:
        """A rival stays in play while the reading is inside the slab between them, and fits its cloud."""
        everything, limit = np.ones(len(reading), bool), self._limit(len(reading))

        def fits(k: int) -> bool:
            return bool(
                (self._whitened(k, everything, noise, reading - self.reach.centre[k]) ** 2).sum() <= limit
            )

        if not fits(best):
            return None
        first, second = self.planes.pairs
        lead = (self.planes.normal @ reading - self.planes.offset) * np.where(first == best, 1, -1)
        rivals = (first + second - best)[((first == best) | (second == best)) & (lead < 1)].tolist()
        return [best, *sorted(filter(fits, rivals), key=lambda k: losses[k])]

    def _fitting(self, readings: Floats, distance: Floats, present: Bools, noise: Floats) -> list[int]:
        order, limit = np.argsort(distance, kind="stable").tolist(), self._limit(int(present.sum()))
        return [k for k in order if distance[k] <= limit]

    def _summary(self) -> list[str]:
        figures = self.figures
        return [
            f"With γ = {figures['gamma']:g} and {figures['samples']:,} load samples, the mean slab width is "
            f"{figures['mean_slab_width_pu']:.4g} pu, and {figures['errors']:,} points "
            f"({100 * figures['error_rate']:.3g} %) are inside a slab or beyond it.",
            f"On simulated readings that the fit did not see, {100 * figures['accuracy']:.2f} % are named rightly.",
        ]
