"""Parquet files and pandas tables."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from gridsleuth.formats.recordings.clock import is_time_name
from gridsleuth.formats.recordings.options import MAX_COLUMNS, block_rows, check_count
from gridsleuth.formats.recordings.table import Arrow, Batch, Field, Table, counted_from, key_of
from gridsleuth.formats.text import MAX_STREAM_BYTES, check_size, read_bytes
from gridsleuth.model.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

PARQUET_MARK = b"PAR1"
FRAME_SOURCE = "the DataFrame"
_MAX_CELLS_PER_BYTE = 2000  # a constant column packs far better than any text does
_MIN_ROWS = 2048  # each batch costs a fixed time per column


def _simple(array: Arrow) -> Arrow:
    """One type for each kind of content."""
    kind = array.type
    if pa.types.is_dictionary(kind):
        return _simple(array.dictionary_decode())
    if pa.types.is_floating(kind):
        return array.cast(pa.float32()) if kind == pa.float16() else array
    if pa.types.is_integer(kind) or pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        return array
    if pa.types.is_nested(kind):
        return pa.nulls(len(array), pa.string())
    try:
        text = array.cast(pa.string())
        text.validate(full=True)
    except pa.ArrowException:
        return pa.nulls(len(array), pa.string())
    return text


@contextmanager
def _parquet(source: str) -> Iterator[Arrow]:
    import pyarrow.parquet as pq

    try:
        with Path(source).open("rb") as file:
            is_packed = file.read(4) != PARQUET_MARK
        # A path given to Arrow as text could be taken for the address of a remote store.
        with pa.BufferReader(read_bytes(source)) if is_packed else pa.OSFile(source) as stream:
            yield pq.ParquetFile(stream, buffer_size=1 << 15, pre_buffer=False)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        cause = " ".join(str(error).split())[:120]
        raise InputError(
            f"the Parquet file is damaged or cut short ({cause})", "Copy or export it again.", source
        ) from None


def open_parquet(source: str) -> Table:
    with _parquet(source) as file:
        names, metadata = file.schema_arrow.names, file.metadata
        check_count(len(names), MAX_COLUMNS, "columns", source)
        size = Path(source).stat().st_size
        unpacked = sum(metadata.row_group(k).total_byte_size for k in range(metadata.num_row_groups))
        check_size(
            max(unpacked, metadata.num_rows * len(names) // _MAX_CELLS_PER_BYTE * 500),
            MAX_STREAM_BYTES << 8,
            source,
            size,
        )
        check_size(unpacked, MAX_STREAM_BYTES, source)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"two columns are named {twice}", "Remove or rename one.", source)

    def batches(columns: Sequence[int]) -> Iterator[Batch]:
        wanted = list(dict.fromkeys(names[k] for k in columns))
        rows = max(block_rows(len(names)), _MIN_ROWS if len(names) < 5000 else 0)
        first = 1
        with _parquet(source) as file:
            for batch in file.iter_batches(rows, columns=wanted, use_threads=False):
                arrays = dict(zip(batch.schema.names, batch.columns, strict=True))
                if len(batch):
                    yield Batch([_simple(arrays[names[k]]) for k in columns], counted_from(first, "row"))
                first += len(batch)

    fields = [Field("" if name.startswith("__index_level_") else name.strip()) for name in names]
    return Table(source, "Parquet", fields, batches)


def open_frame(frame: "pd.DataFrame") -> Table:
    index = frame.index
    is_named = any(
        is_time_name(str(name)) or key_of(str(name)) in ("case", "state", "step") for name in index.names
    )
    if is_named or index.dtype.kind in "mMf":
        frame = frame.reset_index(names=[name or "" for name in index.names], allow_duplicates=True)
    check_count(frame.shape[1], MAX_COLUMNS, "columns", FRAME_SOURCE)
    arrays = []
    for _, column in frame.items():
        try:
            array = pa.array(column, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            array = pa.array(column.astype(str), from_pandas=True)
        arrays.append(_simple(array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array))
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]

    def batches(columns: Sequence[int]) -> Iterator[Batch]:
        rows = block_rows(len(arrays))
        for first in range(0, len(frame) if arrays else 0, rows):
            yield Batch([arrays[k][first : first + rows] for k in columns], counted_from(first + 1, "row"))

    return Table(FRAME_SOURCE, "DataFrame", [Field(name.strip()) for name in names], batches)
