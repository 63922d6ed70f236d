"""Run one piece of array code on NumPy or on JAX.

Concrete knots are handled by NumPy in float64: timestamps keep their digits whatever ``jax_enable_x64``
says, and nothing is compiled. Traced knots go through the same functions on ``jax.numpy``. The few
operations that the two libraries spell differently are here.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# A NumPy array, a JAX array or a tracer. Their stubs share no useful supertype.
Array: TypeAlias = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field of a `pytree` class as part of its structure, not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass that JAX can flatten."""
    own_repr = "__repr__" in vars(cls)
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False, repr=not own_repr)(cls))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, else `numpy`."""
    for tree in trees:
        if isinstance(tree, np.ndarray):
            continue
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)):
            return jnp
    return np


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def default_float() -> np.dtype:
    """float64 if the user has turned x64 on, else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def to_host(tree: T) -> T:
    """Concrete leaves as NumPy arrays, the inexact ones in double precision."""

    def convert(leaf: Array) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(np.promote_types(leaf.dtype, np.float64), copy=False) if leaf.dtype.kind in "fc" else leaf

    return jax.tree.map(convert, tree)


def to_device(tree: T) -> T:
    """NumPy leaves as concrete JAX arrays of the user's precision, even inside a trace."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(tree)


def cast(tree: T, dtype: Any) -> T:
    return jax.tree.map(lambda leaf: leaf.astype(dtype), tree)


def relaxed(function: Callable[..., T]) -> Callable[..., T]:
    """Trace with the promotion rules that the shared code relies on, whatever the caller has chosen."""

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> T:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **options)

    return wrapped


def compiled(function: Callable[..., T], static_argnames: Sequence[str] = ()) -> Callable[..., T]:
    return jax.jit(relaxed(function), static_argnames=tuple(static_argnames))


def host_or_traced(*static_argnames: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Run on NumPy in float64 if the positional arguments are concrete, else compiled in their dtype."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        traced = compiled(function, static_argnames)

        @functools.wraps(function)
        def dispatch(*args: Any, **options: Any) -> T:
            return traced(*args, **options) if is_traced(args) else function(*to_host(args), **options)

        return dispatch

    return decorate


def window(array: Array, start: int, size: int, axis: int = -1) -> Array:
    """Entries ``start .. start + size - 1`` along `axis`, with zeros where that leaves the array."""
    axis %= array.ndim
    length = array.shape[axis]
    before = (slice(None),) * axis
    if start >= 0 and start + size <= length:
        return array if size == length else array[(*before, slice(start, start + size))]
    if isinstance(array, jax.Array):
        padding = [(0, 0, 0)] * array.ndim
        start = min(max(start, -size), length)
        padding[axis] = (-start, start + size - length, 0)
        return lax.pad(array, np.zeros((), array.dtype), padding)
    out = np.zeros((*array.shape[:axis], size, *array.shape[axis + 1 :]), array.dtype)
    low, high = max(start, 0), min(start + size, length)
    if low < high:
        out[(*before, slice(low - start, high - start))] = array[(*before, slice(low, high))]
    return out


def add_up(array: Array, axis: int) -> Array:
    """The sum over a short axis. Written out for JAX, where that fuses and a reduction is many times slower."""
    if not isinstance(array, jax.Array) or not array.shape[axis]:
        return array.sum(axis)
    first, *others = (lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis]))
    return sum(others, start=first)


def divide(top: Array, bottom: Array) -> Array:
    """`top / bottom`, and 0 where `bottom` is 0, with finite gradients."""
    xp = namespace(top, bottom)
    zero = bottom == 0
    return xp.where(zero, 0, top / xp.where(zero, 1, bottom))


def root(square: Array) -> Array:
    """The square root, and 0 where rounding or padding left `square` at or below 0, with finite gradients."""
    xp = namespace(square)
    flat = square <= 0
    return xp.where(flat, 0, xp.sqrt(xp.where(flat, 1, square)))


def constant(tree: T) -> T:
    """Keep gradients out of `tree`."""
    return lax.stop_gradient(tree) if namespace(tree) is jnp else tree


def kept(array: Array, padded: bool = False) -> Array:
    """Make XLA compute `array` once, not again in each of its consumers.

    JAX 0.10 fuses across a barrier on the CPU, but never duplicates a pad. `padded` hides one behind the barrier,
    which is free unless `array` is also an output.
    """
    if not isinstance(array, jax.Array):
        return array
    size = array.shape[-1]
    return window(lax.optimization_barrier(window(array, 0, size + padded)), 0, size)


def poison(tree: T, valid: Array) -> T:
    """NaN in every float leaf unless `valid`: the only way to refuse values under `jit`."""
    xp = namespace(tree, valid)
    # Added, since XLA turns a product with a mask into a selection, which would let its zeros through.
    taint = xp.where(valid, 0.0, np.nan)
    return jax.tree.map(lambda leaf: leaf + taint.astype(leaf.dtype) if leaf.dtype.kind in "fc" else leaf, tree)


def scan(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, xs: Any, reverse: bool = False) -> Any:
    """`lax.scan`, or its definition as a Python loop for NumPy arrays."""
    if namespace(carry, xs) is jnp:
        carry, outputs = lax.scan(step, carry, xs, reverse=reverse)
        # JAX 0.10 cannot transpose a scan with an unused output. A barrier's transpose hands it real zeros.
        return carry, jax.tree.map(lax.optimization_barrier, outputs)
    leaves, structure = jax.tree.flatten(xs)
    direction = -1 if reverse else 1
    outputs = []
    for i in range(len(leaves[0]))[::direction]:
        carry, output = step(carry, jax.tree.unflatten(structure, [leaf[i] for leaf in leaves]))
        outputs.append(output)
    return carry, jax.tree.map(lambda *parts: np.stack(parts), *outputs[::direction])


def segment_sum(values: Array, segments: Array, count: int) -> Array:
    """Add up the entries of the last axis that share a segment number."""
    shape = (*values.shape[:-1], count)
    if namespace(values, segments) is jnp:
        return jnp.zeros_like(values, shape=shape).at[..., segments].add(values)
    sums = np.zeros(shape, values.dtype)
    np.add.at(sums.T, segments, values.T)
    return sums
