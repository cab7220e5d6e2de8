"""The parts of a page, and the page as one self-contained file."""

import base64
import hashlib
import html
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridsleuth.formats.writing import write_text
from gridsleuth.web.theme import Figure

if TYPE_CHECKING:
    from jinja2 import Environment

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Table:
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    right: Sequence[int] = ()  # the columns that hold numbers
    links: Sequence[str] = ()  # for the first rows, the anchor of a section
    stacked: bool = False  # the last column stands under the others, for a narrow panel


@dataclass(frozen=True)
class Panel:
    title: str
    figure: Figure | None = None
    table: Table | None = None
    notes: Sequence[str] = ()
    caption: str = ""
    name: str = ""  # of the figure, in `Report.figures`
    span: int = 12  # twelfths of the page's width
    tall: bool = False  # stands beside the next two panels
    folded: bool = False


@dataclass(frozen=True)
class Section:
    sentence: str
    panels: Sequence[Panel]
    context: str = ""  # printed above the sentence
    name: str = ""  # an event's canonical name
    badges: Sequence[str] = ()
    warnings: Sequence[str] = ()
    anchor: str = ""


@cache
def script(name: str) -> str:
    """Plotly's script comes from its installed package, which is slow to import and so is not."""
    folder = HERE / "static"
    if name == "plotly.min.js":
        package = find_spec("plotly")
        if package is None or package.origin is None:
            raise ModuleNotFoundError("No module named 'plotly'", name="plotly")
        folder = Path(package.origin).parent / "package_data"
    return (folder / name).read_text(encoding="utf-8")


@cache
def templates() -> "Environment":
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    return Environment(
        loader=FileSystemLoader([HERE / "templates", HERE / "static"]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(template: str, scripts: Sequence[str], served: bool, **values: Any) -> str:
    """The page's own policy forbids the browser to load anything from elsewhere, or to run any other script."""
    inline = [] if served else [script(name) for name in scripts]
    hashes = [base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() for text in inline]
    allowed = "'self'; connect-src 'self'" if served else " ".join(f"'sha256-{one}'" for one in hashes)
    policy = f"default-src 'none'; style-src 'unsafe-inline'; img-src data: blob:; script-src {allowed}"
    linked = scripts if served else []
    return templates().get_template(template).render(policy=policy, inline=inline, linked=linked, **values)


@dataclass(frozen=True, repr=False)
class Report:
    """Shows itself in a notebook."""

    title: str
    facts: Sequence[str]  # what it was made from
    sections: Sequence[Section]

    def to_html(self, served: bool = False) -> str:
        """`served` leaves the scripts to the dashboard's server."""
        return render("report.html", ("plotly.min.js", "figures.js"), served, report=self)

    def write(self, path: str | PathLike[str]) -> None:
        write_text(self.to_html(), path)

    @property
    def figures(self) -> dict[str, Any]:
        """Plotly figures, by names such as `diagram`; or `diagram-2`, for the second of several events."""
        from plotly.graph_objects import Figure as PlotlyFigure

        panels = [panel for section in self.sections for panel in section.panels]
        return {panel.name: PlotlyFigure(panel.figure) for panel in panels if panel.figure}

    def _repr_html_(self) -> str:
        page = html.escape(self.to_html())
        return f'<iframe srcdoc="{page}" style="width:100%;height:900px;border:0"></iframe>'

    def __repr__(self) -> str:
        return "\n".join([self.title, *(section.sentence for section in self.sections)])
