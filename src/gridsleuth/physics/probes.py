"""What each channel would read in a given state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gridsleuth.model.arrays import Bools, Floats, Ints
from gridsleuth.model.channels import QUANTITIES, Channel
from gridsleuth.model.errors import InputError
from gridsleuth.model.moves import OFF, Moves, destination_bus
from gridsleuth.model.network import Network, Port
from gridsleuth.physics.admittance import DEAD
from gridsleuth.physics.circuit import Circuit, Flow, far_place, terminal_terms
from gridsleuth.sparse.compiler import kernel

VM, VA, IM, IA, P, Q, F = (QUANTITIES.index(name) for name in ("vm", "va", "im", "ia", "p", "q", "f"))
DARK_VOLTAGE = 0.2  # pu; below it an angle is only noise


@dataclass(frozen=True, eq=False)
class Probes:
    """Channels tied to a network's terminals. Readings are arrays in pu, radians and Hz, in this order."""

    names: tuple[str, ...]
    quantity: Ints
    terminal: Ints
    pmu: Ints  # the bus number in the channel's name
    to_file_units: Floats
    in_bay: Bools  # voltages that are read at a branch's end, and so are zero while it is open

    @staticmethod
    def of(network: Network, names: Sequence[str]) -> "Probes":
        """The channels among `names`. Other names, such as `time`, are passed over."""
        parsed = {name: channel for name in names if (channel := Channel.parse(str(name)))}
        quantity = np.array([QUANTITIES.index(channel.quantity) for channel in parsed.values()], np.int64)
        if (quantity == F).all():
            raise InputError(
                "there is no usable channel: none is a voltage, a current or a power",
                "Name the channels like vm_4, va_4 or im_4_5_1, or give a channel map.",
            )
        by_place = {channel.place: channel for channel in parsed.values()}
        terminals = {place: channel.terminal(network) for place, channel in by_place.items()}
        terminal = np.array([terminals[channel.place] for channel in parsed.values()], np.int64)
        _, first, times = np.unique(
            terminal * len(QUANTITIES) + quantity, return_index=True, return_counts=True
        )
        if (times > 1).any():
            raise InputError(
                f"two columns measure {list(parsed)[first[times.argmax()]]}", "Remove one of them."
            )
        units = np.array([1, np.degrees(1), 1, np.degrees(1), network.base_mva, network.base_mva, 1])[
            quantity
        ]
        pmu = np.array([channel.bus for channel in parsed.values()], np.int64)
        in_bay = (quantity <= VA) & (terminal < network.port_start[Port.METER])
        return Probes(tuple(parsed), quantity, terminal, pmu, units, in_bay)

    def __len__(self) -> int:
        return len(self.names)

    def vector(self, readings: Mapping[str, Any]) -> Floats:
        """From a mapping or a pandas Series in the interface's units. What is absent or infinite becomes NaN."""
        if hasattr(readings, "index") and hasattr(readings, "tolist"):
            readings = dict(zip(readings.index.tolist(), readings.tolist(), strict=True))
        try:
            values = np.array(list(map(readings.get, self.names)), dtype=float)
        except (TypeError, ValueError):
            values = np.array([_number(name, readings.get(name)) for name in self.names])
        return np.where(np.abs(values) < 1e30, values / self.to_file_units, np.nan)

    def mapping(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.names, (values * self.to_file_units).tolist(), strict=True))

    def without_dark_angles(self, readings: Floats) -> Floats:
        """With NaN for the angle of each voltage that reads about zero."""
        dark = (self.quantity == VA) & (self.magnitude_of >= 0) & (readings[self.magnitude_of] < DARK_VOLTAGE)
        return np.where(dark, np.nan, readings)

    @property
    def informative(self) -> Bools:
        """All but frequency, which cannot place an event."""
        return np.asarray(self.quantity != F)

    @cached_property
    def magnitude_of(self) -> Ints:
        """For each angle, the channel with the same phasor's magnitude; otherwise -1."""
        keys = self.terminal * len(QUANTITIES) + self.quantity
        order = np.argsort(keys)
        paired = (np.diff(keys[order]) == 1) & np.isin(self.quantity[order[1:]], (VA, IA))
        magnitude = np.full(len(self), -1)
        magnitude[order[1:][paired]] = order[:-1][paired]
        return magnitude

    @cached_property
    def currents(self) -> Ints:
        """The whole current phasors: a row of their magnitudes' channels, and a row of their angles'."""
        angles = np.flatnonzero((self.quantity == IA) & (self.magnitude_of >= 0))
        return np.array([self.magnitude_of[angles], angles])

    @cached_property
    def voltage_angle_of(self) -> Ints:
        """For each channel, the voltage angle of its own bay, or else that of its busbar; otherwise -1."""
        angles = np.flatnonzero(self.quantity == VA)
        busbars = angles[~self.in_bay[angles]]
        own = dict(zip(self.terminal[angles].tolist(), angles.tolist(), strict=True))
        at = dict(zip(self.pmu[busbars].tolist(), busbars.tolist(), strict=True))
        places = zip(self.terminal.tolist(), self.pmu.tolist(), strict=True)
        return np.array([own.get(terminal, at.get(pmu, -1)) for terminal, pmu in places], np.int64)

    def following(self, network: Network, moves: Moves) -> "Probes":
        """The same channels in the network after an event, which can take a PMU to another section."""
        terminal = self.terminal.copy()
        for moved, destination in moves:
            if moved >= network.port_start[Port.METER] and destination != OFF:
                terminal[self.terminal == moved] = network.terminal(
                    Port.METER, destination_bus(network, destination)
                )
        return replace(self, terminal=terminal)


def _number(name: str, value: Any) -> float:
    if value is None or type(value).__name__ == "NAType":
        return np.nan
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} reads {value!r}, which is not a number", "Give a number, or leave it out."
        ) from None


@kernel
def read(circuit: Circuit, flow: Flow, terminals: Ints, quantities: Ints, out: Floats) -> None:
    """A phasor of zero has no angle, so that is NaN. A frequency channel gets its island's λ."""
    x, last, power = flow.x, -1, 0j
    for k in range(len(terminals)):
        terminal, quantity = terminals[k], quantities[k]
        bus = flow.place[terminal]
        if bus < 0 or flow.island[bus] == DEAD:
            out[k] = np.nan if quantity in (VA, IA, F) else 0.0
        elif quantity <= VA:
            out[k] = x[2 * bus + 1] if quantity == VM else x[2 * bus]
        elif quantity == F:
            out[k] = x[2 * len(flow.island) + flow.island[bus]]
        else:
            if terminal != last:
                power = terminal_terms(circuit, flow, terminal, bus, far_place(circuit, flow, terminal))[0]
                power, last = (power if terminal < len(circuit.wiring.ends) else -power), terminal
            if quantity == IM:
                out[k] = abs(power) / x[2 * bus + 1]
            elif quantity == IA:
                out[k] = x[2 * bus] - np.arctan2(power.imag, power.real)
            else:
                out[k] = power.real if quantity == P else power.imag


def readings_of(circuit: Circuit, flow: Flow, probes: Probes) -> Floats:
    values = np.empty(len(probes))
    read(circuit, flow, probes.terminal, probes.quantity, values)
    return values
