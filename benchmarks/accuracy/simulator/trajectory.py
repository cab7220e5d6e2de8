"""One scenario, integrated in time."""

from dataclasses import dataclass

import numpy as np

from .circuit import Circuit, Discard
from .sensors import PAD


@dataclass(frozen=True)
class Trajectory:
    phasors: np.ndarray  # what the PMUs sense, at every half cycle
    before: dict  # the whole state at the first action
    after: dict  # and at the end


def integrate(g, script, rng):
    """Raises Discard if the grid splits, or does not settle."""
    schedule = {}
    for action in script.actions:
        schedule.setdefault(action[0], []).append(action)
    trial = Circuit(g)  # find an island before spending any time on it
    for step in sorted(schedule):
        trial.apply(schedule[step])
    circuit = Circuit(g)
    solver = circuit.solver
    # Each load wanders as an Ornstein-Uhlenbeck process.
    keep = {stride: np.exp(-stride / (g.rate * g.wander_s)) for stride in (1, 2)}
    kick = {stride: g.wander_sd * np.sqrt(1 - keep[stride] ** 2) for stride in (1, 2)}
    fine = np.empty((script.length_s * g.rate + PAD + 1, len(g.owner)), complex)
    angle0, previous = g.gen.angle(solver.x, None).copy(), solver.v.copy()
    before, rotors, buses = None, [], []
    step, stride = 0, 1
    while step < len(fine):
        fine[step] = circuit.phasors()
        if stride == 2:
            fine[step - 1] = (fine[step - 2] + fine[step]) / 2
        if step in schedule:
            before = before or circuit.state()
            circuit.apply(schedule[step])
            fine[step] = (fine[step] + circuit.phasors()) / 2  # the jump lies on this sample
            previous = solver.v.copy()
        if step % (g.rate // 10) == 0:
            rotors.append(g.gen.angle(solver.x, None) - angle0)
            buses.append(solver.v.copy())
            if not np.ptp(rotors[-1][circuit.online]) < np.pi:
                raise Discard("unstable")
        slope = (solver.v - previous) / stride
        busy = any(-2 <= step - at < 3 * g.rate for at in schedule)
        stride = 1 if busy or step % 2 else 2  # whole cycles, away from any switching
        if script.push:
            machine, mw, hz = script.push
            t = max(step + stride / 2 - script.step, 0) / g.rate
            shape = np.sin(2 * np.pi * hz * t) if hz else min(t / 10, 1)
            g.push[machine] = shape * mw / g.gen.par["S_n"][machine]
        circuit.wander = keep[stride] * circuit.wander + kick[stride] * rng.standard_normal(len(circuit.y))
        circuit.guess, previous = solver.v + stride * slope, solver.v.copy()
        solver.dt = stride / g.rate
        solver.step()
        step += stride

    final = abs(np.array(buses[-10:])[:, circuit.live])
    if final.min() < 0.7 or final.max() > 1.4:
        raise Discard("the voltage collapses")
    if schedule:
        rotors = np.degrees(rotors)[:, circuit.online]
        rotors -= np.median(rotors, axis=1, keepdims=True)
        first = max(schedule) * 10 // g.rate + 1
        if swing(rotors[-40:]) > max(1.0, 0.8 * swing(rotors[first : first + 40])):
            raise Discard("the swing does not die away")
    if script.clock:
        i, degrees = script.clock
        jump = np.heaviside(np.arange(len(fine)) - script.step, 0.5) * np.radians(degrees)
        fine[:, g.owner == i] *= np.exp(1j * jump)[:, None]
    return Trajectory(fine[:-1], before or g.base, circuit.state())


def swing(angles):
    """The largest peak-to-peak angle of any rotor, with its trend removed."""
    x = np.vander(np.linspace(-1, 1, len(angles)), 3)
    return np.ptp(angles - x @ np.linalg.lstsq(x, angles, rcond=None)[0], axis=0).max()
