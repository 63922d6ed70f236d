import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from oracles import assert_all_close, coarsen, refinement, uneven

import jaxbsw
from jaxbsw import lifting


@pytest.mark.parametrize(("order", "n"), [(1, 8), (2, 8), (3, 9), (4, 8), (5, 4), (8, 3)])
def test_steps_insert_knots_and_invert(x64, order, n):
    knots, identity = uneven(n), np.eye(n + order - 2)
    np.testing.assert_array_equal(lifting.coarse_knots(knots), coarsen(knots))
    coarse, details = lifting.forward(knots, identity, order)
    np.testing.assert_allclose(lifting.inverse(knots, coarse, details, order), identity, atol=1e-11)
    pairs = coarse.shape[1]
    inserted = lifting.inverse(knots, np.eye(pairs), np.zeros((pairs, details.shape[1])), order)
    np.testing.assert_allclose(inserted.T, refinement(knots, order), atol=1e-11)


def test_update_equals_a_dense_band(x64, rng):
    coarse, details, columns = rng.normal(size=(2, 8)), rng.normal(size=(2, 5)), rng.normal(size=(5, 6))
    matrix = np.zeros((20, 5))
    for k, column in enumerate(columns):
        matrix[6 + k + 1 - 2 :, k][:6] = column
    np.testing.assert_allclose(lifting.update(coarse, details, columns), coarse + details @ matrix[6:14].T, atol=1e-12)


def test_forward_is_wavedec_without_an_update(x64, rng):
    knots, coeffs = uneven(12), rng.normal(size=14)
    expected = jaxbsw.wavedec(coeffs, jaxbsw.design(knots, levels=1, update="none"))
    assert_all_close(lifting.forward(knots, coeffs), expected, 1e-12)


def test_jit_vmap_and_grad(x64, rng):
    knots, coeffs = np.stack([uneven(8, 1), uneven(8, 2), uneven(8)[::-1]]), rng.normal(size=(3, 10))
    mapped = jax.jit(jax.vmap(lifting.forward))(knots, coeffs)
    assert_all_close([part[1] for part in mapped], lifting.forward(knots[1], coeffs[1]), 1e-12)
    assert all(np.isnan(part[2]).all() for part in mapped)
    check_grads(jax.jit(lifting.forward), (knots[0], coeffs[0]), 1, eps=1e-6)


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="design_for_samples"):
        lifting.forward(uneven(8), np.ones(8))
    with pytest.raises(ValueError, match="batch axes"):
        lifting.inverse(uneven(8), np.ones((2, 7)), np.ones(3))
    with pytest.raises(ValueError, match=r"columns must have shape \(3, bandwidth\)"):
        lifting.update(np.ones(7), np.ones(3), np.ones((4, 2)))
