"""The state before any event: the power flow of a file's dispatch and set-points."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gridsleuth.model.arrays import Bools, Complexes, Floats, Ints, sum_by
from gridsleuth.model.errors import InputError, PowerFlowError, warn
from gridsleuth.model.network import Network, Port
from gridsleuth.physics.admittance import DEAD, find_islands
from gridsleuth.physics.balance import factor_jacobian, terminal_powers
from gridsleuth.physics.circuit import DEVICE, IDEAL_GAIN, Circuit, Flow, Wiring, places, wire
from gridsleuth.physics.machines import machine_sizes, usable_limits
from gridsleuth.physics.solver import converge
from gridsleuth.physics.starts import Voltages, fresh_starts
from gridsleuth.physics.stored import LARGE_MISMATCH, needed_generation, stored_mismatch
from gridsleuth.physics.switching import new_switching
from gridsleuth.sparse.blocks import PAIRS, solve

if TYPE_CHECKING:
    import pandas as pd

TOLERANCE = 1e-9
COLLAPSED = 0.7  # pu; a solution with a voltage this low may be the lower of the power flow's two


@dataclass(frozen=True, eq=False, repr=False)
class OperatingPoint:
    """A solved state, in per unit and radians. Buses without a voltage have `vm` 0."""

    network: Network
    vm: Floats
    va: Floats
    drawn: Complexes  # by each terminal from its bus, so a generator's is negative
    island: Ints
    slack: Ints  # the row of each island's slack generator
    setpoint: Floats  # each generator's target for its own terminal voltage; NaN if it has none
    limited: Bools  # the generators whose reactive limits bind
    sizes: Floats
    wiring: Wiring

    def power(self, port: Port) -> Complexes:
        """Into branch ends, loads and shunts; out of generators."""
        drawn = self.drawn[self.network.port_start[port] : self.network.port_start[port + 1]]
        return -drawn if port == Port.GENERATOR else drawn

    @property
    def at_limit(self) -> Bools:
        """The generators that a reactive limit keeps from their target."""
        return np.asarray(np.abs(self.setpoint - self.vm[self.network.generators.bus]) > 1e-6)

    def to_frame(self) -> "pd.DataFrame":
        """Each bus's voltage, in pu and degrees."""
        import pandas as pd

        return pd.DataFrame({"bus": self.network.buses.number, "vm": self.vm, "va": np.degrees(self.va)})

    def __repr__(self) -> str:
        live = self.vm[self.island != DEAD]
        return f"<OperatingPoint of {self.network.source}: voltages from {live.min():.3f} to {live.max():.3f} pu>"


def solve_power_flow(
    network: Network, response: str = "field", wiring: Wiring | None = None
) -> OperatingPoint:
    """Newton's method from the stored voltages, or from fresh ones if those lead nowhere.

    `textbook` has one slack per island and no reactive limits. `field` shares the imbalance by machine size,
    enforces usable limits, and stays on stored voltages that already balance. Loads are as the file states
    them; how they follow the voltage away from this state belongs to the response to an event.
    """
    problem = _Problem(network, wiring or wire(network))
    mismatch = np.where(problem.island != DEAD, stored_mismatch(network), 0.0)
    worst = (
        f"bus {network.bus_label(int(mismatch.argmax()))}, with {mismatch.max() * network.base_mva:,.1f} MVA"
    )
    point = problem.solve(shared=response == "field", limits=response == "field")
    if point is None and response == "field":
        point = problem.solve(shared=True, limits=False) or problem.solve(shared=False, limits=False)
        if point:
            warn(f"{network.source}: there is no solution within the reactive limits, so they are ignored")
    if point is None:
        raise PowerFlowError(
            "the power flow does not converge from the stored voltages or from a fresh start",
            "Check the dispatch, loads and impedances, or save the case from a solved state.",
            network.source,
            f"worst mismatch at {worst}" if mismatch.any() else "",
        )
    if mismatch.max() > LARGE_MISMATCH:
        warn(
            f"{network.source}: the stored voltages do not balance (worst at {worst}); the case was solved anew"
        )
    return point


