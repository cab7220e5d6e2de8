"""Each event as a small border on the Jacobian, which gives both its fingerprint and its filtering subspace."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gridsleuth.methods.flier.linear import LinearModel
from gridsleuth.methods.pieces import Pieces
from gridsleuth.model.arrays import Bools, Floats, Ints
from gridsleuth.model.bays import Bays
from gridsleuth.model.moves import OFF, Moves
from gridsleuth.model.network import Port
from gridsleuth.physics.admittance import DEAD
from gridsleuth.physics.probes import VA, VM

NO_ROWS: Ints = np.empty(0, np.int64)
UNIT = np.eye(2)
# From (θ_from, v_from, θ_to, v_to) to (θ_from − θ_to, v_from, v_to).
ACROSS = np.array([[1.0, 0, 0], [0, 1, 0], [-1, 0, 0], [0, 0, 1]])


class Columns(NamedTuple):
    """A few sparse columns, as their rows that are not zero. A row that is listed twice adds up."""

    rows: Ints
    values: Floats


# Blocks of columns side by side. Rows count the equations of A first, and then the readings themselves.
Subspace = list[Columns]


@dataclass(frozen=True)
class Update:
    """A·δx + U·w = 0 and Vᵀ·δx + D·w = −c: the equations after the event, linearised about the state before."""

    u: Columns
    v: Columns
    d: Floats
    c: Floats
    moved: list[int] = field(default_factory=list)  # terminals whose θ and v differ from their bus's by w
    lost: Ints = field(default_factory=lambda: NO_ROWS)  # readings at dark buses, or in opened bays
    opened: Ints = field(
        default_factory=lambda: NO_ROWS
    )  # readings through a branch that has no current left
    reference: int = -1  # the terminal that takes over the angle reference


class Fingerprints:
    """The updates of one linear model."""

    def __init__(self, model: LinearModel) -> None:
        self.model, self._observer = model, model.observer
        self._point, self._network = model.observer.point, model.observer.point.network
        self._pieces, self._count = Pieces(self._point), len(self._network.branches)
        self._units = np.flatnonzero(self._network.connected(Port.GENERATOR)) + 2 * self._count
        self._row_island = self._point.island[self._observer.home[self._observer.meter]]
        self._when_open = self._opened_readings()

    def update(self, kind: str, moves: Moves) -> Update | None:
        """None where the event joins islands, energises a bus or darkens an island: no linearisation holds."""
        if not moves:
            none = Columns(NO_ROWS, np.empty((0, 0)))
            return Update(none, none, np.empty((0, 0)), np.empty(0))
        terminals, home = [terminal for terminal, _ in moves], self._observer.home
        buses = [int(home[terminal]) for terminal in terminals] + [to for _, to in moves if to >= 0]
        islands = set(self._point.island[buses].tolist())
        if len(islands) > 1 or DEAD in islands:
            return None
        if kind == "merge":
            return self._merge(buses[-1], buses[0])
        if kind == "split":
            return self._split(buses[0], terminals)
        if kind in ("line", "close"):
            return self._branch(buses[0], terminals, opens=kind == "line")
        update = self._switch(terminals, -1.0 if moves[0][1] == OFF else 1.0)
        return self._after_loss(update, terminals, None) if kind == "gen" else update

    def _drawn(self, terminals: list[int]) -> tuple[Columns, Floats]:
        """V and c, such that these terminals together draw c + Vᵀ·δx."""
        model = self.model
        slopes = model.slope[terminals].transpose(0, 2, 1).reshape(-1, 2)
        return Columns(model.index[terminals].ravel(), slopes), model.power[terminals].sum(axis=0)

    def _switch(self, terminals: list[int], sign: float) -> Update:
        """Terminals of one bus come or go, and w is the change in what they draw."""
        v, c = self._drawn(terminals)
        return Update(Columns(self.model.index[terminals[0], :2], UNIT), v, -sign * UNIT, c)

    def _branch(self, bus: int, ends: list[int], opens: bool) -> Update | None:
        """Rank three: the flows depend on one angle difference and two magnitudes."""
        model, (near, far) = self.model, ends
        if opens:
            rest = [terminal for terminal in Bays.at(self._network, bus).flat if terminal != near]
            if cut := self._pieces.cut_off(bus, [near], rest):
                dark, far_side_lost = cut[1], cut[0] == [near]
                dark[bus] = not far_side_lost
                return self._after_loss(self._switch([near if far_side_lost else far], -1.0), ends, dark)
        rows = model.index[near, :4]
        u = np.vstack([model.slope[near][:, [0, 1, 3]], model.slope[far][:, [2, 3, 1]]])
        dead = np.isin(self._observer.meter, ends)
        lost, opened = np.flatnonzero(dead), np.flatnonzero(np.isin(self._observer.end, ends) & ~dead)
        d = np.eye(3) * (1.0 if opens else -1.0)
        whole = model.terms.whole[near]
        return Update(Columns(rows, u), Columns(rows, ACROSS), d, whole, lost=lost, opened=opened)

    def _merge(self, kept: int, emptied: int) -> Update:
        """w is the power through the coupler, which makes the two voltages equal."""
        tie = Columns(
            np.array([2 * kept, 2 * kept + 1, 2 * emptied, 2 * emptied + 1]), np.vstack([UNIT, -UNIT])
        )
        state = self.model.terms.state
        return Update(tie, tie, np.zeros((2, 2)), state[kept] - state[emptied])

    def _parted(self, terminals: list[int]) -> Columns:
        """How the balances change when these terminals' θ and v leave their bus's."""
        model, real = self.model, [terminal for terminal in terminals if terminal < len(self.model.power)]
        partners = [(end + self._count) % (2 * self._count) for end in real if end < 2 * self._count]
        slopes = np.concatenate([model.slope[real, :, :2], model.slope[partners, :, 2:4]])
        return Columns(model.index[real + partners, :2].ravel(), slopes.reshape(-1, 2))

    def _split(self, bus: int, moved: list[int]) -> Update | None:
        """w is the new section's voltage less the old one's, at which no power passes between them."""
        meter = self._network.terminal(Port.METER, bus)
        section = [terminal for terminal in moved if terminal != meter]
        rest = [terminal for terminal in Bays.at(self._network, bus).flat if terminal not in section]
        if cut := self._pieces.cut_off(bus, section, rest):
            side, dark = cut
            meter_lost = (meter in moved) == (side is section)
            return self._after_loss(self._switch(side, -1.0), side + [meter] * meter_lost, dark)
        v, c = self._drawn(section)
        d, slack = self.model.slope[section, :, :2].sum(axis=0), self._slack_of(bus)
        return Update(self._parted(section), v, d, c, moved, reference=slack if slack in section else -1)

    def _slack_of(self, bus: int) -> int:
        return int(2 * self._count + self._point.slack[self._point.island[bus]])

    def _after_loss(self, update: Update, terminals: list[int], dark: Bools | None) -> Update | None:
        """Silence what went dark, and find the island a new slack if it needs one.

        The dark part stays in A. It follows the bus that it hung on, where `update` cancels all that it draws.
        """
        observer, home, island = self._observer, self._observer.home, self._point.island
        gone = np.zeros(len(home), bool) if dark is None else dark[home]
        gone[terminals] = True
        bus = int(home[terminals[0]])
        left = self._units[~gone[self._units] & (island[home[self._units]] == island[bus])]
        if not len(left):
            return None
        lost = gone[observer.meter]
        opened = ~lost & (observer.end >= 0) & gone[observer.end]
        update = replace(update, lost=np.flatnonzero(lost), opened=np.flatnonzero(opened))
        largest = int(left[self._point.sizes[left - 2 * self._count].argmax()])
        if dark is not None and dark[home[self._slack_of(bus)]]:
            update = replace(update, reference=largest)
        if self.model.share[left].any():
            return update
        takes, imbalance = self.model.index[largest, [0, 4]]
        u, v = _bordered(update.u, takes), _bordered(update.v, imbalance)
        return replace(update, u=u, v=v, d=np.eye(3), c=np.append(update.c, 0.0))

    def _opened_readings(self) -> tuple[Ints, Floats, Floats]:
        """With no current, a far voltage comes out as −k·V_meter: offset + scale·(the meter's own change)."""
        observer = self._observer
        own, mutual = self._point.wiring.ends[observer.end].T
        voltage, is_angle = observer.voltages(), observer.quantity == VA
        now, then = voltage[observer.seen], -own / mutual * voltage[observer.meter]
        offset = np.where(is_angle, np.angle(then / now), np.abs(then) - np.abs(now))
        source = 2 * observer.home[observer.meter] + ~is_angle
        return source, offset, np.where(is_angle, 1.0, np.abs(own / mutual))

    def fingerprint(self, update: Update) -> Floats | None:
        """The change in every reading; None if the linearised equations have no solution."""
        model, observer = self.model, self._observer
        if not len(update.c):
            return np.zeros(len(observer))
        responses = model.solve(*update.u)
        try:
            w = np.linalg.solve(update.v.values.T @ responses[update.v.rows] - update.d, update.c)
        except np.linalg.LinAlgError:
            return None
        state = -responses @ w
        change: Floats = model.by_state @ state
        if update.moved:
            rows, slopes = model.direct(update.moved)
            change[rows] += slopes @ w
        (source, offset, scale), opened = self._when_open, update.opened
        change[opened] = offset[opened] + scale[opened] * state[source[opened]]
        if update.reference >= 0:
            bus = observer.home[update.reference]
            turn = state[2 * bus] + w[0] * (update.reference in update.moved)
            change[self._angles_with(bus)] -= turn
        change[update.lost] = -observer.modelled[update.lost] * (observer.quantity[update.lost] == VM)
        return change if np.isfinite(change).all() else None

    def _angles_with(self, bus: int) -> Ints:
        return np.flatnonzero((self._observer.quantity == VA) & (self._row_island == self._point.island[bus]))

    def subspace(self, update: Update) -> Subspace:
        """E·A⁻¹·U, widened by the readings that the event changes in another way."""
        blocks = [self._with_readings(update.u, update.moved)]
        blocks += self._own_directions(np.concatenate([update.lost, update.opened]))
        if update.reference >= 0:
            blocks.append(self._turning(self._observer.home[update.reference]))
        return blocks

    def coarse_subspace(self, bus: int, together: list[int], apart: list[list[int]]) -> Subspace:
        """Holds the subspace of every split that moves `together` and any of the groups in `apart`."""
        observer, terminals = self._observer, Bays.at(self._network, bus).flat
        blocks = [
            Columns(2 * bus + np.arange(2), UNIT)
        ]  # all that a device's move, or a dark section, can do
        for group in (together, *apart):
            if any(terminal < 2 * self._count or self.model.is_read[terminal] for terminal in group):
                blocks.append(self._with_readings(self._parted(group), group))
        risked = self._pieces.at_risk(bus, terminals)
        exposed = np.zeros(len(self._point.vm), bool) if risked is None else risked
        exposed[bus] = True
        blocks += self._own_directions(np.flatnonzero(exposed[observer.home[observer.meter]]))
        if exposed[observer.home[self._slack_of(bus)]]:
            units = self._units[np.argsort(-self._point.sizes[self._units - 2 * self._count], kind="stable")]
            homes = observer.home[units]
            homes = homes[self._point.island[homes] == self._point.island[bus]]
            safe = np.flatnonzero(~exposed[homes])
            heirs = np.unique(homes[: safe[0] + 1] if len(safe) else homes)  # who may become the slack
            blocks += [self._turning(bus), Columns(2 * heirs, np.eye(len(heirs)))]
        return blocks

    def _with_readings(self, u: Columns, moved: list[int]) -> Columns:
        rows, slopes = self.model.direct(moved)
        if not len(rows):
            return u
        return Columns(np.concatenate([u.rows, self.model.size + rows]), np.vstack([u.values, slopes]))

    def _own_directions(self, rows: Ints) -> Subspace:
        return [Columns(np.array([self.model.size + row]), UNIT[:1, :1]) for row in rows.tolist()]

    def _turning(self, bus: int) -> Columns:
        rows = self._angles_with(bus)
        return Columns(self.model.size + rows, np.ones((len(rows), 1)))


def _bordered(columns: Columns, row: int) -> Columns:
    """With one more column, which is 1 in the given row."""
    values = np.pad(columns.values, ((0, 1), (0, 1)))
    values[-1, -1] = 1.0
    return Columns(np.append(columns.rows, row), values)
