"""The voltages and currents that a network's model expects."""

from dataclasses import dataclass

import numpy as np

from gridsleuth.model.arrays import Complexes
from gridsleuth.model.errors import PowerFlowError, warn
from gridsleuth.model.network import Network, Port
from gridsleuth.physics.admittance import branch_admittances
from gridsleuth.physics.stored import stored_mismatch

_BALANCED_PU = 0.05


@dataclass(frozen=True, eq=False)
class Expected:
    voltage: Complexes  # by bus
    current: Complexes  # by terminal: into each branch end, then out of each generator
    ends: Complexes  # from `branch_admittances`

    @staticmethod
    def of(network: Network) -> "Expected":
        """At the stored voltages if they balance, which spares solving."""
        vm, va, output = network.buses.vm, network.buses.va, network.generators.power
        if stored_mismatch(network).max() > _BALANCED_PU:
            from gridsleuth.physics.power_flow import solve_power_flow

            try:
                point = solve_power_flow(network)
                vm, va, output = point.vm, point.va, point.power(Port.GENERATOR)
            except PowerFlowError as error:
                warn(f"{error.source}: {error.cause}, so channels are compared with those voltages")
        voltage, ends = vm * np.exp(1j * va), branch_admittances(network)
        own = voltage[network.terminal_bus[: len(ends)]]
        flows = ends[:, 0] * own + ends[:, 1] * np.roll(own, len(network.branches))
        terminal = voltage[network.generators.bus]
        generated = (output / np.where(terminal == 0, np.inf, terminal)).conj()
        current = np.concatenate([flows, generated])
        return Expected(voltage, np.where(network.terminal_connected[: len(current)], current, 0), ends)
