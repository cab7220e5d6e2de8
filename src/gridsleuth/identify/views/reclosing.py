"""The step at which a line closes again. Read backwards it is the opening once more, with no fault in the way.

The grid still swings. A line through each side, taken to the step, is bent the same way, so the bend cancels.
"""

import math
from dataclasses import replace

import numpy as np

from gridsleuth.identify.observation import Observation, Span
from gridsleuth.identify.views.jump import Jump, extrapolated
from gridsleuth.identify.windows import Disturbance, Mean, Windows


class Reclosing(Jump):
    authority = 0

    def shows(self, lasts: bool) -> bool:
        return not lasts

    def observe(self, windows: Windows, disturbance: Disturbance) -> Observation | None:
        tuning, (calm_s, opened_s) = windows.tuning, disturbance.span
        if disturbance.reclosing is None or windows.sample_s > tuning.steps.slowest_jump_s:
            return None
        (start_s, end_s), until_s = disturbance.reclosing, disturbance.quiet_until_s
        side_s = min((tuning.reclosing_samples - 0.5) * windows.sample_s, start_s - opened_s, until_s - end_s)
        noise = windows.noise(
            windows.signals(max(calm_s - tuning.before_s, disturbance.quiet_from_s), calm_s)
        )

        def spans(shift_s: float) -> tuple[Span, Span]:
            return (end_s + shift_s, end_s + shift_s + side_s), (
                start_s + shift_s - side_s,
                start_s + shift_s,
            )

        def sides(shift_s: float) -> list[Mean]:
            frames = [windows.signals(*span) for span in spans(shift_s)]
            middle_s = 0.5 * (start_s + end_s) + shift_s
            return [
                extrapolated(one, middle_s, noise, 0.0, tuning.line_slack)
                for one in frames
                if len(one.offsets) >= 3
            ]

        if len(found := sides(0.0)) < 2:
            return None
        # The same difference at instants nearby, where nothing switches, shows what the ringdown alone does.
        clear = math.ceil((end_s - start_s + side_s) / windows.sample_s)
        shifts = [
            sign * (clear + 3 * k) * windows.sample_s
            for k in range(tuning.false_step_count)
            for sign in (-1, 1)
        ]
        shifts = [one for one in shifts if opened_s <= spans(one)[1][0] and spans(one)[0][1] <= until_s]
        pairs = [pair for shift_s in shifts[: tuning.false_step_count] if len(pair := sides(shift_s)) == 2]
        scale = tuning.false_steps / math.sqrt(max(len(pairs), 1))
        doubts = tuple(scale * np.nan_to_num(one.level - other.level) for one, other in pairs)
        opening = windows.observation(
            found[0], Mean(found[1].level, found[1].variance, doubts), spans(0.0), tuning.reclosing_weight
        )
        return replace(opening, seconds=(disturbance.dead_time_s, windows.frame_s))


RECLOSING = Reclosing()
