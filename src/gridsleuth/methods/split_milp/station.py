"""One candidate bus: its bays, what moving each does to the readings, and its program."""

import numpy as np

from gridsleuth.methods.observer import Observer
from gridsleuth.methods.pieces import Pieces
from gridsleuth.methods.split_milp.program import LARGEST_GAP, Partitions, SplitProgram
from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.model.bays import Bays
from gridsleuth.model.moves import NEW_SECTION, Moves
from gridsleuth.model.network import Port
from gridsleuth.model.substations import Splits, partition_count
from gridsleuth.physics.dc_split import BusCoupling
from gridsleuth.physics.probes import VA, P


class Station:
    """The items are what can move on its own: the bays, and last the PMU's voltage transformer if there is one."""

    def __init__(self, observer: Observer, pieces: Pieces, splits: Splits, drawn: Floats, bus: int) -> None:
        dc, network = observer.dc, observer.point.network
        bays, meter = Bays.at(network, bus), network.terminal(Port.METER, bus)
        listed = [
            {t for t, _ in splits.moves.moves(row)} for row in np.flatnonzero(splits.bus == bus).tolist()
        ]
        whole_bays = all(
            section.isdisjoint(b) or section.issuperset(b) for section in listed for b in bays.terminals
        )
        self.items = bays.terminals if whole_bays else [[terminal] for terminal in bays.flat]
        is_angle = observer.quantity == VA
        metered = bool((is_angle & (observer.meter == meter)).any())
        self.items = self.items + [[meter]] * metered
        self.branch_ends = bays.flat[: bays.branches]

        member = np.array([[terminal in item for item in self.items] for terminal in bays.flat], float)
        coupling = BusCoupling.of(dc, bays.flat)._replace(drawn=drawn[bays.flat])
        self._coupling, self._member = coupling, member
        self.effects: Floats = observer.dc_response(coupling.angles @ member)  # of each item's y on each row
        susceptance = np.tile(dc.susceptance, 2)[observer.end] * (observer.quantity == P)
        slack = network.terminal(Port.GENERATOR, dc.slack[dc.island[bus]])
        with_slack = is_angle & (dc.island[observer.home[observer.meter]] == dc.island[bus])
        for k, item in enumerate(self.items):
            seen, near = np.isin(observer.seen, item), np.isin(observer.end, item)
            self.effects[:, k] += (
                is_angle * seen + susceptance * (near * 1.0 - seen) - with_slack * (slack in item)
            )

        every = bus in splits.unlisted or (whole_bays and len(listed) == partition_count(len(bays.terminals)))
        permitted = np.array([[item[0] in section for item in self.items] for section in listed], bool)
        blocks = sorted(pieces.blocks(bays.flat))
        self.partitions = Partitions(
            np.array([item != [meter] for item in self.items]),
            np.array([[block in pieces.blocks(item) for item in self.items] for block in blocks]),
            None if every and (listed or bus in splits.unlisted) else permitted.reshape(-1, len(self.items)),
        )
        self.can_split = bool((listed or bus in splits.unlisted) and len(blocks) < bays.branches)
        self.program = SplitProgram(
            coupling.drawn @ member, member.T @ coupling.stiffness @ member, self.partitions
        )

    def predict(self, z: Bools) -> Floats | None:
        """The change in each row, in closed form; None if the sections would part too far, or for good."""
        gap = self._coupling.gap(self._member @ z)
        return None if gap is None or abs(gap) > LARGEST_GAP else np.asarray(self.effects @ z * gap)

    def moves(self, z: Bools) -> Moves:
        return tuple((terminal, NEW_SECTION) for k in np.flatnonzero(z) for terminal in self.items[k])
