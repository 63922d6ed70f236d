"""Denoising under noise that is not plain: ties, rounding, counts, changing levels, outliers and correlation."""

import jax
import numpy as np
import pytest
from helpers.signals import bumps, grid
from scipy.signal import lfilter

import jaxbsw
from jaxbsw._series.robust import box_sum

pytestmark = pytest.mark.usefixtures("quick_compiles")

X = np.arange(1000.0)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize("width", [3, 9, 81])
@pytest.mark.parametrize("size", [5, 30, 100])
def test_box_sums_reach_the_ends(rng, width, size):
    values = rng.normal(size=size)
    np.testing.assert_allclose(
        box_sum(values, width), np.convolve(values, np.ones(width))[width // 2 :][:size], atol=1e-12
    )


@pytest.mark.parametrize("replicates", [20, 3])
def test_scatter_within_ties_tells_the_noise(rng, replicates):
    x, means = np.repeat(np.arange(8), replicates), np.array([0, 3, 1, 4, 5, 2, 6, 1])
    out = jaxbsw.denoise(x, means[x] + 0.3 * rng.normal(size=len(x)))
    assert out.sigma == pytest.approx(0.3, rel=2 / np.sqrt(len(x)))
    np.testing.assert_allclose(out(np.arange(8)), means, atol=3 * 0.3 / np.sqrt(replicates))


@pytest.mark.parametrize("step", [1, 0.1, 1e-7])
def test_rounded_values(rng, step):
    truth = 20 + 3 * np.sin(X / 100)
    out = jaxbsw.denoise(X, step * np.round(truth + 0.25 * rng.normal(size=1000)))
    assert rms(out.values / step - truth) < 0.085
    assert out.sigma / step == pytest.approx(0.37, rel=0.25)


@pytest.mark.parametrize("scale", [0.1, 1, 30])
def test_counts(rng, scale):
    rate = scale * (1.05 + np.sin(X / 80))
    y = rng.poisson(rate)
    assert rms(jaxbsw.denoise(X, y).values - rate) < 0.3 * rms(y - rate)


def test_long_stretches_of_zeros(rng):
    truth = np.maximum(5 * np.sin(X / 100) - 2, 0)
    y = np.where(truth > 0, truth + 0.3 * rng.normal(size=1000), 0)
    out = jaxbsw.denoise(X, y)
    assert rms(out.values - truth) < 0.4 * rms(y - truth)
    assert abs(out.values[320:600]).max() < 0.01


@pytest.mark.parametrize(("loud", "bound"), [(X > 800, 0.05), (X < 800, 0.09), (abs(X - 500) < 60, 0.05)])
def test_a_sudden_change_of_the_noise_level(rng, loud, bound):
    y = np.sin(X / 40) + np.where(loud, 0.5, 0.05) * rng.normal(size=1000)
    assert rms(jaxbsw.denoise(X, y).values - np.sin(X / 40)) < bound


@pytest.mark.parametrize(
    "options",
    [{"rule": "sure", "shrink": "soft", "sigma": 0.1}, {"rule": "sure"}, {"rule": "universal"}, {"rule": "lasso"}, {}],
    ids=str,
)
def test_padding_changes_no_rule(rng, options):
    t, padding = X[:32], np.full(9, np.nan)
    y = t + 0.1 * rng.normal(size=32)
    alone = jaxbsw.denoise(t, y, order=1, **options)
    results = [jaxbsw.denoise(np.r_[t, padding], np.r_[y, padding], order=1, **options)]
    if "sigma" in options:
        assert (alone.thresholds == 0).all()
        with jax.enable_x64(True):
            results.append(
                jax.jit(lambda *data: jaxbsw.denoise(*data, order=1, **options))(*np.c_[[t, y], [padding] * 2])
            )
    for padded in results:
        np.testing.assert_allclose(padded.values[:32], alone.values, atol=1e-9)
        np.testing.assert_allclose(padded.thresholds, alone.thresholds, atol=1e-9)


def test_robust_ignores_outliers_and_names_them(rng):
    x = np.sort(rng.random(400))
    truth, bad = np.sin(9 * x) + 2 * (x > 0.5), np.isin(np.arange(400), [0, 50, 120, 121, 300, 399])
    clean = truth + 0.1 * rng.normal(size=400)
    y = clean + bad * rng.choice([-1, 1], 400) * np.geomspace(1.5, 1e4, 400)
    out = jaxbsw.denoise(x, y, robust=True)
    np.testing.assert_array_equal(out.outliers, bad)
    assert rms(out.values - truth) < 1.3 * rms(jaxbsw.denoise(x, clean).values - truth)
    plain = jaxbsw.denoise(x, y)
    assert not plain.outliers.any()
    assert plain.values[300] == pytest.approx(y[300], rel=0.01)


def test_robust_finds_an_outlier_among_ties_and_leaves_clean_data_alone(rng):
    x = rng.permutation(np.repeat(X[:40], 4))
    y = np.sin(x / 6) + 0.1 * rng.normal(size=160)
    assert not jaxbsw.denoise(x, y, robust=True).outliers.any()
    y[7] += 3
    assert np.flatnonzero(jaxbsw.denoise(x, y, robust=True).outliers).tolist() == [7]


@pytest.mark.parametrize("rho", [0, 0.5, 0.8])
def test_correlated_noise(rng, rho):
    truth = np.sin(X / 100)
    y = truth + 0.3 * lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(4, 1000)))
    out = jaxbsw.denoise(X, y, correlated=True)
    np.testing.assert_allclose(out.correlation, rho, atol=0.13)
    np.testing.assert_allclose(out.sigma, 0.3, rtol=0.2)
    assert rms(out.values - truth) < (0.8 if rho else 1.2) * rms(jaxbsw.denoise(X, y).values - truth)
    low, high = out.interval(X)
    assert np.mean((low < truth) & (truth < high)) > 0.85


