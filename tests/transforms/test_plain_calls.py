"""Calls on concrete data: inside JAX's transformations and modes, and on NumPy arrays that the caller then changes."""

import contextlib
import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from oracles import assert_all_close, bursts, cpu_mesh, uneven

import jaxbsw

SIGNS = np.array([-1.0, 1.0], "float32")


def branch(f, s):
    return lax.cond(s > 0, lambda: s * f(), lambda: 0.0)


def root(f, s):
    def solve(residual, guess):
        return guess - residual(guess) / jax.grad(residual)(guess)

    return lax.custom_root(lambda t: t * f() - s, 0.0, solve, lambda linear, b: b / linear(1.0))


def over_devices(f):
    mesh, spec = cpu_mesh(2, "series", jax.sharding.AxisType.Auto), jax.P("series")
    return jax.shard_map(lambda s: s * f(), mesh=mesh, in_specs=spec, out_specs=spec)


# Each takes a function without arguments, whose value is a constant.
CONSTRUCTS = {
    "cond": lambda f: jax.vmap(lambda s: branch(f, s))(SIGNS),
    "cond, twice mapped": lambda f: jax.vmap(jax.vmap(lambda s: branch(f, s)))(np.outer(SIGNS, SIGNS)),
    "grad of mapped cond": lambda f: jax.grad(lambda s: jax.vmap(lambda s: branch(f, s))(s).sum())(SIGNS),
    "switch": lambda f: jax.vmap(lambda i: lax.switch(i, [f, lambda: 2 * f()]))(np.arange(2)),
    "piecewise": lambda f: jnp.piecewise(SIGNS, [SIGNS > 0], [lambda s: s * f(), 0.0]),
    "custom_root": lambda f: jax.grad(lambda s: root(f, s))(2.0),
    "linear solve": lambda f: jax.grad(lambda b: jax.scipy.sparse.linalg.cg(lambda v: v * f() ** 2, b)[0].sum())(SIGNS),
    "while": lambda f: jax.vmap(lambda s: lax.while_loop(lambda t: t < f() ** 2, lambda t: t + f() ** 2, s))(SIGNS),
    "scan": lambda f: jax.grad(lambda s: lax.scan(lambda c, t: (c * t * f(), None), s, SIGNS)[0])(1.0),
    "fori_loop": lambda f: jax.jacfwd(lambda s: lax.fori_loop(0, 2, lambda i, c: c * f(), s))(1.0),
    "map": lambda f: lax.map(lambda s: branch(f, s), SIGNS, batch_size=2),
    "checkpoint": lambda f: jax.hessian(jax.checkpoint(lambda s: s**2 * f()))(1.0),
    "shard_map": lambda f: over_devices(f)(SIGNS),
    "grad of shard_map": lambda f: jax.jit(jax.grad(lambda s: over_devices(f)(s).sum()))(SIGNS),
}


