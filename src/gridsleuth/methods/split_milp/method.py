"""Rank the buses by their change in angle, and solve the program at each of the first few."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from gridsleuth.events.line import LINE
from gridsleuth.methods.loss import Loss, orthonormal
from gridsleuth.methods.observer import Observation, Observer
from gridsleuth.methods.pieces import Pieces
from gridsleuth.methods.ranking import Scored, Yardstick, check_choice, check_count, diagnose
from gridsleuth.methods.split_milp.station import Station
from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.model.bays import Bays
from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network
from gridsleuth.model.recording import some_of
from gridsleuth.model.results import Diagnosis
from gridsleuth.model.substations import split_table
from gridsleuth.physics.admittance import DEAD
from gridsleuth.physics.probes import VA, P
from gridsleuth.settings import Settings

KNOWN_KINDS = ("split", "line", "none")  # an opened line is a section with one branch
MOST_TIED = 64
MOST_KEPT_STATIONS = 512


class _Misfit:
    """The L1 norm, with flows scaled so that their mean change equals that of the angles."""

    def __init__(self, observer: Observer, observation: Observation) -> None:
        self.rows, self.rotation = observation.rows, observation.rotation
        is_flow, size = (
            observer.quantity[self.rows] == P,
            np.maximum(np.abs(observation.change), observation.noise),
        )
        self.weights = np.ones(len(size))
        if is_flow.any() and not is_flow.all():
            self.weights[is_flow] = size[~is_flow].mean() / size[is_flow].mean()
        self.target = self.weights * observation.change
        mean_noise = np.sqrt(2 / np.pi) * float(self.weights @ observation.noise)
        self.yardstick = Yardstick(self.of(np.zeros(len(size))), mean_noise)

    def of(self, predicted: Floats) -> float:
        misfit = self.target - self.weights * predicted
        for group in self.rotation.T > 0:
            misfit[group] -= np.median(misfit[group])
        return float(np.abs(misfit).sum())

    def effects(self, station: Station) -> Floats:
        return np.asarray(self.weights[:, None] * station.effects[self.rows])

    def bound(self, station: Station) -> float:
        """No split of the bus scores less, as Huber's loss never exceeds 2δ times the L1 norm."""
        basis = orthonormal(np.hstack([self.effects(station), self.rotation])[None])
        delta = 0.01 * self.yardstick.change / len(self.rows) + 1e-12
        return float(Loss(delta).bounds(self.target, basis)[0] ** 2 / (2 * delta))


