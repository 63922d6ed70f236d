"""Plain calls on short series take a way of their own, which must give what the usual one gives."""

import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_all_close, assert_within_rounding, cpu_mesh, needs_kernel, pair_for, sensitivity, uneven

import jaxbsw
from jaxbsw._engine.plans import primitive
from jaxbsw._transforms import short

pytestmark = [needs_kernel, pytest.mark.usefixtures("quick_compiles", "on_cpu")]


def used(seed=0, **options):
    """A wavelet whose weights are packed for both directions."""
    w = jaxbsw.design_for_samples(uneven(203, seed), levels=3, **options)
    (forward, inverse), y = pair_for(w), jnp.sin(jnp.arange(203.0))
    inverse(forward(y, w), w)
    assert sum(bool(known.get(w.transform)) for known in short._PACKED.values()) == 2
    return w, y


@pytest.mark.parametrize("options", [{}, {"order": 2}, {"period": 1.1}, {"decimated": False}, {"length": 150}], ids=str)
def test_it_equals_the_usual_way_to_the_bit(rng, options):
    for seed in range(2):  # wavelets of one shape share a compiled function and a schedule, but no weights
        w, y = used(seed, **options)
        (forward, inverse), usual = pair_for(w), jax.tree.map(lambda leaf: leaf, w)
        for data in (y, np.asarray(y), rng.normal(size=(5, 203)).astype("float32")) * 2:
            coeffs = forward(data, usual)
            assert_all_close([*forward(data, w), inverse(coeffs, w)], [*coeffs, inverse(coeffs, usual)], 0)
        assert not any(known.get(usual.transform) for known in short._PACKED.values())


@pytest.mark.parametrize(
    "rows, size, options, expected",
    [(150, 2**14, {}, "tiles"), (70, 2**14, {"levels": 9, "decimated": False}, "passes"), (4, 2**14, {}, "whole")],
)
def test_a_large_batch_takes_it_too_in_tiles_or_passes(monkeypatch, rng, rows, size, options, expected):
    """The larger ones are shared between threads, which fetch their rows ahead."""
    chosen, choose = [], primitive.tiles_of_one_pass
    monkeypatch.setattr(primitive, "tiles_of_one_pass", lambda *given: chosen.append(choose(*given)) or chosen[-1])
    w = jaxbsw.design_for_samples(np.cumsum(rng.uniform(0.2, 1.8, size)), order=2, **{"levels": 4} | options)
    (forward, inverse), y = pair_for(w), rng.standard_normal((rows, size), np.float32)
    coeffs = forward(y, w)
    assert {None: "passes", 1: "whole"}.get(chosen[0], "tiles") == expected
    with jaxbsw.kernel.disabled():
        assert_all_close(coeffs, jax.device_get(w.transform).decompose(y), 1e-4)
    np.testing.assert_allclose(inverse(coeffs, w), y, atol=1e-4)


def test_it_follows_the_device_of_the_data(monkeypatch):
    """As on a machine whose default is a GPU."""
    w, y = used()
    committed = jax.device_put(y, jax.devices("cpu")[1])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for default, served in ((None, False), ("cpu", True), (jax.devices("cpu")[0], True)):
        with jax.default_device(default):
            found = [bool(short.short_call("wavedec", [data], w, -1)) for data in (y, np.asarray(y), committed)]
        assert found == [served, served, True]


def test_it_answers_for_no_other_call():
    w, y = used()
    coeffs = jaxbsw.wavedec(y, w)
    for wrong in (
        lambda: jaxbsw.wavedec(y[1:], w),
        lambda: jaxbsw.wavedec(y, w, 1),
        lambda: jaxbsw.swt(y, w),
        lambda: jaxbsw.waverec(coeffs[::-1], w),
        lambda: jaxbsw.waverec(coeffs[:-1], w),
        lambda: jaxbsw.wavedec(np.ma.masked_less(y, 0), w),
    ):
        with pytest.raises(ValueError):
            wrong()
    assert jaxbsw.wavedec(y, w, dtype="bfloat16")[0].dtype == jnp.bfloat16
    assert jaxbsw.wavedec(1j * y, w)[0].dtype == jnp.complex64
    assert jaxbsw.mra(y, w)[0].shape == y.shape
    np.testing.assert_allclose(jaxbsw.waverec([*coeffs[:-1], None], w), y - coeffs[-1], atol=1e-5)
    square = jnp.outer(y, y**2)
    assert_all_close([part.T for part in jaxbsw.wavedec(square.T, w)], jaxbsw.wavedec(square, w, 0), 1e-4)


