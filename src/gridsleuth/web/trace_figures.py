"""The readings around a disturbance, against time."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridsleuth.events.reclose import LONGEST_DEAD_TIME_S
from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.model.recording import Column
from gridsleuth.model.results import Excerpt
from gridsleuth.tracking.signals import Derotator
from gridsleuth.web.event_figures import QUANTITIES, channels_of, largest_of_each, place_names
from gridsleuth.web.theme import (
    FAINT,
    INK,
    MUTED,
    SERIES,
    Figure,
    Trace,
    axis,
    figure,
    label,
    literal,
    marker,
    numbers,
    scatter,
)

MOST_TRACES, _MOST_POINTS = 12, 600
_CLEAR = 4.0  # a step, over the channel's standard deviation before it
_SMEAR_S = 0.08  # how far a PMU's filter spreads an edge
_LEAD_S = 0.3  # shown before a fault, and after the latest reclosing
_WINDOW, _FAULT, _DEAD = "rgba(86,180,233,0.16)", "rgba(240,228,66,0.55)", "rgba(137,147,161,0.16)"


def derotated(excerpt: Excerpt) -> Floats:
    """The readings with the common rotation removed, and angles unwrapped, in the interface's units."""
    derotator = Derotator([Column.of(channel) for channel in channels_of(excerpt.channels)])
    signals, values = derotator(excerpt.frames).values, excerpt.frames.values.astype(float)
    values[:, derotator.angles] = np.degrees(signals[:, derotator.angles])
    planar, real = derotator.angles[derotator.planar], derotator.magnitudes[derotator.planar]
    values[:, planar] = np.degrees(np.arctan2(signals[:, planar], signals[:, real]))
    return values


