"""The native kernel, held equal to the pure JAX steps that define it."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_all_close, bursts, cpu_mesh, needs_kernel, pair_for, refinement, uneven

import jaxbsw
from jaxbsw._engine.backend.platforms import cpu_cores, takes_custom_calls
from jaxbsw._engine.native.library import for_xla
from jaxbsw._engine.plans import passes
from jaxbsw._engine.plans.plan import RESULT, Plan, Sum, Term

pytestmark = pytest.mark.usefixtures("on_cpu")


def random_wavelet(rng):
    order = int(rng.integers(1, 8))
    n = int(rng.choice([rng.integers(3, 12), rng.integers(12, 80), rng.integers(500, 1400)]))
    options = {"levels": int(rng.integers(1, min((n - 2).bit_length(), 5) + 1)), "bandwidth": int(rng.integers(2, 10))}
    options["family"] = str(rng.choice(["bspline", "interpolating"][: 2 - order % 2]))
    options["decimated"] = bool(rng.random() < 0.7)
    options["balance"] = int(rng.choice([0, 0, 2, 5])) * options["decimated"]
    if n > 12 and rng.random() < 0.3:
        options["length"] = int(rng.integers(10, n))
    elif n > 80 and options["decimated"] and rng.random() < 0.6:
        options["period"] = 1.01
    if rng.random() < 0.5:
        return jaxbsw.design(uneven(n, n), order, **options)
    prefilter = "interpolate" if n > 12 and "period" not in options and rng.random() < 0.2 else "local"
    return jaxbsw.design_for_samples(uneven(n, n), order, prefilter=prefilter, **options)


def assert_same(w, data, axis, rng):
    """Both directions. The coefficients are random, so that the inverse sees more than the forward's range."""
    forward, inverse = pair_for(w)
    found = forward(data, w, axis)
    coeffs = [np.where(np.isnan(part), np.nan, rng.normal(size=part.shape)).astype(part.dtype) for part in found]
    found.append(inverse(coeffs, w, axis))
    largest_weight = max(float(abs(np.asarray(leaf)).max(initial=1)) for leaf in jax.tree.leaves(w.transform))
    with jaxbsw.kernel.disabled():
        expected = [*forward(data, w, axis), inverse(coeffs, w, axis)]
    for ours, theirs in zip(map(np.asarray, found), map(np.asarray, expected), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        # Rounding grows with the largest term of a sum, which cancellation can hide from the result.
        scale = np.nanmax(abs(theirs), initial=1) * largest_weight
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=200 * np.finfo(ours.dtype).eps * scale)


