"""`variance_by_scale` against processes whose spectra are known in closed form."""

import pickle

import astropy.units as u
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import xarray as xr
from helpers.processes import autoregressive, least_slope_error, power_law, sinusoid
from helpers.signals import grid

import jaxbsw
from jaxbsw import variance_by_scale
from jaxbsw._scales.responses import Details
from jaxbsw._series.sites import Sites


def times(kind, size=600):
    return size * grid(kind, size, np.random.default_rng(5))


def coverage(found, truth):
    (low, high), true = found.interval(), truth(found.edges)
    return np.mean((low <= true) & (true <= high))


def assert_resolved_bands_are_right(found, truth):
    low, high = found.interval()
    resolved = np.median(low / high, axis=0) > 1 / 5
    assert resolved.sum() >= 2
    np.testing.assert_allclose(found.variance.mean(0)[resolved], truth(found.edges)[resolved], rtol=0.15)
    assert coverage(found, truth) > 0.9


def assert_same(found, expected, rtol=1e-4):
    for name in ("edges", "variance", "noise", "slope", "slope_error"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=rtol, err_msg=name)


@pytest.fixture
def walk(rng):
    x = times("random", 300)
    return x, power_law(x, 2, 1, rng)[0][0] + rng.normal(size=300)


def test_responses_and_noise_equal_those_of_a_dense_matrix(rng):
    x, weights = times("random", 40), rng.uniform(0.2, 1, 40)
    details = Details.of(Sites.of(x, weights, 0 * x))
    matrix = np.hstack(details.transform.details(np.eye(40), 4)).T
    noise = matrix**2 @ (1 / weights)
    np.testing.assert_allclose(details.precision * noise, noise > 1e-20, atol=1e-12)
    (response,) = details.responses(x, np.array([0.3]))
    np.testing.assert_allclose(response * noise, abs(matrix @ np.exp(0.6j * np.pi * x)) ** 2, atol=1e-12)


@pytest.mark.parametrize("kind", ["random", "nightly", "gapped"])
@pytest.mark.parametrize("slope", [1.4, 2, 2.6])
def test_power_laws(rng, kind, slope):
    x = times(kind)
    y, truth = power_law(x, slope, 100, rng)
    found = variance_by_scale(x, y, errors=0)
    assert np.sqrt(np.mean((found.slope - slope) ** 2)) < 1.4 * least_slope_error(x, slope)
    assert np.mean(abs(found.slope - slope) < 1.96 * found.slope_error) >= 0.9
    assert (found.noise == 0).all()
    assert_resolved_bands_are_right(found, truth)


@pytest.mark.parametrize("kind", ["random", "nightly"])
@pytest.mark.parametrize("given", [False, True])
def test_an_autoregressive_signal_in_noise(rng, kind, given):
    x = times(kind)
    (y, truth), errors = autoregressive(x, 5, 60, rng), rng.uniform(0.05, 0.5, 600) if given else 0.3
    found = variance_by_scale(x, y + errors * rng.normal(size=y.shape), errors=errors if given else None)
    assert found.noise.mean() == pytest.approx(np.mean(errors**2), rel=1e-9 if given else 0.15)
    assert_resolved_bands_are_right(found, truth)


@pytest.mark.parametrize("kind", ["random", "nightly", "even"])
def test_white_noise_is_noise(rng, kind):
    found = variance_by_scale(times(kind), 2 * rng.normal(size=(30, 600)))
    assert np.median(found.noise) == pytest.approx(4, rel=0.05)
    assert np.median(found.variance.sum(1)) < 0.2
    assert np.isnan(found.slope).mean() > 0.85
    assert coverage(found, lambda edges: 0) > 0.9


def test_on_an_even_grid_white_signal_has_half_its_variance_in_each_finer_octave(rng):
    found = variance_by_scale(np.arange(1024), rng.normal(size=(20, 1024)), errors=0)
    np.testing.assert_allclose(found.variance.mean(0)[-4:], [1 / 16, 1 / 8, 1 / 4, 1 / 2], rtol=0.15)
    assert abs(found.slope.mean()) < 0.05


