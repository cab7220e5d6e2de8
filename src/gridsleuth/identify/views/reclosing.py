"""The step at which a line closes again. Read backwards it is the opening once more, with no fault in the way.

The grid still swings. A line through each side, taken to the step, is bent the same way, so the bend cancels.
"""

from dataclasses import replace

import numpy as np

from gridsleuth.identify.observation import Observation, Span
from gridsleuth.identify.views.jump import Jump, extrapolated
from gridsleuth.identify.windows import Disturbance, Windows
from gridsleuth.physics.probes import VA


class Reclosing(Jump):
    authority = 0

    def shows(self, lasts: bool) -> bool:
        return not lasts

    def observe(self, windows: Windows, disturbance: Disturbance) -> Observation | None:
        tuning, (calm_s, opened_s) = windows.tuning, disturbance.span
        if disturbance.reclosing is None or windows.sample_s > tuning.steps.slowest_jump_s:
            return None
        start_s, end_s = disturbance.reclosing
        side_s = min(
            (tuning.reclosing_samples - 0.5) * windows.sample_s,
            start_s - opened_s,
            disturbance.quiet_until_s - end_s,
        )
        spans: tuple[Span, Span] = (end_s, end_s + side_s), (start_s - side_s, start_s)
        sides = [windows.signals(*span) for span in spans]
        if min(len(side.offsets) for side in sides) < 3:
            return None
        noise = windows.noise(
            windows.signals(max(calm_s - tuning.before_s, disturbance.quiet_from_s), calm_s)
        )
        closed, opened = (extrapolated(side, 0.5 * (start_s + end_s), noise, 0.0) for side in sides)
        # How far the voltages move over such a side says how hard the machines swing.
        moves = np.array([side.values[-1] - side.values[0] for side in sides])[
            :, windows.probes.quantity <= VA
        ]
        swing = (
            tuning.reclosing_agitation * float(np.sqrt(np.mean(np.nan_to_num(moves) ** 2)))
            if moves.size
            else 0.0
        )
        opening = windows.observation(closed, opened, spans, tuning.reclosing_weight, (swing, swing))
        return replace(opening, seconds=(disturbance.dead_time_s, windows.frame_s))


RECLOSING = Reclosing()
