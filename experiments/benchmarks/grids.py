"""The benchmark's batch of series that each have their own times, beside interpolation to an even grid."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from helpers.report import table
from scipy.interpolate import make_lsq_spline

import jaxbsw

LEVELS, ROUNDS = 4, 15
DESIGNS = {
    "design_basis": jaxbsw.design_basis,
    "design_for_samples": jaxbsw.design_for_samples,
    "the same at order 2": functools.partial(jaxbsw.design_for_samples, order=2),
    'and with update="moments"': functools.partial(jaxbsw.design_for_samples, order=2, update="moments"),
}


def own_design(design, levels):
    return lambda x, y, length: jaxbsw.wavedec(y, design(x, levels=levels, length=length))


def interpolated(size, levels):
    """Linearly, and then through one wavelet that all series share."""
    w = jaxbsw.design_basis(np.arange(size), levels=levels)
    return lambda x, y, length: jaxbsw.wavedec(jnp.interp(jnp.linspace(x[0], x[length - 1], size), x, y), w)


def fitted(knots, levels, smoothing=None):
    """To knots that all series share. Times are scaled to run from 0 to 1, and padding is left out."""
    w = jaxbsw.design(knots, levels=levels)

    def method(x, y, length):
        present = jnp.where(jnp.arange(len(y)) < length, y, jnp.nan)
        return jaxbsw.wavedec(
            jaxbsw.splines.fit(knots, (x - x[0]) / (x[length - 1] - x[0]), present, smoothing=smoothing), w
        )

    return method


def scipy_loop(knots, x, y, lengths):
    """Plain least squares, without a transform."""
    start, t = time.process_time(), jaxbsw.splines.knot_vector(knots)
    for points, values, length in zip(x.astype(float), y.astype(float), lengths, strict=True):
        make_lsq_spline((points[:length] - points[0]) / (points[length - 1] - points[0]), values[:length], t)
    return time.process_time() - start


def cpu_seconds(function, arguments):
    """Those of all threads, for the second of two calls."""
    jax.block_until_ready(function(*arguments))
    start = time.process_time()
    jax.block_until_ready(function(*arguments))
    return time.process_time() - start


def many_grids(args):
    count, size, levels, rounds = (4, 16, 1, 1) if args.small else (128, 128, LEVELS, ROUNDS)
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.uniform(0.1, 1.9, (count, size)), axis=1).astype(np.float32)
    y, lengths = rng.standard_normal(x.shape, np.float32), rng.integers(size // 2, size + 1, count)
    designs = list(DESIGNS.items())[-1 if args.small else 0 :]
    methods = {name: own_design(design, levels) for name, design in designs}
    knots = np.linspace(0, 1, size // 4 + 1)
    methods[f"splines.fit to {len(knots)} shared knots"] = fitted(knots, levels)
    if not args.small:
        methods['the same with smoothing="auto"'] = fitted(knots, levels, "auto")
    methods["interpolation to an even grid"] = interpolated(size, levels)

    arguments, functions, compiling = jax.device_put((x, y, lengths)), [], []
    for method in methods.values():
        start = time.perf_counter()
        functions.append(jax.jit(jax.vmap(method)).lower(*arguments).compile())
        compiling.append(time.perf_counter() - start)
    for function, method in zip(functions, methods.values(), strict=True):
        alone = method(x[0], y[0], lengths[0])
        np.testing.assert_allclose(function(*arguments)[0][0], alone[0], atol=1e-4)
    seconds = np.median([[cpu_seconds(function, arguments) for function in functions] for _ in range(rounds)], axis=0)
    timings = list(zip(methods, seconds, compiling, strict=True))
    timings.insert(-1, ("a loop over make_lsq_spline", min(scipy_loop(knots, x, y, lengths) for _ in range(3)), 0))
    rows = [[name, 1e6 * taken / x.size, count / taken, taken / seconds[-1], first] for name, taken, first in timings]
    header = [
        "method",
        "microseconds of CPU a point",
        "series a second on a core",
        "over interpolation",
        "compiling, s",
    ]
    table(f"{count} grids of up to {size} points, in one compiled call (float32)", header, rows)
    return rows