@pytest.mark.usefixtures("quick_compiles", "on_cpu")
@pytest.mark.parametrize("kernel", [contextlib.nullcontext, jaxbsw.kernel.disabled], ids=["kernel", "no kernel"])
@pytest.mark.parametrize("name", CONSTRUCTS)
def test_a_plain_call_is_a_constant_inside_a_transformation(name, kernel):
    """The data is positive, so the constant is a sum in which nothing cancels, and is right to a few roundings."""
    w, y = jaxbsw.design_for_samples(uneven(12), 2, levels=1, bandwidth=2), (2 + jnp.sin(jnp.arange(12.0))) / 8
    coeffs = jax.jit(jaxbsw.wavedec)(y, w)

    def plain():
        return jaxbsw.wavedec(y, w)[0].sum() + jaxbsw.waverec(coeffs, w)[1]

    expected = CONSTRUCTS[name](lambda: coeffs[0].sum() + y[1])
    with kernel():
        np.testing.assert_allclose(CONSTRUCTS[name](plain), expected, rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(jaxbsw.wavedec(y, w)[0], coeffs[0], atol=1e-6)


@pytest.mark.usefixtures("quick_compiles", "on_cpu")
def test_a_plain_call_can_be_transformed_after_it_was_traced():
    """`closure_convert` and `make_jaxpr` make arguments of the constants, and those then have derivatives."""
    w, y = jaxbsw.design_for_samples(uneven(12), 2, levels=1, bandwidth=2), jnp.sin(jnp.arange(12.0))
    traced = jax.make_jaxpr(lambda: jaxbsw.wavedec(y, w)[0].sum())()

    def total(constants):
        return jax.core.eval_jaxpr(traced.jaxpr, constants)[0]

    constants = traced.consts
    for gradient, (i, constant) in zip(jax.grad(total)(constants), enumerate(constants), strict=True):
        more, less = (total([*constants[:i], factor * constant, *constants[i + 1 :]]) for factor in (1.01, 0.99))
        np.testing.assert_allclose(jnp.vdot(gradient, constant), (more - less) / 0.02, rtol=2e-3, atol=1e-4)
    doubled = [jnp.stack([constant, constant], -1) for constant in constants]
    np.testing.assert_allclose(jax.vmap(total, -1)(doubled), total(constants), rtol=1e-5)


ON_DEVICE = {
    "threshold": lambda y, value, w: jaxbsw.threshold(y, value),
    "orthogonal_projection": lambda y, value, w: jaxbsw.orthogonal_projection(y, w),
    "wavedec": lambda y, value, w: jaxbsw.wavedec(y, w)[0],
    "waverec": lambda y, value, w: jaxbsw.waverec(jaxbsw.wavedec(y, w), w),
    "mra": lambda y, value, w: jaxbsw.mra(y, w)[0],
    "waverecn": lambda y, value, w: jaxbsw.waverecn(jaxbsw.wavedecn(y, [w]), [w]),
}


@pytest.mark.usefixtures("quick_compiles", "on_cpu")
@pytest.mark.parametrize("name", ON_DEVICE)
def test_jax_arrays_stay_on_their_device(rng, name):
    w, y = jaxbsw.design_for_samples(uneven(12), 2, levels=1, bandwidth=2), rng.normal(size=12).astype("float32")
    call, other, arguments = ON_DEVICE[name], jax.devices("cpu")[1], (jnp.asarray(y), jnp.float32(0.5), w)
    with jax.transfer_guard("disallow"):
        found = call(*arguments)
    moved = call(jax.device_put(y, other), *arguments[1:])
    assert moved.devices() == {other} and not found.committed
    assert_all_close([found, moved], [call(y, 0.5, w)] * 2, 1e-6)


@pytest.mark.usefixtures("quick_compiles", "on_cpu")
def test_a_threshold_on_a_device_is_still_checked_and_may_lie_on_another():
    first, second = jax.devices("cpu")[:2]
    found = jaxbsw.threshold(jax.device_put(3 * SIGNS, first), jax.device_put(1, second))
    assert found.tolist() == [-2, 2] and found.devices() == {first}
    for value, cause in ((-1.0, "negative"), (np.nan, "NaN"), (1j, "real")):
        with pytest.raises(ValueError, match=cause):
            jaxbsw.threshold(SIGNS, jnp.asarray(value))


@pytest.mark.usefixtures("quick_compiles", "on_cpu")
@pytest.mark.filterwarnings("ignore::jaxbsw.DesignWarning")
def test_a_projection_on_the_device_keeps_its_digits_and_is_a_constant(rng):
    w, y = jaxbsw.design_for_samples(bursts(8), levels=1), rng.normal(size=40).astype("float32")
    data, expected = jnp.asarray(y), jaxbsw.orthogonal_projection(y, w)
    np.testing.assert_allclose(jaxbsw.orthogonal_projection(data, w), expected, atol=1e-5, strict=True)
    for name in ("grad of mapped cond", "shard_map"):
        found = CONSTRUCTS[name](lambda: jaxbsw.orthogonal_projection(data, w)[3])
        np.testing.assert_allclose(found, CONSTRUCTS[name](lambda: expected[3]), atol=1e-5)


@pytest.mark.parametrize("mode", [jax.disable_jit, lambda: jax.debug_nans(True)], ids=["disable_jit", "debug_nans"])
def test_debugging_modes_change_no_result(rng, mode):
    w, y = jaxbsw.design_for_samples(uneven(20), 3, levels=1, bandwidth=2), rng.normal(size=20).astype("float32")
    expected = jaxbsw.wavedec(y, w)
    with mode():
        assert_all_close(jaxbsw.wavedec(y, w), expected, 1e-5)
        np.testing.assert_allclose(jaxbsw.waverec(expected, w), y, atol=1e-5)


def test_debug_nans_raises_its_own_error():
    w, y = jaxbsw.design(uneven(20), 2, levels=1, bandwidth=2), np.full(20, np.nan, "float32")
    jaxbsw.wavedec(y, w)
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="invalid value"):
        jaxbsw.wavedec(y[None], w)


