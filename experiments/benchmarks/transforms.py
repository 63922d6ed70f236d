"""The benchmark's transforms: default options and five levels, beside peers with filters of about that length."""

import importlib.util
import time

import jax
import jax.numpy as jnp
import numpy as np
from helpers.report import save, subplots, table

import jaxbsw

from .turns import in_turns, milliseconds, ratio, seconds

LEVELS = 5
ROUNDS = 41
COLUMNS = ["round trip", "forward", "inverse", "gradient"]
# By name, since another checkout may lack one.
KINDS = {"basis": "design_basis", "coefficients": "design", "samples": "design_for_samples"}


def wavelet(size, kind, levels=LEVELS, periodic=False, **options):
    count = size - 2 if kind == "coefficients" and not periodic else size
    points = np.cumsum(np.random.default_rng(0).uniform(0.2, 1.8, count))
    return getattr(jaxbsw, KINDS[kind])(points, levels=levels, period=points[-1] if periodic else None, **options)


def ours(size, forward, inverse, kinds=KINDS, **options):
    """Plain calls, which get the kernel if there is one, and the same in pure JAX."""
    found = {}
    for kind in kinds:
        w = wavelet(size, kind, **options)
        *_, gradient = functions = compiled(forward, inverse, w)
        found[f"{kind}, plain"] = True, *(lambda x, f=f, w=w: f(x, w) for f in (forward, inverse)), gradient
        found[f"{kind}, pure JAX"] = True, *map(jaxbsw.kernel.disabled(), functions)
    return found


def compiled(forward, inverse, *weights):
    """Forward, inverse, and the gradient of the coefficients' sum of squares."""
    gradient = jax.grad(lambda x, *w: sum((part**2).sum() for part in jax.tree.leaves(forward(x, *w))))
    return tuple(lambda x, f=f: f(x, *weights) for f in map(jax.jit, (forward, inverse, gradient)))


def peers(dtype):
    """For each library: whether it takes JAX arrays, and its forward, inverse and perhaps gradient."""
    import pywt

    found = {}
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
    found["copy"] = True, *(jax.jit(jnp.negative),) * 2
    return found


def cores_busy(call):
    start = time.process_time()
    wall = sum(seconds(call) for _ in range(5))
    return (time.process_time() - start) / wall


def calls_of(data, on_device, forward, inverse, gradient=None):
    x = jnp.asarray(data) if on_device else data
    coeffs = forward(x)
    calls = {
        "round trip": lambda: inverse(forward(x)),
        "forward": lambda: forward(x),
        "inverse": lambda: inverse(coeffs),
    }
    return calls | ({"gradient": lambda: gradient(x)} if gradient else {})


def race(found, data, rounds):
    """Check each round trip, and then let all calls take turns."""
    calls, first = {}, {}
    for name, functions in found.items():
        start = time.perf_counter()
        own = calls_of(data, *functions)
        back = np.asarray(own["inverse"]())
        first[name] = time.perf_counter() - start
        np.testing.assert_allclose(back, data, atol=1e-3 if data.dtype == np.float32 else 1e-8, err_msg=name)
        calls |= {(name, column): call for column, call in own.items()}
    times = in_turns(calls, rounds)
    reference = next(name for name in found if name.startswith(("ndwt", "PyWavelets")))
    rows = []
    for name in found:
        speed = ratio(times[reference, "round trip"], times[name, "round trip"])
        own = [milliseconds(times[name, column]) if (name, column) in times else "" for column in COLUMNS]
        rows.append([name, speed, *own, f"{cores_busy(calls[name, 'round trip']):.1f}", f"{first[name]:.2f}"])
    header = [f"speed over {reference.split()[0]}'s", *(f"{column} ms" for column in COLUMNS)]
    return ["library", *header, "cores busy", "first call s"], rows


def decimated(args):
    print("\nThe peers have constant filters; jaxbsw reads a weight for every tap of every coefficient.")
    print("JAX and ndwt use a thread for each core; PyWavelets uses one. Only JAX uses an accelerator.")
    results = {}
    for batch, size in [(4, 512)] if args.small else [(256, 4096), (64, 65536), (1, 2**20), (1, 1024)]:
        for dtype in ["float32"] if args.small else ["float32", "float64"]:
            with jax.enable_x64(dtype == "float64"):
                data = np.random.default_rng(1).normal(size=(batch, size)).astype(dtype)
                found = ours(size, jaxbsw.wavedec, jaxbsw.waverec) | peers(dtype)
                rounds = 1 if args.small else ROUNDS * (10 if data.size < 10**4 else 1)
                results[f"{batch} x {size}, {dtype}"] = race(found, data, rounds)

    header, rows = next(iter(results.values()))
    names, speeds = [row[0] for row in rows], [[row[1] for row in rows] for _, rows in results.values()]
    table(f"Round trips: {header[1]}", ["library", *results], list(zip(names, *speeds, strict=True)))
    for case, found in results.items():
        table(f"wavedec and waverec, {case}", *found)

    figure, ax = subplots(1, 1, (10, 3.8))
    shown = [i for i, name in enumerate(names) if i < 2 * len(KINDS) or name.startswith("PyWavelets")]
    for place, i in enumerate(shown):
        color = ("C2", "darkseagreen", "C0", "lightsteelblue", "C1", "navajowhite", "0.6")[place]
        median, low, high = np.array(speeds)[:, i].T
        places, spread = np.arange(len(speeds)) + 0.125 * (place - 3), [median - low, high - median]
        ax.bar(places, median, 0.115, yerr=spread, label=names[i], color=color, error_kw={"linewidth": 0.7})
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set_xticks(range(len(speeds)), [case.replace(", ", "\n") for case in results])
    ax.set_ylabel(f"round trip: {header[1]}")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    save(figure, args.output, "speed")
    return rows


def nondecimated(args):
    import pywt

    data = np.random.default_rng(1).normal(size=(4, 512) if args.small else (256, 4096)).astype("float32")
    found = ours(data.shape[1], jaxbsw.swt, jaxbsw.iswt, ["coefficients", "samples"], decimated=False)
    found["PyWavelets bior4.4"] = (
        False,
        lambda x: pywt.swt(x, "bior4.4", LEVELS, trim_approx=True),
        lambda c: pywt.iswt(c, "bior4.4"),
    )
    header, rows = race(found, data, 1 if args.small else ROUNDS)
    table(f"swt and iswt, {data.shape[0]} x {data.shape[1]}, float32", header, rows)
    return rows
