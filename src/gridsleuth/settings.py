"""What the user can say about the events, the grid's response and the sensors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real

from gridsleuth.events import FAMILIES, event_kinds
from gridsleuth.events.contingency import Contingencies
from gridsleuth.events.family import Family
from gridsleuth.model.errors import InputError
from gridsleuth.model.substations import Layouts

MOST_EVENTS = 6

USUAL_NOISE_ANGLE = 0.02  # degrees
USUAL_NOISE_MAGNITUDE = 2e-4
USUAL_NOISE_CURRENT = 1e-3
LEAST_CURRENT_NOISE = 2e-4  # pu
USUAL_LOAD_DRIFT = 0.004


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The command's flags. A noise left at None is estimated from a recording, and otherwise the usual one."""

    kinds: str | Sequence[str] | Mapping[str, float] | None = None  # "line,gen" or "line=4,gen=1"
    response: str = "field"
    reference: str = "free"
    noise_angle: float | None = None  # degrees
    noise_magnitude: float | None = None  # pu
    noise_current: float | None = None  # fraction of the current
    load_drift: float = USUAL_LOAD_DRIFT  # fraction of each load
    max_events: int | None = None  # None: one, and a second where no single event explains the data
    top: int = 10
    layouts: Layouts = field(default_factory=Layouts)
    contingencies: Contingencies | None = None  # considered besides `kinds`

    def __post_init__(self) -> None:
        for name, choices in (("response", ("field", "textbook")), ("reference", ("free", "slack"))):
            if getattr(self, name) not in choices:
                raise _bad(name, f"{getattr(self, name)!r} is not a choice", f"Use {' or '.join(choices)}.")
        for name, most in (
            ("noise_angle", 30),
            ("noise_magnitude", 1),
            ("noise_current", 1),
            ("load_drift", 1),
        ):
            value = getattr(self, name)
            if (value is not None or name == "load_drift") and not (
                isinstance(value, Real) and 0 <= float(value) <= most
            ):
                raise _bad(name, f"{value!r} is not a standard deviation", f"Give a number from 0 to {most}.")
        if self.max_events is not None and self.max_events not in range(1, MOST_EVENTS + 1):
            raise _bad("max_events", f"{self.max_events!r} is out of range", f"Give 1 to {MOST_EVENTS}.")
        if not isinstance(self.top, Integral) or self.top < 1:
            raise _bad("top", f"{self.top!r} is not a count", "Give 1 or more.")
        if not isinstance(self.contingencies, Contingencies | None):
            remedy = "Give what `read_contingencies(path, network)` returns."
            raise _bad("contingencies", "this is not a list that has been read", remedy)
        self.kind_weights()

    def kind_weights(self) -> dict[str, float]:
        """The prior mass of each kind that is considered, not yet normalised. By default, the switchings."""
        if self.kinds is None:
            return {kind: float(family.weight) for kind, family in FAMILIES.items() if not family.field_only}
        if isinstance(self.kinds, Mapping):
            pairs = [(kind, str(weight)) for kind, weight in self.kinds.items()]
        else:
            listed = self.kinds.split(",") if isinstance(self.kinds, str) else self.kinds
            pairs = [
                (item.partition("=")[0], item.partition("=")[2] or "1") for item in listed if item.strip()
            ]
        weights = {}
        for text, number in pairs:
            kind = text.strip().lower()
            if kind not in event_kinds():
                raise _bad(
                    "kinds", f"{kind!r} is not a kind of event", f"Choose among {', '.join(event_kinds())}."
                )
            try:
                weights[kind] = float(number)
            except ValueError:
                weights[kind] = math.nan
            if not 0 <= weights[kind] < math.inf:
                raise _bad("kinds", f"{number!r} is not a weight", "Write it like line=4,gen=1.")
        if not any(weights.values()):
            raise _bad("kinds", "no kind has any weight", "Name at least one, such as line.")
        return {kind: weights[kind] for kind in FAMILIES if weights.get(kind)}

    def switching_weights(self, user: str) -> dict[str, float]:
        """`kind_weights`, for a method or a command that knows only the switchings."""
        self.refuse_contingencies(user)
        weights = self.kind_weights()
        for kind in (kind for kind in weights if FAMILIES[kind].field_only):
            raise _bad("kinds", f"{user} cannot consider events of the kind {kind}", "Leave it out.")
        return weights

    def refuse_contingencies(self, user: str) -> None:
        if self.contingencies is not None:
            remedy = "Leave it out, or use scan, monitor or identify with the default method."
            raise _bad("contingencies", f"{user} cannot use a contingency list", remedy)

    def prior(self) -> dict[Family, float]:
        """The same by family, for the default method. With a field response that considers every kind."""
        if self.kinds is None and self.response == "field":
            weights = {kind: float(FAMILIES[kind].weight) for kind in event_kinds()}
        else:
            weights = self.kind_weights()
        prior = {FAMILIES[kind]: weight for kind, weight in weights.items()}
        if self.contingencies and (
            mass := self.contingencies.mass(weights.get("line", max(weights.values())))
        ):
            prior[self.contingencies] = mass
        return prior

    @property
    def angle_sd(self) -> float:
        """In radians. Like `magnitude_sd`, it has a floor at what the solver can resolve."""
        return max(math.radians(USUAL_NOISE_ANGLE if self.noise_angle is None else self.noise_angle), 1e-7)

    @property
    def magnitude_sd(self) -> float:
        return max(USUAL_NOISE_MAGNITUDE if self.noise_magnitude is None else self.noise_magnitude, 1e-7)

    @property
    def current_sd(self) -> float:
        return USUAL_NOISE_CURRENT if self.noise_current is None else self.noise_current


def _bad(name: str, cause: str, remedy: str) -> InputError:
    return InputError(cause, remedy, place=f"--{name.replace('_', '-')}")
