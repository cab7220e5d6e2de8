"""Which buses to draw, and where."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.fft import fft2, ifft2
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from gridsleuth.model.arrays import Bools, Complexes, Floats, Ints
from gridsleuth.model.network import Network

WHOLE_UP_TO = 70  # buses; of a larger grid only a neighbourhood is drawn
NEIGHBOURS = 30
NEAREST_PMUS = 4
_LONGEST_DETOUR = 14  # branches
_STRESS_UP_TO = 600
_PIVOTS = 40
_CELLS, _PUSHES = 96, 80  # across the mesh on which buses repel each other, and the steps taken
_CHARGE = 400.0  # of all buses together, against branches that are springs of stiffness 1


@dataclass(frozen=True, eq=False)
class Sketch:
    network: Network
    places: dict[int, complex]  # by bus index
    is_geographic: bool
    centres: Sequence[int] = ()  # of a neighbourhood, by bus index; none if this is the whole grid

    def _ends_drawn(self) -> tuple[Bools, Bools]:
        branches, drawn = self.network.branches, list(self.places)
        return np.isin(branches.from_bus, drawn), np.isin(branches.to_bus, drawn)

    @cached_property
    def branches(self) -> Ints:
        """The rows of those that have both ends here."""
        return np.flatnonzero(np.logical_and(*self._ends_drawn()))

    @property
    def border(self) -> list[int]:
        """The buses with a branch to one that is not here."""
        (near, far), branches = self._ends_drawn(), self.network.branches
        return sorted({*branches.from_bus[near & ~far].tolist(), *branches.to_bus[far & ~near].tolist()})

    def place(self, number: int) -> complex | None:
        return self.places.get(self.network.bus_index(number)) if self.network.has_bus(number) else None

    @property
    def caption(self) -> str:
        star = self.network.buses.is_star
        drawn, total = int((~star[list(self.places)]).sum()), int((~star).sum())
        scope = f"All {total:,} buses" if drawn == total else f"The nearest {drawn:,} of {total:,} buses"
        how = "at their coordinates" if self.is_geographic else "laid out automatically"
        return f"{scope}, {how}." + " A loose end leads to the rest of the grid." * (drawn < total)


class Sketcher:
    """Keeps the layout of the whole grid, so that every picture of it looks the same."""

    def __init__(self, network: Network) -> None:
        self.network, branches, size = network, network.branches, len(network.buses)
        ends = (branches.from_bus.astype(np.int32), branches.to_bus.astype(np.int32))
        self._graph = csr_array((np.ones(len(branches)), ends), shape=(size, size))
        self._whole: Sketch | None = None

    def whole(self) -> Sketch:
        self._whole = self._whole or self._sketch(np.arange(len(self.network.buses)))
        return self._whole

    def around(self, centres: Iterable[int], pmus: Iterable[int] = ()) -> Sketch:
        """The surroundings of these bus numbers, the way round, and the way to the nearest PMUs.

        With no bus, or if it is small, the whole grid.
        """
        seeds, sites = self._indices(centres), self._indices(pmus)
        if len(self.network.buses) <= WHOLE_UP_TO or not seeds:
            return self.whole()
        hops = _hops(self._graph, seeds).min(axis=0)
        nearest = np.argsort(hops, kind="stable")[: max(NEIGHBOURS, len(seeds))]
        kept = set(nearest[np.isfinite(hops[nearest])].tolist())
        targets = seeds + sorted(sites, key=lambda site: hops[site])[:NEAREST_PMUS]
        kept.update(_ways(self._graph, seeds[0], targets), self._detour(*seeds[:2]) if seeds[1:] else ())
        part = self._sketch(np.array(sorted(kept)))
        return replace(part, places=_facing_like(part.places, self.whole().places), centres=seeds)

    def _detour(self, near: int, far: int) -> list[int]:
        """The shortest other way between a branch's ends, which takes up its flow."""
        starts, ends = self._graph.nonzero()
        kept = ~(np.isin(starts, (near, far)) & np.isin(ends, (near, far)))
        others = csr_array((np.ones(kept.sum()), (starts[kept], ends[kept])), shape=self._graph.shape)
        return way if len(way := _ways(others, near, [far])) <= _LONGEST_DETOUR else []

    def _indices(self, numbers: Iterable[int]) -> list[int]:
        return [self.network.bus_index(n) for n in dict.fromkeys(numbers) if self.network.has_bus(n)]

    def _sketch(self, buses: Ints) -> Sketch:
        graph, table = self._graph[buses][:, buses], self.network.buses
        places = _geographic(graph, table.longitude[buses], table.latitude[buses])
        found = _automatic(graph) if places is None else places
        return Sketch(
            self.network, dict(zip(buses.tolist(), found.tolist(), strict=True)), places is not None
        )


def _hops(graph: csr_array, sources: Sequence[int]) -> Floats:
    return np.asarray(dijkstra(graph, directed=False, indices=list(sources), unweighted=True))


def _ways(graph: csr_array, start: int, targets: Iterable[int]) -> list[int]:
    """The buses on the shortest way to each target."""
    _, previous = dijkstra(graph, False, [start], return_predecessors=True, unweighted=True)
    buses = []
    for bus in targets:
        while bus >= 0:
            buses.append(bus)
            bus = int(previous[0, bus])
    return buses


