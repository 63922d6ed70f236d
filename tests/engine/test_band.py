import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.sparse
from oracles import bsplines, bursts, clamped, quadrature, tight_bursts, uneven

from jaxbsw import kernel
from jaxbsw._engine.backend.namespaces import compiled, with_standard_promotion
from jaxbsw._engine.backend.platforms import as_accelerator
from jaxbsw._engine.banded.band import Band
from jaxbsw._engine.banded.elimination import by_halving
from jaxbsw._engine.banded.solve import solve, solve_positive, solve_with_determinants, symmetric

pytestmark = pytest.mark.usefixtures("quick_compiles")


def dense(band, columns=None):
    columns = columns or band.rows
    offsets = np.arange(columns) - band.stride * np.arange(band.rows)[:, None]
    diagonals = enumerate(np.asarray(band.values), band.start)
    return sum((row[:, None] * (offsets == k) for k, row in diagonals), np.zeros((band.rows, columns)))


def random_band(rng, rows):
    return Band(rng.normal(size=(rng.integers(1, 6), rows)), int(rng.integers(-5, 3)))


@pytest.mark.parametrize(("backend", "draws"), [(np.asarray, 60), (jnp.asarray, 2)])
def test_algebra_equals_dense(x64, rng, backend, draws):
    for _ in range(draws):
        rows = int(rng.integers(1, 14))
        a, b = (jax.tree.map(backend, random_band(rng, rows)) for _ in range(2))
        vector = rng.normal(size=rows)
        np.testing.assert_allclose(a(backend(vector)), dense(a) @ vector, atol=1e-12)
        np.testing.assert_allclose(dense(a + b), dense(a) + dense(b), atol=1e-12)
        np.testing.assert_allclose(dense(a @ b), dense(a) @ dense(b), atol=1e-12)
        np.testing.assert_allclose(dense(a.times(b, 0, 2)), np.triu(np.tril(dense(a) @ dense(b), 1)), atol=1e-12)
        np.testing.assert_array_equal(dense(a.transpose(rows + 2), rows), dense(a, rows + 2).T)
        np.testing.assert_array_equal(a.to_sparse(rows).toarray(), dense(a))


def test_long_products_equal_sparse(rng):
    a, b = random_band(rng, 5000), random_band(rng, 5000)
    assert abs((a @ b).to_sparse(5000) - a.to_sparse(5000) @ b.to_sparse(5000)).max() < 1e-12


@pytest.mark.parametrize("backend", [np.asarray, jnp.asarray])
@jax.numpy_rank_promotion("allow")
def test_solves_equal_dense(x64, rng, backend):
    general = Band(rng.uniform(-1, 1, (4, 11)) + 5 * (np.arange(4) == 1)[:, None], -1)
    positive, rhs = general @ general.transpose(), rng.normal(size=(2, 11))
    found = solve(jax.tree.map(backend, general), backend(rhs))
    np.testing.assert_allclose(found, np.linalg.solve(dense(general), rhs.T).T, atol=1e-12)
    found = solve_positive(jax.tree.map(backend, positive.keep(0, 4)), backend(rhs))
    np.testing.assert_allclose(found, np.linalg.solve(dense(positive), rhs.T).T, atol=1e-12)


@pytest.mark.parametrize(("backend", "draws"), [(np.asarray, 60), (jnp.asarray, 2)])
@jax.numpy_rank_promotion("allow")
def test_filters_of_stride_two_equal_dense(x64, rng, backend, draws):
    for _ in range(draws):
        rows = int(rng.integers(1, 9))
        a, b = (Band(backend(rng.normal(size=(rng.integers(2, 8), rows))), int(rng.integers(-4, 1)), 2) for _ in "ab")
        square, coarse = (jax.tree.map(backend, random_band(rng, size)) for size in (2 * rows, rows))
        # Columns beyond the ends would count in a product with a transpose.
        a, b = (band.holding(band.values * band.neighbours(backend(np.ones(2 * rows)))) for band in (a, b))
        left, right, vector = dense(a, 2 * rows), dense(b, 2 * rows), rng.normal(size=2 * rows)
        for found, expected in [
            (a(backend(vector)), left @ vector),
            (a.transposed_product(backend(vector[:rows])), left.T @ vector[:rows]),
            (dense(a @ square, 2 * rows), left @ dense(square)),
            (dense(coarse @ a, 2 * rows), dense(coarse) @ left),
            (dense(a.times_transpose(b, -rows, rows)), left @ right.T),
            (dense(a.transpose_times(b)), left.T @ right),
            (dense(Band.from_phases(*a.phases()), 2 * rows), left),
        ]:
            np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("grid", [uneven(5), uneven(37), bursts(26), tight_bursts(np.random.default_rng(0), 20)])
def test_log_depth_elimination_equals_lapack(x64, rng, grid):
    """On the two kinds of matrix that are solved: a Gram matrix, and the totally positive one of interpolation."""
    x, weights = quadrature(grid)
    values = bsplines(grid, 4, x)
    sites = np.convolve(clamped(grid, 3), np.ones(3) / 3, "valid").clip(grid[0], grid[-1])
    for matrix in (values.T * weights @ values, bsplines(grid, 4, sites)):
        band, rhs = Band.from_sparse(scipy.sparse.csr_array(matrix)).keep(-3, 4), rng.normal(size=(len(matrix), 2))
        expected = scipy.linalg.solve_banded((3, 3), band.transpose().values, rhs)
        found, pivots = compiled(by_halving)(band, rhs)
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-10 * abs(expected).max())
        assert (pivots > 0).all()


@pytest.mark.parametrize("period", [0, 11])
@pytest.mark.parametrize("way", ["numpy", "cpu", "pure", "accelerator"])
def test_determinants_equal_dense_ones_and_a_failure_stays_in_its_series(x64, rng, period, way):
    upper, rhs = rng.normal(size=(5, 3, 11)), rng.normal(size=(5, 2, 11))
    upper[:, 0] = 9 + rng.random((5, 11))
    upper[1, 0, 4] = upper[2, 0, 0] = upper[4, 0, 10] = -1
    upper *= bool(period) | (np.arange(11) + np.arange(3)[:, None] < 11)
    solve = solve_with_determinants if way == "numpy" else jax.jit(with_standard_promotion(solve_with_determinants))
    with as_accelerator(way == "accelerator"), kernel.disabled() if way == "pure" else contextlib.nullcontext():
        found, logarithms = solve(symmetric(Band(upper, period=period)), rhs)
    assert np.isfinite(logarithms).tolist() == [True, False, False, True, False]
    for i in (0, 3):
        matrix = oracles.dense(upper[i])
        np.testing.assert_allclose(logarithms[i], np.linalg.slogdet(matrix)[1], 1e-12)
        np.testing.assert_allclose(found[i], np.linalg.solve(matrix, rhs[i].T).T, atol=1e-12)
