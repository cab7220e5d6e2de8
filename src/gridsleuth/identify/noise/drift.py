"""Loads that drift between two readings, and governors and regulators that are never still."""

from gridsleuth.identify.noise.term import Conditions, Noise, NoiseTerm


class Drift(NoiseTerm):
    def standing(self, conditions: Conditions) -> Noise:
        devices, tuning = conditions.devices, conditions.tuning
        drift = conditions.settings.load_drift * (tuning.jump_drift if conditions.response == "jump" else 1.0)
        ambient = complex(tuning.ambient_p, tuning.ambient_q) * (conditions.response != "textbook")
        return devices.by_bus(devices.variances(ambient * devices.sizes, drift * devices.demand))
