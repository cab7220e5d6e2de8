"""Σ = R + G·D·Gᵀ + a few dense directions: sensor noise, unknown injections, free angles and swing.

Σ is never formed. One block-sparse matrix holds it, K = [[Hᵀ·R⁻¹·H, Jᵀ], [J, −D]], in a 4×4 block per bus.
The shared imbalance and the dense directions are a border U·C·Uᵀ, added by Woodbury's identity. Errors of
branches stay within K's pattern; see `coupling`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridsleuth.identify.coupling import Coupling, couple
from gridsleuth.model.arrays import Complexes, Floats
from gridsleuth.physics.probes import P, Q
from gridsleuth.physics.sensitivity import Rows, Sensitivity
from gridsleuth.sparse.blocks import QUADS, aligned, factorise, solve, solve_several
from gridsleuth.sparse.compiler import kernel
from gridsleuth.sparse.inverse import Inverse, selected_inverse
from gridsleuth.sparse.pattern import Pattern


class Gram(NamedTuple):
    """Inner products under Σ⁻¹ among directions: G's columns (P and Q per bus), then the channels' own.

    They are those of the sparse part, read from K⁻¹, plus border[i]·core·border[j].
    """

    inverse: Inverse
    weights: Floats
    coupling: Coupling
    border: Floats
    core: Floats


class Covariance:
    def __init__(
        self,
        sensitivity: Sensitivity,
        weights: Floats,
        injections: Floats,
        dense: Floats,
        branches: Complexes | None = None,
    ) -> None:
        """`weights` is R⁻¹, 0 for a channel left out, and `injections` is D.

        `dense` has a row per direction, and `branches` one per error that each branch has: what its ends draw.
        """
        self.sensitivity, self.weights, self.injections = sensitivity, weights, injections
        self.branches = np.empty((0, 0), complex) if branches is None else branches
        self._uncertain = bool(injections.any() or len(self.branches))
        self.log_determinant = -float(np.log(weights[weights > 0]).sum())
        core_inverse = np.eye(len(dense))
        if self._uncertain:
            # Not by the property: before Python 3.12 it would let one thread factorise at a time.
            self._factored = self._factorise()
            self._metered_factors = sensitivity.metered[0].take(self._factored[0])
            self.log_determinant += self._factored[2] - 2 * sensitivity.log_determinant
            # G·D·Gᵀ = G₀·D·G₀ᵀ + g·vᵀ + v·gᵀ + s·g·gᵀ, with v = G₀·D·ω and s = ωᵀ·D·ω
            spread = sensitivity.omegas * injections
            dense = np.vstack([dense, sensitivity.g, sensitivity.grounded_response(spread)])
            core_inverse = np.eye(len(dense))
            for k, s in enumerate((spread * sensitivity.omegas).sum(axis=1)):
                g, v = len(dense) - 2 * len(spread) + k, len(dense) - len(spread) + k
                core_inverse[g, g], core_inverse[g, v], core_inverse[v, g], core_inverse[v, v] = 0, 1, 1, -s
        self._whitened = self._sparse_whiten(dense)
        capacitance = core_inverse + dense @ self._whitened.T
        self._capacitance = np.linalg.inv(capacitance)
        self.log_determinant += float(np.linalg.slogdet(capacitance)[1])

    @cached_property
    def _factored(self) -> tuple[Floats, Coupling, float]:
        return self._factorise()

    @property
    def coupling(self) -> Coupling:
        return self._factored[1]

    def _factorise(self) -> tuple[Floats, Coupling, float]:
        sensitivity, wiring = self.sensitivity, self.sensitivity.circuit.wiring
        blocks = assemble(sensitivity.pattern, sensitivity.jacobian, self.injections)
        _add_channels(blocks, sensitivity.rows, self.weights)
        coupling, added = couple(
            wiring, sensitivity.rows, sensitivity.probes.terminal, self.weights, self.branches, blocks
        )
        return blocks, coupling, added + factorise(QUADS, sensitivity.pattern, blocks)

    def _sparse_whiten(self, changes: Floats) -> Floats:
        out = changes * self.weights
        if self._uncertain:
            reach, rows = self.sensitivity.metered
            scratch = aligned(4 * len(reach.pattern.order) * (4 if len(out) > 1 else 1))
            by_branch = np.zeros((self.branches.shape[1] // 2, len(self.branches)))
            _discount(
                reach.pattern,
                self._metered_factors,
                rows,
                self.coupling,
                self.weights,
                out,
                scratch,
                by_branch,
            )
        return out

    def whiten(self, changes: Floats) -> Floats:
        """Σ⁻¹ times each row."""
        return np.asarray(
            self._sparse_whiten(changes) - changes @ self._whitened.T @ self._capacitance @ self._whitened
        )

    def distances(self, changes: Floats) -> Floats:
        """The squared Mahalanobis length of each row."""
        return np.asarray(np.maximum((self.whiten(changes) * changes).sum(axis=1), 0.0))

    @cached_property
    def gram(self) -> Gram:
        sensitivity = self.sensitivity
        islands, width = len(sensitivity.g), len(self._whitened)
        # G = G₀ + g·ωᵀ adds t·ωᵀ + ω·tᵀ + (gᵀΣ⁻¹g)·ω·ωᵀ, where t holds each direction's product with g.
        whitened = np.vstack([self._whitened, self.whiten(sensitivity.g)])
        border = np.zeros((2 * sensitivity.buses + len(self.weights), width + 2 * islands))
        for column, u in enumerate(whitened):
            border[:, column] = np.concatenate([sensitivity.grounded_correlation(u), u])
        border[: 2 * sensitivity.buses, width + islands :] = sensitivity.omegas.T
        core = np.zeros((width + 2 * islands, width + 2 * islands))
        t, omega = slice(width, width + islands), slice(width + islands, None)
        core[:width, :width], core[omega, omega] = -self._capacitance, sensitivity.g @ whitened[t].T
        core[t, omega] = core[omega, t] = np.eye(islands)
        return Gram(self._inverse(), self.weights, self.coupling, border, core)

    def _inverse(self) -> Inverse:
        """It is as large as the factors, so only `gram` keeps it."""
        return Inverse(
            self._factored[0], selected_inverse(QUADS, self.sensitivity.pattern, self._factored[0])
        )

    @cached_property
    def flow_spread(self) -> Floats:
        """The standard deviation of each branch's complex power, once the channels have been read."""
        sensitivity, wiring = self.sensitivity, self.sensitivity.circuit.wiring
        count, probes = len(wiring.ends) // 2, sensitivity.probes
        terminal = np.concatenate([probes.terminal, np.tile(np.arange(count), 2)])
        rows = sensitivity.rows_at(terminal, np.concatenate([probes.quantity, np.repeat([P, Q], count)]))
        coupling = couple(
            wiring, rows, terminal, np.pad(self.weights, (0, 2 * count)), self.branches, np.empty(0)
        )[0]
        variances = _variances(self._inverse().selected, rows, coupling)[len(probes) :]
        return np.asarray(np.sqrt(np.maximum(variances.reshape(2, -1).sum(axis=0), 0.0)))

    @cached_property
    def precisions(self) -> Floats:
        """The diagonal of Σ⁻¹: how well the other channels predict each one."""
        own = self.weights - ((self._whitened.T @ self._capacitance) * self._whitened.T).sum(axis=1)
        if self._uncertain:
            reach, rows = self.sensitivity.metered
            selected = selected_inverse(QUADS, reach.pattern, self._metered_factors)
            own -= self.weights**2 * _variances(selected, rows, self.coupling)
        return np.asarray(np.maximum(own, 1e-9 * self.weights))


