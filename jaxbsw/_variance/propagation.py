"""Variance propagation in O(n).

The projection on level j has the squared Frobenius norm ``trace(gram_j @ covariance_j)``. `gram` holds the
inner products of that level's scaling functions, and `covariance` the noise in its coefficients. Both stay
banded from level to level.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._algebra.arrays import divide, window
from .._algebra.backend import Array, namespace
from .._algebra.band import Band
from .._algebra.cyclic import entries, evened_reach
from .._algebra.loops import PerLevel, Stacked, each, sweep
from .._algebra.pieces import Piece, joined, pieces
from .._lifting.level import Level
from .._wavelet.wavelet import Wavelet


def coarsened(rows: Band, matrix: Band, product: Band | None = None) -> Band:
    """``rows @ matrix @ rows.T`` for a symmetric `matrix`. `product` is that of the first two, if it is known.

    It is no narrower than `matrix`, since a loop over levels needs the band to keep its width. Periodic levels share
    no loop.
    """
    reach = max((rows.taps - 1 - matrix.start) // 2, 0 if rows.period else -matrix.start)

    def form(piece: Piece) -> Band:
        own = piece.of(rows)
        half = piece.of(product) or own @ piece.of(matrix, rows.stride)
        if namespace(half) is not np:
            return own.dot(half, -reach, reach + 1)
        upper = half.dot(own, 0, reach + 1)
        both = np.concatenate([upper.keep(1, reach + 1).transpose().values, upper.values], axis=-2)
        return Band(both, -reach, 1, upper.period)

    return joined(form, pieces((rows, matrix), rows.rows, reach + rows.extent))


def widened(matrix: Band, taps: int) -> Band:
    """As wide as coarsening by a filter of so many `taps` can ever make `matrix`."""
    reach = max(taps - 2, -matrix.start)
    return matrix.keep(-reach, reach + 1)


def propagate(
    matrix: Band, rows: Callable[[Level], Band], visit: Callable[[Level, Band, Band], Any], levels: PerLevel[Level]
) -> PerLevel[Any]:
    """Carry a symmetric `matrix` down the levels. ``visit(level, fine, coarse)`` gives each level's output."""

    def step(fine: Band, level: Level) -> tuple[Band, Any]:
        fine = level.reading(fine)
        coarse = coarsened(rows(level), fine)
        return coarse, visit(level, fine, coarse)

    return sweep(step, widened(matrix, filter_taps(rows, levels)), levels)[1]


def filter_taps(rows: Callable[[Level], Band], levels: PerLevel[Level]) -> int:
    """The most taps that `rows` has on any level. An excerpt shows them cheaply.

    It is 0 for periodic levels and for a tuple of NumPy ones, where nothing has to keep its width.
    """
    if not isinstance(levels, Stacked) and (namespace(levels) is np or levels[0].cycle):
        return 0
    return max(rows(jax.tree.map(lambda leaf: np.zeros((*leaf.shape[:-1], 1)), level)).taps for level in stored(levels))


def stored(levels: PerLevel[Level]) -> tuple[Level, ...]:
    """The levels, or their one stack: good for shapes."""
    return (levels.items,) if isinstance(levels, Stacked) else levels


def totals(per_level: PerLevel[Any]) -> Float[Array, " levels"]:
    """One number for each level, as an array."""
    return per_level.items if isinstance(per_level, Stacked) else namespace(per_level).stack(per_level)


def finest_gram(covariance: Band, collocation: Band | None, coefficients: int, frame: tuple[int, int]) -> Band:
    """Each datum counts with its inverse variance, and padding not at all."""
    precision = divide(1, covariance.diagonal)
    gram = collocation.transpose(coefficients) @ collocation.scale_rows(precision) if collocation else None
    return (gram or Band.diagonal_of(precision).wrapped(covariance.period)).part(-frame[0], frame[1], -frame[0])


def finest_covariance(covariance: Band, prefilter: Band | None, frame: tuple[int, int]) -> Band:
    def filtered(piece: Piece) -> Band:
        rows, own = piece.of((prefilter, covariance))
        assert rows is not None
        return rows @ (own @ rows.transpose(own.rows))

    found = covariance
    if prefilter:
        found = joined(
            filtered, pieces((prefilter, covariance), prefilter.rows, 2 * prefilter.extent + covariance.taps)
        )
    return found.part(-frame[0], frame[1], -frame[0])


