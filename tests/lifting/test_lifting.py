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


def papers_level(x, fine, p):
    """Its proposition "Main result", letter for letter, with the factor that is left on the details. Ends wrap."""

    def at(values, shift):
        return np.roll(values, -shift)[::2]

    u = (p + 1) // 4
    r = -(-p // 2) - 2 * u
    even, odd, c_even, c_odd = at(fine, 0), at(fine, 1), np.ones(len(x) // 2), np.ones(len(x) // 2)
    for s in range(1 - r, u + 1):
        m, t = u - s, r + 2 * s - 1
        if s >= 1:
            low, high = at(x, -2 * m - 2 * t + p % 2 * min(r + s, 2)), at(x, 2 * m + 2 * t)
            own = -c_even / c_odd * (at(x, -2 * m - 1) - low) / (high - low)
            previous = -c_even / np.roll(c_odd, 1) * (high - at(x, 2 * m + 1)) / (high - low)
            even = even + previous * np.roll(odd, 1) + own * odd
            c_even = c_even * (at(x, 2 * m + 1) - at(x, -2 * m - 1)) / (high - low)
        low, high = at(x, -2 * m - 2 * t + p % 2 * min(1 + s, 2)), at(x, 2 * m + 2 * t + 2)
        own = c_odd / c_even * (high - at(x, 2 * m + 1)) / (high - low)
        following = c_odd / np.roll(c_even, -1) * (at(x, 1 - 2 * m) - low) / (high - low)
        odd = odd - own * even - following * np.roll(even, -1)
        c_odd = c_odd * (at(x, 2 * m + 1) - at(x, 1 - 2 * m)) / (high - low) if m else c_odd
    return even / c_even, odd, c_odd


@pytest.mark.parametrize("order", range(1, 9))
def test_away_from_the_ends_the_steps_are_the_papers(x64, rng, order):
    knots, coeffs, first = uneven(60), rng.normal(size=58 + order), (order - 1) // 2
    coarse, details = lifting.forward(knots, coeffs, order)
    expected, scaled, factors = (part[8:22] for part in papers_level(knots, np.resize(coeffs[first:], 60), order))
    assert_all_close([coarse[first:][8:22], factors * details[8:22]], [expected, scaled], 1e-9)
    assert (factors == 1).all() == (order < 5)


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
