"""The filters of a family that is given by its refinement matrices."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from .._engine import Band
from .._inputs.options import MAX_BANDWIDTH, MAX_ORDER
from .._splines.grid import coarsen, margin, max_levels
from .factorization import Factorization, as_refinement, factorize
from .steps import Filters


def custom_filters(knots: int, refinements: Sequence[Any]) -> tuple[int, tuple[Filters, ...]]:
    """The order whose sizes the matrices have, and the filters of each level before its update."""
    if not isinstance(refinements, list | tuple) or not 1 <= len(refinements) <= max_levels(knots):
        raise ValueError(f"refinements must be a list of 1 to {max_levels(knots)} matrices, finest level first.")
    matrices = [as_refinement(matrix) for matrix in refinements]
    order = matrices[0].shape[0] - knots + 2
    if not 1 <= order <= MAX_ORDER:
        raise ValueError(
            f"On {knots} knots, the first refinement matrix needs {knots - 1} to {knots + MAX_ORDER - 2} rows, "
            f"not {matrices[0].shape[0]}. Put the finest level first."
        )
    for i, matrix in enumerate(matrices):
        if matrix.shape != (shape := (coarsen(knots, i) + order - 2, coarsen(knots, i + 1) + order - 2)):
            raise ValueError(
                f"refinements[{i}] must have shape {shape}, not {matrix.shape}. "
                "A level keeps its even knots and its last one."
            )
    return order, tuple(_filters(factorize(matrix), matrix, margin(order)) for matrix in matrices)


def _filters(factors: Factorization, refinement: csr_array, first: int) -> Filters:
    """The details begin at pair `first`."""
    fine, pairs = refinement.shape
    details = np.setdiff1d(np.arange(fine), factors.coarse)
    owners = np.arange(pairs), np.arange(len(details)) + first
    if max(abs(rows - 2 * owner).max() for rows, owner in zip((factors.coarse, details), owners, strict=True)) > (
        2 * MAX_BANDWIDTH
    ):
        raise ValueError("The refinement matrix is not banded: column k must have its entries near row 2k.")
    identity = scipy.sparse.eye_array(fine, format="csr")
    forward = functools.reduce(lambda done, step: step @ done, factors.steps)
    inverse = functools.reduce(lambda done, step: done @ (2 * identity - step), factors.steps, identity)
    coarse = csr_array((1 / factors.scale, (owners[0], factors.coarse)), shape=(pairs, fine))
    detail = csr_array((np.ones(len(details)), (owners[1], details)), shape=(pairs, fine))
    matrices = refinement.T, detail @ inverse.T, coarse @ forward, detail @ forward
    return Filters(*(Band.from_sparse(rows, 2) for rows in matrices))
