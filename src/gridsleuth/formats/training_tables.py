"""The tables that a user can give to training: a history of the loads, and a weight for each event."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridsleuth.events import parse_event
from gridsleuth.formats.recordings import cells
from gridsleuth.formats.recordings.clock import is_time_name
from gridsleuth.formats.recordings.opening import Source, open_table
from gridsleuth.formats.recordings.options import MAX_CELLS_IN_MEMORY, Options, check_count
from gridsleuth.formats.recordings.table import no_rows, quoted
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.network import Network
from gridsleuth.model.recording import some_of

SUM_RATIO = 10

_LOAD_COLUMN = re.compile(
    r"(?:(p|q|load|bus)[ _]?)?([0-9]{1,18})(?:[ _]*[(\[]?(?:mw|mvar)[)\]]?)?", re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class LoadHistory:
    """A row per moment, in per unit. A column is the P or the Q of all the load at one bus."""

    bus: Ints
    part: Ints  # 0: P, 1: Q
    values: Floats
    source: str


def read_load_history(source: Source, network: Network) -> LoadHistory:
    """Columns `p_4` and `q_4` hold the MW and Mvar of bus 4. Rows with a gap are left out."""
    table = open_table(source, Options())
    found, ignored = dict[tuple[int, int], int](), []
    for column, field in enumerate(table.fields):
        if not (match := _LOAD_COLUMN.fullmatch(field.name.strip())):
            ignored += [field.name] * bool(field.name and not is_time_name(field.name))
            continue
        reactive = (match[1] or "").lower() == "q" or "mvar" in field.name.lower()
        try:
            if found.setdefault((network.bus_index(int(match[2])), int(reactive)), column) != column:
                raise InputError("another column holds the same load", "Remove one of them.")
            if field.unit.lower() not in ("", "mw", "mvar"):
                raise InputError(f"the unit is {quoted(field.unit)}", "Give MW and Mvar.")
        except InputError as error:
            raise error.within(table.source, f"column {field.name}") from None
    if not found:
        remedy = "Name the columns like p_4 and q_4, in MW and Mvar."
        raise InputError(
            f"no column is a bus's load (found {some_of(ignored) or 'none'})", remedy, table.source
        )
    if ignored:
        warn(f"{table.source}: ignored columns that name no load: {some_of(ignored)}")
    columns = list(found.values())
    numbers = cells.Numbers(table, cells.style_of(table, columns, None), columns, [True] * len(columns))
    blocks, size = [], 0
    for batch in table.batches(columns):
        blocks.append(numbers.read(batch).astype(float))
        size += blocks[-1].size
        check_count(size, MAX_CELLS_IN_MEMORY, "cells", table.source)
    values = np.concatenate([np.empty((0, len(columns))), *blocks])
    filled = np.isfinite(values).any(axis=0)
    if not filled.any():
        raise no_rows(table.source)
    if empty := [table.name(columns[k]) for k in np.flatnonzero(~filled)]:
        warn(f"{table.source}: ignored empty columns: {some_of(empty)}")
    bus, part = np.array(list(found))[filled].T
    return LoadHistory(bus, part, _moments(values[:, filled], table.source) / network.base_mva, table.source)


def _moments(values: Floats, source: str) -> Floats:
    """Without rows that have a gap, and without sums, which no grid could supply."""
    values = values[np.isfinite(values).any(axis=1)]
    sizes = np.abs(values).sum(axis=1)
    gaps = np.isnan(sizes)
    sums = sizes > SUM_RATIO * (np.quantile(sizes[~gaps], 0.9) if not gaps.all() else np.inf)
    for rows, why in (
        (gaps, "a load is missing"),
        (sums, "the loads are far above all others, like a total"),
    ):
        if rows.any():
            warn(f"{source}: left out {rows.sum():,} of {len(values):,} rows, in which {why}")
    return np.asarray(values[~(gaps | sums)])


def event_weights(source: "Source | Mapping[str, float]", network: Network) -> dict[str, float]:
    """Weights by canonical name, from a mapping or from a table with the columns `event` and `weight`."""
    if isinstance(source, Mapping):
        name, rows = "", [(str(event), weight, f"event {event}") for event, weight in source.items()]
    else:
        table = open_table(source, Options(), annotated=False)
        name, events, column = table.source, table.find("event"), table.find("weight", "prior", "probability")
        if events is None or column is None:
            raise InputError("a column is missing", "The table needs the columns event and weight.", name)
        numbers, rows = cells.Numbers(table, cells.style_of(table, [column], None), [column], [True]), []
        for batch in table.batches([events, column]):
            pairs = enumerate(
                zip(cells.texts(batch.arrays[0]), numbers.read(batch)[:, 0].tolist(), strict=True)
            )
            rows += [
                (text, weight, batch.place(k)) for k, (text, weight) in pairs if text or weight == weight
            ]
    weights: dict[str, float] = {}
    for text, weight, place in rows:
        try:
            if (event := str(parse_event(network, text))) in weights:
                raise InputError(f"{event} is listed twice", "Keep one of them.")
            if not (isinstance(weight, int | float | np.number) and 0 <= weight < 1e100):
                cause = f"{weight!r} is not a weight" if weight == weight else "the weight is missing"
                raise InputError(cause, "Give a number, 0 or more.")
        except InputError as error:
            raise InputError(f"{quoted(text)}: {error.cause}", error.remedy, name, place) from None
        weights[event] = float(weight)
    return weights
