"""The native kernel, held equal to the pure JAX steps that define it."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_all_close, bursts, refinement, uneven

import jaxbsw
from jaxbsw._algebra.backend import to_host
from jaxbsw._native import dispatch, library, plans
from jaxbsw._transforms import one_axis

needs_kernel = pytest.mark.skipif(not jaxbsw.kernel.active(), reason=jaxbsw.kernel.describe())


def pair_for(w):
    return (jaxbsw.wavedec, jaxbsw.waverec) if w.decimated else (jaxbsw.swt, jaxbsw.iswt)


def random_wavelet(rng):
    order = int(rng.integers(1, 8))
    n = int(rng.choice([rng.integers(3, 12), rng.integers(12, 80), rng.integers(500, 1400)]))
    options = {"levels": int(rng.integers(1, min((n - 2).bit_length(), 5) + 1)), "bandwidth": int(rng.integers(2, 10))}
    options["family"] = str(rng.choice(["bspline", "interpolating"][: 2 - order % 2]))
    options["decimated"] = bool(rng.random() < 0.7)
    options["balance"] = int(rng.choice([0, 0, 2, 5])) * options["decimated"]
    if n > 12 and rng.random() < 0.3:
        options["length"] = int(rng.integers(10, n))
    if rng.random() < 0.5:
        return jaxbsw.design(uneven(n, n), order, **options)
    prefilter = "interpolate" if n > 12 and rng.random() < 0.2 else "local"
    return jaxbsw.design_for_samples(uneven(n, n), order, prefilter=prefilter, **options)


def assert_same(w, data, axis, rng):
    """Both directions. The coefficients are random, so that the inverse sees more than the forward's range."""
    forward, inverse = pair_for(w)
    found = forward(data, w, axis)
    coeffs = [np.where(np.isnan(part), np.nan, rng.normal(size=part.shape)).astype(part.dtype) for part in found]
    found.append(inverse(coeffs, w, axis))
    assert w in dispatch._cache
    largest_weight = max(float(abs(np.asarray(leaf)).max(initial=1)) for leaf in jax.tree.leaves(w.transform))
    with jaxbsw.kernel.disabled():
        expected = [*forward(data, w, axis), inverse(coeffs, w, axis)]
    for ours, theirs in zip(map(np.asarray, found), map(np.asarray, expected), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        if not w.decimated:
            # There, pure JAX also carries NaN through weights of zero, from the end of one phase to the next.
            ours = np.where(np.isnan(theirs), np.nan, ours)
        # Rounding grows with the largest term of a sum, which cancellation can hide from the result.
        scale = np.nanmax(abs(theirs), initial=1) * largest_weight
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=200 * np.finfo(ours.dtype).eps * scale)


@needs_kernel
@pytest.mark.usefixtures("quick_compiles")
@pytest.mark.parametrize("seed", range(int(os.environ.get("JAXBSW_TEST_DRAWS", 32))))
def test_equals_pure_jax(seed):
    rng = np.random.default_rng(seed)
    dtype = np.dtype(rng.choice(["float32", "float64", "float32", "float64", "complex64", "complex128"]))
    with jax.enable_x64(dtype.name in ("float64", "complex128")):
        w = random_wavelet(rng)
        batch = [(), (1,), (3,), (4,), (17,), (2, 19), (0,)][rng.integers(7)]
        data = rng.normal(size=(*batch, w.size, 2)) @ ([1, 1j] if dtype.kind == "c" else [1, 0])
        if data.size and rng.random() < 0.4:
            data.flat[rng.integers(data.size)] = data[..., -1].flat[0] = np.nan
        axis = int(rng.integers(data.ndim))
        assert_same(w, np.moveaxis(data, -1, axis).astype(dtype), axis, rng)


@needs_kernel
@pytest.mark.parametrize(("rows", "size"), [(1, 150_001), (5, 40_000), (67, 9000)])
def test_threads_share_rows_or_one_series(rng, rows, size):
    w = jaxbsw.design_for_samples(uneven(size), levels=3, update="moments", moments=2)
    assert_same(w, rng.normal(size=(rows, size)).astype("float32"), -1, rng)


@needs_kernel
def test_custom_and_multiplied_out_levels(x64, rng):
    custom = jaxbsw.design_from_refinement(uneven(21), [refinement(uneven(21), 5).round(13)], bandwidth=3)
    steep = jaxbsw.design(bursts(12), levels=2, bandwidth=8)
    assert any(steep.transform.multiplied)
    for w in (custom, steep):
        assert_same(w, rng.normal(size=(5, w.size)), -1, rng)


