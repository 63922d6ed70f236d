"""The parts of the benchmark that need a new process each: first calls, compilation, and growth with the size."""

import argparse
import json
import os
import re
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from helpers.report import table
from helpers.signals import reference_knots

EXPERIMENTS = Path(__file__).resolve().parent.parent
STATUS = Path("/proc/self/status")


def environment_of(checkout):
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (checkout, EXPERIMENTS)))}


def in_new_process(job, size, checkout=EXPERIMENTS.parent):
    command = [sys.executable, "-P", __file__, job, str(size)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, env=environment_of(checkout)).stdout)


def timed(function, *arguments):
    import jax

    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def peak_gigabytes():
    if STATUS.exists():  # on Linux, getrusage would report the parent's peak
        return int(re.search(r"VmHWM:\s*(\d+)", STATUS.read_text())[1]) / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def job_denoise(size):
    start = time.perf_counter()
    import jaxbsw

    def denoise(n):
        x = reference_knots(n)
        return jaxbsw.denoise(x, np.sin(9 * x) + np.random.default_rng(1).normal(size=n))

    denoise(size)
    first = {"first call with imports, s": time.perf_counter() - start}
    return first | {"then at other lengths, s": np.median([timed(denoise, size + i) for i in range(1, 16)])}


def job_wavedec(size):
    start = time.perf_counter()
    import jaxbsw

    def transform(n):
        return jaxbsw.wavedec(np.ones(n + 2), jaxbsw.design(reference_knots(n)))

    timed(transform, size)
    first = {"first call with imports, s": time.perf_counter() - start}
    return first | {"then at other lengths, s": np.median([timed(transform, size + i) for i in range(1, 6)])}


def job_page_faults(size):
    """Hundreds of pages would fault in each round trip if the memory of its results went back to the system."""
    import resource

    import jax

    import jaxbsw

    y, w, faults = jax.numpy.ones((256, size)), jaxbsw.design_for_samples(np.arange(size), 2, levels=5), []
    for _ in range(200):
        jaxbsw.waverec(jaxbsw.wavedec(y, w), w).block_until_ready()
        faults.append(resource.getrusage(resource.RUSAGE_SELF).ru_minflt)
    return {"share of round trips with over 50": np.mean(np.diff(faults[50:]) > 50)}


