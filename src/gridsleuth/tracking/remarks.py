"""Words for what the frames around a step show, beyond the event."""

from collections.abc import Iterator
from dataclasses import asdict

from gridsleuth.model.events import Event
from gridsleuth.model.results import Diagnosis
from gridsleuth.tracking.judge import Reading
from gridsleuth.tracking.steps import Step

SHOWN = 12  # PMUs of one side


def remarks_on(step: Step, sequel: Step | None, reading: Reading, event: Event) -> Diagnosis:
    """Only its notes and details count."""
    details = {"separation": asdict(reading.separation)} if reading.separation else {}
    return Diagnosis(
        candidates=(), explained=False, notes=tuple(_notes(step, sequel, reading, event)), details=details
    )


def _notes(step: Step, sequel: Step | None, reading: Reading, event: Event) -> Iterator[str]:
    if step.gap:
        yield f"The change lies in a gap, from {step.start_s:.2f} to {step.end_s:.2f} s."
    if sequel and sequel.fault_s:
        later = f"{sequel.fault_s - step.offset_s:.2f} s later"
        yield (
            f"A reclosing {later} met the fault again, and failed."
            if event.moves
            else f"The fault came back {later}."
        )
    if reading.unsteady_s is not None:
        yield f"Something more began at about {reading.unsteady_s:.1f} s, so the readings after that were not used."
    if parted := reading.separation:
        what = (
            "The grid has split into islands"
            if parted.kind == "islands"
            else "A machine has lost synchronism"
        )
        sides = (
            ", ".join(map(str, side[:SHOWN])) + f" and {len(side) - SHOWN} more" * (len(side) > SHOWN)
            for side in parted.sides
        )
        yield f"{what}, and no steady state follows. The PMUs on each side are at: {'; and at '.join(sides)}."
