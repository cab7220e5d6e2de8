"""The first frames after a switching, against the line that the frames before it were following."""

from dataclasses import replace

import numpy as np

from gridsleuth.identify.observation import Observation, Span
from gridsleuth.identify.views.view import View
from gridsleuth.identify.windows import Disturbance, Mean, Windows, average
from gridsleuth.model.arrays import Floats
from gridsleuth.model.recording import Frames
from gridsleuth.settings import Settings


class Jump(View):
    authority = 1

    def response(self, settings: Settings) -> str:
        return "jump"

    def shows(self, lasts: bool) -> bool:
        return True

    def observe(self, windows: Windows, disturbance: Disturbance) -> Observation | None:
        tuning, (start_s, end_s), quiet_from_s = windows.tuning, disturbance.span, disturbance.quiet_from_s
        before_s, after_s = ((count - 0.5) * windows.sample_s for count in tuning.jump_samples)
        spans: tuple[Span, Span] = (
            (max(start_s - before_s, quiet_from_s), start_s),
            (end_s, min(end_s + after_s, disturbance.first_until_s)),
        )
        earlier, first = (windows.signals(*span) for span in spans)
        too_slow = windows.sample_s > tuning.steps.slowest_jump_s
        if (
            disturbance.gap
            or too_slow
            or len(earlier.offsets) < tuning.steps.fewest
            or not len(first.offsets)
        ):
            return None
        noise = windows.noise(windows.signals(max(start_s - tuning.before_s, quiet_from_s), start_s))
        level, count = average(first.values, tuning.least_present)
        before = extrapolated(earlier, first.offsets.mean(), noise, tuning.least_trend, tuning.line_slack)
        after = Mean(level, noise / count)
        weight = tuning.jump_weight_after_fault if disturbance.fault else tuning.jump_weight
        return replace(windows.observation(before, after, spans, weight), shaken=windows.shaken(disturbance))


def extrapolated(frames: Frames, to_s: float, noise: Floats, least_trend: float, slack: float) -> Mean:
    """A straight line through the frames, at another time. What the line misses counts as error."""
    there, t = ~np.isnan(frames.values), frames.offsets[:, None] - to_s
    mean, count = average(frames.values, 0.5)
    centre = (there * t).sum(axis=0) / np.maximum(there.sum(axis=0), 1)
    spread = (there * (t - centre) ** 2).sum(axis=0) + 1e-12
    slope = np.nansum((t - centre) * (frames.values - mean), axis=0) / spread
    slope *= slope**2 > least_trend**2 * noise / spread  # a trend within so many σ is not worth its variance
    residuals = frames.values - mean - slope * (t - centre)
    misfit = np.nansum(residuals**2, axis=0) / np.maximum(there.sum(axis=0) - 2, 1)
    variance = (
        noise / count + (slope != 0) * noise * centre**2 / spread + np.maximum(misfit - slack * noise, 0.0)
    )
    return Mean(mean - slope * centre, variance)


JUMP = Jump()