def _thinned(values: Floats) -> Any:
    """The rows to draw: the lowest and highest of each stretch, so that no spike is lost."""
    if len(values) <= _MOST_POINTS:
        return slice(None)
    filled = np.nan_to_num(values)
    stretches = np.array_split(np.arange(len(values)), _MOST_POINTS // 2)
    return np.unique([rows[pick(filled[rows])] for rows in stretches for pick in (np.argmin, np.argmax)])


def _spread(heights: Floats, low: float, high: float) -> Floats:
    """Label positions near these heights, a line of text apart, within a panel's range."""
    order, steps = np.argsort(heights), (high - low) / 8.5 * np.arange(len(heights))
    lowered, placed = heights[order] - steps, np.empty(len(heights))
    level = (np.maximum.accumulate(lowered) + np.minimum.accumulate(lowered[::-1])[::-1]) / 2
    placed[order] = np.clip(level, low, high - steps[-1]) + steps
    return placed


def _series(names: Sequence[str], given: dict[str, int]) -> list[int]:
    """Positions in `SERIES`. A place keeps the one that it was given in an earlier panel."""
    kept = {given[name]: name for name in reversed(names) if name in given}
    own = {name: position for position, name in kept.items()}
    free = sorted(set(range(len(SERIES))) - set(kept), key=lambda position: position in given.values())
    own |= zip([name for name in names if name not in own], free, strict=False)
    given |= own
    return [own[name] for name in names]


def _stacked(
    times: Floats, values: Floats, names: Sequence[str], panels: Mapping[str, Sequence[int]], scaled: Bools
) -> Figure:
    """A panel for each title, of those columns. The `scaled` frames set the ranges."""
    given, ends = dict[str, int](), _median(values[-max(len(times) // 20, 1) :])
    traces, notes, axes = list[Trace](), list[dict[str, Any]](), dict[str, Any]()
    for row, (title, members) in enumerate(panels.items()):
        suffix, share = str(row + 1) * (row > 0), 1 / len(panels)
        shown = values[scaled][:, members]
        low, high = float(np.nanmin(shown)), float(np.nanmax(shown))
        axes[f"yaxis{suffix}"] = axis(
            title,
            domain=[max(1 - (row + 1) * share, 0) + 0.04 * (row + 1 < len(panels)), 1 - row * share],
            nticks=6,
        ) | ({} if scaled.all() else {"range": numbers([1.1 * low - 0.1 * high, 1.1 * high - 0.1 * low])})
        named = members[: len(SERIES)]
        last = np.where(np.isnan(ends[named]), _median(shown)[: len(named)], ends[named])
        heights = _spread(last, low, high)
        looks = [SERIES[position] for position in _series([names[k] for k in named], given)]
        for rank, k in reversed(list(enumerate(members))):
            rows, on = _thinned(values[:, k]), {"yaxis": f"y{suffix}", "showlegend": False}
            x, y = numbers(times[rows]), numbers(values[rows, k])
            if k not in named:
                traces.append(scatter(x, y, "lines", names[k], line={"color": FAINT, "width": 0.8}) | on)
                continue
            colour, symbol, glyph = looks[rank]
            some = slice(len(x) * (12 + rank) // 24, len(x) * 23 // 24, max(len(x) // 4, 1))
            dots = {"marker": marker(symbol, 12 if "triangle" in symbol else 9, colour), "hoverinfo": "skip"}
            traces.append(scatter(x, y, "lines", names[k], line={"color": colour, "width": 1.5}) | on)
            traces.append(scatter(x[some], y[some], "markers", **dots) | on)
            text = f'<span style="color:{colour}">{glyph}</span> {literal(names[k])}'
            notes.append(
                label(1, float(heights[rank]), text, xref="paper", yref=f"y{suffix}", xanchor="left")
            )
    return figure(
        traces,
        110 + 135 * len(panels),
        xaxis=axis(
            "Seconds from the step", anchor=f"y{suffix}", zeroline=False, range=numbers(times[[0, -1]])
        ),
        shapes=[],
        annotations=notes,
        margin={"l": 70, "r": 36 + 7 * max(map(len, given)), "t": 24, "b": 8},
        **axes,
    )


def _median(values: Floats) -> Floats:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a channel may have no reading
        return np.asarray(np.nanmedian(values, axis=0))


def _add_label(plot: Figure, time: float, text: str, colour: str, side: str) -> None:
    plot["layout"]["annotations"].append(
        label(time, 1, text, colour, yref="paper", yanchor="bottom", xanchor=side)
    )


def _add_instant(plot: Figure, time: float, text: str, side: str) -> None:
    line = {"type": "line", "x0": time, "x1": time, "line": {"color": INK, "width": 1, "dash": "dash"}}
    plot["layout"]["shapes"].append(line | {"yref": "paper", "y0": 0, "y1": 1})
    _add_label(plot, time, f"<b>{text}</b>", INK, side)


def _add_span(plot: Figure, start: float, end: float, colour: str) -> None:
    shade = {"type": "rect", "fillcolor": colour, "line": {"width": 0}, "layer": "below"}
    plot["layout"]["shapes"].append(shade | {"x0": start, "x1": end, "yref": "paper", "y0": 0, "y1": 1})


def _switched_s(times: Floats) -> float:
    """The step's time is that of the first frame after the switching, which lies up to a frame earlier."""
    return -float(np.median(np.diff(times))) / 2 if len(times) > 1 else 0.0


def traces_figure(
    excerpt: Excerpt, offset_s: float, fault_s: float | None = None, dead_s: float | None = None
) -> Figure | None:
    """Each channel's change from its level before the step.

    A fault of `fault_s` ends at the step, and runs off the scale. A reclosing follows `dead_s` later.
    """
    times, channels = excerpt.frames.offsets - offset_s, channels_of(excerpt.channels)
    if not len(times):
        return None
    windows = {
        "before": np.subtract(excerpt.before_s, offset_s).tolist(),
        "after": np.subtract(excerpt.after_s, offset_s).tolist(),
    }
    before, after = ((times >= start) & (times <= end) for start, end in windows.values())
    before = before if before.any() else times < 0
    after = (times > _SMEAR_S) & (times < dead_s - _SMEAR_S) if dead_s else after
    values = derotated(excerpt)
    values -= _median(values[before])
    levels = _median(values[after if after.any() else times > 0])
    wander = np.maximum(1.48 * _median(np.abs(values[before])), 1e-6)
    clarity = np.abs(levels) / wander
    sizes = np.abs(levels) * np.minimum(clarity / _CLEAR, 1) ** 2
    if not (panels := largest_of_each(channels, sizes, MOST_TRACES)):
        return None
    # A quantity that shows only noise and drift is left out, unless it swung or none shows more.
    is_telling = (clarity > _CLEAR) | (np.fmax.reduce(np.abs(values), axis=0) > 3 * _CLEAR * wander)
    panels = {
        quantity: members for quantity, members in panels.items() if is_telling[members].any()
    } or panels
    titled = {"{}<br>change, {}".format(*QUANTITIES[quantity]): rows for quantity, rows in panels.items()}
    scaled = (times < -fault_s - _SMEAR_S) | (times > _SMEAR_S) if fault_s else np.full(len(times), True)
    plot = _stacked(times, values, place_names(channels), titled, scaled | before)
    _add_instant(plot, 0, "fault" if fault_s else "step", "right" if dead_s else "center")
    for name, (start, end) in windows.items():
        _add_span(plot, start, end, _WINDOW)
        _add_label(plot, (start + end) / 2, f"{name} window", MUTED, "center")
    if fault_s:
        _add_span(plot, _switched_s(times) - fault_s, _switched_s(times), _FAULT)
    if dead_s:
        _add_instant(plot, dead_s, "reclosed", "left")
    return plot


def fault_figure(
    excerpt: Excerpt, offset_s: float, fault_s: float | None, dead_s: float | None
) -> Figure | None:
    """The deepest sags and the most changed currents as they were read, for as long as a reclosing may take."""
    times, channels = excerpt.frames.offsets - offset_s, channels_of(excerpt.channels)
    opened_s = _switched_s(times)
    struck_s = opened_s - (fault_s or 0.0)
    rows = (times >= struck_s - _LEAD_S) & (times <= LONGEST_DEAD_TIME_S + _LEAD_S)
    times, values = times[rows], excerpt.frames.values[rows].astype(float)
    during = (times >= struck_s) & (times <= (dead_s or _SMEAR_S))
    if not during.any():
        return None
    changes = np.fmax.reduce(np.abs(values[during] - _median(values[times < struck_s - _SMEAR_S])), axis=0)
    is_magnitude = np.isin([channel.quantity for channel in channels], ("vm", "im"))
    if not (panels := largest_of_each(channels, np.where(is_magnitude, changes, np.nan), len(SERIES))):
        return None
    titled = {"{},<br>{}".format(*QUANTITIES[quantity]): members for quantity, members in panels.items()}
    plot = _stacked(times, values, place_names(channels), titled, np.full(len(times), True))
    if fault_s:
        _add_span(plot, struck_s, opened_s, _FAULT)
        _add_label(plot, opened_s, f"<b>fault, {1e3 * fault_s:.0f} ms</b>", INK, "right")
    if dead_s:
        _add_span(plot, opened_s, opened_s + dead_s, _DEAD)
        _add_instant(plot, opened_s + dead_s, f"reclosed after {dead_s:.2f} s", "left")
    return plot
