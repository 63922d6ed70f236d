"""Traced knots, and padded batches of grids."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_all_close, uneven

import jaxbsw

pytestmark = pytest.mark.usefixtures("quick_compiles")


def summary(make, knots, data, **options):
    w = make(knots, **options)
    forward, inverse = (jaxbsw.wavedec, jaxbsw.waverec) if w.decimated else (jaxbsw.swt, jaxbsw.iswt)
    coeffs = forward(data, w)
    return [*coeffs, inverse(coeffs, w), jaxbsw.variance_propagation(w)]


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (jaxbsw.design, {"order": 4, "levels": 1, "bandwidth": 3}),
        (
            jaxbsw.design_for_samples,
            {"order": 3, "levels": 1, "width": 5, "update": "none", "bandwidth": 1, "moments": 0},
        ),
    ],
)
def test_knot_derivatives_agree(x64, rng, make, options):
    knots = uneven(10)
    data = rng.normal(size=make(knots, **options).size)

    def loss(knots):
        return sum(jnp.sin(part).sum() for part in summary(make, knots, data, **options))

    # With concrete knots the same function runs on NumPy, so the differences check the traced path too.
    differences = [(loss(knots + step) - loss(knots - step)) / 2e-6 for step in 1e-6 * np.eye(10)]
    reverse = jax.jit(jax.grad(loss))(knots)
    np.testing.assert_allclose(reverse, differences, rtol=1e-5, atol=1e-6)
    if make is jaxbsw.design:
        np.testing.assert_allclose(jax.jit(jax.jacfwd(loss))(knots), reverse, rtol=1e-9, atol=1e-10)
    assert abs(reverse[np.array([0, -1])]).min() > 1e-3


def test_spectral_norm_and_variances_have_gradients(x64):
    w = jaxbsw.design(uneven(14), 2, levels=2, bandwidth=2, moments=1)
    zeros, rebuild = jaxbsw.parametrize(w)

    def loss(amount):
        moved = rebuild(jax.tree.map(lambda part: part + amount, zeros))
        return jaxbsw.variance_propagation(moved, 2)[0] + jaxbsw.coefficient_variances(moved)[1].sum()

    np.testing.assert_allclose(jax.jit(jax.grad(loss))(0.1), (loss(0.1 + 1e-6) - loss(0.1 - 1e-6)) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (jaxbsw.design, {"order": 4, "bandwidth": 4}),
        (jaxbsw.design_for_samples, {"order": 3, "bandwidth": 2, "update": "moments"}),
        (jaxbsw.design_for_samples, {"order": 2, "bandwidth": 3, "decimated": False}),
    ],
)
def test_one_compilation_serves_every_length_and_refuses_bad_knots(rng, make, options):
    lengths, size = np.array([21, 20, 9, 21, 21, 21, 2, 22]), 21
    knots = np.stack([np.where(np.arange(size) < n, uneven(size, i), np.nan) for i, n in enumerate(lengths)])
    knots[3, 5], knots[4, 5], knots[5, 5] = knots[3, 4], 0, np.inf
    extra = make(knots[0], levels=2, **options).size - size
    data = np.where(np.arange(size + extra) < lengths[:, None] + extra, rng.normal(size=(8, size + extra)), np.nan)
    batch = jax.jit(jax.vmap(lambda x, y, n: summary(make, x, y, levels=2, length=n, **options)))(knots, data, lengths)
    for i, n in enumerate(lengths[:3]):
        for together, alone in zip(
            batch, summary(make, knots[i, :n], data[i, : n + extra], levels=2, **options), strict=True
        ):
            np.testing.assert_allclose(together[i], np.pad(alone, (0, together.shape[1] - len(alone))), atol=2e-3)
    for part in batch:
        np.testing.assert_array_equal(part[3:], np.nan)


@pytest.mark.parametrize("seed", range(40))
def test_padding_changes_nothing(x64, seed):
    """A property test on the host, where each draw is quick."""
    rng = np.random.default_rng(seed)
    order, n, spare = int(rng.integers(1, 7)), int(rng.integers(12, 40)), int(rng.integers(0, 9))
    options = {
        "levels": int(rng.integers(1, 3)),
        "decimated": bool(rng.integers(2)),
        "bandwidth": int(rng.integers(2, 8)),
    }
    options |= {"family": str(rng.choice(["bspline", "interpolating"][: 2 - order % 2]))}
    options |= {"prefilter": str(rng.choice(["local", "interpolate"])), "measure": str(rng.choice(["dx", "samples"]))}
    x, weights = uneven(n + spare, seed), rng.uniform(0.5, 2, n + spare)
    padded = jaxbsw.design_for_samples(x, order, weights=weights, length=n, **options)
    alone = jaxbsw.design_for_samples(x[:n], order, weights=weights[:n], **options)
    np.testing.assert_allclose(jaxbsw.variance_propagation(padded), jaxbsw.variance_propagation(alone), rtol=1e-6)
    for long, short in zip(*map(jaxbsw.coefficient_variances, (padded, alone)), strict=True):
        np.testing.assert_allclose(long, np.pad(short, (0, len(long) - len(short))), rtol=1e-5, atol=1e-9)


def test_concrete_timestamps_with_traced_weights(rng):
    x, weights, y = 1.7e9 + 50 * uneven(12), rng.uniform(0.5, 2, 12), rng.normal(size=12)

    def transform(weights):
        return jaxbsw.wavedec(y, jaxbsw.design_for_samples(x, 2, levels=1, update="moments", weights=weights))

    assert_all_close(jax.jit(transform)(weights), transform(weights), 1e-4)


def test_timestamps_stay_apart_when_other_things_are_traced():
    x = 1.7e9 + np.cumsum(np.arange(12) % 3 + 1.0)

    def design(x, weights):
        return jaxbsw.design_for_samples(x, 2, levels=1, update="moments", weights=weights)

    np.testing.assert_array_equal(jax.jit(lambda weights: design(x, weights))(np.ones(12)).knots, x)
    from_integers = jax.jit(design)(x.astype("int32"), np.ones(12))
    np.testing.assert_array_equal(from_integers.knots, x)
    assert_all_close(jaxbsw.wavedec(np.sin(x), from_integers), jaxbsw.wavedec(np.sin(x), design(x, None)), 1e-5)


def test_a_covariance_that_is_not_positive_definite_gives_nan():
    @jax.jit
    def variances(beside):
        covariance = jnp.stack([jnp.ones(12), jnp.full(12, beside)])
        w = jaxbsw.design_for_samples(uneven(12), 2, levels=1, update="moments", covariance=covariance)
        return jnp.concatenate([*jaxbsw.coefficient_variances(w), jaxbsw.reconstruction_variance(w)])

    assert np.isfinite(variances(0.4)).all()
    assert np.isnan(variances(0.9)).all()


def test_bad_knots_on_one_axis_make_all_of_wavedecn_nan():
    @jax.jit
    def parts(x):
        w = jaxbsw.design_for_samples(x, 2, levels=1, update="moments")
        return jax.tree.leaves(jaxbsw.wavedecn(np.ones((6, 6)), [w, jaxbsw.design_for_samples(uneven(6), 2)]))

    assert all(np.isnan(part).all() for part in parts(jnp.array([0.0, 1, 3, 2, 4, 5])))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("full_compiles")
def test_a_traced_design_equals_the_concrete_one(x64, seed):
    """With all of XLA's optimisations, since those have gone wrong at particular small sizes."""
    rng = np.random.default_rng(seed)
    order, x = int(rng.integers(2, 5)), uneven(int(rng.integers(9, 16)), seed)
    options = [{"period": 1.1, "bandwidth": 4}, {"decimated": False}, {"balance": 3}][seed]

    def figures(x):
        w = jaxbsw.design(x, order, levels=1, **options)
        return jaxbsw.variance_propagation(w), jaxbsw.threshold_gain(w)

    assert_all_close(jax.jit(figures)(x), figures(x), 1e-8)
