"""Periodic wavelets against SciPy's periodic B-splines, dense matrices and PyWavelets."""

from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.linalg
from oracles import assert_all_close, mean_square_kappa, quadrature
from scipy.interpolate import BSpline, make_interp_spline

import jaxbsw

pytestmark = [
    pytest.mark.usefixtures("quick_compiles", "x64"),
    pytest.mark.filterwarnings("ignore::jaxbsw.DesignWarning"),
]

PERIOD = 7.0


def on_circle(n, seed=0):
    gaps = np.random.default_rng(seed).uniform(0.3, 1.7, n)
    return 2 + PERIOD * np.cumsum(gaps) / gaps.sum()


def periodic_bsplines(knots, order, x, derivative=0):
    """One column for each B-spline."""
    n, index = len(knots), np.arange(1 - order, len(knots) + order)
    t, owner = knots[index % n] + PERIOD * (index // n), (index[:-order] + order // 2) % n
    return BSpline(t, np.eye(n)[owner], order - 1, extrapolate="periodic")(x, derivative)


def dense(w):
    """The analysis of each entry of the coefficient list, and its synthesis, from the matrices of the levels."""
    found = jaxbsw.matrices(w)
    down, up, pairs = found.prefilter.toarray(), found.collocation.toarray(), []
    for h, g, dual_h, dual_g in zip(*found[:4], strict=True):
        pairs.append((dual_g.T @ down, up @ g))
        down, up = dual_h.T @ down, up @ h
    return [(down, up), *pairs[::-1]]


def random_wavelet(seed):
    rng = np.random.default_rng(seed)
    n, order = int(rng.choice([rng.integers(2, 12), rng.integers(12, 90)])), int(rng.integers(1, 8))
    options = {"levels": int(rng.integers(1, min((n - 1).bit_length(), 4) + 1)), "bandwidth": int(rng.integers(2, 9))}
    options["family"] = str(rng.choice(["bspline", "bspline", "interpolating"][: 3 - order % 2]))
    options["balance"] = int(rng.choice([0, 0, 2, 5]))
    options["covariance"] = np.outer([1, 0.3][: rng.integers(1, 2 + (n > 2))], rng.uniform(0.8, 1.2, n))
    noise = np.diag(options["covariance"][0])
    for beside in options["covariance"][1:]:
        noise = noise + np.roll(np.diag(beside), 1, 1) + np.roll(np.diag(beside), 1, 1).T
    if rng.random() < 0.5:
        return jaxbsw.design(on_circle(n, seed), order, period=PERIOD, **options), noise
    x, prefilter = on_circle(n, seed)[:: rng.choice([1, -1])], str(rng.choice(["local", "local", "interpolate"]))
    return jaxbsw.design_for_samples(x, order, period=PERIOD, prefilter=prefilter, **options), noise


@pytest.mark.parametrize("order", range(1, 9))
def test_a_spline_on_the_coarse_knots_has_no_details_at_any_count(order):
    for n in [*range(2, 14), 23, 37]:
        knots, levels = on_circle(n, n), (n - 1).bit_length()
        w = jaxbsw.design(knots, order, levels=levels, period=PERIOD)
        found, x = jaxbsw.matrices(w), quadrature(np.append(knots, knots[0] + PERIOD))[0]
        for i, (h, g, dual_h, dual_g) in enumerate(zip(*found[:4], strict=True)):
            fine, coarse = (periodic_bsplines(knots[:: 2**j], order, x) for j in (i, i + 1))
            np.testing.assert_allclose(fine @ h, coarse, atol=1e-9)
            analysis, synthesis = (np.hstack([a.toarray(), b.toarray()]) for a, b in ((dual_h, dual_g), (h, g)))
            assert analysis.shape == (fine.shape[1],) * 2
            np.testing.assert_allclose(analysis.T @ synthesis, np.eye(len(analysis)), atol=1e-7)


@pytest.mark.parametrize("seed", range(60))
def test_diagnostics_equal_dense_matrices(rng, seed):
    w, noise = random_wavelet(seed)
    pairs, scale = dense(w), np.diag(noise)[:, None] ** -0.5
    variances = [np.diag(down @ noise @ down.T) for down, _ in pairs]
    missed = np.eye(w.size) - sum(up @ down for down, up in pairs)
    expected = variances + [np.diag(missed @ noise @ missed.T)] * (w.sites is not None)
    for ours, theirs in zip(jaxbsw.coefficient_variances(w), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)

    kept = np.cumsum([up @ down for down, up in pairs], 0)[-2::-1]
    ranks = np.cumsum([len(down) for down, _ in pairs])[-2::-1]
    scaled = scale * kept @ np.linalg.cholesky(noise)
    np.testing.assert_allclose(
        jaxbsw.variance_propagation(w), np.linalg.norm(scaled, axis=(1, 2)) / ranks**0.5, rtol=1e-6
    )
    np.testing.assert_allclose(jaxbsw.variance_propagation(w, 2), np.linalg.norm(scaled, 2, axis=(1, 2)), rtol=1e-4)
    np.testing.assert_allclose(jaxbsw.reconstruction_variance(w), np.diag(kept[-1] @ noise @ kept[-1].T), rtol=1e-6)
    gains = [np.mean(own * ((scale * up) ** 2).sum(0)) ** 0.5 for own, (_, up) in zip(variances, pairs, strict=True)]
    np.testing.assert_allclose(jaxbsw.threshold_gain(w), gains[:0:-1], rtol=1e-6)
    y, coarsest = rng.normal(size=w.size), pairs[0][1]
    fitted = coarsest @ np.linalg.lstsq(scale * coarsest, scale[:, 0] * y)[0]
    np.testing.assert_allclose(jaxbsw.orthogonal_projection(y, w), fitted, atol=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_transforms_equal_dense_matrices_and_survive_a_file(rng, tmp_path, seed):
    w, _ = random_wavelet(seed)
    y = rng.normal(size=(5, w.size))
    coeffs = jaxbsw.wavedec(y, w)
    assert sum(part.shape[1] for part in coeffs[: w.levels + 1]) == w.size == len(w.knots)
    assert_all_close(coeffs[: w.levels + 1], [y @ down.T for down, _ in dense(w)], 1e-8)
    np.testing.assert_allclose(jaxbsw.waverec(coeffs, w), y, atol=1e-8)
    with jaxbsw.kernel.disabled():
        assert_all_close([*jaxbsw.wavedec(y, w), jaxbsw.waverec(coeffs, w)], [*coeffs, y], 1e-8)
    jaxbsw.save(tmp_path / "w.npz", jax.tree.map(lambda leaf: leaf, w))
    loaded = jaxbsw.load(tmp_path / "w.npz")
    assert (loaded.period, jax.tree.structure(loaded)) == (PERIOD, jax.tree.structure(w))
    assert_all_close(jax.tree.leaves(loaded), jax.tree.leaves(w), 1e-12)


def test_a_long_series_in_float32(rng):
    with jax.enable_x64(False):
        w, y = jaxbsw.design_for_samples(on_circle(30_001), 2, bandwidth=3, period=PERIOD), rng.normal(size=(5, 30_001))
        coeffs = jaxbsw.wavedec(y, w)
        np.testing.assert_allclose(coeffs[-2], y @ jaxbsw.matrices(w).dual_wavelet[0], atol=1e-4)
        np.testing.assert_allclose(jaxbsw.waverec(coeffs, w), y, atol=1e-4)


@pytest.mark.parametrize("n", [40, 41, 43])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_moments_vanish_across_the_seam(n, order):
    knots = on_circle(n)
    found = jaxbsw.matrices(jaxbsw.design(knots, order, levels=2, bandwidth=4, moments=3, period=PERIOD))
    x, weights = quadrature(np.append(knots, knots[0] + PERIOD))
    functions = periodic_bsplines(knots, order, x)
    for i, (h, g) in enumerate(zip(found.refinement, found.wavelet, strict=True)):
        distance = (x[:, None] - knots[2**i :: 2 ** (i + 1)] + PERIOD / 2) % PERIOD - PERIOD / 2
        assert max(abs(weights @ (distance**q * (functions @ g))).max() for q in range(3)) < 1e-12
        functions = functions @ h


@pytest.mark.parametrize("n", [3, 6, 7, 13, 20, 21, 90, 91])
@pytest.mark.parametrize("make", [jaxbsw.design, jaxbsw.design_for_samples])
def test_the_update_is_the_dense_least_squares_solution(make, n):
    """With no moments, every entry of the band is free."""
    options = {"levels": 1, "bandwidth": 4, "moments": 0, "period": PERIOD}
    (down, up), (details, _) = dense(make(on_circle(n), update="none", **options))
    moves = [np.outer(up[:, (k + t) % len(down)], details[k]).ravel() for k in range(n // 2) for t in range(-1, 3)]
    least = (up @ down).ravel() - np.transpose(moves) @ scipy.linalg.lstsq(
        np.transpose(moves), (up @ down).ravel(), 1e-10
    )[0]
    kappa = jaxbsw.variance_propagation(make(on_circle(n), **options))[0]
    np.testing.assert_allclose(kappa, np.linalg.norm(least) / len(down) ** 0.5, rtol=1e-9)


@pytest.mark.parametrize("order", [3, 4])
def test_no_place_is_special(rng, order):
    x, y, weights = on_circle(48), rng.normal(size=48), rng.uniform(0.5, 2, 48)
    turned = np.append(x[20:], x[:20] + PERIOD), np.roll(y, -20), np.roll(weights, -20)
    first, second = (
        jaxbsw.wavedec(y, jaxbsw.design_for_samples(x, order, levels=2, weights=weights, period=PERIOD))
        for x, y, weights in ((x, y, weights), turned)
    )
    assert_all_close([np.roll(part, -20 * len(part) // 48) for part in first], second, 1e-9)


@pytest.mark.parametrize(("order", "moments", "name"), [(1, 1, "haar"), (2, 2, "bior2.2"), (3, 3, "bior3.3")])
def test_an_even_grid_gives_pywavelets_periodization(rng, order, moments, name):
    import pywt

    y = rng.normal(size=64)
    w = jaxbsw.design(np.arange(64), order, levels=3, update="moments", moments=moments, period=64)
    ours, theirs = jaxbsw.wavedec(y, w), pywt.wavedec(y, name, "periodization", level=3)
    np.testing.assert_allclose(ours[0], theirs[0] / 8**0.5, atol=1e-12)
    for a, b in zip(ours[1:], theirs[1:], strict=True):
        np.testing.assert_allclose(a, b * a[0] / b[0], atol=1e-12)


@pytest.mark.parametrize("order", [1, 2, 3, 6])
def test_evaluate_equals_scipy(rng, order):
    for n in (2, 9):
        knots, coeffs, x = on_circle(n), rng.normal(size=(2, n)), rng.uniform(-30, 30, 50)
        for derivative in (0, 1):
            expected = coeffs @ periodic_bsplines(knots, order, x, derivative).T
            found = jaxbsw.splines.evaluate(knots, coeffs, x, order, derivative=derivative, period=PERIOD)
            np.testing.assert_allclose(found, expected, atol=1e-10)
    traced = jax.jit(lambda period: jaxbsw.splines.evaluate(knots, coeffs, x, order, derivative=1, period=period))
    np.testing.assert_allclose(traced(PERIOD), expected, atol=1e-10)
    assert np.isnan(traced(PERIOD / 2)).all()


@pytest.mark.parametrize("order", [3, 4])
def test_prefilters(rng, order):
    x, y = on_circle(21), rng.normal(size=21)
    w = jaxbsw.design_for_samples(x, order, prefilter="interpolate", period=PERIOD)
    coeffs = jaxbsw.matrices(w).prefilter @ y
    np.testing.assert_allclose(periodic_bsplines(w.knots, order, x) @ coeffs, y, atol=1e-9)
    if order == 4:
        spline = make_interp_spline(np.append(x, x[0] + PERIOD), np.append(y, y[0]), bc_type="periodic")
        np.testing.assert_allclose(
            jaxbsw.splines.evaluate(x, coeffs, x + 0.1, period=PERIOD), spline(x + 0.1), atol=1e-9
        )
    x = on_circle(201)
    residual = jaxbsw.wavedec(np.sin(2 * np.pi * x / PERIOD), jaxbsw.design_for_samples(x, order, period=PERIOD))[-1]
    assert abs(residual).max() < 1e-5


@pytest.mark.parametrize("n", [96, 101])
def test_a_balance_works_across_the_seam(n):
    plain, w = (jaxbsw.design_for_samples(on_circle(n), levels=3, balance=b, period=PERIOD) for b in (False, True))
    np.testing.assert_allclose(jaxbsw.variance_propagation(w), jaxbsw.variance_propagation(plain))
    assert jaxbsw.threshold_gain(w).max() < 1.15 < 1.5 < jaxbsw.threshold_gain(plain).max()
    for down, up in dense(w)[1:]:
        assert ((down**2).sum(1) * (up**2).sum(0)).max() < 1.7


@pytest.mark.parametrize("n", [11, 45])
def test_learning_reaches_a_point_where_jax_finds_no_slope(n):
    w = jaxbsw.design_for_samples(on_circle(n), 3, levels=2, bandwidth=3, moments=1, period=PERIOD, balance=2)
    fit = jaxbsw.learn(w, tolerance=1e-12)
    assert fit.history[-1] == pytest.approx(mean_square_kappa(fit.wavelet)) and fit.history[-1] < fit.history[0]
    slope = jax.jit(jax.grad(lambda layer: (jaxbsw.variance_propagation(layer.wavelet) ** 2).mean()))
    before, after = (
        max(abs(leaf).max() for leaf in jax.tree.leaves(slope(jaxbsw.Layer(own)))) for own in (w, fit.wavelet)
    )
    assert after < 1e-3 * before


def test_traced_knots_and_a_traced_period(rng):
    x, y = on_circle(7), rng.normal(size=7)

    def loss(x, period):
        w = jaxbsw.design_for_samples(x, 3, levels=1, bandwidth=3, width=3, period=period)
        return sum(jax.numpy.sin(part).sum() for part in jaxbsw.wavedec(y, w)) + w.knots[0] + w.period

    function, move = jax.jit(jax.value_and_grad(loss, (0, 1))), 1e-5 * rng.normal(size=8)
    value, slopes = function(x, PERIOD)
    np.testing.assert_allclose(value, loss(x, PERIOD), rtol=1e-7)
    change = loss(x + move[:7], PERIOD + move[7]) - loss(x - move[:7], PERIOD - move[7])
    np.testing.assert_allclose(np.append(*slopes) @ move, change / 2, rtol=1e-3)
    assert np.isnan(function(x, PERIOD / 2)[0])


def test_a_traced_run_of_learn_with_a_balance_in_float32():
    def learned(x):
        w = jaxbsw.design(x, 2, levels=2, bandwidth=3, balance=2, period=PERIOD)
        return jaxbsw.threshold_gain(jaxbsw.learn(w, steps=30).wavelet)

    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.jit(learned)(on_circle(13)), learned(on_circle(13)), rtol=2e-3)


def test_a_map_with_periodic_longitudes(rng):
    rows = jaxbsw.design_for_samples(np.arange(9.0) ** 1.2, 2, levels=1)
    columns, image = jaxbsw.design_for_samples(on_circle(13), levels=1, period=PERIOD), rng.normal(size=(9, 13))
    coeffs = jaxbsw.wavedecn(image, [rows, columns])
    np.testing.assert_allclose(coeffs[1]["ad"], dense(rows)[0][0] @ image @ dense(columns)[1][0].T, atol=1e-10)
    np.testing.assert_allclose(jaxbsw.waverecn(coeffs, [rows, columns]), image, atol=1e-10)


def test_positions_and_plots(rng):
    from matplotlib.figure import Figure

    knots = on_circle(11)
    w = jaxbsw.design(knots, levels=2, period=PERIOD)
    assert_all_close(jaxbsw.coefficient_positions(w)[1:], [knots[2::4], knots[1::2]], 1e-12)
    *curves, _ = jaxbsw.plot.basis(w, "scaling", ax=Figure().subplots()).lines
    x = curves[0].get_xdata()
    assert np.ptp(x) == pytest.approx(PERIOD)
    assert_all_close([curve.get_ydata() for curve in curves], periodic_bsplines(knots[::4], 4, x).T, 1e-9)
    y = rng.normal(size=11)
    assert len(jaxbsw.plot.coefficients(jaxbsw.wavedec(y, w), w, Figure().subplots()).collections) == 2
    for line in jaxbsw.plot.components(jaxbsw.mra(y, w), w, Figure().subplots()).lines:
        assert line.get_ydata()[0] == pytest.approx(line.get_ydata()[-1])


def test_dates_take_a_duration(rng):
    hours, y = np.array([0, 1, 3, 7, 8, 12, 17, 22]), rng.normal(size=8)
    times = np.datetime64("2024-03-04T00") + hours.astype("m8[h]")
    w = jaxbsw.design_for_samples(times, period=np.timedelta64(1, "D"))
    assert w.period == 86400
    assert_all_close(jaxbsw.wavedec(y, w), jaxbsw.wavedec(y, jaxbsw.design_for_samples(hours, period=24)), 1e-5)


def test_format_3_still_opens():
    """Never write this fixture again: it stands for the files that users have."""
    w, y = jaxbsw.load(Path(__file__).parents[1] / "data" / "format_3.npz"), np.cos(np.arange(11.0) ** 2)
    fresh = jaxbsw.design_for_samples(np.arange(11.0) ** 1.2, levels=2, bandwidth=2, balance=2, period=18)
    assert_all_close(jaxbsw.wavedec(y, w), jaxbsw.wavedec(y, fresh), 1e-7)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.linspace(0, PERIOD, 9), {}, "last point repeats the first, drop it"),
        (np.linspace(0.1, 0.1 + PERIOD, 9), {}, "less than one period"),
        (np.arange(9.0), {}, r"% period"),
        (on_circle(9), {"period": -1.0}, "positive"),
        (on_circle(9), {"decimated": False}, "no periodic swt"),
        (on_circle(9), {"length": 8}, "period and length"),
        (on_circle(9), {"levels": 5}, "9 knots allow at most 4"),
        (on_circle(4), {"covariance": np.ones((3, 4))}, "half way round"),
        (on_circle(4), {"covariance": np.outer([1, 0.55], np.ones(4))}, "not positive definite"),
    ],
)
def test_bad_input_is_explained(x, options, message):
    for make in (jaxbsw.design, jaxbsw.design_for_samples):
        with pytest.raises(ValueError, match=message):
            make(x, **{"period": PERIOD} | options)


@pytest.mark.parametrize(("n", "order", "make"), [(12, 3, jaxbsw.design), (11, 2, jaxbsw.design_for_samples)])
@pytest.mark.usefixtures("full_compiles")
def test_a_short_circle_is_the_same_under_jit(n, order, make):
    """With all of XLA's optimisations, which miscompiled a concatenation at these sizes."""

    def kappa(x):
        return jaxbsw.variance_propagation(make(x, order, levels=1, period=PERIOD))

    np.testing.assert_allclose(jax.jit(kappa)(on_circle(n)), kappa(on_circle(n)), rtol=1e-9)
