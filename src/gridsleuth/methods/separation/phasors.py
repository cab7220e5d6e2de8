"""The decision space: the real parts of the measured phasors, then their imaginary parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridsleuth.model.arrays import Bools, Complexes, Floats, Ints
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.network import Network
from gridsleuth.model.recording import some_of
from gridsleuth.physics.probes import VA, Probes
from gridsleuth.settings import LEAST_CURRENT_NOISE, Settings


def stacked(values: Complexes) -> Floats:
    return np.concatenate([values.real, values.imag], axis=-1)


def unstacked(values: Floats) -> Complexes:
    half = values.shape[-1] // 2
    return np.asarray(values[..., :half] + 1j * values[..., half:])


def real_map(matrix: Complexes) -> Floats:
    """The same linear map, between stacked vectors."""
    return np.concatenate([stacked(matrix.conj()), stacked(1j * matrix.conj())], axis=-2)


@dataclass(frozen=True, eq=False)
class Phasors:
    probes: Probes  # each phasor's magnitude, then its angle

    @staticmethod
    def of(network: Network, channels: Sequence[str]) -> "Phasors":
        """The whole phasors among these channels."""
        probes = Probes.of(network, channels)
        angles = np.flatnonzero(probes.magnitude_of >= 0)
        names = [probes.names[row] for angle in angles for row in (probes.magnitude_of[angle], angle)]
        if not names:
            raise InputError(
                "no phasor has both its magnitude and its angle",
                "Give channels in pairs, like vm_4 and va_4.",
            )
        if unused := [name for name in probes.names if name not in names]:
            warn(f"the circuit model reads whole phasors only, and leaves out {some_of(unused)}")
        return Phasors(Probes.of(network, names))

    def __len__(self) -> int:
        return len(self.probes) // 2

    @property
    def terminal(self) -> Ints:
        return self.probes.terminal[::2]

    @property
    def is_voltage(self) -> Bools:
        return np.asarray(self.probes.quantity[1::2] == VA)

    def read(self, readings: Mapping[str, Any]) -> Complexes:
        """NaN where a phasor is missing. An open line's current needs no angle."""
        values = self.probes.vector(readings)
        size, angle = values[::2], values[1::2]
        angle[np.isnan(angle) & (np.abs(size) <= LEAST_CURRENT_NOISE)] = 0.0
        return np.asarray(size * np.exp(1j * angle))

    def mapping(self, values: Complexes) -> dict[str, float]:
        """As channels, in the interface's units."""
        return self.probes.mapping(np.column_stack([np.abs(values), np.angle(values)]).ravel())

    def noise(self, values: Complexes, settings: Settings) -> Floats:
        """The sensors' standard deviation in each stacked component of this reading."""
        size = np.abs(values)
        of_voltage = np.maximum(settings.magnitude_sd, settings.angle_sd * size)
        of_current = np.maximum(LEAST_CURRENT_NOISE, settings.current_sd * size)
        return np.tile(np.where(self.is_voltage, of_voltage, of_current), 2)
