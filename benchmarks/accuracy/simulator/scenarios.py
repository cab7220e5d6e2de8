"""What happens in a recording: the element, drawn at random, its switching, and its labels."""

import numpy as np

# Voltage left at the fault, as a fraction of what was there before.
DEPTHS = {"deep": (0.05, 0.3), "middle": (0.3, 0.6), "shallow": (0.6, 0.85)}
ANY_DEPTH = (0.05, 0.85)


class Redraw(Exception):
    """The element does not lend itself to the scenario in the shape that was drawn."""


def pools(g):
    """The elements that each scenario may draw."""
    bus, gen = g.net["bus"], g.net["gen"]
    high, flow = g.kv >= 100, g.base["flow"].real
    transformer = g.net["branch"][:, 8] != 0
    loaded = high[g.ends].all(axis=1) & (abs(flow[:, 0]) >= g.least)
    row, running = np.arange(len(gen)), gen[:, 1] >= g.least
    carried = np.array([throughput(g, g.base, i) for i in range(g.n)]) >= g.least
    small = high & carried & (g.degree >= 2) & (g.degree <= 5)
    buses = {
        "tapped": small & (g.degree <= 3) & (bus[:, 2] > 0),
        "pmu": np.isin(np.arange(g.n), g.pmus),
        "shunt": high & (abs(bus[:, 5]) >= g.least),
        "large": bus[:, 2] >= 3 * g.least,
        "load": bus[:, 2] >= g.least,
        "split": high & (g.degree >= 4),
        "bus": small,
    }
    units = {
        "unit": running,
        "inverter": np.isin(row, g.inverters) & (gen[:, 1] >= 3 * g.least),
        "big": np.isin(row, g.machines) & (gen[:, 1] >= 250),
        "governed": np.isin(row, g.machines[g.governed]) & (gen[:, 1] >= 200),
    }
    branches = {
        "tap": transformer & high[g.ends].any(axis=1),
        "branch": loaded,
        "line": loaded & ~transformer,
    }
    return {kind: np.flatnonzero(mask).tolist() for kind, mask in (buses | units | branches).items()}


def throughput(g, state, i):
    """MW arriving at bus i from its branches and its units."""
    arriving = [-state["flow"][k, g.side(k, i)].real for k in g.at[i]]
    return np.maximum(np.r_[arriving, state["gen"][g.gen_bus == i].real, -state["load"][i].real], 0).sum()


def coupler_mw(g, state, i, branches, units, load, shunt):
    """MW between the two sections of a bus that is still whole."""
    return abs(
        (
            sum(state["flow"][k, g.side(k, i)] for k in branches)
            - state["gen"][units].sum()
            + load * state["load"][i]
        ).real
    )


class Script:
    """A scenario under construction. Times are in half-cycle steps, and elements are row indices."""

    def __init__(self, grid, rng, variant, barred):
        self.grid, self.rng, self.variant, self.barred = grid, rng, variant, barred
        self.pools = pools(grid)
        self.step = self.start = self.steps(7.25, 10)  # the switching; a fault starts before it
        self.length_s, self.actions, self.labels, self.note = 24, [], [], ""
        self.element = self.fault_bus = self.clock = self.push = None

    def steps(self, least_s, most_s):
        return int(self.rng.integers(round(least_s * self.grid.rate), round(most_s * self.grid.rate) + 1))

    def pick(self, *kinds):
        """From the first of these pools that has anything left."""
        for kind in kinds:
            if left := [k for k in self.pools[kind] if (kind, k) not in self.barred]:
                self.element = kind, int(self.rng.choice(left))
                return self.element[1]
        raise LookupError(f"{self.grid.name} has no usable element among {kinds}")

    def act(self, name, *arguments, step=None):
        """Call this method of the Circuit."""
        self.actions.append((step or self.step, name, arguments))

    def label(self, event, mw, branches=(), size=None, step=None):
        """`mw`, and `size` if it is callable, are read from the Trajectory."""
        self.labels.append((event, mw, branches, size, step or self.step))

    def fault(self, k, on_line=True, cycles=(4, 6)):
        g, rng = self.grid, self.rng
        place = rng.uniform(0.02, 0.98) if on_line else None
        self.start = self.step - self.steps(cycles[0] / g.hz, cycles[1] / g.hz)
        self.fault_bus = int(g.ends[k, int(place > 0.5)]) if on_line else k
        left = rng.uniform(*DEPTHS.get(self.variant, ANY_DEPTH))
        self.act("fault", k, place, left, rng.uniform(65, 88), step=self.start)
        self.act("clear")
        where = f"{place:.2f} of the way along {g.branch_name(k)}" if on_line else "on the bus"
        self.note = f"a fault {where} leaves {left:.0%} of the voltage"

    def open_lines(self, *lines):
        for k in lines:
            self.act("switch", k, False)
        self.label("+".join(f"line:{self.grid.branch_name(k)}" for k in lines), flow_in(*lines), lines)

    def truth(self, run):
        """A row for each event."""
        g = self.grid
        return [
            {
                "time_s": round(step / g.rate, 4),
                "event": event,
                "mw": round(float(mw(run)), 1),
                "metered": bool(np.isin(branches, g.meters[:, 0]).any()),
                "size": round(float(size(run)), 1) if callable(size) else size,
            }
            for event, mw, branches, size, step in self.labels
        ]


