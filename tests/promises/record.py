"""Write `data/` from the importable Gridsleuth. Run it on a release's code, and never to make a test pass:

cd tests && PYTHONPATH=RELEASE/src python -m promises.record
"""

import json
import re
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

from promises import outputs, stored, surface

import gridsleuth

# Attributes are promised where the manual names them. These it leaves to `help()`, yet they are how the class is used.
ALSO = {
    "Arrangement": "style bays",
    "Layouts": "by_bus",
    "Network": "base_mva generators shunts",
    "Recording": "columns read",
    "Report": "to_html",
    "Scanner": "feed finish replace_network",
    "Settings": "load_drift max_events noise_current noise_magnitude",
}
# The manual uses these words for something else.
NOT = {"Scanner": "level names", "DcTracker": "grid", "Placement": "quantity", "Recording": "blocks"}
TRIED = ["none", "line:4-5", "line:5-6", "line:7-8"]


def manual_words():
    root = Path(gridsleuth.__file__).parents[2]
    pages = [page for page in [root / "README.md", *root.glob("docs/*.md")] if page.name != "architecture.md"]
    code = [re.findall(r"```python.*?```|(?<!`)`[^`\n]+`", page.read_text("utf-8"), re.S) for page in pages]
    return {word for spans in code for word in re.findall(r"\w+", " ".join(spans))} | {"__enter__"}


def python_names():
    words, names = manual_words(), {name: surface.python_name(name) for name in gridsleuth.__all__}
    for name, facts in names.items():
        if "methods" in facts:
            promised = (words | set(ALSO.get(name, "").split())) - set(NOT.get(name, "").split())
            facts["methods"] = {member: one for member, one in facts["methods"].items() if member in promised}
            facts["attributes"] = [member for member in facts["attributes"] if member in promised]
    return names


def trained_models():
    network, answers = gridsleuth.read_network("case9"), {}
    with chdir(stored.DATA):
        for method, options in stored.TRAINING.items():
            model = gridsleuth.train(network, method=method, **options)
            model.save(f"{method}.model")
            sensors = "--pmus 4" if "pmus" in options else "--pmus 1,2,3 --measure generator-currents --jump"
            events = " ".join(f"--event {event}" for event in TRIED)
            outputs.run(f"simulate case9 {sensors} {events} --reference slack --out {method}-readings.csv")
            answers[method] = stored.model_answers(method, outputs.run)
    return answers | {
        "bank summary": gridsleuth.ModelBank.load(stored.DATA / "bank.model", network).to_dict()
    }


def write(name, record):
    """An entry to a line, so that a later release's record shows as a readable difference."""
    lines = [f"{json.dumps(str(key))}: {json.dumps(value)}" for key, value in record.items()]
    (stored.DATA / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def main():
    write("python", python_names())
    write("commands", surface.commands())
    write("log-entries", surface.log_entries())
    write("models", trained_models())
    with tempfile.TemporaryDirectory() as scratch:
        printed, logged = outputs.command_outputs(scratch)
        write("json-fields", printed)
        write("log-fields", logged)
        write("routes", outputs.route_outputs(Path(scratch) / "web.db"))
        shutil.copy(Path(scratch) / "events.db", stored.STORE)
        write("store", dict(enumerate(stored.store_contents(Path(scratch) / "events.db"), 1)))


if __name__ == "__main__":
    main()