@needs_kernel
@pytest.mark.usefixtures("quick_compiles")
@pytest.mark.filterwarnings("ignore::jaxbsw.DesignWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("JAXBSW_TEST_DRAWS", 32))))
def test_equals_pure_jax(seed):
    rng = np.random.default_rng(seed)
    dtype = np.dtype(rng.choice(["float32", "float64", "float32", "float64", "complex64", "complex128"]))
    with jax.enable_x64(dtype.name in ("float64", "complex128")):
        w = random_wavelet(rng)
        batch = [(), (1,), (3,), (4,), (17,), (2, 19), (9,), (37,), (3, 25)][rng.integers(9)]
        data = rng.normal(size=(*batch, w.size, 2)) @ ([1, 1j] if dtype.kind == "c" else [1, 0])
        if rng.random() < 0.4:
            data.flat[rng.integers(data.size)] = data[..., -1].flat[0] = np.nan
        axis = int(rng.integers(data.ndim))
        assert_same(w, np.moveaxis(data, -1, axis).astype(dtype), axis, rng)


@needs_kernel
@pytest.mark.parametrize(("rows", "size"), [(1, 150_001), (5, 40_000), (67, 9000)])
def test_threads_share_rows_or_one_series(rng, rows, size):
    w = jaxbsw.design_for_samples(uneven(size), levels=3, update="moments", moments=2)
    assert_same(w, rng.normal(size=(rows, size)).astype("float32"), -1, rng)


@needs_kernel
@pytest.mark.usefixtures("quick_compiles")
@pytest.mark.parametrize(("shape", "axis"), [((3001, 131), 0), ((3, 701, 77), 1), ((301, 2100), 0), ((70_001,), 0)])
@pytest.mark.parametrize("period", [None, 1.01])
def test_threads_share_other_axes_and_circles(x64, rng, shape, axis, period):
    """With the gradient in every weight, against pure JAX."""
    w = jaxbsw.design(uneven(shape[axis]), 2, levels=3, bandwidth=3, update="moments", moments=2, period=period)

    def loss(data, transform):
        return sum(jnp.sin(part).sum() for part in transform.decompose(data, axis))

    data, gradient = rng.normal(size=shape), jax.jit(jax.grad(loss, (0, 1)))
    assert_same(w, data, axis, rng)
    found = jax.tree.leaves(gradient(data, w.transform))
    with jaxbsw.kernel.disabled():
        assert_all_close(found, jax.tree.leaves(gradient(data, w.transform)), 1e-8)


@needs_kernel
def test_many_series_side_by_side_are_not_transposed():
    w = jaxbsw.design_for_samples(uneven(30), levels=2)
    programs = [jax.jit(jaxbsw.wavedec, static_argnums=2).lower(jnp.ones((30, n)), w, 0).as_text() for n in (3, 40)]
    assert ["transpose" in program for program in programs] == [True, False]


@needs_kernel
def test_the_kernel_is_chosen_when_a_program_is_compiled():
    w = jaxbsw.design_for_samples(uneven(30), levels=2)

    @jax.jit
    def transform(y):
        with jaxbsw.kernel.disabled():
            return jaxbsw.wavedec(y, w)

    assert "custom_call" in transform.lower(jnp.ones(30)).as_text()
    with jaxbsw.kernel.disabled():
        assert "custom_call" not in transform.lower(jnp.ones(30)).as_text()


def test_the_search_for_passes_is_linear(monkeypatch):
    def sums_weighed(count):
        sums = tuple(Sum(i + 2, (Term(0, RESULT, i + 1, 3),)) for i in range(count))
        plan = Plan(((3, 10**6), *[(10**6,)] * (count + 1)), (0, 1), sums, (count + 1,))
        weighed.clear()
        assert sum((part.sums for part, _ in passes.passes(plan, 4, 1, 4)), ()) == sums
        return sum(weighed)

    weighed, search = [], passes._ending_at
    monkeypatch.setattr(passes, "_ending_at", lambda *given: weighed.append(len(given[1])) or search(*given))
    assert 0 < sums_weighed(2000) < 4.5 * sums_weighed(500)


@needs_kernel
def test_custom_and_multiplied_out_levels(x64, rng):
    custom = jaxbsw.design_from_refinement(uneven(21), [refinement(uneven(21), 5).round(13)], bandwidth=3)
    steep = jaxbsw.design(bursts(12), levels=2, bandwidth=8)
    assert any(steep.transform.multiplied)
    for w in (custom, steep):
        assert_same(w, rng.normal(size=(5, w.size)), -1, rng)


@needs_kernel
@pytest.mark.parametrize("decimated", [True, False])
def test_deep_levels_take_several_passes_and_tiles(monkeypatch, rng, decimated):
    monkeypatch.setattr(passes, "_TILE_BYTES", 2**14)
    monkeypatch.setattr(passes, "_CALL", 0)
    w = jaxbsw.design_for_samples(uneven(2111), levels=6, bandwidth=4, decimated=decimated)
    data = rng.normal(size=(6, 2111)).astype("float32")
    assert calls(pair_for(w)[0], data, w) > 1
    assert_same(w, data, -1, rng)


def calls(function, *arguments):
    return jax.jit(function).lower(*arguments).as_text().count("@jaxbsw_kernel")


@needs_kernel
def test_which_programs_get_it(rng):
    w, y = jaxbsw.design_for_samples(uneven(30), levels=2), jnp.ones((4, 30))
    mesh = cpu_mesh(4, "series", jax.sharding.AxisType.Auto)
    specs = {"mesh": mesh, "in_specs": (jax.P("series"), jax.P()), "out_specs": jax.P("series")}
    gradient = jax.grad(lambda y, w: sum((part**2).sum() for part in jaxbsw.wavedec(y, w)), (0, 1))
    assert calls(jaxbsw.wavedec, y, w) == calls(jax.vmap(jaxbsw.wavedec, (0, None)), y, w) == 1
    assert calls(jax.shard_map(jaxbsw.wavedec, **specs), y, w) == 1
    assert calls(gradient, y, w) == calls(jax.vmap(gradient, (0, None)), y, w) == 2
    assert calls(jaxbsw.wavedec, jax.device_put(y, jax.NamedSharding(mesh, jax.P("series"))), w) == 0
    compiled = jax.jit(jaxbsw.wavedec)
    with jaxbsw.kernel.disabled():
        assert calls(compiled, y, w) == 0
    assert calls(compiled, y, w) == 1


def test_exports_hold_no_custom_call(rng):
    w, y = jaxbsw.design_for_samples(uneven(30), levels=2), rng.normal(size=(3, 30)).astype("float32")
    expected, any_batch = jaxbsw.wavedec(y, w), jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 30"), "float32")
    exported = jax.export.export(jax.jit(lambda data: [jaxbsw.wavedec(data, w), jaxbsw.wavedec(y, w)]))(any_batch)
    assert "jaxbsw_kernel" not in exported.mlir_module() + exported.vjp().mlir_module()
    for found in exported.call(y):
        assert_all_close(found, expected, 1e-4)


def test_a_lowering_context_of_another_kind_gets_pure_jax():
    assert not takes_custom_calls(object())
    assert not takes_custom_calls(SimpleNamespace(lowering_parameters=SimpleNamespace(for_export=False)))


@needs_kernel
def test_without_a_cpu_back_end_the_advice_is_not_to_install_again(monkeypatch):
    def no_cpu(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", no_cpu)
    problem = for_xla.__wrapped__().problem
    assert "JAX_PLATFORMS" in problem and "install" not in problem


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="a process has no affinity here")
def test_only_the_cores_that_the_process_may_use_count():
    allowed = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, [min(allowed)])
        assert cpu_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)
    assert cpu_cores() == len(allowed)


