"""What PMUs make of the true values."""

import numpy as np

from gridsleuth.model.arrays import Floats, wrap
from gridsleuth.physics.probes import IA, IM, VA, VM, F, P, Probes, Q
from gridsleuth.settings import LEAST_CURRENT_NOISE, Settings

NOMINAL_HZ = 60.0
FREQUENCY_NOISE = 1e-3


def measured(
    probes: Probes, truth: Floats, turn: Floats, settings: Settings, rng: np.random.Generator
) -> Floats:
    """Rows of true readings, each turned by its common angle, with noise. A zero phasor gets a random angle."""
    quantity, noise = probes.quantity, rng.standard_normal(truth.shape)
    is_angle = (quantity == VA) | (quantity == IA)
    truth = (
        np.where(is_angle & np.isnan(truth), rng.uniform(-np.pi, np.pi, truth.shape), truth)
        + is_angle * turn[:, None]
    )
    flow_sd = np.maximum(settings.current_sd * np.abs(truth), LEAST_CURRENT_NOISE)
    choices = [settings.magnitude_sd, settings.angle_sd, settings.current_sd, FREQUENCY_NOISE]
    readings = truth + noise * np.select(
        [quantity == VM, quantity == VA, quantity == IA, quantity == F], choices, flow_sd
    )
    along, across = probes.currents
    phasors = (readings[:, along] + 1j * flow_sd[:, along] * noise[:, across]) * np.exp(1j * truth[:, across])
    readings[:, along], readings[:, across] = np.abs(phasors), np.angle(phasors)
    readings = np.where((quantity == VM) | (quantity == IM), np.abs(readings), readings)
    return np.asarray(np.where(is_angle, wrap(readings), readings))


def instrument_errors(probes: Probes, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """A constant ratio and a constant phase error for each channel, within 0.3 % and 0.2 degrees."""
    error = rng.uniform(-1, 1, len(probes))
    ratio = 1 + 0.003 * error * np.isin(probes.quantity, (VM, IM, P, Q))
    return ratio, np.radians(0.2) * error * np.isin(probes.quantity, (VA, IA))
