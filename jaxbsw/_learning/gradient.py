"""The objective of `learn`, and its gradient in the updates of all levels.

The paper (section 5) minimises kappa_F of each level in turn. The objective here is the mean of kappa_F squared over
the levels, in which an update also answers for the noise that it passes to the coarser levels.

With T a level's dual refinement, as a matrix from fine to coarse, the coarse covariance is T C T'. The objective is
linear in that: it is trace(M T C T') for an *adjoint* M, which is the level's own Gram matrix over its count, plus
what the coarser levels send back as T' M T. The gradient in T is then 2 M T C. Since T = T0 + U G~', that in the
update is 2 M T C G~. This is reverse mode by hand, so that NumPy can run it.
"""

from typing import NamedTuple

from .._engine import (
    Array,
    Band,
    PerLevel,
    Scalar,
    as_array,
    congruence,
    map_levels,
    scan_levels,
    stored_levels,
    whole_entries,
)
from .._lifting.level import Level
from .._variance.propagation import squared_kappa
from .._variance.widths import widened_covariance


class _Forward(NamedTuple):
    """What the way down leaves for the way back: kappa_F squared, T, and T C."""

    squared_kappa: Scalar
    dual_refinement: Band
    coarse_with_fine: Band


def mean_square_kappa(finest: Band, levels: PerLevel[Level]) -> tuple[Scalar, PerLevel[Array]]:
    """The objective, and its gradient in each level's `columns`. `finest` is the covariance that enters the levels."""

    def down(fine: Band, level: Level) -> tuple[Band, _Forward]:
        dual_refinement, fine = level.dual_refinement, level.on_filter_columns(fine)
        coarse_with_fine = dual_refinement @ fine
        coarse = congruence(dual_refinement, fine, coarse_with_fine)
        return coarse, _Forward(squared_kappa(level, coarse), dual_refinement, coarse_with_fine)

    def up(from_coarser: Band, level: Level, forward: _Forward) -> tuple[Band, Array]:
        _, dual_refinement, coarse_with_fine = forward
        gram = whole_entries(level.gram, (dual_refinement.taps + coarse_with_fine.taps) // 2)
        own = gram.holding(gram.values / (len(levels) * level.live_coarse.sum()))
        adjoint = from_coarser.part(0, dual_refinement.rows) + own

        in_refinement = adjoint.times(coarse_with_fine, dual_refinement.start, dual_refinement.stop)
        columns = level.columns
        in_update = level.dual_wavelet_before_balance.times_transpose(in_refinement, columns.start, columns.stop)

        reach = dual_refinement.start - coarse_with_fine.start  # that of the fine covariance
        to_finer = dual_refinement.transpose_times(adjoint @ dual_refinement, -reach, reach + 1)
        return level.on_coefficients(to_finer), 2 * in_update.values

    coarsest, forwards = scan_levels(down, widened_covariance(finest, levels), levels)
    reach = max(-coarsest.start, *(-level.gram.start for level in stored_levels(levels)))
    zero = coarsest.holding(0 * coarsest.values).keep(-reach, reach + 1)
    _, gradients = scan_levels(up, zero, levels, forwards, reverse=True)
    return as_array(map_levels(lambda forward: forward.squared_kappa, forwards, unroll=True)).mean(), gradients
