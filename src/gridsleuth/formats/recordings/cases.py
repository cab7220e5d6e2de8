"""Tables of snapshots and of sequences: readings by case."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gridsleuth.formats.recordings import cells
from gridsleuth.formats.recordings.assembly import assemble
from gridsleuth.formats.recordings.channel_map import read_channel_map
from gridsleuth.formats.recordings.clock import is_time_name
from gridsleuth.formats.recordings.missing import SUMMARIES
from gridsleuth.formats.recordings.opening import Source, open_table
from gridsleuth.formats.recordings.options import MAX_CELLS_IN_MEMORY, Options, check_count
from gridsleuth.formats.recordings.readings import find_readings
from gridsleuth.formats.recordings.signals import MEASURED
from gridsleuth.formats.recordings.status import StatusWords
from gridsleuth.formats.recordings.table import Arrow, Table, no_rows, quoted
from gridsleuth.formats.writing import from_text
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.network import Network
from gridsleuth.model.recording import MAP_REMEDY, Recording, Snapshot, StepSequence, some_of
from gridsleuth.model.units import UNKNOWN

Case = str | int | None


class _Row(NamedTuple):
    case: Case
    label: str  # the state or the step
    readings: Mapping[str, float]
    place: str


def read_snapshots(
    source: Source, network: Network | None = None, channels: "Source | None" = None, **options: Any
) -> list[Snapshot]:
    """The pairs of readings in a table with the columns `case`, `state` and channels, in the file's order.

    With a network, the channels are checked against it and converted to per unit. `channels` and the
    options are those of `read_recording`.
    """
    name, rows = _read(source, "state", network, channels, Options(**options))
    cases: dict[Case, dict[str, _Row]] = {}
    for row in rows:
        if (state := _folded(row.label)) not in ("before", "after"):
            raise InputError(
                f"the state is {quoted(row.label)}", "Write `before` or `after`.", name, row.place
            )
        _add(cases.setdefault(row.case, {}), state, row, f"`{state}` row", name)
    for case, pair in cases.items():
        if "after" not in pair:
            cause = f"{_called(case)} has no `after` row"
            raise InputError(cause, "Add it, or remove the case.", name, pair["before"].place)
    return [
        Snapshot(case, pair["before"].readings if "before" in pair else None, pair["after"].readings)
        for case, pair in cases.items()
    ]


def read_sequences(
    source: Source, network: Network | None = None, channels: "Source | None" = None, **options: Any
) -> list[StepSequence]:
    """The cascades in a table with the columns `case`, `step` and channels, each with its steps in order."""
    name, rows = _read(source, "step", network, channels, Options(**options))
    cases: dict[Case, dict[int, _Row]] = {}
    for row in rows:
        number = cells.NumberStyle().parse(cells.plain_id(row.label))
        if number is None or not (1 <= number < 1e9 and number.is_integer()):
            raise InputError(
                f"the step is {quoted(row.label)}", "Count the steps 1, 2, 3, ...", name, row.place
            )
        _add(cases.setdefault(row.case, {}), int(number), row, f"step {int(number)}", name)
    return [
        StepSequence(case, tuple(steps[number].readings for number in sorted(steps)), tuple(sorted(steps)))
        for case, steps in cases.items()
    ]


def _called(case: Case) -> str:
    return "the table" if case is None else f"case {quoted(str(case))}"


def _add(rows: dict[Any, _Row], key: str | int, row: _Row, what: str, source: str) -> None:
    if (first := rows.setdefault(key, row)) is not row:
        remedy = "Add a `case` column that tells them apart." if row.case is None else "Remove or rename one."
        raise InputError(
            f"{_called(row.case)} already has a {what}, in {first.place}", remedy, source, row.place
        )


def _folded(text: str) -> str:
    return cells.tidy(text).rstrip(".")


def _spelt_alike(ids: list[str], labels: list[str], source: str) -> list[str]:
    """`North` and `north` are one case if their rows complete each other, and two if both have the same row."""
    rows: dict[str, list[int]] = defaultdict(list)
    for row, case in enumerate(ids):
        rows[_folded(case)].append(row)
    result = list(ids)
    for own in rows.values():
        spellings = Counter(ids[row] for row in own)
        if len(spellings) > 1 and len({_folded(labels[row]) for row in own}) == len(own):
            warn(f"{source}: {some_of(list(map(quoted, spellings)))} were taken to be one case")
            for row in own:
                result[row] = spellings.most_common(1)[0][0]
    return result


def _ids(texts: list[str], array: Arrow, table: Table) -> list[Case]:
    """Text files have no types, so there ids are numbers if all are written as whole numbers."""
    is_typed = table.file_format in ("Parquet", "DataFrame")
    if is_typed and not cells.is_numeric(array):
        return list(texts)
    plain = list(map(cells.plain_id, texts))
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,19}", text) for text in plain):
        return list(map(int, plain))
    return list(map(from_text, texts))


def _read(
    source: Source, label: str, network: Network | None, channels: "Source | None", options: Options
) -> tuple[str, list[_Row]]:
    table = open_table(source, options)
    name = table.source
    label_column, case_column = table.find(label), table.find("case", "caseid")
    if label_column is None:
        found = some_of([column.name for column in table.fields if column.name])
        raise InputError(
            f"there is no column named `{label}` (found {found})",
            f"The table needs the columns case, {label}, and then the channels.",
            name,
        )
    keys = [label_column] + ([] if case_column is None else [case_column])
    readings = find_readings(
        table, keys + [k for k, column in enumerate(table.fields) if is_time_name(column.name)]
    )
    signals = list(readings.values())
    if channels is not None:
        signals = read_channel_map(channels).apply(signals, name)
    style = cells.style_of(table, list(readings), options.decimal)
    numbers = cells.Numbers(table, style, list(readings), [signal.quantity in MEASURED for signal in signals])
    notes: dict[str, None] = {}
    words = {
        k: StatusWords(signal.label, style, options.status_words, notes.setdefault)
        for k, signal in enumerate(signals)
        if signal.quantity == "status"
    }
    blocks, labels, ids, places = [], [], [], []
    for batch in table.batches(keys + list(readings)):
        values = numbers.read(batch, {k: (column.read, None) for k, column in words.items()})
        texts = [cells.texts(array) for array in batch.arrays[: len(keys)]]
        has_keys = np.array([any(text.strip("-") for text in row) for row in zip(*texts, strict=True)])
        filled = np.flatnonzero(has_keys | np.isfinite(values).any(axis=1)).tolist()
        blocks.append(values[filled].astype(float))
        labels += [texts[0][row] for row in filled]
        ids += [texts[-1][row] for row in filled]
        places += [batch.place(row) for row in filled]
        check_count(len(places) * len(table.fields), MAX_CELLS_IN_MEMORY, "cells", name)
    for note in notes:
        warn(f"{name}: {note}")
    if (
        ids
        and _folded(ids[-1]) in SUMMARIES
        and ids.count(ids[-1]) == 1
        and _folded(labels[-1]) not in ("1", "after")
    ):
        warn(f"{name}: left out {places.pop()}, which sums up the others")
        del labels[-1], ids[-1]
    if not places:
        raise no_rows(name)
    if case_column is not None and "" in ids and any(ids):
        raise InputError("the case is empty", "Fill it in every row.", name, places[ids.index("")])
    cases = (
        _ids(_spelt_alike(ids, labels, name), table.head.arrays[case_column], table)
        if case_column is not None and any(ids)
        else [None] * len(ids)
    )
    matrix = np.concatenate(blocks)[: len(places)]
    seconds = np.arange(len(matrix), dtype=float) * 1e9  # so far apart that no rate is read into the rows
    recording = assemble(signals, lambda _: iter([(seconds, matrix.copy())]), options, name, is_timed=False)
    recording = _as_named(recording) if network is None else recording.on(network)
    names = [column.name for column in recording.columns]
    rows = (dict(zip(names, row.tolist(), strict=True)) for row in recording.read().values)
    return name, list(map(_Row, cases, labels, rows, places))


def _as_named(recording: Recording) -> Recording:
    """The columns that are channels, which with no network must be in the interface's units already."""
    kept = [k for k, column in enumerate(recording.columns) if column.channel]
    if not kept:
        names = some_of([column.name for column in recording.columns])
        raise InputError(f"no column is a channel (found {names})", MAP_REMEDY, recording.source)
    if others := [column.name for column in recording.columns if not (column.channel or column.is_left_out)]:
        warn(f"{recording.source}: ignored columns that name no channel: {some_of(others)}")
    for column in (recording.columns[k] for k in kept):
        if column.unit not in ("", UNKNOWN) or (column.quantity == "vm" and column.level > 2):
            cause = f"{column.header} is not in the interface's unit"
            raise InputError(cause, "Pass the network, whose bases convert it.", recording.source)
    return recording.select(kept)


def kind_of_table(source: Source, **options: Any) -> str:
    """Either `snapshots` or `sequences`, or nothing for what may be a recording."""
    table = open_table(source, Options(**options))
    if (state := table.find("state")) is not None:
        labels = {label.lower() for label in cells.texts(table.head.arrays[state][:20])}
        if labels & {"before", "after"}:
            return "snapshots"
    is_timed = any(is_time_name(column.name) for column in table.fields)
    return "sequences" if table.find("step") is not None and not is_timed else ""
