"""The benchmark's part for a GPU: compiled calls on large arrays, each checked, and timed by the wall clock.

It needs no peer. The rows are written to device.json as they come, so a run that is cut short leaves its figures.
"""

import json
import sys
import time
import traceback

import jax
import jax.numpy as jnp
import numpy as np
from helpers.report import table

from .device_cases import cases
from .turns import in_turns, milliseconds, ratio, second_of_two

ROUNDS = 15
# So many calls are queued before one wait, since waiting for a GPU takes a good part of a short call.
BURST = 4
# So many series are checked, from the first to the last.
CHECKED = 8
# Rounding leaves about 1e-6 of the largest result, and up to a hundred times that in a sum over the batch.
LARGEST_ERROR = 1e-3
LOWERINGS = {"@jaxbsw_cuda": "CUDA kernel", "@jaxbsw_kernel": "CPU kernel"}
COLUMNS = ["case", "lowering", "MB in and out", "ms", "over a copy", "compile s", "error", "peak MB", "problem"]


def some_series(tree, axis):
    def chosen(part):
        return np.asarray(part.take(np.linspace(0, part.shape[axis] - 1, CHECKED).astype(int), axis))

    return jax.device_get(tree) if axis is None else jax.tree.map(chosen, tree)


def error_of(found, case):
    """Against float64 on the CPU, as a fraction of the largest result."""
    with jax.default_device(jax.devices("cpu")[0]), jax.enable_x64(True):
        data = jax.tree.map(lambda part: part.astype(float), some_series(case.data, case.batch_axis))
        expected = jax.device_get(
            jax.tree.leaves((case.function if case.plain else jax.jit(case.function))(data, *case.shared()))
        )
    pairs = zip(jax.tree.leaves(some_series(found, case.batch_axis)), expected, strict=True)
    return float(np.max([abs(own - exact).max() for own, exact in pairs]) / max(abs(part).max() for part in expected))


def burst_of(function, *arguments):
    def burst():
        for _ in range(BURST - 1):
            function(*arguments)
        return function(*arguments)

    return burst


def copy_of(size):
    """One pass that reads and writes so many bytes in all."""
    return burst_of(jax.jit(jnp.negative), jnp.zeros(size // 8, np.float32))


def verdict(error):
    return {"error": float(f"{error:.1e}"), "problem": "" if error <= LARGEST_ERROR else "wrong result"}


def measure_plain(case):
    """Such a call drives the device from the host, so its time includes the host's share."""
    shared, times = case.shared(), []
    for _ in range(2):
        start = time.perf_counter()
        found = case.function(case.data, *shared)
        times.append(time.perf_counter() - start)
    return {"ms": 1e3 * times[1], "compile s": round(times[0] - times[1], 1)} | verdict(error_of(found, case))


def measure(case, rounds):
    if case.plain:
        return measure_plain(case)
    arguments = jax.block_until_ready((jax.device_put(case.data), *case.shared()))
    start = time.perf_counter()
    lowered = jax.jit(case.function).lower(*arguments)
    compiled = lowered.compile()
    compiling, memory = time.perf_counter() - start, compiled.memory_analysis()
    moved = memory.argument_size_in_bytes + memory.output_size_in_bytes
    error = error_of(compiled(*arguments), case)

    calls = {"case": burst_of(compiled, *arguments)} | ({"copy": copy_of(moved)} if case.beside_a_copy else {})
    times = in_turns(calls, rounds, lambda burst: second_of_two(burst) / BURST)
    return {
        "lowering": next((name for target, name in LOWERINGS.items() if target in lowered.as_text()), "XLA"),
        "MB in and out": moved / 1e6,
        "ms": float(milliseconds(times["case"])),
        "over a copy": str(ratio(times["case"], times["copy"])) if case.beside_a_copy else "",
        "compile s": round(compiling, 1),
        "peak MB": (moved + memory.temp_size_in_bytes) / 1e6,
    } | verdict(error)


def row_for(name, make, rounds):
    row = dict.fromkeys(COLUMNS, "") | {"case": name}
    try:
        return row | measure(make(), rounds)
    except Exception as error:  # a GPU may be at hand only briefly, so the other cases still run
        traceback.print_exc()
        return row | {"problem": type(error).__name__}


def on_the_device(args):
    args.output.mkdir(parents=True, exist_ok=True)
    rows = []
    for name, make in cases(args.small).items():
        if args.cases and not any(word in name for word in args.cases):
            continue
        rows.append(row_for(name, make, 1 if args.small else ROUNDS))
        (args.output / "device.json").write_text(json.dumps(rows, indent=1))
        print(*rows[-1].values(), sep="; ", flush=True)
    table("Compiled calls in float32", COLUMNS, [list(row.values()) for row in rows])
    if statistics := jax.devices()[0].memory_stats():
        print(f"\nThe whole run had at most {statistics['peak_bytes_in_use'] / 1e6:.0f} MB of the device in use.")
    if failed := [row["case"] for row in rows if row["problem"]]:
        sys.exit(f"These cases failed: {', '.join(failed)}.")
    return rows
