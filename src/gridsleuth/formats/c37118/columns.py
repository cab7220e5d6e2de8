"""The columns of a capture: the signals of all its streams, with PMUs of the same name told apart."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import combinations

import numpy as np

from gridsleuth.formats.c37118.configuration import Configuration
from gridsleuth.formats.c37118.decoder import Run
from gridsleuth.formats.c37118.frames import stamp_of
from gridsleuth.formats.c37118.origins import Origin
from gridsleuth.formats.c37118.signals import StreamSignals
from gridsleuth.formats.recordings.options import MAX_COLUMNS, check_count
from gridsleuth.formats.recordings.signals import Signal
from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.errors import InputError

_SAMPLED_SECONDS = 600
_COMPARED_SECONDS = 5

_Samples = dict[int, Run]  # a stream's first frame in each second
_Name = tuple[str, int]  # of a PMU, with its own IDCODE


class Columns:
    """Each signal once, and where those of each stream and configuration go."""

    def __init__(self, runs: Iterable[tuple[Origin, Run]], source: str) -> None:
        found: dict[tuple[Origin, Configuration], None] = {}
        last: dict[Origin, Configuration] = {}
        samples: dict[Origin, _Samples] = defaultdict(dict)
        for origin, run in runs:
            if last.get(origin) is not run.configuration:
                last[origin], found[origin, run.configuration] = run.configuration, None
            own_samples = samples[origin]
            for frame in run.frames if len(own_samples) < _SAMPLED_SECONDS else ():
                if (second := stamp_of(frame)[0]) not in own_samples:
                    own_samples[second] = Run(run.configuration, [frame])
        self.has_several_streams, self.has_changes = len(last) > 1, len(found) > len(last)
        prefixes = _prefixes(found, samples)
        self.signals: list[Signal] = []
        self.streams: dict[tuple[Origin, Configuration], tuple[StreamSignals, Ints]] = {}
        positions: dict[str, int] = {}
        for origin, configuration in found:
            own = StreamSignals(configuration, prefixes.get(origin, ""))
            for signal in own.signals:
                position = positions.setdefault(signal.label.lower(), len(positions))
                self.signals += [signal] * (position == len(self.signals))
                if (known := self.signals[position]).unit != signal.unit:
                    cause = f"{known.label} changes its unit"
                    raise InputError(cause, "Cut the capture where the configuration changes.", source)
            targets = np.array([positions[signal.label.lower()] for signal in own.signals])
            self.streams[origin, configuration] = own, targets
            check_count(len(self.signals), MAX_COLUMNS, "columns", source)


def _prefixes(
    found: Iterable[tuple[Origin, Configuration]], samples: dict[Origin, _Samples]
) -> dict[Origin, str]:
    """What to put before the PMUs' names: nothing, unless two streams have different PMUs of one name."""
    carriers: dict[str, dict[tuple[Origin, int], None]] = defaultdict(dict)
    for origin, configuration in found:
        for station in configuration.stations:
            carriers[station.name.lower()][origin, station.id] = None

    def has_clash(prefixes: dict[Origin, str]) -> bool:
        return any(
            one != other
            and prefixes[one] == prefixes[other]
            and not (code == other_code and _agree((name, code), samples[one], samples[other]))
            for name, pmus in carriers.items()
            for (one, code), (other, other_code) in combinations(pmus, 2)
        )

    choices = [
        dict(zip(samples, names, strict=True))
        for names in zip(*(["", *o.names()] for o in samples), strict=True)
    ]
    return next((prefixes for prefixes in choices if not has_clash(prefixes)), {})


def _agree(name: _Name, one: _Samples, other: _Samples) -> bool:
    """Whether two streams carry the same PMU, as a pair of concentrators does."""
    alike = []
    for second in sorted(one.keys() & other.keys()):
        (time, values), (other_time, other_values) = (_reading(name, run[second]) for run in (one, other))
        if (
            abs(time - other_time) < 1000
            and values.shape == other_values.shape
            and np.isfinite(values + other_values).any()
        ):
            alike.append(not (np.abs(values - other_values) > 1e-5 * np.abs(values)).any())
            if len(alike) == _COMPARED_SECONDS:
                break
    return bool(alike) and all(alike)


def _reading(name: _Name, run: Run) -> tuple[int, Floats]:
    """A PMU's magnitudes and angles in a run's first frame."""
    stations, readings = run.configuration.stations, run.decode()
    own = [k for k, station in enumerate(stations) if (station.name.lower(), station.id) == name]
    phasors = np.isin(run.configuration.layout.phasor_station, own)
    return int(readings.times[0]), np.append(readings.magnitude[0, phasors], readings.angle[0, phasors])
