import numpy as np
import pytest
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from oracles import assert_all_close, bsplines, coarsen, uneven

import jaxbsw
from jaxbsw import plot


@pytest.fixture
def ax():
    return Figure().subplots()


def test_fit_draws_the_data_and_the_curve(ax, rng):
    days, y = np.datetime64("2024-01-01") + np.cumsum(rng.integers(1, 5, 30)).astype("m8[D]"), rng.normal(size=30)
    out = jaxbsw.denoise(days, y)
    data, curve = plot.fit(days, y, out, ax).lines
    np.testing.assert_array_equal(data.get_ydata(), y)
    np.testing.assert_array_equal(curve.get_ydata(), out(curve.get_xdata()))
    with pytest.raises(ValueError, match="one series"):
        plot.fit(days, np.stack([y, y]), out, ax)


def test_coefficients_stand_at_the_removed_knots(ax, rng):
    x = uneven(17)
    w = jaxbsw.design_for_samples(x, levels=2)
    finest, coarser = plot.coefficients(jaxbsw.wavedec(rng.normal(size=17), w), w, ax).collections
    np.testing.assert_array_equal(np.array(finest.get_segments())[:, 0, 0], x[1::2])
    np.testing.assert_array_equal(np.array(coarser.get_segments())[:, 0, 0], x[2::4])


def test_scaling_functions_are_the_coarse_bsplines(ax):
    knots = uneven(17)
    *curves, _ = plot.basis(jaxbsw.design(knots, levels=2), "scaling", ax=ax).lines
    expected = bsplines(coarsen(coarsen(knots)), 4, curves[0].get_xdata())
    np.testing.assert_allclose(np.transpose([curve.get_ydata() for curve in curves]), expected, atol=1e-5)


def test_history_goes_logarithmic_for_a_large_fall(ax):
    fit = jaxbsw.Fit(jaxbsw.design(uneven(9)), np.array([100.0, 3, 2]), True, "", 0.0)
    np.testing.assert_array_equal(plot.history(fit, ax).lines[0].get_ydata(), fit.history)
    assert ax.get_yscale() == "log"


def test_fit_shades_the_band_and_crosses_out_outliers(ax, rng):
    x = uneven(60)
    y = x + 0.1 * rng.normal(size=60) + 5 * (np.arange(60) == 30)
    out = jaxbsw.denoise(x, y, robust=True)
    (band,) = plot.fit(x, y, out, ax, level=0.9).collections
    places, heights = band.get_paths()[0].vertices.T
    assert abs(np.array(out.interval(places, 0.9)) - heights).min(0).max() < 1e-12
    np.testing.assert_array_equal(ax.lines[2].get_xydata(), [[x[30], y[30]]])


def test_coefficients_on_dates_stand_at_dates(ax, rng):
    days = np.datetime64("2024-01-01") + np.cumsum(rng.integers(1, 4, 17)).astype("m8[D]")
    w = jaxbsw.design_for_samples(days, 2, levels=1)
    (stems,) = plot.coefficients(jaxbsw.wavedec(rng.normal(size=17), w), w, ax).collections
    np.testing.assert_allclose(np.array(stems.get_segments())[:, 0, 0], date2num(days[1::2]))
    assert "Date" in type(ax.xaxis.get_major_formatter()).__name__


@pytest.mark.parametrize("kind", ["wavelet", "scaling"])
def test_basis_of_a_padded_wavelet_is_that_of_its_knots(kind):
    padded, alone = jaxbsw.design(uneven(30), levels=2, length=17), jaxbsw.design(uneven(30)[:17], levels=2)
    ours, theirs = (plot.basis(w, kind, ax=Figure().subplots()).lines for w in (padded, alone))
    assert_all_close(*([line.get_xydata() for line in lines] for lines in (ours, theirs)), 1e-5)