def buffer_at(offset, shape):
    """JAX takes a buffer that is aligned to 64 bytes as it is, and copies any other, both after the call returns."""
    spare = np.zeros(np.prod(shape) + 32, "float32")
    skip = (offset - spare.ctypes.data) % 64 // 4
    return spare[skip : skip + np.prod(shape)].reshape(shape)


KNOTS = uneven(4096)
CALLS = {
    "wavedec": lambda y, w: jaxbsw.wavedec(y, w)[0],
    "waverec": lambda y, w: jaxbsw.waverec([y[:, :2049], y[:, :2047]], w),
    "wavedecn": lambda y, w: jaxbsw.wavedecn(y, [w])[0],
    "waverecn": lambda y, w: jaxbsw.waverecn([y[:, :2049], {"d": y[:, :2047]}], [w]),
    "threshold": lambda y, w: jaxbsw.threshold(y, 0.5),
    "forward": lambda y, w: jaxbsw.lifting.forward(KNOTS, y, 2)[0],
    "update": lambda y, w: jaxbsw.lifting.update(y, y[:, 1:], np.ones((4095, 1)), 2),
    "evaluate": lambda y, w: jaxbsw.splines.evaluate(KNOTS, y, KNOTS, 2),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_is_done_with_its_numpy_argument(name):
    w, call = jaxbsw.design(KNOTS, 2, levels=1, update="moments"), CALLS[name]
    expected = [np.asarray(call(np.full((64, 4096), i, "float32"), w)) for i in range(20)]
    for offset in (0, 16):
        buffer, found = buffer_at(offset, (64, 4096)), []
        for i in range(20):
            buffer[:] = i
            found.append(call(buffer, w))
        buffer[:] = np.nan
        np.testing.assert_array_equal(found, expected)


def test_a_wavelet_that_was_used_can_be_pickled(rng):
    w, y = jaxbsw.design_for_samples(uneven(20), levels=1), rng.normal(size=20)
    expected = jaxbsw.wavedec(y, w)
    for other in (pickle.loads(pickle.dumps(w)), copy.deepcopy(w)):
        assert_all_close(jaxbsw.wavedec(y, other), expected, 0)


def test_the_rows_of_a_memory_map_serve_as_data(tmp_path, rng):
    w, rows = jaxbsw.design_for_samples(uneven(40), levels=2), rng.standard_normal((12, 40), np.float32)
    np.save(tmp_path / "rows.npy", rows)
    mapped = np.load(tmp_path / "rows.npy", mmap_mode="r")
    assert_all_close(jaxbsw.wavedec(mapped[4:8], w), jaxbsw.wavedec(rows[4:8], w), 0)
