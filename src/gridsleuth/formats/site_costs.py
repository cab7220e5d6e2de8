"""What a PMU costs at each site."""

from collections.abc import Mapping

from gridsleuth.formats.recordings import cells
from gridsleuth.formats.recordings.opening import Source, open_table
from gridsleuth.formats.recordings.options import Options
from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network


def site_costs(source: "Source | Mapping[int, float]", network: Network) -> dict[int, float]:
    """By bus number, from a mapping or from a table with the columns `bus` and `cost`."""
    if isinstance(source, Mapping):
        return dict(source)
    table, costs = open_table(source, Options(), annotated=False), dict[int, float]()
    columns = [column for name in ("bus", "cost") if (column := table.find(name)) is not None]
    if len(columns) < 2:
        raise InputError("a column is missing", "The table needs the columns bus and cost.", table.source)
    numbers = cells.Numbers(table, cells.style_of(table, columns, None), columns, [True, True])
    for batch in table.batches(columns):
        for k, (bus, cost) in enumerate(numbers.read(batch).astype(float).tolist()):
            if bus != bus and cost != cost:
                continue
            try:
                if not bus.is_integer():
                    raise InputError("the bus is not a whole number", "Give its number in the network.")
                network.bus_index(int(bus))
                if int(bus) in costs:
                    raise InputError(f"bus {int(bus)} is listed twice", "Keep one of them.")
                if not 0 <= cost < 1e100:
                    raise InputError(f"bus {int(bus)} has no usable cost", "Give a number, 0 or more.")
            except InputError as error:
                raise InputError(error.cause, error.remedy, table.source, batch.place(k)) from None
            costs[int(bus)] = cost
    return costs
