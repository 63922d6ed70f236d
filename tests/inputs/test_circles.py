"""Circles as people have them: longitudes from any start, repeated ends, descending points and timestamps."""

import jax
import numpy as np
import pytest
import xarray as xr
from oracles import assert_all_close, uneven

import jaxbsw

pytestmark = pytest.mark.usefixtures("quick_compiles")

EAST = np.arange(0, 360, 5.0)
LONGITUDES = (EAST + 180) % 360 - 180
STAMPS = 1_700_000_000 + np.arange(3000, dtype="int32")


@pytest.mark.parametrize("seed", range(24))
def test_points_may_go_once_round_from_any_start(seed):
    rng = np.random.default_rng(seed)
    n, sign = int(rng.choice([3, 3, 4, 9, 30])), int(rng.choice([1, -1]))
    x, y = rng.uniform(-180, 180) + sign * 360 * uneven(n + 1, seed)[:-1], rng.normal(size=n)
    wrapped = (x + 180) % 360 - 180
    w, expected = (jaxbsw.design_for_samples(own, 2, levels=1, period=360) for own in (wrapped, x))
    np.testing.assert_allclose(w.sites, x - x[0] + wrapped[0], atol=1e-9)
    assert_all_close(jaxbsw.wavedec(y, w), jaxbsw.wavedec(y, expected), 1e-4)


def test_longitudes_concrete_traced_and_with_labels(tmp_path):
    def coefficients(x):
        return jaxbsw.wavedec(y, jaxbsw.design(x, 2, levels=1, update="moments", period=360))

    y = np.cos(np.radians(EAST) ** 2)
    assert_all_close(coefficients(LONGITUDES), coefficients(EAST), 0)
    assert_all_close(jax.jit(coefficients)(LONGITUDES), coefficients(EAST), 1e-5)
    curves = (jaxbsw.splines.evaluate(x, y, [-7.0, 181], period=360) for x in (LONGITUDES, EAST))
    np.testing.assert_array_equal(*curves)

    field = xr.DataArray(y, {"lon": LONGITUDES})
    jaxbsw.save(tmp_path / "w.npz", jaxbsw.design_for_samples(field.lon, period=360))
    w = jaxbsw.load(tmp_path / "w.npz")
    assert_all_close(jaxbsw.wavedec(field, w), jaxbsw.wavedec(y, w), 0)
    with pytest.raises(ValueError, match="different orders"):
        jaxbsw.wavedec(field.sortby("lon"), w)


@pytest.mark.parametrize("period", [None, 360])
def test_the_pair_that_is_blamed_is_out_of_order(period):
    x = np.r_[0, 10, 5, LONGITUDES[3:]]
    with pytest.raises(ValueError, match=r"x\[1\] = 10.0 comes before 5.0"):
        jaxbsw.design_for_samples(x, period=period)


@pytest.mark.parametrize(
    ("x", "period"),
    [
        (np.arange(-180, 180.05, 0.1), 360),
        (np.arange(-180, 180.05, 0.1)[::-1], 360),
        (np.arange(0, 360.05, 0.1, dtype="f4"), 360),
        (np.linspace(0, 365.2422, 32, dtype="f4"), 365.2422),
        (np.linspace(0, 365.2422, 32, dtype="f4").astype(float), 365.2422),
        (np.linspace(0, 2 * np.pi, 50), np.float32(2 * np.pi)),
        (np.linspace(0, 2 * np.pi, 50).round(6), 2 * np.pi),
        (np.float32(365.2422 * uneven(20)), 365.2422),
        (np.r_[LONGITUDES, 0], 360),
        (np.r_[0:181:5, -180:0:5], 360),
        (np.r_[np.arange(0, 180.05, 0.1) * (1 - 1e-14), np.arange(-180, -0.05, 0.1)], 360),
    ],
)
def test_a_point_that_repeats_up_to_rounding_is_refused(x, period):
    with pytest.raises(ValueError, match=r"[Dd]rop it"):
        jaxbsw.design_for_samples(x, period=period)


