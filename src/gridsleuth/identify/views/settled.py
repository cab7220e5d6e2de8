"""The seconds before a disturbance, against those after the swings have died down."""

import math
from dataclasses import replace

import numpy as np

from gridsleuth.identify.noise.term import Conditions
from gridsleuth.identify.observation import Observation, Span
from gridsleuth.identify.response import Outcome
from gridsleuth.identify.views.view import View
from gridsleuth.identify.windows import Disturbance, Windows, average
from gridsleuth.physics.probes import VA, F
from gridsleuth.physics.responses import FREQUENCY_DROOP
from gridsleuth.physics.rotation import common_rotation


class Settled(View):
    authority = 3

    def spans(self, windows: Windows, disturbance: Disturbance) -> tuple[Span, Span]:
        """Shortened in proportion where another step is near, and longer where frames are slow."""
        tuning, stretch, (start_s, end_s) = windows.tuning, windows.stretch, disturbance.span
        (first_s, last_s), room = tuning.settled_s, tuning.before_share * (start_s - disturbance.quiet_from_s)
        end_s = disturbance.sequel[1] if disturbance.sequel else end_s
        length = min(disturbance.quiet_until_s - end_s, last_s * stretch)
        before = start_s - min(tuning.before_s * stretch, room), start_s
        return before, (end_s + length * first_s / last_s, end_s + length)

    def observe(self, windows: Windows, disturbance: Disturbance) -> Observation:
        tuning, spans = windows.tuning, self.spans(windows, disturbance)
        # A shortened window averages less of the swing away, and begins sooner.
        haste = min(tuning.settled_s[1] / max(spans[1][1] - spans[0][1], 1e-9), tuning.most_haste)
        before, after = windows.mean(*spans[0]), windows.mean(*spans[1], max(haste, 1.0))
        swing = max(haste, 1.0) * _swing(windows, spans[0][1] + tuning.swing_from_s, spans[1][1])
        agitation = tuning.agitation_p * swing, tuning.agitation_q * swing
        turning = math.nan
        if not (windows.probes.quantity == F).any():
            turning = _turning_hz(windows, *spans[1]) - _turning_hz(windows, *spans[0])
        settled = windows.observation(before, after, spans, tuning.settled_weight, agitation)
        return replace(
            settled, shaken=windows.shaken(disturbance), turning_hz=None if math.isnan(turning) else turning
        )

    def side_evidence(
        self, conditions: Conditions, observation: Observation, outcome: Outcome | None
    ) -> float:
        """Frequency is weak evidence for an imbalance, since a model seldom has every governor."""
        quantity, after = conditions.features.sensitivity.probes.quantity, observation.after
        change = observation.turning_hz
        if (
            observation.before is not None
            and (read := (quantity == F) & np.isfinite(after - observation.before) & (after > 1)).any()
        ):
            change = float(np.median((after - observation.before)[read]))
        # Angles that do not turn at all may be against the centre of inertia, which says nothing.
        if change is None or (
            change is observation.turning_hz and abs(change) < conditions.tuning.frequency_noise
        ):
            return 0.0
        predicted, islands = change, conditions.features.sensitivity.metered_islands
        if outcome:
            imbalance = outcome.state[len(outcome.state) - len(conditions.devices.point.slack) :][
                islands
            ].mean()
            predicted = -FREQUENCY_DROOP * conditions.tuning.nominal_hz * float(imbalance)
        variance = conditions.tuning.frequency_noise**2 + predicted**2
        misfit = (change - predicted) ** 2 / variance
        return -0.5 * math.log(variance) - 2 * math.log1p(misfit / 3)  # Student's t, 3 degrees of freedom


def _turning_hz(windows: Windows, start_s: float, end_s: float) -> float:
    """How fast the voltages turn together. NaN where that is unknown, as against a reference bus."""
    frames = windows.raw(start_s, end_s)
    angles = np.radians(frames.values[:, windows.probes.quantity == VA])
    is_referred = angles.size and (np.fmax.reduce(np.abs(angles)) < 1e-9).any()
    if len(angles) < 5 or not angles.size or is_referred or windows.frame_s > 0.25:
        return math.nan
    return common_rotation(np.diff(angles, axis=0).ravel()) / (2 * math.pi * windows.frame_s)


def _swing(windows: Windows, start_s: float, end_s: float) -> float:
    """The root mean square of the voltages' movement about their mean, less their noise."""
    values = windows.history.between(start_s, end_s).values[:, windows.probes.quantity <= VA]
    if len(values) < 5:
        return 0.0
    present = windows.tuning.least_present
    spread = average((values - average(values, present)[0]) ** 2, present)[0]
    noise = average(np.diff(values, 2, axis=0) ** 2 / 6, present / 3)[0]
    return float(np.sqrt(max(np.nansum(spread - noise), 0.0) / max(np.isfinite(spread).sum(), 1)))


SETTLED = Settled()
