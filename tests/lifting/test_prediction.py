"""A prediction of one's own, against the built-in Lagrange family, closed forms and finite differences."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import analysis, assert_all_close, mean_square_kappa, pair_for, uneven

import jaxbsw
from jaxbsw._engine.banded import chunks

pytestmark = [
    pytest.mark.usefixtures("quick_compiles", "x64"),
    pytest.mark.filterwarnings("ignore::jaxbsw.DesignWarning"),
]


def lagrange(offsets, used):
    xp, others = offsets.__array_namespace__(), used[..., None, :] & ~np.eye(offsets.shape[-1], dtype=bool)[None]
    gaps = offsets[..., None, :] - offsets[..., :, None] + np.eye(offsets.shape[-1])[None]
    return xp.where(others, offsets[..., None, :] / gaps, 1).prod(-1)


def kernel_smoother(width):
    """It interpolates nothing, and takes no care over missing neighbours or zero offsets."""

    def rule(offsets, used):
        weights = used / (abs(offsets) + (offsets / width) ** 2)
        return 0.9 * weights / weights.sum(-1, keepdims=True)

    return rule


def random_options(rng, n):
    options = {"levels": int(rng.integers(1, min((n - 2).bit_length(), 4) + 1))}
    return (
        options
        | [{}, {"decimated": False}, {"period": 1.1}, {"balance": 3}, {"length": max(n - 3, 3)}][rng.integers(5)]
    )


@pytest.mark.parametrize("seed", range(30))
def test_lagranges_rule_is_the_interpolating_family(seed):
    rng = np.random.default_rng(seed)
    n, order = int(rng.integers(3, 40)), int(rng.choice([2, 4, 4, 6]))
    make, x = (jaxbsw.design, uneven(n, seed)) if seed % 3 else (jaxbsw.design_for_samples, uneven(n, seed)[::-1])
    options = random_options(rng, n)
    own = make(x, family=jaxbsw.Prediction(lagrange, order), **options)
    built_in = make(x, order, family="interpolating", **options)
    assert (own.family, own.order, own.bandwidth) == ("prediction", order, built_in.bandwidth)
    assert_all_close(jax.tree.leaves(own), jax.tree.leaves(built_in), 1e-5 if "period" in options else 1e-8)


@pytest.mark.parametrize("seed", range(25))
def test_any_rule_gives_a_wavelet(tmp_path, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 40))
    family, options = jaxbsw.Prediction(kernel_smoother(0.1), int(rng.integers(1, 8))), random_options(rng, n)
    w = jaxbsw.design(uneven(n, seed), family=family, **options)
    (forward, inverse), eye = pair_for(w), np.diag(np.arange(n) < options.get("length", n)).astype(float)
    np.testing.assert_allclose(inverse(forward(eye, w), w), eye, atol=1e-9)
    assert_all_close(jaxbsw.coefficient_variances(w), [(matrix**2).sum(1) for matrix in analysis(w)], 1e-8)
    jaxbsw.save(tmp_path / "w.npz", w)
    for copy in (jaxbsw.load(tmp_path / "w.npz"), pickle.loads(pickle.dumps(w))):
        jax.tree.map(np.testing.assert_allclose, copy, w)


def test_a_rule_sees_its_neighbours_in_the_order_and_the_unit_of_x():
    def rule(offsets, used):
        asked.update((tuple(row[mask]) for row, mask in zip(offsets, used, strict=True)))
        assert offsets.dtype == np.float64 and (np.diff(offsets) < 0).all() and (offsets != 0).all()
        return 0 * offsets

    asked, times = set(), np.datetime64("2024-01-01T00:00:00") - np.array([0, 1, 3, 7, 8, 12, 20], "m8[s]")
    jaxbsw.design_for_samples(times, levels=3, family=jaxbsw.Prediction(rule, 3))
    assert asked == {(1, -2, -7), (7, 4, -1), (9, 4, -8), (3, -5, -17), (8, -12)}


def test_a_rule_for_a_cycle_leaves_no_details_of_it(rng):
    def rule(offsets, used):
        basis = np.stack([np.ones_like(offsets), np.sin(offsets / 20), np.cos(offsets / 20)], -2) * used[..., None, :]
        return np.linalg.pinv(basis) @ np.array([1.0, 0, 1])

    x = np.sort(rng.uniform(0, 1000, 1000))
    for decimated in (True, False):
        w = jaxbsw.design_for_samples(x, levels=4, family=jaxbsw.Prediction(rule), decimated=decimated)
        assert max(abs(part).max() for part in pair_for(w)[0](5 + np.sin(x / 20 + 1), w)[1:]) < 1e-8


@pytest.mark.parametrize("options", [{"length": 7}, {"decimated": False}, {"period": 1.1}], ids=str)
def test_gradients_in_the_rule_and_in_the_knots(rng, options):
    x, y, move = uneven(11), rng.normal(size=11), 1e-6 * rng.normal(size=12)

    def loss(x, width):
        levels, family = 1 if "period" in options else 2, jaxbsw.Prediction(kernel_smoother(width))
        w = jaxbsw.design_for_samples(x, levels=levels, bandwidth=2, moments=1, family=family, **options)
        return sum(jnp.sin(part).sum() for part in pair_for(w)[0](y, w))

    slopes = jax.jit(jax.grad(loss, (0, 1)))(x, 0.2)
    change = loss(x + move[:11], 0.2 + move[11]) - loss(x - move[:11], 0.2 - move[11])
    np.testing.assert_allclose(np.append(*slopes) @ move, change / 2, rtol=1e-5)


def test_a_traced_rule_on_concrete_timestamps_in_float32(rng):
    x, y = 1.7e9 + 50 * uneven(12), rng.normal(size=12)

    def coefficients(width):
        family = jaxbsw.Prediction(kernel_smoother(width))
        return jaxbsw.wavedec(y, jaxbsw.design_for_samples(x, levels=2, bandwidth=3, family=family))

    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(coefficients))(np.array([1.0, 5.0]))
        assert_all_close([part[1] for part in found], coefficients(5.0), 1e-4)


def test_it_can_be_learned_layered_and_designed_in_chunks(monkeypatch, rng):
    def make(n):
        return jaxbsw.design(uneven(n), levels=2, bandwidth=3, family=jaxbsw.Prediction(kernel_smoother(0.1)))

    w, y = make(40), rng.normal(size=40)
    assert mean_square_kappa(jaxbsw.learn(w).wavelet) < mean_square_kappa(w)
    layer = pickle.loads(pickle.dumps(jax.tree.map(lambda leaf: leaf + 0.3, jaxbsw.Layer(w))))
    with jaxbsw.kernel.disabled():
        np.testing.assert_allclose(jaxbsw.waverec(jaxbsw.wavedec(y, layer.wavelet), layer.wavelet), y, atol=1e-10)
    whole = make(900)
    monkeypatch.setattr(chunks, "ROWS", 37)
    assert_all_close(jax.tree.leaves(make(900)), jax.tree.leaves(whole), 1e-10)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda offsets, used: offsets[..., :2], r"in their shape \(\d+, 4\), but returned shape \(\d+, 2\)"),
        (lambda offsets, used: np.full(4, 0.25), r"returned shape \(4,\)"),
        (lambda offsets, used: None, "returned None"),
        (
            lambda offsets, used: np.where(offsets > 0.3, np.nan, 1),
            r"returned \[.*nan.*\] for offsets=.* must be finite",
        ),
        (lambda offsets, used: 1j * offsets, "real numbers"),
    ],
)
def test_a_bad_rule_is_explained(rule, message):
    with pytest.raises(ValueError, match=message):
        jaxbsw.design(uneven(12), family=jaxbsw.Prediction(rule))


def test_bad_arguments_are_explained():
    with pytest.raises(TypeError, match="rule must be a function"):
        jaxbsw.Prediction(4)
    with pytest.raises(ValueError, match="neighbours must be between 1 and 16"):
        jaxbsw.Prediction(lagrange, 0)
    for family in (lagrange, "prediction"):
        with pytest.raises(ValueError, match=r"or a jaxbsw\.Prediction"):
            jaxbsw.design(uneven(12), family=family)
