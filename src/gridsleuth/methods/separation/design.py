"""The tolerance of all pairs of topologies together, and a hyperplane for each pair.

Any normal proves a lower bound on its pair's radius. Least-squares normals cost a matrix product and clear
nearly every pair, so the exact program is solved only where that bound is below the best radius so far.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsleuth.methods.separation.pairs import NEGLIGIBLE, Contact, radius_of
from gridsleuth.methods.separation.reach import Reach
from gridsleuth.model.arrays import Bools, Floats, Ints

Progress = Callable[[int, int], None]

# Of the hyperplanes that keep the guarantee, take one that would also stand this much more noise, in pu.
PRUDENT_NOISE = 1e-3
RIDGES = (1e1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9)


@dataclass(frozen=True, eq=False)
class Hyperplanes:
    """For each pair a < b, in the order of `np.triu_indices`: normal·y ≥ offset speaks for a."""

    normal: Floats
    offset: Floats
    count: int

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        first, second = np.triu_indices(self.count, 1)
        return first, second

    def losses(self, reading: Floats) -> Ints:
        """How many hyperplanes speak against each topology."""
        first, second = self.pairs
        return np.bincount(
            np.where(self.normal @ reading >= self.offset, second, first), minlength=self.count
        )


@dataclass(frozen=True, eq=False)
class Sides:
    """Along some normals of pairs (a, b): where the two sets lie, and how they grow with the radius."""

    normal: Floats
    low: Floats  # the top of b at radius 0
    high: Floats  # the bottom of a
    growth_a: Floats
    growth_b: Floats

    def radius(self, noise: float = 0.0) -> Floats:
        gap = self.high - self.low - 2 * noise * np.abs(self.normal).sum(axis=-1)
        return radius_of(gap, self.growth_a + self.growth_b)

    def offset(self, radius: float) -> Floats:
        """Where the growing sets would meet, moved towards the middle of the gap that `radius` leaves."""
        reached = np.minimum(self.radius(), radius)
        low, high = self.low + reached * self.growth_b, self.high - reached * self.growth_a
        share = (self.growth_b + PRUDENT_NOISE) / (self.growth_a + self.growth_b + 2 * PRUDENT_NOISE)
        return np.asarray(low + np.clip(share, 0.1, 0.9) * (high - low))


def sides(reach: Reach, a: int, b: Ints, normal: Floats) -> Sides:
    """`normal` has a row for each b, and in it any number of normals."""
    (growth_a, slack_a), (growth_b, slack_b) = reach.extent(a, normal), reach.extent(b, normal)
    low = np.einsum("pnm,pm->pn", normal, reach.centre[b]) + slack_b
    return Sides(normal, low, normal @ reach.centre[a] - slack_a, growth_a, growth_b)


class Separator:
    def __init__(self, reach: Reach, progress: Progress | None = None) -> None:
        self.reach, self.progress = reach, progress or (lambda done, total: None)
        self.first, self.second = np.triu_indices(len(reach), 1)
        self.bound = np.concatenate([tried.radius().max(axis=1) for tried in self._least_squares()])
        self._contacts: dict[int, Contact] = {}

    def _least_squares(self) -> Iterator[Sides]:
        reach = self.reach
        for a in range(len(reach) - 1):
            directions, spread, _ = np.linalg.svd(reach.gain[a])
            variance = np.append(spread**2, np.zeros(len(directions) - len(spread)))
            ridge = np.array(RIDGES)[:, None] * max(variance[0], NEGLIGIBLE)
            others = np.arange(a + 1, len(reach))
            offsets = (reach.centre[a] - reach.centre[others]) @ directions
            normal = (offsets[:, None] / (variance + ridge)) @ directions.T
            normal /= np.maximum(np.linalg.norm(normal, axis=-1, keepdims=True), 1e-300)
            yield sides(reach, a, others, normal)
            self.progress(a + 1, len(reach) - 1)

    def contact(self, pair: int) -> Contact:
        if pair not in self._contacts:
            self._contacts[pair] = self.reach.contact(self.first[pair], self.second[pair])
        return self._contacts[pair]

    def radius(self, pair: int) -> float:
        return max(self.contact(pair).radius, float(self.bound[pair]))

    def tightest(self, count: int = 1) -> list[int]:
        """The pairs with the smallest radii, in order."""
        found: list[int] = []
        for done, pair in enumerate(np.argsort(self.bound, kind="stable").tolist()):
            limit = self.radius(found[-1]) if len(found) == count else np.inf
            if len(found) == count and self.bound[pair] >= limit:
                break
            found = sorted([*found, pair], key=self.radius)[:count]
            self.progress(done, max(int((self.bound < limit).sum()), done))
        return found

    def hyperplanes(self, radius: float) -> tuple[Hyperplanes, Bools]:
        """Hyperplanes that hold at this radius, and the pairs for which none does: those get their best."""
        normals, offsets, holds = [], [], []
        for tried in self._least_squares():
            valid = (tried.radius() >= radius) & (tried.radius() > 0)
            merit = np.where(valid, np.minimum(tried.radius(PRUDENT_NOISE), 1e9), -1.0)
            choice = np.arange(len(valid)), merit.argmax(axis=1)
            normals.append(tried.normal[choice])
            offsets.append(tried.offset(radius)[choice])
            holds.append(valid[choice])
        normal, offset, held = map(np.concatenate, (normals, offsets, holds))
        open_pairs = np.flatnonzero(~held).tolist()
        for done, pair in enumerate(open_pairs, 1):
            a, b = int(self.first[pair]), self.second[pair : pair + 1]
            held[pair] = self.radius(pair) >= radius * (1 - 1e-9) and self.radius(pair) > 0
            options = [
                self.reach.contact(a, b[0], PRUDENT_NOISE).normal,
                self.contact(pair).normal,
                normal[pair],
            ]
            tried = sides(self.reach, a, b, np.array([options]))
            radii = tried.radius()[0]
            best = int(np.minimum(radii, radius if held[pair] else 1e-300).argmax()) if radii.any() else 2
            normal[pair], offset[pair] = options[best], tried.offset(radius)[0, best]
            self.progress(done, len(open_pairs))
        return Hyperplanes(normal, offset, len(self.reach)), ~held
