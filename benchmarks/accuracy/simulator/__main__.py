"""Simulate some recordings of one system. Each depends only on the seed, the system and its number."""

import argparse
import json
import os
import re
import sys
import time
import warnings
from pathlib import Path

import pyarrow.parquet as pq

from ..plan import SYSTEMS, recording_folder, slot_of
from .audit import check_labels
from .circuit import Discard
from .grid import Grid
from .models import wrong_models
from .networks import write_case
from .scenarios import WRITERS, Redraw, Script
from .sensors import measure
from .trajectory import integrate

ATTEMPTS = 500


def first_stable_draw(g, number):
    (scenario, variant), barred = slot_of(g.name, number), set()
    for attempt in range(ATTEMPTS):
        script = Script(g, g.rng(number, attempt, "draw"), variant, barred)
        try:
            WRITERS[scenario](script, g)
            return script, integrate(g, script, g.rng(number, attempt, "ambient"))
        except Redraw:
            pass
        except Discard:
            if scenario not in ("split", "double"):  # those can be drawn again in another shape
                barred.add(script.element)
    raise RuntimeError(f"no usable draw for recording {number} of {g.name}")


def write_recording(g, number, folder):
    """The folder appears only when it is whole, so a run can be stopped and resumed."""
    script, run = first_stable_draw(g, number)
    truth = script.truth(run)
    check_labels(g.net, truth, run.after)
    places = [place for row in truth for place in re.findall(r":([\d-]+)", row["event"])]
    models = wrong_models(g, number, {int(bus) for place in places for bus in place.split("-")})
    fault = None
    if script.fault_bus is not None:
        start_s, end_s = (round(step / g.rate, 4) for step in (script.start, script.step))
        fault = {"bus": int(g.number[script.fault_bus]), "start_s": start_s, "end_s": end_s}
    labels = {
        "scenario": slot_of(g.name, number)[0],
        "truth": truth,
        "fault": fault,
        "start_s": script.start and round(script.start / g.rate, 4),
        "pmus": g.number[g.pmus].tolist(),
        "bad_clock": script.clock and int(g.number[script.clock[0]]),
        "corrections": {name: corrections for name, (_, corrections) in models.items() if corrections},
        "note": script.note,
    }

    draft = folder.with_name(f".{folder.name}-{os.getpid()}")
    draft.mkdir(parents=True, exist_ok=True)
    pq.write_table(
        measure(g, run.phasors, g.rng(number, "sensors")), draft / "recording.parquet", compression="zstd"
    )
    for name, (net, _) in models.items():
        write_case(net, draft / f"{name}.m")
    (draft / "labels.json").write_text(json.dumps(labels, indent=1) + "\n")
    if not folder.with_name("network.m").exists():
        write_case(g.net, draft / "network.m")
        (draft / "network.m").replace(folder.with_name("network.m"))
    draft.rename(folder)
    return labels


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cache", type=Path)
    parser.add_argument("seed", type=int)
    parser.add_argument("system", choices=SYSTEMS)
    parser.add_argument("numbers", type=int, nargs="+")
    options = parser.parse_args()
    warnings.simplefilter("ignore", DeprecationWarning)  # TOPS uses numpy.core
    grid = Grid(options.system, options.seed)
    for number in options.numbers:
        folder, began = (
            recording_folder(options.cache, options.seed, options.system, number),
            time.process_time(),
        )
        if not folder.exists():
            labels = write_recording(grid, number, folder)
            events = [row["event"] for row in labels["truth"]]
            spent = f"({time.process_time() - began:.1f} s)"
            print(
                f"simulated {grid.name}/{folder.name}:", labels["scenario"], *events, spent, file=sys.stderr
            )


if __name__ == "__main__":
    main()