@needs_kernel
def test_plain_calls_get_it_and_traced_ones_do_not(monkeypatch, rng):
    w, y = jaxbsw.design_for_samples(uneven(30), levels=2), rng.normal(size=30).astype("float32")
    exported = jax.export.export(jax.jit(lambda y2: [jaxbsw.wavedec(y2, w), jaxbsw.wavedec(y, w)]))(y)
    assert "custom_call" not in exported.mlir_module()
    assert_all_close(*exported.call(y), 1e-5)
    monkeypatch.setattr(one_axis, "_decompose", None)
    for data in (y, jnp.asarray(y), y.tolist(), jax.device_put(y, jax.devices()[0])):
        assert not isinstance(jaxbsw.wavedec(data, w)[0], np.ndarray)
    with jaxbsw.kernel.disabled(), pytest.raises(TypeError, match="not callable"):
        jaxbsw.wavedec(y, w)


def test_results_stay_with_their_data(rng):
    w, y, device = jaxbsw.design(uneven(30), levels=2), rng.normal(size=32).astype("float32"), jax.devices()[-1]
    assert not jaxbsw.wavedec(y, w)[0].committed
    assert jaxbsw.wavedec(jax.device_put(y, device), w)[0].devices() == {device}
    with jax.default_device(device):
        assert jaxbsw.wavedec(y, w)[0].devices() == {device}


def test_many_python_threads(rng):
    w, data = jaxbsw.design(uneven(5000), levels=3, update="moments"), rng.normal(size=(8, 32, 5002)).astype("float32")
    with ThreadPoolExecutor(8) as pool:
        assert_all_close(list(pool.map(lambda y: jaxbsw.waverec(jaxbsw.wavedec(y, w), w), data)), data, 1e-4)


@needs_kernel
def test_sizes_are_checked(rng):
    w = jaxbsw.design_for_samples(uneven(40), levels=2)
    words, weights = plans.analysis(to_host(w), np.dtype("float32")).finish()
    data, sizes = np.ones((18, 40), "float32"), tuple(w.transform.sizes)
    run = jax.jit(lambda words, weights, data, sizes: library.call(words, weights, [data], sizes, 0), static_argnums=3)
    for arguments in [
        (words[:-1], weights, data, sizes),
        (words, weights[:-1], data, sizes),
        (words, weights, data[:, 1:], sizes),
        (words, weights, data, sizes[:-1]),
        (words, weights, data.astype("int32"), sizes),
    ]:
        with pytest.raises((RuntimeError, ValueError), match="jaxbsw: the"):
            jax.block_until_ready(run(*arguments))
    # A changed word is refused, or stays inside the buffers, which AddressSanitizer watches.
    refused = 0
    for place in rng.integers(len(words), size=300):
        changed = words.copy()
        changed[place] += rng.choice([-1000, -16, -1, 1, 16, 1000])
        try:
            jax.block_until_ready(run(changed, weights, data, sizes))
        except (RuntimeError, ValueError):
            refused += 1
    assert refused > 100


def test_it_is_built_where_it_must_be():
    """CI sets the variable, so that a failed build cannot pass as skipped tests."""
    if expected := os.environ.get("JAXBSW_TEST_KERNEL"):
        assert jaxbsw.kernel.active() == (expected == "built"), jaxbsw.kernel.describe()
    assert jaxbsw.kernel.describe().startswith("native" if jaxbsw.kernel.active() else "pure JAX")


def test_the_environment_turns_it_off_and_a_broken_file_is_survived():
    script = """
import ctypes, os, numpy as np, jaxbsw
from jaxbsw._native.library import library
assert "JAXBSW_KERNEL" in jaxbsw.kernel.describe()
del os.environ["JAXBSW_KERNEL"]
library.cache_clear()
load = ctypes.CDLL
ctypes.CDLL = lambda path: load(jaxbsw.__file__)
w = jaxbsw.design(np.arange(9.0))
assert np.allclose(jaxbsw.waverec(jaxbsw.wavedec(np.ones(11), w), w), 1) and not jaxbsw.kernel.active()
"""
    environment = os.environ | {"JAXBSW_KERNEL": "off", "PYTHONPATH": os.path.dirname(jaxbsw.__path__[0])}
    assert subprocess.run([sys.executable, "-c", script], env=environment).returncode == 0
