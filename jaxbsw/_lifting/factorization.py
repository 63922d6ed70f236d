"""Factor a banded refinement matrix into lifting steps, by Euclid's algorithm on its rows.

This is the theorem "factorisation into lifting steps" in the paper's section 2.4, by the constructive proof in its
appendix.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from .._inputs.numbers import as_reals
from .._inputs.options import MAX_BANDWIDTH

# An entry that cancels to this fraction of its terms counts as zero.
_CANCELLED = 1e-11
# Beyond this growth of rounding error, a factorisation is of no use.
_MAX_GROWTH = 1e10


class Factorization(NamedTuple):
    """``steps[-1] @ ... @ steps[0] @ H`` has ``scale[k]`` at ``[coarse[k], k]``, and zeros elsewhere.

    Attributes:
        steps: Sparse square matrices. Each adds multiples of some rows to others, so its inverse is
            ``2 I - step``. All but the last are tridiagonal and change only even or only odd rows. The last
            predicts the details from the coarse rows.
        coarse: The row that ends up holding each coarse coefficient. The other rows hold the details.
        scale: The factor on each coarse coefficient: the paper's D.
    """

    steps: tuple[csr_array, ...]
    coarse: np.ndarray
    scale: np.ndarray


def factorize(refinement: Any) -> Factorization:
    """Factor a banded refinement matrix into lifting steps (the paper's section 2.4).

    Args:
        refinement: A dense or sparse matrix with a row for each fine and a column for each coarse scaling function.

    Returns:
        A `Factorization`.

    Raises:
        ValueError: If its even and odd rows share a factor, so that no transform with a banded inverse has
            this refinement, or if the elimination meets a pivot that is nearly zero.

    Examples:
        >>> cubic = jaxbsw.matrices(jaxbsw.design(np.arange(20.0), levels=1)).refinement[0]
        >>> len(jaxbsw.lifting.factorize(cubic).steps) <= 3
        True
    """
    matrix = as_refinement(refinement)
    found = [factors for parity in (0, 1) if (factors := _euclid(matrix, parity))]
    best = min(found, key=lambda factors: _growth(factors, matrix), default=None)
    if best is None or not _growth(best, matrix) < _MAX_GROWTH:
        raise ValueError(
            "This refinement matrix cannot be factored into lifting steps: its even and odd rows share a common "
            "factor, or nearly so. Check that its columns are independent, that each holds one run of entries, "
            "and that the runs move down from column to column."
        )
    return best


def as_refinement(refinement: Any) -> csr_array:
    given = refinement if scipy.sparse.issparse(refinement) else as_reals(refinement, "A refinement matrix")
    if given.ndim != 2 or not 0 < given.shape[1] < given.shape[0] or given.dtype.kind not in "biuf":
        raise ValueError(
            "A refinement matrix is real, with more rows (fine functions) than columns (coarse ones). "
            f"Got {given.dtype} of shape {given.shape}; perhaps it needs transposing."
        )
    matrix = csr_array(given, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise ValueError("The refinement matrix has entries that are not finite. Replace them.")
    first, last, _, _ = _row_ends(matrix)
    if (width := (last - first).max() + 1) > MAX_BANDWIDTH:
        raise ValueError(
            f"The refinement matrix is not banded: a row spans {width} columns, and the limit is {MAX_BANDWIDTH}. "
            "Set rounding noise to zero, and do not wrap around periodically."
        )
    return matrix


def _row_ends(matrix: csr_array) -> tuple[np.ndarray, ...]:
    """The first and last column of each row, and the entries there. An empty row has the columns -1 and -2."""
    matrix.sort_indices()
    filled = np.diff(matrix.indptr) > 0
    columns, entries = np.append(matrix.indices, [-1, -2]), np.append(matrix.data, [1, 1])
    first, last = np.where(filled, matrix.indptr[:-1], -2), np.where(filled, matrix.indptr[1:] - 1, -1)
    return columns[first], columns[last], entries[first], entries[last]


def _euclid(matrix: csr_array, parity: int) -> Factorization | None:
    """Shorten the rows of alternating parity, until every column has a row to itself."""
    identity = scipy.sparse.eye_array(matrix.shape[0], format="csr")
    steps: list[csr_array] = []
    for turn in range(4 * MAX_BANDWIDTH):
        first, last, entry, _ = _row_ends(matrix)
        single = np.flatnonzero(first == last)
        single = single[np.argsort(-abs(entry[single]), kind="stable")]
        columns, best = np.unique(first[single], return_index=True)
        if len(columns) == matrix.shape[1]:
            coarse = single[best]
            reading = csr_array((1 / entry[coarse], (columns, coarse)), shape=matrix.shape[::-1])
            is_detail = np.isin(np.arange(matrix.shape[0]), coarse, invert=True)
            prediction = csr_array(matrix.multiply(is_detail[:, None])) @ reading
            return Factorization((*steps, csr_array(identity - prediction)), coarse, entry[coarse])
        matrix, from_left = _shorten(matrix, (parity + turn) % 2, -1)
        matrix, from_right = _shorten(matrix, (parity + turn) % 2, 1)
        if from_left.nnz or from_right.nnz:
            steps.append(identity - from_left - from_right)
        elif turn - len(steps) > 4:
            break
    return None


def _shorten(matrix: csr_array, parity: int, side: int) -> tuple[csr_array, csr_array]:
    """Cancel each row's outer entry on this side, with the neighbouring row where that lies within it."""
    size = matrix.shape[0]
    first, last, first_entry, last_entry = _row_ends(matrix)
    rows = np.arange(parity, size, 2)
    rows = rows[(rows + side >= 0) & (rows + side < size) & (last[rows] > first[rows])]
    edge, entry = (first, first_entry) if side < 0 else (last, last_entry)
    rows = rows[
        (edge[rows + side] == edge[rows]) & (first[rows + side] >= first[rows]) & (last[rows + side] <= last[rows])
    ]
    multipliers = csr_array((entry[rows] / entry[rows + side], (rows, rows + side)), shape=(size, size))
    removed = multipliers @ matrix
    left = matrix - removed
    left = csr_array(left.multiply(abs(left) > _CANCELLED * abs(removed)))
    left.eliminate_zeros()
    return left, multipliers


def _growth(factors: Factorization, matrix: csr_array) -> float:
    """A bound on how much the steps amplify rounding error in the coarse coefficients."""
    bound = abs(matrix) @ np.ones(matrix.shape[1])
    for step in factors.steps[:-1]:
        bound = abs(step) @ bound
    return float((bound[factors.coarse] / abs(factors.scale)).max())
