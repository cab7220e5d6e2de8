"""A test system with its PMUs, and with loads and machines whose dynamics the seed draws."""

import zlib
from collections import Counter

import numpy as np
import pandas as pd
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import shortest_path
from tops.dynamic import PowerSystemModel
from tops.ps_models import n44

from ..plan import SYSTEMS
from .circuit import Circuit
from .networks import BASE, records, solved_case


class Grid:
    """One system: its network, PMUs, loads and TOPS model. Buses are row indices here."""

    def __init__(self, name, seed):
        self.name, self.seed, self.system = name, seed, SYSTEMS[name]
        self.hz, self.fps, self.least = self.system.hz, self.system.frames_per_s, self.system.least_mw
        self.rate = 2 * self.hz  # half-cycle steps per second
        self.net = solved_case(self.system.case)
        bus, gen, branch = (self.net[k] for k in ("bus", "gen", "branch"))
        assert (np.diff(bus[:, 0]) > 0).all() and branch[:, 10].all() and not branch[:, 9].any()
        self.n, self.number, self.kv = len(bus), bus[:, 0].astype(int), bus[:, 9]
        self.ends = np.searchsorted(self.number, branch[:, :2])
        self.gen_bus = np.searchsorted(self.number, gen[:, 0])
        self.at = [np.flatnonzero((self.ends == i).any(axis=1)) for i in range(self.n)]
        self.degree = np.array([len(k) for k in self.at])
        seen, self.circuit = Counter(), []
        for pair in map(frozenset, self.ends.tolist()):
            seen[pair] += 1
            self.circuit.append(seen[pair])
        self.v0 = bus[:, 7] * np.exp(1j * np.radians(bus[:, 8]))
        inverter = np.isin(self.net["fuel"] or [""] * len(gen), ["wind", "solar"])
        self.machines = np.flatnonzero((gen[:, 7] > 0) & ~inverter)
        self.inverters = np.flatnonzero((gen[:, 7] > 0) & inverter)
        self.place_pmus(self.system.pmus)
        self.add_devices()
        self.add_machines()
        self.base = Circuit(self).state()

    def rng(self, *words):
        """A stream of its own for each purpose, so that no draw depends on what else was simulated."""
        return np.random.default_rng([self.seed] + [zlib.crc32(str(w).encode()) for w in (self.name, *words)])

    def place_pmus(self, count):
        """Greedy: high voltage, many neighbours, and several branches from any other PMU."""
        graph = coo_matrix((np.ones(len(self.ends)), self.ends.T), (self.n, self.n)).tocsr()
        high = self.kv >= 100
        neighbours = np.array([high[np.unique(self.ends[k])].sum() - 1 for k in self.at])
        merit = self.kv**0.8 * np.clip(neighbours, 0, 4) * high * (self.degree >= 3)
        merit = merit + 1e-3 * self.rng("sites").random(self.n)  # breaks ties
        hops, chosen = np.full(self.n, 8.0), []
        for _ in range(count):
            chosen.append(int(np.argmax(merit * hops)))
            hops = np.minimum(hops, shortest_path(graph, directed=False, unweighted=True, indices=chosen[-1]))
        self.pmus = np.array(sorted(chosen))
        self.cycles = self.rng("filters").permutation([2, 8] * (count // 2))
        self.meters = np.vstack([np.argwhere(self.ends == i) for i in self.pmus])  # branch, side
        self.owner = np.r_[self.pmus, self.ends[tuple(self.meters.T)]]  # each phasor's PMU

    def add_devices(self):
        """Lagged admittances: the loads, the inverter plants, and one spare for a step."""
        bus, gen, rng = self.net["bus"], self.net["gen"], self.rng("loads")
        self.loads = np.flatnonzero(bus[:, 2:4].any(axis=1))
        self.device_bus = np.r_[self.loads, self.gen_bus[self.inverters], 0]
        self.device_s = np.r_[bus[self.loads, 2:4] @ [1, 1j], gen[self.inverters, 1:3] @ [-1, -1j], 0] / BASE
        n = len(self.device_bus)
        real = (np.arange(n) < len(self.loads)) & (self.device_s.real > 0)  # others: converters
        self.exponents = real[:, None] * rng.uniform([0.3, 1.0], [1.5, 2.5], (n, 2))
        self.lag = np.where(real, rng.uniform(0.05, 0.2, n), 0.03)
        self.floor = np.where(real, 0.75, 0.85)  # a plain admittance below this voltage ratio
        self.support = (
            np.r_[np.zeros(len(self.loads)), gen[self.inverters, 6] / BASE, 0] * self.system.inverter_support
        )
        self.wander_sd, self.wander_s = real * rng.uniform(0.003, 0.005, n), rng.uniform(5, 20, n)

    def add_machines(self):
        """The TOPS model, with one terminal bus per machine, started from our power flow."""
        gen, rng = self.net["gen"][self.machines], self.rng("machines")
        n, names = len(gen), [f"G{row}" for row in self.machines]
        v = self.v0[self.gen_bus[self.machines]]

        def u(low, high):
            return rng.uniform(low, high, n)

        def table(keep=None, **columns):
            rows = zip(*(np.broadcast_to(c, n).tolist() for c in columns.values()), strict=False)
            return [list(columns)] + [list(r) for i, r in enumerate(rows) if keep is None or keep[i]]

        if self.net["fuel"]:
            hydro = np.array(self.net["fuel"])[self.machines] == "hydro"
            xd, xt = np.where(hydro, u(0.9, 1.3), u(1.6, 2.2)), u(0.18, 0.4)
            xq, xs = xd * np.where(hydro, 0.65, 0.95), xt * u(0.65, 0.8)
            data = {
                "H": u(3, 7),
                "D": u(0, 1),
                "X_d": xd,
                "X_q": xq,
                "X_d_t": xt,
                "X_q_t": np.where(hydro, xq, xt * u(1.3, 1.8)),
                "X_d_st": xs,
                "X_q_st": xs,
                "T_d0_t": u(5, 9),
                "T_q0_t": u(0.5, 1.2),
                "T_d0_st": u(0.035, 0.05),
                "T_q0_st": u(0.06, 0.1),
            }
        else:
            own = pd.DataFrame(records(n44.load()["generators"]["GEN"]))
            data = {k: own[k].to_numpy(float) for k in own.loc[:, "H":]}
        self.governed = (gen[:, 1] > 0) & (rng.random(n) < (0.5 if self.net["fuel"] else 0.75))
        gain, reheat, lead = u(50, 250), u(5, 9), u(0.18, 0.28)
        self.tops = ps = PowerSystemModel(
            {
                "base_mva": BASE,
                "f": self.hz,
                "buses": table(name=names, V_n=1.0),
                "generators": {
                    "GEN": table(name=names, bus=names, S_n=gen[:, 6], V_n=1.0, P=gen[:, 1], V=abs(v), **data)
                },
                "avr": {
                    "SEXS": table(
                        name=names,
                        gen=names,
                        K=gain,
                        T_a=10 * u(15, 45) / gain,
                        T_b=10.0,
                        T_e=u(0.04, 0.1),
                        E_min=-4.0,
                        E_max=6.0,
                    )
                },
                "gov": {
                    "TGOV1": table(
                        self.governed,
                        name=names,
                        gen=names,
                        R=u(0.04, 0.06),
                        D_t=0.0,
                        V_min=0.0,
                        V_max=1.0,
                        T_1=u(0.3, 0.6),
                        T_2=reheat * u(0.25, 0.4),
                        T_3=reheat,
                    )
                },
                "pss": {
                    "STAB1": table(
                        name=names,
                        gen=names,
                        K=10 * u(4, 10),
                        T=10.0,
                        T_1=lead,
                        T_2=lead,
                        T_3=0.05,
                        T_4=0.05,
                        H_lim=0.05,
                    )
                },
            }
        )
        self.gen = ps.gen["GEN"]
        ps.setup()
        ps.v_0, ps.load_flow_soln = v, {self.gen: gen[:, 1:3] @ [1, 1j]}
        ps.power_flow_ready = True
        ps.init_dyn_sim()
        for model in ps.dyn_mdls:  # as a list, NumPy would parse it at every use of a state
            model.dtypes = np.dtype(model.dtypes)
        self.machine_y = self.gen.dyn_const_adm()[0]
        self.push = np.zeros(n)  # added to each turbine's power, pu of its rating
        turbine = self.gen.P_m
        self.gen.P_m = lambda x, v: turbine(x, v) + self.push

    def branch_name(self, k):
        a, b = self.number[self.ends[k]]
        return f"{a}-{b}#{self.circuit[k]}"

    def unit_number(self, row):
        return int((self.gen_bus[: row + 1] == self.gen_bus[row]).sum())

    def unit_name(self, row):
        return f"gen:{self.number[self.gen_bus[row]]}#{self.unit_number(row)}"

    def side(self, k, i):
        return int(self.ends[k, 1] == i)
