"""What is plainly there stays: weak and narrow features, peaks in correlated noise, and curves beside fill values."""

import jax
import numpy as np
import pytest
import pywt
from helpers.signals import FEATURES, SIGNALS, features, grid
from scipy.signal import lfilter

import jaxbsw

pytestmark = pytest.mark.usefixtures("quick_compiles")


def covered(out, x, truth):
    low, high = out.interval(x)
    return (low <= truth) & (truth <= high)


def test_weak_peaks_come_back_inside_their_band(rng):
    t, tops = np.arange(2048.0), np.arange(100, 2000, 160)
    truth = 4 * np.exp(-(((t[:, None] - tops) / 2) ** 2) / 2).sum(1)
    out = jaxbsw.denoise(t, truth + rng.normal(size=2048))
    assert np.mean((out.values - truth) ** 2) < 0.09
    assert out.values[tops].mean() > 2
    assert covered(out, t, truth)[truth > 1].mean() > 0.85


@pytest.mark.parametrize("shape", FEATURES)
def test_weak_features_lose_less_than_to_a_hard_threshold(shape):
    ratios = []
    for seed, (height, width, count) in enumerate([(4, 2, 8), (2.5, 4, 12), (3, 8, 3)], 100):
        rng = np.random.default_rng(seed)
        x = 1024 * grid("jittered", 1024, rng)
        truth = features(shape, x, height, width, count, rng)
        y = truth + rng.normal(size=1024)
        errors = [np.mean((jaxbsw.denoise(x, y, rule=rule).values - truth) ** 2) for rule in ("bayes", "universal")]
        ratios.append(errors[0] / errors[1])
    assert np.exp(np.mean(np.log(ratios))) < 1


def test_noise_with_heavy_tails_gains_no_features():
    x = np.linspace(0, 1, 400)
    noise = 0.1 * np.clip(np.random.default_rng(3).standard_t(3, (8, 400)), -5, 5)
    assert np.median(abs(jaxbsw.denoise(x, np.sin(5 * x) + noise)(x, 1) - 5 * np.cos(5 * x)).max(1)) < 3


@pytest.mark.parametrize("sign", [1, -1])
def test_a_tall_peak_leaves_the_baseline_smooth(rng, sign):
    x, heights = np.arange(2000.0), sign * np.array([100, 300, 3000, 1e4, 1e6])
    truth = np.outer(heights, np.exp(-(((x - 500) / 5) ** 2) / 2))
    errors = jaxbsw.denoise(x, truth + rng.normal(size=2000)).values - truth
    assert (np.sqrt(np.mean(errors[:, 800:] ** 2, axis=1)) < 0.08).all()
    assert abs(errors).max() < 4


SHAPES = {
    "peak": lambda u: np.exp(-(u**2) / 2),
    "decay": lambda u: np.exp(-abs(u)) * (u > 0),
    "edge": lambda u: (1 - np.tanh(u)) / 2,
    "step": lambda u: 1.0 * (u < 0),
    "box": lambda u: 1.0 * (abs(u) < 1),
    "ramp": lambda u: np.maximum(-u, 0) / 10,
    "packet": lambda u: np.exp(-((u / 2) ** 2) / 2) * np.sin(2 * u),
}


@pytest.mark.parametrize("seed", range(28))
def test_a_feature_changes_the_fit_far_away_by_little(seed):
    """By under a sixth of the noise, whatever its shape, width, height and sign."""
    rng = np.random.default_rng(seed)
    x = 1500 * grid(["jittered", "random"][seed % 2], 1500, rng)
    options = [{}, {}, {"robust": True}, {"period": 1501.0}][seed % 4]
    shape = list(SHAPES.values())[seed % 7]((x - rng.uniform(50, 300)) / rng.uniform(1, 20))
    heights = np.r_[0, rng.choice([-1, 1], 3) * 10 ** rng.uniform([0, 2, 4], [2, 4, 7])]
    y = np.sin(x / 100) + rng.normal(size=1500) + np.outer(heights, shape)
    alone, *others = jaxbsw.denoise(x, y, **options).values[:, (x > 750) & (x < 1250)]
    assert np.sqrt(np.mean((others - alone) ** 2, axis=1)).max() < 1 / 6


