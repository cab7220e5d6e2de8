"""The figures that show why an answer was given."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridsleuth.model.arrays import Floats
from gridsleuth.model.channels import Channel
from gridsleuth.model.recording import Column
from gridsleuth.model.results import Evidence, Excerpt
from gridsleuth.tracking.signals import Derotator
from gridsleuth.web.theme import (
    BLUE,
    FAINT,
    INK,
    MUTED,
    SERIES,
    VERMILION,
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

# In the order in which they earn one of a figure's three panels.
QUANTITIES = {
    "va": ("Voltage angle", "degrees"),
    "vm": ("Voltage magnitude", "pu"),
    "im": ("Current", "pu"),
    "p": ("Active power", "MW"),
    "q": ("Reactive power", "Mvar"),
    "ia": ("Current angle", "degrees"),
    "f": ("Frequency", "Hz"),
}
PANELS, MOST_TRACES, MOST_BARS, _MOST_POINTS = 3, 12, 8, 600


def place_name(channel: Channel) -> str:
    if channel.circuit is None:
        return f"bus {channel.bus}"
    far = "gen" if channel.to_bus is None else channel.to_bus
    return f"{channel.bus}→{far}" + f" #{channel.circuit}" * (channel.circuit != "1")


def _panels(channels: Sequence[Channel], sizes: Floats, most: int) -> dict[str, list[int]]:
    """For each quantity that is shown, its channels by falling size. NaN: nothing to show."""
    order = [k for k in np.argsort(-sizes, kind="stable").tolist() if np.isfinite(sizes[k])]
    found = {name: [k for k in order if channels[k].quantity == name][:most] for name in QUANTITIES}
    return dict([(name, members) for name, members in found.items() if members][:PANELS])


def _channels(names: Sequence[str]) -> list[Channel]:
    return [Channel.parse(name) or Channel("", 0) for name in names]


def derotated(excerpt: Excerpt) -> Floats:
    """The readings with the common rotation removed, and angles unwrapped, in the interface's units."""
    derotator = Derotator([Column.of(channel) for channel in _channels(excerpt.channels)])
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


def _spread(heights: Floats, gap: float) -> Floats:
    """Label positions near these heights, and at least `gap` apart."""
    order, steps = np.argsort(heights), gap * np.arange(len(heights))
    lowered, placed = heights[order] - steps, np.empty(len(heights))
    placed[order] = (np.maximum.accumulate(lowered) + np.minimum.accumulate(lowered[::-1])[::-1]) / 2 + steps
    return placed


def traces_figure(excerpt: Excerpt, offset_s: float) -> Figure | None:
    """Each channel's change from its level before the step. Windows that are NaN are not drawn."""
    times, channels = excerpt.frames.offsets - offset_s, _channels(excerpt.channels)
    if not len(times):
        return None
    windows = {
        "before": np.subtract(excerpt.before_s, offset_s),
        "after": np.subtract(excerpt.after_s, offset_s),
    }
    before, after = ((times >= start) & (times <= end) for start, end in windows.values())
    values = derotated(excerpt)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a channel may have no reading
        values -= np.nanmedian(values[before if before.any() else times < 0], axis=0)
        levels = np.nanmedian(values[after if after.any() else times > 0], axis=0)
    if not (panels := _panels(channels, np.abs(levels), MOST_TRACES)):
        return None
    traces, notes, axes = list[Trace](), list[dict[str, Any]](), dict[str, Any]()
    for row, (quantity, members) in enumerate(panels.items()):
        suffix, share = str(row + 1) * (row > 0), 1 / len(panels)
        shown = values[:, members]
        low, high = float(np.nanmin(shown)), float(np.nanmax(shown))
        axes[f"yaxis{suffix}"] = axis(
            "{}<br>change, {}".format(*QUANTITIES[quantity]),
            domain=[max(1 - (row + 1) * share, 0) + 0.04 * (row + 1 < len(panels)), 1 - row * share],
            nticks=6,
        )
        heights = _spread(levels[members[: len(SERIES)]], (high - low) / 8.5)
        for rank, k in reversed(list(enumerate(members))):
            is_named, rows, name = rank < len(SERIES), _thinned(values[:, k]), place_name(channels[k])
            line = {"color": SERIES[rank] if is_named else FAINT, "width": 1.6 if is_named else 0.8}
            trace = scatter(numbers(times[rows]), numbers(values[rows, k]), "lines", name, line=line)
            traces.append(trace | {"yaxis": f"y{suffix}", "showlegend": False})
            if is_named:
                where = {"xref": "paper", "yref": f"y{suffix}", "xanchor": "left"}
                notes.append(label(1, float(heights[rank]), name, SERIES[rank], **where))
    tall, top = {"yref": "paper", "y0": 0, "y1": 1}, {"yref": "paper", "yanchor": "bottom"}
    shapes = [tall | {"type": "line", "x0": 0, "x1": 0, "line": {"color": INK, "width": 1, "dash": "dash"}}]
    notes.append(label(0, 1, "<b>step</b>", **top))
    for name, (start, end) in windows.items():
        if np.isfinite(start):
            shade = {"fillcolor": "rgba(86,180,233,0.16)", "line": {"width": 0}, "layer": "below"}
            shapes.append(tall | shade | {"type": "rect", "x0": float(start), "x1": float(end)})
            notes.append(label(float(start + end) / 2, 1, f"{name} window", MUTED, **top))
    return figure(
        traces,
        70 + 145 * len(panels),
        xaxis=axis("Seconds from the step", anchor=f"y{suffix}", zeroline=False),
        shapes=shapes,
        annotations=notes,
        margin={"l": 70, "r": 100, "t": 24, "b": 8},
        **axes,
    )


