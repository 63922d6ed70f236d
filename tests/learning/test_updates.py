"""The submodule `updates`, against `lifting`, dense matrices and published filters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import (
    analysis,
    assert_all_close,
    bsplines,
    bursts,
    largest_moment,
    mean_square_kappa,
    pair_for,
    quadrature,
    refinement,
    uneven,
)

import jaxbsw
from jaxbsw import lifting, updates

pytestmark = pytest.mark.usefixtures("quick_compiles")

X = uneven(21)
KINDS = {
    "coefficients": lambda: jaxbsw.design(X, 3, levels=2, bandwidth=4),
    "samples": lambda: jaxbsw.design_for_samples(X[::-1], levels=2),
    "periodic": lambda: jaxbsw.design_for_samples(X, 3, levels=2, bandwidth=4, period=1.1),
    "balanced": lambda: jaxbsw.design(X, 2, levels=2, balance=4),
    "padded": lambda: jaxbsw.design_for_samples(X, 2, levels=2, length=16),
    "non-decimated": lambda: jaxbsw.design(X, 3, levels=3, bandwidth=9, decimated=False),
    "no moments": lambda: jaxbsw.design(X, 4, levels=2, moments=0, family="interpolating", decimated=False),
    "custom": lambda: jaxbsw.design_from_refinement(X, [refinement(X, 3).round(13)]),
}


def random_columns(w, rng):
    return [rng.normal(size=part.shape) / 3 for part in updates.columns(w)]


@pytest.mark.parametrize("order", range(1, 7))
def test_the_columns_are_those_that_lifting_takes(x64, rng, order):
    knots = uneven(18 + order)
    w = jaxbsw.design(knots, order, levels=2, bandwidth=2 + order % 3)
    for own in (w, updates.with_columns(w, random_columns(w, rng))):
        coarse = y = rng.normal(size=w.size)
        for level, columns in enumerate(updates.columns(own)):
            fine_knots = lifting.coarse_knots(knots) if level else knots
            coarse = lifting.update(*lifting.forward(fine_knots, coarse, order), columns, order)
        np.testing.assert_allclose(coarse, jaxbsw.wavedec(y, own)[0], atol=1e-9)


def test_a_non_decimated_level_has_the_columns_of_each_phase(x64):
    both, even = (updates.columns(jaxbsw.design(X, 3, levels=2, decimated=flag)) for flag in (False, True))
    assert_all_close([both[0][::2], both[1][1::4]], even, 1e-9)


def test_a_published_update_gives_the_published_wavelet(x64, rng):
    import pywt

    w, y = jaxbsw.design(np.arange(16), 2, levels=1, update="none", bandwidth=2, period=16), rng.normal(size=16)
    le_gall = updates.with_columns(w, [np.full((8, 2), 0.25)])
    np.testing.assert_allclose(2**0.5 * jaxbsw.wavedec(y, le_gall)[0], pywt.dwt(y, "bior2.2", "periodization")[0])
    assert abs(updates.moment_residuals(le_gall)[0]).max() < 1e-14 < 0.1 < abs(updates.moment_residuals(w)[0]).max()


@pytest.mark.parametrize("kind", KINDS)
def test_any_columns_make_a_wavelet(x64, rng, tmp_path, kind):
    start = KINDS[kind]()
    given = random_columns(start, rng)
    w = updates.with_columns(start, given)
    for found, own, old in zip(updates.columns(w), given, updates.columns(start), strict=True):
        assert ((found == own) | ((found == 0) & (old == 0))).all() and (found == own).mean() > 0.3

    (forward, inverse), y = pair_for(w), w.transform.mask(jnp.asarray(rng.normal(size=w.size)))
    np.testing.assert_allclose(inverse(forward(y, w), w), y, atol=1e-9)
    assert_all_close(jaxbsw.coefficient_variances(w), [(matrix**2).sum(1) for matrix in analysis(w)], 1e-8)
    traced = jax.jit(updates.with_columns)(start, given)
    for own in (w, traced):
        jaxbsw.save(tmp_path / "w.npz", own)
        assert_all_close(forward(y, jaxbsw.load(tmp_path / "w.npz")), forward(y, w), 1e-9)
    assert_all_close(forward(y, traced), forward(y, w), 1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_the_residuals_measure_the_distance_to_the_projection(x64, rng, kind):
    start = KINDS[kind]()
    w = updates.with_columns(start, random_columns(start, rng))
    nearest = updates.project(w)
    parts = [updates.moment_residuals(w), *map(updates.columns, (w, nearest, start))]
    for residuals, own, projected, other in zip(*parts, strict=True):
        assert residuals.shape == (len(own), w.moments)
        np.testing.assert_allclose((residuals**2).sum(1), ((own - projected) ** 2).sum(1), atol=1e-12)
        # The step is at right angles to the way to any other update that has the moments.
        np.testing.assert_allclose(((own - projected) * (other - projected)).sum(1), 0, atol=1e-12)
    assert all(abs(part).max(initial=0) < 1e-13 for part in updates.moment_residuals(nearest))
    if kind in ("coefficients", "balanced", "custom"):
        assert largest_moment(nearest) < 1e-13 < 1e-4 < largest_moment(w)
    traced = jax.jit(lambda w: (updates.moment_residuals(w), updates.columns(updates.project(w))))(w)
    assert_all_close(traced[0] + traced[1], parts[0] + parts[2], 1e-12)


def test_unchanged_columns_keep_the_digits_that_near_ties_need(rng):
    w = jaxbsw.design(bursts(12), levels=2, bandwidth=8)
    y = rng.normal(size=w.size)

    def same(w):
        return updates.with_columns(w, updates.columns(w))

    assert_all_close(jaxbsw.wavedec(y, same(w)), jaxbsw.wavedec(y, w), 0)
    assert_all_close(jaxbsw.wavedec(y, jax.jit(same)(w)), jaxbsw.wavedec(y, w), 0)


def test_on_traced_knots_under_vmap_and_grad(x64, rng):
    def loss(knots, amount):
        w = jaxbsw.design(knots, 2, levels=2, bandwidth=3, update="moments", moments=2)
        w = updates.with_columns(w, [part + amount for part in updates.columns(w)])
        penalty = sum((part**2).sum() for part in updates.moment_residuals(w))
        return penalty + jaxbsw.variance_propagation(updates.project(w)).sum()

    grids, amounts, move = np.stack([uneven(9, 1), uneven(9, 2)]), np.array([0.1, -0.2]), 1e-6 * rng.normal(size=10)
    slopes = jax.jit(jax.vmap(jax.grad(loss, (0, 1))))(grids, amounts)
    for knots, amount, *slope in zip(grids, amounts, *slopes, strict=True):
        change = loss(knots + move[:9], amount + move[9]) - loss(knots - move[:9], amount - move[9])
        np.testing.assert_allclose(np.append(*slope) @ move, change / 2, rtol=1e-5)


def test_an_objective_of_learn_can_make_the_update_sparse():
    def outer_entries(w):
        return sum(jnp.sqrt(part[:, ::3] ** 2 + 1e-6).mean() for part in updates.columns(w))

    w = jaxbsw.design(X, 2, levels=2, bandwidth=4)
    learned = jaxbsw.learn(w, objective=outer_entries, kappa_weight=0.1).wavelet
    assert outer_entries(learned) < 0.05 * outer_entries(w)
    narrow = jaxbsw.design(X, 2, levels=2, bandwidth=2)  # the same zeros, and no freedom left
    assert mean_square_kappa(learned) < 1.01 * mean_square_kappa(narrow)


def test_bad_input_is_explained():
    w = KINDS["coefficients"]()
    good = updates.columns(w)
    for wrong in (good[::-1], good[:1], [part.T for part in good], good[0], [part[:, :3] for part in good]):
        for call in (updates.with_columns, jax.jit(updates.with_columns)):
            with pytest.raises(ValueError, match=r"shapes \[\(10, 4\), \(5, 4\)\], finest level first"):
                call(w, wrong)
    with pytest.raises(ValueError, match="finite"):
        updates.with_columns(w, [np.nan * part for part in good])
    with jax.enable_x64(False):
        for size in (1e300, 1e39, 1e25):  # the last fits, but the product of two levels does not
            with pytest.raises(ValueError, match="overflows float32"):
                updates.with_columns(w, [np.full(part.shape, size) for part in good])
        large = updates.with_columns(w, [np.full(part.shape, 1e6) for part in good])
        assert np.isfinite(jaxbsw.wavedec(np.sin(np.arange(w.size)), large)[0]).all()
    for function in (updates.columns, updates.moment_residuals, updates.project):
        with pytest.raises(TypeError, match="needs a Wavelet"):
            function(jaxbsw.Layer(w))
        with pytest.raises(ValueError, match="leaves were changed"):
            function(jax.tree.map(lambda leaf: 1.01 * leaf, w))


def test_the_residuals_pass_over_the_moments_that_an_end_drops(x64):
    knots = uneven(17)
    w = jaxbsw.design(knots, 2, levels=1, update="moments", moments=4)
    x, weights = quadrature(knots)
    integrals = np.vander(x, 4, True).T * weights @ bsplines(knots, 2, x) @ jaxbsw.matrices(w).wavelet[0]
    assert np.argwhere(abs(integrals) > 1e-12).tolist() == [[3, 0], [3, 7]]  # the cubic moment of the outermost two
    np.testing.assert_allclose(updates.moment_residuals(w)[0], 0, atol=1e-12)


def test_zero_parameters_stand_for_the_projected_wavelet():
    w = jaxbsw.design(uneven(17), 2, levels=2, update="none")
    (zeros, rebuild), expected = jaxbsw.parametrize(w), updates.columns(updates.project(w))
    assert abs(expected[0]).max() > 0.05
    for start in (jaxbsw.Layer(w).wavelet, rebuild(zeros)):
        assert_all_close(updates.columns(start), expected, 1e-6)
    used_up = jaxbsw.design(uneven(17), 2, levels=2, update="none", bandwidth=2)
    assert jaxbsw.Layer(w, train=False).wavelet is w and jaxbsw.Layer(used_up).wavelet is used_up
