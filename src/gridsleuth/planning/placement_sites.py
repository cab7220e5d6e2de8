"""Where a PMU may go, and at what price."""

from collections.abc import Iterable, Mapping

import numpy as np

from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network
from gridsleuth.physics.admittance import find_islands


def site_prices(
    network: Network, installed: list[int], forbidden: Iterable[int], costs: Mapping[int, float]
) -> dict[int, float]:
    """Of every site that may have a PMU. One that is installed costs nothing."""
    barred = set(forbidden)
    for flag, buses in (("--existing", installed), ("--forbidden", barred), ("--costs", costs)):
        try:
            for bus in buses:
                network.bus_index(bus)
        except InputError as error:
            raise error.within("", flag) from None
    for bus, cost in costs.items():
        if not 0 <= cost < np.inf:
            raise InputError(f"bus {bus} costs {cost!r}", "Give a number, 0 or more.", place="--costs")
    island = find_islands(network)
    home = island[network.bus_index(installed[0])] if installed else np.bincount(island + 1)[1:].argmax()
    sites = network.buses.number[(island == home) & ~network.buses.is_star].tolist()
    return dict.fromkeys(installed, 0.0) | {
        bus: float(costs.get(bus, 1.0)) for bus in sites if bus not in barred and bus not in installed
    }


def check_request(
    price: Mapping[int, float],
    installed: list[int],
    count: int,
    budget: float | None,
    measure: str,
    max_channels: int | None,
) -> float:
    """Returns what may be spent."""
    funds = np.inf if budget is None else budget
    if measure not in ("all", "voltages"):
        raise InputError(f"{measure!r} is not a choice here", "Use all or voltages.", place="--measure")
    if max_channels is not None and max_channels < 1:
        raise InputError(f"{max_channels} is not a count", "Give 1 or more.", place="--max-channels")
    if count not in range(max(len(installed), 1), len(price) + 1):
        remedy = f"Give {max(len(installed), 1)} to {len(price)}; existing PMUs count too."
        raise InputError(f"{count} PMUs cannot be placed", remedy, place="--count")
    if not any(cost <= funds for cost in price.values()):
        raise InputError(f"no site costs {funds:g} or less", "Raise it.", place="--budget")
    return funds
