"""The denoised curve: its derivatives, its SciPy form, its error band and its period."""

import jax
import numpy as np
import pytest
from helpers.signals import SIGNALS, grid
from oracles import nightly, uneven
from scipy.interpolate import PPoly, make_smoothing_spline

import jaxbsw
from jaxbsw._denoising.smoothing import kalman
from jaxbsw._engine.backend.namespaces import compiled
from jaxbsw._engine.backend.platforms import as_accelerator

pytestmark = pytest.mark.usefixtures("quick_compiles")


def model_for(x, y, weights, penalty):
    gaps, zeros = np.diff(x, append=x[-1]), np.zeros_like(x)
    return kalman.Model(y, weights, zeros, gaps, zeros + 1 / penalty, zeros, np.array([1e10]))


@pytest.mark.parametrize("size", [5, 64, 301])
def test_messages_give_scipys_smoothing_spline(rng, size):
    x, y, weights = size * uneven(size), rng.normal(size=size), rng.uniform(0.5, 2, size)
    state, spline = kalman.posterior(model_for(x, y, weights, 30)).state, make_smoothing_spline(x, y, weights, 30)
    np.testing.assert_allclose([state.level, state.slope], [spline(x), spline(x, 1)], atol=1e-7)
    leverage = make_smoothing_spline(x, 1.0 * (np.arange(size) == 2), weights, 30)(x[2])
    assert state.ll[2] * weights[2] == pytest.approx(leverage, rel=1e-6)


def test_the_log_depth_form_of_the_messages_survives_bursts_in_float32(rng):
    x = nightly(rng)[:200]
    model = model_for(x, np.sin(x / 9) + rng.normal(size=200), np.ones(200), 1e3)._replace(vague=np.array([1e3]))
    with as_accelerator(True):
        found = compiled(kalman.posterior)(model)
    np.testing.assert_allclose(found.state[:3], kalman.posterior(model).state[:3], atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"rule": "sure"}, {"period": 0.7}], ids=str)
def test_scipys_spline_is_the_same_curve(rng, options):
    x = grid("gapped", 256, rng)
    out, new = jaxbsw.denoise(x, SIGNALS["doppler"](x) + 0.1 * rng.normal(size=256), **options), np.linspace(0, 1, 2001)
    spline = out.spline()
    assert isinstance(spline, PPoly)
    np.testing.assert_allclose(out(x), out.values, atol=1e-10)
    for derivative in range(5):
        expected = spline(new[1:-1], derivative)
        np.testing.assert_allclose(out(new[1:-1], derivative), expected, atol=1e-7 * abs(expected).max())
    assert spline.integrate(0, 1) == pytest.approx(np.trapezoid(out(new), new), abs=1e-4)
    np.testing.assert_allclose(out(spline.roots(extrapolate=False)), 0, atol=1e-9)
    assert np.isnan(out(np.nan))
    assert out(new.reshape(3, -1)).shape == (3, 667)
    if "period" not in options:
        np.testing.assert_allclose(out([-np.inf, -1, 2]), out.values[[0, 0, -1]])
        assert out(2.0, derivative=1) == 0
        assert np.isnan(spline(2.0))


@pytest.mark.parametrize("seed", range(5))
def test_derivatives_have_no_needles(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 10, 500)
    out = jaxbsw.denoise(x, np.sin(x) + 0.05 * rng.normal(size=500))
    new = np.r_[np.linspace(x.min(), x.max(), 5000), x]
    assert abs(out(new, derivative=2)).max() < 2.5
    assert np.mean((out(new, derivative=1) - np.cos(new)) ** 2) < 0.05**2


def test_jumps_stay_sharp(rng):
    x = np.sort(rng.random(400))
    truth = np.sin(5 * x) + (x > 0.4) - 2 * (x > 0.7)
    out = jaxbsw.denoise(x, truth + 0.1 * rng.normal(size=400))
    assert abs(out.values - truth).max() < 0.12
    calm = x[(abs(x - 0.4) > 0.01) & (abs(x - 0.7) > 0.01)]
    assert abs(out(calm, derivative=1) - 5 * np.cos(5 * calm)).max() < 2.5


