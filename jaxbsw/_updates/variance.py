"""Variance propagation in O(n).

The projection on level j has the squared Frobenius norm ``trace(gram_j @ covariance_j)``. `gram` holds the
inner products of that level's scaling functions, and `covariance` the noise in its coefficients. Both stay
banded from level to level.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._algebra.backend import Array, divide, namespace
from .._algebra.band import Band
from .._algebra.polyphase import Filter
from .._algebra.sweep import PerLevel, as_array, descend, each, stored
from .._schemes.level import Level
from .._transforms.wavelet import Wavelet, coefficient_count, finest_frame

Rows = Callable[[Level], Filter]


def propagate(
    matrix: Band, rows: Rows, visit: Callable[..., tuple[Level, Any]] | None, levels: PerLevel[Level], *extras: Any
) -> tuple[Band, PerLevel[Any]]:
    """Carry a symmetric `matrix` down the levels, as ``rows @ matrix @ rows.T``, and return the coarsest one.

    ``visit(level, blocks, *extras)`` sees the matrix on each level's fine slots. It returns the level to go on
    with and that level's output. Without it, the outputs are the coarse matrices.
    """

    def step(fine: Band, level: Level, *items: Any) -> tuple[Band, Any]:
        blocks = level.layout.split_matrix(fine)
        level, output = visit(level, blocks, *items) if visit else (level, None)
        through = rows(level)
        coarse = through.dot(through.after(blocks), (through.span - fine.start) // 2)
        return coarse, output if visit else coarse

    # Repeated coarsening widens the band towards the span of the filter. An excerpt shows that span cheaply.
    spans = [rows(jax.tree.map(lambda leaf: np.zeros((*leaf.shape[:-1], 1)), level)).span for level in stored(levels)]
    return descend(step, matrix, levels, *extras, reach=max(spans) - 1)


def precision(w: Wavelet) -> Array:
    """The weight of each datum: its inverse variance, and zero for padding."""
    return divide(1, w._covariance.diagonal)


def finest_gram(w: Wavelet) -> Band:
    gram = Band.diagonal_of(precision(w))
    if w._sampler:
        values = w._sampler.collocation
        gram = values.transpose(coefficient_count(w)) @ values.scale_rows(precision(w))
    return gram.embed(*finest_frame(w))


def finest_covariance(w: Wavelet) -> Band:
    covariance = w._covariance
    if w._sampler:
        prefilter = w._sampler.prefilter
        covariance = prefilter @ (covariance @ prefilter.transpose(w.size))
    return covariance.embed(*finest_frame(w))


def grams(w: Wavelet) -> PerLevel[Band]:
    """The Gram matrix of each level's coarse scaling functions. The update does not change them."""
    return propagate(finest_gram(w), lambda level: level.filters.refinement, None, w._levels)[1]


def covariances(finest: Band, levels: PerLevel[Level]) -> PerLevel[Band]:
    """The covariance of each level's coarse coefficients."""
    return propagate(finest, lambda level: level.dual_refinement, None, levels)[1]


def squared_kappas(levels: PerLevel[Level], gram: PerLevel[Band], finest: Band) -> Array:
    """The square of kappa_F at each level."""

    def mean_trace(level: Level, gram: Band, covariance: Band) -> Array:
        return gram.row_products(covariance).sum() / level.live_coarse.sum()

    return as_array(each(mean_trace, levels, gram, covariances(finest, levels)))


def _detail_forms(matrix: Band, levels: PerLevel[Level], coarse: Rows, detail: Rows) -> tuple[Array, PerLevel[Array]]:
    coarsest, forms = propagate(
        matrix, coarse, lambda level, fine: (level, detail(level).row_products(detail(level).after(fine))), levels
    )
    return coarsest.diagonal, forms


def variances(w: Wavelet) -> tuple[Array, PerLevel[Array]]:
    """The variance of each coarsest coefficient, and of the detail of each pair."""
    return _detail_forms(
        finest_covariance(w), w._levels, lambda level: level.dual_refinement, lambda level: level.filters.dual_wavelet
    )


def squared_norms(w: Wavelet) -> tuple[Array, PerLevel[Array]]:
    """The weighted sum of squares of each coarsest scaling function, and of the wavelet of each pair."""
    return _detail_forms(finest_gram(w), w._levels, lambda level: level.filters.refinement, lambda level: level.wavelet)


def residual_variances(w: Wavelet) -> Array:
    """The variance of what the spline leaves of each sample."""
    diagonal = w._covariance.diagonal
    if not w._sampler:
        return 0 * diagonal
    residual = Band.diagonal_of(namespace(diagonal).ones_like(diagonal)) + -(
        w._sampler.collocation @ w._sampler.prefilter
    )
    return residual.row_products(residual @ w._covariance)