def _facing_like(places: dict[int, complex], model: dict[int, complex]) -> dict[int, complex]:
    """Mirrored where need be, so that what is left or up in the model is so here."""
    own, other = np.array(list(places.values())), np.array([model[bus] for bus in places])
    other -= other.mean()
    across, up = (-1 if part(own) @ part(other) < 0 else 1 for part in (np.real, np.imag))
    return {bus: complex(across * place.real, up * place.imag) for bus, place in places.items()}


def _separated(places: Complexes, gap: float) -> Complexes:
    """Buses that are closer than the gap push each other away."""
    for _ in range(30):
        apart = places[:, None] - places
        distance = np.maximum(np.abs(apart), 1e-9)
        places = places + 0.4 * (apart / distance * np.maximum(gap - distance, 0)).sum(axis=1)
    return places


def _geographic(graph: csr_array, longitude: Floats, latitude: Floats) -> Complexes | None:
    """A bus with no coordinates goes among its neighbours; those of one substation go on a small ring."""
    known = np.isfinite(longitude + latitude)
    if known.mean() < 0.7:
        return None
    squeeze = max(np.cos(np.radians(latitude[known].mean())), 0.1)
    places, links = np.where(known, longitude * squeeze + 1j * latitude, 0), graph + graph.T
    if len(np.unique(places[known])) < max(3, len(places) / 10):
        return None
    while (reached := ~known & ((count := links @ known.astype(float)) > 0)).any():
        places[reached] = (links @ places)[reached] / count[reached]
        known |= reached
    places[~known] = places[known].mean()
    _, site, sizes = np.unique(places, return_inverse=True, return_counts=True)
    rank = np.empty(len(site))
    rank[np.argsort(site, kind="stable")] = np.arange(len(site))
    radius = 0.12 * np.abs(places - places.mean()).max() / np.sqrt(len(sizes))
    return np.asarray(places + radius * (sizes[site] > 1) * np.exp(2j * np.pi * rank / sizes[site]))


def _unclumped(graph: csr_array, places: Complexes) -> Complexes:
    """Branches pull, and buses repel as charges in a plane do, which would fill the unit disc evenly.

    The field, the mean of 1 / conj(z - zⱼ), is a convolution on a mesh. Each step is implicit in the springs.
    """
    size, reach = len(places), 1.3
    cell, steps = 2 * reach / _CELLS, np.fft.fftfreq(2 * _CELLS, 0.5 / _CELLS)
    apart = cell * (steps[:, None] + 1j * steps)
    kernel = fft2(apart / (np.abs(apart) ** 2 + cell**2 / 2))
    links = ((graph + graph.T) > 0).astype(float) * (size / _CHARGE)
    damping, places = 4.0, places - places.mean()
    solve = splu(csc_array(diags_array(links.sum(axis=1) + damping) - links), "MMD_AT_PLUS_A").solve
    places = places / np.abs(places).max()
    for _ in range(_PUSHES):
        x, y = (
            np.clip((part + reach) // cell, 0, _CELLS - 1).astype(int) for part in (places.real, places.imag)
        )
        density = np.bincount(x * _CELLS + y, minlength=_CELLS**2).reshape(_CELLS, _CELLS) / size
        force = ifft2(kernel * fft2(density, kernel.shape))[x, y] - places
        pushed = damping * places + force / np.maximum(np.abs(force), 1)
        places = solve(np.column_stack([pushed.real, pushed.imag])) @ np.array([1, 1j])
    return np.asarray(places)


def _automatic(graph: csr_array) -> Complexes:
    """Distances on paper follow distances in branches: Gansner, Koren and North's stress majorisation."""
    size, rng = graph.shape[0], np.random.default_rng(0)
    if size < 3:
        return np.arange(size, dtype=np.complex128)
    is_small = size <= _STRESS_UP_TO
    hops = _hops(graph, range(size) if is_small else rng.choice(size, _PIVOTS, replace=False).tolist())
    hops[np.isinf(hops)] = 0.6 * hops[np.isfinite(hops)].max() + 1  # islands lie beside the rest
    squares = hops**2 - (hops**2).mean(axis=0)
    _, scale, axes = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)
    start = np.sqrt(scale[0]) * axes[0] + 1j * np.sqrt(scale[1]) * axes[1]
    start *= hops.max() / (2 * np.abs(start).max())
    shakes = rng.normal(size=(10, size)) + 1j * rng.normal(size=(10, size))
    if not is_small:
        return _unclumped(graph, start + 0.2 * shakes[0])
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse, pull = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / size), weights * hops

    def relaxed(places: Complexes) -> Complexes:
        for _ in range(120):
            force = pull / np.maximum(np.abs(places[:, None] - places), 1e-9)
            places = inverse @ (force.sum(axis=1) * places - force @ places)
        return places

    def untidiness(places: Complexes) -> tuple[int, float]:
        near, far = (places[end] for end in graph.nonzero())
        sides = [((end[:, None] - near) * np.conj(far - near)).imag for end in (near, far)]
        straddles = sides[0] * sides[1] < -1e-9
        stress = (weights * (np.abs(places[:, None] - places) - hops) ** 2).sum()
        return int((straddles & straddles.T).sum()), float(stress)

    tries = 10 if size <= WHOLE_UP_TO else 3 if size <= 200 else 1
    best = min((relaxed(start + (0.05 + 0.4 * k) * shakes[k]) for k in range(tries)), key=untidiness)
    best = _separated(best, min(0.8, hops.max() / 14))
    return np.asarray(best * np.exp(-0.5j * np.angle((best**2).sum())))  # the long axis lies flat
