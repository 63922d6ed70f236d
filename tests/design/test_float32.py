"""With x64 off, a traced design is the concrete one, on grids where float32 arithmetic would give another."""

from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_all_close, assert_within_rounding, pair_for, sensitivity, uneven

import jaxbsw
from jaxbsw._engine.backend import precision

pytestmark = [pytest.mark.usefixtures("quick_compiles"), pytest.mark.filterwarnings("ignore::jaxbsw.DesignWarning")]

SEASONS = np.r_[0:10, 365:375, 730:740, 1095:1105].astype("float32")
Y = np.sin(np.arange(40, dtype="float32"))


def hard_grids():
    """Seasons of unequal lengths, and gaps that differ by factors of thousands."""
    rng = np.random.default_rng(0)
    seasons = [np.where(np.arange(40) % size, rng.uniform(0.9, 1.1, 40), 355) for size in (7, 12)]
    return np.float32([SEASONS, *np.cumsum([*seasons, np.exp(2 * rng.normal(size=40))], axis=1)])


def lagrange(offsets, used):
    others = ~np.eye(4, dtype=bool)[None] & used[..., None, :]
    return (-offsets[..., None, :] / (offsets[..., None] - offsets[..., None, :] + ~others) * others + ~others).prod(-1)


def coefficients(x, **options):
    w = jaxbsw.design_for_samples(x, **{"levels": 2} | options)
    return pair_for(w)[0](Y, w)


def assert_same_to_rounding(found, expected):
    for own, theirs in zip(found, expected, strict=True):
        assert own.dtype == np.float32
        np.testing.assert_allclose(own, theirs, rtol=0, atol=1e-4 * max(abs(theirs).max(), 1))


