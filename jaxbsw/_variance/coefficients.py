"""The variances of single coefficients and the norms of single basis functions, each the diagonal of a congruence."""

from typing import Any

from jaxtyping import Float

from .._engine import (
    Array,
    Band,
    PerLevel,
    map_levels,
    namespace,
    quadratic_forms,
    reach_with_even_period,
    safe_divide,
    scan_levels,
    whole_entries,
    window,
)
from .._lifting.level import Level
from .._wavelet.wavelet import Wavelet
from .propagation import finest_gram_of, propagate
from .widths import widened_gram


def variances(finest: Band, levels: PerLevel[Level]) -> tuple[Float[Array, " coarsest"], PerLevel[Array]]:
    """The variance of each coarsest coefficient, and of the detail of each pair."""

    def visit(level: Level, fine: Band, coarse: Band) -> tuple[Array, Array]:
        return whole_entries(coarse, 0).diagonal, quadratic_forms(level.dual_wavelet, fine)

    found = propagate(finest, levels, visit)
    return found[-1][0], map_levels(lambda pair: pair[1], found, unroll=True)


def squared_norms(w: Wavelet) -> tuple[Float[Array, " coarsest"], PerLevel[Array]]:
    """The weighted sum of squares of each coarsest scaling function, and of the wavelet of each pair."""
    levels = w.per_level

    def step(fine: Band, level: Level) -> tuple[Band, Array]:
        return level.gram.keep(fine.start, fine.stop), quadratic_forms(level.wavelet, level.on_filter_columns(fine))

    wavelets = scan_levels(step, widened_gram(finest_gram_of(w), levels), levels)[1]
    return whole_entries(levels[-1].gram, 0).diagonal, wavelets


def squared_gain(level: Level, variance: Float[Array, " pairs"], norm: Float[Array, " pairs"]) -> Any:
    """The mean over a level's details of their variance times the squared norm of their wavelet. It is 1 for none."""
    count = level.live_details.sum()
    return (variance * norm).sum() * safe_divide(1, count) + (count == 0)


def residual_variances(w: Wavelet) -> Float[Array, " size"]:
    """The variance of what the spline leaves of each sample: the diagonal of (I - Phi S) Sigma (I - Phi S)'."""
    diagonal, prefilter, collocation = w.covariance.diagonal, w.transform.prefilter, w.transform.collocation
    if not (prefilter and collocation):
        return 0 * diagonal
    identity = Band.diagonal_of(namespace(diagonal).ones_like(diagonal))
    return quadratic_forms(identity + -(collocation @ prefilter), w.covariance)


def refined(matrix: Band, level: Level, reach: int) -> Band:
    """The diagonals up to `reach` of ``H @ matrix @ H.T``. They need no more than those of `matrix`."""
    rows, wide = level.refinement, reach_with_even_period(reach, level.cycle)
    fine = rows.transpose_times(matrix.holding(window(matrix.values, 0, rows.rows)) @ rows, -wide, wide + 1)
    return level.on_coefficients(fine).keep(-reach, reach + 1)
