"""The update that minimises the variance propagation of its level, given the finer levels.

With V the update's transpose, and d and s the details and the coarse coefficients, the objective is a
convex quadratic in V. Half its gradient is ``cov(d, s) @ gram``, and half its Hessian pairs the entries
(k, r) and (k', r') by ``cov(d)[k, k'] * gram[r, r']``: a banded system.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from .._algebra.arrays import around, divide, window
from .._algebra.backend import Array
from .._algebra.band import Band
from .._algebra.blocks import Blocks, Unknowns, is_negligible, solve_around, solve_blocks, solve_in_turn
from .._algebra.cyclic import entries
from .._algebra.pieces import Piece, pieces
from .._lifting.level import Level

# A long level is solved for so many columns at a time.
_COLUMNS = 1024
# A column's pull on others usually falls below rounding within so many times the taps of the update and the details.
_AHEAD = 12


def overlaps(basis: Band, gram: Band, reach: int, back: int = 0) -> Float[Array, "free free shifts pairs"]:
    """Entry (a, b, t, k): the inner product of direction a of column k with direction b of column k + t - `back`."""
    weighted = basis.times(gram, basis.start - back, basis.stop + reach)
    return weighted.holding(weighted.values[:, None]).dot(basis.holding(basis.values[None]), -back, reach + 1).values


def least_variance(level: Level, free: Float[Array, "free bandwidth pairs"], covariance: Band) -> Level:
    """Move the columns along the `free` directions. `covariance` is that of the fine coefficients."""
    ahead = _AHEAD * (level.columns.taps + level.bare_dual_wavelet.taps)
    while (found := _in_pieces(level, free, covariance, ahead)) is None:
        ahead *= 4  # which ends with a single piece at the latest
    return found


def _in_pieces(level: Level, free: Array, covariance: Band, ahead: int) -> Level | None:
    """`None` if the pull of a column on others has not decayed within so many columns `ahead`."""
    reach = _reach(level, covariance)
    parts = pieces((level, covariance), level.columns.rows, ahead + reach, _COLUMNS)

    def equations(level: Level, piece: Piece) -> tuple[Blocks, Unknowns]:
        return _equations(*piece.of((level, free)), piece.of(covariance, 2))

    def moved(level: Level, amounts: Unknowns) -> Level:
        return level.moved(Band(free.swapaxes(0, 1)).row_products(Band(amounts)))  # the sum over the directions

    def near_seam(level: Level, columns: int) -> tuple[Blocks, Unknowns]:
        blocks, rhs = equations(level, Piece(slice(-columns - reach, columns + reach), wraps=True))
        return blocks[..., reach:-reach], rhs[:, reach:-reach]

    if level.cycle and parts[0].whole:
        return moved(level, _around(level, free, covariance))
    amounts = solve_in_turn(functools.partial(equations, level), parts, ahead)
    if amounts is None:
        return None
    level = moved(level, amounts)
    if not level.cycle:
        return level
    # Solve around the seam again, with all else as it now is.
    mended = solve_blocks(*near_seam(level, ahead))
    level = moved(level, np.roll(window(mended, 0, level.columns.rows), -ahead, axis=1))
    blocks, residual = near_seam(level, ahead + reach)
    return level if is_negligible(residual, blocks, around(amounts, -ahead - reach, residual.shape[1])) else None


def _reach(level: Level, covariance: Band) -> int:
    """A bound on the pairs to either side that the equations of a column depend on."""
    filters = level.bare_dual_wavelet.taps + level.bare_dual_refinement.taps
    return 2 * level.columns.taps + level.gram.taps + (filters + covariance.taps) // 2


def _around(level: Level, free: Array, covariance: Band) -> Unknowns:
    gram = entries(level.gram, _reach(level, covariance))
    if gram is not level.gram:
        # Entries of a column that wrap onto each other can cancel. A trace of the unrolled objective settles them.
        trace = float(np.finfo(gram.values.dtype).eps) ** 0.6
        gram = gram + level.gram.holding(trace * level.gram.values)
    blocks, rhs = _equations(dataclasses.replace(level, gram=gram), free, covariance)
    return solve_around(Band(blocks, -(blocks.shape[2] // 2)).wrapped(), rhs)


def _equations(level: Level, free: Array, covariance: Band) -> tuple[Blocks, Unknowns]:
    """On a circle, the blocks have their shifts to both sides."""
    columns, details, gram = level.columns, level.bare_dual_wavelet, level.gram
    spread = details @ covariance
    cross = spread.dot(level.dual_refinement, columns.start + gram.start, columns.stop + gram.stop - 1)
    gradient = (free * cross.times(gram, columns.start, columns.stop).values).sum(1)
    reach = min(columns.taps - 1 - gram.start, (details.taps - 1 - covariance.start) // 2)
    back = reach if gram.period else 0
    return overlaps(columns.holding(free), gram, reach, back) * details.dot(spread, -back, reach + 1).values, -gradient


def least_norm(level: Level, direction: Float[Array, "bandwidth pairs"], gram: Band) -> Level:
    """Give each wavelet its least norm along one `direction`. `gram` is that of the fine scaling functions.

    This is the optimum if the details are uncorrelated. It solves no system, whose sequential steps would
    dominate a batch of small designs.
    """
    change = level.columns.holding(direction) @ level.refinement
    weighted = change @ gram
    amount = divide(level.wavelet.row_products(weighted), change.row_products(weighted))
    return level.with_columns(level.columns.values + direction * amount)
