"""Recordings, and the tables of snapshots and sequences."""

from gridsleuth.formats.recordings.read import read_recording, read_sequences, read_snapshots

__all__ = ["read_recording", "read_sequences", "read_snapshots"]
