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
        settled = windows.observation(before, after, spans, tuning.settled_weight, agitation)
        return replace(settled, shaken=windows.shaken(disturbance))

    def side_evidence(self, conditions: Conditions, observation: Observation, outcome: Outcome) -> float:
        """Frequency is weak evidence for an imbalance, since a model seldom has every governor."""
        if observation.before is None:
            return 0.0
        change, after = observation.after - observation.before, observation.after
        channels = (conditions.features.sensitivity.probes.quantity == F) & np.isfinite(change) & (after > 1)
        if not channels.any():
            return 0.0
        predicted = float(np.nan_to_num(-FREQUENCY_DROOP * (after * outcome.readings)[channels]).mean())
        variance = conditions.tuning.frequency_noise**2 + predicted**2
        misfit = (float(np.median(change[channels])) - predicted) ** 2 / variance
        return -0.5 * math.log(variance) - 2 * math.log1p(misfit / 3)  # Student's t, 3 degrees of freedom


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
