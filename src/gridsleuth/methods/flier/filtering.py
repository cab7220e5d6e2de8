"""The filter: how far the observed change lies from each hypothesis's subspace."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from gridsleuth.methods.flier.linear import LinearModel
from gridsleuth.methods.flier.updates import NO_ROWS, Subspace
from gridsleuth.methods.loss import Loss, orthonormal
from gridsleuth.model.arrays import Floats, Ints

NUMBERS_PER_STACK = 500_000

Stacks = list[tuple[Ints, Floats]]  # positions in a `Bundle`, and their orthonormal bases


class Bundle:
    """Many subspaces in one sparse matrix, with a row for each of their columns."""

    def __init__(self, model: LinearModel, subspaces: Sequence[Subspace]) -> None:
        self.widths = np.array([sum(b.values.shape[1] for b in blocks) for blocks in subspaces], np.int64)
        self.first = np.cumsum(self.widths) - self.widths
        blocks = [block for subspace in subspaces for block in subspace]
        lengths = [len(block.rows) for block in blocks for _ in range(block.values.shape[1])]
        values = np.concatenate([np.empty(0), *(block.values.T.ravel() for block in blocks)])
        rows = np.concatenate([NO_ROWS, *(b.rows for b in blocks for _ in range(b.values.shape[1]))])
        shape = (len(lengths), model.size + len(model.observer))
        self.matrix = csr_array((values, rows, np.cumsum([0, *lengths])), shape=shape)


class Filter:
    """For one choice of readings. Leaving readings out is the paper's projection, and only lowers a bound."""

    def __init__(self, model: LinearModel, rows: Ints, rotation: Floats, loss: Loss) -> None:
        self.rows, self._rotation, self._loss = rows, rotation, loss
        self._effects = np.zeros((model.size + len(model.observer), len(rows)))
        self._effects[: model.size] = -model.sensitivities(rows)
        self._effects[model.size + rows, np.arange(len(rows))] = 1.0

    def bases(self, bundle: Bundle) -> Stacks:
        """A subspace as wide as the readings are many is left out: its bound is 0."""
        stacks, (rows, free) = [], self._rotation.shape
        for width in np.unique(bundle.widths[bundle.widths + free < rows]).tolist():
            alike = np.flatnonzero(bundle.widths == width)
            for some in np.array_split(
                alike, min(len(alike), 1 + len(alike) * width * rows // NUMBERS_PER_STACK)
            ):
                chosen = (bundle.first[some, None] + np.arange(width)).ravel()
                columns = (bundle.matrix[chosen] @ self._effects).reshape(len(some), width, rows)
                rotation = np.broadcast_to(self._rotation, (len(some), rows, free))
                stacks.append(
                    (some, orthonormal(np.concatenate([columns.transpose(0, 2, 1), rotation], axis=2)))
                )
        return stacks

    def bounds(self, stacks: Stacks, count: int, change: Floats) -> Floats:
        bounds = np.zeros(count)
        for positions, bases in stacks:
            bounds[positions] = self._loss.bounds(change, bases)
        return bounds