def job_learn(size):
    import jaxbsw

    w, shorter = (jaxbsw.design(reference_knots(n)) for n in (size, size - size // 100))
    calls = {"first call, s": w, "again, s": w, "on 1% fewer knots, s": shorter}
    return {name: timed(lambda w: jaxbsw.learn(w).history, w) for name, w in calls.items()}


def traced(size, wrap):
    import jax

    import jaxbsw

    knots = jax.numpy.asarray(reference_knots(size))
    function = jax.jit(wrap(lambda knots: jaxbsw.variance_propagation(jaxbsw.design(knots))[-1]))
    return {"first call, s": timed(function, knots), "again, s": timed(function, knots)}


def job_traced_design(size):
    return traced(size, lambda function: function)


def job_knot_gradient(size):
    import jax

    return traced(size, jax.grad)


def job_compiled_denoise(size):
    """64 series, each on a grid of its own."""
    import jax

    import jaxbsw

    rng = np.random.default_rng(0)
    x = np.sort(rng.random((64, size), np.float32))
    y = np.sin(9 * x) + rng.standard_normal(x.shape, np.float32)
    function = jax.jit(lambda x, y: jaxbsw.denoise(x, y).values)
    return {"first call, s": timed(function, x, y), "again, s": np.median([timed(function, x, y) for _ in range(5)])}


def held_gigabytes():
    return int(re.search(r"VmRSS:\s*(\d+)", STATUS.read_text())[1]) / 1e6 if STATUS.exists() else np.nan


def at_scale(work, size):
    """Memory is the rise over that after a short run, in which JAX starts up."""
    import jax

    warnings.simplefilter("ignore")  # so many random points have near-ties
    work(reference_knots(300))
    x, before, start = reference_knots(size), held_gigabytes(), time.perf_counter()
    result = jax.block_until_ready(work(x))
    seconds, each = time.perf_counter() - start, 1e6 / size
    peak, held = peak_gigabytes(), held_gigabytes() - before
    del result
    return {"s": seconds, "peak GB": peak, "peak kB a point": (peak - before) * each, "then kB a point": held * each}


def job_design(size):
    import jaxbsw

    return at_scale(jaxbsw.design, size)


def job_design_for_samples_and_wavedec(size):
    import jaxbsw

    def work(x):
        w = jaxbsw.design_for_samples(x)
        return w, jaxbsw.wavedec(np.ones(len(x), np.float32), w)

    return at_scale(work, size)


def job_design_and_ten_steps_of_learn(size):
    import jaxbsw

    return at_scale(lambda x: jaxbsw.learn(jaxbsw.design(x), steps=10), size)


def job_long_denoise(size):
    import jaxbsw

    return at_scale(lambda x: jaxbsw.denoise(x, np.sin(9 * x) + np.random.default_rng(1).normal(size=len(x))), size)


def walks(x, count):
    rng = np.random.default_rng(1)
    steps = np.sqrt(np.diff(x, prepend=0)) * rng.normal(size=(count, len(x)))
    return np.cumsum(steps, axis=1) + rng.normal(size=steps.shape) / np.sqrt(len(x))


def job_variance_by_scale(size):
    import jaxbsw

    x = reference_knots(size)
    y = walks(x, 101 if size >= 1000 else 3)
    first, again, batch = (timed(jaxbsw.variance_by_scale, x, own) for own in (y[0], y[0], y))
    return {"first call, s": first, "each further series, ms": 1e3 * (batch - again) / (len(y) - 1)}


def job_long_variance_by_scale(size):
    import jaxbsw

    return at_scale(lambda x: jaxbsw.variance_by_scale(x, walks(x, 1)), size)


def report(title, jobs, args):
    rows = []
    for job, size in jobs:
        found = in_new_process(job, size)
        other = in_new_process(job, size, args.against) if args.against else {}
        for name, value in found.items():
            beside = [other[name], other[name] / max(value, 1e-9)] if other else []
            rows.append([job.replace("_", " "), size, name, value, *beside])
    table(title, ["job", "points", "measure", "value", *["the other's", "that over ours"] * bool(args.against)], rows)
    return rows


def first_calls(args):
    size = 100 if args.small else 1000
    jobs = [("denoise", size), ("wavedec", size)] + [("page_faults", 4096)] * (not args.small)
    return report("Default options, each job in a new process", jobs, args)


def gradients(args):
    names = "learn", "traced_design", "knot_gradient", "compiled_denoise"
    jobs = [("learn", 100)] if args.small else [(name, 1000) for name in names]
    return report("Default options on random knots, each job in a new process", jobs, args)


def scaling(args):
    jobs = [("design", 500_000), ("design_for_samples_and_wavedec", 500_000)]
    jobs += [("design_and_ten_steps_of_learn", 10**5), ("long_denoise", 10**5)]
    return report("Default options on random points", [("design", 1000)] if args.small else jobs, args)


def variance(args):
    jobs = (
        [("variance_by_scale", 100)] if args.small else [("variance_by_scale", 1000), ("long_variance_by_scale", 10**5)]
    )
    return report("Noisy random walks on random points", jobs, argparse.Namespace(against=None))


def largest(args):
    """It needs 16 GB, and no other checkout is run beside it."""
    jobs = (
        [("long_denoise", 400)] if args.small else [("design_for_samples_and_wavedec", 10**7), ("long_denoise", 10**6)]
    )
    return report("Default options on random points", jobs, argparse.Namespace(against=None))


if __name__ == "__main__":
    print(json.dumps(globals()[f"job_{sys.argv[1]}"](int(sys.argv[2]))))
