"""Banded linear systems: LAPACK for NumPy arrays, an elimination under `lax.scan` for JAX arrays."""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax

from .backend import Array, namespace, window
from .band import Band


def solve(matrix: Band, rhs: Array) -> Array:
    """Solve along the last axis of `rhs`.

    The JAX version does not pivot, which is stable for the positive definite and the totally positive
    matrices of this package.
    """
    if namespace(matrix, rhs) is np:
        by_column = matrix.transpose().values
        flat = rhs.reshape(-1, matrix.rows).T
        solution = scipy.linalg.solve_banded((-matrix.start, matrix.stop - 1), by_column, flat, check_finite=False)
        return solution.T.reshape(rhs.shape)
    fixed = lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        matrix, rhs, lambda _, b: _eliminate(fixed, b), lambda _, b: _eliminate(fixed.transpose(), b)
    )


def solve_positive(upper: Band, rhs: Array) -> Array:
    """Solve a positive semi-definite system given by its diagonals 0, 1, ...

    Unknowns with a zero diagonal entry come out as `rhs`. The diagonal is raised by a few units of rounding,
    which settles the directions that the matrix leaves free.
    """
    xp = namespace(upper, rhs)
    diagonal = upper.diagonal
    diagonal = xp.where(diagonal == 0, 1, diagonal * (1 + 8 * np.finfo(diagonal.dtype).eps))
    above = Band(upper.values[1:], 1)
    if xp is np and not np.iscomplexobj(rhs):
        storage = np.array(upper.values[: upper.rows], order="F")
        storage[0] = diagonal
        factor, failed = scipy.linalg.lapack.dpbtrf(storage, lower=1, overwrite_ab=1)
        if not failed:
            flat = rhs.reshape(-1, upper.rows).T
            return scipy.linalg.lapack.dpbtrs(factor, flat, lower=1)[0].T.reshape(rhs.shape)
    return solve(above.transpose() + Band.diagonal_of(diagonal) + above, rhs)


def _eliminate(matrix: Band, rhs: Array) -> Array:
    """Gaussian elimination on a square block that slides down the diagonal."""
    reach = max(-matrix.start, matrix.stop - 1)
    if not reach:
        return rhs / matrix.diagonal
    size = matrix.rows + reach
    # Unknown i enters the block with its row and its column up to the diagonal. Unit rows flush the block.
    rows = window(matrix.keep(-reach, 0).values, 0, size).T
    columns = window(matrix.transpose().keep(-reach, 0).values, 0, size).T
    diagonal = jnp.concatenate([matrix.diagonal, jnp.ones(reach, matrix.values.dtype)])
    flat = window(rhs.reshape(-1, matrix.rows), 0, size).T

    def down(
        carry: tuple[Array, Array], entering: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        row, column, corner, value = entering
        block = jnp.block([[carry[0], column[:, None]], [row[None], corner[None, None]]])
        values = jnp.concatenate([carry[1], value[None]])
        pivot_row, pivot_value = block[0, 1:] / block[0, 0], values[0] / block[0, 0]
        below = block[1:, :1]
        return (block[1:, 1:] - below * pivot_row, values[1:] - below * pivot_value), (pivot_row, pivot_value)

    def up(known: Array, eliminated: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot_row, pivot_value = eliminated
        unknown = pivot_value - (pivot_row[:, None] * known).sum(0)
        return jnp.concatenate([unknown[None], known[:-1]]), unknown

    empty = jnp.zeros((reach, flat.shape[1]), flat.dtype)
    _, eliminated = lax.scan(down, (jnp.eye(reach, dtype=diagonal.dtype), empty), (rows, columns, diagonal, flat))
    _, solution = lax.scan(up, empty, eliminated, reverse=True)
    return solution[reach:].T.reshape(rhs.shape)