class _Problem:
    def __init__(self, network: Network, wiring: Wiring) -> None:
        self.network, self.wiring = network, wiring
        self.island, self.sizes = find_islands(network), machine_sizes(network)
        self.on = network.connected(Port.GENERATOR)
        if not self.on.any():
            raise InputError("no generator is in service", "Put at least one in service.", network.source)
        units = network.generators
        self.slack = self._choose_slacks()
        self.regulates = self.on & units.regulates
        unregulated = ~np.isin(self.island[units.bus[self.slack]], self.island[units.bus[self.regulates]])
        self.regulates[self.slack[unregulated]] = True
        self.remote = self.regulates & (units.regulated_bus >= 0) & (units.regulated_bus != units.bus)
        self.needed = needed_generation(network)
        self.balanced = self._balances()

    def _choose_slacks(self) -> Ints:
        """The first unit on the file's slack bus; in an island without one, the largest."""
        units, rows = self.network.generators, np.flatnonzero(self.on)
        rank = np.where(
            self.network.buses.is_slack[units.bus], np.inf, self.sizes * (1 + 1e3 * units.regulates)
        )
        rows = rows[np.argsort(-rank[rows], kind="stable")]
        return rows[np.unique(self.island[units.bus[rows]], return_index=True)[1]]

    def _balances(self) -> bool:
        """Whether the stored voltages solve the case, as far as printed decimals allow."""
        network, units, buses = self.network, self.network.generators, len(self.network.buses)
        error = self.needed - sum_by(units.bus, units.power * self.on, buses)
        error.imag[units.bus[self.regulates]] = 0.0
        error[units.bus[self.slack]] = 0.0
        ends = self.wiring.ends
        stiffness = np.bincount(network.terminal_bus[: len(ends)], np.abs(ends[:, 1]), buses)
        typical = np.abs(self.needed).max()
        off = (np.abs(error) > min(0.01, 0.01 * typical) + 2e-5 * stiffness)[self.island != DEAD]
        return bool(
            off.mean() <= 0.002
            and np.abs(error[self.island != DEAD]).sum() < 0.01 * np.abs(self.needed).sum()
        )

    def _stored_outputs(self) -> Complexes:
        """The file's outputs, with the slack's and the regulating units' made to fit the stored voltages."""
        units, buses = self.network.generators, len(self.network.buses)
        missing = (self.needed - sum_by(units.bus, units.power * self.on, buses))[units.bus]
        weight = self.sizes * self.regulates
        output = units.power + 1j * missing.imag * weight / np.maximum(
            np.bincount(units.bus, weight)[units.bus], 1e-300
        )
        output[self.slack] += missing.real[self.slack]
        return output

    def solve(self, shared: bool, limits: bool) -> OperatingPoint | None:
        """The first solution that has not collapsed, or else the highest."""
        best, highest = None, -np.inf
        for start in self._starts(shared and self.balanced):
            point = self._solve_from(start, shared, limits)
            if point and (lowest := point.vm[self.island != DEAD].min()) > highest + 1e-6:
                best, highest = point, lowest
                if self.balanced or lowest > COLLAPSED:
                    break
        return best

    def _held_voltages(self, stays: bool) -> Floats:
        """The stored magnitudes, with its set-point at the bus of each unit that regulates it."""
        units, stored = self.network.generators, self.network.buses.vm
        vm = np.where(stored > 0.2, stored, 1.0)
        own_target = self.regulates & units.regulates & (units.setpoint > 0.2) & ~(self.remote | stays)
        # Units on one bus cannot hold different voltages; the last one's counts, as in MATPOWER.
        vm[units.bus[own_target]] = units.setpoint[own_target]
        return vm

    def _starts(self, stays: bool) -> Iterator[Voltages]:
        vm, bus = self._held_voltages(stays), self.network.generators.bus
        yield vm, self.network.buses.va
        held = np.isin(np.arange(len(vm)), bus[self.regulates])
        yield from fresh_starts(self.network, self.island, bus[self.slack], held, vm)

    def _solve_from(self, start: Voltages, shared: bool, limits: bool) -> OperatingPoint | None:
        network, units, count = self.network, self.network.generators, len(self.network.generators)
        stays = shared and self.balanced
        output = self._stored_outputs() if stays else units.power
        limited = usable_limits(network, output.imag if self.balanced else None) & limits
        limited &= ~np.isin(units.bus, units.bus[self.slack])
        (vm, va), remote = start, self.remote

        devices = np.zeros(len(network.terminal_bus) - len(self.wiring.ends), DEVICE)
        machines, loads, shunts = np.split(devices, [count, count + len(network.loads)])
        machines["constant"], machines["size"], machines["setpoint"] = -output, self.sizes, vm[units.bus]
        machines["gain"] = (
            10 * IDEAL_GAIN * self.regulates * self.sizes / np.bincount(units.bus, self.sizes)[units.bus]
        )
        margin = np.maximum(0.0, np.maximum(output.imag - units.q_max, units.q_min - output.imag)) * stays
        machines["q_low"] = np.where(limited, units.q_min - output.imag - margin, -np.inf)
        machines["q_high"] = np.where(limited, units.q_max - output.imag + margin, np.inf)
        loads["constant"], loads["linear"] = network.loads.power, network.loads.current
        loads["quadratic"], shunts["quadratic"] = network.loads.admittance, network.shunts.admittance.conj()

        x = np.column_stack([va, vm * (self.island != DEAD)]).ravel()
        share = np.zeros(len(devices))
        share[:count] = shares(self.sizes, output, self.slack, shared)
        state = np.concatenate([x, np.zeros(len(self.slack))])
        flow = Flow(
            state, places(network), self.island, units.bus[self.slack], share, np.zeros(len(share), np.int64)
        )
        circuit = Circuit(self.wiring, devices, self.slack)
        if not solve_unchanged(circuit, flow) or not (
            stays or self._meet_remote_targets(circuit, flow, remote)
        ):
            return None
        setpoint = np.where(self.regulates, machines["setpoint"], np.nan)
        if stays:  # a unit at its limit keeps the target that it would return to
            wish = np.where(remote, 0.0, units.setpoint - setpoint)
            pressed = np.where(wish > 0, machines["q_high"], -machines["q_low"]) < 1e-3
            setpoint += np.where(pressed, wish, 0.0)
        va, vm = flow.x[: len(x)].reshape(-1, 2).T.copy()
        drawn = _balanced_powers(circuit, flow)
        return OperatingPoint(
            network, vm, va, drawn, self.island, self.slack, setpoint, limited, self.sizes, self.wiring
        )

    def _meet_remote_targets(self, circuit: Circuit, flow: Flow, remote: Bools) -> bool:
        """Newton's method on the terminal set-points of the units that regulate another bus."""
        units, machines = self.network.generators, circuit.devices[: len(self.sizes)]
        remote = remote & (self.island[units.regulated_bus] == self.island[units.bus])
        targets, first = np.unique(units.regulated_bus[remote], return_index=True)
        wanted, group = units.setpoint[remote][first], np.full(len(self.island), -1)
        group[units.bus[remote]] = targets.searchsorted(units.regulated_bus[remote])
        member = np.where(self.regulates, group[units.bus], -1)
        for _ in range(12 if len(targets) else 0):
            factors = factor_jacobian(circuit, flow).factors
            gain = machines["gain"] * (flow.held[: len(machines)] == 0)
            effect = np.zeros((len(targets), len(targets)))
            for k in range(len(targets)):
                change = np.zeros(len(flow.x))
                np.add.at(change, 2 * units.bus + 1, gain * (member == k))
                solve(PAIRS, self.wiring.pattern, factors, change)
                effect[:, k] = change[2 * targets + 1]
            shift = np.linalg.pinv(effect, 1e-3) @ (wanted - flow.x[2 * targets + 1])
            shift[np.abs(effect).max(axis=0) < 1e-3] = 0.0
            old = machines["setpoint"].copy()
            moved = np.clip(
                old + np.clip(shift, -0.05, 0.05)[member], np.minimum(old, 0.85), np.maximum(old, 1.15)
            )
            machines["setpoint"] = np.where(member >= 0, moved, old)
            if not solve_unchanged(circuit, flow):
                return False
            if np.abs(machines["setpoint"] - old).max() < 1e-8:
                break
        return True