class SplitMilp:
    """Zhou and Zhu's identification of bus splits, on the DC model.

    The `candidate_buses` whose angles changed most are searched, and so are their `neighbours`: `all`, or as
    in the paper only the `unmetered` ones, and then only buses that can split count. 0 searches every bus.
    The flows before the split are the DC model's, or with `base_flows="ac"` those of the AC power flow.
    """

    name = "split-milp"

    def __init__(
        self,
        network: Network,
        channels: Sequence[str],
        settings: Settings | None = None,
        *,
        candidate_buses: int = 6,
        neighbours: str = "all",
        base_flows: str = "dc",
    ) -> None:
        self.settings = settings = settings or Settings()
        check_choice("base_flows", base_flows, ("dc", "ac"))
        check_choice("neighbours", neighbours, ("all", "unmetered"))
        check_count("candidate_buses", candidate_buses, 0)
        self._count, self._all_neighbours = candidate_buses, neighbours == "all"
        self._kinds, self._network = settings.switching_weights("this method"), network
        if "split" not in self._kinds and "line" not in self._kinds:
            cause = f"the {self.name} method finds only splits and opened lines"
            raise InputError(cause, "Add split, or use the default method.", place="--kinds")
        self.observer = observer = Observer(network, channels, settings, self.name, (VA, P))
        self._live = observer.point.island != DEAD
        pieces, splits = Pieces(observer.point), split_table(network, self._live, settings.layouts)
        drawn = observer.dc.drawn if base_flows == "dc" else observer.point.drawn.real
        self._station = lru_cache(MOST_KEPT_STATIONS)(
            lambda bus: Station(observer, pieces, splits, drawn, bus)
        )

    def identify(self, before: Mapping[str, Any] | None, after: Mapping[str, Any]) -> Diagnosis:
        observation = self.observer.observe(before, after)
        misfit, numbers = _Misfit(self.observer, observation), self._network.buses.number
        buses = self._candidates(observation, misfit)
        scored = [Scored(misfit.yardstick.change, "none", (), 0 * misfit.target)] * ("none" in self._kinds)
        if "line" in self._kinds:
            scored += {line.moves: line for bus in buses for line in self._lines(bus, misfit)}.values()
        splitting = [bus for bus in buses if "split" in self._kinds and self._station(bus).can_split]
        optima, unproven = {}, []
        for bound, bus in sorted((misfit.bound(self._station(bus)), bus) for bus in splitting):
            scores = sorted(entry.score for entry in scored)
            if (
                len(scores) >= self.settings.top
                and bound > scores[self.settings.top - 1] + misfit.yardstick.tie
            ):
                break
            station = self._station(bus)
            z, proven = station.program.solve(misfit.effects(station), misfit.target, misfit.rotation)
            unproven += [str(numbers[bus])] * (not proven)
            if z is not None and (found := self._around(station, z, misfit)):
                optima[str(numbers[bus])] = min(entry.score for entry in found)
                scored += found
        if not scored:
            raise InputError(
                f"none of the candidate buses ({some_of([str(numbers[bus]) for bus in buses])}) can split "
                "without leaving an island",
                "Raise --candidate-buses, or add none to --kinds.",
            )
        details = {"candidate_buses": numbers[buses].tolist(), "optimum_by_bus": optima}
        notes = self._notes(len(buses), unproven)
        return diagnose(
            self.name, scored, self.observer, observation, misfit.yardstick, self.settings.top, notes, details
        )

    def _notes(self, searched: int, unproven: list[str]) -> Iterator[str]:
        if others := [kind for kind in self._kinds if kind not in KNOWN_KINDS]:
            yield f"The {self.name} method does not consider these kinds: {', '.join(others)}."
        yield f"Searched {searched} of {self._live.sum()} buses, for events that leave no island."
        if unproven:
            yield f"The search of bus {some_of(unproven)} stopped at its limit; a better split may exist there."

    def _candidates(self, observation: Observation, misfit: _Misfit) -> list[int]:
        """A bus ranks by its largest change. Neighbours count too, as the section that moved may have no PMU."""
        network, observer = self._network, self.observer
        ranked = np.flatnonzero(self._live).tolist()
        if self._count:
            rows = observation.rows[np.argsort(-np.abs(misfit.target), kind="stable")]
            ranked = []
            for quantity in (VA, P):
                places = observer.home[observer.seen[rows[observer.quantity[rows] == quantity]]]
                ranked += self._leading(list(dict.fromkeys(places.tolist())))
            closed = observer.dc.closed
            beside = [
                network.far_bus(b, bus) for bus in ranked for b in network.branches_at(bus) if closed[b]
            ]
            metered = set(observer.home[observer.seen[rows[observer.quantity[rows] == VA]]].tolist())
            ranked += [bus for bus in beside if self._all_neighbours or bus not in metered]
        return [bus for bus in dict.fromkeys(ranked) if Bays.at(network, bus).branches]

    def _leading(self, ranked: list[int]) -> list[int]:
        """A radial part moves as much as the section that feeds it, and without its neighbours would hide that."""
        if self._all_neighbours or "split" not in self._kinds:
            return ranked[: self._count]
        has_bays = (k for k, bus in enumerate(ranked) if Bays.at(self._network, bus).branches)
        counted = list(islice((k for k in has_bays if self._station(ranked[k]).can_split), self._count))
        return ranked[: counted[-1] + 1] if len(counted) == self._count else ranked

    def _lines(self, bus: int, misfit: _Misfit) -> Iterator[Scored]:
        station, count = self._station(bus), len(self._network.branches)
        for k, end in enumerate(station.branch_ends):
            if (change := station.predict(np.arange(len(station.items)) == k)) is not None:
                moves = LINE.at(self._network, end % count).moves
                yield Scored(misfit.of(change[misfit.rows]), "line", moves, change[misfit.rows])

    def _around(self, station: Station, optimum: Bools, misfit: _Misfit) -> list[Scored]:
        """The optimum, those tied with it, and the splits that differ from one of these by a bay.

        The program returns a single split, even where a bay that draws no real power could be on either side.
        Each is scored with the busbar's PMU on whichever section fits better.
        """
        best: dict[bytes, Scored] = {}
        is_bay, waiting, seen, least = station.partitions.is_bay, [optimum], {optimum.tobytes()}, np.inf
        for _ in range(MOST_TIED):
            if not waiting:
                break
            centre = waiting.pop(0)
            nearby = np.vstack([centre, centre ^ np.eye(len(centre), dtype=bool)[is_bay]])
            for z in nearby if is_bay.all() else np.vstack([nearby, nearby ^ ~is_bay]):
                z = ~z if z[0] else z
                if not station.partitions.allows(z) or (change := station.predict(z)) is None:
                    continue
                entry = Scored(misfit.of(change[misfit.rows]), "split", station.moves(z), change[misfit.rows])
                split = z[is_bay].tobytes()
                best[split] = min(best.get(split, entry), entry, key=lambda entry: entry.score)
                least = min(least, entry.score)
                if entry.score <= least + misfit.yardstick.tie and z.tobytes() not in seen:
                    seen.add(z.tobytes())
                    waiting.append(z)
        return list(best.values())