def test_it_serves_wherever_a_concrete_call_may_stand():
    w, y = used()
    expected = jaxbsw.wavedec(y, w)[0]

    def scaled(factor):
        return factor * jaxbsw.wavedec(y, w)[0]

    found = [jax.jit(scaled)(1.0), jax.jacrev(jax.jit(scaled))(1.0), jax.vmap(jax.jit(scaled))(jnp.ones(2))[0]]
    for mode in (jaxbsw.kernel.disabled, jax.disable_jit):
        with mode():
            found.append(scaled(1.0))
    found.append(jaxbsw.wavedec(y, pickle.loads(pickle.dumps(w)))[0])
    for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
        sharded = jax.device_put(jnp.stack([y] * 4), jax.NamedSharding(cpu_mesh(4, "series", kind), jax.P("series")))
        coarse = jaxbsw.wavedec(sharded, w)[0]
        assert coarse.sharding.spec[0] == "series"
        found.append(np.asarray(coarse)[3])
    assert_all_close(found, [expected] * len(found), 1e-4)


def test_a_first_call_within_a_mesh_or_a_trace_leaves_nothing_of_it():
    y, mesh = np.ones(50, "float32"), cpu_mesh(4, "series", jax.sharding.AxisType.Explicit)
    wavelets = [jaxbsw.design_for_samples(uneven(50), levels=2) for _ in range(3)]
    with jax.set_mesh(mesh):
        jaxbsw.wavedec(y, wavelets[0])
    jax.jit(lambda: jaxbsw.wavedec(y, wavelets[1]))()

    def on_each_device(scale):
        wavelets.append(jaxbsw.design_for_samples(uneven(50), levels=2))
        return scale * jaxbsw.wavedec(y, wavelets[2])[0][0]

    series = jax.P("series")
    scales = jax.device_put(np.ones(4, "float32"), jax.NamedSharding(mesh, series))
    jax.shard_map(on_each_device, mesh=mesh, in_specs=series, out_specs=series)(scales)
    rounding = sensitivity(jaxbsw.wavedec, wavelets[0], y)
    for w in wavelets:
        for device in jax.devices("cpu")[:2]:
            coarse = jaxbsw.wavedec(jax.device_put(y, device), w)[0]
            assert coarse.devices() == {device}
            assert_within_rounding(coarse, 1, rounding[:1])


def test_a_call_leaves_nothing_on_the_wavelet_and_does_not_keep_it_alive():
    layer = jaxbsw.Layer(jaxbsw.design_for_samples(uneven(40), levels=2))
    w = jax.tree.map(lambda leaf: np.nan * leaf, layer).wavelet
    before = pickle.dumps(w)
    assert np.isnan(jaxbsw.wavedec(jnp.ones(40), w)[0]).all()
    assert w.transform in short._PACKED["wavedec"] and pickle.dumps(w) == before
    transform = weakref.ref(w.transform)
    del w
    gc.collect()
    assert transform() is None


@pytest.mark.parametrize("options", [{"order": 1, "update": "none"}, {"order": 2, "moments": 0, "update": "moments"}])
def test_the_smallest_wavelets(options):
    w = jaxbsw.design(uneven(5), levels=1, **options)
    y = jnp.arange(1.0, w.size + 1)
    assert_all_close(jaxbsw.wavedec(y, w), jax.jit(jaxbsw.wavedec)(y, w), 0)
    np.testing.assert_allclose(jaxbsw.waverec(jaxbsw.wavedec(y, w), w), y, atol=1e-5)
