"""What XLA's GPU compiler makes of jaxbsw and of its peers: kernel launches, and bytes moved.

These are counts, not times. Nothing runs, so it needs no GPU and no driver, only the "gpu-counts" extra, on Linux.
All cases have default options and float32. With JAXBSW_GPU_KERNEL=on, they are those of the CUDA kernel.
"""

import argparse
import importlib.util
import os
import re
import sys
import warnings
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from helpers.launches import GPUS, compile_for, count
from helpers.report import table

import jaxbsw
from jaxbsw._engine.cuda import nvrtc

LEVELS = 5
# The series in a batch of transforms, and in one that is denoised.
BATCH, DENOISED = 4096, 256


class Case(NamedTuple):
    """`make(size)` gives a function and its arguments. At each size, bounds on the launches and on traffic / least."""

    make: object
    bounds: dict[int, tuple[float, float]]
    quick: bool = True


def rows(size, series=BATCH):
    return jax.ShapeDtypeStruct((series, size), np.float32)


def jittered(size, design=jaxbsw.design_for_samples, **options):
    return design(np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, size)), levels=LEVELS, **options)


def random_points(size):
    return np.sort(np.random.default_rng(0).random(size))


def energy(coeffs):
    return sum((part**2).sum() for part in jax.tree.leaves(coeffs))


def ours(decimated):
    forward, inverse = (jaxbsw.wavedec, jaxbsw.waverec) if decimated else (jaxbsw.swt, jaxbsw.iswt)
    return lambda size: (forward, inverse, jittered(size, decimated=decimated))


def basis(size):
    return jaxbsw.wavedec, jaxbsw.waverec, jittered(size, jaxbsw.design_basis)


def jaxwt_pair(size):
    import jaxwt

    return (lambda y, _: jaxwt.wavedec(y, "bior4.4", level=LEVELS)), (lambda c, _: jaxwt.waverec(c, "bior4.4")), None


def jaxwavelets_pair(size):
    import jaxwavelets
    import pywt

    bank = jaxwavelets.Wavelet(*(jnp.asarray(taps, np.float32) for taps in pywt.Wavelet("bior4.4").filter_bank))
    forward = jax.vmap(lambda y: jaxwavelets.wavedecn(y, bank, level=LEVELS))
    return (lambda y, _: forward(y)), (lambda c, _: jax.vmap(lambda own: jaxwavelets.waverecn(own, bank))(c)), None


def forward_of(pair):
    def make(size):
        forward, _, w = pair(size)
        return forward, rows(size), w

    return make


def inverse_of(pair):
    def make(size):
        forward, inverse, w = pair(size)
        return inverse, jax.eval_shape(forward, rows(size), w), w

    return make


def gradient_of(pair):
    def make(size):
        forward, _, w = pair(size)
        return jax.grad(lambda y, w: energy(forward(y, w))), rows(size), w

    return make


def update_gradient_of(pair):
    def loss(parameters, rebuild, y):
        return energy(jaxbsw.wavedec(y, rebuild(parameters)))

    return lambda size: (jax.grad(loss), *jaxbsw.parametrize(pair(size)[2]), rows(size))


def traced_design(size):
    return (lambda knots: jaxbsw.design(knots, levels=LEVELS)), jax.ShapeDtypeStruct((size,), np.float32)


def loss_and_gradient(size):
    def loss(parameters, rebuild):
        return (jaxbsw.variance_propagation(rebuild(parameters)) ** 2).mean()

    return jax.value_and_grad(loss), *jaxbsw.parametrize(jaxbsw.design(random_points(size), levels=LEVELS))


def one_step_of_learn(size):
    """Its loops count once: the whitening, the first loss, one step of L-BFGS with one trial, and the new wavelet."""
    return (lambda w: jaxbsw.learn(w).wavelet), jaxbsw.design(random_points(size), levels=LEVELS)


def denoiser(size):
    return (lambda own, y: own(y).values), jaxbsw.design_denoiser(random_points(size)), rows(size, DENOISED)


def at_two_sizes(launches, traffic, with_slices):
    """Traffic grows in step with the length. So would the launches stay, but for one choice of XLA's.

    Where a band's weights together outgrow the first cache and one tap's do not, it copies each tap out in a launch
    of its own. 16384 points lie in that range, which ends near 65536 for the finest level. With JAX 0.10.2, `wavedec`
    has 25 launches there, and `swt` 94.
    """
    return {4096: (launches, traffic), 16384: (with_slices, traffic)}


