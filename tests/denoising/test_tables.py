"""Ordinary tables in which a few rows are odd: they must not decide the noise, or the curve, of all the others."""

import jax
import numpy as np
import pytest

import jaxbsw

pytestmark = pytest.mark.usefixtures("quick_compiles")


def noisy(n, seed=0):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.random(n))
    return rng, x, np.sin(8 * x) + 0.3 * rng.normal(size=n)


def appended(x, y, rows, values):
    return np.r_[x, x[rows]], np.r_[y, values]


def replaced(y, rows, values):
    changed = y.copy()
    changed[rows] = values
    return changed


CHANGES = {
    "copied": lambda rng, x, y, rows: appended(x, y, rows, y[rows]),
    "copied and rounded": lambda rng, x, y, rows: appended(x, y, rows, y[rows].round(rng.integers(1, 6))),
    "copied and converted": lambda rng, x, y, rows: appended(x, y, rows, y[rows] * (1 + 10.0 ** rng.uniform(-9, -2))),
    "measured again": lambda rng, x, y, rows: appended(x, y, rows, np.sin(8 * x[rows]) + rng.normal(0, 0.3, len(rows))),
    "rounded": lambda rng, x, y, rows: (x, replaced(y, rows, y[rows].round())),
    "changed": lambda rng, x, y, rows: (x, replaced(y, rows, y[rows] + rng.normal(0, 0.5, len(rows)))),
}


@pytest.mark.parametrize("change", CHANGES)
def test_two_rows_in_a_hundred_move_the_noise_by_little(change):
    for seed in range(5):
        rng, x, y = noisy(400, seed)
        table = CHANGES[change](rng, x, y, rng.choice(400, 8, replace=False))
        assert jaxbsw.denoise(*table, order=1).sigma == pytest.approx(jaxbsw.denoise(x, y, order=1).sigma, rel=0.1)
    assert jaxbsw.variance_by_scale(*table).noise == pytest.approx(jaxbsw.variance_by_scale(x, y).noise, rel=0.2)


@pytest.mark.parametrize("rounded", [lambda y: y.round(3), np.float32], ids=["decimals", "float32"])
def test_a_whole_file_that_comes_twice_and_rounded_counts_once(rounded):
    _, x, y = noisy(300)
    table, once = (np.r_[x, x], np.r_[rounded(y), y]), jaxbsw.denoise(x, y, order=1)
    np.testing.assert_allclose(jaxbsw.denoise(*table, order=1).values[300:], once.values, atol=0.02)
    assert jaxbsw.variance_by_scale(*table).noise == pytest.approx(jaxbsw.variance_by_scale(x, y).noise, rel=0.05)


@pytest.mark.parametrize("by_row", [False, True])
@pytest.mark.parametrize("share", [None, 0.4, 0.7])
def test_gaps_that_were_filled_by_straight_lines_are_gaps(share, by_row):
    (rng, x, y), row = noisy(600), np.arange(600)
    kept = (row < 100) | (row >= 410) if share is None else (rng.random(600) > share) | (row % 599 == 0)
    along = row if by_row else x
    found = jaxbsw.denoise(x, np.interp(along, along[kept], y[kept]), order=1)
    np.testing.assert_allclose(found.values, jaxbsw.denoise(x[kept], y[kept], order=1)(x), atol=1e-9)


def test_fills_and_rounded_copies_are_found_under_jit_in_float32():
    _, x, y = noisy(90)
    y[20:60] = np.interp(x[20:60], x[[19, 60]], y[[19, 60]])
    table = np.float32(appended(x, y, slice(60, 90), y[60:].round(2)))
    found = jax.jit(lambda x, y: jaxbsw.denoise(x, y, order=1).sigma)(*table)
    assert found == pytest.approx(jaxbsw.denoise(*np.delete([x, y], slice(20, 60), axis=1), order=1).sigma, rel=0.02)


def test_true_straight_lines_stay():
    x = noisy(400)[1]
    for y in (abs(20 * x % 2 - 1), 20 * x % 1, np.where(x < 0.5, x, 0.5 + np.sin(9 * x - 4.5) / 9)):
        np.testing.assert_allclose(jaxbsw.denoise(x, y).values, y, atol=1e-3)


@pytest.mark.parametrize("sigma", [1e-4, 1e-2, 0.1])
def test_a_fit_stays_within_a_few_times_a_stated_noise(rng, sigma):
    x, walk = np.arange(900.0), np.cumsum(rng.normal(size=900))
    steps = np.repeat(rng.normal(size=900), rng.geometric(1 / 3, 900))[:900]
    for y in (steps, np.repeat(walk[::3], 3), np.interp(x, x[x % 50 < 20], walk[x % 50 < 20])):
        misses = (jaxbsw.denoise(x, y, sigma=sigma).values - y) / sigma
        assert np.sqrt(np.mean(misses**2)) < 1.5 and abs(misses).max() < 10
    found, exact = (jaxbsw.variance_by_scale(x, steps, errors=own).variance for own in (sigma, 0))
    np.testing.assert_allclose(found, exact, rtol=0.3)


@pytest.mark.parametrize("seed", range(4, 9))
def test_between_two_points_the_curve_stays_near_the_data(seed):
    rng = np.random.default_rng(seed)
    x = 0.05 * rng.integers(0, 200, 2000) + 0.001 * rng.integers(0, 3, 2000)
    y = np.sin(x) + rng.normal(size=2000) * np.where(abs(x - 5) < 0.15, 0.15, 0.002)
    t = np.linspace(4, 6, 1000)
    curve, nearby = jaxbsw.denoise(x, y)(t), np.where(abs(x - t[:, None]) < 0.15, y, np.nan)
    low, high = np.nanmin(nearby, 1), np.nanmax(nearby, 1)
    assert (np.maximum(low - curve, curve - high) < 0.3 * (high - low)).all()


def test_scipys_spline_reaches_the_last_copy():
    x, y = np.arange(600.0), np.repeat(noisy(200)[2], 3)
    for out in (jaxbsw.denoise(x, np.stack([y, -y]), order=1), jaxbsw.design_denoiser(x, order=1)(y)):
        np.testing.assert_allclose(out.spline()(x), out.values, atol=1e-9)
        assert np.isnan(out.spline()(599.5)).all()
