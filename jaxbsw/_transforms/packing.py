"""Lay the arrays of a coefficient list side by side, and cut them apart again. Either may scale them on the way."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._engine import Array, safe_divide
from .._variance.deviations import Deviations
from .._wavelet.layout import Layout
from .blocks import depth, last_reached, lengths

Blocks = dict[str, Any]


def join(scales: Array | None, parts: list[Array | None], sizes: tuple[int, ...], axis: int) -> Any:
    """End to end along one axis."""
    example = next(part for part in parts if part is not None)
    filled = [
        _zeros(example, [size], [axis]) if part is None else part for part, size in zip(parts, sizes, strict=False)
    ]
    array = jnp.concatenate(filled, axis)
    return array if scales is None else _scaled(array, safe_divide(1, scales), axis)


def part(scales: Array | None, array: Array, sizes: tuple[int, ...], missing: tuple[int, ...], axis: int) -> Any:
    """The inverse of `join`, and zeros of the `missing` lengths."""
    array = array if scales is None else _scaled(array, scales, axis)
    return jnp.split(array, np.cumsum(sizes)[:-1], axis) + [_zeros(array, [size], [axis]) for size in missing]


def join_blocks(
    scales: list[Deviations] | None, coeffs: list[Any], layouts: tuple[Layout, ...], axes: tuple[int, ...]
) -> Any:
    """From the coarsest level on, the array so far becomes the first corner of the next. `coeffs` has no residual."""
    example, corner, last = jax.tree.leaves(coeffs)[0], "a" * len(axes), depth(layouts) - 1

    def ready(block: Array | None, key: str, level: int) -> Array:
        if block is None:
            return _zeros(example, [lengths(own, level)[k] for own, k in zip(layouts, key, strict=True)], axes)
        for own, axis in zip(_scales_of(key, level, scales, layouts), axes, strict=False):
            block = _scaled(block, safe_divide(1, own), axis)
        return block

    array = ready(coeffs[0], corner, last)
    for level, details in zip(range(last, -1, -1), coeffs[1:], strict=True):
        blocks = {corner: array} | {key: ready(block, key, level) for key, block in details.items()}
        for axis in reversed(axes):
            blocks = _merged(blocks, axis)
        array = blocks[""]
    return array


def part_blocks(
    scales: list[Deviations] | None,
    array: Array,
    layouts: tuple[Layout, ...],
    axes: tuple[int, ...],
    residual: tuple[int, ...] | None,
) -> Any:
    """The inverse of `join_blocks`, and zeros for a `residual` of those lengths."""
    corner, last = "a" * len(axes), depth(layouts) - 1

    def restored(block: Array, key: str, level: int) -> Array:
        for own, axis in zip(_scales_of(key, level, scales, layouts), axes, strict=False):
            block = _scaled(block, own, axis)
        return block

    coeffs: list[Any] = [] if residual is None else [_zeros(array, residual, axes)]
    for level in range(last + 1):
        blocks = {"": array}
        for layout, axis in zip(layouts, axes, strict=True):
            blocks = _cut(blocks, lengths(layout, level), axis)
        array = blocks.pop(corner)
        coeffs.append({key: restored(block, key, level) for key, block in blocks.items()})
    return [restored(array, corner, last), *reversed(coeffs)]


def _merged(blocks: Blocks, axis: int) -> Blocks:
    """Those whose keys differ in the last letter alone become one, and lose that letter."""
    rests = {key[:-1] for key in blocks}
    return {
        rest: jnp.concatenate([blocks[rest + k] for k in "ad" if rest + k in blocks], axis) for rest in sorted(rests)
    }


def _cut(blocks: Blocks, by_letter: dict[str, int], axis: int) -> Blocks:
    """The inverse of `_merged`."""
    halves = {key: jnp.split(block, [by_letter["a"]], axis) for key, block in blocks.items()}
    return {key + letter: half for key in blocks for letter, half in zip(by_letter, halves[key], strict=False)}


def _scales_of(key: str, level: int, scales: list[Deviations] | None, layouts: Sequence[Layout]) -> list[Array]:
    """A block's deviations are the outer product of these. Without `scales` there are none."""
    found = []
    for letter, own, layout in zip(key, scales or [], layouts, strict=False):
        # In the list of one axis, a level's details follow as many entries as it has coarse coefficients.
        coarse = layout.coarse(last_reached(layout, level)).size
        found.append(own.listed[coarse:] if letter == "d" else own.coarse[last_reached(layout, level)])
    return found


def _scaled(array: Array, scales: Array, axis: int) -> Array:
    along = scales[: array.shape[axis]].reshape(-1, *[1] * (array.ndim - 1 - axis))
    return array * along.astype(array.real.dtype)


def _zeros(like: Array, sizes: Sequence[int], axes: Sequence[int]) -> Array:
    """With the sharding of the other axes."""
    zeros = jnp.zeros_like(like.sum(tuple(axes), keepdims=True))
    for size, axis in zip(sizes, axes, strict=True):
        zeros = jnp.repeat(zeros, size, axis)
    return zeros
