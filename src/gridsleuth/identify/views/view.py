"""What a way of looking at a disturbance must say of itself."""

from gridsleuth.identify.noise import TERMS
from gridsleuth.identify.noise.term import Conditions, NoiseTerm
from gridsleuth.identify.observation import Observation
from gridsleuth.identify.response import Outcome
from gridsleuth.identify.tuning import Tuning
from gridsleuth.identify.windows import Disturbance, Windows
from gridsleuth.settings import Settings


class View:
    authority = 0  # of the views at hand, the one with the most says whether an event explains the readings
    locates = False  # True: it shows where a fault was, and no event
    noise: tuple[NoiseTerm, ...] = TERMS  # of which those for its response count

    def response(self, settings: Settings) -> str:
        """How the grid answers an event in this view."""
        return settings.response

    def material(self, tuning: Tuning, exact: bool) -> float:
        """The doubt about an event's probability that is worth exact work, where this view leads."""
        material: float = tuning.material if exact else tuning.field_material
        return material

    def shows(self, lasts: bool) -> bool:
        """Whether a change that lasts, or one that is soon undone, is in this view's readings."""
        return lasts

    def observe(self, windows: Windows, disturbance: Disturbance) -> Observation | None:
        """Its windows in time and its weight. None where the frames do not give this view."""
        return None

    def side_evidence(
        self, conditions: Conditions, observation: Observation, outcome: Outcome | None
    ) -> float:
        """The log-likelihood of readings that are no function of the state. With no outcome, nearly the most of any."""
        return 0.0