def noise_of(w: Wavelet) -> Band:
    """The covariance of the finest coefficients."""
    return finest_covariance(w.covariance, w.transform.prefilter, w.transform.layout.frame)


def covariances(finest: Band, levels: PerLevel[Level]) -> PerLevel[Band]:
    """The covariance of each level's coarse coefficients."""
    return propagate(finest, lambda level: level.dual_refinement, lambda level, fine, coarse: coarse, levels)


def squared_kappa(level: Level, covariance: Band) -> Any:
    """The square of kappa_F, from the covariance of the level's coarse coefficients."""
    return entries(level.gram, covariance.extent).row_products(covariance).sum() / level.live_coarse.sum()


def squared_kappas(finest: Band, levels: PerLevel[Level]) -> Float[Array, " levels"]:
    found = propagate(finest, lambda level: level.dual_refinement, lambda level, _, c: squared_kappa(level, c), levels)
    return totals(found)


def forms(rows: Band, matrix: Band) -> Float[Array, " pairs"]:
    """The diagonal of ``rows @ matrix @ rows.T``."""
    return forms_of_entries(rows, entries(matrix, rows.taps))


def forms_of_entries(rows: Band, matrix: Band) -> Float[Array, " pairs"]:
    """The same from the `entries` of a matrix, which on a short circle are not its taps."""

    def form(piece: Piece) -> Array:
        own = piece.of(rows)
        return own.row_products(own.times(piece.of(matrix, rows.stride), rows.start, rows.stop))

    return joined(form, pieces((rows, matrix), rows.rows, rows.extent))


def variances(finest: Band, levels: PerLevel[Level]) -> tuple[Float[Array, " coarsest"], PerLevel[Array]]:
    """The variance of each coarsest coefficient, and of the detail of each pair."""

    def visit(level: Level, fine: Band, coarse: Band) -> tuple[Array, Array]:
        return entries(coarse, 0).diagonal, forms(level.dual_wavelet, fine)

    found = propagate(finest, lambda level: level.dual_refinement, visit, levels)
    return found[-1][0], each(lambda pair: pair[1], found, unroll=True)


def gram_of(w: Wavelet) -> Band:
    return finest_gram(w.covariance, w.transform.collocation, w.transform.layout.coefficients, w.transform.layout.frame)


def widened_gram(w: Wavelet) -> Band:
    """`gram_of`, as wide as that of any level."""
    return widened(gram_of(w), 2 - min(level.gram.start for level in stored(w.per_level)))


def squared_norms(w: Wavelet) -> tuple[Float[Array, " coarsest"], PerLevel[Array]]:
    """The weighted sum of squares of each coarsest scaling function, and of the wavelet of each pair."""
    levels = w.per_level

    def step(fine: Band, level: Level) -> tuple[Band, Array]:
        return level.gram.keep(fine.start, fine.stop), forms(level.wavelet, level.reading(fine))

    return entries(levels[-1].gram, 0).diagonal, sweep(step, widened_gram(w), levels)[1]


def squared_gain(level: Level, variance: Float[Array, " pairs"], norm: Float[Array, " pairs"]) -> Any:
    """The mean over a level's details of their variance times the squared norm of their wavelet. It is 1 for none."""
    count = level.live_details.sum()
    return (variance * norm).sum() * divide(1, count) + (count == 0)


def residual_variances(w: Wavelet) -> Float[Array, " size"]:
    """The variance of what the spline leaves of each sample."""
    diagonal, prefilter, collocation = w.covariance.diagonal, w.transform.prefilter, w.transform.collocation
    if not (prefilter and collocation):
        return 0 * diagonal
    return forms(Band.diagonal_of(namespace(diagonal).ones_like(diagonal)) + -(collocation @ prefilter), w.covariance)


def refined(matrix: Band, level: Level, reach: int) -> Band:
    """The diagonals up to `reach` of ``H @ matrix @ H.T``. They need no more than those of `matrix`."""
    rows = level.refinement
    wide = evened_reach(reach, level.cycle)
    fine = rows.cross(matrix.holding(window(matrix.values, 0, rows.rows)) @ rows, -wide, wide + 1)
    return level.unread(fine).keep(-reach, reach + 1)
