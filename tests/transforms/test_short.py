"""Plain calls on short series take a way of their own, which must give what the usual one gives."""

import pickle
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_all_close, cpu_mesh, needs_kernel, pair_for, uneven

import jaxbsw
from jaxbsw._transforms import short

pytestmark = [needs_kernel, pytest.mark.usefixtures("quick_compiles", "on_cpu")]


def used(seed=0, **options):
    """A wavelet that remembers both directions for one series."""
    w = jaxbsw.design_for_samples(uneven(203, seed), levels=3, **options)
    (forward, inverse), y = pair_for(w), jnp.sin(jnp.arange(203.0))
    inverse(forward(y, w), w)
    assert len(vars(w)["calls"]) == 4
    return w, y


@pytest.mark.parametrize("options", [{}, {"order": 2}, {"period": 1.1}, {"decimated": False}, {"length": 150}], ids=str)
def test_it_equals_the_usual_way_to_the_bit(rng, options):
    for seed in range(2):  # wavelets of one shape share a compiled function and a schedule, but no weights
        w, y = used(seed, **options)
        (forward, inverse), usual = pair_for(w), jax.tree.map(lambda leaf: leaf, w)
        for data in (y, np.asarray(y), rng.normal(size=(5, 203)).astype("float32")) * 2:
            coeffs = forward(data, usual)
            assert_all_close([*forward(data, w), inverse(coeffs, w)], [*coeffs, inverse(coeffs, usual)], 0)
        assert "calls" not in vars(usual)


def test_a_remembered_call_does_not_answer_for_another():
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
    first, second = (jaxbsw.design_for_samples(uneven(50), levels=2) for _ in range(2))
    with jax.set_mesh(mesh):
        jaxbsw.wavedec(y, first)
    jax.jit(lambda: jaxbsw.wavedec(y, second))()
    for w in (first, second):
        for device in jax.devices("cpu")[:2]:
            assert jaxbsw.wavedec(jax.device_put(y, device), w)[0].devices() == {device}


def test_a_wavelet_remembers_only_so_many_shapes():
    w = jaxbsw.design(uneven(9), 2, levels=1)
    for rows in range(1, 20):
        jaxbsw.wavedec(np.ones((rows, 9), "float32"), w)
    assert 0 < len(vars(w)["calls"]) <= 16


def test_arrays_without_an_abstract_value_are_described_by_shape_and_dtype():
    array = SimpleNamespace(shape=(3,), dtype=np.float32)
    assert short._describer(array)(array) == ((3,), np.float32)
    described = short._describer(jnp.ones(3))
    assert described(jnp.ones(3)) == described(jnp.zeros(3)) != described(jnp.ones(4))
