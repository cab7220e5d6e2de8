"""A monitor's status in Prometheus's text format."""

from collections import Counter
from collections.abc import Iterable, Mapping

from gridsleuth.live.health import STATES
from gridsleuth.live.monitor import Status
from gridsleuth.web.board import staleness

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})


def _family(name: str, text: str, samples: Iterable[tuple[Mapping[str, str], float]]) -> str:
    name, kind = f"gridsleuth_{name}", "counter" if name.endswith("_total") else "gauge"
    lines = [f"# HELP {name} {text}", f"# TYPE {name} {kind}"]
    for labels, value in samples:
        listed = ",".join(f'{key}="{label.translate(_ESCAPES)}"' for key, label in labels.items())
        lines.append(f"{name}{f'{{{listed}}}' * bool(listed)} {float(value)}")
    return "\n".join(lines) + "\n"


def metrics(status: Status) -> str:
    counters, states = dict(status.counters), Counter(pmu["state"] for pmu in status.pmus)
    age_s, sources = status.data_age_s, [({"source": one["source"]}, one) for one in status.sources]
    families = [
        _family("stale", "1 unless present data are being scanned.", [({}, bool(staleness(status)))]),
        _family(
            "data_age_seconds",
            "Since the last scanned frame arrived.",
            [] if age_s is None else [({}, age_s)],
        ),
        _family("queued_bytes", "Frames that wait to be scanned.", [({}, counters.pop("queued_bytes"))]),
        _family(
            "disagreements",
            "Lasting ones, between the PMUs and the model.",
            [({}, len(status.disagreements))],
        ),
        _family("pmus", "PMUs by state.", [({"state": s}, states[s]) for s in STATES]),
        _family("source_up", "1 while streaming.", [(k, one["state"] == "streaming") for k, one in sources]),
        _family("source_frames_total", "Data frames received.", [(k, one["frames"]) for k, one in sources]),
        _family(
            "source_connections_total", "Connections made.", [(k, one["connections"]) for k, one in sources]
        ),
    ]
    for name, count in counters.items():
        families.append(_family(f"{name}_total", f"{name.replace('_', ' ').capitalize()}.", [({}, count)]))
    return "".join(families)
