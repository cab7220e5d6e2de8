"""The events that a study or a placement is about, and their exact fingerprints."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsleuth.identify.catalog import listed_events
from gridsleuth.identify.covariance import Covariance
from gridsleuth.identify.features import Features
from gridsleuth.identify.noise.drift import Drift
from gridsleuth.identify.noise.sensors import reading_noise
from gridsleuth.identify.noise.term import Conditions, Devices, Doubt
from gridsleuth.identify.tuning import TUNING
from gridsleuth.model.arrays import Bools, Floats, Ints
from gridsleuth.model.events import Event
from gridsleuth.model.moves import MoveTable
from gridsleuth.physics.outcomes import EventSolver
from gridsleuth.physics.power_flow import OperatingPoint
from gridsleuth.physics.probes import Probes
from gridsleuth.physics.sensitivity import Sensitivity
from gridsleuth.settings import Settings

MOST_EVENTS = 4000
USUAL_SPLITS = 500  # a few large buses have more partitions than all other events together
LEAST_NOISE = 1e-5  # pu; keeps Σ well conditioned
BATCH_CELLS = 1_000_000


@dataclass(frozen=True, eq=False)
class EventSet:
    events: tuple[Event, ...]
    prior: Floats
    inclusion: Floats  # each one's chance of being drawn: 1 unless there were too many to take all
    listed: int  # how many there were to draw from

    @property
    def weights(self) -> Floats:
        """Each one's share of the prior, with that of the events that it stands for."""
        weights = self.prior / self.inclusion
        return np.asarray(weights / weights.sum())

    @cached_property
    def name_of(self) -> Ints:
        """Some events share a name, such as a split that takes the bus's PMU and one that leaves it."""
        numbers: dict[str, int] = {}
        return np.array([numbers.setdefault(event.name, len(numbers)) for event in self.events])

    def take(self, kept: Bools) -> "EventSet":
        events = tuple(self.events[k] for k in np.flatnonzero(kept))
        return EventSet(events, self.prior[kept], self.inclusion[kept], self.listed)

    @staticmethod
    def given(events: Sequence[Event], prior: Floats | None = None) -> "EventSet":
        ones = np.ones(len(events))
        return EventSet(tuple(events), ones if prior is None else prior, ones, len(events))


def list_events(
    point: OperatingPoint,
    probes: Probes | None,
    settings: Settings,
    most: int | None,
    seed: int,
    wanted: Sequence[Event] = (),
) -> EventSet:
    """The events of `settings.kinds`, or a draw of `most` by their priors that includes those `wanted`."""
    catalog, rows, prior = listed_events(point, probes, settings)
    is_split = catalog.switching[rows] >= catalog.sites.singles
    if most is None:
        inclusion = np.ones(len(rows))
        inclusion[is_split] = _inclusion(prior[is_split], USUAL_SPLITS)
        inclusion = inclusion if inclusion.sum() <= MOST_EVENTS else _inclusion(prior, MOST_EVENTS)
    else:
        inclusion = _inclusion(prior, most)
    if wanted:
        moves = {event.moves for event in wanted}
        inclusion[[catalog.change(row).moves in moves for row in rows.tolist()]] = 1.0
    # Systematic sampling, which spreads the draw evenly over the file's order.
    offset = np.random.default_rng(seed).random()
    drawn = np.diff(np.floor(offset + np.cumsum(inclusion)), prepend=0) > 0
    events = tuple(map(catalog.event, rows[drawn].tolist()))
    return EventSet(events, prior[drawn], inclusion[drawn], len(rows))


def _inclusion(prior: Floats, count: int) -> Floats:
    """min(1, c·prior), with c such that they add up to `count`."""
    chance = np.ones(len(prior))
    if len(prior) > count:
        sure = np.zeros(len(prior), bool)
        while True:
            chance = np.where(sure, 1.0, prior * (count - sure.sum()) / prior[~sure].sum())
            if chance.max() <= 1:
                break
            sure |= chance > 1
    return chance


class Fingerprints:
    """Exact changes of the channels, and the default method's Σ for a quiet grid: noise, drift and a free angle."""

    def __init__(self, point: OperatingPoint, probes: Probes, settings: Settings) -> None:
        self.probes, self.settings = probes, settings
        self.solver = EventSolver(point, settings.response)
        self.sensitivity = Sensitivity(self.solver.circuit, self.solver.flow, probes, self.solver.factored)
        self.features = Features(self.sensitivity, self.sensitivity.usable)
        conditions = Conditions(
            settings.response, False, False, self.features, Devices(point), Doubt(), settings, TUNING
        )
        self.noise = 2 * np.maximum(reading_noise(conditions), LEAST_NOISE**2)
        self.injections = np.asarray(Drift().standing(conditions).injections)
        self.turns = self.features.turns[: None if settings.reference == "free" else 0]

    def of(self, events: Sequence[Event]) -> tuple[Floats, Bools]:
        """A row per channel with a column for each event that has a power flow, and which those are."""
        table, base = MoveTable.of(event.moves for event in events), self.sensitivity.base
        prints, solved = np.empty((len(base), len(events)), np.float32), np.empty(len(events), bool)
        batch, filled = max(1, BATCH_CELLS // len(base)), 0
        for first in range(0, len(events), batch):
            rows = np.arange(first, min(first + batch, len(events)))
            solved[rows], readings, *_ = self.solver.solve(table, rows, self.probes, LEAST_NOISE / 100)
            readings = readings[solved[rows]]
            change = self.features.change(base, np.where(np.isnan(readings), base, readings))
            prints[:, filled : filled + len(change)] = change.T
            filled += len(change)
        return prints[:, :filled], solved  # type: ignore[return-value]

    @cached_property
    def covariance(self) -> Covariance:
        return Covariance(self.sensitivity, self.features.valid / self.noise, self.injections, self.turns)

    def observed(self, before: Floats, after: Floats) -> Floats:
        turn = self.features.rotation(before, after) if len(self.turns) else 0.0
        return self.features.change(before, after - turn)


def squared_distances(left: Floats, right: Floats) -> Floats:
    """Between events, from their fingerprints f and Σ⁻¹·f, a column each."""
    squares = left.T @ right
    lengths = squares.diagonal().copy()
    squares *= -2
    squares += lengths
    squares += lengths[:, None]
    return np.asarray(np.maximum(squares, 0, out=squares))
