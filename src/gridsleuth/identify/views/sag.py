"""The fault itself: the jump circuit with a shunt of unknown size. It tells where, and not what happens next.

PMUs filter a short dip differently, but all keep its area, so the observation is that area over the duration. The
circuit is linear in complex phasors and not in magnitudes and angles, so `after` holds the change scaled far down.
"""

import numpy as np

from gridsleuth.identify.noise.branches import BranchParameters
from gridsleuth.identify.noise.reactances import Reactances
from gridsleuth.identify.noise.rotation import FreeRotation
from gridsleuth.identify.observation import Observation
from gridsleuth.identify.views.view import View
from gridsleuth.identify.windows import Disturbance, Windows, average
from gridsleuth.model.arrays import Complexes, Floats
from gridsleuth.model.recording import Frames
from gridsleuth.physics.probes import IA, IM, VA, VM, Probes
from gridsleuth.physics.rotation import common_rotation
from gridsleuth.settings import Settings

SCALE = 1e-3


class Sag(View):
    locates, noise = True, (FreeRotation(), Reactances(), BranchParameters())

    def response(self, settings: Settings) -> str:
        return "jump"

    def observe(self, windows: Windows, disturbance: Disturbance) -> Observation | None:
        tuning = windows.tuning
        probes = windows.probes
        start_s, end_s = disturbance.span
        seconds = disturbance.fault_s
        before_s, after_s = (count * windows.sample_s for count in tuning.jump_samples)
        first_s = max(start_s - before_s, disturbance.quiet_from_s)
        frames = windows.raw(first_s, min(end_s + after_s, disturbance.first_until_s))
        offsets = frames.offsets
        earlier, during, later = offsets <= start_s, (offsets > start_s) & (offsets < end_s), offsets >= end_s
        if not seconds or earlier.sum() < 4 or not (during.any() and later.any()):
            return None
        phasors = _phasors(probes, frames, int(earlier.sum()))
        (level, count), left = (_mean(phasors[rows]) for rows in (earlier, later))
        # What the clearing leaves behind is there from the clearing on.
        area = np.trapezoid(
            (phasors - level)[offsets >= offsets[earlier][-1]][: during.sum() + 2], dx=windows.frame_s, axis=0
        )
        change = (area - (left[0] - level) * max(end_s - disturbance.offset_s, 0.0)) / seconds
        noise = windows.noise(windows.signals(first_s, start_s))
        variance = noise * during.sum() * (windows.frame_s / seconds) ** 2 * (1 + during.sum() / count)
        before, after = (_readings(probes, one) for one in (level, level + SCALE * change))
        spans = (first_s, start_s), (start_s, end_s)
        return Observation(
            before,
            after,
            tuning.sag_weight,
            np.nan_to_num(variance, nan=1.0),
            spans=spans,
            seconds=(seconds, windows.frame_s),
        )


def _mean(phasors: Complexes) -> tuple[Complexes, Floats]:
    real, count = average(phasors.real)
    return np.asarray(real + 1j * average(phasors.imag)[0]), count


def _phasors(probes: Probes, frames: Frames, steady: int) -> Complexes:
    """Both columns of a phasor hold it, less the turning of the first `steady` frames. Powers are left out."""
    values, is_angle = frames.values / probes.to_file_units, np.isin(probes.quantity, (VA, IA))
    witnesses = probes.quantity == (VA if (probes.quantity == VA).any() else IA)
    turns = np.diff(values[:steady, witnesses], axis=0)
    rate = common_rotation(turns.ravel()) / np.diff(frames.offsets[:steady]).mean()
    phasors = np.where(
        is_angle, np.exp(1j * (values - rate * (frames.offsets - frames.offsets[0])[:, None])), values
    )
    whole = np.flatnonzero(probes.magnitude_of >= 0)
    phasors[:, whole] = phasors[:, probes.magnitude_of[whole]] = (
        phasors[:, whole] * values[:, probes.magnitude_of[whole]]
    )
    return np.where(np.isin(probes.quantity, (VM, VA, IM, IA)), phasors, complex(np.nan, np.nan))


def _readings(probes: Probes, phasors: Complexes) -> Floats:
    return np.where(np.isin(probes.quantity, (VA, IA)), np.angle(phasors), np.abs(phasors))


SAG = Sag()
