"""The figures that show why an answer was given."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridsleuth.model.arrays import Floats
from gridsleuth.model.channels import Channel
from gridsleuth.model.checks import Residuals
from gridsleuth.model.results import Evidence
from gridsleuth.web.theme import (
    BLUE,
    FAINT,
    MUTED,
    VERMILION,
    Figure,
    Trace,
    axis,
    clipped,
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
_LEAST_SPAN = {"va": 0.2, "vm": 0.003, "im": 0.02}  # of an axis, so that a negligible change looks it
PANELS, MOST_BARS = 3, 8
_FORESEEN = 0.25  # of the largest change in a quantity
_BAR = "#c3cad3"


def place_names(channels: Sequence[Channel]) -> list[str]:
    """A circuit's id is given only where it tells circuits apart."""
    parallel = {(one.bus, one.to_bus) for one in channels if one.circuit not in (None, "1")}
    return [
        f"bus {one.bus}"
        if one.circuit is None
        else f"{one.bus}→{'gen' if one.to_bus is None else one.to_bus}"
        + f" #{one.circuit}" * ((one.bus, one.to_bus) in parallel)
        for one in channels
    ]


def largest_of_each(channels: Sequence[Channel], sizes: Floats, most: int) -> dict[str, list[int]]:
    """For each quantity that is shown, its channels by falling size. NaN: nothing to show."""
    order = [k for k in np.argsort(-sizes, kind="stable").tolist() if np.isfinite(sizes[k])]
    found = {name: [k for k in order if channels[k].quantity == name][:most] for name in QUANTITIES}
    return dict([(name, members) for name, members in found.items() if members][:PANELS])


def channels_of(names: Sequence[str]) -> list[Channel]:
    return [Channel.parse(name) or Channel("", 0) for name in names]


def _evidence_panels(evidence: Evidence) -> dict[str, list[int]]:
    sizes = np.fmax.reduce(np.abs([evidence.observed, evidence.predicted]))
    return largest_of_each(
        channels_of(evidence.channels), np.where(np.isnan(evidence.observed), np.nan, sizes), MOST_BARS
    )


def _span(values: Floats, least: float) -> list[float | None]:
    """An axis's range: the values and zero, with a margin."""
    low, high = np.nanmin(values, initial=0), np.nanmax(values, initial=0)
    margin = max(0.07 * (high - low), (least - (high - low)) / 2)
    return numbers([low - margin, high + margin])


def drowned(evidence: Evidence) -> list[str]:
    """The quantities in which neither candidate predicts much of what was seen; none if that is all of them."""
    panels, foreseen = _evidence_panels(evidence), np.fmax(abs(evidence.predicted), abs(evidence.runner_up))
    faint = [
        quantity
        for quantity, members in panels.items()
        if foreseen[members].max() < _FORESEEN * np.abs(evidence.observed[members]).max()
    ]
    return faint if len(faint) < len(panels) else []


def _bars(name: str, colour: str) -> Trace:
    return {"type": "bar", "orientation": "h", "name": literal(name), "marker": {"color": colour}}


def _side_by_side(
    channels: Sequence[str], panels: dict[str, list[int]], series: Sequence[tuple[Trace, Floats]], what: str
) -> Figure:
    """A panel for each quantity and a row for each channel. A series is a trace's look, and its values."""
    traces, axes, every_place = list[Trace](), dict[str, Any](), place_names(channels_of(channels))
    rows = max(map(len, panels.values()))
    for column, (quantity, members) in enumerate(panels.items()):
        suffix, share = str(column + 1) * (column > 0), 1 / len(panels)
        places = [every_place[k] for k in members]
        on = {"xaxis": f"x{suffix}", "yaxis": f"y{suffix}", "showlegend": column == 0, "y": places}
        traces += [
            look | on | {"x": numbers(values[members]), "legendgroup": look["name"]}
            for look, values in series
        ]
        name, unit = QUANTITIES[quantity]
        axes[f"xaxis{suffix}"] = axis(
            f"{name} {what}, {unit}",
            domain=[column * share + 0.095, min((column + 1) * share, 1)],
            anchor=f"y{suffix}",
            range=_span(np.array([values[members] for _, values in series]), _LEAST_SPAN.get(quantity, 1e-9)),
            nticks=5,
            tickangle=0,
        )
        axes[f"yaxis{suffix}"] = axis(
            anchor=f"x{suffix}", range=[rows - 0.5, -0.5], type="category", showgrid=False
        )
    return figure(traces, 110 + 24 * rows, bargap=0.35, showlegend=True, **axes)


def evidence_figure(evidence: Evidence, names: Sequence[str], without: Sequence[str] = ()) -> Figure | None:
    """`names` are the best candidate's and the runner-up's, and `without` the quantities to leave out."""
    if not (panels := {key: rows for key, rows in _evidence_panels(evidence).items() if key not in without}):
        return None
    looks = marker("diamond", 11, VERMILION), marker("circle-open", 12, BLUE, BLUE, 2)
    predictions = ("Best:", evidence.predicted), ("Runner-up:", evidence.runner_up)
    marks = [
        (scatter((), (), "markers", f"{role} {clipped(name, 48)}", marker=look), change)
        for (role, change), name, look in zip(predictions, names, looks, strict=False)
        if np.isfinite(change).any()
    ]
    series = [(_bars("Observed", _BAR), evidence.observed), *marks]
    return _side_by_side(evidence.channels, panels, series, "change")


def residuals_figure(residuals: Residuals, correction: str) -> Figure | None:
    """Of the channels that the correction moves most. With none, the largest of the model as it is."""
    series = [(_bars("As the model is", _BAR), residuals.before)]
    series += [(_bars(f"With {clipped(correction, 48)}", BLUE), residuals.after)] * bool(correction)
    sizes = np.abs(residuals.before - residuals.after if correction else residuals.before)
    panels = largest_of_each(channels_of(residuals.channels), sizes, MOST_BARS)
    return _side_by_side(residuals.channels, panels, series, "residual") if panels else None


def timeline_figure(times: Sequence[float], texts: Sequence[Sequence[str]], title: str) -> Figure:
    """Each text is the lines to print at its time. Neighbours stand at different heights."""
    is_roomy, span = len(times) <= 16, (max(times) - min(times)) or 1.0
    tiers = 1 if np.diff(times).min(initial=span) > span / 6 else 3
    heights = [1 + k % tiers for k in range(len(times))]
    lines = [
        f"<b>{literal(clipped(text[0], 36))}</b><br>" + "<br>".join(map(literal, text[1:])) for text in texts
    ]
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