FREE = np.inf
# The compiler of JAX 0.10.0 fuses less, and misses two of these bounds: "waverec" has 17 launches and moves about
# 900 MB there, and "data-gradient" has 32 launches.
CASES = {
    "basis-wavedec": Case(forward_of(basis), at_two_sizes(13, 3.6, 16)),
    "basis-waverec": Case(inverse_of(basis), at_two_sizes(16, 2.6, 30)),
    "basis-data-gradient": Case(gradient_of(basis), at_two_sizes(28, 5.7, 32)),
    "basis-update-gradient": Case(update_gradient_of(basis), at_two_sizes(55, 15, 55)),
    "wavedec": Case(forward_of(ours(True)), at_two_sizes(17, 4.7, 30)),
    "waverec": Case(inverse_of(ours(True)), at_two_sizes(12, 3, 30)),
    "data-gradient": Case(gradient_of(ours(True)), at_two_sizes(30, 8, 50)),
    "update-gradient": Case(update_gradient_of(ours(True)), at_two_sizes(80, 20, 80)),
    "swt": Case(forward_of(ours(False)), at_two_sizes(15, 3.5, 100)),
    "iswt": Case(inverse_of(ours(False)), at_two_sizes(15, 3.5, 45)),
    "design": Case(traced_design, {1000: (1000, FREE), 4000: (1000, FREE)}),
    "loss": Case(loss_and_gradient, {1000: (300, FREE), 4000: (300, FREE)}),
    "learn": Case(one_step_of_learn, {1000: (FREE, FREE)}, quick=False),
    "Denoiser": Case(denoiser, {1000: (5000, FREE)}, quick=False),
}
for peer, pair in {"jaxwt": jaxwt_pair, "jaxwavelets": jaxwavelets_pair}.items():
    for job, maker in {"wavedec": forward_of, "waverec": inverse_of, "data-gradient": gradient_of}.items():
        if importlib.util.find_spec(peer):
            CASES[f"{peer}-{job}"] = Case(maker(pair), {4096: (FREE, FREE)}, quick=False)


# The bounds on the launches and on traffic / least with the CUDA kernel, whose transforms must also spill no registers.
WITH_KERNEL = {
    "basis-wavedec": (3, 1.2),
    "basis-waverec": (3, 1.2),
    "basis-data-gradient": (12, 3.5),
    "basis-update-gradient": (28, 5.6),
    "wavedec": (4, 1.3),
    "waverec": (4, 1.3),
    "data-gradient": (13, 6),
    "update-gradient": (28, 7.2),
    "swt": (6, 2.4),
    "iswt": (6, 2.5),
}


def counts_and_spills(gpu, case):
    """The second is the bytes of registers that a thread of the CUDA kernels stores to memory, by NVRTC's own log."""
    logs, compiled = [], nvrtc.compiled

    def noted(*arguments):
        logs.append(compiled(*arguments).log)
        return compiled(*arguments)

    with mock.patch.object(nvrtc, "compiled", noted), warnings.catch_warnings():
        warnings.filterwarnings("error", "JAXBSW_GPU_KERNEL")
        counts = count(compile_for(gpu, *case))
    return counts, sum(int(re.search(r"(\d+) bytes spill stores", log)[1]) for log in logs)


def main(argv=None):
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("--only", nargs="+", choices=CASES, metavar="CASE", help=f"some of: {', '.join(CASES)}")
    options.add_argument("--gpu", choices=GPUS, default="A100")
    options.add_argument("--check", action="store_true", help="hold the quick cases to their bounds, at two sizes")
    args = options.parse_args(argv)
    if not any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        sys.exit('JAX has no CUDA compiler here. Install it with: pip install -e ".[gpu-counts]"')
    jax.config.update("jax_platforms", "cpu")  # the compiler works without a device only if JAX has looked for none

    cases, found, beyond = CASES, [], []
    if os.environ.get("JAXBSW_GPU_KERNEL", "").lower() in ("1", "on"):
        cases = {name: Case(CASES[name].make, {4096: bounds}) for name, bounds in WITH_KERNEL.items()}
    for name in args.only or [name for name, case in cases.items() if case.quick or not args.check]:
        make, bounds, _ = cases.get(name, CASES[name])
        for size in list(bounds) if args.check else [min(bounds)]:
            (launches, traffic, least, scratch), spilled = counts_and_spills(args.gpu, make(size))
            found.append([name, size, launches, *(f"{part / 1e6:.0f}" for part in (traffic, least, scratch)), spilled])
            if launches > bounds[size][0] or traffic / least > bounds[size][1] or (spilled and "gradient" not in name):
                beyond.append(f"{name} at {size} points, whose bounds are {bounds[size]}")
    header = ["case", "points", "launches", "MB moved", "MB of arguments and results", "MB of scratch", "spills"]
    table(f"Counts, not times: compiled for an {args.gpu} by JAX {jax.__version__}", header, found)
    if args.check and beyond:
        sys.exit(f"Too many launches, bytes or spills: {'; '.join(beyond)}.")


if __name__ == "__main__":
    main()
