"""Which topologies a bank holds, and how likely each is before any reading."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsleuth.events import parse_switching
from gridsleuth.events.line import LINE
from gridsleuth.events.none import NONE
from gridsleuth.identify.catalog import listed_events
from gridsleuth.methods.bank.sampling import Sampler
from gridsleuth.model.arrays import Bools, Floats, Ints
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.events import Event
from gridsleuth.model.recording import some_of

MOST_TOPOLOGIES = 4000
_BETWEEN_NAMES = re.compile(r"[\s,;]+(?=[a-z]+:|none)", re.IGNORECASE)  # a split's name has commas of its own


@dataclass(frozen=True, eq=False)
class Topologies:
    """Several can share a name, such as one split with the PMU on either section. Their probabilities add."""

    events: tuple[Event, ...]
    prior: Floats  # not normalised

    def __len__(self) -> int:
        return len(self.events)

    @cached_property
    def named(self) -> tuple[Event, ...]:
        return tuple({event.name: event for event in self.events}.values())

    @cached_property
    def name_of(self) -> Ints:
        """Each topology's position in `named`."""
        position = {event.name: k for k, event in enumerate(self.named)}
        return np.array([position[event.name] for event in self.events])

    def by_name(self, probabilities: Floats) -> Floats:
        """Sums along the first axis."""
        total = np.zeros((len(self.named), *probabilities.shape[1:]))
        np.add.at(total, self.name_of, probabilities)
        return total

    def posterior(self, log_density: Floats) -> Floats:
        """[topology, sample]."""
        with np.errstate(divide="ignore"):
            joint = log_density + np.log(self.prior)[:, None]
        odds = np.exp(joint - joint.max(axis=0))
        return np.asarray(odds / odds.sum(axis=0))

    @cached_property
    def share(self) -> Floats:
        """Each topology's part in its name."""
        return np.asarray(1 / np.bincount(self.name_of)[self.name_of])

    def take(self, kept: Bools) -> "Topologies":
        return Topologies(tuple(self.events[k] for k in np.flatnonzero(kept)), self.prior[kept])

    def weights(self, by_name: Mapping[str, float], flag: str) -> Floats:
        """A weight for each topology; 1 where none is given."""
        if absent := sorted(by_name.keys() - {event.name for event in self.events}):
            warn(f"{flag}: ignored events that are not in the bank: {some_of(absent)}")
        weights = np.array([by_name.get(event.name, 1.0) for event in self.events])
        if not (weights * self.prior).any():
            raise InputError("no event has any weight", "Give at least one a weight above 0.", place=flag)
        return weights

    def reweighted(self, by_name: Mapping[str, float]) -> "Topologies":
        return Topologies(self.events, self.prior * self.weights(by_name, "--priors"))

    def with_kinds(self, masses: Mapping[str, float]) -> "Topologies":
        """Each kind gets this mass, shared among its topologies as before."""
        kinds, which = np.unique([event.kind for event in self.events], return_inverse=True)
        had = np.bincount(which, self.prior)
        factor = np.array([masses.get(kind, 0.0) for kind in kinds]) / np.where(had > 0, had, np.inf)
        if not factor.any():
            remedy = f"Choose among {', '.join(kinds)}, or train a bank with these kinds."
            raise InputError("the bank has no topology of these kinds", remedy, place="--kinds")
        if absent := [kind for kind in masses if kind not in kinds]:
            warn(f"--kinds: the bank has no topology of the kind {' or '.join(absent)}")
        return Topologies(self.events, self.prior * factor[which])


def list_topologies(sampler: Sampler, names: str | Iterable[str] | None = None) -> Topologies:
    """The named events; or else those of `Settings.kinds`, or the paper's, that keep the network whole."""
    network, settings, energised = sampler.point.network, sampler.settings, sampler.point.island >= 0
    if names is not None:
        if settings.kinds is not None:
            raise InputError("this contradicts --kinds", "Leave one of them out.", place="--events")
        texts = _BETWEEN_NAMES.split(names.strip()) if isinstance(names, str) else names
        events = tuple(dict.fromkeys(parse_switching(network, str(text), "a bank") for text in texts))
        _check_count(len(events))
        if len(events) < 2:
            raise InputError(
                "there is nothing to tell apart", "List two or more, such as none.", place="--events"
            )
        return Topologies(events, np.ones(len(events)))
    if settings.kinds is None:
        tables = [(kind, kind.table(network, energised)) for kind in (NONE, LINE)]
        _check_count(sum(table.size for _, table in tables))
        events = tuple(kind.of(network, table.moves(k)) for kind, table in tables for k in range(table.size))
        listed = Topologies(events, np.ones(len(events)))
    else:
        catalog, rows, prior = listed_events(sampler.point, sampler.probes, settings)
        _check_count(len(rows))
        listed = Topologies(tuple(map(catalog.event, rows.tolist())), prior)
    whole = listed.take(np.array([sampler.keeps_whole(event.moves) for event in listed.events]))
    if not any(event.moves for event in whole.events):
        cause = "no event of these kinds keeps the network whole"
        raise InputError(cause, "Name the events with --events, or choose other --kinds.", network.source)
    return whole


def _check_count(count: int) -> None:
    if not 0 < count <= MOST_TOPOLOGIES:
        cause = f"a bank holds 1 to {MOST_TOPOLOGIES:,} topologies, and this would have {count:,}"
        raise InputError(cause, "Choose other --kinds, or list the events that matter with --events.")
