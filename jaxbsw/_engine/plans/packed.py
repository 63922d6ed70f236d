"""Run a plan whose weights are concrete, and lie end to end in one array.

JAX takes about half a microsecond to pass each array to a compiled function. For one short series and the two dozen
arrays of a wavelet, that is longer than the sums take. The primitive here has no derivatives: it is for calls in which
nothing is traced.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive

from ..backend.namespaces import compiled, to_device
from ..backend.platforms import register_lowerings
from .native import one_pass
from .plan import Plan, trimmed
from .planner import Planner, Signal
from .primitive import alike, in_pure_jax, result_types

packed_sums = Primitive("packed_sums")
packed_sums.multiple_results = True


def packed(describe: Callable[..., Sequence[Signal]], sizes: Sequence[int], dtype: np.dtype) -> Callable[..., Any]:
    """What `run` does along the last axis, as a function of signals of these `sizes`.

    The weights must be NumPy arrays. The plan must read every signal, and each result must be a sum.
    """
    planner = Planner()
    wanted: Any = describe(planner, *(planner.given(np.empty(0), (size,)) for size in sizes))
    plan = trimmed(planner.shapes, planner.arrays, planner.sums, wanted)
    weights = [planner.arrays[variable].ravel() for variable in plan.inputs[len(sizes) :]]
    return functools.partial(_compiled(plan), to_device(np.concatenate(weights, dtype=dtype)))


@functools.lru_cache(64)
def _compiled(plan: Plan) -> Callable[..., Any]:
    """Wavelets of one shape share it."""

    def short_transform(weights: jax.Array, *signals: jax.Array) -> Any:
        operands = alike(plan, [*signals, *_unpacked(plan, weights)], 0)
        return packed_sums.bind(*operands[: len(signals)], weights, plan=plan)

    return compiled(short_transform)


def _unpacked(plan: Plan, weights: jax.Array) -> list[jax.Array]:
    shapes = [plan.shapes[variable] for variable in plan.inputs if not plan.is_signal(variable)]
    starts = itertools.accumulate(map(math.prod, shapes), initial=0)
    return [weights[at : at + math.prod(shape)].reshape(shape) for at, shape in zip(starts, shapes, strict=False)]


def _in_pure_jax(*operands: jax.Array, plan: Plan, accelerator: bool = False) -> list[Any]:
    *signals, weights = operands
    axis = signals[0].ndim - 1
    return in_pure_jax(*signals, *_unpacked(plan, weights), plan=plan, axis=axis, groups=0, accelerator=accelerator)


def _natively(*operands: jax.Array, plan: Plan) -> list[Any]:
    return one_pass(plan, list(operands), operands[0].ndim - 1, groups=0, tiles=1)


def _types(*operands: Any, plan: Plan) -> list[Any]:
    return result_types(*operands, plan=plan, axis=operands[0].ndim - 1, groups=0)


packed_sums.def_impl(_in_pure_jax)
packed_sums.def_abstract_eval(_types)
register_lowerings(packed_sums, _in_pure_jax, _natively)
