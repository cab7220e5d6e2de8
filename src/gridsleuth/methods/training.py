"""The methods that are trained ahead, and need no `before` reading."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import import_module
from inspect import signature
from os import PathLike
from typing import TYPE_CHECKING, Any, Protocol, get_args

import numpy as np

from gridsleuth.model.channels import Channel, pmu_channels
from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network, Port
from gridsleuth.model.results import Diagnosis

if TYPE_CHECKING:
    import pandas as pd

# Each is called as `trainer(network, channel_names, **options)`, and imported on first use.
TRAINERS = {
    "bank": "methods.bank.method:train_bank",
    "separation": "methods.separation.training:train_separation",
    "svc": "methods.separation.training:train_svc",
}
MEASURES = ("all", "voltages", "bays", "generator-currents")
# About how the work is run, so a trainer with no use for one is simply not given it.
_OFFERED = ("seed", "progress", "executor")


class Detector(Protocol):
    """What training returns. Its `repr` is the summary that `gridsleuth train` prints."""

    def identify(self, before: Mapping[str, Any] | None, after: Mapping[str, Any]) -> Diagnosis: ...

    def save(self, path: str | PathLike[str]) -> None: ...

    def to_dict(self) -> dict[str, Any]: ...

    def to_frame(self) -> "pd.DataFrame": ...


def measured_channels(network: Network, pmus: Iterable[int] | None, measure: str = "all") -> list[str]:
    """The channels of PMUs at these bus numbers. Generator currents with no `pmus` are those of every unit."""
    if measure not in MEASURES:
        raise InputError(
            f"{measure!r} is not a choice", f"Use one of: {', '.join(MEASURES)}.", place="--measure"
        )
    if pmus is None and measure != "generator-currents":
        raise InputError("no PMU is given", "List their buses, like 4,13.", place="--pmus")
    try:
        if measure != "generator-currents":
            return pmu_channels(
                network, pmus if pmus is not None else (), measure != "voltages", measure == "bays"
            )
        chosen = network.connected(Port.GENERATOR).copy()
        if pmus is not None:
            buses = [network.bus_index(number) for number in pmus]
            for bus in np.setdiff1d(buses, network.generators.bus[chosen]):
                cause = f"bus {network.bus_label(int(bus))} has no generator in service"
                raise InputError(cause, "List generator buses only, or change --measure.")
            chosen &= np.isin(network.generators.bus, buses)
    except InputError as error:
        raise error.within("", "--pmus") from None
    numbers = network.buses.number[network.generators.bus].tolist()
    return [
        str(Channel(part, numbers[row], None, network.unit_ids[row]))
        for row in np.flatnonzero(chosen)
        for part in ("im", "ia")
    ]


def _keywords(trainer: Callable[..., Detector]) -> set[str]:
    """With those that `**options: Unpack[...]` stands for."""
    names: set[str] = set()
    for name, parameter in signature(trainer).parameters.items():
        is_group = parameter.kind is parameter.VAR_KEYWORD
        names.update(get_args(parameter.annotation)[0].__annotations__ if is_group else [name])
    return names


def train(
    network: Network,
    pmus: Iterable[int] | None = None,
    method: str = "bank",
    *,
    measure: str = "all",
    channels: Sequence[str] | None = None,
    **options: Any,
) -> Detector:
    """Build a detector for PMUs at these bus numbers, or for the named `channels`.

    The options are the method's own; one that is None is left at its default.
    """
    if method not in TRAINERS:
        cause = f"{method!r} is not a method that is trained"
        raise InputError(cause, f"Use one of: {', '.join(TRAINERS)}.", place="--method")
    module, _, attribute = TRAINERS[method].partition(":")
    trainer: Callable[..., Detector] = getattr(import_module(f"gridsleuth.{module}"), attribute)
    taken = _keywords(trainer)
    given = {name: value for name, value in options.items() if value is not None}
    for option in sorted(given.keys() - taken - set(_OFFERED)):
        place = f"--{option.replace('_', '-')}"
        raise InputError(f"the {method} method has no such option", "Leave it out.", place=place)
    names = measured_channels(network, pmus, measure) if channels is None else list(channels)
    return trainer(network, names, **{name: value for name, value in given.items() if name in taken})
