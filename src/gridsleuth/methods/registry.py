"""Every method by name, behind one protocol."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from inspect import signature
from typing import Any, Protocol

from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network
from gridsleuth.model.recording import Snapshot
from gridsleuth.model.results import Diagnoses, Diagnosis
from gridsleuth.settings import Settings


class Method(Protocol):
    """Built as `Class(network, channel_names, settings, **options)`, which does all the set-up."""

    def identify(self, before: Mapping[str, Any] | None, after: Mapping[str, Any]) -> Diagnosis: ...


# Imported on first use: a method's solver should not slow the start of the others.
METHODS = {
    "bank": "methods.bank.method:BankMethod",
    "default": "identify.identifier:Identifier",
    "exhaustive": "identify.identifier:ExhaustiveIdentifier",
    "flier": "methods.flier.method:Flier",
    "dc": "methods.flier.method:DcFingerprints",
    "split-milp": "methods.split_milp.method:SplitMilp",
    "separation": "methods.separation.method:separation",
    "svc": "methods.separation.method:svc",
}


def build_method(
    name: str, network: Network, channels: Sequence[str], settings: Settings | None = None, **options: Any
) -> Method:
    if name not in METHODS:
        raise InputError(f"{name!r} is not a method", f"Use one of: {', '.join(METHODS)}.", place="--method")
    module, _, attribute = METHODS[name].partition(":")
    build: Callable[..., Method] = getattr(import_module(f"gridsleuth.{module}"), attribute)
    for option in sorted(options.keys() - signature(build).parameters.keys()):
        raise InputError(
            f"the {name} method has no such option", "Leave it out.", place=f"--{option.replace('_', '-')}"
        )
    settings = settings or Settings()
    if module.startswith("methods."):  # the published ones know only the switchings
        settings.switching_weights(f"the {name} method")
    return build(network, channels, settings, **options)


def identify_snapshots(
    network: Network,
    snapshots: Sequence[Snapshot],
    settings: Settings | None = None,
    method: str = "default",
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Diagnoses[Diagnosis]:
    """Name the change in each before/after pair."""
    channels = list(dict.fromkeys(name for snapshot in snapshots for name in snapshot.after))
    built, diagnoses = build_method(method, network, channels, settings, **options), Diagnoses[Diagnosis]()
    for snapshot in snapshots:
        try:
            diagnoses.append(replace(built.identify(snapshot.before, snapshot.after), case=snapshot.case))
        except InputError as error:
            raise error.within("", "" if snapshot.case is None else f"case {snapshot.case}") from None
        if progress:
            progress(len(diagnoses), len(snapshots))
    return diagnoses
