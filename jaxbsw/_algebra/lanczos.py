"""The largest eigenvalue of a product of two positive semi-definite bands: the square of kappa_2."""

import numpy as np

from .backend import Array, constant, divide, namespace, root, scan
from .band import Band

# Even grids converge slowest, as the square of this. Uneven ones have an isolated top and reach rounding.
_STEPS = 200


def largest_eigenvalue(gram: Band, covariance: Band) -> Array:
    """Lanczos iteration on ``covariance @ gram``, which is symmetric in the inner product of `gram`.

    The recurrence runs twice, for its coefficients and then for the eigenvector, so no basis is stored. The
    Rayleigh quotient is stationary in that vector, so its derivatives need not pass through the iteration.
    """
    xp = namespace(gram, covariance)
    metric, noise = constant((gram, covariance))
    dtype = gram.values.dtype
    start = xp.asarray(np.random.default_rng(0).standard_normal(gram.rows), dtype) * root(noise.diagonal)
    start = divide(start, root((start * metric(start)).sum()))

    def step(carry: tuple[Array, ...], weight: Array) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        previous, vector, weighted, coupling, total = carry
        image = noise(weighted)
        diagonal = (image * weighted).sum()
        image = image - diagonal * vector - coupling * previous
        weighted = metric(image)
        coupling = root((image * weighted).sum())
        # Once the Krylov space is exhausted, go on with zeros rather than with rounding error.
        coupling = xp.where(coupling > np.finfo(dtype).eps ** 0.5 * diagonal, coupling, 0)
        scale = divide(1, coupling)
        return (vector, image * scale, weighted * scale, coupling, total + weight * vector), (diagonal, coupling)

    carry = (0 * start, start, metric(start), xp.zeros((), dtype), 0 * start)
    _, (diagonal, coupling) = scan(step, carry, xp.zeros(min(_STEPS, 2 * gram.rows), dtype))
    tridiagonal = xp.diag(diagonal) + xp.diag(coupling[:-1], 1) + xp.diag(coupling[:-1], -1)
    (*_, vector), _ = scan(step, carry, xp.linalg.eigh(xp.nan_to_num(tridiagonal))[1][:, -1])
    weighted = gram(vector)
    return (weighted * covariance(weighted)).sum() / (weighted * vector).sum()
