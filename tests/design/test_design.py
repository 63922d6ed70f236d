import dataclasses

import jax
import numpy as np
import pytest
from oracles import analysis, bsplines, projection, quadrature, random_knots, uneven

import jaxbsw
from jaxbsw._design.moments import directions
from jaxbsw._design.update import least_norm
from jaxbsw._engine import to_host
from jaxbsw._variance.propagation import finest_gram_of


@pytest.mark.parametrize(
    ("bandwidth", "moments", "frobenius", "spectral"),
    [
        (2, 2, 19.561, 52.0),
        (4, 4, 3.395, 8.02),
        (2, 0, 5.122, 8.06),
        (3, 1, 2.264, 3.44),
        (4, 2, 1.348, 1.76),
        (4, 0, 1.237, 1.54),
        (6, 2, 1.09, 1.18),
    ],
)
def test_reference_values(dtype, bandwidth, moments, frobenius, spectral):
    w = jaxbsw.design(random_knots(), levels=5, bandwidth=bandwidth, moments=moments)
    assert jaxbsw.variance_propagation(w)[-1] == pytest.approx(frobenius, rel=2e-3)
    assert jaxbsw.variance_propagation(w, norm=2)[-1] == pytest.approx(spectral, rel=5e-3)


@pytest.mark.parametrize(("order", "bound"), [(1, 1.31), (2, 1.17), (3, 1.11), (4, 1.09)])
def test_defaults_keep_variance_low(order, bound):
    assert jaxbsw.variance_propagation(jaxbsw.design(random_knots(), order, levels=5))[-1] <= bound


@pytest.mark.parametrize("noise", ["white", "weights", "banded"])
def test_optimum_equals_dense_least_squares(x64, rng, noise):
    knots, size = uneven(17), 19
    variances = np.ones(size) if noise == "white" else rng.uniform(0.5, 2, size)
    beside = np.full(size, 0.2 * (noise == "banded"))
    options = {
        "white": {},
        "weights": {"weights": 1 / variances},
        "banded": {"covariance": np.stack([variances, beside])},
    }
    w = jaxbsw.design(knots, levels=1, bandwidth=3, moments=0, **options[noise])
    bare = jaxbsw.matrices(jaxbsw.design(knots, levels=1, update="none"))
    factor = np.linalg.cholesky(np.diag(variances) + np.diag(beside[1:], 1) + np.diag(beside[1:], -1))
    h = bare.refinement[0].toarray() / np.sqrt(variances)[:, None]
    low, high = bare.dual_refinement[0].T @ factor, bare.dual_wavelet[0].T @ factor
    entries = [(k + t, k) for k in range(8) for t in range(3)]
    effects = np.stack([np.outer(h[:, row], high[k]).ravel() for row, k in entries], axis=1)
    best = np.linalg.lstsq(effects, -(h @ low).ravel(), rcond=None)[0]
    found = jaxbsw.matrices(w).update[0].toarray()
    np.testing.assert_allclose([found[entry] for entry in entries], best, atol=1e-9)


@pytest.mark.parametrize(("order", "moments"), [(2, 4), (4, 6), (5, 7)])
def test_cut_columns_keep_the_moments_they_have_room_for(x64, order, moments):
    knots = uneven(31)
    found = jaxbsw.matrices(jaxbsw.design(knots, order, levels=1, update="moments", moments=moments))
    x, weights = quadrature(knots)
    integrals = np.vander(x, moments, increasing=True).T * weights @ bsplines(knots, order, x) @ found.wavelet[0]
    entries = (found.update[0].toarray() != 0).sum(0)
    assert entries.min() < moments == entries.max()
    assert abs(integrals[np.arange(moments)[:, None] < entries]).max() < 1e-12


@pytest.mark.parametrize("order", [3, 4])
def test_moments_summed_over_the_knots_or_at_an_odd_order_the_midpoints(x64, order):
    knots = uneven(20)
    x = (knots[1:] + knots[:-1]) / 2 if order % 2 else knots
    wavelets = jaxbsw.matrices(jaxbsw.design(knots, order, levels=1, measure="samples")).wavelet[0]
    np.testing.assert_allclose(np.vander(x, 2).T @ bsplines(knots, order, x) @ wavelets, 0, atol=1e-12)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_the_default_levels_are_the_most_that_leave_twice_the_order_in_intervals(order):
    for levels in (2, 4):
        intervals = 2 * order * 2**levels
        found = [jaxbsw.design(np.arange(n + 1), order, update="none").levels for n in (intervals - 1, intervals)]
        assert found == [levels - 1, levels]


def test_the_update_of_least_norm_leaves_each_wavelet_orthogonal_to_its_free_direction(x64, rng):
    weights, options = rng.uniform(0.5, 2, 21), {"bandwidth": 2, "moments": 1, "update": "moments"}
    w = jaxbsw.design_for_samples(uneven(21), levels=1, family="interpolating", weights=weights, **options)
    (level,) = to_host(w).per_level
    moved = least_norm(level, directions(level)[0], finest_gram_of(to_host(w)))
    columns = w.transform.layout.by_detail([moved.columns.values])
    before, after = (jaxbsw.matrices(own).wavelet[0].toarray() for own in (w, jaxbsw.updates.with_columns(w, columns)))
    assert abs(after - before).max() > 0.01
    np.testing.assert_allclose([weights @ after, weights @ (after * (after - before))], 0, atol=1e-12)


