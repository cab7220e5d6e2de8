"""Reading a recording."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from gridsleuth.formats.recordings.assembly import assemble
from gridsleuth.formats.recordings.channel_map import read_channel_map
from gridsleuth.formats.recordings.joining import Joined
from gridsleuth.formats.recordings.opening import Source, expand, open_table
from gridsleuth.formats.recordings.options import Options
from gridsleuth.formats.recordings.series import Series
from gridsleuth.formats.recordings.stamps import SECOND
from gridsleuth.model.arrays import Floats
from gridsleuth.model.errors import InputError
from gridsleuth.model.recording import Recording


def read_recording(
    *sources: "Source | Iterable[Source]", channels: "Source | None" = None, **options: Any
) -> Recording:
    """Open a recording in one or more files, or in a DataFrame.

    Only the times are read through now. The readings come block by block, whenever they are asked for.

    Args:
        sources: Paths, which may have wildcards. Several files are joined by time.
        channels: A channel map, as a path or a DataFrame.
        options: What a file may leave open: `angle_unit` ("deg" or "rad"), `date_order` ("mdy", "dmy" or
            "ymd"), `time_unit` ("s", "ms", "us" or "ns"), `time_base` (of a FRACSEC column), `decimal`
            ("point" or "comma"), `status_words` ("hex" or "decimal"), `missing` (texts) and `sheet`.
            `ignore_status=True` keeps readings that are flagged bad or come from a dead PMU, and
            `keep_phases=True` leaves phases that no channel map places as they are. `progress(rows, None)`
            is called as the times are read through.
    """
    settings = Options(**options)
    channel_map = None if channels is None else read_channel_map(channels)
    files = [_open(source, settings) for source in expand(sources)]
    more = len(files) - 1
    name = files[0].table.source + (f" and {more} more file{'s' * (more > 1)}" if more else "")
    whole = Joined(files, name)
    signals = whole.signals if channel_map is None else channel_map.apply(whole.signals, name)
    earliest = min(files, key=lambda file: file.first)

    def raw(note: Callable[[str], None]) -> Iterator[tuple[Floats, Floats]]:
        return (((times - earliest.first) / SECOND, values) for times, values in whole.frames(signals, note))

    recording = assemble(signals, raw, settings, name)
    notes = [
        f"{Path(file.table.source).name}: {note}" if more else note
        for file in files
        for note in file.table.notes
    ]
    formats = (file.table.file_format + ("" if file.is_wide else ", long") for file in files)
    return replace(
        recording,
        start=earliest.clock.moment(earliest.first),
        frame_count=whole.frame_count,
        row_count=earliest.row_count
        if not more and earliest.is_wide and not earliest.table.is_merged
        else None,
        file_format=" and ".join(dict.fromkeys(formats)),
        notes=(*notes, *whole.notes, *recording.notes),
    )


def _open(source: Source, options: Options) -> Series:
    try:
        return Series(open_table(source, options), options)
    except InputError:
        from gridsleuth.formats.networks import is_network_file

        is_network = False
        with suppress(InputError):
            is_network = isinstance(source, str) and is_network_file(source)
        if is_network:
            remedy = "Give the network first, and then the recording."
            raise InputError("this is a network, not a recording", remedy, str(source)) from None
        raise
