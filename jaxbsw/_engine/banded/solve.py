"""Banded linear systems: LAPACK for NumPy arrays, an elimination for JAX arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Bool, Float, Inexact

from ..backend.namespaces import Array, namespace
from ..backend.platforms import by_platform
from ..backend.routines import Call, Routine
from .band import Band
from .cyclic import as_ordinary_band, from_both_ends
from .elimination import Solved, by_halving, by_rows


def solve(matrix: Band, rhs: Inexact[Array, "*batch rows"], symmetric: bool = False) -> Inexact[Array, "*batch rows"]:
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

    def product(x: Array) -> Array:
        return (matrix.values * matrix.neighbours(x)).sum(-2)

    def direct(band: Band, b: Array) -> Array:
        return _eliminate(band, b.reshape(-1, matrix.rows).T)[0].T.reshape(b.shape)

    transposed = None if symmetric else lambda _, b: direct(fixed.transpose(), b)
    return lax.custom_linear_solve(product, rhs, lambda _, b: direct(fixed, b), transposed, symmetric)


def solve_positive(upper: Band, rhs: Inexact[Array, "*batch rows"]) -> Inexact[Array, "*batch rows"]:
    """Solve a positive semi-definite system given by its diagonals 0, 1, ...

    Unknowns with a zero diagonal entry come out as `rhs`. The diagonal is raised by a few units of rounding,
    which settles the directions that the matrix leaves free.
    """
    xp = namespace(upper, rhs)
    diagonal = upper.diagonal
    diagonal = xp.where(diagonal == 0, 1, diagonal * (1 + 8 * np.finfo(diagonal.dtype).eps))
    above = upper.keep(1, upper.stop)
    if xp is np and not np.iscomplexobj(rhs):
        storage = np.array(upper.values[: upper.rows], order="F")
        storage[0] = diagonal
        factor, failed = scipy.linalg.lapack.dpbtrf(storage, lower=1, overwrite_ab=1)
        if not failed:
            flat = rhs.reshape(-1, upper.rows).T
            return scipy.linalg.lapack.dpbtrs(factor, flat, lower=1)[0].T.reshape(rhs.shape)
    whole = xp.concatenate([above.transpose().values, diagonal[None], above.values])
    return solve(Band(whole, -above.taps), rhs, symmetric=True)


def solve_symmetric(matrix: Band, rhs: Inexact[Array, "*batch rows"]) -> Inexact[Array, "*batch rows"]:
    """`solve_positive` for a whole band, which may lie on a circle."""
    if not matrix.period:
        return solve_positive(matrix.keep(0, matrix.stop), rhs)
    order = from_both_ends(matrix.period)
    return solve_positive(Band(as_ordinary_band(matrix)), rhs[..., order])[..., np.argsort(order)]


def solve_each(matrices: Band, rhs: Float[Array, "series sides rows"]) -> Float[Array, "series sides rows"]:
    """`solve_symmetric`, with a matrix for each series. LAPACK takes them end to end."""
    if namespace(matrices, rhs) is not np:
        return jax.vmap(solve_symmetric)(matrices, rhs)
    upper, order = _opened(matrices)
    found = solve_positive(Band(_end_to_end(upper)), _end_to_end(rhs[..., order]))
    return found.reshape(-1, len(rhs), matrices.rows).swapaxes(0, 1)[..., np.argsort(order)]


def solve_with_determinants(
    matrices: Band, rhs: Float[Array, "series sides rows"]
) -> tuple[Float[Array, "series sides rows"], Float[Array, " series"]]:
    """`solve_each` without derivatives, and the logarithm of each determinant.

    That is not finite if a matrix is not positive definite, and its solutions then mean nothing.
    """
    xp, (upper, order) = namespace(matrices, rhs), _opened(matrices)
    rhs = rhs[..., order] if matrices.period else rhs
    pivots: Array
    if xp is np:
        factor, pivots = _factor_each(_end_to_end(upper), matrices.rows)
        flat = scipy.linalg.lapack.dpbtrs(factor, _end_to_end(rhs).T, lower=1)[0]
        found = flat.T.reshape(-1, len(rhs), matrices.rows).swapaxes(0, 1)
    else:
        whole = symmetric(Band(upper)) if matrices.period else matrices
        found, pivots = jax.vmap(_eliminate)(whole, rhs.swapaxes(1, 2))
        found = found.swapaxes(1, 2)
    return found[..., np.argsort(order)] if matrices.period else found, xp.log(pivots).sum(-1)


def _opened(matrices: Band) -> tuple[Array, np.ndarray]:
    """The diagonals 0, 1, ... of symmetric bands, as ordinary ones, and the order of the unknowns in them."""
    if matrices.period:
        return as_ordinary_band(matrices), from_both_ends(matrices.period)
    return matrices.keep(0, matrices.stop).values, np.arange(matrices.rows)


def _end_to_end(parts: Float[Array, "series parts rows"]) -> Float[Array, "parts series*rows"]:
    return parts.swapaxes(0, 1).reshape(parts.shape[1], -1)


def _factor_each(upper: Array, rows: int) -> tuple[np.ndarray, Float[np.ndarray, "series rows"]]:
    """Cholesky's factor of bands that lie end to end, and their pivots. One that fails has NaN, and no factor."""
    factor, start = np.array(upper, order="F"), 0
    failed = np.zeros(upper.shape[1] // rows, bool)
    while start < upper.shape[1]:
        stopped_at = scipy.linalg.lapack.dpbtrf(factor[:, start:], lower=1, overwrite_ab=1)[1]
        if not stopped_at:
            break
        series = (start + stopped_at - 1) // rows
        failed[series], start = True, (series + 1) * rows
        factor[:, start - rows : start] = np.eye(len(factor), 1)
    return factor, np.where(failed[:, None], np.nan, factor[0].reshape(-1, rows) ** 2)


def symmetric(upper: Band) -> Band:
    """The whole band, from its diagonals 0, 1, ..."""
    return upper + upper.keep(1, upper.stop).transpose() if upper.taps > 1 else upper


def is_positive(matrix: Band) -> Bool[Array, ""]:
    """Whether a symmetric band is positive definite."""
    upper = Band(_opened(matrix)[0])
    if namespace(matrix) is np:
        return np.asarray(not scipy.linalg.lapack.dpbtrf(upper.values, lower=1)[1])
    matrix = symmetric(upper) if matrix.period else matrix
    _, pivots = _eliminate(lax.stop_gradient(matrix), jnp.zeros((matrix.rows, 1), matrix.values.dtype))
    return jnp.all(pivots > 0)


def _eliminate(matrix: Band, rhs: Inexact[Array, "rows sides"]) -> Solved:
    reach = max(-matrix.start, matrix.stop - 1)
    if not reach:
        return rhs / matrix.diagonal[:, None], matrix.diagonal
    rows, sides = rhs.shape
    solution, pivots = _routine(Call(((rows, sides), (1, rows))), matrix.keep(-reach, reach + 1).values, rhs)
    return solution, pivots[0].real


def _define(call: Call, values: Array, rhs: Array) -> list[Array]:
    matrix = Band(values.real, -(len(values) // 2))
    solution, pivots = by_platform(matrix, rhs, cpu=by_rows, accelerator=by_halving)
    return [solution, pivots[None]]


_routine = Routine("elimination", _define, batched=False)
