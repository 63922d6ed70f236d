"""Held values and duplicated rows count once. The oracle is the fit to the measurements alone."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers.signals import SIGNALS

import jaxbsw
from jaxbsw._series.repeats import find_repeats

pytestmark = pytest.mark.usefixtures("quick_compiles")

X = np.arange(600.0)
TRUTH = 3 * np.sin(X / 50)


def held(y, measured):
    return pd.Series(y).where(measured | (np.arange(len(y)) == 0)).ffill().to_numpy()


def assert_same_fit(found, expected, x, atol=1e-9):
    np.testing.assert_allclose([found(x), *found.interval(x)], [expected(x), *expected.interval(x)], atol=atol)
    np.testing.assert_allclose(found.sigma, expected.sigma, atol=atol)


@pytest.mark.parametrize("length", [2, 3, 8])
@pytest.mark.parametrize("options", [{}, {"errors": 1.0}, {"correlated": True}, {"rule": "universal"}], ids=str)
def test_holds_of_one_length(rng, length, options):
    y = TRUTH + rng.normal(size=600)
    found = jaxbsw.denoise(X, np.repeat(y[::length], length), **options)
    assert_same_fit(found, jaxbsw.denoise(X[::length], y[::length], **options), X)


@pytest.mark.parametrize("share", [0.9, 0.5, 0.2])
def test_holds_of_changing_length_in_any_order(rng, share):
    y, measured, order = TRUTH + rng.normal(size=600), (rng.random(600) < share) | (X == 0), rng.permutation(600)
    found = jaxbsw.denoise(X[order], held(y, measured)[order])
    assert_same_fit(found, jaxbsw.denoise(X[measured], y[measured]), X)
    np.testing.assert_array_equal(found.repeated, ~measured[order])


def test_the_result_marks_fills_and_copies_and_nothing_else(rng):
    y, gaps = TRUTH + rng.normal(size=600), (X % 50 >= 20) & (X % 50 < 26)
    columns = np.column_stack([np.interp(X, X[~gaps], y[~gaps]), np.where(gaps, np.nan, y), np.full(600, np.nan)])
    with pytest.warns(RuntimeWarning):
        found = jaxbsw.denoise(X, columns, axis=0)
    np.testing.assert_array_equal(found.repeated, np.outer(gaps, [True, False, False]), strict=True)
    twice = jaxbsw.denoise(np.r_[X, X[:99]], np.r_[y, y[:99]])
    np.testing.assert_array_equal(twice.repeated, np.arange(699) >= 600)


def test_holds_of_values_with_one_decimal(rng):
    out = jaxbsw.denoise(X, held((TRUTH + rng.normal(size=600)).round(1), X % 3 == 0))
    assert out.sigma == pytest.approx(1, abs=0.2)
    assert np.std(out.values - TRUTH) < 0.35


@pytest.mark.parametrize(("shift", "period"), [(0, None), (0, 1.0), (1, 1.0)])
@pytest.mark.parametrize("again", [200, 40])
def test_rows_that_are_given_twice(rng, shift, period, again):
    x = rng.random(200)
    y = np.sin(2 * np.pi * x) + 0.3 * rng.normal(size=200)
    y[7] += 9
    found = jaxbsw.denoise(np.r_[x, x[:again] + shift], np.r_[y, y[:again]], period=period, robust=True)
    assert_same_fit(found, jaxbsw.denoise(x, y, period=period, robust=True), x, 1e-7)
    assert found.outliers[[7, 207]].all()


def discrete_series(rng):
    noise = rng.normal(size=600)
    for step in (0.01, 0.3, 1, 4):
        yield X, np.round((TRUTH + noise) / step) * step
        yield X // 5, np.round((TRUTH + noise) / step) * step
    for rate in (0.1, 2, 30):
        yield X, rng.poisson(rate * (3.2 + TRUTH)) * 1.0
        yield X // 20, np.log1p(rng.poisson(rate * (3.2 + TRUTH)))
    yield np.sort(rng.random(600)), rng.poisson(3 * (3.2 + TRUTH)) * 1.0
    yield X, np.round(X + 0.2 * noise)
    yield X // 3, np.sqrt(rng.binomial(2, 0.5, 600) + 3)
    yield X, np.round(30 * TRUTH)
    yield X, rng.exponential(size=600) * (rng.random(600) < 0.4)
    yield X, np.clip(TRUTH + noise, -1.5, 2)
    yield X, np.where(abs(noise) < 1, 0, noise)
    yield X, SIGNALS["blocks"](X / 600)
    yield X, X // 4 * 0.1
    yield X, X // 4 % 2


@pytest.mark.parametrize("seed", range(5))
def test_counts_rounding_limits_and_steps_have_no_copies(seed):
    for x, y in discrete_series(np.random.default_rng(seed)):
        with np.errstate(all="ignore"):
            repeats = find_repeats(x, y, np.ones(600), None, None)
        assert not repeats.copies.any() and not repeats.doubtful


def test_long_runs_are_in_doubt_unless_the_noise_is_known_to_be_zero(rng):
    y = np.stack([rng.normal(size=600), np.repeat(rng.normal(size=30), 20)])
    with pytest.warns(RuntimeWarning, match="Series 1: .* NaN.* sigma=0") as caught:
        out = jaxbsw.denoise(X, y)
    assert caught[0].filename == __file__
    np.testing.assert_allclose(out.values[1], y[1], atol=1e-6)
    for steps in (y[1], np.repeat(rng.normal(size=200), 3)):
        np.testing.assert_allclose(jaxbsw.denoise(X, steps, sigma=0).values, steps, atol=1e-6)


def test_batches_a_denoiser_and_jit_agree(x64, rng):
    x, weights = X[:90], rng.uniform(1, 3, 90)
    y = TRUTH[:90] + rng.normal(size=(3, 90))
    y = np.stack([held(row, x % k == 0) for k, row in enumerate(y, 1)])
    expected = [jaxbsw.denoise(x[::k], row[::k], weights[::k], order=2)(x) for k, row in enumerate(y, 1)]
    denoiser = jaxbsw.design_denoiser(x, weights, order=2)
    traced = jax.jit(lambda y: jaxbsw.denoise(x, y, weights, order=2))
    for found in (jaxbsw.denoise(x, y, weights, order=2), denoiser(y), traced(y)):
        np.testing.assert_allclose(found.values, expected, atol=1e-7)
        np.testing.assert_array_equal(found.repeated, [x % k != 0 for k in (1, 2, 3)])
    fixed = jax.jit(lambda y: denoiser(y).values)(y)
    np.testing.assert_allclose(fixed[0], expected[0], atol=1e-7)
    assert np.isnan(fixed[1:]).all()