@pytest.mark.parametrize("slope", [0.5, 1, 2])
def test_the_error_of_the_slope_allows_for_a_spectrum_that_stops(rng, slope):
    amplitudes = np.r_[0, np.fft.rfftfreq(8192)[1:] ** (-slope / 2)] * (rng.normal(size=(40, 4097, 2)) @ [1, 1j])
    x = rng.choice(1200, 600, replace=False)
    found = variance_by_scale(x, np.fft.irfft(amplitudes)[:, x], errors=0)
    assert np.mean(abs(found.slope - slope) < 1.96 * found.slope_error) >= 0.85


def test_a_sine_in_noise_stays_near_its_band(rng):
    x = times("random")
    y, truth = sinusoid(x, 0.05 * np.sqrt(2), 30, rng)
    found = variance_by_scale(x, y + rng.normal(size=y.shape), edges=0.05 * 2.0 ** np.arange(-3, 4))
    assert (found.variance.argmax(1) == 3).all()
    assert found.variance[:, 3].mean() > 0.7
    assert found.variance[:, 2:5].sum(1).mean() == pytest.approx(1, rel=0.15)
    assert coverage(found, truth) > 0.9


def test_a_line_changes_nothing_and_has_no_variance(walk):
    x, y = walk
    assert_same(variance_by_scale(x, y + 1e4 - 50 * x), variance_by_scale(x, y), rtol=1e-3)
    found = variance_by_scale(x, [0 * x + 3, 2 * x])
    assert not found.variance.any() and not found.noise.any() and np.isnan(found.slope).all()


def test_bands_that_the_grid_cannot_tell(rng):
    x = np.arange(500.0)
    found = variance_by_scale(x, power_law(x, 2, 1, rng)[0][0], edges=[1e-4, 0.01, 0.1, 0.101, 0.5, 1])
    low, high = found.interval()
    np.testing.assert_array_equal(np.isnan([found.variance, low, high]), [[1, 0, 0, 0, 1]] * 3)
    assert low[1] > high[1] / 3 and low[2] < high[2] / 100

    nights = np.sort(np.repeat(np.arange(150.0), 4) + 0.004 * rng.random(600))
    low, high = variance_by_scale(nights, power_law(nights, 2, 1, rng)[0][0], edges=[4, 8], errors=0).interval()
    assert low < high / 10


def test_bands_add_up(walk):
    fine, coarse = (variance_by_scale(*walk, edges=edges) for edges in ([0.02, 0.03, 0.1, 0.3], [0.02, 0.3]))
    assert fine.variance.sum() == pytest.approx(coarse.variance[0])


def test_order_missing_values_copies_and_scale(rng, walk):
    (x, y), order = walk, rng.permutation(603)
    expected = variance_by_scale(x, y)
    assert_same(variance_by_scale(np.r_[x, x, 5, 6, np.nan][order], np.r_[y, y, [np.nan] * 3][order]), expected)
    scaled = variance_by_scale(1e-9 * x, 1e100 * y)
    np.testing.assert_allclose(scaled.variance, 1e200 * expected.variance, rtol=1e-4)
    np.testing.assert_allclose(scaled.edges, 1e9 * expected.edges)


def test_ties_tell_the_noise(rng):
    x = np.arange(100.0)
    y = np.repeat(autoregressive(x, 0.5, 20, rng)[0], 6, axis=1) + 0.5 * rng.normal(size=(20, 600))
    np.testing.assert_allclose(variance_by_scale(np.repeat(x, 6), y).noise, 0.25, rtol=0.25)


def test_dates_and_units(walk):
    x, y = np.round(86400 * walk[0]), walk[1]
    edges = np.array([0.02, 0.05, 0.3])
    expected = variance_by_scale(x, y, edges=edges / 86400, errors=0.9)
    series = pd.Series(y, pd.Timestamp("2024-01-01") + pd.to_timedelta(x, unit="s"))
    assert_same(variance_by_scale(series.index, series, edges=edges / u.day, errors=0.9), expected)
    assert_same(variance_by_scale(x * u.s, y * u.m, edges=edges / u.day, errors=90 * u.cm), expected)


