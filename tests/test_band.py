import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbsw._algebra.band import Band
from jaxbsw._algebra.solve import solve, solve_positive


def dense(band, columns=None):
    columns = columns or band.rows
    diagonals = enumerate(np.asarray(band.values), band.start)
    return sum((row[:, None] * np.eye(band.rows, columns, k) for k, row in diagonals), np.zeros((band.rows, columns)))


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
