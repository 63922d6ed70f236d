"""`splines.fit` with ``smoothing="auto"``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from oracles import assert_all_close, dense_penalty, spline_basis, uneven

from jaxbsw import splines

pytestmark = pytest.mark.usefixtures("quick_compiles")

HOURS = np.linspace(0, 48, 17)


def curve(knots, x, y, at, smoothing="auto", **options):
    return np.asarray(splines.evaluate(knots, splines.fit(knots, x, y, smoothing=smoothing, **options), at))


@pytest.mark.parametrize("seed", range(10))
def test_it_is_a_fixed_fit_near_the_greatest_likelihood_of_dense_contrasts(x64, seed):
    """The penalty is a normal prior but for the constant, so the differences of y have a proper likelihood."""
    rng = np.random.default_rng(seed)
    order, knots, period = 1 + seed % 5, uneven(9, seed), [None, 1.2][seed % 2]
    x, weights = np.r_[knots[0], knots[-1], rng.uniform(knots[0], knots[-1], 29)], rng.uniform(0.1, 9, 31)
    y = np.sin(5.2 * x) + 10 ** rng.uniform(-2, 0.5) * rng.normal(size=31) / np.sqrt(weights)
    values, rough, steps = (
        spline_basis(knots, order, x, period=period),
        dense_penalty(knots, order, period),
        np.diff(np.eye(31), axis=0),
    )
    unit, exponents = np.median(weights), np.arange(-8, 4, 0.125)

    def criterion(exponent):
        signal = values @ np.linalg.pinv(rough, 1e-12) @ values.T / (10**exponent * unit)
        covariance = steps @ (signal + np.diag(1 / weights)) @ steps.T
        return (
            30 * np.log(np.diff(y) @ np.linalg.solve(covariance, np.diff(y)))
            + np.linalg.slogdet(covariance)[1]
            + exponent**2
        )

    fixed = [
        np.linalg.solve(values.T * weights @ values + 10**e * unit * rough, values.T @ (weights * y)) for e in exponents
    ]
    misses = abs(
        fixed - np.asarray(splines.fit(knots, x, y, order, weights=weights, smoothing="auto", period=period))[None]
    ).max(1)
    assert misses.min() < 1e-9
    assert abs(exponents[misses.argmin()] - min(exponents, key=criterion)) <= 0.25


@pytest.mark.parametrize("noise", [0, 1e-3, 0.3])
def test_a_dense_smooth_series_loses_little_to_the_best_fixed_value(x64, rng, noise):
    x = rng.uniform(0, 48, 1000)
    y = np.sin(x / 4) + noise * rng.normal(size=(20, 1000))
    errors = [np.mean((curve(HOURS, x, y, x, s) - np.sin(x / 4)) ** 2) for s in ["auto", *10.0 ** np.arange(-8, 2)]]
    assert 0.95 < errors[0] / min(errors[1:]) < 1.2


def test_empty_ends_stay_flat(rng):
    t = np.linspace(0, 48, 97)
    assert np.ptp(curve(HOURS, [22, 23, 24], [3, 9, 15], t, 0.01)) > 40
    assert 1 < np.ptp(curve(HOURS, [22, 23, 24], [3, 9, 15], t)) < 12
    x, noise = rng.uniform(24, 48, (2, 200, 200))[0], rng.normal(size=(200, 200))
    for knots in (HOURS, HOURS[::-1]):
        assert 2 < curve(knots, x, noise, 0.0, 0.01).std() < 5
        assert 0.05 < curve(knots, x, noise, 0.0).std() < 0.3
        assert 0.3 < curve(knots, x, noise + 20 * np.sin(x / 4), 0.0).std() < 1.5


def test_the_fit_is_continuous_as_a_point_crosses_a_knot(x64):
    x, y = np.array([24.0, 26, 27, 30, 33, 35]), [0, 4, 5, 9, 9, 7]
    found = [splines.fit(HOURS, x + shift, y, smoothing="auto") for shift in (-1e-9, 1e-9)]
    np.testing.assert_allclose(*found, atol=1e-5)


def test_uneven_weights(x64, rng):
    for end in (10, 20, 35):
        x, knots = np.linspace(0, end, 30 * end), np.linspace(0, end, 2 * end + 1)
        y = 1e4 * np.exp(-x)
        assert curve(knots, x, y, 0.0, 0.01, weights=(0.02 * y) ** -2) < 300
        np.testing.assert_allclose(curve(knots, x, y, x, weights=(0.02 * y) ** -2), y, 2e-4)
    x = rng.uniform(0, 48, 200)
    y = np.sin(x / 4) + 0.1 * rng.normal(size=200) * (np.arange(200) > 0)
    for precise in (1e6, 1e12, 1e300):
        misses = curve(HOURS, x, y, x, weights=np.r_[precise, np.ones(199)]) - np.sin(x / 4)
        assert abs(misses[0]) < 1e-5 and 0.01 < misses.std() < 0.04
    masked = curve(HOURS, x, np.r_[y[:160], np.full(40, 99)], x, weights=np.r_[np.ones(160), np.full(40, 1e-30)])
    assert 0.01 < (masked - np.sin(x / 4)).std() < 0.04


def test_scales_and_offsets_change_nothing(x64, rng):
    x, y, weights = rng.uniform(9, 40, 30), rng.normal(size=30), rng.uniform(1, 9, 30)
    y += np.sin(x / 3)
    expected = np.asarray(splines.fit(HOURS, x, y, weights=weights, smoothing="auto"))
    for scale, offset in ((1e-200, 0), (1e200, 0), (1, 1e7)):
        found = splines.fit(-HOURS, -x, scale * y + offset, weights=weights / scale, smoothing="auto")
        np.testing.assert_allclose((found - offset) / scale, expected, atol=1e-5)
    turned = [
        splines.fit(HOURS, x, phase * (y + 1j * np.cos(x)), smoothing="auto") / phase for phase in (1, 0.6 + 0.8j)
    ]
    np.testing.assert_allclose(*turned, atol=1e-9)


@pytest.mark.parametrize("period", [None, 50.0])
def test_a_traced_batch_chooses_for_each_series_as_a_concrete_one(rng, period):
    x = rng.uniform(9, 48, (8, 30)).astype("float32")
    y = (np.sin(x / 4) + np.logspace(-3, 1, 8)[:, None] * rng.normal(size=x.shape)).astype("float32")
    y[0], y[1, 1:], y[2], y[3, 2:], y[7, 0] = np.nan, np.nan, 5, np.nan, np.inf

    def loss(knots, x, y, weights):
        coeffs = jax.vmap(lambda x, y: splines.fit(knots, x, y, weights=weights, smoothing="auto", period=period))(x, y)
        return (coeffs[:7] ** 2).sum(), coeffs

    slopes, coeffs = jax.jit(jax.grad(loss, (2,) if period else range(4), has_aux=True))(HOURS, x, y, np.ones(30))
    alone = [splines.fit(HOURS, x[i], y[i], smoothing="auto", period=period) for i in range(7)]
    assert_all_close(coeffs[:7], alone, 1e-5)
    np.testing.assert_allclose(coeffs[:3, 0], [0, y[1, 0], 5], 1e-6)
    assert np.isnan(coeffs[7]).all() and all(np.isfinite(slope).all() and slope.any() for slope in slopes)


def test_derivatives_are_those_at_the_chosen_smoothing(x64, rng):
    def function(inner, x, y):
        return splines.fit(jnp.r_[0, inner, 48], x, y, 3, smoothing="auto")

    x = rng.uniform(20, 48, 12)
    check_grads(jax.jit(function), (HOURS[3:-1:3], x, np.sin(x / 4)), 1, modes=["fwd"], eps=1e-6, atol=1e-4, rtol=1e-4)
