"""What the importable Gridsleuth reads out of an event store and of trained models."""

import hashlib
import json
from pathlib import Path

import numpy as np

import gridsleuth

DATA = Path(__file__).parent / "data"
STORE = DATA / "events.db"
TRAINING = {
    "bank": {"pmus": [4], "samples": 200},
    "separation": {"measure": "generator-currents"},
    "svc": {"measure": "generator-currents", "samples": 100},
}
LONG = 12


def digested(value):
    """With each long list of plain values as its checksum: a store gives back the very numbers that it was given."""
    if isinstance(value, dict):
        return {key: digested(item) for key, item in value.items()}
    if not isinstance(value, list | tuple):
        return value
    if len(value) > LONG and not any(isinstance(item, dict) for item in value):
        return f"{len(value)} values, {hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]}"
    return [digested(item) for item in value]


def store_contents(path):
    """Each finding: as a record, as a `Finding`, and its readings."""
    contents = []
    for record in gridsleuth.read_events(path):
        finding = gridsleuth.stored_finding(path, record["id"])
        table = gridsleuth.stored_recording(path, record["id"]).to_frame()
        values = table.drop(columns="time").to_numpy(np.float32)
        readings = {
            "start": table.time.iloc[0].isoformat(),
            "columns": list(table),
            "values": values.ravel().tolist(),
        }
        contents.append({"record": record, "finding": finding.to_dict(), "readings": readings})
    return digested(contents)


def model_answers(method, run):
    lines = run(f"identify case9 {method}-readings.csv --top 3 --model {method}.model")[0]
    kept = ("case", "method", "explained", "calibrated", "candidates")
    return [{key: line[key] for key in kept} for line in lines]