@kernel
def _variances(selected: Floats, rows: Rows, coupling: Coupling) -> Floats:
    """Of each channel's true value, given all the readings. Only the lower blocks of K⁻¹ are stored."""
    out = np.zeros(len(rows.own))
    for k in range(len(out)):
        own, far = coupling.rows[k, :4], coupling.rows[k, 4:]
        later, earlier = (own, far) if rows.slots[k, 0] < rows.slots[k, 1] else (far, own)
        between = 16 * min(rows.slots[k, 0], rows.slots[k, 1])
        for i in range(16):
            out[k] += own[i >> 2] * selected[16 * rows.own[k] + i] * own[i & 3]
            out[k] += far[i >> 2] * selected[16 * rows.far[k] + i] * far[i & 3]
            out[k] += 2 * later[i >> 2] * selected[between + i] * earlier[i & 3]
        for direct in coupling.shared[k]:
            out[k] += direct * direct
    return out


def assemble(pattern: Pattern, jacobian: Floats, injections: Floats) -> Floats:
    """[[0, Jᵀ], [J, −D]]."""
    blocks = aligned(16 * (len(pattern.order) + len(pattern.later)))
    _fill_blocks(pattern, jacobian, injections, blocks)
    return blocks


@kernel
def _fill_blocks(pattern: Pattern, jacobian: Floats, injections: Floats, blocks: Floats) -> None:
    buses, entries, u = len(pattern.order), len(pattern.later), np.uint64
    for slot in range(buses + entries):
        mirror = slot if slot < buses else slot + entries
        for i in range(2):
            for j in range(2):
                blocks[u(16 * slot + 4 * i + j)] = blocks[u(16 * slot + 4 * i + j + 10)] = 0.0
                blocks[u(16 * slot + 4 * i + j + 8)] = jacobian[u(4 * slot + 2 * i + j)]
                blocks[u(16 * slot + 4 * j + i + 2)] = jacobian[u(4 * mirror + 2 * i + j)]
    for bus in range(buses):
        blocks[16 * bus + 10], blocks[16 * bus + 15] = -injections[2 * bus], -injections[2 * bus + 1]


