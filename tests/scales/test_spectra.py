"""`variance_by_scale` on spectra that are no power laws, against the periodogram of the unsampled signal."""

import astropy.units as u
import numpy as np
import pint
import pytest
from helpers.processes import power_law

import jaxbsw
from jaxbsw import variance_by_scale

# The signals are made on a grid this much finer than the samples, and are this long.
FINER, LENGTH = 8, 1024
FREQUENCIES = np.fft.rfftfreq(FINER * LENGTH, 1 / FINER)


def line(frequency):
    return 1.0 * (np.arange(len(FREQUENCIES)) == round(frequency * LENGTH))


F = np.maximum(FREQUENCIES, 1e-3)
SPECTRA = {
    "line": lambda f0: line(f0),
    "resonance": lambda f0: 1 / ((F**2 - f0**2) ** 2 + (F * f0 / 8) ** 2),
    "knee": lambda f0: 1 / (1 + (F / f0) ** 4),
    "blue over a drift": lambda f0: F**2 + 1e-7 / F**2,
    "seasons": lambda f0: line(1 / 4) + 0.3 * line(1 / 12) + 1e-7 / F**2,
}
GRIDS = {
    "even": lambda rng: FINER * np.arange(LENGTH),
    "jittered": lambda rng: FINER * np.arange(1, LENGTH) + rng.integers(-2, 3, LENGTH - 1),
    "gappy": lambda rng: FINER * np.flatnonzero(np.arange(LENGTH) % 100 < 75),
}


def assert_accounted_for(found, bands, white):
    """`bands` has the signal's variance in each, and `white` that of the noise, which the series has everywhere."""
    (low, high), with_noise = found.interval(), bands + white[:, None] * 2 * np.diff(found.edges)
    assert (bands < 10 * high).all() and (low < 10 * with_noise).all()
    assert np.mean((low <= with_noise) & (bands <= high)) > 0.9
    ratios = (found.variance.sum(1) + found.noise) / (bands.sum(1) + white)
    assert 0.85 < np.median(ratios) < 1.15 and (abs(np.log(ratios)) < np.log(2.5)).all()


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("family", SPECTRA)
def test_bands_and_noise_account_for_the_variance(rng, family, grid):
    places, centres = GRIDS[grid](rng), np.geomspace(0.012, 0.43, 12)
    power = np.array([SPECTRA[family](f0) for f0 in centres]) * ((FREQUENCIES > 0) & (FREQUENCIES < 0.45))
    power, noise = power / power.sum(1, keepdims=True), 10 ** rng.uniform(-2, 0, 12)
    signal = np.fft.irfft(np.sqrt(power / 2) * np.exp(2j * np.pi * rng.random(power.shape)), norm="forward")
    found = variance_by_scale(places / FINER, signal[:, places] + noise[:, None] * rng.normal(size=(12, len(places))))
    inside = (found.edges[:-1, None] <= FREQUENCIES) & (found.edges[1:, None] > FREQUENCIES)
    assert_accounted_for(found, power @ inside.T, noise**2)


@pytest.mark.parametrize("grid", GRIDS)
def test_spikes_and_rounding_are_white(rng, grid):
    x = GRIDS[grid](rng) / FINER
    slow = np.sin(2 * np.pi * (0.022 * x + rng.random((12, 1))))
    spiky = slow[:6] + 5 * rng.normal(size=(6, len(x))) * (rng.random((6, len(x))) < 0.03)
    y = np.vstack([spiky, np.round(slow[6:] + 0.2 * rng.normal(size=(6, len(x))))])
    found = variance_by_scale(x, y)
    bands = np.tile(0.5 * np.diff(1.0 * (found.edges > 0.022)), (12, 1))
    assert_accounted_for(found, bands, (y - slow).var(1))


@pytest.mark.parametrize("period", [3.3, 5])
def test_a_clean_oscillation_is_no_noise(rng, period):
    t = np.arange(600.0)
    found = variance_by_scale(t, np.sin(2 * np.pi * t / period) + 0.1 * rng.normal(size=600), edges=[0.15, 0.5])
    assert found.variance[0] == pytest.approx(0.5, rel=0.2) and 0.005 < found.noise < 0.02


def test_a_line_in_the_middle_of_its_band_has_a_lower_bound(rng):
    t = np.arange(2000.0)
    y = np.sin(2 * np.pi * t / 52) + 0.1 * rng.normal(size=2000)
    low, high = variance_by_scale(t, y, edges=2 ** np.array([-0.5, 0.5]) / 52).interval()
    assert 0.1 < low[0] < 0.5 < high[0] < 1.2


def test_blue_noise_hides_no_drift(rng):
    y = np.diff(rng.normal(size=4001)) + np.cumsum(0.01 * rng.normal(size=4000))
    found = variance_by_scale(np.arange(4000), y)
    truth = -1e-4 * np.diff(1 / found.edges[:2]) / (2 * np.pi**2)
    assert 0.5 < found.variance[0] / truth < 2


