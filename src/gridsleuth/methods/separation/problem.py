"""What certifying and training share: the topologies that are to be told apart, and their maps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from scipy.spatial.distance import pdist

from gridsleuth.formats.recordings.opening import Source
from gridsleuth.formats.training_tables import read_load_history
from gridsleuth.methods.bank.loads import History
from gridsleuth.methods.separation.circuit import CircuitModel, Machines
from gridsleuth.methods.separation.design import Progress, Separator
from gridsleuth.methods.separation.phasors import Phasors, real_map, stacked
from gridsleuth.methods.separation.reach import FreeReference, aligned, fixed_reach, reference_weights
from gridsleuth.methods.separation.topologies import (
    Outages,
    group_twins,
    list_topologies,
    outage_names,
    parse_outages,
)
from gridsleuth.methods.separation.uncertainty import (
    NORMS,
    USUAL_CONFIDENCE,
    LoadSet,
    check_number,
    ellipsoid_around,
    gaussian_ellipsoid,
)
from gridsleuth.model.arrays import Bools, Complexes, Floats
from gridsleuth.model.channels import pmu_channels
from gridsleuth.model.errors import InputError, warn
from gridsleuth.model.events import Event
from gridsleuth.model.network import Network, Port
from gridsleuth.model.recording import some_of
from gridsleuth.settings import Settings

WEAK_SHARE = 0.2  # of the median outage's effect on the reading
REFERENCE_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Selection:
    """The topologies after those to be set aside have gone, the intact one first."""

    topologies: list[Event]
    weak: dict[Event, float]  # how far each weak outage moves the reading, set aside or not
    weak_below: float
    set_aside: list[Event]

    @staticmethod
    def of(
        circuit: CircuitModel,
        phasors: Phasors | None,
        outages: Outages | None,
        set_aside: Outages | None,
        weak_below: float | None,
    ) -> "Selection":
        """`set_aside` names outages, and may hold the word `weak`. Weakness is as `phasors` see it."""
        check_number("--weak-below", weak_below, zero=True)
        network, names = circuit.network, outage_names(set_aside)
        aside = parse_outages(network, [name for name in names if name.lower() != "weak"], "--set-aside")
        topologies = list_topologies(network, outages, aside)
        if phasors is None:
            return Selection(topologies, {}, 0.0, aside)
        nominal = circuit.nominal(phasors, topologies)
        shift = np.linalg.norm(nominal[1:] - nominal[0], axis=1)
        limit = WEAK_SHARE * float(np.median(shift)) if weak_below is None else weak_below
        weak = {
            topologies[k + 1]: float(shift[k]) for k in np.argsort(shift, kind="stable") if shift[k] < limit
        }
        if "weak" in map(str.lower, names):
            if len(weak) == len(shift):
                raise InputError("every outage is weak", "Give a lower limit.", place="--weak-below")
            topologies, aside = [event for event in topologies if event not in weak], [*aside, *weak]
        return Selection(topologies, weak, limit, aside)


class ProblemOptions(TypedDict, total=False):
    """The keywords of `Problem`: options of `certify`, and of `train` for both methods."""

    machines: Machines | None
    voltages: str | Sequence[int] | None
    events: Outages | None
    set_aside: Outages | None
    weak_below: float | None
    noise_bound: float
    reference: str
    response: str


class Problem:
    def __init__(
        self,
        network: Network,
        channels: Sequence[str],
        *,
        machines: Machines | None = None,
        voltages: str | Sequence[int] | None = None,
        events: Outages | None = None,
        set_aside: Outages | None = None,
        weak_below: float | None = None,
        noise_bound: float = 0.0,
        reference: str = "slack",
        response: str = "textbook",
    ) -> None:
        check_number("--noise-bound", noise_bound, zero=True)
        free = Settings(reference=reference).reference == "free"
        self.phasors = Phasors.of(network, [*channels, *_voltage_channels(network, voltages)])
        self.circuit, self.noise = CircuitModel(network, machines, response), float(noise_bound)
        self.selection = Selection.of(self.circuit, self.phasors, events, set_aside, weak_below)
        nominal, gain = self.circuit.maps(self.phasors, self.selection.topologies)
        classes = group_twins(nominal, gain)
        self.classes = [[self.selection.topologies[k] for k in members] for members in classes]
        leaders = [members[0] for members in classes]
        self.nominal, self.gain = nominal[leaders], gain[leaders]
        self.weights = reference_weights(self.nominal, self.phasors.is_voltage) if free else None

    def in_frame(self, readings: Complexes) -> Floats:
        return stacked(readings if self.weights is None else aligned(readings, self.weights))

    def distances(self) -> Floats:
        """Between the nominal readings of each pair, equation (7). The intact network's pairs come first."""
        return np.asarray(pdist(self.in_frame(self.nominal)))

    def history(self, source: Source) -> tuple[Floats, Bools]:
        """The user's loads as load errors, a row per moment, and the rows to keep for testing."""
        circuit = self.circuit
        history = History.of(circuit.point, read_load_history(source, circuit.network))
        extra = history.power - circuit.point.power(Port.LOAD)[history.rows]
        at_bus = circuit.network.loads.bus[history.rows, None] == circuit.load_bus
        for bus in circuit.network.loads.bus[history.rows[~at_bus.any(axis=1) & extra.any(axis=0)]]:
            cause = f"the load at bus {circuit.network.bus_label(bus)} draws nothing in the network"
            raise InputError(cause, "Remove its column, or give it a load there.", place="--load-history")
        if absent := circuit.network.buses.number[circuit.load_bus[~at_bus.any(axis=0)]].tolist():
            warn(
                f"the history lacks the loads at bus {some_of(list(map(str, absent)))}, which are taken as exact"
            )
        return stacked(circuit.injection(extra @ at_bus)), history.held_out

    def spread(self, fraction: float) -> Floats:
        """The load error for one standard deviation of each load's P, then of each one's Q, as columns."""
        power = self.circuit.load_power
        per_unit_load = real_map(np.diag(self.circuit.injection(np.ones_like(power))))
        return np.asarray(per_unit_load * fraction * np.abs(stacked(power)) * np.repeat([1, -1], len(power)))

    def load_set(
        self, norm: str | None, history: "Source | None", spread: float | None, confidence: float | None
    ) -> LoadSet:
        check_number("--injection-spread", spread)
        check_number("--confidence", confidence, below=1)
        given = {"--load-history": history, "--injection-spread": spread}
        sources = [flag for flag, value in given.items() if value is not None]
        norm = norm or ("ellipsoid" if sources else "box")
        if norm not in NORMS:
            raise InputError(f"{norm!r} is not a choice", f"Use one of: {', '.join(NORMS)}.", place="--norm")
        centre = np.zeros(2 * len(self.circuit.load_bus))
        if norm != "ellipsoid":
            for flag in sources + ["--confidence"] * (confidence is not None):
                raise InputError(
                    f"it shapes an ellipsoid, not a {norm}", "Leave out --norm, or it.", place=flag
                )
            return LoadSet(norm, centre)
        if len(sources) != 1:
            remedy = "Give either --load-history or --injection-spread."
            raise InputError("an ellipsoid takes its shape from one source", remedy, place="--norm")
        if history is None:
            return gaussian_ellipsoid(centre, self.spread(spread or 0.0), confidence or USUAL_CONFIDENCE)
        return ellipsoid_around(self.history(history)[0], confidence or USUAL_CONFIDENCE)

    def separate(
        self, loads: LoadSet, progress: Progress | None, at: float | None = None
    ) -> tuple[Separator, float]:
        """The separator of the reachable sets, and the radius up to which those sets are valid.

        With a free reference they widen with that radius, so unless it is given as `at`, it is searched for:
        the best is the one that the sets then just tolerate.
        """
        if self.weights is None:
            return Separator(fixed_reach(self.nominal, self.gain, loads, self.noise), progress), np.inf
        free = FreeReference(self.nominal, self.gain, loads, self.noise, self.weights)
        low, high = 0.0, free.largest_radius
        if not high:
            cause = "these channels are too small beside their noise to serve as an angle reference"
            raise InputError(cause, "Add a voltage, or lower --noise-bound.", place="--reference")
        if at is not None:
            if at > high:
                warn(f"load errors above {high:.3g} pu turn the angle reference too far, and are not covered")
            return Separator(free.reach(min(at, high)), progress), min(at, high)
        best, valid = Separator(free.reach(0.0), progress), 0.0
        high = min(high, best.radius(best.tightest()[0]))
        for _ in range(REFERENCE_ROUNDS):
            if low >= 0.98 * high:
                break
            trial = (low + high) / 2
            separator = Separator(free.reach(trial), progress)
            radius = separator.radius(separator.tightest()[0])
            if min(radius, trial) > low:
                low, best, valid = min(radius, trial), separator, trial
            high = min(high, max(radius, trial))
        return best, valid


def _voltage_channels(network: Network, buses: str | Sequence[int] | None) -> list[str]:
    try:
        words = buses.replace(",", " ").split() if isinstance(buses, str) else () if buses is None else buses
        return pmu_channels(network, [int(word) for word in words], currents=False)
    except InputError as error:
        raise error.within("", "--voltages") from None
    except ValueError:
        raise InputError(
            f"{buses!r} is not a list of bus numbers", "Write it like 4,13.", place="--voltages"
        ) from None
