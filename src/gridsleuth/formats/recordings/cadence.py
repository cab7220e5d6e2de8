"""Frames come at even steps from the top of each second. Stamps that hide this are put right by it."""

from dataclasses import dataclass

import numpy as np

from gridsleuth.formats.recordings.stamps import SECOND
from gridsleuth.model.arrays import Ints

# The reporting rates of IEEE C37.118.1, with those that devices add.
USUAL_RATES = (5, 10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240)
USUAL_TIME_BASES = (1_000_000, (1 << 24) - 1, 1 << 20, 1000)  # the commonest first
_OTHER_TIME_BASES = (100, 10_000, 100_000, 10_000_000, 1 << 16)
_RATE_TOLERANCE = 0.04
_BASE_TOLERANCE = 0.005
_LEAST_FILL = 0.8  # of its frames, that some second must hold


@dataclass(frozen=True, eq=False)
class Sweep:
    """How far the fraction in a run of stamps counts before the next second starts."""

    slots: Ints  # the count at each frame of a second

    @staticmethod
    def of(seconds: Ints, counts: Ints) -> "Sweep | None":
        """None unless the stamps show even steps through a whole second."""
        seconds, counts = np.unique(np.column_stack([seconds, counts]), axis=0).T
        sizes = np.unique(seconds, return_counts=True)[1]
        if len(sizes) < 2 or sizes.max() < 2:
            return None
        slots, rate = np.unique(counts), int(sizes.max())
        if len(slots) != rate or rate not in USUAL_RATES:
            rate = round((slots[-1] - slots[0]) / usual_step(seconds, counts)) + 1
        if sizes.max() < _LEAST_FILL * rate:
            return None
        if len(slots) != rate:
            slots = np.rint(np.linspace(slots[0], slots[-1], rate)).astype(np.int64)
        return Sweep(slots) if rate > 1 and 2 * slots[0] < slots[1] else None

    @property
    def rate(self) -> int:
        return len(self.slots)

    @property
    def time_base(self) -> int:
        """The count that stands for one second."""
        base = float(self.slots[-1] - self.slots[0]) * self.rate / (self.rate - 1)
        known = (*USUAL_TIME_BASES, *_OTHER_TIME_BASES)
        return next((usual for usual in known if abs(base / usual - 1) < _BASE_TOLERANCE), round(base))

    def spread(self, times: Ints) -> Ints:
        """Where the counts are microseconds: each time moved to its frame's place in the second."""
        fractions = times % SECOND
        frames = ((self.slots[1:] + self.slots[:-1]) / 2).searchsorted(fractions)
        return np.asarray(times - fractions + np.rint(frames * SECOND / self.rate).astype(np.int64))


def usual_step(seconds: Ints, counts: Ints) -> float:
    """From one frame to the next within a second; NaN if there is none."""
    steps = np.diff(counts)[np.diff(seconds) == 0]
    if not len(steps := steps[steps > 0]):
        return np.nan
    return float(steps[steps <= 1.5 * np.quantile(steps, 0.5, method="lower")].mean())


def time_base_of(seconds: Ints, counts: Ints) -> int | None:
    """Of a FRACSEC that comes with no TIME_BASE."""
    step, highest = usual_step(seconds, counts), counts.max(initial=0)
    for base in USUAL_TIME_BASES:
        is_usual = any(abs(base / step / rate - 1) < _RATE_TOLERANCE for rate in (2, 3, 4, 6, *USUAL_RATES))
        if highest < base and (is_usual or not highest):
            # Bases a few percent apart differ in which one has the frames at even parts of a second.
            frames = counts * round(base / step) / base if highest else counts
            if np.ptp(frames - np.rint(frames)) < 0.1:
                return base
    sweep = Sweep.of(seconds, counts)
    return sweep.time_base if sweep and sweep.rate in USUAL_RATES else None


