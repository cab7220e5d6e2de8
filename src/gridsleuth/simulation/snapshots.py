"""Before/after pairs."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from gridsleuth.model.arrays import Floats
from gridsleuth.model.events import NO_CHANGE, Event
from gridsleuth.model.network import Network, Port
from gridsleuth.model.recording import Snapshot
from gridsleuth.physics.circuit import copy_flow
from gridsleuth.physics.outcomes import EventSolver
from gridsleuth.physics.power_flow import OperatingPoint, solve_power_flow
from gridsleuth.physics.probes import F, Probes, readings_of
from gridsleuth.physics.responses import FREQUENCY_DROOP
from gridsleuth.settings import Settings
from gridsleuth.simulation.events import lasting_event
from gridsleuth.simulation.sensors import NOMINAL_HZ, instrument_errors, measured


class Simulator:
    """The truth behind one operating point: exact power flows of a grid that is not quite the model."""

    def __init__(self, point: OperatingPoint, probes: Probes, settings: Settings, jump: bool = False) -> None:
        self.point, self.probes, self.settings = point, probes, settings
        self.solver = EventSolver(point, "jump" if jump else settings.response)

    def truth(self, event: Event, drift: Floats, rng: np.random.Generator | None = None) -> Floats:
        """Readings after an event, with each load's P and Q changed by these fractions.

        With `rng`, a `field` grid also gets its own load exponents, governor shares and regulator gains.
        """
        solver, point = copy(self.solver), self.point
        solver.circuit = solver.circuit._replace(devices=solver.circuit.devices.copy())
        count, demand = len(point.sizes), point.power(Port.LOAD) * point.network.loads.is_demand
        machines, loads = solver.circuit.devices[:count], solver.circuit.devices[count : count + len(demand)]
        loads["constant"] += drift[0] * demand.real + 1j * drift[1] * demand.imag
        if rng is not None and self.settings.response == "field":
            slope = (
                rng.uniform(-1, 1, len(demand)) * demand.real
                + 1j * rng.uniform(-1.5, 1.5, len(demand)) * demand.imag
            )
            loads["constant"] -= slope
            loads["linear"] += slope / np.maximum(point.vm[point.network.loads.bus], 0.1)
            machines["gain"] *= rng.lognormal(0, 0.5, count)
            solver.flow = copy_flow(solver.flow)
            solver.flow.share[:count] *= rng.lognormal(0, 0.5, count)
        return in_hertz(
            self.probes,
            readings_of(*solver.after(event if event.lasts else NO_CHANGE), self.probes),
            self.settings,
        )

    def pair(self, event: Event, rng: np.random.Generator, model_error: bool = True) -> Floats:
        """Noisy readings before and after, as two rows. Raises `PowerFlowError` if the event has no solution."""
        settings, probes = self.settings, self.probes
        drift = settings.load_drift * rng.standard_normal((2, len(self.point.network.loads)))
        before = in_hertz(probes, self.solver.readings(probes), settings)
        truth = np.stack([before, self.truth(event, drift, rng if model_error else None)])
        if model_error and settings.response == "field":
            ratio, phase = instrument_errors(probes, rng)
            truth = truth * ratio + phase
        return measured(
            probes, truth, rng.uniform(-np.pi, np.pi, 2) * (settings.reference == "free"), settings, rng
        )


def in_hertz(probes: Probes, readings: Floats, settings: Settings) -> Floats:
    """Frequency channels read λ, which governors turn into a deviation."""
    droop = FREQUENCY_DROOP * (settings.response == "field")
    return np.where(probes.quantity == F, NOMINAL_HZ * (1 - droop * readings), readings)


def simulate_snapshots(
    network: Network,
    channels: Sequence[str],
    events: Sequence[Event | str],
    settings: Settings | None = None,
    seed: int = 0,
    jump: bool = False,
) -> list[Snapshot]:
    """One pair for each event, with the settings' noise and drift. Cases are numbered from 1.

    With `jump`, `after` is read in the first cycles, before rotors and regulators move.
    """
    settings, rng = settings or Settings(), np.random.default_rng(seed)
    probes = Probes.of(network, channels)
    simulator = Simulator(solve_power_flow(network, settings.response), probes, settings, jump)
    parsed = [lasting_event(network, event) for event in events]
    return [
        Snapshot(case, *map(probes.mapping, simulator.pair(event, rng)))
        for case, event in enumerate(parsed, 1)
    ]
