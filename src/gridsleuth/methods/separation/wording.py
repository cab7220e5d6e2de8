"""Sentences that certificates and detectors share."""

from collections.abc import Sequence

from gridsleuth.model.events import Event
from gridsleuth.model.recording import some_of


def load_limit(norm: str, radius: float) -> str:
    return {
        "box": f"a box of load error: up to {radius:.4g} pu in both parts of every load's current",
        "ball": f"a ball of load error: up to {radius:.4g} pu in the length of all loads' currents together",
        "ellipsoid": f"an ellipsoid of load error whose longest half-axis is {radius:.4g} pu",
    }[norm]


def ellipsoid_verdict(tolerance: float, confidence_radius: float | None) -> list[str]:
    if confidence_radius is None:
        return []
    verdict = "is" if tolerance >= confidence_radius else "is NOT"
    return [
        f"The confidence ellipsoid ({confidence_radius:.4g} pu) {verdict} tolerated: "
        f"the limit is {tolerance / confidence_radius:.3g} times its size."
    ]


def twin_remarks(classes: Sequence[Sequence[Event]], set_aside: Sequence[Event]) -> list[str]:
    remarks = []
    if twins := [" = ".join(map(str, members)) for members in classes if len(members) > 1]:
        remarks.append(f"These always read alike, and count as one topology: {some_of(twins, 10)}.")
    if set_aside:
        remarks.append(f"Set aside, and so not covered: {some_of(list(map(str, set_aside)), 20)}.")
    return remarks


def scope_remarks(
    classes: Sequence[Sequence[Event]], set_aside: Sequence[Event], noise: float, reference: str
) -> list[str]:
    """What a guarantee does not cover."""
    remarks = twin_remarks(classes, set_aside)
    remarks.append(
        f"Both parts of each phasor may be off by {noise:g} pu."
        if noise
        else "Readings are taken to be exact; --noise-bound leaves a margin for noise."
    )
    remarks.append(
        "Readings may have any common angle."
        if reference == "free"
        else "Angles must be in the network file's frame; field PMUs need --reference free."
    )
    return remarks
