"""Functions of many small symmetric positive definite matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._engine import Array, namespace, with_standard_promotion

Matrices = Float[Array, "blocks size size"]


def square_roots(matrices: Matrices) -> tuple[Matrices, Matrices]:
    """The symmetric square roots and their inverses. They have derivatives where eigenvalues coincide, too."""
    return _roots(matrices) if isinstance(matrices, np.ndarray) else _differentiable(matrices)


def _spectrum(matrices: Array) -> tuple[Array, Array]:
    """The roots of the eigenvalues, kept above their rounding error, and the eigenvectors."""
    xp = namespace(matrices)
    values, vectors = xp.linalg.eigh(matrices)
    return xp.sqrt(xp.maximum(values, np.finfo(values.dtype).eps * values[..., -1:]))[..., None, :], vectors


def _roots(matrices: Array) -> tuple[Array, Array]:
    roots, vectors = _spectrum(matrices)
    return (vectors * roots) @ vectors.mT, (vectors / roots) @ vectors.mT


_differentiable = jax.custom_jvp(_roots)


@_differentiable.defjvp
@with_standard_promotion
def _slopes(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """The root R changes by the solution of ``R dR + dR R = dA``."""
    with jax.default_matmul_precision("highest"):
        root, inverse = _differentiable(*primals)
        roots, vectors = _spectrum(jax.lax.stop_gradient(primals[0]))

        def solve(_: Any, change: Array) -> Array:
            return vectors @ (vectors.mT @ change @ vectors / (roots + roots.mT)) @ vectors.mT

        symmetric = (tangents[0] + jnp.matrix_transpose(tangents[0])) / 2
        change = jax.lax.custom_linear_solve(lambda x: root @ x + x @ root, symmetric, solve, symmetric=True)
        return (root, inverse), (change, -inverse @ change @ inverse)
