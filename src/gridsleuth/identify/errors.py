"""The error model: what the sensors, the loads and the model itself may get wrong.

Model error is written as unknown injections, a variance for P and for Q at each bus. Much of it grows with
the response that an event is predicted to cause, so each candidate has its own.
"""

from dataclasses import dataclass

import numpy as np

from gridsleuth.identify.features import Features
from gridsleuth.model.arrays import Floats
from gridsleuth.model.moves import OFF, Moves
from gridsleuth.model.network import Port
from gridsleuth.model.settings import LEAST_CURRENT_NOISE, Settings
from gridsleuth.physics.machines import source_reactances
from gridsleuth.physics.power_flow import OperatingPoint
from gridsleuth.physics.probes import VA
from gridsleuth.physics.responses import VOLTAGE_GAIN

INSTRUMENT_ERROR = 0.002  # of a voltage's ratio, and of its phase in radians
CURRENT_INSTRUMENT_ERROR = 0.005  # takes in the error of the line's parameters too
STALE_INJECTION = 0.12  # of each load and output, in a model that is not of this moment
STALE_SETPOINT = 0.007

# Standard deviations of the field response, rounded from a maximum-likelihood fit to time-domain simulations.
LOAD_P_EXPONENT, LOAD_Q_EXPONENT = 0.5, 1.0  # of the power of the voltage that loads follow
PICKUP = 1.0  # of each machine's predicted share of an imbalance
SUPPORT = 3.0  # of each machine's predicted change of reactive power
SWING = 0.01  # of the switched power, spread over the machines
EXCITATION = 2.5  # of each machine's doubtful real power: stabilisers and rotor angles move Q too
UNMODELLED = 0.01  # of each channel's own change
CURVATURE = 1.0  # of the typical change of a channel, per radian of the typical change of an angle
JUMP_MACHINE, JUMP_LOAD = 1.5, 0.5  # of each one's predicted change of current
AMBIENT_P, AMBIENT_Q = 3e-4, 1.5e-3  # of each machine's size: governors and regulators are never still
FINGERPRINT_SIZE = 0.03


@dataclass(frozen=True, eq=False)
class StateDoubt:
    """What remains unknown about the state before the event."""

    staleness: float = 0.0  # as a multiple of `STALE_INJECTION`
    flows: Floats | None = None  # the standard deviation of each branch's power


def reading_noise(features: Features, settings: Settings, flow_sizes: Floats) -> Floats:
    """The variance of one reading of each channel."""
    voltage = np.where(features.sensitivity.probes.quantity == VA, settings.angle_sd, settings.magnitude_sd)
    flow = np.maximum(settings.current_sd * flow_sizes, LEAST_CURRENT_NOISE)
    return np.asarray(np.where(features.is_flow, flow, voltage) ** 2)


def instrument_error(features: Features, flow_sizes: Floats) -> Floats:
    """The variance of each channel's constant offset, which cancels in a change but not against the model."""
    return np.asarray(
        np.where(features.is_flow, CURRENT_INSTRUMENT_ERROR * flow_sizes, INSTRUMENT_ERROR) ** 2
    )


