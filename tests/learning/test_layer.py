"""A wavelet within a model: as a `Layer`, and bare with leaves that an optimiser has changed."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracles import (
    assert_all_close,
    assert_inverts,
    assert_within_rounding,
    bursts,
    largest_moment,
    needs_kernel,
    pair_for,
    refinement,
    round_trip,
    sensitivity,
    tight_bursts,
    uneven,
)

import jaxbsw

pytestmark = pytest.mark.usefixtures("quick_compiles")

X = uneven(24)
KINDS = {
    "samples": lambda: jaxbsw.design_for_samples(X, levels=2),
    "basis": lambda: jaxbsw.design_basis(X, levels=2),
    "coefficients": lambda: jaxbsw.design(X, 3, levels=2, bandwidth=4),
    "non-decimated": lambda: jaxbsw.design_for_samples(X, 2, levels=2, bandwidth=3, decimated=False),
    "balanced": lambda: jaxbsw.design(X, 2, levels=1, balance=2),
    "padded": lambda: jaxbsw.design_for_samples(X, 2, levels=1, length=20),
    "interpolating": lambda: jaxbsw.design_for_samples(X, levels=1, family="interpolating"),
    "custom": lambda: jaxbsw.design_from_refinement(X, [refinement(X, 3).round(13)]),
    "no moments": lambda: jaxbsw.design(X, 1, levels=2, moments=0),
    "nothing free": lambda: jaxbsw.design(X, 2, levels=1, update="moments"),
    "multiplied out": lambda: jaxbsw.design(bursts(12), levels=2, bandwidth=8),
}


def noise_for(w):
    return np.array(w.transform.mask(jax.random.normal(jax.random.key(0), (3, w.size))))


def coarse_of(y, layer):
    w = layer.wavelet
    return pair_for(w)[0](y, w)[0]


def trained(model, loss, optimizer, steps=20):
    @jax.jit
    def step(model, state):
        changes, state = optimizer.update(jax.grad(loss)(model), state, model)
        return optax.apply_updates(model, changes), state

    state = optimizer.init(model)
    for _ in range(steps):
        model, state = step(model, state)
    return model


@pytest.mark.parametrize("kind", KINDS)
def test_training_keeps_it_a_wavelet(kind, tmp_path):
    w = KINDS[kind]()
    start, y = jaxbsw.Layer(w), noise_for(w)
    np.testing.assert_allclose(coarse_of(y, start), pair_for(w)[0](y, w)[0], atol=1e-4)

    def loss(layer):
        return (coarse_of(y, layer) ** 2).sum()

    layer = trained(start, loss, optax.adamw(0.01))
    assert (loss(layer) < 0.95 * loss(start)) == (kind != "nothing free")
    assert_inverts(layer.wavelet, y, 2e-3 if kind == "multiplied out" else 1e-5)
    traced = jax.jit(lambda layer: round_trip(y, layer.wavelet))(layer)
    assert_within_rounding(traced, y, sensitivity(round_trip, layer.wavelet, y))
    if kind in ("coefficients", "balanced", "custom", "multiplied out"):
        assert largest_moment(layer.wavelet) < 1e-10

    jaxbsw.save(tmp_path / "w.npz", layer.wavelet)
    np.testing.assert_allclose(pair_for(w)[0](y, jaxbsw.load(tmp_path / "w.npz"))[0], coarse_of(y, layer), atol=1e-4)
    np.testing.assert_array_equal(coarse_of(y, pickle.loads(pickle.dumps(layer))), coarse_of(y, layer))


def test_on_bursts_a_compiled_layer_keeps_the_digits_of_its_balance(tmp_path):
    w = jaxbsw.design_for_samples(bursts(20), levels=2, balance=True)
    y, layer = noise_for(w), jaxbsw.Layer(w)
    assert abs(jax.jit(lambda layer: round_trip(y, layer.wavelet))(layer) - y).max() < 1e-4
    jaxbsw.save(tmp_path / "w.npz", jax.jit(lambda layer: layer.wavelet)(jax.tree.map(jnp.cos, layer)))


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_leaves_of_any_value_and_precision_keep_the_moments(rng, dtype):
    layer = jaxbsw.Layer(KINDS["coefficients"]())
    w = jax.tree.map(lambda leaf: jnp.asarray(10 * rng.normal(size=leaf.shape), dtype), layer).wavelet
    assert w.dtype == np.float32
    assert largest_moment(w) < 1e-10
    np.testing.assert_allclose(round_trip(noise_for(w), w), noise_for(w), atol=1e-2)


def test_a_fixed_layer_has_nothing_to_move():
    w = KINDS["samples"]()
    model, y = {"layer": jaxbsw.Layer(w, train=False), "gain": jnp.ones(())}, noise_for(w)
    model = trained(model, lambda m: (m["gain"] * coarse_of(y, m["layer"]) ** 2).sum(), optax.adamw(0.1))
    assert jax.tree.leaves(model) == [model["gain"]]
    assert model["gain"] < 0
    assert_all_close(jaxbsw.wavedec(y, model["layer"].wavelet), jaxbsw.wavedec(y, w), 0)


@pytest.mark.parametrize("train", [True, False])
def test_equal_designs_share_a_compilation_and_others_do_not(train):
    traces = []
    function = jax.jit(lambda layer: traces.append(None) or coarse_of(np.arange(24.0), layer))
    first, again, other = (jaxbsw.Layer(jaxbsw.design_for_samples(x, 2, levels=1), train) for x in (X, X, X**2))
    for layer in (first, again, pickle.loads(pickle.dumps(first)), jax.tree.map(jnp.cos, first)):
        function(layer)
    assert len(traces) == 1
    np.testing.assert_allclose(function(other), coarse_of(np.arange(24.0), other), atol=1e-5)


def test_orbax_restores_layers_and_bare_wavelets(tmp_path):
    import orbax.checkpoint

    wavelets = {kind.replace(" ", "_"): make() for kind, make in KINDS.items()}
    fresh = {"bare": wavelets, "layers": {kind: jaxbsw.Layer(w) for kind, w in wavelets.items()}}
    fresh["fixed"] = jaxbsw.Layer(wavelets["samples"], train=False)
    model = fresh | {"layers": jax.tree.map(lambda leaf: leaf + 0.1, fresh["layers"])}
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "model", model)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "model", fresh)
    assert jax.tree.structure(restored) == jax.tree.structure(model)
    assert_all_close(jax.tree.leaves(restored), jax.tree.leaves(model), 0)
    for w in restored["bare"].values():
        jaxbsw.save(tmp_path / "w.npz", w)


def test_an_ensemble_is_read_under_vmap():
    layer, y = jaxbsw.Layer(KINDS["balanced"]()), np.arange(24.0) % 5
    both = jax.tree.map(lambda leaf: jnp.stack([leaf + 1, leaf]), layer)
    np.testing.assert_allclose(jax.vmap(coarse_of, (None, 0))(y, both)[1], coarse_of(y, layer), atol=1e-5)
    with pytest.raises(ValueError, match=r"under jax\.vmap"):
        coarse_of(y, both)


def test_bad_input_is_explained():
    w = KINDS["balanced"]()
    with pytest.raises(ValueError, match=r"concrete wavelet.*parametrize"):
        jax.jit(jaxbsw.Layer)(w)
    with pytest.raises(ValueError, match="train must be"):
        jaxbsw.Layer(w, train="no")
    with pytest.raises(TypeError, match=r"a Layer.*\.wavelet"):
        jaxbsw.wavedec(X, jaxbsw.Layer(w))


@pytest.mark.parametrize("optimizer", [optax.adam(1e-2), optax.chain(optax.scale(0), optax.adamw(1e-2))])
def test_a_bare_wavelet_that_was_trained_is_refused_where_its_changes_would_be_lost(optimizer, tmp_path):
    w = jaxbsw.design_for_samples(np.arange(64.0) ** 1.1, 2, levels=2)
    y = noise_for(w)
    w = trained(w, lambda w: sum((part**2).sum() for part in jaxbsw.wavedec(y, w)[1:]), optimizer)
    np.testing.assert_allclose(round_trip(y, w), jax.jit(round_trip)(y, w), atol=1e-5)
    for use in (
        jaxbsw.learn,
        jaxbsw.parametrize,
        jaxbsw.Layer,
        jaxbsw.matrices,
        lambda w: jaxbsw.save(tmp_path / "w", w),
    ):
        with pytest.raises(ValueError, match=r"leaves were changed.*jaxbsw\.Layer"):
            use(w)
    assert not list(tmp_path.iterdir())


def test_a_rebuild_whose_leaves_were_changed_is_refused():
    parameters, rebuild = jaxbsw.parametrize(KINDS["samples"]())
    assert jax.tree.map(jnp.copy, rebuild)(parameters).size == 24
    for change in (lambda leaf: 0.99 * leaf, lambda leaf: leaf.astype(jnp.bfloat16)):
        with pytest.raises(ValueError, match=r"jaxbsw\.Layer"):
            jax.tree.map(change, rebuild)(parameters)


@pytest.mark.parametrize("kind", ["samples", "non-decimated", "balanced", "padded"])
def test_a_change_in_any_one_leaf_is_refused_or_saved(kind, tmp_path):
    def answers(w):
        coeffs = pair_for(w)[0](y, w)
        return [*coeffs, pair_for(w)[1](coeffs, w), jaxbsw.variance_propagation(w), w.knots]

    (leaves, structure), y, refused = jax.tree.flatten(KINDS[kind]()), noise_for(KINDS[kind]()), 0
    for i, leaf in enumerate(leaves):
        w = structure.unflatten([*leaves[:i], 1.01 * np.asarray(leaf), *leaves[i + 1 :]])
        try:
            jaxbsw.save(tmp_path / "w.npz", w)
        except ValueError as error:
            refused += "Layer" in str(error)
        else:
            assert_all_close(answers(jaxbsw.load(tmp_path / "w.npz")), answers(w), 1e-4)
    assert refused > len(leaves) / 2


@pytest.mark.filterwarnings("ignore::jaxbsw.DesignWarning")
@pytest.mark.parametrize("balance", [0, 4])
def test_wavelets_that_only_passed_through_jit_are_not_refused(dtype, rng, balance, tmp_path):
    x = tight_bursts(rng, 12)
    concrete = jaxbsw.design_for_samples(x, levels=2, balance=balance)
    traced = jax.jit(lambda x: jaxbsw.design(x, 2, levels=2, bandwidth=3, balance=balance))(x)
    for w in (jax.jit(lambda w: w)(concrete), traced):
        jaxbsw.save(tmp_path / "w.npz", w)
        kappas = map(jaxbsw.variance_propagation, (w, jaxbsw.load(tmp_path / "w.npz")))
        assert np.isfinite(list(kappas)).all()


@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
def test_half_precision(half):
    w, stationary = KINDS["samples"](), KINDS["non-decimated"]()
    y = jnp.asarray(noise_for(w), half)
    image = jnp.tile(y, (8, 1))
    for forward, inverse, data, own in [
        (jaxbsw.wavedec, jaxbsw.waverec, y, w),
        (jaxbsw.swt, jaxbsw.iswt, y, stationary),
        (jaxbsw.wavedecn, jaxbsw.waverecn, image, [w, w]),
    ]:
        single, narrow = forward(data, own), forward(data, own, dtype=half)
        rounding = sensitivity(forward, own, data)
        for a, b, of_sums in zip(jax.tree.leaves(single), jax.tree.leaves(narrow), rounding, strict=True):
            assert (a.dtype, b.dtype) == (np.float32, half)
            once = float(jnp.finfo(half).eps) / 2  # it is rounded once, at the end
            np.testing.assert_allclose(b.astype("float32"), a, rtol=once, atol=5 * of_sums)
        assert inverse(narrow, own).dtype == np.float32
        np.testing.assert_allclose(
            inverse(single, own, dtype=half).astype("float32"), data.astype("float32"), atol=1e-4
        )
    carry = jax.lax.scan(lambda y, _: (jaxbsw.waverec(jaxbsw.wavedec(y, w), w, dtype=y.dtype), None), y, length=2)[0]
    assert carry.dtype == half
    for call in (jaxbsw.wavedec, jax.jit(jaxbsw.wavedec)):
        with pytest.raises(ValueError, match=r"was cast to.*Layer.*dtype="):
            call(y, jax.tree.map(lambda leaf: leaf.astype(half), w))


def test_a_wider_dtype_widens_the_sums_and_a_wrong_one_is_refused(x64):
    w = KINDS["samples"]()
    y = noise_for(w).astype("float32")
    assert_all_close(jaxbsw.wavedec(y, w, dtype=float), jaxbsw.wavedec(y.astype(float), w), 1e-13)
    for data, dtype, message in [
        (y, int, "float or complex"),
        (y, "soft", "float or complex"),
        (1j * y, float, "imagin"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxbsw.wavedec(data, w, dtype=dtype)


@needs_kernel
@pytest.mark.parametrize("order", [1, 2, 3, 4, 6])
def test_on_even_grids_the_parameters_mean_the_same_without_the_kernel(order):
    def updates(make, n, options):
        layer = jaxbsw.Layer(make(np.linspace(0, 1, n), order, levels=2, **options))
        return [u.toarray() for u in jaxbsw.matrices(jax.tree.map(lambda leaf: leaf + 0.3, layer).wavelet).update]

    rng = np.random.default_rng(order)
    for n in range(30, 42):
        make = [jaxbsw.design, jaxbsw.design_for_samples][rng.integers(2)]
        options = {"bandwidth": int(rng.choice([4, 4, 5, 6])), "moments": int(rng.choice([2, 2, 3]))}
        options["period"] = [None, None, n / (n - 1)][rng.integers(3)]
        expected = updates(make, n, options)
        with jaxbsw.kernel.disabled():
            assert_all_close(updates(make, n, options), expected, 1e-4)
