"""The CUDA kernel: on the GPU if JAX has one and JAXBSW_GPU_KERNEL is on, and else on a mock of one.

Each kernel has to be compiled, so the suite has a few cases of each kind. JAXBSW_TEST_CUDA=all adds the others.
"""

import ctypes
import functools
import mmap
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import mock_gpu
import numpy as np
import pytest
from oracles import assert_all_close, cpu_mesh, pair_for, uneven
from random_plans import check, random_plan

import jaxbsw
from jaxbsw._engine.cuda import gpus, lowering, nvrtc, parts, source
from jaxbsw._engine.plans.plan import ONES, RESULT, Plan, Sum, Term
from jaxbsw._engine.plans.primitive import bind

pytestmark = [
    pytest.mark.usefixtures("quick_compiles"),
    pytest.mark.skipif(gpus.is_turned_off(), reason="JAXBSW_KERNEL turns it off"),
]

ALL = os.environ.get("JAXBSW_TEST_CUDA") == "all"
ROWS = 35


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("the mock needs Linux and g++")
    return tmp_path_factory.mktemp("cuda")


@pytest.fixture
def mocked(folder):
    with mock_gpu.emulated(folder):
        yield


@pytest.fixture
def gpu(request):
    if jax.default_backend() != "gpu" or gpus.why_unwanted():
        request.getfixturevalue("mocked")


def launches(function, *arguments):
    return jax.jit(function).lower(*arguments).as_text().count(f"@{gpus.TARGET}")


def assert_as_pure_jax(function, *arguments):
    """To rounding in the largest entry, and with NaN in the same places. The other side runs on a CPU, sum by sum."""
    assert launches(function, *arguments)
    found = jax.device_get(jax.tree.leaves(jax.jit(function)(*arguments)))
    with pytest.MonkeyPatch.context() as patch, jaxbsw.kernel.disabled(), jax.default_device(jax.devices("cpu")[0]):
        patch.setattr("jaxbsw._engine.plans.primitive._MERGING_ROWS", np.inf)
        expected = jax.device_get(jax.tree.leaves(jax.jit(function)(*jax.device_get(arguments))))
    for own, theirs in zip(found, expected, strict=True):
        assert own.dtype == theirs.dtype
        bound = 200 * np.finfo(own.dtype).eps * max(np.nanmax(abs(theirs)), 1)
        np.testing.assert_allclose(own, theirs, rtol=0, atol=bound)


@pytest.mark.parametrize("first", range(0, 60, 3) if ALL else [0])
def test_random_plans_and_their_derivatives_equal_dense_matrices(gpu, x64, monkeypatch, first):
    monkeypatch.setattr(lowering, "_wraps", lambda plan: False)
    served = []

    def run(plan, operands):
        function = functools.partial(bind, plan, axis=1)
        served.append(launches(function, operands))
        return jax.jit(function)(operands)

    # Most random plans fit no cell, since their strides do not agree.
    number, checked = 1000 * first, 0
    while checked < 3:
        number, longest = number + 1, [20, 150, 1500][checked]
        if parts.parts_of(random_plan(np.random.default_rng(number), longest), 8):
            check(run, np.random.default_rng(number), longest, (ROWS,))
            checked += 1
    assert np.count_nonzero(served) >= 3


WAVELETS = {
    "basis": lambda size: jaxbsw.design_basis(uneven(size), levels=4),
    "samples": lambda size: jaxbsw.design_for_samples(uneven(size), levels=2),
    "coefficients": lambda size: jaxbsw.design(uneven(size), levels=3),
    "padded basis": lambda size: jaxbsw.design_basis(uneven(size), levels=3, length=size - 9),
    "odd order": lambda size: jaxbsw.design_for_samples(uneven(size), 3, levels=2),
    "balanced": lambda size: jaxbsw.design(uneven(size), 2, levels=2, balance=2),
    "non-decimated": lambda size: jaxbsw.design_for_samples(uneven(size), 2, levels=3, decimated=False),
}
QUICK = [("basis", 2402, "float32"), ("samples", 101, "float64")]
OTHERS = [(kind, size, "float32") for kind in WAVELETS for size in (37, 2048)]
OTHERS += [(kind, 1001, "float64") for kind in ("basis", "coefficients")]


