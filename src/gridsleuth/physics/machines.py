"""What a file's generator data can be trusted for. Ratings and limits are often placeholders."""

import numpy as np

from gridsleuth.model.arrays import Bools, Floats
from gridsleuth.model.network import Network, Port

PLACEHOLDER_MW = 9000.0
STIFF_REACTANCE, INFINITE_SIZE = 0.005, 30.0  # on its own base; and times all machines together
USUAL_LOADING = 0.85
USUAL_REACTANCE = 0.25  # behind which a machine's voltage holds for the first frames, on its own base


def machine_sizes(network: Network) -> Floats:
    """Each machine's rating: as stated, or else from its limits, and never below its output."""
    units, base = network.generators, network.base_mva
    output = np.abs(units.power)
    stated = (units.rating * base < PLACEHOLDER_MW * 3) & (units.rating > 0) & (units.rating >= 0.9 * output)
    stated &= ~np.isclose(units.rating, 1.0) & ~np.isclose(units.rating * base, 100.0)  # the usual defaults
    capacity = np.where(units.p_max * base < PLACEHOLDER_MW, units.p_max, 0.0)
    reach = np.maximum(np.abs(units.q_min), np.abs(units.q_max))
    condenser = np.where((units.power.real == 0) & (reach * base < 900), reach, 0.0)
    guessed = np.maximum(np.maximum(capacity, output) / USUAL_LOADING, condenser)
    sizes = np.where(stated, units.rating, guessed)
    sizes = np.where(sizes > 0, sizes, 0.1 * np.median(sizes[sizes > 0]) if sizes.any() else 1.0)
    # A slack unit with next to no reactance, among others that have one, stands for the rest of an interconnection.
    stiff = (units.reactance > 0) & (units.reactance < STIFF_REACTANCE)
    is_infinite = stiff & network.buses.is_slack[units.bus] & (stiff.sum() == 1)
    return np.where(is_infinite, INFINITE_SIZE * sizes.sum(), sizes)


def source_reactances(network: Network, sizes: Floats) -> Floats:
    """On the system base."""
    units = network.generators
    known = (units.reactance > 0) & (units.rating > 0)
    stated = units.reactance / np.where(known, units.rating, 1.0)
    plausible = known & (stated * sizes > 0.05) & (stated * sizes < 0.7)
    return np.where(plausible, stated, USUAL_REACTANCE / sizes)


def usable_limits(network: Network, solved_output: Floats | None) -> Bools:
    """Whose reactive limits bind. A solved state that breaks limits shows that they were not enforced."""
    units = network.generators
    counted = network.connected(Port.GENERATOR) & units.regulates
    usable = units.q_max >= units.q_min
    blank = (units.q_max == 0) & (units.q_min == 0)
    if blank[counted].sum() > 0.9 * counted.sum():
        usable &= ~blank
    if solved_output is not None:
        slack = 0.01 + 0.02 * np.abs(solved_output)
        broken = (solved_output > units.q_max + slack) | (solved_output < units.q_min - slack)
        usable &= ~broken & ((broken & usable & counted).sum() <= 0.1 * counted.sum())
    return np.asarray(usable & counted)