def flow_in(*branches):
    return lambda run: abs(run.before["flow"][list(branches), 0].real).sum()


def trip(s, g):
    s.open_lines(s.pick("branch"))


def fault_trip(s, g):
    s.fault(k := s.pick("line"))
    s.open_lines(k)
    return k


def double(s, g):
    k = s.pick("line")
    near = sorted({int(j) for i in g.ends[k] for j in g.at[i]} & set(s.pools["line"]) - {k})
    if not near:
        raise Redraw
    s.fault(k)
    s.open_lines(*sorted([k, int(s.rng.choice(near))]))


def reclose_fast(s, g):
    s.fault(k := s.pick("line"))
    dead = s.steps(0.4, 1)
    s.act("switch", k, False)
    s.act("switch", k, True, step=s.step + dead)
    s.label(f"reclose:{g.branch_name(k)}", flow_in(k), [k], round(dead / g.rate, 4))


def reclose_slow(s, g):
    k = fault_trip(s, g)
    s.length_s, again = 30, s.step + s.steps(8, 10)
    s.act("switch", k, True, step=again)
    s.label(f"close:{g.branch_name(k)}", lambda run: abs(run.after["flow"][k, 0].real), [k], step=again)


def reclose_failed(s, g):
    k = fault_trip(s, g)
    again = s.step + s.steps(0.5, 1)
    end = again + s.steps(4 / g.hz, 6 / g.hz)
    s.act("switch", k, True, step=again)
    s.act("refault", step=again)
    s.act("switch", k, False, step=end)
    s.act("clear", step=end)
    s.note += f"; closed onto it from {again / g.rate:.3f} to {end / g.rate:.3f} s"


def gen(s, g):
    s.act("trip_unit", row := s.pick("unit"))
    s.label(g.unit_name(row), lambda run: run.before["gen"][row].real)
    s.note = "inverter plant" if row in g.inverters else ""


def load(s, g):
    s.act("scale_load", i := s.pick("load"), 0)
    s.label(f"load:{g.number[i]}", lambda run: run.before["load"][i].real)


def shunt(s, g):
    s.act("trip_shunt", i := s.pick("shunt"))
    s.label(f"shunt:{g.number[i]}", lambda run: 0)
    s.note = f"{g.net['bus'][i, 5]:.1f} Mvar at 1 pu"