@pytest.mark.parametrize(
    ("x", "period"),
    [
        (np.arange(0, 360, 0.01, dtype="f4"), 360),
        (np.arange(366, dtype="f4") + 0.5, 365.2422),
        (np.arange(0, 365.25, 0.1), 365.25),
        (np.array([0, 5e6, 9_999_000]), 1e7),
        (uneven(50), 1 + 1e-9),
    ],
)
def test_ends_that_are_merely_close_are_kept(x, period):
    assert jaxbsw.design_for_samples(x, 1, levels=1, update="moments", period=period).size == len(x)


@pytest.mark.parametrize("period", [None, 1.1])
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_the_knots_of_a_wavelet_on_descending_points_can_be_evaluated(x64, rng, order, period):
    x, y = uneven(12)[::-1], rng.normal(size=12)
    w = jaxbsw.design_for_samples(x, order, levels=1, prefilter="interpolate", period=period)
    coeffs = jaxbsw.matrices(w).prefilter @ y

    def curve(x, derivative=0, knots=w.knots):
        return jaxbsw.splines.evaluate(knots, coeffs, x, order, derivative=derivative, period=period)

    np.testing.assert_allclose(curve(x), y, atol=1e-8)
    between = rng.random(5)
    np.testing.assert_allclose(curve(between, 1), (curve(between + 1e-7) - curve(between - 1e-7)) / 2e-7, atol=1e-4)
    if order == 3:
        np.testing.assert_allclose(jax.jit(lambda knots: curve(between, 1, knots))(w.knots), curve(between, 1))


def test_moments_and_powers_follow_descending_knots():
    for function in (
        lambda x: jaxbsw.splines.moments(x, 3, count=2),
        lambda x: jaxbsw.splines.power_coefficients(x, 3),
    ):
        np.testing.assert_allclose(function(uneven(7)[::-1]), function(uneven(7))[:, ::-1], atol=1e-6)


@pytest.mark.parametrize(("first", "period"), [(0, 60), (0, 60.1), (1_699_999_000, 60.1), (1_699_999_000, None)])
def test_traced_timestamps_keep_their_phase(rng, first, period):
    knots = first + np.arange(60.0) * (1 if period else 70)
    coeffs = rng.random(60 if period else 62)
    folded = first + (STAMPS.astype(float) - first) % (period or np.inf)
    expected = jaxbsw.splines.evaluate(knots, coeffs, folded, period=period)
    curve = jax.jit(lambda t: jaxbsw.splines.evaluate(knots, coeffs, t, period=period))
    np.testing.assert_allclose(curve(STAMPS), expected, atol=2e-4)
    if period:
        far = curve(np.float32(rng.normal(size=3000) * 10 ** rng.uniform(0, 30, 3000)))
        assert far.min() >= 0 and far.max() <= 1


def test_a_periodic_fit_keeps_the_phase_of_traced_timestamps(rng):
    t = np.sort(rng.integers(1_000_000_000, 1_700_000_000, 40)).astype("int32")
    y = np.sin(2 * np.pi * t / 60.1) + 0.1 * rng.normal(size=40)
    out = jaxbsw.denoise(t, y, period=60.1, order=1)
    np.testing.assert_allclose(jax.jit(lambda t: out(t))(STAMPS), out(STAMPS), atol=1e-4)
    np.testing.assert_allclose(jax.jit(lambda out, t: out(t))(out, STAMPS), out(STAMPS), atol=1e-4)
    traced = jax.jit(lambda t, y: jaxbsw.denoise(t, y, period=60.1, order=1)(STAMPS))
    np.testing.assert_allclose(traced(t, y), out(STAMPS), atol=2e-3)


@pytest.mark.parametrize("period", [True, np.True_, np.timedelta64(1, "Y"), np.timedelta64(3, "M"), 365, "365D"])
def test_advice_on_a_period_of_dates_works(period):
    days, y = np.datetime64("2023-01-01") + np.arange(0, 360, 30).astype("m8[D]"), np.arange(12.0)
    for call in (jaxbsw.design_for_samples, lambda x, period: jaxbsw.denoise(x, y, period=period)):
        with pytest.raises(ValueError, match="no switch" if period is True or period is np.True_ else "365, 'D'"):
            call(days, period=period)
        call(days, period=np.timedelta64(365, "D"))
