"""The benchmark's many short series, each on its own grid, beside a loop over SciPy's smoothing spline."""

import time

import jax
import numpy as np
from helpers.peers import smoothing_spline
from helpers.report import table
from helpers.signals import SIGNALS, grid

import jaxbsw

SAMPLE = 10  # the loops run on one series in this many, and their time is scaled up


def many_series(args):
    small = args.small
    count, shortest, longest, order = (SAMPLE, 20, 30, 1) if small else (1000, 200, 1000, None)
    rng = np.random.default_rng(0)
    x, clean = np.full((2, count, longest), np.nan, np.float32)
    for i in range(count):
        points = np.unique(grid("jittered", rng.integers(shortest, longest + 1), rng).astype(np.float32))
        x[i, : len(points)], clean[i, : len(points)] = points, rng.choice(list(SIGNALS.values()))(points)
    y = clean + rng.normal(0, 0.3, x.shape).astype(np.float32)

    def loop(method):
        start, fits = time.perf_counter(), np.full_like(x[::SAMPLE], np.nan)
        for fit, points, values in zip(fits, x[::SAMPLE].astype(float), y[::SAMPLE].astype(float), strict=True):
            present = ~np.isnan(points)
            fit[present] = method(points[present], values[present])(points[present])
        return (time.perf_counter() - start) * SAMPLE, fits

    start = time.perf_counter()
    batched = jax.jit(lambda x, y: jaxbsw.denoise(x, y, order=order).values).lower(x, y).compile()
    compiling, rounds = time.perf_counter() - start, []
    for _ in range(1 if small else 2):
        start = time.perf_counter()
        together = np.asarray(batched(x, y))[::SAMPLE]
        rounds.append(
            [
                (time.perf_counter() - start, together),
                loop(lambda x, y: jaxbsw.denoise(x, y, order=order)),
                loop(smoothing_spline),
            ]
        )
    seconds = np.median([[taken for taken, _ in found] for found in rounds], axis=0)
    fits = [fit for _, fit in rounds[0]]
    np.testing.assert_allclose(fits[0], fits[1], atol=0.1)
    names = ["jaxbsw, one compiled batch", "jaxbsw, a loop", "smoothing spline, a loop"]
    rows = [
        [name, taken, seconds[-1] / taken, np.nanmean((fit - clean[::SAMPLE]) ** 2)]
        for name, taken, fit in zip(names, seconds, fits, strict=True)
    ]
    table(
        f"{count} series of {shortest} to {longest} points",
        ["method", "s", "speed over SciPy's", "mean squared error"],
        rows,
    )
    print(f"\nCompiling took {compiling:.0f} s more. The loops ran on one series in {SAMPLE}, and are scaled up.")
    return rows
