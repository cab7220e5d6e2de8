"""Recordings, and the tables of snapshots and sequences.

A file becomes a `Table` (opening, delimited, columnar, excel, comtrade), and a table a `Series` of rows in
order of time (clock, cadence, long_form, ordering). Several are `Joined`. Headers (tags, words) or a channel
map say what each column measures, and `assemble` screens the readings and turns them into phasors.
"""

from gridsleuth.formats.recordings.cases import read_sequences, read_snapshots
from gridsleuth.formats.recordings.read import read_recording

__all__ = ["read_recording", "read_sequences", "read_snapshots"]
