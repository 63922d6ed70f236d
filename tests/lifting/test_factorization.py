import numpy as np
import pytest
import pywt
import scipy.sparse
from oracles import coarsen, projection, refinement, uneven

import jaxbsw
from jaxbsw.lifting import factorize


def without_rounding_noise(matrix):
    return np.where(abs(matrix) > 1e-12, matrix, 0)


def assert_factors(matrix):
    factors, product = factorize(matrix), scipy.sparse.csr_array(matrix).toarray()
    identity = np.eye(len(product))
    for i, step in enumerate(step.toarray() for step in factors.steps):
        np.testing.assert_allclose(step @ (2 * identity - step), identity, atol=1e-12)
        if i < len(factors.steps) - 1:
            rows, columns = np.nonzero(step - identity)
            assert set(abs(rows - columns)) == {1}
            assert len(set(rows % 2)) == 1
        product = step @ product
    np.testing.assert_allclose(product, identity[:, factors.coarse] * factors.scale, atol=1e-10)
    return factors


@pytest.mark.parametrize("n", [3, 4, 20, 21])
@pytest.mark.parametrize("order", range(1, 9))
def test_bspline_matrices(order, n):
    factors = assert_factors(without_rounding_noise(refinement(uneven(n), order)))
    assert len(factors.steps) <= (order + 1) // 2 + 2


def test_other_families():
    assert_factors(jaxbsw.matrices(jaxbsw.design(uneven(20), family="interpolating")).refinement[0])
    for name in ("db2", "bior4.4"):
        taps = np.trim_zeros(np.array(pywt.Wavelet(name).rec_lo))
        assert_factors(
            np.stack([np.pad(taps, (2 * k, 22 - 2 * k)) for k in range(12)], axis=1)[len(taps) // 2 - 1 :][:24]
        )


@pytest.mark.parametrize(("order", "n"), [(1, 20), (3, 21), (4, 20), (6, 22)])
def test_own_matrices_give_the_built_in_projection(x64, rng, order, n):
    knots = uneven(n)
    given = [without_rounding_noise(refinement(x, order)) for x in (knots, coarsen(knots))]
    w = jaxbsw.design_from_refinement(knots, given, bandwidth=32)
    data = rng.normal(size=w.size)
    np.testing.assert_allclose(jaxbsw.waverec(jaxbsw.wavedec(data, w), w), data, atol=1e-9)
    np.testing.assert_allclose(jaxbsw.matrices(w).refinement[1].toarray(), given[1], atol=1e-10)
    # With an update this wide, the optimum does not depend on which steps came before.
    np.testing.assert_allclose(
        projection(w), projection(jaxbsw.design(knots, order, levels=2, bandwidth=32)), atol=1e-6
    )


def test_what_cannot_be_factored_is_explained():
    # In the first, even and odd rows are equal: they have everything in common.
    for matrix, message in [
        (np.repeat(np.eye(11, 12) + np.eye(11, 12, 1), 2, axis=0), "cannot be factored"),
        (np.c_[np.ones(6), np.ones(6)], "cannot be factored"),
        (np.ones((80, 40)), "not banded"),
        (np.ones((3, 6)), "transposing"),
        (np.full((6, 3), np.nan), "not finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            factorize(matrix)
    backwards = without_rounding_noise(refinement(uneven(201), 2))[:, ::-1]
    with pytest.raises(ValueError, match="column k must have its entries near row 2k"):
        jaxbsw.design_from_refinement(uneven(201), [backwards])
    with pytest.raises(ValueError, match=r"must have shape \(9, 5\)"):
        jaxbsw.design_from_refinement(uneven(9), [np.eye(9, 4)])
