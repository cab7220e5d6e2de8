"""What a set holds, and where. Both the simulator's environment and the product's import this."""

from dataclasses import dataclass
from itertools import count, islice


@dataclass(frozen=True)
class System:
    case: str | None  # of MATPOWER; None for TOPS's own N44
    hz: int
    frames_per_s: int
    pmus: int
    least_mw: float  # that an element must carry to be drawn
    recordings: int  # in a standard set
    inverter_support: float = 0.0  # pu of Q per pu of voltage drop, on the plant's rating
    lacks: tuple[str, ...] = ()  # scenarios for which it has no element


SYSTEMS = {
    "nordic44": System(None, 50, 50, 8, 30, 60, lacks=("shunt",)),
    "sc500": System("case_ACTIVSg500", 60, 30, 20, 20, 40),
    # With no voltage support, the wind farms of west Texas drive a growing 0.6 Hz swing.
    "texas2000": System("case_ACTIVSg2000", 60, 30, 60, 30, 31, inverter_support=1.0),
}
STANDARD_NETWORKS = ("nordic44", "sc500")

# Recordings go round this list, as `scenario` or `scenario/variant`.
PLAN = (
    *("bus/tapped", "trip", "fault-trip/deep", "gen", "load", "shunt", "split", "double", "reclose-fast"),
    *("reclose-slow", "reclose-failed", "injection/loss", "injection/rise", "injection/plant", "tap"),
    *("impedance", "quiet", "fault-only", "clock", "oscillation", "ramp", "trip", "fault-trip/shallow"),
    *("gen", "split", "reclose-fast", "bus", "injection/loss", "tap", "trip", "fault-trip/middle"),
)
SCENARIOS = tuple(dict.fromkeys(slot.partition("/")[0] for slot in PLAN))
GROUPS = {"trips": ("trip", "fault-trip", "double", "reclose-slow", "gen", "load")}

IMPEDANCE_ERRORS = (0, 2, 5, 10, 20)  # percent, one standard deviation
ROUGH_ERROR = 5

# The model of each condition, relative to a recording's folder.
MODELS = {
    "exact": "../network.m",
    "voltage-only": "../network.m",
    "rough": f"impedance-{ROUGH_ERROR}.m",
    "short": f"impedance-{ROUGH_ERROR}.m",  # and the frames end soon after the event
    "wrong": "wrong.m",
    "status": "status.m",
} | {f"impedance-{percent}": f"impedance-{percent}.m" for percent in IMPEDANCE_ERRORS}


def slot_of(system, number):
    """The scenario and variant of a recording. Numbers start at 1."""
    slots = [slot for slot in PLAN if slot not in SYSTEMS[system].lacks]
    scenario, _, variant = slots[(number - 1) % len(slots)].partition("/")
    return scenario, variant


def numbers(system, scenarios=None, most=None):
    """The first `most` recordings of these scenarios; by default, those in the standard set."""
    wanted = {scenario for name in scenarios or SCENARIOS for scenario in GROUPS.get(name, (name,))}
    if unknown := wanted - set(SCENARIOS):
        raise ValueError(f"unknown scenarios {sorted(unknown)}: choose from {[*SCENARIOS, *GROUPS]}")
    if wanted <= set(SYSTEMS[system].lacks):
        return []
    candidates = range(1, SYSTEMS[system].recordings + 1) if most is None else count(1)
    return list(islice((n for n in candidates if slot_of(system, n)[0] in wanted), most))


def recording_folder(cache, seed, system, number):
    return cache / f"seed-{seed}" / system / f"r{number:03d}"