@pytest.mark.parametrize("seed", range(12))
def test_the_curve_stays_calm_in_gaps_and_between_bursts(seed):
    rng = np.random.default_rng(seed)
    x = nightly(rng)[:200] if seed % 2 else np.r_[uneven(100), 10.0 ** (seed / 2 + 0.5) + uneven(100)]
    y = np.sin(x * rng.choice([0.3, 20, 100])) + rng.choice([0, 0.01, 0.3]) * rng.normal(size=200)
    curve = jaxbsw.denoise(x, y)(x[:-1] + np.diff(x) * np.linspace(0, 1, 101)[:, None])
    assert y.min() - 0.2 * np.ptp(y) < curve.min() < curve.max() < y.max() + 0.2 * np.ptp(y)


@pytest.mark.parametrize(("level", "bounds"), [(0.95, (0.92, 0.98)), (0.5, (0.45, 0.62))])
def test_the_band_covers(rng, level, bounds):
    hits = []
    for name, n in [("sine", 60), ("sine", 300), ("cusp", 300), ("heavisine", 300)]:
        x = grid("random", n, rng)
        low, high = jaxbsw.denoise(x, SIGNALS[name](x) + 0.3 * rng.normal(size=(20, n))).interval(x, level)
        hits.append(np.mean((low < SIGNALS[name](x)) & (SIGNALS[name](x) < high)))
    assert bounds[0] < np.mean(hits) < bounds[1]


def test_the_band_is_wider_in_gaps_and_beyond_the_ends(rng):
    x = np.r_[uneven(100), 2 + uneven(100)]
    out = jaxbsw.denoise(x, np.sin(4 * x) + 0.1 * rng.normal(size=200))
    low, high = out.interval([0.5, 1.5, 3.0, 3.5, np.inf])
    inside, gap, end, beyond, far = high - low
    assert gap > 4 * inside
    assert inside < end < beyond / 4 < far < np.inf
    np.testing.assert_allclose((low + high)[:3] / 2, out([0.5, 1.5, 3.0]))
    with pytest.raises(ValueError, match="between 0 and 1"):
        out.interval(x, 95)


def test_a_period_joins_the_cycles_and_the_ends(rng):
    x = rng.uniform(0, 500, 300)
    truth = np.sin(2 * np.pi * x / 1.37) + np.cos(4 * np.pi * x / 1.37) / 2
    y = truth + 0.2 * rng.normal(size=300)
    out = jaxbsw.denoise(x, y, period=1.37)
    assert np.mean((out.values - truth) ** 2) < 0.08 * 0.2**2
    np.testing.assert_allclose(out(x - 1370), out.values, atol=1e-9)
    for derivative in (0, 1):
        assert out(x.min() - 1e-9, derivative) == pytest.approx(out(x.min() + 1e-9, derivative), abs=1e-6)
    dates = np.datetime64("2020-01-01", "us") + np.round(x * 3.6e9).astype("m8[us]")
    np.testing.assert_allclose(jaxbsw.denoise(dates, y, period=np.timedelta64(4932, "s")).values, out.values, atol=1e-5)


def test_seasons_that_fall_on_the_same_phase_are_replicates(rng):
    for x, period in [(np.arange(120), 12), (1990 + np.arange(120) / 12, 1)]:
        means = np.array([0, 3, 1, 4, 5, 2, 6, 1, 0, 0, 2, 5])[np.arange(120) % 12]
        out = jaxbsw.denoise(x, means + 0.3 * rng.normal(size=120), period=period)
        np.testing.assert_allclose(out.values, means, atol=0.35)


def test_a_period_under_vmap(rng):
    x = rng.uniform(0, 50, 40)
    y, periods = np.sin(x) + 0.1 * rng.normal(size=40), np.array([2 * np.pi, 7])
    found = jax.jit(jax.vmap(lambda period: jaxbsw.denoise(x, y, order=2, period=period)))(periods)
    for i, period in enumerate(periods):
        np.testing.assert_allclose(found(x)[i], jaxbsw.denoise(x, y, order=2, period=period).values, atol=5e-3)
    assert found.sigma[0] < found.sigma[1] / 3


@pytest.mark.parametrize("seed", range(6))
def test_scipys_spline_is_the_same_between_near_ties_with_steep_slopes(seed):
    rng = np.random.default_rng(seed)
    x = np.repeat(np.arange(20.0), 3) + 1e-9 * rng.random(60)
    out, new = jaxbsw.denoise(x, rng.normal(size=60), sigma=0), np.arange(0.3, 19, 0.5)
    np.testing.assert_allclose(out.spline()(new), out(new), atol=1e-7)
