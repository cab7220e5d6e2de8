"""The confusion matrix and the gain curve."""

from collections.abc import Sequence

from gridsleuth.planning.placement import Placement
from gridsleuth.planning.study_results import EventResult
from gridsleuth.web.theme import (
    BLUE,
    INK,
    RULE,
    VERMILION,
    Figure,
    axis,
    figure,
    literal,
    marker,
    numbers,
    scatter,
)

MOST_ROWS, _MOST_OTHERS = 30, 8
OTHER = "any other"


def _short(name: str) -> str:
    return literal(name if len(name) <= 28 else f"{name[:25]}...")


def confusion_figure(events: Sequence[EventResult]) -> Figure:
    """Of many events, the misnamed ones with the most MW at stake. Each row adds up to 100 %."""
    worst = sorted(
        range(len(events)), key=lambda k: (events[k].sensitivity.value - 1) * (1 + (events[k].mw or 0))
    )
    rows = [events[k] for k in sorted(worst[:MOST_ROWS])]
    true, others = [row.event.name for row in rows], dict[str, float]()
    for row in rows:
        for name in (name for name in row.answers if name not in true):
            others[name] = others.get(name, 0.0) + row.answers[name]
    named = true + sorted(others, key=lambda name: -others[name])[:_MOST_OTHERS]
    shares = [[row.answers.get(name, 0.0) for name in named] for row in rows]
    if any(sum(row) < 0.999 for row in shares):
        named, shares = [*named, OTHER], [[*row, max(1 - sum(row), 0.0)] for row in shares]
    cells = {
        "type": "heatmap",
        "z": [numbers(100 * share for share in row) for row in shares],
        "text": [[f"{100 * share:.0f}" * (share >= 0.005) for share in row] for row in shares],
        "texttemplate": "%{text}",
        "textfont": {"size": 10},
        "hovertext": [
            [
                literal(f"{event} is named {name}: {100 * share:.1f} %")
                for name, share in zip(named, row, strict=True)
            ]
            for event, row in zip(true, shares, strict=True)
        ],
        "hoverinfo": "text",
        "colorscale": [[0, "#ffffff"], [0.15, "#cfe5f3"], [1, "#004f7c"]],
        "colorbar": {"ticksuffix": " %", "thickness": 12, "outlinewidth": 0},
    }
    across, down = (
        axis(
            title,
            tickvals=list(range(len(names))),
            ticktext=list(map(_short, names)),
            showgrid=False,
            zeroline=False,
        )
        for title, names in (("Named as", named), ("True event", true))
    )
    return figure(
        [cells | {"zmin": 0, "zmax": 100, "xgap": 1, "ygap": 1}],
        170 + 19 * len(rows),
        xaxis=across | {"tickangle": -50},
        yaxis=down | {"autorange": "reversed"},
        plot_bgcolor=RULE,
    )


def gain_figure(placement: Placement) -> Figure:
    steps = list(enumerate(placement.steps, 1))
    curve = numbers(step.reached for step in placement.steps)
    traces = [scatter(range(1, len(steps) + 1), curve, "lines", line={"color": BLUE}, hoverinfo="skip")]
    for is_existing, name, look in (
        (True, "Existing PMU", marker("square", 10, INK)),
        (False, "New PMU", marker("circle", 11, BLUE)),
    ):
        if chosen := [(count, step) for count, step in steps if step.existing == is_existing]:
            counts, mode = [count for count, _ in chosen], "markers" + "+text" * (len(steps) <= 25)
            texts = {"text": [f"bus {step.bus}" for _, step in chosen], "textposition": "top center"}
            dots = scatter(counts, [curve[count - 1] for count in counts], mode, name, marker=look)
            traces.append(dots | texts | {"cliponaxis": False})
    if placement.study and placement.method == "default":
        value, low, high = placement.study.sensitivity
        interval = {
            "array": numbers([high - value]),
            "arrayminus": numbers([value - low]),
            "color": VERMILION,
        }
        look, name = marker("diamond", 11, VERMILION), "Simulated with all, and its 95 % interval"
        traces.append(scatter([len(steps)], numbers([value]), "markers", name, marker=look, error_y=interval))
    return figure(
        traces,
        340,
        xaxis=axis("Number of PMUs", dtick=1 + len(steps) // 25, tick0=0, zeroline=False),
        yaxis=axis(placement.quantity.capitalize(), rangemode="tozero"),
    )
