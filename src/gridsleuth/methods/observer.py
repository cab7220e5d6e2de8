"""The readings as the published methods want them: changes in voltages, and in real power flows."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gridsleuth.model.arrays import Complexes, Floats, Ints, wrap
from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network, Port
from gridsleuth.model.recording import some_of
from gridsleuth.physics.admittance import DEAD
from gridsleuth.physics.dc import DcModel
from gridsleuth.physics.outcomes import EventSolver
from gridsleuth.physics.power_flow import solve_power_flow
from gridsleuth.physics.probes import DARK_VOLTAGE, IA, IM, VA, VM, P, Probes
from gridsleuth.physics.rotation import common_rotation
from gridsleuth.settings import LEAST_CURRENT_NOISE, Settings

DRIFT_SAMPLES = 16


class Observation(NamedTuple):
    rows: Ints  # the observer's rows that have both readings
    change: Floats  # of each of those
    rotation: Floats  # orthonormal columns: the common angles that are free
    noise: Floats  # standard deviation of each change, load drift included
    notes: tuple[str, ...]


class _Row(NamedTuple):
    name: str
    quantity: int  # VM, VA or P
    meter: int  # the terminal whose voltage the PMU takes: the busbar's meter, or a branch end
    end: int  # the branch end whose current or power is read; -1 for none
    sources: tuple[int, ...]  # one channel, or the PMU's vm, va, im and ia


class Observer:
    """A row for each quantity that a method compares, among `VM`, `VA` and `P`.

    A branch current, with its bay's or its busbar's voltage, gives the flow if flows are wanted. Otherwise it
    gives the voltage at the branch's far end, which is how FLiER counts a PMU's readings.
    """

    def __init__(
        self,
        network: Network,
        channels: Sequence[str],
        settings: Settings,
        method: str,
        wanted: Sequence[int],
    ) -> None:
        if not len(network.branches):
            raise InputError(
                "the network has no branch", "Check that this is the right file.", network.source
            )
        self.probes, self._settings = Probes.of(network, channels), settings
        self.point = solve_power_flow(network, settings.response)
        self.solver, self.dc = EventSolver(self.point, settings.response), DcModel(network)
        self.home: Ints = self.point.wiring.home
        rows = self._choose_rows(wanted)
        self._needs = " or ".join({VM: "vm_4", VA: "va_4", P: "p_4_5_1"}[quantity] for quantity in wanted)
        if not rows:
            raise InputError(
                f"the {method} method can use none of the channels ({some_of(self.probes.names)})",
                f"Give channels like {self._needs}, or use the default method.",
            )
        self.names = tuple(row.name for row in rows)
        self.quantity, self.meter, self.end = np.array([row[1:4] for row in rows]).T
        self._direct = np.flatnonzero([len(row.sources) == 1 for row in rows])
        self._derived = np.flatnonzero([len(row.sources) == 4 for row in rows])
        self._channel = np.array([rows[k].sources[0] for k in self._direct], np.int64)
        self._phasors = np.array([rows[k].sources for k in self._derived], np.int64).reshape(-1, 4).T
        self.to_file_units = np.select(
            [self.quantity == VA, self.quantity == P], [np.degrees(1), network.base_mva], 1.0
        )
        count = len(network.branches)
        # The terminal whose voltage each row stands for.
        self.seen = np.where(self.end < 0, self.meter, (self.end + count) % (2 * count))
        self.modelled = self._values(self.solver.readings(self.probes))
        self._drift = self._drift_samples()
        used = {source for row in rows for source in row.sources}
        unused = [name for k, name in enumerate(self.probes.names) if k not in used]
        self._notes = [f"The {method} method passed over these channels: {some_of(unused)}."] * bool(unused)
        if (settings.max_events or 1) > 1:
            self._notes.append(f"The {method} method considers one event at a time.")

    def __len__(self) -> int:
        return len(self.names)

    def _choose_rows(self, wanted: Sequence[int]) -> list[_Row]:
        probes, network = self.probes, self.point.network
        at = {
            key: k
            for k, key in enumerate(zip(probes.terminal.tolist(), probes.quantity.tolist(), strict=True))
        }
        rows = []
        for (terminal, quantity), k in at.items():
            bus, name = int(self.home[terminal]), probes.names[k]
            meter = network.terminal(Port.METER, bus)
            closed_end = terminal < 2 * len(network.branches) and network.terminal_connected[terminal]
            if self.point.island[bus] == DEAD or not (closed_end or terminal == meter):
                continue
            if quantity in wanted:
                taken_at, end = (meter, terminal) if quantity == P else (terminal, -1)
                rows.append(_Row(name, quantity, taken_at, end, (k,)))
            if (terminal, VM) in at and (terminal, VA) in at:
                meter = terminal
            phasors = (meter, VM), (meter, VA), (terminal, IM), (terminal, IA)
            if (
                quantity != IM
                or not all(key in at for key in phasors)
                or (P in wanted and (terminal, P) in at)
            ):
                continue
            far = network.buses.number[network.far_bus(terminal % len(network.branches), bus)]
            labels = {P: f"p{name.strip()[2:]}", VM: f"vm_{far}", VA: f"va_{far}"}
            sources = tuple(at[key] for key in phasors)
            for part in [P] if P in wanted else wanted:
                rows.append(_Row(f"{labels[part]} from {name}", part, meter, terminal, sources))
        return rows

    def _values(self, readings: Floats) -> Floats:
        readings = self.probes.without_dark_angles(readings)
        values = np.empty(len(self))
        values[self._direct] = readings[self._channel]
        vm, va, im, ia = readings[self._phasors]
        voltage = vm * np.exp(1j * va)
        current = im * np.exp(1j * np.where(np.isnan(ia) & (im < 5 * LEAST_CURRENT_NOISE), 0.0, ia))
        own, mutual = self.point.wiring.ends[self.end[self._derived]].T
        far, quantity = (current - own * voltage) / mutual, self.quantity[self._derived]
        is_open = self.probes.in_bay[self._phasors[0]] & (vm < DARK_VOLTAGE)
        values[self._derived] = np.select(
            [quantity == VM, quantity == VA, is_open],
            [np.abs(far), np.angle(far), 0.0],
            (voltage * current.conj()).real,
        )
        return values

    def dc_response(self, angles: Floats) -> Floats:
        """What each row shows of these DC angle changes, which have a column per case."""
        seen, own = angles[self.home[self.seen]], angles[self.home[self.meter]]
        susceptance = np.tile(self.dc.susceptance, 2)[self.end] * (self.quantity == P)
        return np.asarray((self.quantity == VA)[:, None] * seen + susceptance[:, None] * (own - seen))

    def _drift_samples(self) -> Floats:
        loads, random = self.point.network.loads, np.random.default_rng(0)
        sd = self._settings.load_drift * self.point.power(Port.LOAD).real
        injections = np.zeros((len(self.point.vm), DRIFT_SAMPLES))
        np.add.at(injections, loads.bus, sd[:, None] * random.standard_normal((len(sd), DRIFT_SAMPLES)))
        return self.dc_response(self.dc.solve(injections))

    def voltages(self) -> Complexes:
        """At each terminal and meter, before the event."""
        return np.asarray((self.point.vm * np.exp(1j * self.point.va))[self.home])

    def observe(self, before: Mapping[str, Any] | None, after: Mapping[str, Any]) -> Observation:
        earlier = self.modelled if before is None else self._values(self.probes.vector(before))
        change = self._values(self.probes.vector(after)) - earlier
        rows = np.flatnonzero(np.isfinite(change))
        notes = list(self._notes)
        if before is None:
            notes.append("With no `before` readings, the model's state stood in; its errors count as change.")
        if missing := [self.names[row] for row in np.flatnonzero(~np.isfinite(change))]:
            notes.append(f"Missing or dead, and left out: {some_of(missing)}.")
        change, quantity = change[rows], self.quantity[rows]
        is_angle, island = quantity == VA, self.point.island[self.home[self.meter[rows]]]
        free = np.unique(island[is_angle]) if self._settings.reference == "free" else island[:0]
        members = is_angle[:, None] & (island[:, None] == free)
        if len(rows) <= len(free):
            cause = (
                "one angle says nothing while the reference is free"
                if len(rows)
                else "every reading is missing"
            )
            raise InputError(cause, f"Give more channels like {self._needs}, both before and after.")
        for group in members.T:
            change[group] = wrap(change[group] - common_rotation(change[group]))
            change[group] -= np.median(change[group])
        anchored = is_angle & ~members.any(axis=1)
        change[anchored] = wrap(change[anchored])
        rotation = members / np.sqrt(members.sum(axis=0))
        settings, drift = self._settings, self._drift[rows]
        flow_sd = np.maximum(settings.current_sd * np.abs(earlier[rows]), LEAST_CURRENT_NOISE)
        sensor = np.select([is_angle, quantity == VM], [settings.angle_sd, settings.magnitude_sd], flow_sd)
        drifted = ((drift - rotation @ (rotation.T @ drift)) ** 2).mean(axis=1)
        return Observation(rows, change, rotation, np.sqrt(2 * sensor**2 + drifted), tuple(notes))
