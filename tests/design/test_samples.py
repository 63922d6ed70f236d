import numpy as np
import pytest
from oracles import (
    analysis,
    assert_all_close,
    assert_within_rounding,
    bsplines,
    bursts,
    coefficients_of,
    random_knots,
    sensitivity,
    uneven,
)
from scipy.interpolate import make_interp_spline

import jaxbsw


@pytest.mark.parametrize("order", range(1, 9))
def test_round_trip_and_polynomials(dtype, tolerance, rng, order):
    x = uneven(24 + order)
    w = jaxbsw.design_for_samples(x, order, levels=2)
    data = np.vstack([rng.normal(size=len(x)), np.vander(x, order).T]).astype(dtype)
    coeffs = jaxbsw.wavedec(data, w)
    assert len(coeffs) == 4
    np.testing.assert_allclose(jaxbsw.waverec(coeffs, w), data, atol=tolerance)
    rounding = (1 if dtype == np.float32 else 1e-6) * np.array(sensitivity(jaxbsw.wavedec, w, data[1:]))
    details = [part[1:] for part in coeffs[1:]]
    assert_within_rounding(details, [0] * 3, rounding[1:])


@pytest.mark.parametrize("order", [1, 2, 3, 4, 7])
@pytest.mark.parametrize("n", [3, 4, 6])
def test_very_few_samples(x64, rng, order, n):
    w, y = jaxbsw.design_for_samples(uneven(n), order), rng.normal(size=n)
    np.testing.assert_allclose(jaxbsw.waverec(jaxbsw.wavedec(y, w), w), y, atol=1e-9)


@pytest.mark.parametrize("width", [4, 5, 7, 12])
def test_prefilter_is_the_papers_constrained_minimum(x64, width):
    x = uneven(30)
    found = jaxbsw.matrices(jaxbsw.design_for_samples(x, width=width, update="none"))
    np.testing.assert_allclose(found.collocation.toarray(), bsplines(x, 4, x), atol=1e-13)
    powers = coefficients_of(lambda t: np.vander(t, 4), x, 4)
    np.testing.assert_allclose(found.prefilter @ np.vander(x, 4), powers, atol=1e-11)
    taps = np.arange(width) + 15 - (width - 1) // 2
    identity, system = (taps == 15) * 1.0, np.vander(x[taps], 4).T
    expected = identity + np.linalg.pinv(system) @ (powers[16] - system @ identity)
    np.testing.assert_allclose(found.prefilter.toarray()[16, taps], expected, atol=1e-9)


@pytest.mark.parametrize("order", range(1, 7))
def test_interpolation_equals_scipy(x64, rng, order):
    x, y = uneven(200), rng.normal(size=200)
    w = jaxbsw.design_for_samples(x, order, prefilter="interpolate", levels=1)
    found = jaxbsw.matrices(w)
    # SciPy 1.14 has no not-a-knot rule for degree 4.
    t = np.pad(np.r_[x[0], (x[2:-3] + x[3:-2]) / 2, x[-1]], 4, "edge") if order == 5 else None
    expected = y if order == 1 else make_interp_spline(x, y, order - 1, t).c
    np.testing.assert_allclose(found.prefilter @ y, expected, atol=1e-10)
    np.testing.assert_allclose(found.collocation @ (found.prefilter @ y), y, atol=1e-10)


@pytest.mark.parametrize(
    "x",
    [random_knots(500), bursts(), bursts(12, 40), np.r_[uneven(100), 1e4 + uneven(100)]],
    ids=["random", "bursts", "long bursts", "gap"],
)
def test_default_prefilter_stays_stable(x64, x):
    w = jaxbsw.design_for_samples(x, levels=3, balance=True)
    assert np.sqrt((jaxbsw.matrices(w).prefilter.toarray() ** 2).sum(1)).max() < 11
    assert jaxbsw.variance_propagation(w).max() < 1.5


@pytest.mark.parametrize("order", [3, 4])
def test_the_default_widths_of_the_prefilters(x64, order):
    def widest(x, **options):
        w = jaxbsw.design_for_samples(x, order, levels=1, balance=2, **options)
        return (jaxbsw.matrices(w).prefilter.toarray() != 0).sum(1).max()

    found = [widest(uneven(300)), widest(bursts()), widest(uneven(300), prefilter="interpolate")]
    assert found == [2 * order + 1, 4 * order + 1, 20 * order + 1]


def test_short_bursts_still_reproduce_cubics(x64):
    x = bursts() / 100
    prefilter = jaxbsw.matrices(jaxbsw.design_for_samples(x, levels=1, update="none")).prefilter
    np.testing.assert_allclose((prefilter @ x**3)[12:-12], jaxbsw.splines.power_coefficients(x)[3, 12:-12], atol=1e-10)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_moments_are_weighted_sums_over_the_samples(x64, rng, order):
    x, weights = uneven(25), rng.uniform(0.2, 5, 25)
    w = jaxbsw.design_for_samples(x, order, levels=2, weights=weights)
    found = jaxbsw.matrices(w)
    wavelets = found.collocation @ found.refinement[0] @ found.wavelet[1]
    np.testing.assert_allclose(np.vander(x, w.moments).T * weights @ wavelets, 0, atol=1e-11)


def test_order_one_is_orthogonal_on_any_grid(x64):
    rows = np.vstack(analysis(jaxbsw.design_for_samples(bursts(5), 1))[:-1])
    np.testing.assert_allclose(rows @ rows.T, np.diag((rows**2).sum(1)), atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"order": 3, "balance": 4}, {"order": 1, "decimated": False}], ids=str)
def test_decreasing_sites_keep_the_callers_order(x64, rng, options):
    x, y, weights = 5 - uneven(30), rng.normal(size=30), rng.uniform(0.5, 2, 30)
    w, mirrored = (jaxbsw.design_for_samples(points, weights=weights, **options) for points in (x, -x))
    np.testing.assert_array_equal(w.sites, x)
    forward, inverse = (jaxbsw.wavedec, jaxbsw.waverec) if w.decimated else (jaxbsw.swt, jaxbsw.iswt)
    assert_all_close(forward(y, w), forward(y, mirrored), 1e-12)
    np.testing.assert_allclose(inverse(forward(y, w), w), y, atol=1e-10)
    assert abs(np.hstack(forward((x - 5) ** (w.order - 1), w)[1:])).max() < 1e-10
    assert_all_close(jaxbsw.coefficient_positions(w), [-p for p in jaxbsw.coefficient_positions(mirrored)], 1e-12)
    with pytest.raises(ValueError, match="increasing or decreasing"):
        jaxbsw.design_for_samples(np.roll(x, 3))


def test_bad_prefilter_options():
    with pytest.raises(ValueError, match="width, at order 4"):
        jaxbsw.design_for_samples(uneven(20), width=3)
    with pytest.raises(ValueError, match="at least 5"):
        jaxbsw.design_for_samples(uneven(4), prefilter="interpolate")
