"""Gaussian elimination of a banded system in JAX, without pivoting, in two orders.

Both take a band with as many diagonals below as above, and right-hand sides along the first axis. They return the
solutions and the least pivot.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Inexact

from .arrays import window
from .backend import Array
from .band import Band
from .loops import scan

Solved = tuple[Inexact[Array, "rows sides"], Float[Array, ""]]


def by_rows(matrix: Band, rhs: Inexact[Array, "rows sides"]) -> Solved:
    """One row after another, on a square block that slides down the diagonal. It suits a CPU."""
    reach, size = -matrix.start, matrix.rows - matrix.start
    # Unknown i enters the block with its row and its column up to the diagonal. Unit rows flush the block.
    rows = window(matrix.keep(-reach, 1).values, 0, size).T + np.outer(
        np.arange(size) >= matrix.rows, np.arange(reach + 1) == reach
    )
    columns = window(matrix.transpose().keep(-reach, 0).values, 0, size).T

    def down(carry: tuple[Array, Array], entering: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        row, column, value = entering
        block = jnp.concatenate([jnp.concatenate([carry[0], column[:, None]], axis=1), row[None]])
        values = jnp.concatenate([carry[1], value[None]])
        below = block[1:, :1] / block[0, 0]
        return (block[1:, 1:] - below * block[0, 1:], values[1:] - below * values[0]), (block[0], values[0])

    def up(known: Array, eliminated: tuple[Array, Array]) -> tuple[Array, Array]:
        row, value = eliminated
        unknown = (value - (row[1:, None] * known).sum(0)) / row[0]
        return jnp.concatenate([unknown[None], known[:-1]]), unknown

    empty = jnp.zeros((reach, rhs.shape[1]), rhs.dtype)
    _, eliminated = scan(down, (jnp.eye(reach, dtype=rows.dtype), empty), (rows, columns, window(rhs, 0, size, 0)))
    return scan(up, empty, eliminated, reverse=True)[1][reach:], eliminated[0][:, 0].min()


def by_halving(matrix: Band, rhs: Inexact[Array, "rows sides"]) -> Solved:
    """Block cyclic reduction: every other block at once, and so on. Its depth is log n, which suits an accelerator.

    It is elimination in another order, so positive definite matrices need no pivoting. It has no matrix product,
    which an accelerator might run in reduced precision.
    """
    size = -matrix.start
    count = -(-matrix.rows // size)
    flush = np.outer(np.arange(2 * size + 1) == size, np.arange(count * size) >= matrix.rows)
    rows = (window(matrix.values, 0, count * size) + flush).T.reshape(count, size, -1)
    # Each block of rows, against the blocks of unknowns before, at and after it.
    dense = window(window(rows, 0, 3 * size + 1).reshape(count, -1), 0, 3 * size**2).reshape(count, size, 3 * size)
    sides = window(rhs, 0, count * size, 0).reshape(count, size, -1)
    solution, pivot = _halve(jnp.concatenate([dense, sides], axis=-1), size)
    return solution.reshape(count * size, -1)[: matrix.rows], pivot


def _halve(system: Array, size: int) -> tuple[Array, Array]:
    """Eliminate the even blocks, solve for the odd ones, and substitute back."""
    count, index = len(system), np.arange(3 * size)[:, None]
    cuts = [size, 2 * size, 3 * size]
    evens, odds = (count + 1) // 2, count // 2
    before, own, after, sides = jnp.split(system[::2], cuts, axis=-1)
    odd = jnp.split(system[1::2], cuts, axis=-1)
    # A front has the rows, and the columns, of an even block and then of its two neighbours.
    coupling = jnp.concatenate([window(odd[2], -1, evens, 0), window(odd[0], 0, evens, 0)], axis=1)
    top = jnp.concatenate([own, before, after, sides], axis=-1)
    front = jnp.concatenate([top, window(coupling, 0, top.shape[-1])], axis=1)

    def down(front: Array, k: Array) -> tuple[Array, Array]:
        row, column = (lax.dynamic_index_in_dim(front, k, axis) for axis in (1, 2))
        pivot = lax.dynamic_index_in_dim(row, k, 2)
        return jnp.where(index == k, row / pivot, front - (index > k) * column * (row / pivot)), pivot.real.min()

    front, pivots = scan(down, front, np.arange(size))
    top, least = front[:, :size], pivots.min()
    known: Array = jnp.zeros_like(sides)[:0]
    if odds:
        from_next = jnp.split(window(front[:, size : 2 * size], 1, odds, 0), cuts, axis=-1)
        from_previous = jnp.split(front[:odds, 2 * size :], cuts, axis=-1)
        own, sides = odd[1] + from_next[1] + from_previous[2], odd[3] + from_next[3] + from_previous[3]
        known, pivot = _halve(jnp.concatenate([from_previous[1], own, from_next[2], sides], axis=-1), size)
        least = jnp.minimum(least, pivot)
    beside = jnp.concatenate([window(known, -1, evens, 0), window(known, 0, evens, 0)], axis=1)

    def up(values: Array, k: Array) -> tuple[Array, None]:
        column, value = lax.dynamic_index_in_dim(top, k, 2), lax.dynamic_index_in_dim(values, k, 1)
        return values - window((index[:size] < k) * column * value, 0, 3 * size, 1), None

    values = scan(up, jnp.concatenate([top[..., 3 * size :], beside], axis=1), np.arange(3 * size), reverse=True)[0]
    both = jnp.stack([values[:, :size], beside[:, size:]], axis=1)
    return both.reshape(2 * evens, size, -1)[:count], least