def test_batches_along_any_axis_and_on_their_own_grids(rng, walk):
    x, y = walk
    cube = y[None, :, None] + rng.normal(size=(2, 300, 3))
    cube[1, :40, 2], cube[0, 10:, 1] = np.nan, np.nan
    with pytest.warns(RuntimeWarning, match=r"NaN for series \(0, 1\).* 16 distinct"):
        found = variance_by_scale(x, xr.DataArray(cube, dims=["a", "time", "b"]), axis="time")
    assert found.variance.shape == (2, 3, len(found.edges) - 1) and np.isnan(found.variance[0, 1]).all()
    for i, j in (0, 0), (1, 2):
        alone = variance_by_scale(x, cube[i, :, j], edges=found.edges)
        np.testing.assert_allclose(found.variance[i, j], alone.variance)
        assert (found.slope[i, j], found.noise[i, j]) == pytest.approx((alone.slope, alone.noise))
    assert_same(pickle.loads(pickle.dumps(found)), found)


def test_some_error_bars_may_be_zero(walk):
    errors = np.where(np.arange(300) % 3, 1.0, 0)
    found = variance_by_scale(*walk, errors=errors)
    assert found.noise == pytest.approx(2 / 3, rel=1e-3) and np.isfinite(found.variance).all()


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.filterwarnings("ignore:x falls into")
def test_odd_series_get_finite_and_ordered_answers(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.choice([16, 17, 31, 100]))
    x = np.cumsum(10 ** rng.uniform(0, rng.choice([0.1, 3, 8]), size))
    y = [rng.standard_cauchy(size), x**3, 1.0 * (x > x[7]), rng.poisson(0.5, size), np.sin(x / x.mean())][seed % 5]
    found = variance_by_scale(x, y, errors=[None, 0, 1e-3, 1e30][seed % 4])
    (low, high), told = found.interval(), np.isfinite(found.variance)
    assert told.any() and 0 <= found.noise < np.inf
    assert ((low >= 0) & (low <= found.variance) & (found.variance <= high))[told].all()


@pytest.mark.parametrize(
    ("size", "options", "message"),
    [
        (15, {}, "at least 16 distinct x"),
        (50, {"edges": [2, 1]}, "increasing frequencies"),
        (50, {"edges": [0, 1]}, "positive"),
        (50, {"edges": 4}, "two or more"),
        (50, {"errors": -1}, "errors must be"),
        (50, {"errors": np.ones(3)}, "errors has shape"),
    ],
)
def test_bad_input(rng, size, options, message):
    with pytest.raises(ValueError, match=message):
        variance_by_scale(np.arange(size), rng.normal(size=size), **options)


def test_tracers_and_bad_levels_are_refused(walk):
    with pytest.raises(ValueError, match="outside jit"):
        jax.eval_shape(variance_by_scale, *walk)
    with pytest.raises(ValueError, match="between 0 and 1"):
        variance_by_scale(*walk).interval(95)


def test_the_plot_has_logarithmic_axes_and_periods(walk):
    from matplotlib.figure import Figure

    found = variance_by_scale(np.datetime64("2024-01-01") + (86400 * walk[0]).astype("m8[s]"), walk[1])
    ax = jaxbsw.plot.variance_by_scale(found, Figure().subplots())
    ax.figure.draw_without_rendering()
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    np.testing.assert_array_equal(ax.lines[0].get_ydata()[::2], found.variance)
    (top,) = ax.child_axes
    assert top.get_xlabel() == "period, days"
    np.testing.assert_allclose(sorted(top.get_xlim()), sorted(1 / 86400 / np.array(ax.get_xlim())))
    with pytest.raises(ValueError, match="one series"):
        jaxbsw.plot.variance_by_scale(variance_by_scale(walk[0], [walk[1]]))


@pytest.mark.parametrize(
    ("x", "count", "longest"),
    [
        (np.r_[0:750, 3e7 + np.arange(750)], 2, 749),
        (np.r_[0, 1.7e9 + np.arange(1499)], 2, 1498),
        (np.r_[0:500, 1e5 + np.arange(500), 1e8 + np.arange(500)], 3, 499),
    ],
)
def test_bands_that_reach_across_a_long_gap_get_a_warning(rng, x, count, longest):
    y = scipy.signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(size=1500))
    with pytest.warns(RuntimeWarning, match=f"{count} stretches.*below the frequency {1 / longest:.3g}") as caught:
        jaxbsw.variance_by_scale(x, y)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert 0.7 < jaxbsw.variance_by_scale(x, y, edges=np.geomspace(1 / longest, 0.5, 9)).variance.sum() < 1.3
