"""The paper's kappa_F in O(n): the definition "multiscale variance propagation" in section 5.

With P_j the projection that zeroes the details down to level j, and n_j its rank, kappa_F is ||P_j||_F / sqrt(n_j). It
is 1 if the projection is orthogonal. The paper forms P_j as a dense matrix. But

    ||P_j||_F^2 = trace(A_j C_j),    A_j = H_j' A_(j+1) H_j,    C_j = H~_j' C_(j+1) H~_j,

where A_j is the Gram matrix of the level's scaling functions and C_j the covariance of its coefficients. Both stay
banded from level to level. A level holds its A_j, which no update changes, and this module carries C_j down.
"""

from collections.abc import Callable
from typing import Any

from jaxtyping import Float

from .._engine import (
    Array,
    Band,
    PerLevel,
    as_array,
    congruence,
    safe_divide,
    scan_levels,
    undecimated_congruence,
    whole_entries,
)
from .._lifting.level import Level
from .._wavelet.wavelet import Wavelet
from .widths import widened_covariance


def squared_kappas(finest: Band, levels: PerLevel[Level]) -> Float[Array, " levels"]:
    """The square of kappa_F on each level, from the covariance of the `finest` coefficients."""
    return as_array(propagate(finest, levels, lambda level, fine, coarse: squared_kappa(level, coarse)))


def squared_kappa(level: Level, covariance: Band) -> Any:
    """trace(A C) / n, from the covariance C of the level's coarse coefficients."""
    return whole_entries(level.gram, covariance.extent).row_products(covariance).sum() / level.live_coarse.sum()


def propagate(finest: Band, levels: PerLevel[Level], visit: Callable[[Level, Band, Band], Any]) -> PerLevel[Any]:
    """Carry the covariance down the levels, and return ``visit(level, fine, coarse)`` for each."""

    def step(fine: Band, level: Level) -> tuple[Band, Any]:
        fine = level.on_filter_columns(fine)
        coarse = congruence(level.dual_refinement, fine)
        return coarse, visit(level, fine, coarse)

    return scan_levels(step, widened_covariance(finest, levels), levels)[1]


def covariances(finest: Band, levels: PerLevel[Level]) -> PerLevel[Band]:
    """The covariance of each level's coarse coefficients."""
    return propagate(finest, levels, lambda level, fine, coarse: coarse)


def precisions(covariance: Band) -> Band:
    """The inverse variances, which are the norm of the data unless a design was given one. Padding does not count."""
    return Band.diagonal_of(safe_divide(1, covariance.diagonal)).wrapped(covariance.period)


def norm_of(w: Wavelet) -> Band:
    """The inner product of the data."""
    return w.gram or precisions(w.covariance)


def finest_gram(norm: Band, collocation: Band | None, coefficients: int, frame: tuple[int, int]) -> Band:
    """Phi' N Phi, with Phi the B-splines at the samples. The `norm` N of samples is diagonal."""
    if collocation is None:
        return _in_frame(norm, frame)
    return _in_frame(collocation.transpose(coefficients) @ collocation.scale_rows(norm.diagonal), frame)


def finest_covariance(covariance: Band, prefilter: Band | None, frame: tuple[int, int]) -> Band:
    """S Sigma S', with S the prefilter and Sigma the covariance of the data."""
    return _in_frame(undecimated_congruence(prefilter, covariance) if prefilter else covariance, frame)


def finest_gram_of(w: Wavelet) -> Band:
    return finest_gram(norm_of(w), w.transform.collocation, w.transform.layout.coefficients, w.transform.layout.frame)


def finest_covariance_of(w: Wavelet) -> Band:
    return finest_covariance(w.covariance, w.transform.prefilter, w.transform.layout.frame)


def _in_frame(matrix: Band, frame: tuple[int, int]) -> Band:
    """A non-decimated wavelet holds its finest coefficients within a longer array."""
    first, size = frame
    return matrix.part(-first, size, -first)
