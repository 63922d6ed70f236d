"""A design in a given inner product. Noise that is white in it has the inverse of its Gram matrix as covariance.

That inverse is not banded, but decays geometrically. A design keeps enough of its diagonals, or refuses.
"""

from typing import Any, NamedTuple

import numpy as np

from .._engine import Band, Flag, Scalar, is_positive, namespace, safe_sqrt, solve_symmetric, symmetric
from .._inputs.numbers import as_reals
from .._inputs.options import MAX_ORDER
from .._splines.regression import largest_condition

# The diagonals of the inverse that are kept, for each of the Gram matrix, and for no fewer than four.
_KEPT = 8
# The largest entry at the cut, if the Gram matrix is scaled to a diagonal of ones.
_NEGLIGIBLE = 1e-4
_FOLLOW_THE_POINTS = (
    "Take fewer knots where there are no points: drop those within gaps, or place n knots by "
    "np.quantile(x, np.linspace(0, 1, n))."
)


class WhiteNoise(NamedTuple):
    """`condition` is the largest entry of the scaled inverse, and `at_cut` the largest where its band ends."""

    covariance: Band
    condition: Scalar
    at_cut: Scalar

    def is_valid(self, dtype: np.dtype) -> Flag:
        """`dtype` is the precision in which the Gram matrix was given."""
        return (self.condition < largest_condition(dtype)) & (self.at_cut <= _NEGLIGIBLE)


def read_gram(gram: Any, size: int, used: Scalar, periodic: bool) -> Band:
    """As a symmetric band. Only the first `used` coefficients count, and the rest of it is zero."""
    given = as_reals(gram, "gram")
    upper = given[None] if given.ndim == 1 else given
    if upper.ndim != 2 or upper.shape[1] != size or not 0 < len(upper) <= MAX_ORDER:
        raise ValueError(
            f"gram must hold the first diagonals of a matrix, up to {MAX_ORDER}, as splines.gram returns them: with "
            f"{size} columns for these knots and this order. Got shape {given.shape}."
        )
    if not periodic:
        upper = namespace(upper, used).where(np.arange(size) + np.arange(len(upper))[:, None] < used, upper, 0)
    return symmetric(Band(upper, period=size * periodic))


def white_noise(gram: Band, used: Scalar) -> WhiteNoise:
    """The band of the inverse, from one solve for each comb of coefficients whose teeth lie a band's width apart."""
    xp, size, dtype = namespace(gram, used), gram.rows, gram.values.dtype
    reach = _KEPT * max(gram.stop, 4)
    whole = size <= 2 * reach + 1
    reach = reach if not whole else size // 2 if gram.period else size - 1
    stretches = 1 if whole else size // (2 * reach + 1)
    index = np.arange(size)
    tooth = index - -(-(index * stretches // size) * size // stretches)  # the place of each within its stretch
    combs = (tooth == np.arange(tooth.max() + 1)[:, None]) & (index < used)

    padded = _with_identity(gram, used)
    responses = solve_symmetric(padded, xp.asarray(combs, dtype))
    column = index + np.arange(reach + 1)[:, None]
    inside = True if gram.period else column < used
    upper = xp.where(inside, xp.take_along_axis(responses, tooth[column % size], axis=0), 0)
    # On a circle, the entry half way round is reached from both sides.
    shares = np.where(2 * np.arange(reach + 1) == gram.period, 0.5, 1)[:, None] if gram.period else 1
    upper_band = Band(upper * xp.asarray(shares, dtype), period=gram.period)

    scale = safe_sqrt(gram.diagonal)
    scaled = abs(upper_band.values) * scale * upper_band.neighbours(scale)
    condition = xp.where(is_positive(padded), scaled.max(), np.inf)
    return WhiteNoise(symmetric(upper_band), condition, 0 if whole else scaled[-gram.stop :].max())


def _with_identity(gram: Band, used: Scalar) -> Band:
    """In the place of its padding."""
    return gram + Band.diagonal_of((np.arange(gram.rows) >= used).astype(gram.values.dtype))


def checked_noise(gram: Band, used: Scalar, dtype: np.dtype) -> Band:
    """The covariance for a concrete Gram matrix."""
    if not np.isfinite(np.asarray(gram.values)).all():
        raise ValueError("gram must be finite. A traced splines.gram is NaN if a point lies outside the knots.")
    found = white_noise(gram, used) if is_positive(_with_identity(gram, used)) else None
    if found is None or not found.condition < largest_condition(dtype):
        raise ValueError(
            "gram is singular, or not positive definite: some spline has no size in it, as happens if knot intervals "
            f"hold too few points. {_FOLLOW_THE_POINTS} Across gaps of a few intervals, it is enough to give "
            "splines.gram the smoothing of your fit, such as smoothing=0.01."
        )
    if not found.is_valid(dtype):
        raise ValueError(
            f"The noise that is white in gram is still correlated {found.covariance.stop - 1} coefficients apart, "
            "and a design holds only a band of it. The cause is a penalty or a derivative that outweighs the data "
            f"over many knots, as any penalty does in a long gap. {_FOLLOW_THE_POINTS} If there is no gap, lower "
            "smoothing or the share of the derivative."
        )
    return found.covariance
