"""The events that FLiER considers, as a tree in which a branch's subspace holds those of all below it."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cached_property

from gridsleuth.events import FAMILIES
from gridsleuth.methods.flier.filtering import Bundle
from gridsleuth.methods.flier.updates import Fingerprints, Subspace, Update
from gridsleuth.model.bays import Bays
from gridsleuth.model.moves import NEW_SECTION, Moves
from gridsleuth.model.network import Port
from gridsleuth.model.substations import split_table
from gridsleuth.physics.admittance import DEAD
from gridsleuth.settings import Settings

BAYS_PER_STEP = 2
MOST_KEPT_NODES = 100_000


@dataclass(eq=False)
class Single:
    kind: str
    moves: Moves
    update: Update


@dataclass(eq=False)
class Substation:
    """The splits of one bus: the `listed` rows, or else all that add any of the `undecided` bays to `moved`."""

    bus: int
    undecided: list[list[int]]
    moved: list[int] = field(default_factory=list)
    listed: list[int] | None = None
    members: "Family | None" = None


@dataclass(eq=False)
class Family:
    nodes: list[Single | Substation]
    fingerprints: Fingerprints

    @cached_property
    def bundle(self) -> Bundle:
        return Bundle(self.fingerprints.model, [self._subspace(node) for node in self.nodes])

    def _subspace(self, node: Single | Substation) -> Subspace:
        if isinstance(node, Single):
            return self.fingerprints.subspace(node.update)
        return self.fingerprints.coarse_subspace(node.bus, node.moved, node.undecided)


class Hypotheses:
    def __init__(self, fingerprints: Fingerprints, settings: Settings, coarse: bool) -> None:
        point = fingerprints.model.observer.point
        self._fingerprints, self._network = fingerprints, point.network
        self.passed_over: Counter[str] = Counter()
        self.listed_count = self._kept = 0
        nodes: list[Single | Substation] = []
        for kind in settings.switching_weights("this method"):
            if kind == "split":
                self._splits = split_table(self._network, point.island != DEAD, settings.layouts)
                self.listed_count += self._splits.moves.size
                nodes += self._substations(coarse)
            else:
                table = FAMILIES[kind].table(self._network, point.island != DEAD)
                found = [node for row in range(table.size) for node in self._single(kind, table.moves(row))]
                self.listed_count += len(found)
                self.passed_over += Counter({kind: table.size - len(found)})
                nodes += found
        self.roots = Family(nodes, fingerprints)

    def _single(self, kind: str, moves: Moves) -> list[Single | Substation]:
        update = self._fingerprints.update(kind, moves)
        return [] if update is None else [Single(kind, moves, update)]

    def _substations(self, coarse: bool) -> list[Single | Substation]:
        rows_at = defaultdict(list)
        for row, bus in enumerate(self._splits.bus.tolist()):
            rows_at[bus].append(row)
        nodes: list[Single | Substation] = []
        for bus, rows in rows_at.items():
            each = [[terminal] for terminal in Bays.at(self._network, bus).flat]
            station = Substation(bus, each[1:], listed=rows)
            nodes += [station] if coarse else self._below(station)
        for bus in self._splits.unlisted.tolist():
            nodes.append(Substation(bus, Bays.at(self._network, bus).terminals[1:]))
        return nodes

    def members(self, station: Substation) -> Family:
        """One step down the tree, which is kept for the next observation while there is room."""
        members = station.members or Family(self._below(station), self._fingerprints)
        if station.members is None and self._kept < MOST_KEPT_NODES:
            station.members, self._kept = members, self._kept + len(members.nodes)
        return members

    def _below(self, station: Substation) -> list[Single | Substation]:
        bus, undecided = station.bus, station.undecided
        if station.listed is not None:
            splits = [self._splits.moves.moves(row) for row in station.listed]
        else:
            decided = len(undecided) if len(undecided) <= 2 * BAYS_PER_STEP else BAYS_PER_STEP
            sections = [station.moved]
            for bay in undecided[:decided]:
                sections += [section + bay for section in sections]
            if later := undecided[decided:]:
                return [Substation(bus, later, moved) for moved in sections]
            true_splits = filter(Bays.at(self._network, bus).is_true_split, sections)
            splits = [tuple((terminal, NEW_SECTION) for terminal in section) for section in true_splits]
        return [node for moves in splits for node in self._either_meter(bus, moves)]

    def _either_meter(self, bus: int, moves: Moves) -> list[Single | Substation]:
        """A PMU at the bus may be on either section."""
        meter, nodes = self._network.terminal(Port.METER, bus), self._single("split", moves)
        if self._fingerprints.model.is_read[meter]:
            nodes += self._single("split", (*moves, (meter, NEW_SECTION)))
        return nodes