def evidence_figure(evidence: Evidence, names: Sequence[str]) -> Figure | None:
    """`names` are the best candidate's and the runner-up's."""
    channels = _channels(evidence.channels)
    sizes = np.fmax.reduce(np.abs([evidence.observed, evidence.predicted]))
    if not (panels := _panels(channels, np.where(np.isnan(evidence.observed), np.nan, sizes), MOST_BARS)):
        return None
    looks = marker("diamond", 11, VERMILION), marker("circle-open", 12, BLUE, BLUE, 2)
    traces, axes = list[Trace](), dict[str, Any]()
    for column, (quantity, members) in enumerate(panels.items()):
        suffix, share = str(column + 1) * (column > 0), 1 / len(panels)
        places = [place_name(channels[k]) for k in members]
        on = {"xaxis": f"x{suffix}", "yaxis": f"y{suffix}", "showlegend": column == 0}
        bars = {"type": "bar", "orientation": "h", "marker": {"color": "#c3cad3"}, "legendgroup": "observed"}
        traces.append(bars | on | {"name": "Observed", "x": numbers(evidence.observed[members]), "y": places})
        predictions = ("Predicted by", evidence.predicted), ("Runner-up,", evidence.runner_up)
        for (role, change), name, look in zip(predictions, names, looks, strict=False):
            if np.isfinite(change).any():
                dots = scatter(numbers(change[members]), places, "markers", f"{role} {name}", marker=look)
                traces.append(dots | on | {"legendgroup": role})
        axes[f"xaxis{suffix}"] = axis(
            "{} change, {}".format(*QUANTITIES[quantity]),
            domain=[column * share + 0.08, min((column + 1) * share, 1)],
            anchor=f"y{suffix}",
            nticks=5,
        )
        axes[f"yaxis{suffix}"] = axis(
            anchor=f"x{suffix}", autorange="reversed", type="category", showgrid=False
        )
    return figure(traces, 110 + 24 * max(map(len, panels.values())), bargap=0.35, **axes)


def timeline_figure(times: Sequence[float], texts: Sequence[Sequence[str]], title: str) -> Figure:
    """Each text is the lines to print at its time. Neighbours stand at different heights."""
    is_roomy, span = len(times) <= 16, (max(times) - min(times)) or 1.0
    tiers = 1 if np.diff(times).min(initial=span) > span / 6 else 3
    heights = [1 + k % tiers for k in range(len(times))]
    lines = [f"<b>{literal(text[0])}</b><br>" + "<br>".join(map(literal, text[1:])) for text in texts]
    stems = scatter(
        [x for time in times for x in (time, time, None)],
        [y for height in heights for y in (0, height - 0.5, None)],
        "lines",
        line={"color": FAINT, "width": 1.5},
        hoverinfo="skip",
    )
    dots = scatter(times, [0] * len(times), "markers", marker=marker("circle", 13, VERMILION))
    return figure(
        [stems, dots | {"hovertext": lines, "hoverinfo": "text", "cliponaxis": False}],
        56 + 52 * tiers,
        xaxis=axis(
            title, range=[min(times) - span / 6, max(times) + span / 6], showgrid=False, zeroline=False
        )
        | {"showline": True, "linecolor": MUTED, "ticks": "outside"}
        | ({"tickvals": list(times)} if is_roomy and all(isinstance(t, int) for t in times) else {}),
        yaxis={"visible": False, "range": [0, tiers + 0.3]},
        annotations=[
            label(time, height - 0.55, text, yanchor="bottom", bgcolor="white")
            for time, height, text in zip(times, heights, lines, strict=True)
            if is_roomy
        ],
    )
