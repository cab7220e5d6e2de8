"""Each island's common angle, which is left free."""

from gridsleuth.identify.noise.term import Conditions, Noise, NoiseTerm


class FreeRotation(NoiseTerm):
    def standing(self, conditions: Conditions) -> Noise | None:
        return Noise(directions=tuple(conditions.features.turns)) if conditions.free else None