def test_results_stay_with_their_data(rng):
    w, y, device = jaxbsw.design(uneven(30), levels=2), rng.normal(size=32).astype("float32"), jax.devices("cpu")[-1]
    assert not jaxbsw.wavedec(y, w)[0].committed
    assert jaxbsw.wavedec(jax.device_put(y, device), w)[0].devices() == {device}
    with jax.default_device(device):
        assert jaxbsw.wavedec(y, w)[0].devices() == {device}


def test_many_python_threads(rng):
    w, data = jaxbsw.design(uneven(5000), levels=3, update="moments"), rng.normal(size=(8, 32, 5002)).astype("float32")
    with ThreadPoolExecutor(8) as pool:
        assert_all_close(list(pool.map(lambda y: jaxbsw.waverec(jaxbsw.wavedec(y, w), w), data)), data, 1e-4)


def test_it_is_built_where_it_must_be():
    """CI sets the variable, so that a failed build cannot pass as skipped tests."""
    if expected := os.environ.get("JAXBSW_TEST_KERNEL"):
        assert jaxbsw.kernel.active() == (expected == "built"), jaxbsw.kernel.describe()
    assert jaxbsw.kernel.describe().startswith("native" if jaxbsw.kernel.active() else "pure JAX")


def test_the_environment_turns_it_off_and_a_broken_file_is_survived():
    script = """
import ctypes, os, numpy as np, jaxbsw
from jaxbsw._engine.native.library import for_numpy, for_xla
assert "JAXBSW_KERNEL" in jaxbsw.kernel.describe()
del os.environ["JAXBSW_KERNEL"]
for_numpy.cache_clear(), for_xla.cache_clear()
load = ctypes.CDLL
ctypes.CDLL = lambda path: load(jaxbsw.__file__)
w = jaxbsw.design(np.arange(9.0))
assert np.allclose(jaxbsw.waverec(jaxbsw.wavedec(np.ones(11), w), w), 1) and not jaxbsw.kernel.active()
"""
    environment = os.environ | {"JAXBSW_KERNEL": "off", "PYTHONPATH": os.path.dirname(jaxbsw.__path__[0])}
    assert subprocess.run([sys.executable, "-c", script], env=environment).returncode == 0


@needs_kernel
def test_a_kernel_from_other_sources_is_not_used(tmp_path):
    """As after a `git pull` into an editable install."""
    package = shutil.copytree(jaxbsw.__path__[0], tmp_path / "jaxbsw")
    with open(next(package.rglob("routines.h")), "a") as header:
        header.write("// a later commit\n")
    script = """
import numpy as np, jaxbsw
w = jaxbsw.design(np.arange(9.0))
assert np.allclose(jaxbsw.waverec(jaxbsw.wavedec(np.ones(11), w), w), 1)
print(jaxbsw.kernel.describe())
"""
    described = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True).stdout
    assert described.startswith("pure JAX") and "install jaxbsw again" in described


@needs_kernel
@pytest.mark.parametrize("decimated", [True, False])
def test_an_empty_batch_keeps_its_shape(decimated):
    w = jaxbsw.design_for_samples(uneven(20), levels=2, decimated=decimated)
    forward, inverse = pair_for(w)
    for axis, shape in ((1, (0, 20)), (0, (20, 0)), (1, (3, 20, 0))):
        coeffs = forward(np.zeros(shape, "float32"), w, axis)
        assert [part.shape[axis] for part in coeffs] == [len(part) for part in forward(np.ones(20), w)]
        assert inverse(coeffs, w, axis).shape == shape


@needs_kernel
def test_the_first_use_may_be_deep_inside_jax():
    script = """
import jax, numpy as np, jaxbsw
w, mesh = jaxbsw.design(np.arange(9.0)), jax.make_mesh((1,), ("rows",))
with jax.set_mesh(mesh), jax.debug_nans(True):
    step = lambda y: jaxbsw.wavedec(y, w)[0]
    mapped = jax.shard_map(lambda y: jax.lax.map(step, y), in_specs=jax.P("rows"), out_specs=jax.P("rows"))
    assert np.allclose(jax.jit(mapped)(jax.device_put(np.ones((2, 11)), jax.P("rows"))), 1)
assert jaxbsw.kernel.active(), jaxbsw.kernel.describe()
"""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": os.path.dirname(jaxbsw.__path__[0])}
    assert subprocess.run([sys.executable, "-c", script], env=environment).returncode == 0
