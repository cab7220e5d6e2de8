"""How often the monitor reports a wrong unmetered branch, and how often it blames the topology wrongly.

python benchmarks/disagreement.py [--trials 30] [--cases case39,case118]

Each trial reads a simulated grid whose dispatch is not the model's, through PMUs at a sixth of its buses.
"""

import argparse
import time
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
from gridsleuth.tracking.audit import topology_corrections

import gridsleuth
from gridsleuth.events.line import LINE
from gridsleuth.identify.identifier import Situation
from gridsleuth.model.events import NO_CHANGE
from gridsleuth.physics.probes import IA, VA, VM, Probes
from gridsleuth.simulation.snapshots import Simulator

HARMLESS = ("stale", "very stale", "units off", "parameters", "miswired")
LEAST_MW = 50


def scaled(table, column, factors):
    return replace(table, **{column: getattr(table, column) * factors})


def redispatched(network, trouble, rng):
    """Loads and outputs are off by 10 % each, or by 25 % and up to a tenth in all; set-points by 0.005 pu."""
    units, loads, branches = network.generators, network.loads, network.branches
    spread, level = (0.25, rng.uniform(0.9, 1.1)) if trouble == "very stale" else (0.1, 1.0)
    loads = scaled(loads, "power", level * rng.normal(1, spread, len(loads)))
    output = rng.normal(1, spread, len(units))
    if trouble == "units off":
        output[rng.choice(np.flatnonzero(units.power.real > 0), 2, replace=False)] = 0
    demand = loads.power.real.sum() / network.loads.power.real.sum()
    units = scaled(units, "power", output * demand / np.average(output, weights=np.abs(units.power.real)))
    units = scaled(units, "setpoint", rng.normal(1, 0.005, len(network.buses))[units.bus])
    if trouble == "parameters":  # impedances off by 3 %, and taps by a step
        branches = scaled(branches, "impedance", rng.normal(1, 0.03, len(branches)))
        branches = scaled(
            branches, "tap", 1 + 0.00625 * rng.integers(-1, 2, len(branches)) * branches.is_transformer
        )
    return replace(network, generators=units, loads=loads, branches=branches)


def trial(network, trouble, rng):
    """The model, the readings, and the correction that is true."""
    buses = rng.choice(network.buses.number, len(network.buses) // 6, replace=False).tolist()
    probes, settings = Probes.of(network, gridsleuth.pmu_channels(network, buses)), gridsleuth.Settings()
    model, grid, truth = network, redispatched(network, trouble, rng), None
    if trouble in ("open", "closed"):
        mw = np.abs(gridsleuth.solve_power_flow(grid).drawn[: len(grid.branches)].real) * grid.base_mva
        ends = grid.buses.number[[grid.branches.from_bus, grid.branches.to_bus]]
        trip = LINE.at(
            network, int(rng.choice(np.flatnonzero((mw > LEAST_MW) & ~np.isin(ends, buses).any(0))))
        )
        if trouble == "open":
            grid, truth = trip.apply(grid), trip.name
        else:
            model, truth = trip.apply(model), trip.name.replace("line", "close")
    points = [gridsleuth.solve_power_flow(one) for one in (model, grid)]
    if any(len(one.slack) > 1 or one.vm.min() < 0.85 for one in points):
        raise gridsleuth.InputError("an island, or near collapse")
    readings = Simulator(points[1], probes, settings).pair(NO_CHANGE, rng)[0]
    if trouble == "miswired":  # a reversed current, a PMU on the wrong phase, and a ratio that is 5 % off
        readings[rng.choice(np.flatnonzero(probes.quantity == IA))] += np.pi
        readings[(probes.pmu == buses[0]) & np.isin(probes.quantity, (VA, IA))] += 2 * np.pi / 3
        readings[(probes.pmu == buses[1]) & (probes.quantity == VM)] *= 1.05
    return Situation(points[0], probes, settings), readings, truth


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--cases", default="case39,case118,case_ACTIVSg200")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.cases.split(","):
        network, rng = gridsleuth.read_network(name), np.random.default_rng(options.seed)
        for trouble in (*HARMLESS, "open", "closed"):
            outcomes, began = Counter(), time.process_time()
            while outcomes.total() < options.trials:
                try:
                    situation, readings, truth = trial(network, trouble, rng)
                except gridsleuth.InputError:
                    continue
                named = [event.name for event in topology_corrections(situation, readings)]
                outcomes[
                    "silent" if not named else "named" if truth in named else "another" if truth else "false"
                ] += 1
            each = (time.process_time() - began) / options.trials
            print(f"{name}, {trouble}: {dict(outcomes)}; {each:.2f} s a trial", flush=True)
