"""Readings that are none: flagged bad, a placeholder, from a dead PMU, or filled in for a lost frame."""

from collections.abc import Callable, Sequence

import numpy as np

from gridsleuth.formats.recordings.owners import Owners
from gridsleuth.formats.recordings.signals import FLAGS, MEASURED, PHASOR_PARTS, Signal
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


def _is_bus_voltage(signal: Signal) -> bool:
    """One in a bay does read zero while its branch is open."""
    return signal.quantity in ("vm", "vr", "vi") and not (signal.place and signal.place.circuit)


def _all_zero(values: Floats) -> Bools:
    """By row, of the readings that are there."""
    sizes = np.abs(values)
    return np.asarray((sizes < _ZERO).any(axis=1) & ~(sizes >= _ZERO).any(axis=1))


class Screen:
    """Turns such readings into NaN, and tells `note` of each kind once."""

    def __init__(
        self, signals: Sequence[Signal], use_status: bool, zeros_are_lost: bool, note: Callable[[str], None]
    ) -> None:
        self.signals, self.zeros_are_lost, self.note = signals, zeros_are_lost, note
        self.measured = np.array([signal.quantity in MEASURED for signal in signals])
        self._owners = Owners(signals)
        self._voltages = [k for k, signal in enumerate(signals) if _is_bus_voltage(signal) and use_status]
        self._frequencies = [k for k, signal in enumerate(signals) if signal.quantity == "f"]
        flags = [k for k, signal in enumerate(signals) if signal.quantity in FLAGS and use_status]
        self._flags = [(k, self._owners.governed(k)) for k in flags]

    def apply(self, values: Floats) -> Floats:
        """May change `values` in place."""
        lows = np.fmin.reduce(values, axis=0)
        lowest, highest = np.fmin.reduce(lows), np.fmax.reduce(values, axis=None)
        if lowest <= _PLACEHOLDERS[0] or highest > _HUGE:
            placeholders = (np.isin(values, _PLACEHOLDERS) | (np.abs(values) > _HUGE)) & self.measured
            if placeholders.any():
                self.note("placeholders such as -9999 were taken as missing readings")
                values[placeholders] = np.nan
        for k, members in self._flags:
            self._apply_flag(values, k, members)
        if low := [self._voltages[k] for k in np.flatnonzero(lows[self._voltages] < _ZERO)]:
            self._drop_dead(values)
            for k in low if self.zeros_are_lost else ():
                self._drop_zeros(values, k)
        return values

    def _drop_dead(self, values: Floats) -> None:
        frequencies = values[:, self._frequencies]
        absurd = np.logical_and.reduce([np.abs(frequencies - hz) > WIDEST_DEVIATION_HZ for hz in _NOMINAL_HZ])
        for column in np.flatnonzero(absurd.any(axis=0)):
            members = self._owners.governed(k := self._frequencies[column])
            voltages = [m for m in members if _is_bus_voltage(self.signals[m])]
            if (dead := absurd[:, column] & _all_zero(values[:, voltages])).any():
                self.note(
                    f"the PMU with {self.signals[k].label} is dead at times (no voltage, absurd frequency); "
                    "its readings then count as missing"
                )
                values[np.ix_(dead, np.array(members))] = np.nan

    def _drop_zeros(self, values: Floats, voltage: int) -> None:
        """Exporters fill a lost frame with zeros. A PMU that measures nothing still reads its own noise."""
        for members in self._owners.around(voltage):
            if not len(rows := np.flatnonzero(np.abs(values[:, voltage]) < _ZERO)):
                return
            parts = [m for m in members if self.signals[m].quantity in PHASOR_PARTS]
            if len(lost := rows[_all_zero(values[np.ix_(rows, np.array(parts))])]):
                self.note(
                    f"the PMU with {self.signals[voltage].label} reads exactly zero at times, as lost frames are "
                    "filled; these count as missing unless --ignore-status is given"
                )
                values[np.ix_(lost, np.array(members))] = np.nan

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
