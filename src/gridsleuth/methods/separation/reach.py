"""The readings that each topology can give."""

from dataclasses import dataclass

import numpy as np

from gridsleuth.methods.separation.pairs import Contact, dual_norm, find_contact
from gridsleuth.methods.separation.phasors import real_map, stacked, unstacked
from gridsleuth.methods.separation.uncertainty import LoadSet
from gridsleuth.model.arrays import Bools, Complexes, Floats, Ints

LARGEST_TURN = 0.5  # the sine of the angle by which errors may turn a free reference


@dataclass(frozen=True, eq=False)
class Reach:
    """At radius r, topology k reads centre[k] + r gain[k] w + slack[k] s, with ‖w‖ ≤ 1 and ‖s‖∞ ≤ 1."""

    centre: Floats
    gain: Floats
    slack: Floats
    box: bool  # whether ‖w‖ is the largest entry; otherwise the length

    def __len__(self) -> int:
        return len(self.centre)

    def contact(self, a: int, b: int, noise: float = 0.0) -> Contact:
        """`noise` is a further bound on each component of a reading."""
        offset = self.centre[a] - self.centre[b]
        slack = [self.slack[a], -self.slack[b], *[2 * noise * np.eye(len(offset))] * (noise > 0)]
        return find_contact(offset, self.gain[a], self.gain[b], np.hstack(slack), self.box)

    def extent(self, k: int | Ints, normals: Floats) -> tuple[Floats, Floats]:
        """How far a set reaches along each normal: per unit of radius, and at radius 0."""
        return dual_norm(normals @ self.gain[k], self.box), dual_norm(normals @ self.slack[k], True)

    def contains(self, k: int, reading: Floats, radius: float, noise: Floats, present: Bools) -> bool:
        """Whether the `present` components can come from topology k, each with a further error of `noise`."""
        offset, gain = (self.centre[k] - reading)[present], self.gain[k][present]
        slack = np.hstack([self.slack[k][present], np.diag(noise[present])])
        # The least-squares explanation settles most readings without a solver.
        both, loads = np.hstack([radius * gain, slack]), gain.shape[1]
        least = np.linalg.lstsq(both, offset)[0]
        size = np.linalg.norm(least[:loads], np.inf if self.box else 2)
        if max(size, np.abs(least[loads:]).max()) <= 1:
            return True
        if least @ least > (loads if self.box else 1) + slack.shape[1]:
            return False
        return find_contact(offset, gain, gain[:, :0], slack, self.box).radius <= radius


def fixed_reach(nominal: Complexes, gain: Complexes, loads: LoadSet, noise: float) -> Reach:
    """For angles in the frame of the network file."""
    size = 2 * nominal.shape[1]
    slack = np.broadcast_to(
        noise * np.eye(size, size * (noise > 0)), (len(nominal), size, size * (noise > 0))
    )
    centre = stacked(nominal + gain @ unstacked(loads.centre))
    return Reach(centre, loads.mapped(real_map(gain)), slack, loads.box)


def reference_weights(nominal: Complexes, is_voltage: Bools) -> Complexes:
    """A free reference is fixed by turning each reading y until weights·y is real and positive."""
    return np.asarray(nominal.mean(axis=0).conj() * (is_voltage | ~is_voltage.any()))


def aligned(readings: Complexes, weights: Complexes) -> Complexes:
    return np.asarray(readings * np.exp(-1j * np.angle(readings @ weights))[..., None])


class FreeReference:
    """Sets that hold every aligned reading, whatever its common angle was.

    With d aligned, and x = F u + n, a reading is aligned by a further turn θ, and then equals
    cos θ d + P e^{jθ} x, where P x = x − j d Im(weights·x) / weights·d. The first-order part is P x. What is
    left is bounded through the largest θ that errors up to a given radius can cause, and counted as slack.
    """

    def __init__(
        self, nominal: Complexes, gain: Complexes, loads: LoadSet, noise: float, weights: Complexes
    ) -> None:
        centre = nominal + gain @ unstacked(loads.centre)
        turn, level = np.exp(-1j * np.angle(centre @ weights)), np.maximum(np.abs(centre @ weights), 1e-12)
        centre, raw = centre * turn[:, None], real_map(gain * turn[:, None, None])
        functional = real_map(weights[None])
        self.centre, self.loads, self.noise = stacked(centre), loads, noise * np.sqrt(2)
        self.project = np.eye(raw.shape[1]) - stacked(1j * centre / level[:, None])[..., None] * functional[1]
        self.raw = self.project @ raw
        self.turn_per_radius = np.hypot(*dual_norm(loads.mapped(functional @ raw), loads.box).T) / level
        self.turn_by_noise = self.noise * np.abs(weights).sum() / level

    @property
    def largest_radius(self) -> float:
        room = (LARGEST_TURN - self.turn_by_noise) / np.maximum(self.turn_per_radius, 1e-12)
        return float(max(room.min(), 0.0))

    def reach(self, radius: float) -> Reach:
        """Holds for load errors up to this radius."""
        turn = np.arcsin(np.minimum(radius * self.turn_per_radius + self.turn_by_noise, 1.0))
        shrink = ((1 - np.cos(turn)) / 2)[:, None] * self.centre
        stray = turn[:, None, None] * radius * self.loads.largest_currents()
        slack = [shrink[..., None], self.raw * stray, *[self.project * self.noise] * int(self.noise > 0)]
        gain = self.loads.mapped(self.raw)
        return Reach(self.centre - shrink, gain, np.concatenate(slack, axis=-1), self.loads.box)