def test_a_step_in_strongly_correlated_noise_lies_in_its_band(rng):
    truth = np.sin(X / 80) + (X > 550)
    noise = 0.3 * lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(size=(30, 1100)))[:, 100:]
    out = jaxbsw.denoise(X, truth + noise, correlated=True)
    low, high = out.interval(X)
    assert out.correlation.mean() == pytest.approx(0.9, abs=0.025)
    assert np.mean((low < truth) & (truth < high)) > 0.87


def test_robust_and_correlated_under_jit_with_timestamps_and_tiny_error_bars(rng):
    x = (1_700_000_000 + np.cumsum(rng.integers(1, 4, 60))).astype("int32")
    y = 1e-19 * (np.sin((x - x[0]) / 20) + 0.1 * rng.normal(size=60) + 3 * (np.arange(60) == 30))

    def fit(x, y):
        return jaxbsw.denoise(x, y, errors=1e-20, order=2, robust=True, correlated=True)

    traced, plain = jax.jit(fit)(x, y), fit(x, y)
    np.testing.assert_allclose([traced.values, traced(x)], [plain.values] * 2, atol=1e-22)
    np.testing.assert_allclose(traced.interval(x), plain.interval(x), atol=1e-22)
    assert np.flatnonzero(traced.outliers).tolist() == [30]


def test_a_short_series_of_narrow_peaks_does_not_pass_for_noise():
    rng = np.random.default_rng([0, 1])
    x = grid("jittered", 64, rng)
    assert rms(jaxbsw.denoise(x, bumps(x) + 0.3 * rng.normal(size=64)).values - bumps(x)) < 0.25 * bumps(x).std()


def test_three_outliers_in_a_row_are_ignored(rng):
    x = np.sort(rng.random(200))
    y = np.sin(6 * x) + 0.1 * rng.normal(size=200)
    y[90:93] = -9999
    out = jaxbsw.denoise(x, y, robust=True)
    assert out.outliers[90:93].all()
    np.testing.assert_allclose(out.values, np.sin(6 * x), atol=0.15)