def test_three_residuals_that_alternate_are_no_peak(rng):
    x, noise = np.linspace(0, 1, 500), rng.normal(size=(8, 500))
    noise[:, 198:203] = 0, 2.3, -3.4, 2.3, 0
    out = jaxbsw.denoise(x, np.sin(6 * x) + 0.3 * noise)
    assert abs(np.diff(out.values[:, 195:206]) / np.diff(x[195:206]) - 6 * np.cos(6 * x[200])).max() < 4


def test_a_heartbeat_is_no_correlated_noise(rng):
    ecg = pywt.data.ecg()
    out = jaxbsw.denoise(np.arange(1024), ecg + 25 * rng.normal(size=1024), correlated=True)
    assert out.values[ecg.argmax()] > 0.8 * ecg.max()
    assert out.correlation < 0.15


@pytest.mark.parametrize("correlation", [0.5, 0.8])
@pytest.mark.parametrize("width", [1.5, 4])
def test_peaks_in_correlated_noise_keep_their_height(correlation, width):
    t, tops = np.arange(800.0), np.arange(90, 800, 150)
    noise = lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], np.random.default_rng(11).normal(size=800))
    out = jaxbsw.denoise(t, 10 * np.exp(-(((t[:, None] - tops) / width) ** 2) / 2).sum(1) + noise, correlated=True)
    assert out.values[tops].mean() > 8
    assert out.correlation == pytest.approx(correlation, abs=0.15)


def test_fill_values_and_steep_trends_change_no_fit(rng):
    x = np.sort(rng.random(300))
    truth = np.sin(9 * x) + np.outer([0, 0, 0, 3000], x)
    y = truth + 0.1 * rng.normal(size=300)
    y[:3, 100] = 1e20, -9999, 3e38
    denoiser = jaxbsw.design_denoiser(x, robust=True, order=2)
    for out in (denoiser(y), jax.jit(lambda y: denoiser(y))(y.astype("float32"))):
        assert (np.sqrt(np.mean((out.values - truth) ** 2, axis=1)) < 0.03).all()
        assert out.outliers[:3, 100].all()


def test_without_robust_a_fill_value_costs_the_others_no_digits(rng):
    y = np.r_[rng.normal(size=50), 1e20, rng.normal(size=50)]
    assert abs(jaxbsw.denoise(np.arange(101), y).values - y)[y < 9].max() < 4


@pytest.mark.parametrize("period", [1, None])
def test_positions_that_differ_by_rounding_tie(period):
    x = np.arange(730) * (1 / 365)
    x = x if period else 1 + x % 1
    y = np.sin(2 * np.pi * x) + 0.3 * np.random.default_rng(0).normal(size=(12, 730))
    out = jaxbsw.denoise(x, y, period=period)
    assert len(out.spline().x) == 365 + bool(period)
    assert abs(out(x, 1)).max() < 100
    np.testing.assert_allclose(out.spline()(x), out.values, atol=1e-9)


def test_distinct_positions_stay_apart():
    for x in (np.geomspace(1e-30, 1, 40), 2.0**52 + np.arange(40)):
        assert len(jaxbsw.denoise(x, np.arange(40) % 7, order=1, rule="universal").spline().x) >= 40


def test_short_spiky_series_keep_their_spikes():
    errors, hits = [], []
    for seed in range(20, 32):
        rng = np.random.default_rng(seed)
        x = grid("jittered", 64, rng)
        truth = SIGNALS["bumps"](x)
        out = jaxbsw.denoise(x, truth + 0.3 * rng.normal(size=64))
        errors.append(np.mean((out.values - truth) ** 2) / np.var(truth))
        hits.append(covered(out, x, truth).mean())
    assert np.exp(np.mean(np.log(errors))) < 0.2
    assert np.mean(hits) > 0.93


def test_a_concrete_fit_has_a_derivative_in_x_without_a_warning():
    out = jaxbsw.denoise(np.arange(10.0), np.arange(10.0) ** 2)
    assert jax.grad(out)(5.0) == pytest.approx(out(5.0, 1), rel=1e-4)


def test_a_constant_series_with_a_period_has_a_gradient():
    denoiser = jaxbsw.design_denoiser(np.arange(24) * (1 / 12), period=1, order=1)
    slopes = jax.jit(jax.grad(lambda y: denoiser(y)(np.array([0.3, 0.99])).sum()))(np.full(24, 3, "float32"))
    assert slopes.sum() == pytest.approx(2, abs=1e-3)
