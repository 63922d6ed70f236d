"""Loops that JAX compiles once, and that are plain Python for NumPy arrays."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import window
from .namespaces import Scalar, namespace, pytree
from .rows import stacked, unstacked
from .shards import varying

T = TypeVar("T")

# Traced levels with at most this many pairs are padded to one shape and share a compiled loop body.
_SMALL = 8192


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: Any,
    xs: Any,
    reverse: bool = False,
    recompute: bool = False,
    unroll: bool = False,
) -> Any:
    """`lax.scan`, or its definition for NumPy arrays and if it is to `unroll`.

    Reverse mode stores, and compiles the storing of, every array of a step, unless it is told to `recompute` them.
    """
    if namespace(carry, xs) is jnp and not unroll:
        step = jax.checkpoint(step, prevent_cse=False) if recompute else step
        # Under shard_map, a carry must vary over the devices from the start if anything that it meets does.
        carry, outputs = lax.scan(step, varying(carry, xs), xs, reverse=reverse)
        # JAX 0.10 cannot transpose a scan with an unused output. A barrier's transpose hands it real zeros.
        return carry, jax.tree.map(lax.optimization_barrier, outputs)
    leaves, structure = jax.tree.flatten(xs)
    direction = -1 if reverse else 1
    outputs = []
    for i in range(len(leaves[0]))[::direction]:
        carry, output = step(carry, jax.tree.unflatten(structure, [leaf[i] for leaf in leaves]))
        outputs.append(output)
    return carry, stack(outputs[::direction])


def stack(trees: list[T]) -> T:
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *trees)


def repeat_while(condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, or its definition if `state` holds no JAX array."""
    if namespace(state) is jnp:
        # Under vmap, JAX 0.10 to 0.12 evaluate a loop's condition twice. If the two round differently it never ends,
        # so the verdict is carried along.
        def step(carry: tuple[Any, T]) -> tuple[Any, T]:
            new = body(carry[1])
            return condition(new), new

        return lax.while_loop(lambda carry: carry[0], step, (condition(state), state))[1]
    while condition(state):
        state = body(state)
    return state


def select(condition: Scalar, chosen: T, other: T) -> T:
    """One of two pytrees, also if `condition` is traced."""
    if namespace(condition) is np:
        return chosen if condition else other
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


@pytree
class Stacked(Generic[T]):
    """A sequence of pytrees of one shape, stored along a leading axis so that a loop over it compiles once."""

    items: T

    def __len__(self) -> int:
        return jax.tree.leaves(self.items)[0].shape[0]

    def __getitem__(self, i: int) -> T:
        return jax.tree.map(lambda leaf: leaf[i], self.items)

    def __iter__(self) -> Iterator[T]:
        return (self[i] for i in range(len(self)))


# One item a level, finest first. Non-decimated levels all have one shape, and are stacked.
PerLevel: TypeAlias = tuple[T, ...] | Stacked[T]


def stored_levels(levels: PerLevel[T]) -> tuple[T, ...]:
    """The levels, or their one stack: good for shapes."""
    return (levels.items,) if isinstance(levels, Stacked) else levels


def as_array(numbers: PerLevel[Any]) -> Any:
    """One number for each level, as an array."""
    return numbers.items if isinstance(numbers, Stacked) else namespace(numbers).stack(numbers)


def scan_levels(
    step: Callable[..., tuple[Any, Any]], carry: Any, *sequences: Any, reverse: bool = False, unroll: bool = False
) -> Any:
    """Scan ``step(carry, *items)`` over the levels. The outputs come back in the same kind of sequence.

    Unless `unroll` is set, small traced levels are padded with zeros to one shape. So the last axis of the arrays
    in the items and the outputs must run over the pairs, the carry must keep its structure and may come back
    longer, and zeros must be harmless.
    """
    if isinstance(sequences[0], Stacked):
        stacks = [sequence.items for sequence in sequences]
        carry, found = scan(lambda carry, items: step(carry, *items), carry, stacks, reverse)
        return carry, Stacked(found)
    levels = list(zip(*sequences, strict=True))
    groups = [[items] for items in levels]
    if not unroll and namespace(carry, sequences) is jnp:
        large = sum(_pairs(items) > _SMALL for items in levels)
        if len({_kind(items) for items in levels[large:]}) == 1:
            groups[large:] = [levels[large:]]
    direction = -1 if reverse else 1
    outputs: list[Any] = []
    for group in groups[::direction]:
        if len(group) == 1:
            carry, output = step(carry, *group[0])
            outputs.append(output)
        else:
            carry, found = _shared(step, carry, group, reverse)
            outputs += found[::direction]
    return carry, tuple(outputs[::direction])


def map_levels(function: Callable[..., Any], *sequences: Any, unroll: bool = False) -> Any:
    """A `scan_levels` that carries nothing."""
    return scan_levels(lambda _, *items: (None, function(*items)), None, *sequences, unroll=unroll)[1]


def _kind(items: Any) -> Any:
    leaves, structure = jax.tree.flatten(items)
    return structure, *(leaf.shape[:-1] for leaf in leaves)


def _pairs(items: Any) -> int:
    return next(leaf.shape[-1] for leaf in jax.tree.leaves(items) if leaf.ndim)


def _resized(tree: T, size: int) -> T:
    return jax.tree.map(lambda leaf: window(leaf, 0, size) if leaf.ndim else leaf, tree)


def _shared(step: Callable[..., tuple[Any, Any]], carry: Any, group: list[Any], reverse: bool) -> tuple[Any, list[Any]]:
    sizes = [_pairs(items) for items in group]
    pairs = sizes[0]

    def same_shape(old: Any, items: Any) -> tuple[Any, Any]:
        new, output = step(old, *items)
        return _resized(new, 2 * pairs), output

    def together(*leaves: Any) -> Any:
        if not _has_weights(leaves[0]):
            return stack([_resized(leaf, pairs) for leaf in leaves])
        rows = [leaf.reshape(-1, leaf.shape[-1]) for leaf in leaves]
        return stacked(rows, pairs).reshape(len(group), *leaves[0].shape[:-1], pairs)

    def apart(leaf: Any) -> list[Any]:
        if not _has_weights(leaf[0]):
            return [_resized(part, size) for part, size in zip(leaf, sizes, strict=True)]
        parts = unstacked(leaf.reshape(len(group), -1, leaf.shape[-1]), [1] * len(group), [(0, size) for size in sizes])
        return [part.reshape(*leaf.shape[1:-1], size) for part, size in zip(parts, sizes, strict=True)]

    carry, outputs = scan(
        same_shape, _resized(carry, 2 * pairs), jax.tree.map(together, *group), reverse, recompute=True
    )
    leaves, structure = jax.tree.flatten(outputs)
    columns = [apart(leaf) for leaf in leaves]
    return carry, [jax.tree.unflatten(structure, [parts[i] for parts in columns]) for i in range(len(group))]


def _has_weights(leaf: Any) -> bool:
    return leaf.ndim > 0 and leaf.size > 0 and leaf.dtype.kind == "f"
