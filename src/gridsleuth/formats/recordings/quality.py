"""Readings that are none: flagged bad, a placeholder, or from a dead PMU."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from gridsleuth.formats.recordings.signals import FLAGS, MEASURED, Signal
from gridsleuth.model.arrays import Bools, Floats

# Bits of the STAT word of IEEE C37.118.
DATA_ERROR = 0xC000
TIME_ERROR = 0x3000  # the clock has lost its lock, or the concentrator made up the time


_PLACEHOLDERS = (-999, -9999, -32768, -99999, -999999)
_HUGE = 1e20
_NOMINAL_HZ = (50, 60)
WIDEST_DEVIATION_HZ = 3
_ZERO = 1e-9  # a live PMU on a de-energised bus reads its own noise, which is far more


def has_bits(words: Floats, bits: int) -> Bools:
    whole = np.nan_to_num(words).clip(-(2.0**31), 2.0**32).astype(np.int64)
    return np.asarray(whole & bits != 0)


class Screen:
    """Turns such readings into NaN, and tells `note` of each kind once."""

    def __init__(self, signals: Sequence[Signal], use_status: bool, note: Callable[[str], None]) -> None:
        self.signals, self.note = signals, note
        self.measured = np.array([signal.quantity in MEASURED for signal in signals])
        self._by_bus: dict[int, list[int]] = defaultdict(list)
        self._by_stem: dict[tuple[str, ...], list[int]] = defaultdict(list)
        self._frequencies = [k for k, signal in enumerate(signals) if signal.quantity == "f" and use_status]
        flags = [k for k, signal in enumerate(signals) if signal.quantity in FLAGS and use_status]
        # openHistorian names a PMU's flags `ELM`, but its readings `COMPANY_ELM`.
        self._by_unowned_stem: dict[tuple[str, ...], list[int]] = defaultdict(list)
        for k in np.flatnonzero(self.measured).tolist():
            signal = signals[k]
            if signal.place:
                self._by_bus[signal.place.bus].append(k)
            for length in range(len(signal.stem) + 1):
                self._by_stem[signal.device, *signal.stem[:length]].append(k)
                self._by_unowned_stem[signal.device, *signal.stem[1 : length + 1]].append(k)
        self._flags = [(k, self._governed(k)) for k in flags]

    def _governed(self, k: int) -> list[int]:
        """The readings of the PMU that a flag or a frequency belongs to."""
        signal = self.signals[k]
        if signal.place and not signal.device:
            return self._by_bus[signal.place.bus]
        members = self._by_stem.get((signal.device, *signal.stem), [])
        if not members and len(signal.stem) == 1 and signal.stem[0].isdecimal():
            return self._by_bus.get(int(signal.stem[0]), [])
        members = members or list(dict.fromkeys(self._by_unowned_stem.get((signal.device, *signal.stem), [])))
        return [m for m in members if self.signals[m].files & signal.files] or members

    def apply(self, values: Floats) -> Floats:
        """May change `values` in place."""
        lowest, highest = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
        if lowest <= _PLACEHOLDERS[0] or highest > _HUGE:
            placeholders = (np.isin(values, _PLACEHOLDERS) | (np.abs(values) > _HUGE)) & self.measured
            if placeholders.any():
                self.note("placeholders such as -9999 were taken as missing readings")
                values[placeholders] = np.nan
        for k, members in self._flags:
            self._apply_flag(values, k, members)
        frequencies = values[:, self._frequencies]
        absurd = np.logical_and.reduce([np.abs(frequencies - hz) > WIDEST_DEVIATION_HZ for hz in _NOMINAL_HZ])
        for column in np.flatnonzero(absurd.any(axis=0)):
            members = self._governed(k := self._frequencies[column])
            voltages = values[:, [m for m in members if self.signals[m].quantity in ("vm", "vr", "vi")]]
            dead = (
                absurd[:, column]
                & (np.abs(voltages) < _ZERO).any(axis=1)
                & ~(np.abs(voltages) >= _ZERO).any(axis=1)
            )
            if dead.any():
                self.note(
                    f"the PMU with {self.signals[k].label} is dead at times (no voltage, absurd frequency); "
                    "its readings then count as missing"
                )
                values[np.ix_(dead, np.array(members))] = np.nan
        return values

    def _apply_flag(self, values: Floats, k: int, members: list[int]) -> None:
        flag, words = self.signals[k], values[:, k]
        bad = untimed = np.zeros(len(words), bool)
        if flag.quantity == "status":
            bad, untimed = has_bits(words, DATA_ERROR), has_bits(words, TIME_ERROR)
            if ((words > 0) & (words < 16)).any():
                self.note(
                    f"{flag.label} has values below 16, which do not mean bad data in a C37.118 status word; "
                    "if they do here, list the column as `error` in a channel map"
                )
        elif flag.quantity in ("error", "valid"):
            bad = np.abs(words) >= 1 if flag.quantity == "error" else words == 0
        else:
            untimed = np.abs(words) >= 1 if flag.quantity == "unlocked" else words == 0
        angles = [m for m in members if self.signals[m].quantity[1:] in ("a", "r", "i")]
        for rows, columns, what in (
            (bad, members, "readings as bad"),
            (untimed & ~bad, angles, "angles as out of sync"),
        ):
            if rows.any() and columns:
                self.note(
                    f"{flag.label} marks some {what}; they count as missing unless --ignore-status is given"
                )
                values[np.ix_(rows, np.array(columns))] = np.nan
            elif rows.any() and not members:
                self.note(f"{flag.label} marks some {what}, but not whose; give its bus in a channel map")
