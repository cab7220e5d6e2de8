"""Branch and bound over the partitions of a bus that has too many to list.

To first order, a split injects Σ A_b·δ over the branches b of the new section, where δ is the difference
between the two sections' voltages. Giving each undecided branch a δ of its own bounds every completion. After
a QR factorisation with the undecided branches first, that bound is a two-column least-squares fit to the rows
of the branches decided so far. The beam's leaves then get linear fingerprints, and the best are improved by
moving one or two bays at a time, which also places the generators, load and shunt.
"""

from collections.abc import Container, Sequence

import numpy as np

from gridsleuth.identify.catalog import Catalog, catalog_of
from gridsleuth.identify.likelihood import Likelihood
from gridsleuth.identify.search.screen import Screen
from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.model.bays import Bays
from gridsleuth.model.moves import Moves
from gridsleuth.model.network import Network
from gridsleuth.model.substations import partition_count
from gridsleuth.physics.probes import P, Q

Batch = tuple[Catalog, list[Screen]]


class PartitionSearch:
    """Hands out a bus's promising partitions as catalogs of one site, each partition once."""

    def __init__(
        self, catalog: Catalog, likelihoods: Sequence[Likelihood], lead: Likelihood, site: int
    ) -> None:
        self.scope, self.likelihoods, self.lead, self.site = catalog.scope, likelihoods, lead, site
        position = site - catalog.sites.singles
        self.bus, self.family = int(catalog.bus[position]), catalog.families[catalog.unlisted[position]]
        self.bays = Bays.at(catalog.scope.network, self.bus)
        self.total, self.offered = partition_count(len(self.bays.terminals)), set[bytes]()
        self._flips = _flips(catalog.scope.network, self.bus, self.bays)

    def by_bound(self) -> Batch | None:
        lead, bays, beam = self.lead, self.bays, self.lead.tuning.partition_beam
        branches, devices = _branch_patterns(lead, self.site, bays), len(bays.terminals) - bays.branches
        if len(branches) << devices <= 2 * beam:
            placings = (np.arange(1 << devices)[:, None] >> np.arange(devices)) & 1 == 1
        else:
            placings = np.arange(devices) < np.array([[0], [devices]])
        new = np.hstack([np.repeat(branches, len(placings), axis=0), np.tile(placings, (len(branches), 1))])
        misfits: dict[bytes, float] = {}
        climbs, climbers = lead.tuning.climbs
        for _ in range(climbs):
            new = _unseen(new, misfits.keys())
            if not len(new):
                break
            screen = lead.screen.of(self._catalog(new).sites)
            bounds = screen.bounds(lead.projection, np.zeros(1, np.int64), lead.allowance())
            fits = np.where(np.isfinite(bounds.estimate), bounds.estimate, bounds.lower).reshape(len(new), -1)
            misfits |= dict(zip((row.tobytes() for row in new), fits.min(axis=1).tolist(), strict=True))
            new = (_best(misfits, climbers)[:, None] ^ self._flips).reshape(-1, len(bays.terminals))
        return self._offer(_best(misfits, beam).reshape(-1, len(bays.terminals)))

    def _catalog(self, sections: Bools) -> Catalog:
        return catalog_of(
            self.scope, (self.family,), [self.family.partitions(self.scope, self.bus, sections)]
        )

    def around(self, moves: Moves) -> Batch | None:
        """The neighbours of a partition that fits exactly well: linear fingerprints can rank them wrongly."""
        moved = {terminal for terminal, _ in moves}
        return self._offer(np.array([bay[0] in moved for bay in self.bays.terminals]) ^ self._flips)

    def _offer(self, sections: Bools) -> Batch | None:
        sections = _unseen(sections, self.offered)
        if not len(sections):
            return None
        self.offered |= {row.tobytes() for row in sections}
        found = self._catalog(sections)
        return found, [one.screen.of(found.sites) for one in self.likelihoods]


def _unseen(sections: Bools, seen: Container[bytes]) -> Bools:
    sections = sections ^ sections[:, :1]
    size = sections.sum(axis=1)
    rows = {row.tobytes(): k for k, row in enumerate(sections) if 1 < size[k] < sections.shape[1] - 1}
    return sections[[k for key, k in rows.items() if key not in seen]]


