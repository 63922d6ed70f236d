"""Run a plan on the kernel, from NumPy or from XLA."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend.namespaces import Array, namespace
from ..backend.platforms import cpu_cores
from ..native.library import for_numpy, for_xla, from_numpy, from_xla
from .passes import ROWS_AT_ONCE, passes
from .plan import Plan, first_signal, fused

# Programs count in 32 bits.
_MAX_SIZE = 2**30
# A thread takes about this many entries at a time, in at most this many parts of the batch.
_TASK, _MAX_PARTS = 2**16, 32
# Series that lie side by side are transposed, unless there are at least this many.
_NARROWEST = 24
# Threads share out such series only in runs of this many, which keeps each one's reads of memory long.
_STRIP = 1024
# glibc learns only from freed blocks of less than 32 MiB.
_LARGEST_BLOCK = 31 * 2**20


def fits_kernel(plan: Plan) -> bool:
    return max(map(max, plan.shapes)) < _MAX_SIZE


def on_kernel(plan: Plan, operands: Sequence[Array], axis: int, groups: int = 0) -> list[Any]:
    """`evaluate` for real operands of one dtype."""
    xp, values = namespace(*operands), dict(zip(plan.inputs, operands, strict=True))
    signals = [variable for variable in plan.inputs if plan.is_signal(variable)]
    shape, itemsize = values[signals[0]].shape, operands[0].dtype.itemsize
    inner = math.prod(shape[axis + 1 :])
    own_axis = axis if inner == 1 or _suits_strips(plan, inner) else len(shape) - 1

    def moved(signal: Array, source: int, place: int) -> Array:
        return signal if source == place else xp.moveaxis(signal, source, place)

    for variable in signals:
        values[variable] = moved(values[variable], axis, own_axis)
    side_by_side = inner if own_axis == axis else 1
    for part, tiles in passes(plan, math.prod(shape[:axis]) * inner, side_by_side, itemsize):
        found = one_pass(part, [values[variable] for variable in part.inputs], own_axis, groups, tiles)
        values.update(zip(part.outputs, found, strict=True))
    return [moved(values[out], own_axis, axis) if plan.is_signal(out) else values[out] for out in plan.outputs]


def _suits_strips(plan: Plan, series: int) -> bool:
    """Whether to leave so many series side by side.

    Taps that lie far apart, as in `swt`, miss the cache there. Rows are then faster once they have been transposed, and
    within one compiled function most of the transposes cancel.
    """
    return series >= _NARROWEST and all(term.spacing == 1 for step in plan.sums for term in step.terms)


def tiles_of_one_pass(plan: Plan, signal: Array) -> int | None:
    """For a batch along the last axis like that of `signal`, or `None` if it is better run in several passes."""
    rows = math.prod(signal.shape[:-1])
    if rows <= ROWS_AT_ONCE:
        return 1  # no weight is read twice, so none need stay in the cache
    (_, tiles), *later = passes(plan, rows, 1, signal.dtype.itemsize)
    return None if later else tiles


def one_pass(plan: Plan, operands: list[Any], axis: int, groups: int, tiles: int) -> list[Any]:
    """One call of the kernel. If there are fewer operands than inputs, the last holds all the others end to end.

    Each part of the batch has gradients of its own, so their sum does not depend on which thread took which. They
    are added one by one, which XLA does several times faster than a reduction.
    """
    signal = first_signal(plan, operands)
    outer, before, after = signal.shape[:groups], signal.shape[groups:axis], signal.shape[axis + 1 :]
    rows, inner = math.prod(before), math.prod(after)
    entries = rows * inner * max(plan.size(step.target) for step in plan.sums)
    cores = cpu_cores()
    most = _MAX_PARTS if all(map(plan.is_signal, plan.outputs)) else min(cores, _MAX_PARTS)
    if inner > 1:
        # The kernel streams through such a tile, so there need only be enough of them to keep the threads busy.
        tiles, most = min(tiles, 2 * cores), min(most, max(rows, rows * inner // _STRIP, 1))
    parts = min(max(entries // (tiles * _TASK), 1), most)

    shapes = [
        (*outer, *before, plan.size(output), *after)
        if plan.is_signal(output)
        else (parts, *outer, *plan.shapes[output])
        for output in plan.outputs
    ]
    words = [math.prod(outer), rows, inner, parts, tiles, *encode(plan)]
    if isinstance(signal, np.ndarray):
        found = from_numpy(for_numpy(), "plan", list(map(np.ascontiguousarray, operands)), shapes, words)
    else:
        _keep_freed_pages(sum(map(math.prod, shapes)) * signal.dtype.itemsize)
        found = from_xla(for_xla(), "plan", operands, shapes, words)
    return [
        part if plan.is_signal(output) else sum(part[1:], start=part[0])
        for output, part in zip(plan.outputs, found, strict=True)
    ]


def _keep_freed_pages(result_bytes: int) -> None:
    """Allocate and free one block that is larger than the results, without touching it.

    glibc returns free memory to the system once it exceeds twice the largest block that has been freed. The results of
    a round trip are several smaller arrays, so every call would fault all their pages in again, and take twice as long.
    """
    np.empty(min(2 * result_bytes, _LARGEST_BLOCK), np.uint8)


@functools.lru_cache(64)
def encode(plan: Plan) -> tuple[int, ...]:
    """The words that program.h reads. Its variables are numbered afresh: the inputs, and then the targets."""
    plan = fused(plan)
    variables = [*plan.inputs, *(step.target for step in plan.sums)]
    numbers = {variable: i for i, variable in enumerate(variables)}
    words = [len(plan.inputs), len(plan.sums)]
    for variable in variables:
        taps = 0 if plan.is_signal(variable) else plan.shapes[variable][0]
        words += [taps, plan.size(variable)]
    words += [numbers[output] for output in plan.outputs]
    for step in plan.sums:
        words.append(len(step.terms))
        for term in step.terms:
            words += term.renamed(numbers)
    return tuple(words)
