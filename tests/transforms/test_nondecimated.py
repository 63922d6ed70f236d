import itertools

import jax
import numpy as np
import pytest
from oracles import analysis, bsplines, coefficients_of, projection, quadrature, uneven
from scipy.interpolate import BSpline

import jaxbsw


def detail_rows(fine, coarse, order):
    """From SciPy alone: for each removed knot, the jump of the highest derivative there, as a row."""
    spline = BSpline(np.pad(fine, order - 1, "edge"), np.eye(len(fine) + order - 2), order - 1)
    removed = np.setdiff1d(fine, coarse)
    return removed, spline(removed + 1e-9, order - 1) - spline(removed - 1e-9, order - 1)


@pytest.mark.parametrize(("order", "n"), [(1, 12), (2, 13), (3, 12), (4, 13), (4, 5), (6, 14)])
def test_holds_every_choice_of_parity(x64, order, n):
    """Follow each choice with dense algebra: a level keeps every other inner knot, and both ends."""
    knots, levels = uneven(n), 2
    w = jaxbsw.design(knots, order, levels=levels, decimated=False, update="moments", moments=1, bandwidth=2)
    shallow = jaxbsw.design(knots, order, levels=1, decimated=False, update="moments", moments=1, bandwidth=2)
    coarse_of = {1: analysis(shallow)[0], 2: analysis(w)[0]}
    details_of = analysis(w)[:0:-1]
    for parities in itertools.product((0, 1), repeat=levels):
        fine, to_fine, phase = knots, np.eye(w.size), 0
        for level, parity in enumerate(parities, 1):
            phase += parity * 2 ** (level - 1)
            coarse = np.unique(np.r_[knots[0], knots[phase :: 2**level], knots[-1]])
            to_coarse = coarse_of[level][(phase - 1) % 2**level :: 2**level]
            removed, jumps = detail_rows(fine, coarse, order)
            details = details_of[level - 1][np.searchsorted(knots, removed) - 1]
            # Each detail is a multiple of the jump at its knot.
            jumps = jumps @ to_fine
            factors = (details * jumps).sum(1) / (jumps**2).sum(1)
            assert abs(factors).min(initial=1) > 0
            np.testing.assert_allclose(details, factors[:, None] * jumps, atol=1e-8)
            # The coarse coefficients reproduce coarse splines, and keep the integral of any spline.
            embedded = coefficients_of(lambda x, coarse=coarse: bsplines(coarse, order, x), knots, order)
            np.testing.assert_allclose(to_coarse @ embedded, np.eye(len(to_coarse)), atol=1e-8)
            x, weights = quadrature(knots)
            integrals = weights @ bsplines(knots, order, x)
            np.testing.assert_allclose(integrals @ embedded @ to_coarse, integrals, atol=1e-10)
            fine, to_fine = coarse, to_coarse


@pytest.mark.parametrize("family", ["bspline", "interpolating"])
def test_parities_equal_wavedec_on_the_grid_and_on_its_mirror_image(x64, family):
    """On 12 knots, mirroring swaps the even and the odd ones."""
    knots = uneven(12)
    coarse, details = analysis(jaxbsw.design(knots, levels=1, family=family, decimated=False))
    even = analysis(jaxbsw.design(knots, levels=1, family=family))
    odd = [part[::-1, ::-1] for part in analysis(jaxbsw.design(-knots[::-1], levels=1, family=family))]
    for found, expected in [
        (coarse[1::2], even[0]),
        (details[::2], even[1]),
        (coarse[::2], odd[0]),
        (details[1::2], odd[1]),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_inverse_averages_the_parities(x64):
    knots = uneven(12)
    w = jaxbsw.design(knots, levels=1, decimated=False)
    coarse, details = jaxbsw.swt(np.eye(14), w)
    mean = (
        projection(jaxbsw.design(knots, levels=1)) + projection(jaxbsw.design(-knots[::-1], levels=1))[::-1, ::-1]
    ) / 2
    np.testing.assert_allclose(jaxbsw.iswt([coarse, 0 * details], w).T, mean, atol=1e-7)


@pytest.mark.parametrize(
    ("make", "order", "n"), [(jaxbsw.design, 4, 37), (jaxbsw.design_for_samples, 3, 30), (jaxbsw.design, 2, 3)]
)
def test_round_trip_and_the_all_even_phase(dtype, tolerance, rng, make, order, n):
    knots, levels = uneven(n), 3 if n > 3 else 1
    w = make(knots, order, levels=levels, decimated=False)
    data = rng.normal(size=(w.size, 2)).astype(dtype)
    coeffs = jaxbsw.swt(data, w, axis=0)
    np.testing.assert_allclose(jaxbsw.iswt(coeffs, w, axis=0), data, atol=tolerance)
    decimated = jaxbsw.wavedec(data, make(knots, order, levels=levels), axis=0)
    np.testing.assert_allclose(coeffs[0][2**levels - 1 :: 2**levels], decimated[0], atol=100 * tolerance)
    for level in range(levels):
        found = coeffs[levels - level][2**level - 1 :: 2 ** (level + 1)]
        np.testing.assert_allclose(found, decimated[levels - level], atol=100 * tolerance)


def test_gradient_equals_dense(x64, rng):
    w = jaxbsw.design_for_samples(uneven(11), levels=2, decimated=False)
    matrix, data = np.vstack(analysis(w)), rng.normal(size=11)
    slope = jax.grad(lambda y: sum((part**2).sum() for part in jaxbsw.swt(y, w)))(data)
    np.testing.assert_allclose(slope, 2 * matrix.T @ matrix @ data, atol=1e-9)
