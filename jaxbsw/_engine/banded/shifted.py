"""The one sum behind every product of bands, written for NumPy and for JAX."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from ..backend.arrays import window
from ..backend.namespaces import Array, namespace

# Rows that NumPy multiplies at a time, so that they stay in the cache.
_CHUNK = 2048
# With more taps than this, a CPU compiles a loop quicker than its terms. An accelerator would launch every trip.
_UNROLLED = 3

Term = tuple[Float[Array, "... taps rows"], Float[Array, "... _diagonals _columns"]]


def shifted_sum(
    terms: Sequence[Term], lowest: int, first: int, stride: int, width: int, unrolled: bool
) -> Float[Array, "... width rows"]:
    """The sum over the terms and over t of ``left[t, k] * right[lowest + w - stride * t, first + k + t]``.

    Entries beyond `right` are zero.
    """
    taps, rows = terms[0][0].shape[-2:]
    reach = stride * (taps - 1)
    if namespace(*(part for term in terms for part in term)) is np:
        parts = (_on_host(left, right, lowest - reach, first, stride, width) for left, right in terms)
        return sum(parts, start=next(parts))
    lefts = [jnp.asarray(left) for left, _ in terms]
    rights = [_framed(right, (lowest - reach, first), (width + reach, rows + taps - 1)) for _, right in terms]

    def product(t: int | Array) -> Array:
        def part(array: Array, tap: int | Array, row: int | Array, shape: tuple[int, int]) -> Array:
            if isinstance(tap, int) and isinstance(row, int):
                return window(window(array, tap, shape[0], -2), row, shape[1])
            corner = [0] * (array.ndim - 2) + [tap, row]
            return lax.dynamic_slice(array, corner, (*array.shape[:-2], *shape), allow_negative_indices=False)

        parts = (
            part(left, t, 0, (1, rows)) * part(right, reach - stride * t, t, (width, rows))
            for left, right in zip(lefts, rights, strict=True)
        )
        return sum(parts, start=next(parts))

    if unrolled or taps <= _UNROLLED:
        return sum(map(product, range(1, taps)), start=product(0))
    nothing = jnp.zeros_like(lefts[0][..., :1, :] * window(rights[0][..., :width, :], 0, rows))
    return lax.fori_loop(0, taps, lambda t, total: total + product(t), nothing)


def _framed(array: Array, corner: tuple[int, int], shape: tuple[int, int]) -> Array:
    """`window` on the last two axes at once."""
    edges = [(-start, start + size - old, 0) for start, size, old in zip(corner, shape, array.shape[-2:], strict=True)]
    return lax.pad(array, np.zeros((), array.dtype), [(0, 0, 0)] * (array.ndim - 2) + edges)


def _on_host(left: Array, right: Array, lowest: int, first: int, stride: int, width: int) -> np.ndarray:
    taps, rows = left.shape[-2:]
    if taps == 1:
        return np.asarray(left * window(window(right, lowest, width, -2), first, rows))
    reach = stride * (taps - 1)
    batch = () if left.ndim == right.ndim == 2 else np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    out = np.empty((*batch, width, rows), np.promote_types(left.dtype, right.dtype))
    low, high = max(lowest, 0), min(lowest + width + reach, right.shape[-2])
    for row in range(0, rows, _CHUNK):
        count, column = min(_CHUNK, rows - row), first + row
        padded = np.zeros((*right.shape[:-2], width + reach, count + taps - 1), out.dtype)
        begin, end = max(column, 0), min(column + count + taps - 1, right.shape[-1])
        if low < high and begin < end:
            padded[..., low - lowest : high - lowest, begin - column : end - column] = right[..., low:high, begin:end]
        *outer, down, across = padded.strides
        shape, strides = (*padded.shape[:-2], taps, width, count), (*outer, across - stride * down, down, across)
        views = np.ndarray(shape, padded.dtype, padded.data, reach * down, strides)
        np.einsum("...tk,...twk->...wk", left[..., row : row + count], views, out=out[..., row : row + count])
    return out
