"""Tables whose columns have the interface's names."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gridsleuth.model.channels import Channel
from gridsleuth.model.network import Network
from gridsleuth.model.recording import Column, Frames, Recording, Snapshot, StepSequence


def _load(source: Any) -> Any:
    if hasattr(source, "columns"):
        return pa.Table.from_pandas(source)
    if Path(source).suffix == ".parquet":
        return pq.ParquetFile(source).read()
    from pyarrow import csv

    return csv.read_csv(source)


def _recording(table: Any, offsets: Any, start: datetime | None, source: Any) -> Recording:
    found = {name: channel for name in table.column_names if (channel := Channel.parse(name))}
    batch = table.select(list(found)).combine_chunks().to_batches()[0]
    values = batch.to_tensor(null_to_nan=True).to_numpy()

    def blocks() -> Iterator[Frames]:
        for first in range(0, len(values), 2048):
            yield Frames(offsets[first : first + 2048], values[first : first + 2048])

    name = "table" if hasattr(source, "columns") else str(source)
    return Recording(tuple(map(Column.of, found.values())), blocks, start, name, len(values))


def read_recording(*sources: Any, channels: Any = None, **options: Any) -> Recording:
    (source,) = sources
    table = _load(source)
    time = table["time"].combine_chunks()
    if not pa.types.is_timestamp(time.type):
        seconds = np.array(time.to_pylist(), dtype=float)
        return _recording(table, seconds - seconds[0], None, source)
    ticks = np.from_dlpack(time.cast(pa.timestamp("us", time.type.tz), safe=False).cast(pa.int64()))
    start = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=int(ticks[0]))
    return _recording(table, (ticks - ticks[0]) / 1e6, start, source)


def _cases(source: Any, network: Network | None, key: str) -> dict[Any, dict[Any, dict[str, float]]]:
    table = _load(source)
    recording = _recording(table, np.arange(len(table), dtype=float), None, source)
    recording = recording.on(network) if network else recording
    names = [column.name for column in recording.columns]
    ids = table["case"].to_pylist() if "case" in table.column_names else [None] * len(table)
    cases: dict[Any, dict[Any, dict[str, float]]] = {}
    for case, label, row in zip(ids, table[key].to_pylist(), recording.read().values.tolist(), strict=True):
        cases.setdefault(case, {})[label] = dict(zip(names, row, strict=True))
    return cases


def read_snapshots(
    source: Any, network: Network | None = None, channels: Any = None, **options: Any
) -> list[Snapshot]:
    return [
        Snapshot(c, rows.get("before"), rows["after"]) for c, rows in _cases(source, network, "state").items()
    ]


def read_sequences(
    source: Any, network: Network | None = None, channels: Any = None, **options: Any
) -> list[StepSequence]:
    return [
        StepSequence(case, tuple(rows[step] for step in sorted(rows)), tuple(sorted(rows)))
        for case, rows in _cases(source, network, "step").items()
    ]
