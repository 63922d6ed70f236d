"""Gaussian elimination of a banded system in JAX, in two orders.

Both take a band with as many diagonals below as above, and right-hand sides along the first axis. They return the
solutions, and a pivot for each unknown. Those of a symmetric band are all above zero if it is positive definite, and
their product is then its determinant.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from ..backend.arrays import window
from ..backend.loops import scan
from ..backend.namespaces import Array
from .band import Band

Solved = tuple[Inexact[Array, "rows sides"], Float[Array, " rows"]]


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
    return scan(up, empty, eliminated, reverse=True)[1][reach:], eliminated[0][reach:, 0]


def by_halving(matrix: Band, rhs: Inexact[Array, "rows sides"]) -> Solved:
    """Block cyclic reduction: every other block at once, and so on. Its depth is log n, which suits an accelerator.

    It pivots within blocks only, which is enough for positive definite and for totally positive matrices. Cholesky
    factors would be cheaper, but give NaN wherever rounding leaves a block indefinite, as it does on bursts.
    """
    size = -matrix.start
    count = -(-matrix.rows // size)
    flush = np.outer(np.arange(2 * size + 1) == size, np.arange(count * size) >= matrix.rows)
    rows = (window(matrix.values, 0, count * size) + flush).T.reshape(count, size, -1)
    # Each block of rows, against the blocks of unknowns before, at and after it.
    dense = window(window(rows, 0, 3 * size + 1).reshape(count, -1), 0, 3 * size**2).reshape(count, size, 3 * size)
    sides = window(rhs, 0, count * size, 0).reshape(count, size, -1)
    solution, pivots = _halve(jnp.concatenate([dense, sides], axis=-1), size)
    return solution.reshape(count * size, -1)[: matrix.rows], pivots.ravel()[: matrix.rows]


def _halve(system: Array, size: int) -> tuple[Array, Array]:
    """Eliminate the even blocks, solve for the odd ones, and substitute back."""
    count, cuts = len(system), [size, 2 * size, 3 * size]
    evens, odds = (count + 1) // 2, count // 2
    before, own, after, sides = jnp.split(system[::2], cuts, axis=-1)
    # Each even block, in terms of the odd blocks before and after it.
    solved = jnp.linalg.solve(own, jnp.concatenate([before, after, sides], axis=-1))
    even_pivots = jnp.diagonal(jnp.linalg.cholesky(own.real), axis1=1, axis2=2) ** 2
    if not odds:
        return solved[..., 2 * size :], even_pivots
    before, own, after, sides = jnp.split(system[1::2], cuts, axis=-1)
    neighbours = jnp.stack([solved[:odds], window(solved, 1, odds, 0)])
    previous, following = (jnp.split(part, cuts[:2], -1) for part in _times(jnp.stack([before, after]), neighbours))
    reduced = [-previous[0], own - previous[1] - following[0], -following[1], sides - previous[2] - following[2]]
    known, odd_pivots = _halve(jnp.concatenate(reduced, axis=-1), size)
    beside = jnp.concatenate([window(known, -1, evens, 0), window(known, 0, evens, 0)], axis=1)
    values = solved[..., 2 * size :] - _times(solved[..., : 2 * size], beside)
    both = jnp.stack([values, beside[:, size:]], axis=1)
    pivots = jnp.stack([even_pivots, window(odd_pivots, 0, evens, 0)], axis=1)
    return both.reshape(2 * evens, size, -1)[:count], pivots.reshape(2 * evens, size)[:count]


def _times(left: Array, right: Array) -> Array:
    """By default, a GPU would round float32 factors to 10 bits."""
    return jnp.matmul(left, right, precision="highest")
