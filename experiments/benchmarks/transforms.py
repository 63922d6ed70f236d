"""The benchmark's transforms: cubic, bandwidth 4, five levels, beside peers with filters of about that length."""

import importlib.util
import time

import jax
import jax.numpy as jnp
import numpy as np
import pywt
from helpers.report import table

import jaxbsw

LEVELS = 5
ROUNDS = 25


def wavelet(size, **options):
    knots = np.cumsum(np.random.default_rng(0).uniform(0.2, 1.8, size - 2))
    return jaxbsw.design(knots, levels=LEVELS, bandwidth=4, **options)


def compiled(forward, inverse, *weights):
    """Forward, inverse, and the gradient of the coefficients' sum of squares."""
    gradient = jax.grad(lambda x, *w: sum((part**2).sum() for part in jax.tree.leaves(forward(x, *w))))
    return tuple(lambda x, f=f: f(x, *weights) for f in map(jax.jit, (forward, inverse, gradient)))


def sparse_peer(w, dtype):
    found = jaxbsw.matrices(w)
    down = [
        (h.T.tocsr().astype(dtype), g.T.tocsr().astype(dtype))
        for h, g in zip(found.dual_refinement, found.dual_wavelet, strict=True)
    ]
    up = [(h.astype(dtype), g.astype(dtype)) for h, g in zip(found.refinement, found.wavelet, strict=True)]

    def forward(x):
        coarse, details = np.ascontiguousarray(x.T), []
        for h, g in down:
            coarse, details = h @ coarse, [g @ coarse, *details]
        return [coarse, *details]

    def inverse(coeffs):
        fine = coeffs[0]
        for (h, g), details in zip(up[::-1], coeffs[1:], strict=True):
            fine = h @ fine + g @ details
        return fine.T

    return forward, inverse


def peers(w, dtype):
    """For each library: whether it takes JAX arrays, and its forward, inverse and perhaps gradient."""
    found = {"jaxbsw": (True, *compiled(jaxbsw.wavedec, jaxbsw.waverec, w))}
    if importlib.util.find_spec("ndwt"):
        import ndwt

        found["ndwt CDF9_7"] = (
            False,
            *(lambda x, f=f: f(ndwt.Wavelet.CDF9_7, x, axes=1, level=LEVELS) for f in (ndwt.lwt, ndwt.ilwt)),
        )
    found["PyWavelets bior4.4"] = (
        False,
        lambda x: pywt.wavedec(x, "bior4.4", level=LEVELS),
        lambda c: pywt.waverec(c, "bior4.4"),
    )
    if importlib.util.find_spec("jaxwt"):
        import jaxwt

        found["jaxwt bior4.4"] = (
            True,
            *compiled(lambda x: jaxwt.wavedec(x, "bior4.4", level=LEVELS), lambda c: jaxwt.waverec(c, "bior4.4")),
        )
    if importlib.util.find_spec("jaxwavelets"):
        import jaxwavelets

        bank = jaxwavelets.Wavelet(*(jnp.asarray(taps, dtype) for taps in pywt.Wavelet("bior4.4").filter_bank))
        forward = jax.vmap(lambda x: jaxwavelets.wavedecn(x, bank, level=LEVELS))
        found["jaxwavelets bior4.4"] = (
            True,
            *compiled(forward, jax.vmap(lambda c: jaxwavelets.waverecn(c, bank))),
        )
    found["jaxbsw as SciPy CSR"] = False, *sparse_peer(w, dtype)
    found["copy"] = True, *(jax.jit(jnp.negative),) * 2
    return found


def race(found, data, rounds):
    """Check each round trip, then time all calls in shuffled order. Slow peers sit out most rounds."""
    calls, first = {}, {}
    for name, (on_device, forward, inverse, *gradient) in found.items():
        x = jnp.asarray(data) if on_device else data
        start = time.perf_counter()
        coeffs = jax.block_until_ready(forward(x))
        back = np.asarray(inverse(coeffs))
        first[name] = time.perf_counter() - start
        np.testing.assert_allclose(back, data, atol=1e-3 if data.dtype == np.float32 else 1e-8, err_msg=name)
        calls |= {
            (name, i): call for i, call in enumerate(zip((forward, inverse, *gradient), (x, coeffs, x), strict=False))
        }
        jax.block_until_ready([f(x) for f in gradient])
    walls, cpus, rng = {key: [] for key in calls}, dict.fromkeys(found, 0.0), np.random.default_rng(0)
    for _ in range(rounds):
        for key in sorted(calls, key=lambda _: rng.random()):
            if len(walls[key]) < 3 or sum(walls[key]) < 3:
                function, argument = calls[key]
                start, cpu = time.perf_counter(), time.process_time()
                jax.block_until_ready(function(argument))
                walls[key].append(time.perf_counter() - start)
                cpus[key[0]] += time.process_time() - cpu
    rows = []
    for name in found:
        times = [1e3 * np.median(walls[name, i]) if (name, i) in walls else "" for i in range(3)]
        busy = cpus[name] / sum(sum(seconds) for key, seconds in walls.items() if key[0] == name)
        ours = sum(rows[0][1:3]) if rows else sum(times[:2])
        rows.append([name, *times, sum(times[:2]) / ours, f"{busy:.1f}", f"{first[name]:.2f}"])
    return rows


HEADER = ["library", "forward ms", "inverse ms", "gradient ms", "round trip over ours", "cores busy", "first call s"]


def decimated(small):
    print("\nThe peers have constant filters; jaxbsw reads a weight for every tap of every coefficient.")
    print("JAX and ndwt use a thread for each core; PyWavelets and SciPy use one. Only JAX uses an accelerator.")
    results = {}
    for shape in [(4, 512)] if small else [(256, 4096), (64, 65536), (1, 2**20), (1, 1024)]:
        for dtype in ["float32"] if small else ["float32", "float64"]:
            with jax.enable_x64(dtype == "float64"):
                w, data = wavelet(shape[1]), np.random.default_rng(1).normal(size=shape).astype(dtype)
                results[shape, dtype] = rows = race(peers(w, dtype), data, 1 if small else ROUNDS)
                table(f"wavedec and waverec, {shape[0]} x {shape[1]}, {dtype}", HEADER, rows)
                memory = jax.jit(jaxbsw.wavedec).lower(data, w).compile().memory_analysis()
                peak = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / data.nbytes
                print(
                    f"\njaxbsw: a gradient costs {rows[0][3] / rows[0][1]:.1f} forward transforms. "
                    f"A forward one needs {peak:.1f} times the data's memory, its result included."
                )
    return results


def nondecimated(small):
    data = np.random.default_rng(1).normal(size=(4, 512) if small else (256, 4096)).astype("float32")
    found = {"jaxbsw": (True, *compiled(jaxbsw.swt, jaxbsw.iswt, wavelet(data.shape[1], decimated=False)))}
    found["PyWavelets bior4.4"] = (
        False,
        lambda x: pywt.swt(x, "bior4.4", LEVELS, trim_approx=True),
        lambda c: pywt.iswt(c, "bior4.4"),
    )
    rows = race(found, data, 1 if small else ROUNDS)
    table(f"swt and iswt, {data.shape[0]} x {data.shape[1]}, float32", HEADER, rows)
    return rows