class InjectionErrors:
    """Variances by device (generators, then loads) and by bus."""

    def __init__(self, point: OperatingPoint, response: str, drift: float, doubt: StateDoubt) -> None:
        network = point.network
        self.point, self.response, self.doubt = point, response, doubt
        self.units, self.count = network.generators.bus, len(network.generators)
        self.bus = np.concatenate([self.units, network.loads.bus])
        self.first = int(network.port_start[Port.GENERATOR])
        self.sizes = point.sizes * network.connected(Port.GENERATOR) * (point.vm[self.units] > 0)
        self.output, self.demand = (
            point.power(Port.GENERATOR),
            point.power(Port.LOAD) * network.loads.is_demand,
        )
        self.gain = VOLTAGE_GAIN * self.sizes * np.isfinite(point.setpoint)
        self.admittance = (self.sizes > 0) / source_reactances(network, point.sizes)
        restless = self.sizes * (response != "textbook")
        self.ambient = AMBIENT_P * restless, AMBIENT_Q * restless
        self.quiet = self._by_bus(
            self._variances(*self.ambient, drift * self.demand.real, drift * self.demand.imag)
        )

    @staticmethod
    def _variances(machine_p: Floats, machine_q: Floats, load_p: Floats, load_q: Floats) -> Floats:
        return np.concatenate([machine_p, load_p, machine_q, load_q]).reshape(2, -1) ** 2

    def _by_bus(self, by_device: Floats) -> Floats:
        buses = len(self.point.vm)
        return (
            np.column_stack([np.bincount(self.bus, part, buses) for part in by_device]).ravel().astype(float)
        )

    def agitated(self, real: float, reactive: float) -> Floats:
        """Machines that are still swinging, or recovering from a fault, are not where any power flow has them."""
        still = np.zeros(len(self.demand))
        return self._by_bus(self._variances(real * self.sizes, reactive * self.sizes, still, still))

    def stale_by_device(self) -> Floats:
        """How far a model of another moment may be off. A wrong set-point acts as reactive power."""
        machine_p = STALE_INJECTION * np.hypot(self.output.real, 0.2 * self.sizes * (self.output.real != 0))
        machine_q = np.hypot(
            STALE_SETPOINT * self.gain, STALE_INJECTION * self.output.imag * (self.gain == 0)
        )
        drawn = self.point.power(Port.LOAD)
        load_q = np.hypot(drawn.imag, 0.2 * drawn.real)
        variances = self._variances(
            machine_p, machine_q, STALE_INJECTION * drawn.real, STALE_INJECTION * load_q
        )
        # Whoever solved the model let the slack make up for all the other errors.
        island = self.point.island[self.bus]
        variances[0, self.point.slack] += np.bincount(island + 1, variances[0])[island[self.point.slack] + 1]
        return variances

    def stale(self) -> Floats:
        return self._by_bus(self.stale_by_device())

    def caused(self, moves: Moves, state: Floats) -> Floats:
        """The doubt about the response to one event, given the state that it is predicted to leave."""
        point, buses = self.point, len(self.point.vm)
        vm, alive = state[1 : 2 * buses : 2], (state[1 : 2 * buses : 2] > 0) & (point.vm > 0)
        sag = alive * (vm - point.vm)
        if self.response == "jump":
            shift = np.hypot(sag, alive * (state[: 2 * buses : 2] - point.va))
            machine = JUMP_MACHINE * self.admittance * shift[self.units]
            load = JUMP_LOAD * np.abs(self.demand) * shift[self.bus[self.count :]]
            variances = self._variances(machine, machine, load, load)
        else:
            imbalance = state[len(state) - len(point.slack) :][point.island[self.units]]
            swing = SWING * self.switched_power(moves) * np.sqrt(self.sizes / self.sizes.sum())
            machine_p = np.hypot(PICKUP * self.sizes * imbalance, swing)
            load = self.demand * sag[self.bus[self.count :]]
            machine_q = np.hypot(SUPPORT * self.gain * sag[self.units], EXCITATION * machine_p)
            variances = self._variances(
                machine_p, machine_q, LOAD_P_EXPONENT * load.real, LOAD_Q_EXPONENT * load.imag
            )
        for terminal, destination in moves:
            if destination == OFF and 0 <= terminal - self.first < len(self.bus):
                variances[:, terminal - self.first] = 0.0
        return self._by_bus(variances)

    def switched_power(self, moves: Moves) -> float:
        drawn = self.point.drawn
        return max((abs(drawn[terminal]) for terminal, _ in moves if terminal < len(drawn)), default=0.0)

    def size_doubt(self, moves: Moves) -> float:
        """The relative standard deviation of an event's fingerprint, from what is unknown about its power."""
        drawn, doubt = self.point.drawn, self.doubt
        real = [terminal for terminal, _ in moves if terminal < len(drawn)]
        if not real:
            return 0.0
        largest = max(real, key=lambda terminal: abs(drawn[terminal]))
        if drawn[largest] == 0:
            relative = 0.4 * doubt.staleness
        elif largest < self.first and doubt.flows is not None:
            relative = doubt.flows[largest % len(doubt.flows)] / abs(drawn[largest])
        else:
            relative = STALE_INJECTION * doubt.staleness
        return float(np.hypot(FINGERPRINT_SIZE, min(relative, 1.0)))