@kernel
def _add_channels(blocks: Floats, rows: Rows, weights: Floats) -> None:
    for k in range(len(weights)):
        for i in range(4):
            for j in range(4):
                slot = rows.slots[k, i >> 1] if i >> 1 != j >> 1 else rows.far[k] if i >> 1 else rows.own[k]
                if 16 * slot < len(blocks):
                    term = weights[k] * rows.slopes[k, i] * rows.slopes[k, j]
                    blocks[16 * slot + 4 * (i & 1) + (j & 1)] += term


@kernel
def _discount(
    pattern: Pattern,
    factors: Floats,
    rows: Rows,
    coupling: Coupling,
    weights: Floats,
    weighted: Floats,
    x: Floats,
    by_branch: Floats,
) -> None:
    """R⁻¹y becomes R⁻¹(y − ŷ), where ŷ is what unknown injections and errors of branches best account for."""
    errors, u = by_branch.shape[1], np.uint64
    parts = 4 if errors else 2  # without those errors, no channel reaches the multipliers
    for first in range(0, len(weighted), 4):
        width = 4 if first + 1 < len(weighted) else 1
        group = weighted[first : first + width]
        for k in range(4 * width * len(pattern.order)):
            x[k] = 0.0
        for k in range(len(weights)):
            for i in range(parts):
                own, far = width * (4 * rows.own[k] + i), width * (4 * rows.far[k] + i)
                for row in range(len(group)):
                    x[u(own + row)] += group[row, k] * coupling.rows[k, i]
                    x[u(far + row)] += group[row, k] * coupling.rows[k, 4 + i]
        if width == 1:
            solve(QUADS, pattern, factors, x)
        else:
            solve_several(QUADS, pattern, factors, x)
        for row in range(len(group)):
            for k in range(len(weights) if errors else 0):
                for p in range(errors if coupling.branch[k] >= 0 else 0):
                    by_branch[coupling.branch[k], p] += coupling.shared[k, p] * group[row, k]
            for k in range(len(weights)):
                fitted = 0.0
                for i in range(parts):
                    fitted += coupling.rows[k, i] * x[u(width * (4 * rows.own[k] + i) + row)]
                    fitted += coupling.rows[k, 4 + i] * x[u(width * (4 * rows.far[k] + i) + row)]
                for p in range(errors if coupling.branch[k] >= 0 else 0):
                    fitted += coupling.shared[k, p] * by_branch[coupling.branch[k], p]
                group[row, k] -= weights[k] * fitted
            for k in range(len(weights) if errors else 0):
                for p in range(errors if coupling.branch[k] >= 0 else 0):
                    by_branch[coupling.branch[k], p] = 0.0
