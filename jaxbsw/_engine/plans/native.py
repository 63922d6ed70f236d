"""Run a plan on the kernel, from NumPy or from XLA."""

import functools
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend.namespaces import Array, namespace
from ..native.library import for_numpy, for_xla, from_numpy, from_xla
from .passes import passes
from .plan import Plan

# Programs count in 32 bits.
_MAX_SIZE = 2**30
# A thread takes about this many entries at a time, in at most this many parts of the batch.
_TASK, _MAX_PARTS = 2**16, 32


def fits_kernel(plan: Plan) -> bool:
    return max(map(max, plan.shapes)) < _MAX_SIZE


def on_kernel(plan: Plan, operands: Sequence[Array], axis: int, groups: int = 0) -> list[Any]:
    """`evaluate` for real operands of one dtype."""
    xp, values = namespace(*operands), dict(zip(plan.inputs, operands, strict=True))
    signals = [variable for variable in plan.inputs if plan.is_signal(variable)]

    def moved(signal: Array, source: int, place: int) -> Array:
        return signal if axis == signal.ndim - 1 else xp.moveaxis(signal, source, place)

    for variable in signals:
        values[variable] = moved(values[variable], axis, -1)
    signal = values[signals[0]]
    for part, tiles in passes(plan, math.prod(signal.shape[:-1]), signal.dtype.itemsize):
        found = one_pass(part, [values[variable] for variable in part.inputs], groups, tiles)
        values.update(zip(part.outputs, found, strict=True))
    return [moved(values[out], -1, axis) if plan.is_signal(out) else values[out] for out in plan.outputs]


def one_pass(plan: Plan, operands: list[Any], groups: int, tiles: int) -> list[Any]:
    """One call, on signals whose last axis has the positions.

    Each part of the batch has gradients of its own, so their sum does not depend on which thread took which. They
    are added one by one, which XLA does several times faster than a reduction.
    """
    signal = next(operand for variable, operand in zip(plan.inputs, operands, strict=True) if plan.is_signal(variable))
    outer, batch = signal.shape[:groups], signal.shape[groups:-1]
    entries = math.prod(batch) * max(plan.size(step.target) for step in plan.sums)
    most = _MAX_PARTS if all(map(plan.is_signal, plan.outputs)) else min(os.cpu_count() or 1, _MAX_PARTS)
    parts = min(max(entries // (tiles * _TASK), 1), most)

    leading = {True: (*outer, *batch), False: (parts, *outer)}
    shapes = [(*leading[plan.is_signal(output)], *plan.shapes[output]) for output in plan.outputs]
    words = [math.prod(outer), math.prod(batch), parts, tiles, *encode(plan)]
    if isinstance(signal, np.ndarray):
        found = from_numpy(for_numpy(), "plan", list(map(np.ascontiguousarray, operands)), shapes, words)
    else:
        found = from_xla(for_xla(), "plan", operands, shapes, words)
    return [
        part if plan.is_signal(output) else sum(part[1:], start=part[0])
        for output, part in zip(plan.outputs, found, strict=True)
    ]


@functools.lru_cache(64)
def encode(plan: Plan) -> tuple[int, ...]:
    """The words that program.h reads. Its variables are numbered afresh: the inputs, and then the targets."""
    variables = [*plan.inputs, *(step.target for step in plan.sums)]
    numbers = {variable: i for i, variable in enumerate(variables)}
    words = [len(plan.sums)]
    for variable in variables:
        taps = 0 if plan.is_signal(variable) else plan.shapes[variable][0]
        words += [taps, plan.size(variable)]
    words += [numbers[output] for output in plan.outputs]
    for step in plan.sums:
        words.append(len(step.terms))
        for term in step.terms:
            words += term.renamed(numbers)
    return tuple(words)