KINDS = {
    "balanced": {"balance": 4, "levels": 1},
    "non-decimated": {"decimated": False, "levels": 1},
    "weighted": {"weights": 1.5 + np.cos(np.arange(40.0) ** 2), "levels": 1},
    "Prediction": {"family": jaxbsw.Prediction(lagrange)},
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind(kind):
    traced = jax.jit(lambda x: coefficients(x, **KINDS[kind]))
    for x in hard_grids():
        assert_same_to_rounding(traced(x), coefficients(x, **KINDS[kind]))
    assert not jax.config.jax_enable_x64


def test_a_padded_batch_in_chunks(monkeypatch):
    monkeypatch.setattr(precision, "cpu_cores", lambda: 1)
    monkeypatch.setattr(precision, "_ENTRIES_AT_ONCE", 2**14)
    grids, lengths = np.tile(hard_grids(), (2, 1))[:7], np.array([40, 40, 33, 40, 22, 31, 27])

    def together(x, length):
        w = jaxbsw.design_for_samples(x, levels=3, length=length)
        return jaxbsw.wavedec(Y, w), jaxbsw.coefficient_positions(w), w

    found, positions, wavelets = jax.jit(jax.vmap(together))(grids, lengths)
    rounding = [sensitivity(jaxbsw.wavedec, jax.tree.map(itemgetter(i), wavelets), Y) for i in range(len(grids))]
    assert_within_rounding(found[0][0, 2], 0.39505, rounding[0][:1])  # a design in float32 gives 0.63
    for i, (x, length) in enumerate(zip(grids, lengths, strict=True)):
        alone = jaxbsw.design_for_samples(x[:length], levels=3)
        pairs = zip(found, jaxbsw.wavedec(Y[:length], alone), strict=True)
        padded = [np.pad(theirs, (0, own.shape[1] - len(theirs))) for own, theirs in pairs]
        assert_within_rounding([own[i] for own in found], padded, rounding[i])
        for traced, mapped, theirs in zip(
            positions, *map(jaxbsw.coefficient_positions, (wavelets, alone)), strict=True
        ):
            expected = np.r_[theirs, [x[length - 1]] * (traced.shape[1] - len(theirs))]
            np.testing.assert_allclose(traced[i], expected, rtol=1e-6)
            np.testing.assert_allclose(mapped[i], expected, rtol=1e-12)


def test_positions_keep_the_digits_that_float32_offsets_would_lose():
    """Integers beyond 2**24, points that jump back on a circle, and concrete ones beside a traced length."""
    options = {"order": 2, "levels": 1, "update": "moments", "measure": "dx"}
    stamps = np.int32(1.6e9 + 86400 * 365 * (np.arange(40) // 10) + np.arange(40) ** 2 % 3 + 3 * np.arange(40))
    around = np.float32(np.r_[300:320, 1e-3 * uneven(20)])
    for x, more in ((stamps, {}), (around, {"period": 360.1})):
        found = jax.jit(lambda x, more=more: coefficients(x, **options, **more))(x)
        assert_same_to_rounding(found, coefficients(x, **options, **more))
    w = jax.jit(lambda length: jaxbsw.design_for_samples(stamps + 0.1, length=length, **options))(40)
    assert_same_to_rounding(jaxbsw.wavedec(Y, w), coefficients(stamps + 0.1, **options))
    np.testing.assert_allclose(w.sites, stamps + 0.1, rtol=0, atol=1e-6)


def test_derivatives_in_the_knots():
    def coarse(x):
        return coefficients(x, levels=1)[0][5]

    with jax.enable_x64(True):
        x, steps = SEASONS.astype(float), 1e-3 * np.eye(40)
        y = Y.astype(float)
        ends = [[jaxbsw.wavedec(y, jaxbsw.design_for_samples(x + s, levels=1))[0][5] for s in (d, -d)] for d in steps]
        expected = -np.diff(ends).ravel() / 2e-3
    assert abs(expected).max() > 0.01
    reverse = jax.jit(jax.grad(coarse))(SEASONS)
    _, forward = jax.jit(lambda x: jax.jvp(coarse, (x,), (jnp.asarray(Y),)))(SEASONS)
    assert reverse.dtype == forward.dtype == np.float32
    assert_all_close([reverse, forward], [expected, expected @ Y], 2e-4 * abs(expected).max())


def test_learn_reaches_the_same_optimum():
    def figures(x):
        w = jaxbsw.design(x, levels=3, bandwidth=4)
        fit = jaxbsw.learn(w)
        return jaxbsw.variance_propagation(w), jnp.nanmin(fit.history), fit.converged

    x = np.cumsum(np.exp(2.5 * np.random.default_rng(17).normal(size=129))).astype("float32")
    kappas, loss, converged = jax.jit(figures)(x)
    assert converged.dtype == bool and converged
    expected, w = figures(x), jaxbsw.design(x, levels=3, bandwidth=4)
    assert_within_rounding(kappas, expected[0], sensitivity(lambda _, w: jaxbsw.variance_propagation(w), w, ()))
    assert float(loss) == pytest.approx(float(expected[1]), abs=3e-5)
    assert kappas[0] == pytest.approx(1.0661, abs=1e-4) and loss == pytest.approx(1.2943, abs=1e-4)


def test_bad_members_can_be_kept_out_of_a_gradient():
    def loss(x, length, guarded):
        usable = (length >= 3) & ((jnp.diff(x) > 0) | (jnp.arange(1, 8) >= length)).all()
        x = jnp.where(usable | ~guarded, x, jnp.arange(8.0))
        w = jaxbsw.design_for_samples(x, 2, levels=1, update="moments", length=jnp.where(usable | ~guarded, length, 8))
        return jnp.where(usable, (jaxbsw.wavedec(Y[:8], w)[1] ** 2).sum(), 0)

    grids, lengths = (
        np.float32([[*uneven(6), np.nan, np.nan], [0, 1, 1, 2, 3, 4, 5, 6], uneven(8)]),
        np.array([6, 8, 2]),
    )
    slope = jax.jit(jax.grad(lambda x, guarded: jax.vmap(loss, (0, 0, None))(x, lengths, guarded).sum()))
    assert np.isnan(slope(grids, False)[1:]).any()
    found = slope(grids, True)
    assert (found[0, :6] != 0).sum() >= 5 and np.isfinite(found).all()
    assert not found[1:].any() and not found[0, 6:].any()


def test_every_transformation_of_the_primitive(rng):
    """Only float64 sees a change of 1e-9 beside 1."""

    def exact(a, b):
        return jnp.sin(a * b), a**2 * b[0]

    def inside(a, b):
        return precision.in_float64(lambda a, b: exact(((1 + 1e-6 * a) - 1) * 1e6, b), (a, b), np.dtype("float32"))

    a, b = jnp.asarray(rng.normal(size=(2, 3)), "float32")
    for transformed in (
        lambda f: f(a, b),
        lambda f: jax.vmap(jax.jit(f), (1, None))(jnp.outer(a, b), b),
        lambda f: jax.hessian(lambda a: f(a, b)[0].sum())(a),
        lambda f: jax.jacrev(jax.jacrev(lambda b: jax.checkpoint(f)(a, b)[1]))(b),
        lambda f: jax.grad(lambda b: jax.lax.scan(lambda a, _: f(a, b), a, length=2)[0].sum())(b),
    ):
        found, expected = (jax.tree.leaves(jax.jit(lambda f=f, t=transformed: t(f))()) for f in (inside, exact))
        assert_same_to_rounding(found, expected)


def test_a_platform_without_float64_gets_none():
    slope = jax.jit(jax.grad(lambda x: coefficients(x, order=2, levels=1, update="moments")[1].sum()))
    for platform in ("tpu", "cuda"):
        text = jax.export.export(slope, platforms=[platform])(SEASONS).mlir_module()
        assert ("f64" in text) == (platform == "cuda")
