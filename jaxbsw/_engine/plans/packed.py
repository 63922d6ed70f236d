"""Run a plan whose weights are concrete, and lie end to end in one array.

JAX takes about half a microsecond to pass each array to a compiled function. For one short series and the two dozen
arrays of a wavelet, that is longer than the sums take. A large batch flushes the caches, which makes it slower still.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..backend.namespaces import compiled, to_device
from ..native.library import cpu_device
from .plan import Plan, trimmed
from .planner import Planner, Signal
from .primitive import bind


def packed(describe: Callable[..., Sequence[Signal]], sizes: Sequence[int], dtype: np.dtype) -> Callable[..., Any]:
    """What `run` does along the last axis, as a function of signals of these `sizes`.

    The weights must be NumPy arrays. The plan must read every signal, and each result must be a sum.
    """
    planner = Planner()
    wanted: Any = describe(planner, *(planner.given(np.empty(0), (size,)) for size in sizes))
    plan = trimmed(planner.shapes, planner.arrays, planner.sums, wanted)
    arrays = [planner.arrays[variable] for variable in plan.inputs[len(sizes) :]]
    weights = arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=None)
    # The weights keep their dtype and lie on the CPU, whatever the defaults are now.
    with jax.enable_x64(True), jax.default_device(cpu_device()):
        return functools.partial(_compiled(plan), to_device(weights.astype(dtype)))


@functools.lru_cache(64)
def _compiled(plan: Plan) -> Callable[..., Any]:
    """Wavelets of one shape share it."""

    def short_transform(weights: jax.Array, *signals: jax.Array) -> Any:
        return bind(plan, [*signals, weights], signals[0].ndim - 1)

    return compiled(short_transform)
