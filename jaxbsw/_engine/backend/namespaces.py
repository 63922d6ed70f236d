"""Run one array code on NumPy or on JAX.

Concrete knots are handled by NumPy in float64: timestamps keep their digits whatever ``jax_enable_x64``
says, and nothing is compiled. Traced knots go through the same functions on ``jax.numpy``.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeAlias, TypeGuard, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from .rounded import Rounded
from .shards import at_once, with_hidden_axes_auto

Array: TypeAlias = jax.Array | np.ndarray
# NumPy turns arrays without axes into scalars of its own.
Scalar: TypeAlias = Array | np.number | np.bool_ | float | int
Flag: TypeAlias = Array | np.bool_ | bool
T = TypeVar("T")
# The settings that JAX documents are attributes that its type stubs do not list.
settings: Any = jax.config
# The bytes to which XLA aligns its buffers on a CPU.
_ALIGNMENT = 64
_HOSTED = {np.ndarray, np.float64, float, int}


def static(**options: Any) -> Any:
    """Mark a field of a `pytree` class as part of its structure, not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass that JAX can flatten."""
    own_repr = "__repr__" in vars(cls)
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False, repr=not own_repr)(cls))


@pytree
class Flat(Generic[T]):
    """A pytree that is flattened already. Passing one to a compiled function is quicker than passing many nodes."""

    leaves: list[Any]
    structure: Any = static()

    @property
    def tree(self) -> T:
        return jax.tree.unflatten(self.structure, self.leaves)


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, else `numpy`."""
    for tree in trees:
        for leaf in () if type(tree) in _HOSTED else jax.tree.leaves(tree):
            if type(leaf) is not np.ndarray and isinstance(leaf, jax.Array):  # the first test is far quicker
                return jnp
    return np


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_on_device(array: Any) -> TypeGuard[jax.Array]:
    """Whether it is a concrete JAX array."""
    return isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)


def in_host_memory(array: Array) -> bool:
    """Whether its values can be read without a transfer."""
    if not isinstance(array, jax.Array):
        return True
    return is_on_device(array) and array.is_fully_addressable and all(own.platform == "cpu" for own in array.devices())


def default_float() -> np.dtype:
    """float64 if the user has turned x64 on, else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def cast(tree: T, dtype: Any) -> T:
    """With every real float leaf in `dtype`."""

    def convert(leaf: Array) -> Array:
        return leaf.astype(dtype) if leaf.dtype.kind == "f" and leaf.dtype != dtype else leaf

    return jax.tree.map(convert, tree)


def to_device(tree: T) -> T:
    """NumPy leaves as concrete JAX arrays of the user's precision, even inside a trace."""
    if is_traced(tree):
        return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else to_device(leaf), tree)
    with at_once():
        return jax.device_put(tree)


def private_copy(array: Array, dtype: Any = None) -> Array:
    """`array`, safe to hand to a compiled function even if its owner changes it straight afterwards.

    JAX reads a NumPy argument only after the call has returned. So it gets a copy, which is aligned and of a dtype
    that JAX can use, and which JAX therefore need not copy again.
    """
    if not isinstance(array, np.ndarray):
        return array
    dtype = jax.dtypes.canonicalize_dtype(array.dtype if dtype is None else dtype)
    memory = np.empty(array.size * dtype.itemsize + _ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, dtype, memory.data, -memory.ctypes.data % _ALIGNMENT)
    copy[...] = array
    return copy


def with_original(copy: T, original: T) -> T:
    """Let the `pytree` instance `copy`, rounded and on a device, remember the NumPy one that it was made from.

    The original is no leaf. So a compiled call uploads nothing, and whatever rebuilds the pytree forgets it. Its own
    leaves may be `Rounded`, so read them through `to_host`.
    """
    vars(copy)["original"] = original
    return copy


def original_of(node: T) -> T | None:
    return getattr(node, "__dict__", {}).get("original")


def to_host(tree: T) -> T:
    """Concrete leaves as NumPy arrays, the inexact ones in double precision: the originals, where there are any."""

    def convert(node: Any) -> Any:
        if (original := original_of(node)) is not None:
            return _unpacked(original)
        leaf = np.asarray(node)
        return leaf.astype(np.promote_types(leaf.dtype, np.float64), copy=False) if leaf.dtype.kind in "fc" else leaf

    return jax.tree.map(convert, tree, is_leaf=lambda node: original_of(node) is not None)


def _unpacked(tree: T) -> T:
    """Parts that hold nothing `Rounded` stay the objects that they are."""

    def plain(node: Any) -> bool:
        return not any(isinstance(leaf, Rounded) for leaf in jax.tree.leaves(node))

    return jax.tree.map(lambda node: np.asarray(node) if isinstance(node, Rounded) else node, tree, is_leaf=plain)


def with_standard_promotion(function: Callable[..., T]) -> Callable[..., T]:
    """Trace with the promotion rules that the shared code relies on, whatever the caller has chosen."""

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> T:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **options)

    return wrapped


def compiled(function: Callable[..., T], static_argnames: Sequence[str] = ()) -> Callable[..., T]:
    return jax.jit(with_standard_promotion(with_hidden_axes_auto(function)), static_argnames=tuple(static_argnames))


def host_or_traced(*static_argnames: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Run on NumPy in float64 if the positional arguments are concrete, else compiled in their dtype."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        traced = compiled(function, static_argnames)

        @functools.wraps(function)
        def dispatch(*args: Any, **options: Any) -> T:
            return traced(*args, **options) if is_traced(args) else function(*to_host(args), **options)

        return dispatch

    return decorate


def without_derivative(function: Callable[..., T], message: str) -> Callable[..., T]:
    """`function`, but differentiating it raises a `ValueError` with this message."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise ValueError(message)

    guarded: Any = jax.custom_jvp(function)
    guarded.defjvp(refuse)
    return guarded
