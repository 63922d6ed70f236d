"""The square of the paper's kappa_2 (section 5): the largest eigenvalue of A C, in the terms of propagation.py."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._engine import (
    Array,
    Band,
    Scalar,
    namespace,
    safe_divide,
    safe_sqrt,
    scan,
    with_standard_promotion,
    without_derivative,
)

# Even grids converge slowest, as the square of this. Uneven ones have an isolated top and reach rounding.
_STEPS = 200


def largest_eigenvalue(gram: Band, covariance: Band) -> Scalar:
    """Of ``covariance @ gram``. It has first derivatives, and refuses higher ones."""
    return _largest(gram, covariance) if namespace(gram, covariance) is np else _differentiable(gram, covariance)


def _times(band: Band, vector: Array) -> Array:
    return (band.values * band.neighbours(vector)).sum(-2)


@with_standard_promotion
def _eigenvector(gram: Band, covariance: Band) -> Float[Array, " rows"]:
    """Lanczos iteration in the inner product of `gram`, in which the product is symmetric.

    The recurrence runs twice, for its coefficients and then for the eigenvector, so no basis is stored.
    """
    xp, dtype = namespace(gram, covariance), gram.values.dtype
    eps = float(np.finfo(dtype).eps)
    start = xp.asarray(np.random.default_rng(0).standard_normal(gram.rows), dtype) * safe_sqrt(covariance.diagonal)
    start = safe_divide(start, safe_sqrt((start * _times(gram, start)).sum()))

    def step(carry: tuple[Any, ...], weight: Scalar) -> tuple[tuple[Any, ...], tuple[Scalar, Scalar]]:
        previous, vector, weighted, coupling, total = carry
        image = _times(covariance, weighted)
        diagonal = (image * weighted).sum()
        image = image - diagonal * vector - coupling * previous
        weighted = _times(gram, image)
        coupling = safe_sqrt((image * weighted).sum())
        # Once the Krylov space is exhausted, go on with zeros rather than with rounding error.
        coupling = xp.where(coupling > eps**0.5 * diagonal, coupling, 0)
        scale = safe_divide(1, coupling)
        return (vector, image * scale, weighted * scale, coupling, total + weight * vector), (diagonal, coupling)

    carry = (0 * start, start, _times(gram, start), xp.zeros((), dtype), 0 * start)
    _, (diagonal, coupling) = scan(step, carry, xp.zeros(min(_STEPS, 2 * gram.rows), dtype))
    tridiagonal = xp.diag(diagonal) + xp.diag(coupling[:-1], 1) + xp.diag(coupling[:-1], -1)
    values, vectors = xp.linalg.eigh(xp.nan_to_num(tridiagonal))
    # Rounding makes the iteration find the top value several times, and one copy alone may stand for a vector of
    # nearly no length. The part of the start that lies in all of them together is sound.
    near_top = xp.exp((safe_divide(values, values[-1]) - 1) / eps ** (2 / 3))
    return scan(step, carry, (vectors * vectors[0] * near_top).sum(1))[0][-1]


@with_standard_promotion
def _quotient(gram: Band, covariance: Band, vector: Array) -> Scalar:
    weighted = _times(gram, vector)
    return (weighted * _times(covariance, weighted)).sum() / (weighted * vector).sum()


def _largest(gram: Band, covariance: Band) -> Scalar:
    return _quotient(gram, covariance, _eigenvector(gram, covariance))


_differentiable = jax.custom_jvp(_largest)
_fixed_eigenvector = without_derivative(
    _eigenvector,
    "kappa_2 has first derivatives only: the second would need every eigenvector, and is infinite where the two "
    "largest values cross. Use norm='fro', or take differences of the gradient.",
)


@_differentiable.defjvp
def _slope(primals: tuple[Band, Band], tangents: tuple[Band, Band]) -> tuple[Any, Any]:
    """The quotient is stationary in the eigenvector, so first derivatives need not pass through the iteration."""
    vector = _fixed_eigenvector(*primals)
    return jax.jvp(lambda *bands: _quotient(bands[0], bands[1], vector), primals, tangents)
