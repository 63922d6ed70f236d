import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import (
    analysis,
    assert_all_close,
    assert_inverts,
    bsplines,
    bursts,
    coarsen,
    coefficients_of,
    quadrature,
    refinement,
    uneven,
)

import jaxbsw

SIZES = [(order, n) for order in range(1, 9) for n in ((3, 4, 21, 22) if order != 4 else range(3, 41))]


@pytest.mark.parametrize(("order", "n"), SIZES)
def test_round_trip_refinement_polynomials_and_moments(dtype, tolerance, order, n):
    knots = uneven(n, seed=n)
    w = jaxbsw.design(knots, order, levels=1 if n < 9 else 2)
    assert w.moments == min(order, 2)
    forward = analysis(w, dtype)
    unit = np.split(np.eye(w.size, dtype=dtype), np.cumsum([len(part) for part in forward])[:-1], axis=1)
    inverse = np.asarray(jaxbsw.waverec(unit, w)).T
    assert inverse.dtype == dtype
    np.testing.assert_allclose(inverse @ np.vstack(forward), np.eye(w.size), atol=tolerance)

    expected = refinement(knots, order) @ (
        refinement(coarsen(knots), order) if w.levels == 2 else np.eye(len(forward[0]))
    )
    scaling, wavelets = np.split(inverse, [len(forward[0])], axis=1)
    np.testing.assert_allclose(scaling, expected, atol=tolerance)

    polynomials = coefficients_of(lambda x: np.vander(x, order), knots, order)
    details = np.vstack(forward[1:])
    np.testing.assert_allclose(details @ polynomials / abs(details).sum(1, keepdims=True), 0, atol=tolerance / 100)

    x, weights = quadrature(knots)
    moments = np.vander(x, w.moments).T * weights @ bsplines(knots, order, x) @ wavelets
    np.testing.assert_allclose(moments, 0, atol=tolerance / 100)


@pytest.mark.parametrize(("order", "moments"), [(1, 1), (1, 3), (2, 2), (2, 4), (3, 3), (3, 5)])
def test_even_grid_filters_equal_pywavelets(dtype, tolerance, order, moments):
    import pywt

    found = jaxbsw.matrices(jaxbsw.design(np.arange(61.0), order, levels=1, update="moments", moments=moments))
    bank = pywt.Wavelet(f"bior{order}.{moments}")
    pairs = [(found.dual_refinement, bank.dec_lo), (found.refinement, bank.rec_lo)]
    pairs += [(found.dual_wavelet, bank.dec_hi), (found.wavelet, bank.rec_hi)]
    for (matrix,), taps in pairs:
        ours, theirs = np.trim_zeros(matrix.toarray()[:, 15].round(12)), np.trim_zeros(np.array(taps))
        np.testing.assert_allclose(ours / ours[0], theirs / theirs[0], rtol=1e-8)
    low_pass = analysis(jaxbsw.design(np.arange(61.0), order, levels=1, update="moments", moments=moments), dtype)[0]
    expected = np.trim_zeros(np.array(bank.dec_lo)) / np.sqrt(2)
    np.testing.assert_allclose(low_pass[15][abs(low_pass[15]) > 1e-6], expected, atol=tolerance)


def test_order_one_is_unbalanced_haar(x64, rng):
    knots, cells = uneven(9), rng.normal(size=8)
    widths = np.diff(knots).reshape(4, 2)
    means = (cells.reshape(4, 2) * widths).sum(1) / widths.sum(1)
    found = jaxbsw.wavedec(cells, jaxbsw.design(knots, 1, levels=1, update="moments"))
    assert_all_close(found, [means, cells[1::2] - cells[::2]], 1e-12)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_any_axis_and_batch_shape(rng, axis):
    w = jaxbsw.design(uneven(15), levels=2)
    data = np.moveaxis(rng.normal(size=(2, 3, 17)), -1, axis)
    coeffs = jaxbsw.wavedec(data, w, axis)
    expected = [np.moveaxis(np.moveaxis(data, axis, -1) @ matrix.T, -1, axis) for matrix in analysis(w)]
    assert_all_close(coeffs, expected, 1e-4)
    np.testing.assert_allclose(jaxbsw.waverec(coeffs, w, axis), data, atol=1e-5)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("float32", "float32"),
        ("complex64", "complex64"),
        ("complex128", "complex128"),
        ("int16", "float64"),
        ("bool", "float64"),
        ("float16", "float32"),
    ],
)
def test_dtypes(x64, given, expected):
    w, data = (
        jaxbsw.design(uneven(7), levels=1),
        (np.arange(9) % 4 * (1 + 2j if "complex" in given else 1)).astype(given),
    )
    with jax.numpy_dtype_promotion("strict"):
        coeffs = jaxbsw.wavedec(data, w)
        back = jaxbsw.waverec(coeffs, w)
    assert {part.dtype.name for part in [*coeffs, back]} == {expected}
    np.testing.assert_allclose(back, data, atol=1e-5)


def test_timestamps_and_dates_with_x64_off(rng):
    seconds, data = np.cumsum(rng.integers(1, 5, 30)), rng.normal(size=32)
    expected = jaxbsw.wavedec(data, jaxbsw.design(seconds))
    for knots in (1.7e9 + seconds, 1_700_000_000 + seconds, np.datetime64("2024-01-01") + seconds.astype("m8[s]")):
        assert_all_close(jaxbsw.wavedec(data, jaxbsw.design(knots)), expected, 1e-5)
    np.testing.assert_array_equal(jaxbsw.design(1.7e9 + seconds).knots, 1.7e9 + seconds)


