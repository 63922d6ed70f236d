"""`learn` with examples. Most cases have one shape, and so share one compilation."""

import functools
import pickle

import jax
import numpy as np
import optax
import pytest
from oracles import assert_all_close, uneven

import jaxbsw

pytestmark = pytest.mark.usefixtures("quick_compiles")

SIZE = 42
X = uneven(SIZE)
SMOOTH = np.stack([np.cos(k * np.pi * X) / (1 + k) for k in range(12)])


@functools.cache
def start():
    return jaxbsw.design_basis(X, levels=3)


def patterned(count, seed=0):
    """Smooth curves, of which every third sample is far noisier. A prediction should lean on the others."""
    rng = np.random.default_rng(seed)
    return rng.normal(size=(count, 12)) @ SMOOTH + rng.normal(size=(count, SIZE)) * np.where(
        np.arange(SIZE) % 3, 0.01, 0.5
    )


@functools.cache
def learned():
    return jaxbsw.learn(start(), examples=patterned(64))


def analysis(w):
    return np.concatenate(jaxbsw.wavedec(np.eye(w.size), w), axis=1).astype(float)


def condition(w):
    return np.linalg.cond(analysis(w) / np.linalg.norm(analysis(w), axis=0))


def held_out_error(w, rows):
    coeffs, functions = rows @ analysis(w), np.linalg.inv(analysis(w))
    rank = np.argsort(np.argsort(-abs(coeffs) * np.linalg.norm(functions, axis=1)))
    return np.mean(((coeffs * (rank >= w.size // 10)) @ functions) ** 2)


def assert_is_a_basis(w, like, weights=1):
    y = np.random.default_rng(0).normal(size=w.size)
    coarse, *details = jaxbsw.wavedec(y, w)
    np.testing.assert_allclose(jaxbsw.waverec([coarse, *details], w), y, atol=1e-5)
    assert max(abs(part).max() for part in jaxbsw.wavedec(np.ones(w.size), w)[1:]) < 1e-5
    missed = y - np.asarray(jaxbsw.waverec([coarse, *[None] * w.levels], w))
    assert abs((weights * missed).sum()) < 1e-4
    assert max(abs(part).max() for part in jaxbsw.updates.moment_residuals(w)) < 1e-5
    assert condition(w) < 5
    # The same plan with as many weights takes as long.
    assert jax.tree.structure(w.transform) == jax.tree.structure(like.transform)
    assert jax.tree.map(np.shape, jax.tree.leaves(w.transform)) == jax.tree.map(
        np.shape, jax.tree.leaves(like.transform)
    )


def test_it_gains_on_new_data_and_stays_a_basis():
    fit, new = learned(), patterned(500, 1)
    assert (fit.wavelet.family, fit.wavelet.order, fit.converged) == ("learned", 4, True) and fit.violation < 1e-12
    assert 1 < jaxbsw.coding_gain(new, fit.wavelet) - jaxbsw.coding_gain(new, start()) < 9
    assert 0.3 < held_out_error(fit.wavelet, new) / held_out_error(start(), new) < 1
    assert_is_a_basis(fit.wavelet, start())
    seen = patterned(64)[np.arange(64) // 4 % 4 != 1]
    assert -10 * np.log10(fit.history[0]) == pytest.approx(float(jaxbsw.coding_gain(seen, start())), abs=0.01)
    assert (np.diff(fit.history) <= 0).all()


def test_the_wavelet_goes_wherever_its_start_does(tmp_path):
    w, y = learned().wavelet, patterned(SIZE, 2)
    expected = jaxbsw.wavedec(y, w)
    later = jaxbsw.select_levels(w, 1, 3)
    for own, data in ((w, y), (later, jaxbsw.wavedec(y, jaxbsw.select_levels(w, 0, 1))[0])):
        jaxbsw.save(tmp_path / "w.npz", own)
        assert np.load(tmp_path / "w.npz")["jaxbsw_format"] == 5
        for copy in (jaxbsw.load(tmp_path / "w.npz"), pickle.loads(pickle.dumps(own)), jaxbsw.Layer(own).wavelet):
            assert (copy.family, copy.order) == ("learned", 4)
            assert_all_close(jaxbsw.wavedec(data, copy), expected[: own.levels + 1], 1e-5)
    np.testing.assert_allclose(jaxbsw.waverecn(jaxbsw.wavedecn(y, [w, start()]), [w, start()]), y, atol=1e-4)
    assert_is_a_basis(jaxbsw.learn(w, steps=5).wavelet, start())

    jaxbsw.save(tmp_path / "w.npz", w)
    again = jaxbsw.learn(jaxbsw.load(tmp_path / "w.npz"), examples=patterned(64), steps=3)
    assert again.history[0] < 0.8 * learned().history[0]


def test_the_same_examples_give_the_same_wavelet_at_any_scale_and_shape():
    for examples in (patterned(64), 2.0**-900 * patterned(64).reshape(4, 16, SIZE)):
        found = jaxbsw.learn(start(), examples=examples).wavelet
        np.testing.assert_array_equal(analysis(found), analysis(learned().wavelet))
    # This factor rounds, so the descent takes another path.
    huge = jaxbsw.learn(start(), examples=1e300 * patterned(64))
    assert huge.history[-1] == pytest.approx(learned().history[-1], rel=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"order": 2, "levels": 2, "moments": 2, "weights": np.linspace(1, 3, SIZE)},
        {"period": 1.02, "levels": 2},
    ],
    ids=["linear, weighted and decreasing", "circle"],
)
def test_other_bases(options):
    w = jaxbsw.design_basis(X if "period" in options else -X, **options)
    found = jaxbsw.learn(w, examples=patterned(64) + 1j * patterned(64, 1), steps=20).wavelet
    assert (found.family, found.order, found.period, found.moments) == ("learned", w.order, w.period, w.moments)
    np.testing.assert_array_equal(found.sites, w.sites)
    assert jaxbsw.coding_gain(patterned(500, 2), found) > 0.5 + jaxbsw.coding_gain(patterned(500, 2), w)
    assert_is_a_basis(found, w, options.get("weights", 1))


KINDS = {
    "walks": lambda rng, count: rng.normal(size=(count, SIZE)).cumsum(1),
    "noise": lambda rng, count: rng.normal(size=(count, SIZE)),
    "steps": lambda rng, count: (rng.normal(size=(count, 3, 1)) * (rng.random((count, 3, 1)) < X)).sum(1),
    "kinks": lambda rng, count: (rng.normal(size=(count, 2, 1)) * abs(X - rng.random((count, 2, 1)))).sum(1),
    "bumps": lambda rng, count: np.exp(-(((X - rng.random((count, 3, 1))) / 0.04) ** 2)).sum(1),
}


@pytest.mark.parametrize("kind", KINDS)
def test_ten_examples_do_no_harm(kind):
    new = KINDS[kind](np.random.default_rng(99), 1000)
    for seed in range(3):
        examples = KINDS[kind](np.random.default_rng(seed), 10)
        w, centred = (
            jaxbsw.learn(start(), examples=examples - examples.mean(0), steps=30).wavelet,
            new - examples.mean(0),
        )
        assert 0.8 < held_out_error(w, centred) / held_out_error(start(), centred) < 1.1


def test_a_lower_loss_is_not_taken_at_the_cost_of_sparse_signals():
    """Here the wavelet with the least held-out loss has 1.13 times the error of the start."""
    examples, new = KINDS["kinks"](np.random.default_rng(3), 32), KINDS["kinks"](np.random.default_rng(99), 1000)
    w = jaxbsw.learn(start(), examples=examples, steps=60).wavelet
    assert 0.9 < held_out_error(w, new) / held_out_error(start(), new) < 1.05


def test_copies_are_neither_held_out_against_each_other_nor_counted():
    walks = KINDS["walks"](np.random.default_rng(0), 16)
    fit = jaxbsw.learn(start(), examples=np.tile(walks, (4, 1)))
    assert fit.wavelet is start() and "comes back as it was" in fit.message
    for examples in (walks[:9], np.tile(walks[:3], (50, 1)), np.zeros((20, SIZE)), walks[0]):
        with pytest.warns(jaxbsw.DesignWarning, match="too few examples") as caught:
            fit = jaxbsw.learn(start(), examples=examples)
        assert caught[0].filename == __file__ and np.isfinite(fit.history).all()
        assert fit.wavelet is start() and not fit.converged and "too few" in fit.message


def test_dead_channels_and_data_of_low_rank(rng):
    dead = patterned(64)
    dead[:, ::5], dead[:, 10:22] = 0, 7
    for examples in (dead, rng.normal(size=(64, 2)) @ SMOOTH[7:9], rng.normal(size=(64, 1)) * np.ones(SIZE)):
        fit = jaxbsw.learn(start(), examples=examples, steps=60)
        assert np.isfinite(fit.history).all()
        assert_is_a_basis(fit.wavelet, start())


def test_steps_tolerance_callback_and_progress(capsys):
    run, seen = functools.partial(jaxbsw.learn, start(), examples=patterned(64)), []
    assert run(steps=0).wavelet is start()
    steps = len(learned().history) + 2
    assert len(run(steps=steps, tolerance=0).history) == steps + 1 > len(run(tolerance=0.1).history) + 9

    fit = run(callback=lambda *arguments: seen.append(arguments) or len(seen) == 4, progress=True)
    assert [(step, loss) for step, loss, _ in seen] == list(enumerate(fit.history))[1:]
    assert "callback after 4" in fit.message and not fit.converged and "learn" in capsys.readouterr().err
    assert_is_a_basis(seen[-1][2], start())


def test_optimisers_of_optax():
    run = functools.partial(jaxbsw.learn, start(), examples=patterned(64))
    for optimizer, steps in ((optax.adam(0.05), 100), (optax.lbfgs(), 25)):
        assert run(optimizer, steps=steps).history[-1] == pytest.approx(learned().history[-1], rel=0.1)
    with pytest.warns(RuntimeWarning, match="diverged"):
        assert run(optax.sgd(1e9)).wavelet is start()


def test_bad_input_is_explained():
    y = patterned(12)
    for w, options, message in (
        (jaxbsw.design_for_samples(X, 2), {}, "Start from jaxbsw.design_basis"),
        (jaxbsw.design(X, 2), {}, "Start from jaxbsw.design_basis"),
        (jaxbsw.design_basis(X, length=40), {}, "without padding"),
        (start(), {"objective": lambda w: 0.0}, "no objective"),
        (start(), {"kappa_weight": 1}, "no objective"),
        (start(), {"constraint": "penalty"}, "no objective"),
        (start(), {"examples": y.T}, "42 samples along their last axis.*moveaxis"),
        (start(), {"examples": y[:0]}, r"shape \(0, 42\)"),
        (start(), {"examples": np.where(y == y[3, 5], np.nan, y)}, "example 3 has nan at sample 5. Drop"),
        (start(), {"examples": np.ma.masked_equal(y, y[3, 5])}, "example 3 has nan at sample 5. Drop"),
    ):
        with pytest.raises(ValueError, match=message):
            jaxbsw.learn(w, **{"examples": y} | options)
    for traced in (
        lambda: jax.jit(lambda y: jaxbsw.learn(start(), examples=y))(y),
        lambda: jax.jit(lambda w: jaxbsw.learn(w, examples=y))(start()),
    ):
        with pytest.raises(ValueError, match="outside jit"):
            traced()
