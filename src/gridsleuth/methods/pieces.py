"""Which buses a split or an opened line cuts off, without a search of the graph for each event."""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import depth_first_order

from gridsleuth.model.arrays import Bools
from gridsleuth.model.network import Port
from gridsleuth.physics.power_flow import OperatingPoint
from gridsleuth.physics.switching import DOMINANT_SHARE


class Pieces:
    """Without one bus, its island falls into pieces: one for each biconnected block that meets there.

    A block is named by its first bus in a depth-first tree, whose subtree is the piece seen from above.
    """

    def __init__(self, point: OperatingPoint) -> None:
        network, buses = point.network, len(point.vm)
        self._point, self._ends = point, 2 * len(network.branches)
        near, far, on = network.branches.from_bus, network.branches.to_bus, network.connected(Port.FROM)
        edges = np.concatenate([near[on], far[on]]), np.concatenate([far[on], near[on]])
        graph = csr_array((np.ones(len(edges[0])), edges), shape=(buses, buses))
        order: list[int] = []
        parent = np.full(buses, -1)
        for root in network.generators.bus[point.slack].tolist():
            reached, above = depth_first_order(graph, root)
            parent[reached[1:]] = above[reached[1:]]
            order += reached.tolist()
        self._parent, self._visit = parent, np.full(buses, -1)
        self._visit[order] = np.arange(len(order))
        low, self._size, block = self._visit.copy(), np.ones(buses, np.int64), np.arange(buses)
        np.minimum.at(low, edges[0], self._visit[edges[1]])
        below_roots = [bus for bus in order if parent[bus] >= 0]
        for bus in reversed(below_roots):
            low[parent[bus]] = min(low[parent[bus]], low[bus])
            self._size[parent[bus]] += self._size[bus]
        for bus in below_roots:
            if low[bus] < self._visit[parent[bus]]:
                block[bus] = block[parent[bus]]
        self._block: list[int] = block[np.where(self._visit[near] > self._visit[far], near, far)].tolist() * 2
        self._running = point.sizes * network.connected(Port.GENERATOR)
        self._machines = np.bincount(network.generators.bus, self._running, buses)

    def blocks(self, terminals: Iterable[int]) -> set[int]:
        """The two sections of a bus stay joined exactly when they share one of these."""
        return {self._block[terminal] for terminal in terminals if terminal < self._ends}

    def cut_off(self, bus: int, section: list[int], rest: list[int]) -> tuple[list[int], Bools] | None:
        """The side of a bus that goes dark, with the buses behind it; None if the sides stay joined."""
        if self.blocks(section) & self.blocks(rest):
            return None
        sides = [(side, self._behind(bus, self.blocks(side))) for side in (section, rest)]
        small, large = sorted(sides, key=lambda side: int(side[1].sum()))
        fed = [self._machines[buses].sum() + self._own_machines(side) for side, buses in (small, large)]
        return large if fed[0] >= DOMINANT_SHARE * sum(fed) else small

    def at_risk(self, bus: int, terminals: list[int]) -> Bools | None:
        """The buses that some split of this bus cuts off; None if it is the only way to none."""
        blocks = self.blocks(terminals)
        island = self._point.island == self._point.island[bus]
        machines, risked = self._machines[island].sum(), None
        if len(blocks) == 1 and self._machines[bus] < DOMINANT_SHARE * machines:
            return None
        for block in blocks:
            piece = self._behind(bus, {block})
            fed = self._machines[piece].sum() > (1 - DOMINANT_SHARE) * machines
            if not (fed and 2 * piece.sum() > island.sum()):
                risked = piece if risked is None else risked | piece
        return risked

    def _own_machines(self, terminals: list[int]) -> float:
        rows = [terminal - self._ends for terminal in terminals]
        return float(sum(self._running[row] for row in rows if 0 <= row < len(self._running)))

    def _behind(self, bus: int, blocks: set[int]) -> Bools:
        found = np.zeros(len(self._visit), bool)
        for block in blocks:
            if self._parent[block] == bus:
                found |= self._subtree(block)
            else:
                above = self._point.island == self._point.island[bus]
                for other in self.blocks(self._closed_ends(bus)) - {block}:
                    above &= ~self._subtree(other)
                found |= above
        found[bus] = False
        return found

    def _closed_ends(self, bus: int) -> list[int]:
        network = self._point.network
        return [
            int(terminal) for terminal in network.terminals_at(bus) if network.terminal_connected[terminal]
        ]

    def _subtree(self, top: int) -> Bools:
        return np.asarray(
            (self._visit >= self._visit[top]) & (self._visit < self._visit[top] + self._size[top])
        )
