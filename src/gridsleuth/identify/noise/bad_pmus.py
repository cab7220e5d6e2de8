"""Channels that are suspected, and still used."""

from gridsleuth.identify.noise.term import Conditions, Noise, NoiseTerm


class BadPmus(NoiseTerm):
    def standing(self, conditions: Conditions) -> Noise:
        turn = conditions.tuning.bad_reading * conditions.features.turns.sum(axis=0)
        clocks = tuple(turn * one.channels for one in conditions.bad if one.reason == "clock")
        return Noise(sum(one.excess for one in conditions.bad if one.excess is not None), directions=clocks)
