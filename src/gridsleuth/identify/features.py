"""The change between two readings, in a form that is nearly linear in the injections.

Voltages change in magnitude and angle. A current changes in the complex plane, so that an open line's noisy
angle does no harm. It is read against a reference angle of its own PMU, and that angle's change is added back
to first order. A common rotation of any size then moves every row along one straight line, `Rows.spin`.
"""

import numpy as np

from gridsleuth.model.arrays import Bools, Floats, Ints
from gridsleuth.physics.balance import fill_phasors, wrap_one
from gridsleuth.physics.probes import IA, IM, VA, VM, Probes
from gridsleuth.physics.rotation import common_rotation
from gridsleuth.physics.sensitivity import Sensitivity
from gridsleuth.sparse.compiler import helper, kernel

COLLAPSED = 0.1  # pu; the angle of a smaller voltage is noise


def valid_channels(sensitivity: Sensitivity, before: Floats, after: Floats) -> Bools:
    probes = sensitivity.probes
    valid = sensitivity.usable & np.isfinite(before + after)
    dark = (probes.quantity == VM) & (np.fmin(before, after) < COLLAPSED)
    if dark.any():
        valid &= ~((probes.magnitude_of >= 0) & dark[probes.magnitude_of])
    return valid


def _both_valid(probes: Probes, valid: Bools) -> tuple[Ints, Ints]:
    magnitudes, angles = probes.currents
    whole = valid[magnitudes] & valid[angles]
    return magnitudes[whole], angles[whole]


class Features:
    """The layout for one set of valid channels. The others' rows are always zero."""

    def __init__(self, sensitivity: Sensitivity, valid: Bools) -> None:
        self.sensitivity, self.valid = sensitivity, valid
        probes, rows, base = sensitivity.probes, sensitivity.rows, sensitivity.base
        self.count = int(valid.sum())
        self.is_angle = (probes.quantity == VA) | (probes.quantity == IA)
        self.is_current = (probes.quantity == IM) | (probes.quantity == IA)
        self.is_flow = probes.quantity >= IM  # currents and powers
        self.has_flows = bool((self.is_flow & valid).any())
        self.scale = np.where(probes.quantity == IA, rows.size, 1.0)
        self.along, self.across = _both_valid(probes, valid)
        self.paired = np.zeros(len(valid), bool)
        self.paired[self.along] = self.paired[self.across] = True
        self.anchors = self._anchors()
        self.reference = self._references()
        own_angle = sensitivity.flow.x[2 * rows.own[self.across]]
        reference_angle = np.nan_to_num(base[self.reference])
        self.frame = np.where(rows.size[self.across] > 0, base[self.across], own_angle) - reference_angle
        self.turns = rows.spin * valid * (sensitivity.island == sensitivity.metered_islands[:, None])

    def _anchors(self) -> list[Ints]:
        """Per island, the channels that show its common angle: voltages, or else the largest current."""
        quantity, anchors = self.sensitivity.probes.quantity, []
        for island in self.sensitivity.metered_islands:
            here = self.valid & (self.sensitivity.island == island)
            voltages = np.flatnonzero(here & (quantity == VA))
            currents = np.flatnonzero(here & (quantity == IA))
            anchors.append(voltages if len(voltages) else currents[np.argsort(-self.scale[currents])[:1]])
        return anchors

    def _references(self) -> Ints:
        sensitivity = self.sensitivity
        at_bus = np.full(sensitivity.buses, -1)
        for island, anchors in zip(sensitivity.metered_islands, self.anchors, strict=True):
            if len(anchors):
                at_bus[sensitivity.flow.island[: sensitivity.buses] == island] = anchors[0]
                at_bus[sensitivity.rows.own[anchors]] = anchors
        nearest = sensitivity.probes.voltage_angle_of[self.across]  # another bay may open, or part from it
        found = np.where(
            (nearest >= 0) & self.valid[nearest], nearest, at_bus[sensitivity.rows.own[self.across]]
        )
        return np.where(found >= 0, found, self.across)

    def rotation(self, before: Floats, after: Floats) -> Floats:
        """Each angle's part of the common rotation, roughly; the fit leaves the rest free."""
        turn = np.zeros(len(before))
        for island, anchors in zip(self.sensitivity.metered_islands, self.anchors, strict=True):
            here = self.is_angle & (self.sensitivity.island == island)
            turn[here] = common_rotation(after[anchors] - before[anchors])
        return turn

    def change(self, before: Floats, after: Floats) -> Floats:
        """`after` may have a row per event. A predicted angle of NaN (a dark bus) is as wrong as can be."""
        out = np.empty(after.shape)
        pairs = (self.along, self.across, self.reference, self.frame)
        _changes(
            before, np.atleast_2d(after), self.valid, self.is_angle, self.scale, *pairs, np.atleast_2d(out)
        )
        return out

    def in_readings(self, small: Floats, readings: Floats) -> Floats:
        """A small change in the units of these readings, near them. NaN for the angle of a current of nothing."""
        out, sizes = small / np.where(self.scale > 0, self.scale, np.nan), readings[self.along]
        turned = (small[self.along] + 1j * small[self.across]) * np.exp(
            -1j * (readings[self.across] - readings[self.reference] - self.frame)
        )
        out[self.along] = turned.real
        out[self.across] = turned.imag / np.where(sizes > np.abs(turned), sizes, np.nan)
        return np.asarray(out)

    def phasor_sizes(self, values: Floats) -> Floats:
        """|values|, with both rows of a current taking the length of its phasor."""
        sizes = np.abs(values)
        sizes[self.along] = sizes[self.across] = np.hypot(values[self.along], values[self.across])
        return sizes

    def local(self, change: Floats) -> Floats:
        """A change without the rotation that each current shares with its reference angle."""
        local = change.copy()
        local[self.across] -= (
            self.scale[self.across] * change[self.reference] / np.maximum(self.scale[self.reference], 1e-9)
        )
        return local


@helper
def _turn(angle: float) -> float:
    return np.pi if np.isnan(angle) else wrap_one(angle)


@kernel
def _changes(
    before: Floats,
    afters: Floats,
    valid: Bools,
    is_angle: Bools,
    scale: Floats,
    along: Ints,
    across: Ints,
    reference: Ints,
    frame: Floats,
    out: Floats,
) -> None:
    polar, currents = np.empty(2 * len(along)), np.empty((2, len(along)), np.complex128)
    for event in range(-1, len(afters)):
        after = afters[event] if event >= 0 else before
        for k in range(len(along)):
            angle = after[across[k]] - after[reference[k]] - frame[k]
            polar[2 * k], polar[2 * k + 1] = 0.0 if np.isnan(angle) else angle, after[along[k]]
        fill_phasors(polar, currents[min(event + 1, 1)])
        if event < 0:
            continue
        for k in range(len(before)):
            change = after[k] - before[k]
            out[event, k] = 0.0 if not valid[k] else _turn(change) * scale[k] if is_angle[k] else change
        for k in range(len(along)):
            moved, turned = currents[1, k] - currents[0, k], _turn(after[reference[k]] - before[reference[k]])
            out[event, along[k]], out[event, across[k]] = moved.real, moved.imag + scale[across[k]] * turned
