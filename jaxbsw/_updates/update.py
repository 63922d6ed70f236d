"""The update that minimises the variance propagation of its level, given the finer levels.

With V the update's transpose, and d and s the details and the coarse coefficients, the objective is a
convex quadratic in V. Half its gradient is ``cov(d, s) @ gram``, and half its Hessian pairs the entries
(k, r) and (k', r') by ``cov(d)[k, k'] * gram[r, r']``: a banded system.
"""

from .._algebra.backend import Array, divide, namespace, window
from .._algebra.band import Band
from .._algebra.polyphase import Blocks
from .._algebra.solve import solve_positive
from .._schemes.level import Level
from .._transforms.wavelet import Wavelet, with_columns
from .moments import directions
from .variance import finest_covariance, finest_gram, grams, propagate


def minimise_variance(w: Wavelet) -> Wavelet:
    """Move every level's update to its optimum, finest first, without changing its moments."""
    _, columns = propagate(finest_covariance(w), lambda level: level.dual_refinement, _optimum, w._levels, grams(w))
    return with_columns(w, columns)


def shorten_wavelets(w: Wavelet) -> Wavelet:
    """Give each wavelet its least norm, for an update with one free entry in each column.

    This is the optimum if the details are uncorrelated. It solves no system, whose sequential steps would
    dominate a batch of small designs.
    """

    def shorten(level: Level, gram: Blocks) -> tuple[Level, Array]:
        columns, direction = level.columns, directions(level.constraints)[0]
        change = level.filters.refinement.then(Band(direction, columns.start))
        weighted = change.after(gram)
        return level, columns.values + direction * divide(
            level.wavelet.row_products(weighted), change.row_products(weighted)
        )

    _, columns = propagate(finest_gram(w), lambda level: level.filters.refinement, shorten, w._levels)
    return with_columns(w, columns)


def overlaps(basis: Band, gram: Band, reach: int) -> Array:
    """Entry (a, b, t, k): the inner product of direction a of column k with direction b of column k + t."""
    weighted = basis @ gram
    return Band(weighted.values[:, None], weighted.start).times(basis.transpose(), 0, reach + 1).values


def _optimum(level: Level, covariance: Blocks, gram: Band) -> tuple[Level, Array]:
    xp = namespace(level, gram, covariance)
    columns, details = level.columns, level.filters.dual_wavelet
    free = columns.taps - len(level.constraints.targets)
    basis = Band(directions(level.constraints)[:free], columns.start)

    spread = details.after(covariance)
    cross = level.dual_refinement.dot(spread, max(-columns.start, columns.stop - 1) - gram.start).transpose()
    slope = cross.times(gram, columns.start, columns.stop).values
    gradient = (basis.values * slope).sum(1)

    reach = min(columns.taps - 1 - gram.start, (details.span + covariance.even.span // 2) // 2)
    blocks = overlaps(basis, gram, reach) * details.dot(spread, reach).values[reach:]
    # Unknown a of column k is number k * free + a, so block entry (a, b, t) lies on diagonal t * free + b - a.
    rows = xp.swapaxes(blocks, 1, 2).reshape(free, -1, columns.rows)
    upper = xp.stack([window(rows[a], a, rows.shape[1], axis=0) for a in range(free)], axis=-1)
    del blocks, rows  # the largest arrays of a design
    move = solve_positive(Band(upper.reshape(len(upper), -1)), -gradient.T.ravel())
    values = columns.values + (basis.values * move.reshape(-1, free).T[:, None]).sum(0)
    return level.with_columns(values), values
