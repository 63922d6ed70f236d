"""The update that minimises the variance propagation of its level, given the finer levels.

With V the update's transpose, and d and s the details and the coarse coefficients, the objective is a
convex quadratic in V. Half its gradient is ``cov(d, s) @ gram``, and half its Hessian pairs the entries
(k, r) and (k', r') by ``cov(d)[k, k'] * gram[r, r']``: a banded system.
"""

from jaxtyping import Float

from .._algebra.arrays import divide, skewed, window
from .._algebra.backend import Array, namespace
from .._algebra.band import Band
from .._algebra.solve import solve_positive
from .._lifting.level import Level


def overlaps(basis: Band, gram: Band, reach: int) -> Float[Array, "free free shifts pairs"]:
    """Entry (a, b, t, k): the inner product of direction a of column k with direction b of column k + t."""
    weighted = basis.times(gram, basis.start, basis.stop + reach)
    return (
        basis.holding(basis.values[None]).dot(weighted.holding(weighted.values[:, None]), -reach, 1).transpose().values
    )


def least_variance(level: Level, free: Float[Array, "free bandwidth pairs"], covariance: Band) -> Level:
    """Move the columns along the `free` directions. `covariance` is that of the fine coefficients."""
    xp = namespace(level, covariance)
    columns, details, gram, count = level.columns, level.bare_dual_wavelet, level.gram, len(free)
    spread = details @ covariance
    cross = spread.dot(level.dual_refinement, columns.start + gram.start, columns.stop + gram.stop - 1)
    gradient = (free * cross.times(gram, columns.start, columns.stop).values).sum(1)

    reach = min(columns.taps - 1 - gram.start, (details.taps - 1 - covariance.start) // 2)
    blocks = overlaps(columns.holding(free), gram, reach) * details.dot(spread, 0, reach + 1).values
    # Unknown a of column k is number k * count + a, so block entry (a, b, t) lies on diagonal t * count + b - a.
    width = (reach + 1) * count
    rows = xp.transpose(blocks, (3, 0, 2, 1)).reshape(columns.rows, count, width)
    upper = skewed(window(rows, 0, width + count - 1), width).reshape(-1, width).T
    del blocks, rows  # the largest arrays of a design
    move = solve_positive(Band(upper), -gradient.T.ravel())
    return level.with_columns(columns.values + (free * move.reshape(-1, count).T[:, None]).sum(0))


def least_norm(level: Level, direction: Float[Array, "bandwidth pairs"], gram: Band) -> Level:
    """Give each wavelet its least norm along one `direction`. `gram` is that of the fine scaling functions.

    This is the optimum if the details are uncorrelated. It solves no system, whose sequential steps would
    dominate a batch of small designs.
    """
    change = level.columns.holding(direction) @ level.refinement
    weighted = change @ gram
    amount = divide(level.wavelet.row_products(weighted), change.row_products(weighted))
    return level.with_columns(level.columns.values + direction * amount)
