"""Long grids are designed in chunks. With tiny chunks, short ones must come out as they do whole."""

import io
import multiprocessing
import os
import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import tqdm
from oracles import assert_all_close, pair_for, tight_bursts, uneven

import jaxbsw
from jaxbsw._design import solving
from jaxbsw._engine.backend import progress
from jaxbsw._engine.backend.namespaces import to_host
from jaxbsw._engine.backend.rounded import Rounded
from jaxbsw._engine.banded import chunks
from jaxbsw._wavelet import wavelet

pytestmark = pytest.mark.filterwarnings("ignore::jaxbsw.DesignWarning")


@pytest.fixture
def cut(monkeypatch):
    """From the call on, chunks are as short as their reach allows."""

    def cut():
        monkeypatch.setattr(chunks, "ROWS", 37)
        monkeypatch.setattr(solving, "_COLUMNS", 37)

    return cut


def random_design(rng):
    order, size = int(rng.integers(1, 7)), int(rng.integers(2600, 3200))
    x = np.cumsum(rng.exponential(size=size) + 0.02)
    options = {"levels": 2, "bandwidth": int(rng.integers(2, 9)), "decimated": bool(rng.random() < 0.7)}
    options["moments"] = int(rng.integers(0, min(options["bandwidth"], 3) + 1))
    options["family"] = str(rng.choice(["bspline", "interpolating"][: 2 - order % 2]))
    options["balance"] = int(rng.choice([0, 0, 3, 8])) * options["decimated"]
    options["length"] = None if rng.random() < 0.7 else int(rng.integers(size // 3, size))
    if options["decimated"] and options["length"] is None and rng.random() < 0.5:
        options["period"] = x[-1] + 0.3
    if rng.random() < 0.4:
        return lambda: jaxbsw.design(x, order, **options)
    options["covariance"] = np.outer([1, 0.3][: rng.integers(1, 3)], rng.uniform(0.8, 1.2, size))
    options |= {"prefilter": "interpolate", "width": 15} if rng.random() < 0.2 else {}
    return lambda: jaxbsw.design_for_samples(x, order, **options)


def assert_same_numbers(found, expected, tolerance):
    for ours, theirs in zip(*(jax.tree.leaves(to_host(tree)) for tree in (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * abs(theirs).max())


@pytest.mark.parametrize("seed", range(32))
def test_a_design_in_chunks_equals_the_whole(x64, cut, seed):
    make = random_design(np.random.default_rng(seed))
    whole = make()
    expected = to_host(whole), jaxbsw.threshold_gain(whole), jaxbsw.coefficient_variances(whole)
    cut()
    w = make()
    assert_same_numbers((w, jaxbsw.threshold_gain(w), jaxbsw.coefficient_variances(w)), expected, 1e-6)


def test_custom_filters_a_chosen_balance_and_no_kernel(x64, cut):
    x = uneven(2000)
    own = jaxbsw.matrices(jaxbsw.design(x, 3, levels=2)).refinement
    whole = jaxbsw.design_from_refinement(x, own, bandwidth=3, balance=True)
    cut()
    with jaxbsw.kernel.disabled():
        assert_same_numbers(jaxbsw.design_from_refinement(x, own, bandwidth=3, balance=True), whole, 1e-9)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("order", [4, 8])
def test_chunks_fit_together_where_rounding_decides_the_update(x64, cut, rng, order, periodic):
    x = tight_bursts(rng, 700) if order == 4 else np.sort(np.arange(4000) // 5 + 0.02 * rng.random(4000))
    period = np.ptp(x) + 1 if periodic else None
    expected = jaxbsw.variance_propagation(jaxbsw.design_for_samples(x, order, levels=2, period=period))
    cut()
    found = jaxbsw.variance_propagation(jaxbsw.design_for_samples(x, order, levels=2, period=period))
    np.testing.assert_allclose(found, expected, rtol=0.02)


@pytest.mark.parametrize("period", [None, 4800])
def test_chunks_look_as_far_ahead_as_nearly_singular_noise_needs(x64, monkeypatch, period):
    kernel, deviations = np.hanning(18)[1:-1], np.resize([100, 1, 100], 4816)
    correlations = np.correlate(kernel, kernel, "full")[15:] + 1e-10 * (np.arange(16) == 0)
    covariance = [correlations[j] * deviations[:4800] * deviations[j : j + 4800] for j in range(16)]

    def columns():
        options = {"levels": 1, "bandwidth": 2, "moments": 0, "covariance": covariance, "period": period}
        return jaxbsw.matrices(jaxbsw.design_for_samples(np.arange(4800), **options)).update[0]

    in_chunks = columns()
    monkeypatch.setattr(solving, "_COLUMNS", 10**6)
    assert abs(in_chunks - columns()).max() < 1e-7


@pytest.mark.parametrize("options", [{}, {"rule": "sure", "period": 0.6}], ids=str)
def test_denoising_in_chunks_equals_the_whole(cut, rng, options):
    x, weights = np.sort(rng.random(1500)), rng.uniform(0.5, 2, 1500)
    y = np.sign(x - 0.3) + 0.2 * rng.normal(size=1500)
    expected = jaxbsw.denoise(x, y, weights, **options).values
    cut()
    np.testing.assert_allclose(jaxbsw.denoise(x, y, weights, **options).values, expected, atol=1e-10)


def test_threads_take_on_the_callers_settings(cut):
    cut()
    parts = chunks.chunks_of(np.zeros(1), 500, 1)
    with jaxbsw.kernel.disabled(), np.errstate(all="raise"):
        found = set(chunks.chunk_results(lambda _: (jaxbsw.kernel.active(), np.geterr()["over"]), parts))
    assert len(parts) > 2 and found == {(False, "raise")}


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_gets_threads_of_its_own(cut):
    def work():
        assert chunks.map_chunks(lambda chunk: np.arange(500)[chunk.rows], chunks.chunks_of((), 500, 1)).sum() == 124750

    cut()
    work()
    child = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_a_rounded_array_gives_back_every_bit(rng):
    exact = rng.normal(size=(8, 50)) * (rng.random((8, 50)) < 0.8)
    exact[1], exact[2:, 0] = np.float32(exact[1]), [1e300, 1e-60, 1e-42, 5e-324, -0.0, 1 - 2.0**-53]
    with np.errstate(over="ignore"):
        kept = Rounded(exact, jax.device_put(exact.astype("float32")))
    for found in (np.asarray(kept), pickle.loads(pickle.dumps(kept))):
        assert found.tobytes() == exact.tobytes()


@pytest.mark.parametrize("decimated", [True, False])
def test_a_wavelet_that_keeps_remainders_behaves_as_one_that_keeps_copies(monkeypatch, dtype, tmp_path, decimated):
    def results():
        w = jaxbsw.design_for_samples(1.7e9 + 99 * uneven(60), levels=2, decimated=decimated)
        jaxbsw.save(tmp_path / "w.npz", w)
        wavelets = [w, jaxbsw.load(tmp_path / "w.npz"), pickle.loads(pickle.dumps(w)), jaxbsw.Layer(w).wavelet]
        found = [(to_host(own), own.sites, pair_for(own)[0](np.arange(60.0), own)) for own in wavelets]
        return jax.tree.leaves((found, jaxbsw.learn(w, steps=2).history))

    expected = results()
    monkeypatch.setattr(wavelet, "_LONG", 4)
    assert_all_close(results(), expected, 0)


@pytest.mark.parametrize(("make", "peak", "held"), [(jaxbsw.design, 1000, 600), (jaxbsw.design_for_samples, 1300, 700)])
def test_the_bytes_that_each_further_point_takes(cut, make, peak, held):
    """NumPy reports its arrays to tracemalloc. On a CPU, those on the device are among them."""

    def measure(size):
        tracemalloc.start()
        w = make(uneven(size))
        found = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return np.array(found) * (w.levels > 0)

    cut()
    chunks.ROWS, solving._COLUMNS = 1024, 512
    assert ((measure(80_000) - measure(40_000)) / 40_000 < (held, peak)).all()


class Terminal(io.StringIO):
    def isatty(self):
        return True


JOBS = {
    "design": lambda x, **options: jaxbsw.design_for_samples(x, balance=True, **options),
    "denoise": lambda x, **options: jaxbsw.denoise(np.stack([x, x**2]), np.stack([x, x]), order=2, **options),
    "Denoiser": lambda x, **options: jaxbsw.design_denoiser(x, order=1, **options)(x, **options),
}


@pytest.mark.parametrize("job", JOBS)
def test_progress_shows_on_a_terminal_once_a_call_is_slow(monkeypatch, job):
    def shown(stream, patience, **options):
        monkeypatch.setattr(sys, "stderr", stream)
        monkeypatch.setattr(progress, "_PATIENCE", patience)
        JOBS[job](uneven(50), **options)
        return "%|" in stream.getvalue()

    assert shown(Terminal(), 0) and shown(io.StringIO(), 1e9, progress=True)
    assert not (shown(Terminal(), 1e9) or shown(io.StringIO(), 0) or shown(Terminal(), 0, progress=False))


@pytest.mark.parametrize("job", ["design", "denoise"])
def test_the_bar_rises_in_small_steps_to_near_its_end(monkeypatch, cut, job):
    reached = [0]
    monkeypatch.setattr(progress._Bar, "reach", lambda bar, fraction: reached.append(fraction))
    cut()
    JOBS[job](uneven(3000), progress=True)
    assert -1e-9 < min(np.diff(reached)) <= max(np.diff(reached)) < 0.25
    assert 0.85 < reached[-1] <= 1


def test_a_call_leaves_the_process_as_it_was_and_may_outlive_the_main_thread():
    script = """
import multiprocessing, sys, threading, numpy as np, jaxbsw
def work():
    threading.main_thread().join()
    mean = jaxbsw.denoise(np.arange(20_000), np.ones(20_000), order=1).values.mean()
    print(mean, jaxbsw.wavedec(np.ones(11), w)[0].mean().round(4), jaxbsw.kernel.active())
w, _ = jaxbsw.design(np.arange(9.0), progress=True), jaxbsw.denoise([0, 1, 3], [1, 2, 3], progress=True)
for sys.stderr in (None, sys.stderr):
    for progress in (False, None, True):
        jaxbsw.learn(w, steps=1, progress=progress)
assert threading.active_count() == 1
multiprocessing.set_start_method("spawn")
threading.Thread(target=work).start()
"""
    environment = os.environ | {"PYTHONPATH": os.path.dirname(jaxbsw.__path__[0])}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert run.stdout.split() == ["1.0", "1.0", str(jaxbsw.kernel.active())], run.stderr


def test_a_bar_takes_turns_with_those_of_other_threads():
    assert progress._Tqdm.get_lock() in tqdm.tqdm.get_lock().locks


def test_a_denoiser_serves_many_threads_and_survives_pickling(cut, rng):
    x, y = uneven(400), rng.normal(size=(4, 400))
    expected = jaxbsw.denoise(x, y, order=2).values
    cut()
    with ThreadPoolExecutor(4) as pool:
        denoisers = list(pool.map(lambda _: jaxbsw.design_denoiser(x, order=2), range(4)))
        shared = pickle.loads(pickle.dumps(denoisers[3]))
        assert_all_close(list(pool.map(lambda row: shared(row).values, y)), expected, 1e-10)
