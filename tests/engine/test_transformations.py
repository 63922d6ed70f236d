"""JAX's transformations, alone and in pairs: the kernel against pure JAX, and both against plain array code."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from oracles import assert_all_close, cpu_mesh, needs_kernel, uneven

import jaxbsw
from jaxbsw._engine.plans import planner, pure

pytestmark = pytest.mark.usefixtures("quick_compiles", "on_cpu")


# Each turns a function of data and a wavelet into another, whose result has the shape of the data.
def twice(tree):
    return jax.tree.map(lambda leaf: jnp.stack([leaf, 0.9 * leaf]), tree)


def folded(gradient):
    return sum(jnp.sin(leaf).sum() for leaf in jax.tree.leaves(gradient))


def grad(f):
    def gradients(y, w):
        in_data, in_wavelet = jax.grad(lambda y, w: jnp.sin(f(y, w)).sum(), (0, 1))(y, w)
        return in_data + folded(in_wavelet.transform)

    return gradients


def jvp(f):
    return lambda y, w: jax.jvp(f, (y, w), jax.tree.map(jnp.cos, (y, w)))[1]


def vmap_data(f):
    return lambda y, w: jax.vmap(f, (1, None))(jnp.stack([y, y**2], axis=1), w).sum(0)


def vmap_wavelets(f):
    return lambda y, w: jax.vmap(f, (None, 0))(y, twice(w)).prod(0)


def scan(f):
    return lambda y, w: jax.lax.scan(lambda y, _: (jax.checkpoint(f)(y, w), None), y, length=2)[0]


def shard_map(f):
    def mapped(y, w):
        if jax.sharding.get_abstract_mesh().manual_axes:
            return f(y, w)
        mesh = cpu_mesh(2, "rows", AxisType.Auto)
        return jax.shard_map(f, mesh=mesh, in_specs=(jax.P("rows"), jax.P()), out_specs=jax.P("rows"))(y, w)

    return mapped


TRANSFORMATIONS = [grad, jvp, vmap_data, vmap_wavelets, scan, shard_map]
PAIRS = [pair for pair in itertools.product(TRANSFORMATIONS, repeat=2) if pair != (shard_map, shard_map)]


def shrunk(y, w):
    forward, inverse = (jaxbsw.wavedec, jaxbsw.waverec) if w.decimated else (jaxbsw.swt, jaxbsw.iswt)
    return inverse([jnp.tanh(part) for part in forward(y, w)], w)


@needs_kernel
@pytest.mark.parametrize("number", range(len(PAIRS)), ids=[f"{a.__name__}-{b.__name__}" for a, b in PAIRS])
def test_pairs_on_the_kernel_equal_pure_jax(x64, rng, number):
    (outer, inner), y = PAIRS[number], rng.normal(size=(2, 9))
    w = jaxbsw.design(uneven(9), 2, levels=1, bandwidth=2, moments=1, decimated=number % 4 > 0)
    function = jax.jit(outer(inner(shrunk)))
    native = function.lower(y, w)
    with jaxbsw.kernel.disabled():
        plain = function.lower(y, w)
    assert ["jaxbsw_kernel" in program.as_text() for program in (native, plain)] == [True, False]
    np.testing.assert_allclose(native.compile()(y, w), plain.compile()(y, w), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (grad(shrunk), {"order": 4, "levels": 2, "width": 5}),
        (grad(shrunk), {"order": 3, "levels": 2, "width": 3, "decimated": False, "length": 9}),
        (shard_map(grad(shrunk)), {"order": 2, "levels": 1, "balance": 2}),
        (grad(shard_map(shrunk)), {"order": 2, "levels": 1}),
        (jvp(grad(shrunk)), {"order": 2, "levels": 1}),
        (grad(grad(shrunk)), {"order": 2, "levels": 1}),
        (vmap_data(grad(vmap_wavelets(shrunk))), {"order": 2, "levels": 1}),
    ],
)
def test_our_rules_equal_those_that_jax_finds(x64, monkeypatch, rng, function, options):
    w, y = jaxbsw.design_for_samples(uneven(11), bandwidth=2, moments=1, **options), rng.normal(size=(2, 11))
    found = jax.jit(function)(y, w)
    jax.clear_caches()
    monkeypatch.setattr(planner, "bind", pure.evaluate)
    expected = jax.jit(function)(y, w)
    jax.clear_caches()
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


def test_complex_data_has_real_gradients_in_the_update(x64, rng):
    parameters, rebuild = jaxbsw.parametrize(jaxbsw.design(uneven(12), 2, levels=2, bandwidth=3))
    y = rng.normal(size=(3, 12, 2)) @ [1, 1j]

    def loss(amount):
        return abs(jaxbsw.wavedec(y, rebuild([part + amount for part in parameters]))[0] ** 3).sum()

    np.testing.assert_allclose(jax.grad(loss)(0.1), (loss(0.1 + 1e-6) - loss(0.1 - 1e-6)) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("rows", [0, 67])
def test_gradients_add_up_over_threads_and_repeat_to_the_bit(rng, rows):
    w = jaxbsw.design(uneven(4000), 2, levels=2, bandwidth=3)
    y = rng.normal(size=(rows, 4000)).astype("float32")
    gradient = jax.jit(jax.grad(lambda w: (jaxbsw.wavedec(y, w)[0] ** 2).sum()))
    found = jax.tree.leaves(gradient(w).transform)
    assert_all_close(found, jax.tree.leaves(gradient(w).transform), 0)
    with jaxbsw.kernel.disabled():
        assert_all_close(found, jax.tree.leaves(gradient(w).transform), 1e-3)


@pytest.mark.parametrize("devices", [1, 4])
def test_explicit_axes_with_gradients_and_unsharded_parts(rng, devices):
    w, y = jaxbsw.design(uneven(12), 2, levels=1, bandwidth=3), rng.normal(size=(4, 12)).astype("float32")

    def loss(y, w):
        coarse, details = jax.vmap(jaxbsw.wavedec, (0, None))(y, w)
        return (jaxbsw.waverec([jnp.ones(coarse.shape), details], w) ** 2).sum() + (coarse**2).sum()

    gradient = jax.jit(jax.grad(loss, (0, 1)))
    expected = gradient(y, w)
    with jax.set_mesh(cpu_mesh(devices, "rows", AxisType.Explicit)):
        found = gradient(jax.device_put(y, jax.P("rows")), w)
        with pytest.raises(ValueError, match="keep each series whole"):
            jaxbsw.wavedec(jax.device_put(y, jax.P(None, "rows")), w)
    assert_all_close(jax.tree.leaves(found), jax.tree.leaves(expected), 1e-4)


def test_a_transpose_in_both_arguments_is_refused():
    w, y = jaxbsw.design(uneven(9), 2, levels=1), jnp.ones(9)
    with pytest.raises(ValueError, match=r"jax\.vjp"):
        jax.linear_transpose(jaxbsw.wavedec, y, w)(jaxbsw.wavedec(y, w))
