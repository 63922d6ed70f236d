"""The parts of the benchmark that need a new process each: first calls, and time and memory against size."""

import json
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from helpers.report import table
from helpers.signals import reference_knots


def in_new_process(job, size):
    done = subprocess.run([sys.executable, __file__, job, str(size)], stdout=subprocess.PIPE, check=True, text=True)
    return json.loads(done.stdout)


def peak_gigabytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would report the parent's peak
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def job_denoise(size):
    times = [time.perf_counter()]
    import jaxbsw

    for n in (size, size + 37):
        x = reference_knots(n)
        jaxbsw.denoise(x, np.sin(9 * x) + np.random.default_rng(1).normal(size=n))
        times.append(time.perf_counter())
    return [*np.diff(times), peak_gigabytes()]


def job_wavedec(size):
    times = [time.perf_counter()]
    import jaxbsw

    for n in (size, size + 37):
        jaxbsw.wavedec(np.ones(n + 2), jaxbsw.design(reference_knots(n)))[0].block_until_ready()
        times.append(time.perf_counter())
    return [*np.diff(times), peak_gigabytes()]


def job_design(size):
    import jaxbsw

    jaxbsw.design(reference_knots(50))  # JAX starts up here, and that memory is not the design's
    before, times = peak_gigabytes(), []
    for _ in range(3):
        w = None
        start = time.perf_counter()
        w = jaxbsw.design(reference_knots(size), levels=5, bandwidth=4, moments=2)
        times.append(time.perf_counter() - start)
    return [np.median(times), peak_gigabytes() - before, peak_gigabytes(), float(jaxbsw.variance_propagation(w)[-1])]


def job_learn(size):
    import jaxbsw

    jaxbsw.design(reference_knots(50))
    before, times = peak_gigabytes(), [time.perf_counter()]
    w = jaxbsw.design(reference_knots(size), levels=5, bandwidth=4, moments=2)
    jaxbsw.learn(w, steps=6, callback=lambda *_: times.append(time.perf_counter()))
    return [np.median(np.diff(times)[1:]), peak_gigabytes() - before, peak_gigabytes(), times[1] - times[0]]


def first_calls(small):
    size = 100 if small else 1000
    rows = [
        [name, *in_new_process(job, size)] for name, job in [("denoise", "denoise"), ("design and wavedec", "wavedec")]
    ]
    table(f"{size} points in a new process", ["call", "first s, with imports", "37 points more s", "peak GB"], rows)
    return rows


def scaling(small):
    results = {}
    for job, last, sizes in [
        ("design", "kappa_F", [10**3, 10**5, 10**6]),
        ("learn", "s to the first step", [10**5, 10**6]),
    ]:
        if small and job == "learn":
            continue
        rows = [[size, *in_new_process(job, size)] for size in ([10**3, 10**4] if small else sizes)]
        growth = ["last over previous", *(rows[-1][i] / max(rows[-2][i], 1e-6) for i in (1, 2)), "", ""]
        title = "design" if job == "design" else "One step of learn"
        table(
            f"{title}: random knots, cubic, bandwidth 4, five levels",
            ["knots", "s", "GB added", "peak GB", last],
            [*rows, growth],
        )
        results[job] = rows
    return results


if __name__ == "__main__":
    print(json.dumps(globals()[f"job_{sys.argv[1]}"](int(sys.argv[2]))))