def split(s, g):
    i, rng = s.pick("split"), s.rng
    moved = [int(k) for k in g.at[i][1:] if rng.random() < 0.5]
    running = np.flatnonzero((g.gen_bus == i) & (g.net["gen"][:, 7] > 0))
    units = [int(row) for row in running if rng.random() < 0.5]
    with_load, with_shunt = (bool(g.net["bus"][i, c : c + 2].any() and rng.random() < 0.5) for c in (2, 4))
    section = i, moved, units, with_load, with_shunt
    if not 2 <= len(moved) <= g.degree[i] - 2 or coupler_mw(g, g.base, *section) < g.least:
        raise Redraw
    s.act("split", *section)
    parts = [f"{g.number[g.ends[k, 1 - g.side(k, i)]]}#{g.circuit[k]}" for k in moved]
    parts += [f"gen#{g.unit_number(row)}" for row in units] + ["load"] * with_load + ["shunt"] * with_shunt
    s.label(
        f"split:{g.number[i]}/{','.join(parts)}", lambda run: coupler_mw(g, run.before, *section), g.at[i]
    )


def bus(s, g):
    i = s.pick("tapped", "bus") if s.variant else s.pick("bus")
    s.fault(i, on_line=False, cycles=(6, 14))
    s.act("trip_bus", i)
    s.label(f"bus:{g.number[i]}", lambda run: throughput(g, run.before, i), g.at[i])
    s.note += f"; {g.degree[i]} branches and {g.net['bus'][i, 2]:.1f} MW of load"


def injection(s, g):
    share = s.rng.uniform(0.3, 0.7)
    row = s.pick("inverter", "big") if s.variant == "plant" else None
    i = s.pick("large") if row is None else g.gen_bus[row]
    if row is None:
        share = share if s.variant == "loss" else -min(share, 500 / g.net["bus"][i, 2])
        s.act("scale_load", i, 1 - share)
        s.note = f"load changes by {-share:+.0%}"
    elif row in g.inverters:
        s.act("scale_inverter", row, 1 - share)
        s.note = f"inverter plant loses {share:.0%}"
    else:
        s.act("take", i, share * g.net["gen"][row, 1])
        s.note = f"constant-power step of {share:.0%} of one unit's output"

    def more_mw(run):
        if row is None:
            return share * run.before["load"][i].real
        return -share * (run.before["gen"][row].real if row in g.inverters else g.net["gen"][row, 1])

    s.label(f"injection:{g.number[i]}", lambda run: abs(more_mw(run)), size=more_mw)


def tap(s, g):
    k, change = s.pick("tap"), round(float(s.rng.choice([-1, 1]) * s.rng.uniform(0.0125, 0.025)), 5)
    s.act("tap", k, change)
    s.label(f"tap:{g.branch_name(k)}", flow_in(k), [k], change)


def impedance(s, g):
    k, factor = s.pick("line"), round(s.rng.uniform(1.5, 2.5), 3)
    s.act("impedance", k, factor)
    s.label(f"impedance:{g.branch_name(k)}", flow_in(k), [k], factor)


def quiet(s, g):
    s.start = None


def fault_only(s, g):
    s.fault(s.pick("line"))


def clock(s, g):
    s.clock = i, degrees = s.pick("pmu"), round(s.rng.choice([-1, 1]) * s.rng.uniform(2, 20), 2)
    s.note = f"the angles of the PMU at bus {g.number[i]} step by {degrees} degrees"


def oscillation(s, g):
    row, mw, hz = s.pick("governed", "big"), s.rng.uniform(20, 50), s.rng.uniform(0.3, 1.2)
    s.push = int(np.flatnonzero(g.machines == row)[0]), mw, hz
    s.note = f"turbine of {g.unit_name(row)}: +-{mw:.0f} MW at {hz:.2f} Hz"


def ramp(s, g):
    row = s.pick("big")
    mw = -s.rng.uniform(100, min(300, 0.6 * g.net["gen"][row, 1]))
    s.push = int(np.flatnonzero(g.machines == row)[0]), mw, 0
    s.note = f"turbine of {g.unit_name(row)}: {mw:.0f} MW over 10 s"


WRITERS = {
    writer.__name__.replace("_", "-"): writer
    for writer in (
        *(trip, fault_trip, double, reclose_fast, reclose_slow, reclose_failed, gen, load, shunt, split),
        *(bus, injection, tap, impedance, quiet, fault_only, clock, oscillation, ramp),
    )
}