@pytest.mark.parametrize(("kind", "size", "precision"), QUICK + OTHERS * ALL)
def test_the_transforms_and_their_gradients_equal_pure_jax(gpu, rng, kind, size, precision):
    def both_ways(y, w):
        forward, inverse = pair_for(w)
        coeffs = forward(y, w)
        return coeffs, inverse([jnp.sin(part) for part in coeffs], w)

    def gradients(y, w):
        data, own = jax.grad(lambda y, w: (both_ways(y, w)[1] ** 2).sum(), (0, 1))(y, w)
        return data, own.transform

    with jax.enable_x64(precision == "float64"):
        w = WAVELETS[kind](size)
        y = rng.normal(size=(5, 7, w.size)).astype(precision)
        if ALL or kind == "basis":
            assert_as_pure_jax(gradients, y, w)
        y[0, 1, 0] = y[2, 3, size // 2] = y[4, 6, -1] = np.nan
        assert_as_pure_jax(both_ways, y, w)


def small(**options):
    return jaxbsw.design_basis(uneven(201), levels=1, **options)


def test_under_vmap_jvp_and_a_plain_call(gpu, rng):
    w, y = small(), rng.standard_normal((ROWS, 201), np.float32)
    assert_as_pure_jax(jax.vmap(jaxbsw.wavedec, (0, None)), y, w)
    assert_as_pure_jax(lambda y, w: jax.jvp(jaxbsw.wavedec, (y, w), (y**2, w)), y, w)
    assert_all_close(jaxbsw.wavedec(y, w), jax.device_get(w.transform).decompose(y), 1e-5)
    slope = jax.jit(jax.grad(lambda w: (jaxbsw.wavedec(y, w)[0] ** 2).sum()))
    assert_all_close(*(jax.tree.leaves(slope(w).transform) for _ in range(2)), 0)


def test_what_does_not_suit_it_keeps_the_other_lowering(gpu):
    w, y = small(), jnp.ones((ROWS, 201))
    stacked = jax.tree.map(lambda leaf: jnp.stack([leaf] * 2), w)
    wide = jaxbsw.design_for_samples(uneven(201), levels=1, prefilter="interpolate", width=151)
    assert launches(jaxbsw.wavedec, y, w) == 1
    assert not launches(jaxbsw.wavedec, y[:31], w)
    assert not launches(lambda y: jaxbsw.wavedec(y.T, w, 0), y)
    assert not launches(jaxbsw.wavedec, y, small(period=1.1))
    assert not launches(jax.vmap(jaxbsw.wavedec, (None, 0)), y, stacked)
    assert not launches(jaxbsw.wavedec, y, wide)
    assert gpus.TARGET not in jax.export.export(jax.jit(lambda y: jaxbsw.wavedec(y, w)))(y).mlir_module()
    with jaxbsw.kernel.disabled():
        assert not launches(jaxbsw.wavedec, y, w)


def test_each_device_of_a_shard_map_gets_it_and_other_sharded_arrays_do_not(mocked, rng):
    w, y = small(), rng.standard_normal((4 * ROWS, 201), np.float32)
    mesh = cpu_mesh(4, "series", jax.sharding.AxisType.Auto)
    mapped = jax.shard_map(jaxbsw.wavedec, mesh=mesh, in_specs=(jax.P("series"), jax.P()), out_specs=jax.P("series"))
    assert_as_pure_jax(jax.value_and_grad(lambda w: (mapped(y, w)[0] ** 2).sum()), w)
    assert not launches(jaxbsw.wavedec, jax.device_put(y, jax.NamedSharding(mesh, jax.P("series"))), w)


def test_every_barrier_is_needed(mocked, monkeypatch, rng):
    """The second plan has a single barrier before its sums, and so needs one after them too."""
    transform, y = jax.device_get(jaxbsw.design_basis(uneven(201), levels=2).transform), rng.random((ROWS, 201), "f")
    plain = Plan(((201,), (201,)), (0,), (Sum(1, (Term(ONES, RESULT, 0, 1, 3),)),), (1,))
    functions = [lambda y: transform.decompose(y), lambda y: bind(plain, [y], 1)]
    for function, barriers in zip(functions, (4, 2), strict=True):
        right = jax.jit(function)(y)
        for left_out in range(barriers):

            def without_one(*arguments, left_out=left_out, barriers=barriers):
                pieces = source.source_of(*arguments).split("__syncthreads();")
                assert len(pieces) == barriers + 1
                return "__syncthreads();".join(pieces[: left_out + 1]) + "__syncthreads();".join(pieces[left_out + 1 :])

            with monkeypatch.context() as patch, pytest.raises(AssertionError, match="Not equal"):
                patch.setattr(lowering, "source_of", without_one)
                assert_all_close(jax.jit(lambda y, f=function: f(y))(y), right, 1e-5)


def test_the_last_series_of_an_array_of_over_four_billion_entries(folder, rng):
    """Only the last block runs, and only its pages of the arrays are ever touched."""
    size, series, rows = 1000, 2**32 // 1000 + 3, 2
    plan = Plan(((size,), (size,)), (0,), (Sum(1, (Term(ONES, RESULT, 0, 1, 1),)),), (1,))
    (part,) = parts.parts_of(plan, 4)
    try:
        memory = mmap.mmap(-1, 8 * series * size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | 0x4000)  # MAP_NORESERVE
    except OSError:
        pytest.skip("the system does not overcommit memory")
    given, found = np.frombuffer(memory, np.float32).reshape(2, series, size)
    given[-3:] = rng.random((3, size))
    values = [ctypes.c_longlong(value) for value in (given.ctypes.data, found.ctypes.data, series, rows)]
    arguments = (ctypes.c_void_p * 4)(*map(ctypes.addressof, values))
    kernel = ctypes.CDLL(mock_gpu.for_host(folder, source.source_of(part, 4)).image.decode())
    last = (series - 1) // rows
    run_blocks = mock_gpu.driver(folder).run_blocks
    run_blocks(ctypes.c_void_p(kernel._handle), part.tiles, last, last + 1, part.threads, arguments)
    np.testing.assert_array_equal(found[last * rows :], np.pad(given[last * rows :, 1:], [(0, 0), (0, 1)]))
    assert not found[last * rows - 1].any()


def test_shared_memory_stays_within_what_a_block_has():
    """Each sum adds a shifted copy of a signal of its own, so all entries of all of them are shared."""
    terms = [tuple(Term(ONES, RESULT, signal, 1, 4) for signal in range(first, first + 4)) for first in range(0, 12, 4)]
    sums = [Sum(12 + i, (*own, *[Term.copying(11 + i)] * (i > 0))) for i, own in enumerate(terms)]
    plan = Plan(((4000,),) * 15, tuple(range(12)), tuple(sums), (12, 13, 14))
    sizes = []
    for part in parts.parts_of(plan, 8):
        rows, columns = re.search(r"real shared\[(\d+)\]\[(\d+)\]", source.source_of(part, 8)).groups()
        sizes.append(8 * int(rows) * int(columns))
    assert 16_000 < max(sizes) <= 48 * 1024


def test_an_error_of_the_driver_names_the_call_and_the_way_out(mocked, monkeypatch):
    monkeypatch.setattr(nvrtc, "compiled", lambda *_: nvrtc.Compiled(b"no image", ""))
    with pytest.raises((RuntimeError, ValueError), match=r"cuLibraryLoadData.*INVALID_IMAGE.*Unset JAXBSW_GPU_KERNEL"):
        jax.block_until_ready(jaxbsw.wavedec(np.ones((ROWS, 201)), small()))


def test_if_it_cannot_be_had_one_warning_says_why_and_xla_runs(mocked, monkeypatch):
    def failing(*_):
        raise nvrtc.Unavailable("NVRTC is cross")

    monkeypatch.setattr(nvrtc, "compiled", failing)
    monkeypatch.setattr(lowering, "_warned", False)
    w, y = small(), np.ones((ROWS, 201), "float32")
    with pytest.warns(RuntimeWarning, match="XLA runs without it: NVRTC is cross") as caught:
        np.testing.assert_allclose(jaxbsw.waverec(jaxbsw.wavedec(y, w), w), y, atol=1e-5)
    assert len(caught) == 1


def test_a_program_from_the_persistent_cache_runs_in_a_new_process(folder, tmp_path):
    script = """
import sys, pathlib, jax, numpy as np, jaxbsw, mock_gpu
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
w = jaxbsw.design_basis(np.arange(201.0), levels=1)
with mock_gpu.emulated(pathlib.Path(sys.argv[1])):
    lowered = jax.jit(jaxbsw.wavedec).lower(y := np.ones((35, 201), "float32"), w)
    hits.clear()
    assert "@jaxbsw_cuda" in lowered.as_text() and np.allclose(lowered.compile()(y, w)[0], 1)
print(sum(hits))
"""
    mock_gpu.driver(folder)
    paths = os.pathsep.join(str(Path(module.__file__).parents[1]) for module in (jaxbsw, mock_gpu))
    environment = os.environ | {"PYTHONPATH": paths, "JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "true"}
    environment |= {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    run = functools.partial(subprocess.run, env=environment, stdout=subprocess.PIPE, check=True)
    assert [int(run([sys.executable, "-c", script, folder]).stdout) for _ in range(2)] == [0, 1]


def context_with(*kinds):
    devices = [SimpleNamespace(compute_capability=capability, core_count=count) for capability, count in kinds]
    return SimpleNamespace(backend=SimpleNamespace(devices=lambda: devices))


def test_it_takes_the_gpu_from_the_devices_if_they_say_and_agree():
    assert gpus._gpu_of(context_with(("9.0", 132), ("9.0", 132))) == (90, 132)
    assert gpus._gpu_of(context_with(("12.0", 170))) == (120, 170)
    with pytest.raises(nvrtc.Unavailable, match="differ"):
        gpus._gpu_of(context_with(("9.0", 132), ("8.0", 108)))
    for context in (object(), context_with((None, 1))):
        with pytest.raises(nvrtc.Unavailable, match="does not say"):
            gpus._gpu_of(context)


def test_what_turns_it_on_and_off_and_how_that_is_described(monkeypatch):
    without_gpu = jaxbsw.kernel.describe().partition(". On the GPU")[0]
    assert (jaxbsw.kernel.describe() == without_gpu) == (jax.default_backend() != "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend: [])
    monkeypatch.setattr(gpus, "_is_asked_for", gpus._is_asked_for.__wrapped__)
    monkeypatch.setattr(gpus, "ready_gpu", lambda: gpus.Gpu(90, 132))
    for setting, expected in (("", "XLA, without the CUDA kernel: JAXBSW_GPU_KERNEL is not on"), ("ON", "sm_90")):
        monkeypatch.setenv("JAXBSW_GPU_KERNEL", setting)
        assert jaxbsw.kernel.describe().startswith(without_gpu) and expected in jaxbsw.kernel.describe()
    with jaxbsw.kernel.disabled():
        assert jaxbsw.kernel.describe().endswith("CUDA kernel: it is disabled here")
    monkeypatch.setenv("JAXBSW_KERNEL", "off")
    assert jaxbsw.kernel.describe().endswith("CUDA kernel: JAXBSW_KERNEL turns it off")
    monkeypatch.setenv("JAXBSW_GPU_KERNEL", "yes")
    with pytest.raises(ValueError, match="set it to on or off"):
        jaxbsw.kernel.describe()


def test_a_missing_nvrtc_or_launcher_is_explained(monkeypatch, tmp_path):
    if os.environ.get("JAXBSW_TEST_KERNEL") == "built":
        assert gpus.built_library(Path(gpus.__file__).with_name("_launcher"))[0].jaxbsw_execute
    monkeypatch.setattr(gpus, "__file__", str(tmp_path / "gpus.py"))
    with pytest.raises(nvrtc.Unavailable, match=r"launcher is missing.*install jaxbsw again"):
        gpus._register_handlers.__wrapped__()

    def no_library(name):
        raise OSError(name)

    monkeypatch.setattr(nvrtc.importlib.util, "find_spec", lambda name: name == "jax_cuda12_plugin" or None)
    monkeypatch.setattr(nvrtc.ctypes, "CDLL", no_library)
    with pytest.raises(nvrtc.Unavailable, match=r"libnvrtc.so.12 is missing.*jax\[cuda12\]"):
        nvrtc.library.__wrapped__()
