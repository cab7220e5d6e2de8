"""From the file's columns to polar phasors of the positive sequence, with angles in degrees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gridsleuth.formats.recordings.angles import column_medians
from gridsleuth.formats.recordings.signals import FLAGS, PHASES, POSITIVE, Signal
from gridsleuth.model.arrays import Complexes, Floats
from gridsleuth.model.errors import InputError
from gridsleuth.model.recording import Column, Part, some_of
from gridsleuth.model.units import UNKNOWN

_THIRD = np.exp(2j * np.pi / 3)
_ROTATIONS = {"A": 1 + 0j, "B": _THIRD, "C": _THIRD**2}  # bring each phase into line with phase A
_DEAD_PHASE = 0.05  # of the strongest one's voltage
_IN_LINE = 0.8  # the length of the mean unit phasor, for phases that are 120 degrees apart


@dataclass
class _Group:
    """The signals that measure one thing: their positions, by phase and by part."""

    kind: str  # v, i, p, q or f
    phases: dict[str, dict[str, int]] = field(default_factory=dict)
    rotations: dict[str, complex] = field(default_factory=dict)

    @property
    def members(self) -> list[int]:
        return [k for parts in self.phases.values() for k in parts.values()]

    @property
    def outputs(self) -> str:
        """Which of magnitude and angle every phase gives."""
        given = [set("ma") if set("ri") <= set(parts) else set(parts) for parts in self.phases.values()]
        return "".join(part for part in "ma" if all(part in parts for parts in given))

    def phasor(self, phase: str, values: Floats) -> Complexes:
        parts = {part: values[:, k].astype(float) for part, k in self.phases[phase].items()}
        if "r" in parts and "i" in parts and not ("m" in parts and "a" in parts):
            return np.asarray(parts["r"] + 1j * parts["i"])
        angle = np.radians(parts["a"]) if "a" in self.outputs else np.zeros(len(values))
        return np.asarray(parts.get("m", 1.0) * np.exp(1j * angle))

    def reduce(self, values: Floats) -> list[Floats]:
        if self.kind in "pqf":
            total = values[:, self.members].sum(axis=1)
            return [total / len(self.members) if self.kind == "f" else total]
        turned = [self.phasor(phase, values) * self.rotations.get(phase, 1) for phase in self.phases]
        mean = np.mean(turned, axis=0)
        return [np.abs(mean) if part == "m" else np.degrees(np.angle(mean)) for part in self.outputs]


class Conversion:
    """`sample` holds some rows of the signals, by which phases are checked before they are combined."""

    def __init__(
        self,
        signals: Sequence[Signal],
        sample: Floats,
        keep_phases: bool,
        source: str,
        note: Callable[[str], None],
    ) -> None:
        self.signals, self.source, self.note = signals, source, note
        self.notes: list[str] = []
        self._scales = np.array(
            [signal.scale * (180 / np.pi if signal.unit == "rad" else 1) for signal in signals]
        )
        self._shifts = np.array([signal.shift for signal in signals])
        self._is_scaled = bool((self._scales != 1).any() or self._shifts.any())
        self.columns: list[Column] = []
        self._sources: list[int] = []  # for a derived column, any
        self._derived: list[tuple[int, _Group]] = []
        sample = self._scaled(sample[:: max(len(sample) // 256, 1)])
        groups = [part for group in self._groups(keep_phases) for part in self._checked(group, sample)]
        entries: list[tuple[int, _Group | None]] = [(min(group.members), group) for group in groups]
        entries += [(k, None) for k, signal in enumerate(signals) if not signal.quantity]
        for k, group in sorted(entries, key=lambda entry: entry[0]):
            if group is None:
                self._add_unknown(k)
            else:
                self._add_group(group)
        self._is_identity = self._sources == list(range(len(signals))) and not self._derived

    def _scaled(self, values: Floats) -> Floats:
        return values * self._scales + self._shifts if self._is_scaled else values

    @np.errstate(all="ignore")
    def apply(self, values: Floats) -> Floats:
        values = self._scaled(values)
        if self._is_identity:
            return values
        result = values.take(self._sources, axis=1)
        for first, group in self._derived:
            for k, column in enumerate(group.reduce(values), first):
                result[:, k] = column
        return result

    def _groups(self, keep_phases: bool) -> list[_Group]:
        groups: dict[tuple[object, ...], _Group] = {}
        for k, signal in enumerate(self.signals):
            if not signal.quantity or signal.quantity in FLAGS:
                continue
            kind, part = signal.quantity[0], signal.quantity[1:] or "m"
            key: tuple[object, ...] = (
                (kind, signal.place) if signal.place else (kind, signal.device, signal.stem)
            )
            if keep_phases and not signal.place:
                key += (signal.phase,)
            phase = signal.phase if signal.phase in PHASES else POSITIVE
            while (other := groups.setdefault(key, _Group(kind)).phases.get(phase, {}).get(part)) is not None:
                if signal.place:
                    raise InputError(
                        f"{self.signals[other].label} and {signal.label} are both "
                        f"{replace(signal.place, quantity=signal.quantity)}",
                        "Keep one: give the other the quantity `ignore` in a channel map.",
                        self.source,
                    )
                key += ("again",)
            groups[key].phases.setdefault(phase, {})[part] = k
        return list(groups.values())

    @np.errstate(all="ignore")
    def _checked(self, group: _Group, sample: Floats) -> list[_Group]:
        """The group with only the phases that count, or its phases apart if they do not belong together."""
        first = self.signals[group.members[0]]
        if POSITIVE in group.phases and len(group.phases) > 1:
            own = _Group(group.kind, {POSITIVE: group.phases.pop(POSITIVE)})
            if first.place or self.signals[own.members[0]].phase == POSITIVE:
                self.notes.append(f"used the positive sequence, not the phases {self._labels(group)}")
                return [own]
            return [own, *self._checked(group, sample)]
        if len(group.phases) == 1:
            if first.phase_is_given and "a" in group.outputs and first.phase in PHASES[1:]:
                group.rotations = dict(_ROTATIONS)
            return [group]
        if group.kind in "pqf":
            return [group]
        apart = [_Group(group.kind, {phase: parts}) for phase, parts in group.phases.items()]
        sizes = column_medians(
            np.column_stack([np.abs(group.phasor(phase, sample)) for phase in group.phases])
        )
        is_dead = (sizes < _DEAD_PHASE * sizes.max()) & (group.kind == "v")
        live = _Group(
            group.kind,
            {p: parts for (p, parts), dead in zip(group.phases.items(), is_dead, strict=True) if not dead},
        )
        if not group.outputs or not self._aligns(live, sample, sizes[~is_dead]):
            if first.place:
                raise InputError(
                    f"{self._labels(group)} are mapped to one place, but are not the phases of one phasor",
                    "Correct their bus and phase in the channel map, or keep one and `ignore` the others.",
                    self.source,
                )
            return apart
        for dead in (apart[k] for k in np.flatnonzero(is_dead)):
            self.note(f"{self._labels(dead)} show a dead phase; the others stand for the positive sequence")
        return [live]

    def _aligns(self, group: _Group, sample: Floats, sizes: Floats) -> bool:
        """Finds the phases' rotations."""
        if "a" not in group.outputs:
            return bool(self.signals[group.members[0]].place) or (
                len(sizes) > 1 and group.kind == "v" and sizes.min() > 0.9 * sizes.max()
            )
        phasors = np.array([group.phasor(phase, sample) for phase in group.phases])
        directions = np.exp(1j * np.angle(phasors))
        turns = np.array([_ROTATIONS[phase] for phase in group.phases])[:, None]
        forward, backward = column_medians(
            np.abs([(directions * t).mean(axis=0) for t in (turns, turns.conj())]).T
        )
        group.rotations = dict(_ROTATIONS)
        if backward > _IN_LINE and backward > forward + 0.1:
            group.rotations = {phase: turn.conjugate() for phase, turn in _ROTATIONS.items()}
            self.notes.append(f"the phases of {self._labels(group)} turn in the order A, C, B")
            return True
        # The angles of an open line's currents are noise; a phase that is 120 degrees off is not.
        steady = np.abs(np.nan_to_num(directions[0] / directions[-1]).mean()) > 0.5
        return not (forward < _IN_LINE and steady)

    def _labels(self, group: _Group) -> str:
        return some_of([self.signals[k].label for k in group.members], 3)

    def _parts(self, members: list[int], phased: bool = False) -> tuple[Part, ...]:
        signals = (self.signals[k] for k in members)
        return tuple(Part(s.label, s.quantity, s.phase if phased else "", s.unit) for s in signals)

    def _add(self, source: int, column: Column) -> None:
        self._sources.append(source)
        self.columns.append(replace(column, is_left_out=self.signals[source].is_left_out))

    def _add_unknown(self, k: int) -> None:
        label = self.signals[k].label
        self._add(k, Column(label, "", label, UNKNOWN, parts=self._parts([k])))

    def _add_group(self, group: _Group) -> None:
        first = self.signals[min(group.members)]
        parts = next(iter(group.phases.values()))
        is_polar = (
            len(group.phases) == 1
            and not group.rotations
            and (set("ma") <= set(parts) or set(parts) <= set("ma"))
        )
        if not group.outputs:  # half of a rectangular phasor
            for k in group.members:
                self._add_unknown(k)
            return
        sized = [self.signals[k] for k in group.members if not self.signals[k].quantity.endswith("a")]
        if len(units := {signal.unit for signal in sized} - {UNKNOWN}) > 1:
            raise InputError(
                f"{self._labels(group)} differ in their units", "Give them one unit.", self.source
            )
        unit = min(units, default="" if group.kind == "f" else UNKNOWN)
        if not is_polar:
            self._derived.append((len(self.columns), group))
        for part in group.outputs:
            quantity = group.kind + part if group.kind in "vi" else group.kind
            if is_polar:
                members, name = [parts[part]], self.signals[parts[part]].label
            else:
                members = [
                    k for k in group.members if (self.signals[k].quantity[1:] in ("a", "i")) == (part == "a")
                ]
                name = ":".join(filter(None, (first.device, " ".join((*first.stem, quantity)))))
            column = Column(name, quantity, f"{group.kind}:{first.label}")
            if first.place:
                column = Column.of(replace(first.place, quantity=quantity))
            self._add(
                members[0] if members else group.members[0],
                replace(
                    column,
                    unit="" if part == "a" else unit,
                    parts=self._parts(members, len(group.phases) > 1),
                    inferred=first.origin == "header",
                ),
            )