def test_near_ties_keep_float32_accurate(rng):
    """One cluster costs nothing. In a run of bursts the cubic wavelets themselves are nearly dependent."""
    knots = np.sort(np.r_[np.arange(60.0), 30 + 1e-4 * np.arange(1, 3)])
    w, data = jaxbsw.design(knots, levels=2), rng.normal(size=64)
    np.testing.assert_allclose(jaxbsw.waverec(jaxbsw.wavedec(data, w), w), data, atol=1e-5)
    with pytest.warns(jaxbsw.DesignWarning, match="balance=True"):
        w, data = jaxbsw.design_for_samples(bursts(), levels=2), rng.normal(size=500)
    assert_inverts(w, data, 0.03)


@pytest.mark.parametrize("make", [jaxbsw.design, jaxbsw.design_for_samples])
def test_adjoints_and_derivatives_equal_dense(x64, rng, make):
    w = make(uneven(14), levels=2)
    matrix, data = np.vstack(analysis(w)), jnp.asarray(rng.normal(size=w.size))
    coeffs = [jnp.asarray(rng.normal(size=part.shape)) for part in jaxbsw.wavedec(data, w)]
    forward, inverse = (lambda x: jaxbsw.wavedec(x, w)), (lambda c: jaxbsw.waverec(c, w))
    expected = matrix.T @ np.concatenate(coeffs)
    np.testing.assert_allclose(jax.linear_transpose(forward, data)(coeffs)[0], expected, atol=1e-10)
    np.testing.assert_allclose(jax.vjp(forward, data)[1](coeffs)[0], expected, atol=1e-10)
    np.testing.assert_allclose(np.vstack(jax.jacfwd(forward)(data)), matrix, atol=1e-10)
    (adjoint,) = jax.linear_transpose(inverse, coeffs)(data)
    assert np.concatenate(adjoint) @ np.concatenate(coeffs) == pytest.approx(float(data @ inverse(coeffs)))


def test_one_nan_spreads_and_denoise_fills_it_in():
    x = uneven(200)
    w, y = jaxbsw.design_for_samples(x), np.where(np.arange(200) == 100, np.nan, np.sin(x))
    assert np.isnan(jaxbsw.waverec(jaxbsw.wavedec(y, w), w)).mean() > 0.5
    filled = np.where(np.isnan(y), jaxbsw.denoise(x, y).values, y)
    np.testing.assert_allclose(jaxbsw.waverec(jaxbsw.wavedec(filled, w), w), np.sin(x), atol=1e-4)


def test_mismatches_are_explained():
    knots = uneven(20)
    w = jaxbsw.design(knots, levels=2)
    coeffs = jaxbsw.wavedec(np.ones(22), w)
    for call, message in [
        (lambda: jaxbsw.wavedec(np.ones(20), w), "design_for_samples"),
        (lambda: jaxbsw.wavedec(np.ones((22, 3)), w), "along axis 0, pass that as axis"),
        (lambda: jaxbsw.wavedec(np.ones(22), jaxbsw.design_for_samples(knots)), "each of its 20 sites"),
        (lambda: jaxbsw.wavedec(np.ones(22), w, axis=1), "axis"),
        (lambda: jaxbsw.wavedec(1.0, w), "scalar"),
        (lambda: jaxbsw.wavedec(["a"] * 22, w), "numbers"),
        (lambda: jaxbsw.wavedec(np.ma.masked_less(np.arange(22.0), 2), w), "masked"),
        (lambda: jaxbsw.swt(np.ones(22), w), "decimated=False"),
        (lambda: jaxbsw.waverec(coeffs[:2], w), "list of 3 arrays"),
        (lambda: jaxbsw.waverec(coeffs[::-1], w), r"coeffs\[0\] has shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(ValueError, match=r"axes=\(0, 1\) for an RGB image"):
        jaxbsw.wavedecn(np.ones((22, 22, 3)), [w, w])
    with pytest.raises(TypeError, match="needs a Wavelet"):
        jaxbsw.wavedec(np.ones(22), "db2")
    with jax.enable_x64(True), pytest.warns(jaxbsw.DesignWarning, match="double precision"):
        jaxbsw.wavedec(np.ones(22), w)


def test_one_nan_reaches_few_coefficients_but_all_of_the_round_trip():
    w, y = jaxbsw.design_for_samples(uneven(4096)), np.ones(4096, "float32")
    y[2000] = np.nan
    coeffs = jaxbsw.wavedec(y, w)
    assert all(np.isnan(part).any() for part in coeffs) and 0.007 < np.isnan(np.hstack(coeffs)).mean() < 0.015
    assert np.isnan(jaxbsw.waverec(coeffs, w)).all()


@pytest.mark.parametrize("mode", [contextlib.nullcontext, jaxbsw.kernel.disabled], ids=["default", "pure JAX"])
def test_denormal_numbers_are_flushed_by_every_thread(on_cpu, mode):
    w, ones = jaxbsw.design(uneven(510), levels=1), np.ones((1024, 512), "float32")
    with mode():
        flushed, kept = (np.asarray(jaxbsw.wavedec(ones * np.float32(size), w)[0]) for size in (1e-39, 1e-30))
    assert not flushed.any()
    np.testing.assert_allclose(kept, 1e-30, rtol=1e-4)
