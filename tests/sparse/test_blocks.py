import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridsleuth.sparse.blocks import PAIRS, QUADS, aligned, factorise, solve, transposed
from gridsleuth.sparse.compiler import kernel
from gridsleuth.sparse.dense import eliminate, orthonormal_basis
from gridsleuth.sparse.inverse import Inverse, inverse_among, selected_inverse
from gridsleuth.sparse.pattern import analyse, slot_count, slots_of
from gridsleuth.sparse.reach import reach_of


@kernel
def among(size, pattern, inverse, nodes):
    return inverse_among(size, pattern, inverse, nodes)


@kernel
def basis_of(gram, basis):
    return orthonormal_basis(gram, len(gram), basis)


@kernel
def reduce(system):
    return eliminate(system, system.shape[0], system.shape[1])


def random_matrix(rng, nodes, b):
    """A random graph, often in several pieces and with parallel edges."""
    ends = rng.integers(nodes, size=(2, rng.integers(2 * nodes)))
    ends = ends[:, ends[0] != ends[1]]
    pattern = analyse(nodes, *ends)
    rows, columns = (np.concatenate([ends[k], ends[1 - k], np.arange(nodes)]) for k in (0, 1))
    blocks, dense = np.zeros((slot_count(pattern), b, b)), np.zeros((nodes, b, nodes, b))
    # The dominant entries lie off the diagonal, so that each block needs pivoting.
    dominant = 15 * (rows == columns)[:, None, None] * np.eye(b)[::-1]
    dense[rows, :, columns] = rng.normal(size=(len(rows), b, b)) + dominant
    if b == len(QUADS):
        dense = (dense + dense.transpose(2, 3, 0, 1)) / 2
    blocks[slots_of(pattern, rows, columns)] = dense[rows, :, columns]
    stored = nodes + len(pattern.later) if b == len(QUADS) else len(blocks)
    return pattern, blocks[:stored].ravel(), dense.reshape(nodes * b, nodes * b)


@pytest.mark.parametrize("size", [PAIRS, QUADS])
@given(seed=st.integers(0, 10**6), nodes=st.integers(1, 60))
def test_factors_solves_and_inverse_blocks_match_dense(size, seed, nodes):
    rng, b = np.random.default_rng(seed), len(size)
    pattern, factors, dense = random_matrix(rng, nodes, b)
    assert factorise(size, pattern, factors) == pytest.approx(np.linalg.slogdet(dense)[1])

    planted = rng.normal(size=nodes * b)
    of_transpose = factors if size == QUADS else transposed(pattern, factors)
    for matrix, its_factors in ((dense, factors), (dense.T, of_transpose)):
        x = matrix @ planted
        solve(size, pattern, its_factors, x)
        np.testing.assert_allclose(x, planted, atol=1e-9)

    chosen = rng.permutation(nodes)[:5]
    rows = (chosen[:, None] * b + np.arange(b)).ravel()
    block = among(size, pattern, Inverse(factors, selected_inverse(size, pattern, factors)), chosen)
    np.testing.assert_allclose(block, np.linalg.inv(dense)[np.ix_(rows, rows)], atol=1e-10)


@given(seed=st.integers(0, 10**6), nodes=st.integers(1, 60))
def test_the_reach_of_a_few_nodes_gives_their_part_of_the_dense_inverse(seed, nodes):
    rng = np.random.default_rng(seed)
    pattern, factors, dense = random_matrix(rng, nodes, 4)
    factorise(QUADS, pattern, factors)
    chosen = rng.permutation(nodes)[:3]
    reach, inverse = reach_of(pattern, chosen), np.linalg.inv(dense).reshape(nodes, 4, nodes, 4)
    part, x = reach.take(factors), np.zeros((len(reach.pattern.order), 4))
    x[reach.node[chosen[0]], 1] = 1.0
    solve(QUADS, reach.pattern, part, x.ravel())
    np.testing.assert_allclose(x[reach.node[chosen]], inverse[chosen, :, chosen[0], 1], atol=1e-10)
    selected = selected_inverse(QUADS, reach.pattern, part).reshape(-1, 4, 4)
    np.testing.assert_allclose(selected[reach.node[chosen]], inverse[chosen, :, chosen], atol=1e-10)


def test_a_reach_leaves_out_the_other_arms_of_a_star():
    reach = reach_of(analyse(6, np.zeros(5, int), np.arange(1, 6)), np.array([3]))
    assert min(reach.node[[0, 3]]) >= 0
    assert (reach.node >= 0).sum() <= 3  # the order may leave one arm for after the hub


def test_an_aligned_array_starts_at_a_cache_line():
    arrays = [aligned(count) for count in range(1, 40)]
    assert [(len(one), one.ctypes.data % 64) for one in arrays] == [(count, 0) for count in range(1, 40)]


@given(seed=st.integers(0, 10**6), rank=st.integers(1, 6))
def test_basis_is_orthonormal_and_drops_dependent_directions(seed, rank):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(rank, 6)) * 10.0 ** rng.integers(-8, 8, 6)
    basis = np.empty((6, 6))
    assert basis_of(columns.T @ columns, basis) == rank
    spanned = columns @ basis[:rank].T
    np.testing.assert_allclose(spanned.T @ spanned, np.eye(rank), atol=1e-6)


def test_elimination_solves_and_reports_a_singular_matrix():
    system = np.random.default_rng(0).normal(size=(5, 7))
    expected = np.linalg.solve(system[:, :5], system[:, 5:])
    assert reduce(system)
    np.testing.assert_allclose(system[:, 5:], expected)
    assert not reduce(np.zeros((2, 3)))