@pytest.mark.parametrize("gap", [1e-9, 1e-6, 1e-3])
def test_one_misplaced_point_leaves_the_slope(rng, gap):
    t = np.arange(3000.0)
    t[1000] = t[999] + gap
    assert variance_by_scale(t, np.cumsum(rng.normal(size=3000)), errors=0).slope == pytest.approx(2, abs=0.06)


def test_the_errors_of_slopes_and_bands_are_not_too_large_either(rng):
    x = np.sort(rng.uniform(0, 600, 600))
    y, truth = power_law(x, 2, 150, rng)
    found = variance_by_scale(x, y, errors=0)
    assert 0.6 < np.mean(abs(found.slope - 2) < found.slope_error) < 0.8
    (low, high), true = found.interval(0.5), truth(found.edges)
    assert 0.5 < np.mean((low <= true) & (true <= high)) < 0.9


def test_the_error_of_a_shallow_slope_covers_both_readings(rng):
    lags, power = np.arange(800.0), 1.2
    covariances = (abs(lags + 1) ** power - 2 * lags**power + abs(lags - 1) ** power) / 2
    root = np.linalg.cholesky(covariances[abs(np.arange(800)[:, None] - np.arange(800))])
    found = variance_by_scale(lags, rng.normal(size=(30, 800)) @ root.T)
    sloped = np.isfinite(found.slope)
    assert sloped.sum() > 15 and (abs(found.slope - 0.2) < 2 * found.slope_error)[sloped].mean() > 0.9
    assert np.median(found.variance.sum(1) + found.noise) == pytest.approx(1, abs=0.07)


def test_edges_in_cycles_and_radians(rng):
    units, days, y = pint.UnitRegistry(), np.arange(200), np.cumsum(rng.normal(size=200))
    edges, dates = np.array([1 / 60, 1 / 20]), np.datetime64("2024-01-01") + days.astype("m8[D]")
    expected = variance_by_scale(days, y, edges=edges).variance
    spellings = [edges * units("cycle/day"), edges / 1440 * units.rpm, edges / units.day, edges / 86400]
    spellings += [edges * u.cycle / u.day, 2 * np.pi * edges * u.rad / u.day, edges / 86400 * u.Hz]
    for x, own in [(dates, own) for own in spellings] + [(days * units.degree, edges * units("cycle/degree"))]:
        np.testing.assert_allclose(variance_by_scale(x, y, edges=own).variance, expected, rtol=1e-4)
    with pytest.warns(RuntimeWarning, match=r"Every band is NaN.* per second.*1 / \(86400 \* periods\)") as caught:
        variance_by_scale(dates, y, edges=edges)
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="cycles per second, and no durations"):
        variance_by_scale(dates, y, edges=np.array([20, 60], "timedelta64[D]"))
    with pytest.raises(ValueError, match="increasing frequencies") as caught:
        variance_by_scale(days, y, edges=-np.arange(999))
    assert len(str(caught.value)) < 250


@pytest.mark.parametrize("x", [np.r_[0, 1e-300, 1:50], np.r_[0:50, 1e300]], ids=["gap", "span"])
def test_an_absurd_range_of_scales_is_refused(rng, x):
    with pytest.raises(ValueError, match=r"ratio of up to 1e\+18"):
        variance_by_scale(x, rng.normal(size=51))


def test_one_series_of_a_batch_and_its_plot(rng):
    from matplotlib.figure import Figure

    y = np.cumsum(rng.normal(size=(2, 3, 400)), axis=-1)
    for edges in (None, 0.011 * 2.0 ** np.arange(6), [0.11, 0.2, 0.4]):
        batch, alone = (variance_by_scale(np.arange(400), own, edges=edges) for own in (y, y[1, 2]))
        for one in (batch[1, 2], batch[1][-1], batch[..., 2][1]):
            np.testing.assert_allclose([*one.interval(), one.variance], [*alone.interval(), alone.variance])
            assert (one.slope, one.noise) == pytest.approx((alone.slope, alone.noise))
        ax = jaxbsw.plot.variance_by_scale(one, Figure(figsize=(5, 3)).subplots())
        ax.figure.draw_without_rendering()
        for axis in (ax.xaxis, ax.child_axes[0].xaxis):
            low, high = sorted(axis.get_view_interval())
            labels = [own for own in axis.get_ticklabels(which="both") if low <= own.get_position()[0] <= high]
            boxes = [label.get_window_extent() for label in labels if label.get_text()]
            assert boxes and all(box.count_overlaps(boxes) == 1 for box in boxes)
    with pytest.raises(IndexError, match="one series"):
        alone[0]