def _flips(network: Network, bus: int, bays: Bays) -> Bools:
    """Each bay alone, and each two that can stand in for one another: devices, or parallel branches."""
    far = [network.far_bus(bay[0] % len(network.branches), bus) for bay in bays.terminals[: bays.branches]]
    alike = np.array(far + [-1] * (len(bays.terminals) - bays.branches))
    single, (one, other) = np.eye(len(alike), dtype=bool), np.nonzero(np.triu(alike[:, None] == alike, 1))
    return np.vstack([single, single[one] ^ single[other]])


def _best(misfits: dict[bytes, float], count: int) -> Bools:
    return np.array(
        [np.frombuffer(key, bool) for key in sorted(misfits, key=misfits.__getitem__)[:count]], bool
    )


def _branch_patterns(likelihood: Likelihood, site: int, bays: Bays) -> Bools:
    """The sets of branches with the least bound; the first branch always stays."""
    beam = likelihood.tuning.partition_beam
    triangle, target, order = _triangular_problem(likelihood, site, bays)
    chosen, summed = np.zeros((1, bays.branches), bool), np.zeros((1, len(target), 2))
    for level, branch in enumerate(order):
        first = len(target) - 2 * (level + 1)
        moved = chosen.copy()
        moved[:, branch] = True
        chosen = np.vstack([chosen, moved])
        summed = np.vstack([summed, summed + triangle[:, first : first + 2]])
        if len(chosen) > beam:
            decided = summed[:, first:]
            normal = np.einsum("kri,krj->kij", decided, decided)
            along = np.einsum("kri,r->ki", decided, target[first:])
            ridge = (
                np.eye(2) * (1 + 1e-10 * np.trace(normal, axis1=1, axis2=2))[:, None, None]
            )  # δ is under 1 rad
            gain = (np.linalg.solve(normal + ridge, along[..., None])[..., 0] * along).sum(axis=1)
            kept = np.argsort(-gain, kind="stable")[:beam]
            chosen, summed = chosen[kept], summed[kept]
    return chosen


def _triangular_problem(likelihood: Likelihood, site: int, bays: Bays) -> tuple[Floats, Floats, list[int]]:
    """R and Qᵀy for the branches' columns, last decided first, with all that is free anyway projected out."""
    spaces, sensitivity = likelihood.screen.spaces, likelihood.sensitivity
    directions = spaces.directions[spaces.start[site] : spaces.start[site + 1]]
    size, position = len(directions), {direction: k for k, direction in enumerate(directions.tolist())}
    squares = slice(spaces.square_start[site], spaces.square_start[site + 1])
    basis = spaces.bases[squares].reshape(size, size)
    whitened = basis @ spaces.grams[squares].reshape(size, size)
    target = basis @ likelihood.projection.correlations[directions]

    half = len(sensitivity.circuit.wiring.ends) // 2
    far_ends = np.array([(bay[0] + half) % (2 * half) for bay in bays.terminals[: bays.branches]])
    rows = sensitivity.rows_at(np.repeat(far_ends, 2), np.tile([P, Q], len(far_ends)))
    at = np.array([position[2 * bus] for bus in rows.own[::2].tolist()])[:, None] + np.arange(2)
    columns = np.einsum("rbi,bij->brj", whitened[:, at], rows.slopes[:, 2:].reshape(-1, 2, 2))
    free = whitened[:, (directions >> 1 == rows.far[0]) | (directions >= 2 * sensitivity.buses)]
    order = [
        int(branch) for branch in np.argsort(-np.linalg.norm(columns, axis=(1, 2)), kind="stable") if branch
    ]
    stacked = np.column_stack([free, *columns[order[::-1]], target])
    triangle = np.asarray(np.linalg.qr(np.vstack([stacked, np.zeros((stacked.shape[1],) * 2)]), mode="r"))[
        free.shape[1] : -1
    ]
    return triangle[:, free.shape[1] : -1], triangle[:, -1], order
