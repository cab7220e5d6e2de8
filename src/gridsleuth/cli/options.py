"""The arguments and flags that several commands share.

A command takes the flags of `Settings` by ending its parameters with `**flags: Any` under `@takes_settings`,
and turns them into settings with `pop_settings`.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridsleuth.cli.flags import Command, flag, with_flags
from gridsleuth.model.errors import InputError

if TYPE_CHECKING:
    from gridsleuth.model.network import Network
    from gridsleuth.settings import Settings

NetworkArgument = Annotated[
    str, typer.Argument(metavar="NETWORK", help="A network file, or the name of a MATPOWER case.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON Lines and nothing else.")]
ShowEvidence = Annotated[
    bool, typer.Option("--evidence", help="Also print each channel's observed and predicted change.")
]
Pmus = Annotated[str, typer.Option(metavar="4,13", help="The buses with a PMU.")]
Measure = Annotated[
    str, typer.Option(metavar="all|voltages|bays|generator-currents", help="What each PMU measures.")
]
Method = Annotated[str, typer.Option(metavar="NAME", help="default, exhaustive, or a published method.")]
ModelFile = Annotated[
    Path | None, typer.Option("--model", metavar="FILE", help="A detector built by `train`.")
]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same output.")]


PHYSICS_FLAGS = {
    "response": flag(str, "field|textbook", "How the grid answers an event. Default: field."),
    "reference": flag(str, "free|slack", "Whether each reading has an unknown common angle. Default: free."),
    "noise_angle": flag(float, "DEG", "Noise of one voltage angle. Default: from the data, or 0.02."),
    "noise_magnitude": flag(
        float, "PU", "Noise of one voltage magnitude. Default: from the data, or 0.0002."
    ),
    "noise_current": flag(float, "FRACTION", "Noise of one current. Default: from the data, or 0.001."),
    "load_drift": flag(float, "FRACTION", "Each load's change between the readings. Default: 0.004."),
}
_EVENT_FLAGS = {
    "kinds": flag(
        str,
        "line=4,gen=1",
        "Any of line, close, reclose, gen, load, shunt, split, merge, bus, injection, tap, impedance, none.",
    ),
    "max_events": flag(int, "N", "Up to N at once. Default: one, and a second if no single event fits."),
    "top": flag(int, "N", "How many candidates to list. Default: 10."),
    "arrangement": flag(
        str, "NAME", "Of every bus: any (default), ring, breaker-and-a-half, double-bus, single-bus."
    ),
    "substations": flag(Path, "FILE", "Arrangements bus by bus."),
}
_LIST_FLAGS = {
    "contingencies": flag(
        Path, "FILE", "What trips together: a PSS/E .con file, or a table of label and event."
    )
}


def takes_contingencies(command: Command) -> Command:
    return with_flags(command, _LIST_FLAGS)


def takes_settings(command: Command) -> Command:
    return with_flags(command, _EVENT_FLAGS | PHYSICS_FLAGS)


def takes_check_settings(command: Command) -> Command:
    """Those that bear on steady readings."""
    every = _EVENT_FLAGS | PHYSICS_FLAGS
    names = ("top", "arrangement", "substations", "noise_angle", "noise_magnitude", "noise_current")
    return with_flags(command, {name: every[name] for name in names})


def takes_physics(command: Command) -> Command:
    """Only the flags about the grid's response and the sensors."""
    return with_flags(command, PHYSICS_FLAGS)


def pop_settings(flags: dict[str, Any], network: "Network") -> "Settings":
    """Take the flags of `Settings` out of a command's keyword arguments."""
    from gridsleuth.formats.layouts import read_layouts
    from gridsleuth.model.substations import Arrangement, Layouts
    from gridsleuth.settings import Settings

    given = {
        name: value for name in _EVENT_FLAGS | PHYSICS_FLAGS if (value := flags.pop(name, None)) is not None
    }
    if (listed := flags.pop("contingencies", None)) is not None:
        from gridsleuth.formats.contingencies import read_contingencies

        given["contingencies"] = read_contingencies(listed, network)
    style, path = given.pop("arrangement", "any"), given.pop("substations", None)
    try:
        default = Arrangement(style)
    except InputError as error:
        raise error.within("", "--arrangement") from None
    return Settings(**given, layouts=read_layouts(path, network, style) if path else Layouts(default))


def bus_numbers(text: str, place: str = "--pmus") -> list[int]:
    try:
        numbers = [int(word) for word in text.replace(",", " ").split()]
    except ValueError:
        numbers = []
    if not numbers:
        raise InputError(f"{text!r} is not a list of bus numbers", "Write it like 4,13.", place=place)
    return numbers
