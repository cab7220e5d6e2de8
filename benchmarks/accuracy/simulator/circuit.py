"""The network around the machines: its solution at each step, and all that can be switched."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from tops.solvers import ModifiedEulerDAE

from .networks import BASE


class Discard(Exception):
    """The draw splits the grid or goes unstable."""


def two_ports(z, b, ratio):
    """Rows ff, ft, tf, tt of each branch's admittance matrix. No case has phase shifters."""
    y = 1 / z
    return np.array([(y + 0.5j * b) / ratio**2, -y / ratio, -y / ratio, y + 0.5j * b])


def add_at(index, values, n):
    return np.bincount(index, values.real, n) + 1j * np.bincount(index, values.imag, n)


class Circuit:
    """The switchable network around TOPS's machines. Node n is a split bus's new section."""

    def __init__(self, grid):
        g, branch = grid, grid.net["branch"]
        self.grid, self.ends, self.closed = g, g.ends.copy(), np.ones(len(branch), bool)
        self.z, self.ratio = branch[:, 2:4] @ [1, 1j], np.where(branch[:, 8], branch[:, 8], 1)
        self.shunt = np.r_[g.net["bus"][:, 4:6] @ [1, 1j] / BASE, 0]
        self.machine_bus, self.online = g.gen_bus[g.machines], np.ones(len(g.machines), bool)
        self.device_bus, self.device_v = g.device_bus.copy(), abs(g.v0[g.device_bus])
        self.nominal = g.device_s.conj() / self.device_v**2
        self.support = g.support / self.device_v
        self.wander, self.faulted = np.zeros(len(self.nominal)), None
        self.guess, self.nx = np.r_[g.v0, 0], g.tops.n_states
        g.push[:] = 0
        self.factor(self.nominal)
        self.solver = ModifiedEulerDAE(
            self.derivatives, self.voltages, 0.0, np.r_[g.tops.x_0, self.nominal.view(float)], dt=1 / g.rate
        )
        self.y = self.solver.x[self.nx :].view(complex)  # the devices' admittances, live

    def factor(self, y):
        g, n, b = self.grid, self.grid.n + 1, self.grid.net["branch"][:, 4]
        self.ports = two_ports(self.z, b, self.ratio) * self.closed
        diagonal = (
            self.shunt
            + add_at(self.device_bus, y, n)
            + add_at(self.machine_bus, g.machine_y * self.online, n)
        )
        if self.faulted:
            k, place, y_fault = self.faulted
            if place is None:
                diagonal[k] += y_fault
            else:  # two pi sections, with the faulted node between them eliminated
                near, far = (two_ports(self.z[k] * s, b[k] * s, 1) for s in (place, 1 - place))
                link = np.array([near[1], far[1]])
                self.ports[:, k] = (
                    np.diag([near[0], far[3]]) - np.outer(link, link) / (near[3] + far[0] + y_fault)
                ).ravel()
        self.live = np.bincount(self.ends[self.closed].ravel(), minlength=n) > 0
        diagonal[~self.live] = 1
        (f, t), i = self.ends.T, np.arange(n)
        Y = coo_matrix(
            (np.r_[self.ports.ravel(), diagonal], (np.r_[f, f, t, t, i], np.r_[f, t, f, t, i])), (n, n)
        )
        self.lu = splu(
            Y.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}
        )
        self.factored_y, self.repeats = y.copy(), 0
        k, side = g.meters.T
        self.meter_y = self.ports[2 * side, k], self.ports[2 * side + 1, k]
        self.meter_nodes = self.ends[k].T

    def voltages(self, t, x):
        """Solve the network. What the admittances moved since the LU enters as currents."""
        n, y = self.grid.n + 1, x[self.nx :].view(complex)
        source = add_at(self.machine_bus, self.grid.gen.current_injections(x, None)[1] * self.online, n)
        while True:
            moved = add_at(self.device_bus, y - self.factored_y, n)
            v = self.lu.solve(source - moved * self.guess)
            error, self.guess = abs(moved * (v - self.guess)).max(), v
            if error < 1e-5:
                return v.copy()
            if not np.isfinite(error):
                raise Discard("unstable")
            self.repeats += 1
            if self.repeats > 20:
                self.factor(y)

    def derivatives(self, t, x, v):
        """A tripped machine is still integrated, but the network no longer sees it."""
        g = self.grid
        ratio = np.maximum(abs(v[self.device_bus]) / self.device_v, g.floor)
        target = (self.nominal * (1 + self.wander)).view(float).reshape(-1, 2) * np.exp(
            np.log(ratio)[:, None] * (g.exponents - 2)
        )
        target[:, 1] += self.support * (1 - ratio) / ratio**2
        dy = (target - x[self.nx :].reshape(-1, 2)) / g.lag[:, None]
        return np.concatenate([g.tops.state_derivatives(t, x, v[self.machine_bus]), dy.ravel()])

    def phasors(self):
        v, (f, t) = self.solver.v, self.meter_nodes
        return np.concatenate([v[self.grid.pmus], self.meter_y[0] * v[f] + self.meter_y[1] * v[t]])

    def state(self):
        """Voltages, and MVA into each branch end, out of each unit and into each load."""
        g, v = self.grid, self.solver.v.copy()
        ends = v[self.ends]
        currents = np.einsum("ijk,kj->ki", self.ports.reshape(2, 2, -1), ends)
        taken = self.y.conj() * abs(v[self.device_bus]) ** 2 * BASE
        gen, load = np.zeros(len(g.gen_bus), complex), np.zeros(g.n, complex)
        gen[g.machines] = g.gen.S_e(self.solver.x, v[self.machine_bus])
        gen[g.inverters], load[g.loads] = -taken[len(g.loads) : -1], taken[: len(g.loads)]
        return {"v": v, "flow": ends * currents.conj() * BASE, "gen": gen, "load": load, "step": taken[-1]}

    # The switching actions. A scenario lists them as (step, method name, arguments).

    def fault(self, k, place, left, degrees):
        """At bus k, or `place` along line k; sized from the Thevenin impedance there."""
        w, own = np.zeros(self.grid.n + 1, complex), 0
        if place is None:
            w[k] = 1
        else:
            w[self.ends[k]], own = (1 - place, place), place * (1 - place) * self.z[k]
        z = abs(w @ self.lu.solve(w) + own) * left / (1 - left) * np.exp(1j * np.radians(degrees))
        self.faulted = self.last_fault = (k, place, 1 / z)

    def refault(self):
        self.faulted = self.last_fault

    def clear(self):
        self.faulted = None

    def switch(self, k, closed):
        self.closed[k] = closed

    def scale(self, device, factor):
        self.nominal[device] *= factor
        self.support[device] *= factor
        self.y[device] *= factor

    def scale_load(self, i, factor):
        self.scale(np.flatnonzero(self.grid.loads == i), factor)

    def scale_inverter(self, row, factor):
        """Change the active power only."""
        device = len(self.grid.loads) + np.flatnonzero(self.grid.inverters == row)
        self.nominal.real[device] *= factor
        self.y.real[device] *= factor

    def take(self, i, mw):
        self.device_bus[-1], self.device_v[-1] = i, abs(self.solver.v[i])
        self.nominal[-1] = self.y[-1] = mw / BASE / self.device_v[-1] ** 2

    def trip_unit(self, row):
        self.online[self.grid.machines == row] = False
        self.scale(len(self.grid.loads) + np.flatnonzero(self.grid.inverters == row), 0)

    def trip_shunt(self, i):
        self.shunt[i] = 0

    def trip_bus(self, i):
        self.closed[self.grid.at[i]] = False
        self.online[self.machine_bus == i] = False
        self.scale(self.device_bus == i, 0)

    def split(self, i, branches, units, load, shunt):
        g = self.grid
        for k in branches:
            self.ends[k, g.side(k, i)] = g.n
        self.machine_bus[np.isin(g.machines, units)] = g.n
        self.device_bus[np.r_[(g.loads == i) & load, np.isin(g.inverters, units), False]] = g.n
        if shunt:
            self.shunt[g.n], self.shunt[i] = self.shunt[i], 0

    def tap(self, k, change):
        self.ratio[k] *= 1 + change

    def impedance(self, k, factor):
        self.z[k] *= factor

    def apply(self, actions):
        for _, name, arguments in actions:
            getattr(self, name)(*arguments)
        self.factor(self.y)
        nodes = self.ends[self.closed].T
        graph = coo_matrix((np.ones(nodes.shape[1]), nodes), (self.grid.n + 1,) * 2)
        if len(set(connected_components(graph, directed=False)[1][self.live])) > 1 or (
            ~self.live[:-1]
        ).sum() > sum(a[1] == "trip_bus" for a in actions):
            raise Discard("splits the grid")
        self.solver.v[:] = self.voltages(0, self.solver.x)
