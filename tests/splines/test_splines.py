import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import bsplines, clamped, quadrature, uneven
from scipy.interpolate import BSpline

from jaxbsw import splines


@pytest.mark.parametrize("order", range(1, 9))
def test_values_moments_and_powers_equal_scipy(dtype, tolerance, rng, order):
    knots = uneven(9)
    coeffs, x = rng.normal(size=(2, 7 + order)), np.concatenate([knots, rng.uniform(-0.02, 1.02, 30)])
    np.testing.assert_array_equal(splines.knot_vector(knots, order), clamped(knots, order))
    for derivative in range(order + 1):
        expected = BSpline(clamped(knots, order), coeffs, order - 1, axis=1)(x, derivative)
        found = splines.evaluate(knots, coeffs, x, order, derivative=derivative)
        assert found.dtype == dtype
        np.testing.assert_allclose(found, expected, atol=tolerance * abs(expected).max())

    nodes, weights = quadrature(knots)
    powers = (nodes - 0.3) ** np.arange(max(order, 4))[:, None]
    values = bsplines(knots, order, nodes)
    found = splines.moments(knots, order, count=4, center=0.3)
    np.testing.assert_allclose(found, powers[:4] * weights @ values, atol=tolerance)
    found = np.asarray(splines.power_coefficients(knots, order, center=0.3))
    np.testing.assert_allclose(found @ values.T, powers[:order], atol=tolerance)


def test_gradient_in_x_is_the_derivative(x64, rng):
    knots, coeffs, x = uneven(8), rng.normal(size=10), rng.random(5)
    slope = jax.jit(jax.vmap(jax.grad(splines.evaluate, 2), (None, None, 0)))(knots, coeffs, x)
    np.testing.assert_allclose(slope, BSpline(clamped(knots, 4), coeffs, 3)(x, 1), atol=1e-10)


def test_timestamps_keep_their_digits_with_x64_off(rng):
    knots, coeffs, x = 100 * uneven(9), rng.normal(size=11), 100 * rng.random(20)
    found = splines.evaluate(1.7e9 + knots, coeffs, 1.7e9 + x)
    np.testing.assert_allclose(found, BSpline(clamped(knots, 4), coeffs, 3)(x), atol=1e-5)


def test_bad_traced_knots_give_nan():
    def everything(knots):
        return splines.evaluate(knots, np.ones(4), 0.5, 1), splines.moments(knots), splines.power_coefficients(knots)

    assert all(np.isnan(part).all() for part in jax.jit(everything)(np.array([0.0, 2, 1, 3, 4])))


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("step", [1, -1])
def test_each_way_to_extrapolate(x64, rng, order, step):
    knots, coeffs = uneven(7), rng.normal(size=5 + order)
    x = np.r_[knots[0] - 0.5, knots[0], 0.437, knots[-1], knots[-1] + 2]
    nearest = x.clip(knots[0], knots[-1])

    def spline(x, derivative=0):
        if derivative > order:  # here SciPy 1.14 writes outside its memory
            return np.zeros_like(x)
        return BSpline(clamped(knots, order), coeffs, order - 1)(x, derivative)

    expected = {
        "polynomial": [spline(x), spline(x, 1), spline(x, 2)],
        "linear": [
            spline(nearest) + (x - nearest) * spline(nearest, 1),
            spline(nearest, 1),
            spline(x, 2) * (x == nearest),
        ],
        "constant": [spline(nearest), spline(x, 1) * (x == nearest), spline(x, 2) * (x == nearest)],
    }
    for way, values in expected.items():

        def at(x, derivative=0, way=way):
            return splines.evaluate(knots[::step], coeffs[::step], x, order, derivative=derivative, extrapolate=way)

        np.testing.assert_allclose([at(x, derivative) for derivative in range(3)], values, atol=1e-9)
        np.testing.assert_allclose(jax.jit(jax.grad(lambda x: at(x).sum()))(x), values[1], atol=1e-9)
    with pytest.raises(ValueError, match="extrapolate must be one of"):
        splines.evaluate(knots, coeffs, x, order, extrapolate=False)


@pytest.mark.parametrize("period", [None, 1.5])
def test_nan_in_x_pads_a_batch_without_spoiling_a_gradient(rng, period):
    knots, x = np.linspace(0, 1, 6), np.array([0.1, np.nan, 0.7])
    coeffs = rng.normal(size=6 if period else 8)

    def loss(knots, coeffs, period, x):
        values = splines.evaluate(knots, coeffs, x, period=period, extrapolate="linear")
        return jnp.where(jnp.isnan(x), 0, (values - 1) ** 2).sum()

    assert np.isnan(splines.evaluate(knots, coeffs, x, period=period)).tolist() == [False, True, False]
    *found, in_x = jax.jit(jax.grad(loss, range(4)))(knots, coeffs, period, x)
    *expected, in_the_rest = jax.jit(jax.grad(loss, range(4)))(knots, coeffs, period, x[::2])
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    np.testing.assert_allclose(in_x, np.insert(in_the_rest, 1, 0), atol=1e-5)
    np.testing.assert_allclose(jax.grad(loss, 1)(knots, coeffs, period, x), expected[1], atol=1e-5)
