"""Colours and the frame of a figure. Figures are plain dictionaries in Plotly's schema.

The colours are Okabe and Ito's, for colour-blind readers. A shape, a dash or a label always repeats what a
colour says, for print.
"""

import html
import math
from collections.abc import Iterable
from typing import Any

Figure = dict[str, Any]
Trace = dict[str, Any]

INK, MUTED, GREY, FAINT, RULE = "#1b2430", "#55606e", "#8993a1", "#aab2bd", "#e6e9ed"
BLUE, VERMILION, ORANGE, SKY, GREEN = "#0072b2", "#d55e00", "#e69f00", "#56b4e9", "#009e73"
YELLOW, BLUSH = "#f0e442", "#f8dcc6"
SERIES = (  # colour, Plotly's symbol, and that symbol as a letter
    (BLUE, "square", "■"),
    (VERMILION, "circle", "●"),
    (INK, "triangle-up", "▲"),
    (SKY, "diamond", "◆"),
    (ORANGE, "triangle-down", "▼"),
)
FONT = "'Segoe UI', 'Helvetica Neue', 'Liberation Sans', Arial, sans-serif"


def literal(text: object) -> str:
    """Plotly reads some tags and links in its labels, and a user's text must stay text."""
    return html.escape(str(text), quote=False)


def clipped(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"


def numbers(values: Iterable[float]) -> list[float | None]:
    """Short, and with the gaps that JSON can hold."""
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in values]


def axis(title: str = "", **more: Any) -> dict[str, Any]:
    return {
        "title": {"text": title, "standoff": 6, "font": {"size": 12}},
        "gridcolor": RULE,
        "zerolinecolor": FAINT,
        "automargin": True,
        "exponentformat": "none",
    } | more


def scatter(x: Iterable[Any], y: Iterable[Any], mode: str, name: str = "", /, **more: Any) -> Trace:
    """Only a trace with a name is in the legend."""
    trace = {"type": "scatter", "x": list(x), "y": list(y), "mode": mode, "name": literal(name)}
    return trace | {"showlegend": bool(name)} | more


def marker(symbol: str, size: float, colour: str, edge: str = "white", width: float = 1) -> dict[str, Any]:
    return {
        "symbol": symbol,
        "size": size,
        "color": colour,
        "opacity": 1,
        "line": {"color": edge, "width": width},
    }


def label(x: float, y: float, text: str, colour: str = INK, /, **more: Any) -> dict[str, Any]:
    return {"x": x, "y": y, "text": text, "showarrow": False, "font": {"color": colour, "size": 12}} | more


def figure(traces: Iterable[Trace], height: int, **layout: Any) -> Figure:
    frame = {
        "height": height,
        "font": {"family": FONT, "size": 12, "color": INK},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "margin": {"l": 8, "r": 8, "t": 8, "b": 8},
        "hovermode": "closest",
        "hoverlabel": {"namelength": -1},
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
    }
    return {"data": list(traces), "layout": frame | layout}
