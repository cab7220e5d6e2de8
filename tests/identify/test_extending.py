"""A kind of event, a view and a source of error are each added here, with no change to the source."""

from dataclasses import FrozenInstanceError, fields, replace

import numpy as np
import pytest
from oracle import case

import gridsleuth
from gridsleuth import Event, Identifier, InputError, Settings, parse_event, pmu_channels, simulate_snapshots
from gridsleuth.events import FAMILIES
from gridsleuth.events.family import NUMBER, Family
from gridsleuth.identify import views
from gridsleuth.identify.belief import Belief
from gridsleuth.identify.infer import infer
from gridsleuth.identify.noise.term import Noise, NoiseTerm
from gridsleuth.identify.observation import Observation
from gridsleuth.identify.step_tuning import StepTuning
from gridsleuth.identify.tuning import TUNING, Tuning
from gridsleuth.identify.views.settled import Settled
from gridsleuth.model.moves import OFF, MoveTable
from gridsleuth.model.network import Port
from gridsleuth.tracking import judge

PMUS = [5, 12, 17, 25, 37, 49, 59, 69, 80, 85, 100, 105]


class Plant(Family):
    """A unit and the load beside it trip together."""

    kind, syntax, example, weight = "plant", NUMBER, "plant:59", 5

    def moves(self, network, bus):
        at = [*network.terminals_at(bus, Port.GENERATOR), *network.terminals_at(bus, Port.LOAD)]
        return tuple((int(terminal), OFF) for terminal in at)

    def table(self, network, energised):
        both = np.intersect1d(network.generators.bus, network.loads.bus)
        return MoveTable.of(self.moves(network, bus) for bus in both)

    def of(self, network, moves):
        number = int(network.buses.number[network.terminal_bus[moves[0][0]]])
        return Event(f"plant:{number}", "a plant tripped", moves, (number,))

    def parse(self, network, match):
        return self.of(network, self.moves(network, network.bus_index(int(match[1]))))


def test_a_new_family_is_parsed_simulated_and_named(monkeypatch):
    network = case("case118")
    channels = pmu_channels(network, PMUS)
    (pair,) = simulate_snapshots(network, channels, ["gen:54+load:54"])

    def best(kinds):
        settings = Settings(kinds=kinds, max_events=1)
        return Identifier(network, channels, settings).identify(pair.before, pair.after).candidates[0]

    without = best("line,gen,load")
    monkeypatch.setitem(FAMILIES, "plant", Plant())
    named = best("line,gen,load,plant")
    assert without.event != named.event == parse_event(network, "plant:54")
    assert (named.probability > 0.9, named.mw) == (True, pytest.approx(113 - 48, abs=1))


class LongAfter(Settled):
    """From long before to the last seconds, for a meter that is out around the step."""

    authority = 0

    def spans(self, windows, disturbance):
        (start_s, _), after = super().spans(windows, disturbance)
        return (start_s, start_s + 0.8), (after[1] - 0.8, after[1])


def test_a_new_view_tells_twin_circuits_apart(monkeypatch):
    network = case("case118")
    channels = [*pmu_channels(network, [37, 40, 45, 54, 65], currents=False), "im_42_49_1", "ia_42_49_1"]
    recording = gridsleuth.simulate_recording(network, channels, [(8.0, "line:42-49#2")], seconds=18, lost=0)
    frames = recording.read()
    frames.values[(frames.offsets > 5.8) & (frames.offsets < 14.2), -2:] = np.nan
    recording = replace(recording, blocks=lambda: iter([frames]))
    (without,) = gridsleuth.scan(network, recording)
    monkeypatch.setattr(judge, "VIEWS", [*views.VIEWS, LongAfter()])
    (finding,) = gridsleuth.scan(network, recording)
    assert without.candidates[0].probability < 0.6
    assert (str(finding.candidates[0].event), finding.candidates[0].probability > 0.9) == (
        "line:42-49#2",
        True,
    )


class Furnace(NoiseTerm):
    """An arc furnace at bus 59, whose load may be anything."""

    def standing(self, conditions):
        variances = np.zeros((len(conditions.devices.point.vm), 2))
        variances[conditions.devices.point.network.bus_index(59)] = 3.0**2
        return Noise(injections=variances.ravel())


def test_a_new_source_of_error_explains_a_change_away():
    network, settings = (
        case("case118"),
        Settings(
            kinds="none,load",
            response="textbook",
            noise_angle=0.3,
            noise_magnitude=3e-3,
            noise_current=0.05,
            top=200,
        ),
    )
    belief = Belief.filed(network, pmu_channels(network, PMUS), settings)
    (pair,) = simulate_snapshots(network, belief.probes.names, ["load:59"], settings)
    observation = Observation(belief.probes.vector(pair.before), belief.probes.vector(pair.after))
    noisy = Settled()
    noisy.noise = (*Settled.noise, Furnace())
    chances = [
        {
            str(one.event): one.probability
            for one in infer(belief, {view: observation}, settings.prior()).candidates
        }
        for view in (views.SETTLED, noisy)
    ]
    assert chances[0].get("none", 0) < 1e-6
    assert chances[1]["none"] > 0.5


def test_no_answer_depends_on_earlier_calls():
    network = case("case57")
    channels, rng = pmu_channels(network, [4, 13, 34, 41]), np.random.default_rng(0)
    stale = replace(network, loads=replace(network.loads, power=network.loads.power * rng.normal(1, 0.1, 42)))
    events = ["line:9-13", "gen:8", "none", "load:16"]
    calls = [
        (p.before, p.after) for grid in (network, stale) for p in simulate_snapshots(grid, channels, events)
    ]
    calls += [(None, calls[0][1]), (calls[1][0] | {"vm_4": np.nan}, calls[1][1]), (None, calls[5][1])]
    fresh = [Identifier(network, channels).identify(*call).to_dict() for call in calls]
    used = Identifier(network, channels)
    for position in rng.permutation(2 * len(calls)) % len(calls):
        np.testing.assert_equal(used.identify(*calls[position]).to_dict(), fresh[position])


def test_the_core_values_are_frozen_and_every_constant_has_a_unit_and_an_origin():
    belief = Belief.filed(case("case14"), ["va_2", "va_9"], Settings())
    posterior = infer(belief, {views.LEVEL: Observation(None, np.array([-0.087, -0.26]))}, Settings().prior())
    for value in (belief, posterior, TUNING):
        with pytest.raises(FrozenInstanceError):
            setattr(value, fields(value)[0].name, None)
    constants = [one for one in (*fields(Tuning), *fields(StepTuning)) if one.name != "steps"]
    assert [one.name for one in constants if not (one.metadata["unit"] and one.metadata["origin"])] == []


def test_a_drift_of_none_is_refused_at_once():
    with pytest.raises(InputError, match="load-drift"):
        Settings(load_drift=None)
