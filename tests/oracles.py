"""Grids, and answers worked out without the package's banded algebra: by SciPy or with dense matrices."""

import jax
import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.sparse import eye_array

import jaxbsw

needs_kernel = pytest.mark.skipif(not jaxbsw.kernel.active(), reason=jaxbsw.kernel.describe())


def cpu_mesh(devices, name, kind):
    return jax.make_mesh((devices,), (name,), axis_types=(kind,), devices=jax.devices("cpu")[:devices])


def uneven(n, seed=0):
    x = np.cumsum(np.random.default_rng(seed).uniform(0.3, 1.7, n))
    return (x - x[0]) / (x[-1] - x[0])


def random_knots(n=1000):
    return np.sort(np.random.default_rng(0).random(n))


def bursts(count=100, size=5):
    return (np.arange(count)[:, None] + 1e-3 * np.sort(np.random.default_rng(0).random((count, size)))).ravel()


def nightly(rng):
    """Five sites within 0.02, on nights that are 1 to 3 apart."""
    return np.sort(np.concatenate([k + 0.02 * rng.random(5) for k in np.cumsum(rng.integers(1, 4, 140))]))


def tight_bursts(rng, nights=120):
    """1 to 11 sites within 0.002, on nights that are 1 to 3 apart."""
    starts = np.cumsum(rng.integers(1, 4, nights))
    return np.sort(np.concatenate([k + 0.002 * rng.random(rng.integers(1, 12)) for k in starts]))


def coarsen(knots):
    return np.unique(np.append(knots[::2], knots[-1]))


def clamped(knots, order):
    return np.pad(knots, order - 1, "edge")


def bsplines(knots, order, x):
    """One column for each B-spline."""
    return BSpline.design_matrix(x, clamped(knots, order), order - 1).toarray()


def quadrature(knots, points=12):
    nodes, weights = np.polynomial.legendre.leggauss(points)
    half = np.diff(knots)[:, None] / 2
    return (knots[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def coefficients_of(function, knots, order):
    x, _ = quadrature(knots)
    return np.linalg.lstsq(bsplines(knots, order, x), function(x), rcond=None)[0]


def refinement(knots, order):
    return coefficients_of(lambda x: bsplines(coarsen(knots), order, x), knots, order)


def dense(diagonals):
    """The symmetric matrix with these diagonals, which may wrap around."""
    size = diagonals.shape[1]
    upper, place = np.zeros((size, size)), np.arange(size)
    for j, row in enumerate(diagonals):
        np.add.at(upper, (place, (place + j) % size), row / (1 + (j == 0)))
    return upper + upper.T


def pair_for(w):
    return (jaxbsw.wavedec, jaxbsw.waverec) if w.decimated else (jaxbsw.swt, jaxbsw.iswt)


def analysis(w, dtype=float):
    """For each array of the coefficient list, its matrix."""
    forward = jaxbsw.wavedec if w.decimated else jaxbsw.swt
    return [np.asarray(part, float).T for part in forward(np.eye(w.size, dtype=dtype), w)]


def projection(w, dropped=None):
    """The matrix that zeroes the details of the `dropped` finest levels (all by default), and any residual."""
    coeffs = jaxbsw.wavedec(np.eye(w.size), w)
    kept = 1 + w.levels - (dropped or w.levels)
    return np.asarray(jaxbsw.waverec([part * (i < kept) for i, part in enumerate(coeffs)], w)).T


def mean_square_kappa(w):
    """For a decimated wavelet and white noise, from the products of its matrices."""
    found, identity, squares = jaxbsw.matrices(w), eye_array(w.size), []
    primal, dual = (identity, identity) if found.prefilter is None else (found.collocation, found.prefilter.T)
    for h, dual_h in zip(found.refinement, found.dual_refinement, strict=True):
        primal, dual = primal @ h, dual @ dual_h
        squares.append(((primal @ dual.T) ** 2).sum() / h.shape[1])
    return float(np.mean(squares))


def largest_moment(w):
    x, weights = quadrature(w.knots)
    found, integrals = jaxbsw.matrices(w), np.vander(x, w.moments).T * weights @ bsplines(w.knots, w.order, x)
    largest = 0
    for h, g in zip(found.refinement, found.wavelet, strict=True):
        largest, integrals = max(largest, abs(integrals @ g).max()), integrals @ h
    return largest


def assert_all_close(found, expected, atol):
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=atol, rtol=0)


def sensitivity(work, w, data):
    """For each result of ``work(data, w)``: how far it moves if every weight and datum is off by a float32 rounding.

    It is worked out in float64, so it is the same on every machine, in whatever order that one sums.
    """
    rng = np.random.default_rng(0)

    def results(rounding):
        moved = jax.tree.map(lambda leaf: np.asarray(leaf, float) * rng.normal(1, rounding, np.shape(leaf)), (data, w))
        with jax.enable_x64(True):
            return jax.device_get(jax.tree.leaves(work(*moved)))

    exact, *others = [results(rounding) for rounding in [0] + [np.finfo("float32").eps] * 8]
    return [max(abs(other[i] - part).max() for other in others) for i, part in enumerate(exact)]


def assert_within_rounding(found, expected, sensitivities):
    """Errors of rounding are as random as those of `sensitivity`, and up to about as large. Five times leaves room."""
    for own, theirs, bound in zip(*map(jax.tree.leaves, (found, expected)), sensitivities, strict=True):
        np.testing.assert_allclose(own, theirs, rtol=0, atol=5 * bound)


def round_trip(y, w):
    forward, inverse = pair_for(w)
    return inverse(forward(y, w), w)


def assert_inverts(w, data, sensitivity_below):
    """The wavelet is so well conditioned, and a round trip in float32 loses no more than that explains."""
    found = sensitivity(round_trip, w, data)
    assert found[0] < sensitivity_below
    assert_within_rounding(round_trip(data, w), data, found)


def spline_basis(knots, order, x, derivative=0, period=None):
    size = len(knots) + (0 if period else order - 2)
    return np.asarray(jaxbsw.splines.evaluate(knots, np.eye(size), x, order, derivative=derivative, period=period)).T


def dense_integrals(knots, order, derivative, period, power=0):
    ends = np.r_[knots, knots[0] + period] if period else knots
    x, weights = quadrature(ends)
    values, lengths = spline_basis(knots, order, x, derivative, period), np.diff(ends)[np.searchsorted(ends, x) - 1]
    return values.T * (weights * lengths**power) @ values


def dense_penalty(knots, order, period):
    if order > 1:
        return dense_integrals(knots, order, 1, period, 1) + dense_integrals(knots, order, 2, period, 3)
    identity = np.eye(len(knots) - (not period))
    steps = (np.roll(identity, 1, axis=1) - identity)[: None if period else -1]
    return steps.T @ steps
