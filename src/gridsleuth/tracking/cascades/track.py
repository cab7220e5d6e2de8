"""Follow each cascade of a table."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network
from gridsleuth.model.recording import StepSequence
from gridsleuth.model.results import Diagnoses
from gridsleuth.settings import Settings
from gridsleuth.tracking.cascades.ac_tracker import AcTracker
from gridsleuth.tracking.cascades.dc_tracker import DcTracker
from gridsleuth.tracking.cascades.steps import USUAL_BEAM, CascadeStep


class Tracker(Protocol):
    def reset(self) -> None: ...

    def step(self, readings: Mapping[str, Any]) -> CascadeStep: ...


def track(
    network: Network,
    sequences: Sequence[StepSequence],
    settings: Settings | None = None,
    physics: str = "ac",
    beam: int = USUAL_BEAM,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Diagnoses[CascadeStep]:
    """The outage pattern, history and state at each step. `options` are those of `AcTracker` or `DcTracker`."""
    return Diagnoses(follow(network, sequences, settings, physics, beam, progress, **options))


def follow(
    network: Network,
    sequences: Sequence[StepSequence],
    settings: Settings | None = None,
    physics: str = "ac",
    beam: int = USUAL_BEAM,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Iterator[CascadeStep]:
    """`track`, a step at a time, since each step's state is as large as the network."""
    channels = list(dict.fromkeys(name for one in sequences for step in one.steps for name in dict(step)))
    tracker: Tracker
    if physics == "ac":
        for option in sorted(options.keys() & {"injection_spread", "process_noise", "dynamics"}):
            remedy = "Add --physics dc, or leave it out: AC physics has --response and --load-drift."
            raise InputError("this belongs to the DC model", remedy, place=f"--{option.replace('_', '-')}")
        tracker = AcTracker(network, channels, settings, beam, **options)
    elif physics == "dc":
        for sequence in sequences:
            _check_no_gap(sequence)
        tracker = DcTracker(network, channels, settings, beam, **options)
    else:
        raise InputError(f"{physics!r} is not a choice", "Use ac or dc.", place="--physics")
    done, total = 0, sum(len(sequence.steps) for sequence in sequences)
    for sequence in sequences:
        tracker.reset()
        for number, readings in zip(sequence.numbers, sequence.steps, strict=True):
            try:
                step = tracker.step(readings)
            except InputError as error:
                raise error.within("", _place(sequence, number)) from None
            yield replace(step, case=sequence.case, step=number)
            done += 1
            if progress:
                progress(done, total)


def _place(sequence: StepSequence, number: int) -> str:
    return f"step {number}" if sequence.case is None else f"case {sequence.case}, step {number}"


def _check_no_gap(sequence: StepSequence) -> None:
    for expected, number in enumerate(sequence.numbers, 1):
        if number != expected:
            raise InputError(
                f"step {expected} is missing, and under the DC model one branch opens at every step",
                "Add a row for it, with empty readings if there are none, or number the steps anew.",
                place=_place(sequence, number),
            )
