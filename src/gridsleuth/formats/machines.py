"""The machines file: `generator` (its bus), `mva`, `reactance` (pu on that rating) and optionally `unit`."""

import math
import re

import numpy as np

from gridsleuth.formats.recordings import cells
from gridsleuth.formats.recordings.opening import Source, open_table
from gridsleuth.formats.recordings.options import Options
from gridsleuth.formats.recordings.table import no_rows, quoted
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.network import Network, Port
from gridsleuth.model.recording import some_of
from gridsleuth.physics.machines import machine_sizes, source_reactances

LARGEST_REACTANCE = 5.0  # pu; anything above is in per cent or in ohms
_COLUMNS = {
    "generator": ("generator", "bus", "gen"),
    "mva": ("mva", "rating", "mbase"),
    "reactance": ("reactance",),
}


def read_machines(source: Source, network: Network) -> Floats:
    """Each generator's reactance on the system base. Those not listed keep the network's, or a usual one.

    A row that names no unit stands for all that run at its bus, which share its rating by their sizes.
    """
    table = open_table(source, Options(), annotated=False)
    found = {name: position for name, keys in _COLUMNS.items() if (position := table.find(*keys)) is not None}
    if lacking := [name for name in _COLUMNS if name not in found]:
        cause = f"the machines file has no column named {' or '.join(lacking)}"
        raise InputError(cause, "Its header is: generator, mva, reactance.", table.source)
    if (position := table.find("unit", "id")) is not None:
        found["unit"] = position
    style = cells.style_of(table, [found["mva"], found["reactance"]], None)
    sizes, running = machine_sizes(network), network.connected(Port.GENERATOR)
    reactances, listed = source_reactances(network, sizes), np.zeros(len(sizes), bool)
    for batch in table.batches(list(found.values())):
        for row, texts in enumerate(zip(*map(cells.texts, batch.arrays), strict=True)):
            if not any(texts):
                continue
            given = dict(zip(found, texts, strict=True))
            try:
                units = _units(network, given["generator"], given.get("unit", ""))
                rating = _positive(style, given, "mva", math.inf, "Give the machine's rating in MVA.")
                own = _positive(style, given, "reactance", LARGEST_REACTANCE, "Give it in pu, like 0.25.")
                if listed[units].any():
                    raise InputError(
                        f"generator {given['generator']} is listed twice", "Keep one of the rows."
                    )
            except InputError as error:
                raise error.within(table.source, batch.place(row)) from None
            sharing = units[running[units]] if running[units].any() else units
            reactances[sharing] = own * network.base_mva / (rating * sizes[sharing] / sizes[sharing].sum())
            listed[units] = True
    if not listed.any():
        raise no_rows(table.source)
    if absent := [
        str(number) for number in np.unique(network.buses.number[network.generators.bus[running & ~listed]])
    ]:
        warn(
            f"{table.source}: generators at bus {some_of(absent)} are not listed, "
            "and keep the network's reactance or a usual one"
        )
    return reactances


def _units(network: Network, generator: str, unit: str) -> Ints:
    match = re.fullmatch(r"(?:gen:)?([0-9]{1,18})(?:#([a-z0-9]+))?", cells.plain_id(generator).lower())
    if not match:
        raise InputError(
            f"{quoted(generator)} is not a generator", "Give its bus, like 8, or 8#2 for one unit."
        )
    number, unit = int(match[1]), match[2] or cells.plain_id(unit.strip("'\" "))
    if unit:
        return np.array([network.generator_index(number, unit)])
    units = np.flatnonzero(network.generators.bus == network.bus_index(number))
    if not len(units):
        raise InputError(f"bus {number} has no generator", "Give the bus at the machine's terminals.")
    return units


def _positive(style: cells.NumberStyle, given: dict[str, str], name: str, most: float, remedy: str) -> float:
    value = style.parse(given[name])
    if value is None or not 0 < value < most:
        raise InputError(f"the {name} cannot be {quoted(given[name])}", remedy)
    return value