def test_long_offset_grid_equals_its_parts(x64):
    """Local moments: a column in the middle of 30000 knots is what a short grid around it gives."""
    knots = 1.7e9 + np.cumsum(np.random.default_rng(0).integers(1, 9, 30001)).astype(float)
    long, short = (
        jaxbsw.matrices(jaxbsw.design(x, levels=1, update="moments")).update[0]
        for x in (knots, knots[20000:20041] - 1.7e9)
    )
    np.testing.assert_allclose(long[10000:10023, [10010]].toarray(), short[:, [10]].toarray(), atol=1e-10)


@pytest.mark.parametrize("order", [2, 4, 6])
@pytest.mark.parametrize("n", [4, 20, 21])
def test_interpolating_family_predicts_by_lagrange(x64, rng, order, n):
    x, y = uneven(n), rng.normal(size=n)
    w = jaxbsw.design(x, order, levels=1, family="interpolating")
    coeffs = jaxbsw.wavedec(y, w)
    kept = np.unique(np.r_[0:n:2, n - 1])
    for k, detail in enumerate(np.asarray(coeffs[1])):
        nodes = kept[np.clip(k + 1 - order // 2, 0, max(len(kept) - order, 0)) :][:order]
        predicted = np.polyfit(x[nodes] - x[2 * k + 1], y[nodes], len(nodes) - 1)[-1]
        assert detail == pytest.approx(y[2 * k + 1] - predicted, abs=1e-8)
    np.testing.assert_allclose(jaxbsw.waverec(coeffs, w), y, atol=1e-11)
    assert jaxbsw.variance_propagation(w)[0] ** 2 == pytest.approx((projection(w) ** 2).sum() / len(kept))


def test_interpolating_family_has_the_four_point_filters(x64):
    coarse, details = analysis(jaxbsw.design(np.arange(41.0), levels=1, family="interpolating", update="moments"))
    np.testing.assert_allclose(16 * details[10, 18:25], [1, 0, -9, 16, -9, 0, 1], atol=1e-12)
    np.testing.assert_allclose(512 * coarse[10, 14:21], [-1, 0, 18, -16, -63, 144, 348], atol=1e-9)


def test_only_a_function_that_takes_a_length_advises_one():
    knots = [0, 1, 2, 2]
    for call, advises in (
        (lambda: jaxbsw.design(knots), True),
        (lambda: jaxbsw.design_for_samples(knots), True),
        (lambda: jaxbsw.design(knots, period=5), False),
        (lambda: jaxbsw.design_from_refinement(knots, []), False),
        (lambda: jaxbsw.splines.evaluate(knots, np.ones(6), 1), False),
        (lambda: jaxbsw.lifting.coarse_knots(knots), False),
    ):
        with pytest.raises(ValueError, match="repeat") as caught:
            call()
        assert ("length=" in str(caught.value)) == advises


@pytest.mark.parametrize(
    ("knots", "options", "message"),
    [
        ([0, 2, 1, 3], {}, r"sorted.*knots\[1\]"),
        ([0, 1, 1, 3], {}, r"knots\[1\] = 1.0 is repeated"),
        (np.float32(1.7e9 + np.arange(9)), {}, "float32"),
        ([0, np.nan, 2], {}, r"finite.*knots\[1\]"),
        ([0, 1, np.inf], {}, "finite"),
        ([0, 1], {}, "Too few knots"),
        (np.ones((3, 3)), {}, "one axis"),
        (["a", "b", "c"], {}, "real numbers"),
        ([0, 1j, 2], {}, "real numbers"),
        (range(9), {"levels": 4}, "at most 3"),
        (range(9), {"levels": 0}, "at least 1"),
        (range(9), {"levels": 1.5}, "integer"),
        (range(9), {"moments": 3, "bandwidth": 2}, "more than bandwidth"),
        (range(9), {"order": 17}, "between 1 and 16"),
        (range(9), {"bandwidth": 10**9}, "between 1 and 32"),
        (range(9), {"update": "cdf"}, "'min_variance', 'moments', 'none'"),
        (range(9), {"measure": "dt"}, "'dx', 'samples'"),
        (range(9), {"family": "interpolating", "order": 3}, "even order"),
        (range(9), {"weights": np.ones(9)}, r"each spline coefficient: shape \(11,\)"),
        (range(9), {"weights": np.arange(11)}, "above zero"),
        (range(9), {"weights": np.ones(11), "covariance": np.ones(11)}, "not both"),
        (range(9), {"covariance": np.ones((2, 11))}, "positive definite"),
        (range(9), {"covariance": np.eye(11)}, "diagonals"),
        (range(9), {"length": 10}, "between 3 and 9"),
    ],
)
def test_bad_input_is_explained(knots, options, message):
    with pytest.raises(ValueError, match=message):
        jaxbsw.design(knots, **options)


def test_high_kappa_warns_only_with_default_options():
    knots = np.cumsum(np.random.default_rng(1).exponential(size=300) ** 4)
    with jax.enable_x64(True):
        with pytest.warns(jaxbsw.DesignWarning, match="kappa_F is .* Raise bandwidth"):
            w = jaxbsw.design_for_samples(knots, 2, measure="dx")
        assert jaxbsw.variance_propagation(w).max() > 2
        jaxbsw.design_for_samples(knots, 2, measure="dx", bandwidth=w.bandwidth)


def test_lost_precision_warns():
    with pytest.warns(jaxbsw.DesignWarning, match="round trip of noise in float32"):
        jaxbsw.design(random_knots(), 12, update="none")


def test_wavelet_is_immutable_and_leaves_its_input_alone():
    knots = uneven(9)
    w = jaxbsw.design(knots)
    with pytest.raises(dataclasses.FrozenInstanceError):
        w.order = 2
    with pytest.raises(ValueError, match="read-only"):
        w.knots[0] = -1
    knots[0] = -5
    assert w.knots[0] == 0
    assert "size=11, levels=1, bandwidth=8, moments=2" in repr(w)