def _balanced_powers(circuit: Circuit, flow: Flow) -> Complexes:
    """Ideal gain times a rounded voltage error is itself rounded, so regulators take up what is left."""
    drawn = terminal_powers(circuit, flow)
    bus, first = circuit.wiring.home[: len(drawn)], len(circuit.wiring.ends)
    gain = circuit.devices["gain"] * (flow.held == 0)
    part = gain / np.maximum(np.bincount(bus[first:], gain), 1.0)[bus[first:]]
    drawn.imag[first:] -= part * np.bincount(bus, drawn.imag)[bus[first:]]
    return drawn


def shares(sizes: Floats, output: Complexes, slack: Ints, shared: bool) -> Floats:
    """Who picks up an imbalance: running machines by their size, or the slack alone."""
    sharing = (output.real > 0) & shared
    sharing[slack] = True
    return np.asarray(sizes * sharing)


def solve_unchanged(circuit: Circuit, flow: Flow, factors: Floats | None = None) -> bool:
    """Solve a circuit in its own topology."""
    nothing = new_switching(len(flow.island), 0)
    return converge(circuit, flow, nothing, np.empty(0) if factors is None else factors, TOLERANCE)


def stored_in_network(point: OperatingPoint) -> Network:
    """The network with this state as its stored voltages, dispatch and loads. Dark machines are switched off."""
    network, live = point.network, point.island != DEAD
    units, loads = network.generators, network.loads
    running, drawing = (
        network.connected(Port.GENERATOR) & live[units.bus],
        network.connected(Port.LOAD) & live[loads.bus],
    )
    local = running & np.isfinite(point.setpoint)
    return replace(
        network,
        buses=replace(network.buses, vm=np.where(live, point.vm, 1.0), va=point.va),
        generators=replace(
            units,
            power=np.where(running, point.power(Port.GENERATOR), units.power),
            setpoint=np.where(local, point.setpoint, units.setpoint),
            regulated_bus=np.where(local, -1, units.regulated_bus),
            in_service=units.in_service & live[units.bus],
        ),
        loads=replace(
            loads, power=loads.power + drawing * (point.power(Port.LOAD) - loads.consumption(point.vm))
        ),
    )
