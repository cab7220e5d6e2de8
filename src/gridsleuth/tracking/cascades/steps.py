"""What a tracker says after each step."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from gridsleuth.model.arrays import Floats, Ints
from gridsleuth.model.errors import InputError
from gridsleuth.model.events import Event
from gridsleuth.model.results import Diagnosis, percent
from gridsleuth.model.state import Overload

if TYPE_CHECKING:
    import pandas as pd

USUAL_BEAM = 10
MOST_BEAM = 1000
NARROW = 0.9  # the user is told when the beam has kept less of the probability than this


class State(Protocol):
    def to_dict(self) -> dict[str, Any]: ...

    def to_frame(self) -> "pd.DataFrame": ...

    def flows_frame(self) -> "pd.DataFrame": ...

    def summary(self) -> str: ...

    @property
    def overloads(self) -> Sequence[Overload]: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CascadeStep(Diagnosis):
    """Each candidate is all that now differs from the network as filed."""

    step: int
    history: tuple[Event, ...]  # the most probable one: an event for each step so far
    history_probability: float
    kept_mass: float  # the product, over the earlier steps, of the probability that stayed in the beam
    state: State

    def headline(self) -> str:
        return f"Step {self.step}: {super().headline()}"

    def remarks(self) -> list[str]:
        remarks = []
        if len(self.history) > 1:
            order = ", then ".join(map(str, self.history))
            remarks.append(f"Most probable history ({percent(self.history_probability)}): {order}.")
        if self.kept_mass < NARROW:
            remarks.append(
                f"The beam kept {percent(self.kept_mass)} of the probability at earlier steps, so the truth may "
                "have left it. A larger --beam keeps more."
            )
        return [*remarks, *super().remarks(), self.state.summary()]

    def to_dict(self, evidence: bool = True) -> dict[str, Any]:
        """Without `evidence`, the state is left out too."""
        return (
            {"case": self.case, "step": self.step}
            | super().to_dict(evidence)
            | {
                "history": list(map(str, self.history)),
                "history_probability": self.history_probability,
                "kept_mass": self.kept_mass,
                "overloads": [asdict(overload) for overload in self.state.overloads],
            }
            | ({"state": self.state.to_dict()} if evidence else {})
        )

    def to_frame(self) -> "pd.DataFrame":
        return super().to_frame().assign(case=self.case, step=self.step)


def check_beam(beam: int) -> int:
    if not isinstance(beam, Integral) or not 1 <= int(beam) <= MOST_BEAM:
        raise InputError(f"{beam!r} is out of range", f"Give 1 to {MOST_BEAM}.", place="--beam")
    return int(beam)


def tie_groups(log_probabilities: Floats, tie: float) -> tuple[Floats, Ints]:
    """The values with their ties made exact, and for each tie a number from 1; 0 for those that stand alone."""
    order = np.argsort(-log_probabilities)
    label = np.empty(len(order), np.int64)
    label[order] = np.cumsum(np.diff(log_probabilities[order], prepend=np.inf) < -tie) - 1
    sizes = np.bincount(label)
    return (np.bincount(label, log_probabilities) / sizes)[label], np.where(
        sizes > 1, np.cumsum(sizes > 1), 0
    )[label]