@dataclass(frozen=True)
class Rounding:
    """Times so coarse that frames share them: `frames` come evenly in each `cycle` of microseconds."""

    resolution: int
    frames: int
    lead: int = 0  # how long before a stamp the times begin that are rounded to it; 0 where they are cut

    @staticmethod
    def of(stamps: Ints, sizes: Ints, resolution: int) -> "Rounding":
        """The rate and the way of rounding that give most of these stamps their number of rows."""
        if len(sizes) <= 2:
            return Rounding(resolution, int(sizes.max()) * max(SECOND // resolution, 1))
        start, at_start = stamps[:1], sizes[:1]
        stamps, sizes = stamps[1:-1], sizes[1:-1]  # the ends may be cut
        choices = [Rounding(resolution, int(np.ceil(np.median(sizes))) * max(SECOND // resolution, 1))]
        choices += [
            Rounding(resolution, rate, tenths * resolution // 10)
            for rate in USUAL_RATES
            if resolution < SECOND < rate * resolution
            for tenths in (0, 5, 1, 2, 3, 4, 6, 7, 8, 9)
        ]

        if choices[0].frames * resolution == SECOND:  # one frame to a stamp explains no repeat
            choices = choices[1:] or choices

        def merit(choice: Rounding) -> tuple[int, bool]:
            """Cutting and rounding can give the same counts; then exports tend to start on the second."""
            first = choice.spread(start, choice.sizes(start) - at_start)
            return int((choice.sizes(stamps) == sizes).sum()), bool(
                first[0] == start[0] and not first[0] % SECOND
            )

        return max(choices, key=merit)

    @property
    def cycle(self) -> int:
        return max(self.resolution, SECOND)

    def _first(self, offsets: Ints) -> Ints:
        """The number, within the cycle, of the first frame that gets a stamp."""
        return -((self.lead - offsets) * self.frames // self.cycle)

    def sizes(self, stamps: Ints) -> Ints:
        """How many frames share each stamp."""
        offsets = stamps % self.resolution
        offsets = (stamps - offsets) % self.cycle
        return self._first(offsets + self.resolution) - self._first(offsets)

    def spread(self, stamps: Ints, ranks: Ints) -> Ints:
        """`ranks` count the rows that share a stamp. Surplus ones fit in before the next stamp's first."""
        offsets = (stamps - stamps % self.resolution) % self.cycle
        surplus = np.maximum(ranks - self.sizes(stamps) + 1, 0)
        frames = self._first(offsets) + ranks - surplus + surplus / (surplus + 1)
        return np.asarray(stamps - offsets + np.rint(frames * self.cycle / self.frames).astype(np.int64))


class Bunches:
    """Finds the signals whose stamps all lie in the first part of each second.

    That is what a concentrator writes when it divides a PMU's FRACSEC by too large a TIME_BASE.
    """

    _ROWS_PER_KEY = 2000
    _MOST_ROWS = 1 << 20
    _MOST_KINDS = 100

    def __init__(self) -> None:
        self._times: list[Ints] = []
        self._keys: list[Ints] = []
        self._rows = 0
        self._latest = np.zeros(0, np.int64)  # fraction of a second, by key

    def add(self, times: Ints, keys: Ints) -> None:
        self._latest = np.pad(self._latest, (0, max(keys.max() + 1 - len(self._latest), 0)))
        np.maximum.at(self._latest, keys, times % SECOND)
        if (room := min(self._ROWS_PER_KEY * len(self._latest), self._MOST_ROWS) - self._rows) > 0:
            self._times.append(times[:room])
            self._keys.append(keys[:room])
            self._rows += len(self._keys[-1])

    def found(self) -> list[tuple[Ints, int, Sweep | None]]:
        """The keys, the latest fraction, and the sweep if it is regular enough to be spread."""
        times, keys = np.concatenate(self._times), np.concatenate(self._keys)
        latest = np.zeros_like(self._latest)
        np.maximum.at(latest, keys, times % SECOND)
        found = []
        for top in np.unique(latest)[: self._MOST_KINDS].tolist():
            seconds, fractions = np.divmod(np.unique(times[latest[keys] == top]), SECOND)
            ends = fractions[np.flatnonzero(np.diff(seconds) == 1)]  # of the seconds that have a next
            step = usual_step(seconds, fractions)
            if len(ends) < 2 or not USUAL_RATES[0] - 1.5 < top / step < (SECOND - 1.9 * step) / step:
                continue
            if np.quantile(np.abs(np.diff(fractions) - step), 0.75) > step or np.median(ends) < top / 2:
                continue  # a simulator's varying steps
            own, sweep = np.flatnonzero(latest == top), Sweep.of(seconds, fractions)
            is_regular = sweep and sweep.rate in USUAL_RATES and self._latest[own].max() < top + step / 2
            found.append((own, top, sweep if is_regular else None))
        return found
