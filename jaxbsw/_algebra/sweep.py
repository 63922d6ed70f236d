"""Loops over the levels of a wavelet, written so that JAX compiles few copies of their body."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeAlias, TypeVar

import jax
import numpy as np

from .backend import Array, namespace, pytree, scan, window
from .band import Band
from .polyphase import Layout

T = TypeVar("T")

# Decimated levels with at most this many pairs are padded to one shape and share a compiled loop body.
_SMALL = 8192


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


# One item a level, finest first.
PerLevel: TypeAlias = tuple[T, ...] | Stacked[T]


def sweep(step: Callable[..., tuple[Any, Any]], carry: Any, *sequences: Any, reverse: bool = False) -> Any:
    """Scan ``step(carry, *items)`` over the levels. The outputs come back in the same kind of sequence."""
    if isinstance(sequences[0], Stacked):
        stacks = [sequence.items for sequence in sequences]
        carry, stack = scan(lambda carry, items: step(carry, *items), carry, stacks, reverse)
        return carry, Stacked(stack)
    direction = -1 if reverse else 1
    outputs = []
    for items in list(zip(*sequences, strict=True))[::direction]:
        carry, output = step(carry, *items)
        outputs.append(output)
    return carry, tuple(outputs[::direction])


def each(function: Callable[..., Any], *sequences: Any) -> Any:
    """Map over the levels."""
    return sweep(lambda _, *items: (None, function(*items)), None, *sequences)[1]


def restack(function: Callable[..., T], *sequences: Any) -> PerLevel[T]:
    """Like `each`, for a `function` that does not mind a leading axis of levels, and so needs no loop."""
    if isinstance(sequences[0], Stacked):
        return Stacked(function(*(sequence.items for sequence in sequences)))
    return each(function, *sequences)


def stored(sequence: PerLevel[T]) -> tuple[T, ...]:
    """The items, or their one stack."""
    return (sequence.items,) if isinstance(sequence, Stacked) else sequence


def as_array(sequence: PerLevel[Array]) -> Array:
    """Per-level arrays of one shape as one array, levels first."""
    return sequence.items if isinstance(sequence, Stacked) else namespace(sequence).stack(sequence)


def descend(step: Callable[..., tuple[Any, Any]], carry: Any, *sequences: Any, reach: int = 0) -> Any:
    """`sweep` from fine to coarse, for work that is slow to compile.

    Arrays in the items and the outputs have an entry for each pair, and zeros must be harmless padding. The
    items of the first sequence hold their level's `Layout`. A carried band may grow up to `reach` diagonals
    on each side.
    """
    if isinstance(sequences[0], Stacked):
        return _scan(step, carry, sequences, reach)
    layouts = [next(filter(_is_layout, jax.tree.leaves(item, _is_layout))) for item in sequences[0]]
    large = sum(layout.pairs > _SMALL for layout in layouts)
    if namespace(carry, sequences) is np or len(layouts) - large < 2:
        return sweep(step, carry, *sequences)
    carry, head = sweep(step, carry, *(sequence[:large] for sequence in sequences))
    stacks = [_stack([_resize(item, layouts[large]) for item in sequence[large:]]) for sequence in sequences]
    carry, tail = _scan(step, carry, stacks, reach)
    return _resize(carry, layouts[-1]), head + tuple(map(_resize, tail, layouts[large:]))


def _scan(step: Callable[..., tuple[Any, Any]], carry: Any, stacks: Any, reach: int) -> Any:
    if isinstance(carry, Band):
        carry = carry.keep(min(carry.start, -reach), max(carry.stop, reach + 1))

    def same_shape(old: Any, *items: Any) -> tuple[Any, Any]:
        new, output = step(old, *items)
        new = new.keep(old.start, old.stop) if isinstance(old, Band) else new
        return jax.tree.map(lambda a, b: window(a, 0, b.shape[-1]), new, old), output

    return sweep(same_shape, carry, *stacks)


def _is_layout(node: Any) -> bool:
    return isinstance(node, Layout)


def _resize(tree: T, layout: Layout) -> T:
    def resize(node: Any) -> Any:
        return layout if _is_layout(node) else window(node, 0, layout.pairs) if node.ndim else node

    return jax.tree.map(resize, tree, is_leaf=_is_layout)


def _stack(items: list[T]) -> Stacked[T]:
    def stack(*nodes: Any) -> Any:
        if not isinstance(nodes[0], Band):
            return jax.numpy.stack(nodes)
        start, stop = min(band.start for band in nodes), max(band.stop for band in nodes)
        return Band(stack(*(band.keep(start, stop).values for band in nodes)), start)

    return Stacked(jax.tree.map(stack, *items, is_leaf=lambda node: isinstance(node, Band)))
