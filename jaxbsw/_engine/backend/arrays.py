"""The array operations that NumPy and JAX write differently, or that need care for their gradients."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Inexact, Int, Shaped

from .namespaces import Array, Scalar, namespace

T = TypeVar("T")


def window(array: Array, start: int, size: int, axis: int = -1) -> Array:
    """Entries ``start .. start + size - 1`` along `axis`, with zeros where that leaves the array."""
    axis %= array.ndim
    length = array.shape[axis]
    if start == 0 and size == length:
        return array
    inside = start >= 0 and start + size <= length
    if not isinstance(array, np.ndarray):
        if inside:
            return lax.slice_in_dim(array, start, start + size, axis=axis)
        padding = [(0, 0, 0)] * array.ndim
        start = min(max(start, -size), length)
        padding[axis] = (-start, start + size - length, 0)
        return lax.pad(array, np.zeros((), array.dtype), padding)
    before = (slice(None),) * axis
    if inside:
        return array[(*before, slice(start, start + size))]
    out = np.zeros((*array.shape[:axis], size, *array.shape[axis + 1 :]), array.dtype)
    low, high = max(start, 0), min(start + size, length)
    if low < high:
        out[(*before, slice(low - start, high - start))] = array[(*before, slice(low, high))]
    return out


def periodic_window(array: Array, start: int, size: int) -> Array:
    """`window` on a circle: the last axis repeats for ever."""
    length = array.shape[-1]
    start %= length
    if start + size <= length:
        return window(array, start, size)
    if not isinstance(array, np.ndarray):
        # No concatenation: JAX 0.10 on a CPU miscompiles one that takes 4 of the 6 columns of a fused float64 array.
        return window(jnp.tile(array, -(-(start + size) // length)), start, size)
    turns, rest = divmod(start + size - length, length)
    return np.concatenate([array[..., start:], np.tile(array, turns), array[..., :rest]], axis=-1)


def skewed(array: Shaped[Array, "*batch taps columns"], size: int) -> Shaped[Array, "*batch taps size"]:
    """Row t from its entry t on."""
    *batch, taps, columns = array.shape
    if isinstance(array, np.ndarray):
        *outer, down, across = array.strides
        shape, strides = (*batch, taps, size), (*outer, down + across, across)
        if array.flags.c_contiguous and taps + size - 1 <= columns:  # several times quicker
            return np.ndarray(shape, array.dtype, array.data, 0, strides)
        return np.lib.stride_tricks.as_strided(array, shape, strides, writeable=False)
    flat = window(array.reshape(*batch, taps * columns), 0, taps * (columns + 1))
    return window(flat.reshape(*batch, taps, columns + 1), 0, size)


def interleave(even: Shaped[Array, "*batch half"], odd: Shaped[Array, "*batch half"]) -> Shaped[Array, "*batch 2*half"]:
    shape = (*even.shape[:-1], 2 * even.shape[-1])
    if namespace(even, odd) is jnp:
        return jnp.stack([even, odd], axis=-1).reshape(shape)
    both = np.empty(shape, np.promote_types(even.dtype, odd.dtype))
    both[..., ::2], both[..., 1::2] = even, odd
    return both


def deinterleave(array: Shaped[Array, "*batch size"]) -> list[Shaped[Array, "*batch half"]]:
    """The even and the odd entries, both of one length."""
    half = (array.shape[-1] + 1) // 2
    paired = window(array, 0, 2 * half).reshape(*array.shape[:-1], half, 2)
    return [paired[..., 0], paired[..., 1]]


def every_other(values: Shaped[Array, "*batch taps rows"], first: int) -> Shaped[Array, "*batch _half rows"]:
    if isinstance(values, np.ndarray):
        return values[..., first::2, :]
    taps = values.shape[-2]
    return lax.slice_in_dim(values, min(first, taps), taps, 2, values.ndim - 2)


def flipped(values: Shaped[Array, "*batch taps rows"]) -> Shaped[Array, "*batch taps rows"]:
    return values[..., ::-1, :] if isinstance(values, np.ndarray) else jnp.flip(values, -2)


def unrolled_sum(terms: Inexact[Array, " count *shape"]) -> Inexact[Array, "*shape"]:
    """The sum over a short first axis. Written out, XLA fuses it; as a reduction, a CPU takes several times as long."""
    if isinstance(terms, np.ndarray) or not len(terms):
        return terms.sum(0)
    return sum((terms[i] for i in range(1, len(terms))), start=terms[0])


def running_maximum(values: Shaped[Array, "*batch size"]) -> Shaped[Array, "*batch size"]:
    """`jnp.maximum.accumulate` would be a loop with a trip for each entry."""
    if isinstance(values, np.ndarray):
        return np.maximum.accumulate(values, axis=-1)
    return lax.cummax(values, values.ndim - 1)


def safe_divide(top: Scalar, bottom: Scalar) -> Any:
    """`top / bottom`, and 0 where `bottom` is 0, with finite gradients."""
    xp, zero = namespace(top, bottom), bottom == 0
    if xp is np:
        with np.errstate(divide="ignore", invalid="ignore"):
            quotient = np.asarray(np.true_divide(top, bottom))
        np.copyto(quotient, 0, where=zero)
        return quotient
    return xp.where(zero, 0, top / xp.where(zero, 1, bottom))


def safe_sqrt(square: Scalar) -> Any:
    """The square root, and 0 where rounding or padding left `square` at or below 0, with finite gradients."""
    xp = namespace(square)
    flat = square <= 0
    return xp.where(flat, 0, xp.sqrt(xp.where(flat, 1, square)))


def stop_gradient(tree: T) -> T:
    """Keep gradients out of `tree`."""
    return lax.stop_gradient(tree) if namespace(tree) is jnp else tree


def barrier(array: Array, padded: bool = False) -> Array:
    """Make XLA compute `array` once, not again in each of its consumers.

    JAX 0.10, unlike 0.12, fuses across a barrier on the CPU, but never duplicates a pad. `padded` hides one behind the
    barrier, which is free unless `array` is also an output.
    """
    if isinstance(array, np.ndarray):
        return np.ascontiguousarray(array)
    size = array.shape[-1]
    return window(lax.optimization_barrier(window(array, 0, size + padded)), 0, size)


def nan_unless(tree: T, valid: Scalar) -> T:
    """NaN in every float leaf unless `valid`: the only way to refuse values under `jit`."""
    xp = namespace(tree, valid)
    nan_or_zero = xp.where(valid, 0.0, np.nan)

    def tainted(leaf: Array) -> Array:
        # Added, since XLA turns a product with a mask into a selection, which would let its zeros through.
        return leaf + nan_or_zero.astype(xp.asarray(leaf).dtype) if leaf.dtype.kind in "fc" else leaf

    return jax.tree.map(tainted, tree)


def segment_sum(
    values: Inexact[Array, "*batch points"], segments: Int[Array, " points"], count: int
) -> Inexact[Array, "*batch count"]:
    """Add up the entries of the last axis that share a segment number."""
    shape = (*values.shape[:-1], count)
    if namespace(values, segments) is jnp:
        return jnp.zeros_like(values, shape=shape).at[..., segments].add(values)
    sums = np.zeros(shape, values.dtype)
    for row, total in zip(np.reshape(values, (-1, len(segments))), sums.reshape(-1, count), strict=True):
        np.add.at(total, segments, row)  # which is quick for one axis only
    return sums


def segment_sums(
    values: Inexact[Array, "terms series points"], segments: Int[Array, "#series points"], count: int
) -> Inexact[Array, "terms series count"]:
    """`segment_sum`, with segment numbers for each series or for all."""
    terms, series, points = values.shape
    if len(segments) == 1 and namespace(values, segments) is jnp:
        return segment_sum(values, segments[0], count)
    if namespace(values, segments) is jnp:
        return jax.vmap(lambda own, numbers: segment_sum(own, numbers, count), (1, 0), 1)(values, segments)
    numbers = (segments + count * np.arange(series)[:, None]).ravel()
    sums = [np.bincount(numbers, row, series * count) for row in values.reshape(terms, series * points)]
    return np.array(sums, values.dtype).reshape(terms, series, count)
