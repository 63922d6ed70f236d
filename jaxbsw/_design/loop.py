"""Run `design_level` over the levels, from fine to coarse. Compile time, memory and progress are minded here."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._engine import (
    Array,
    Band,
    PerLevel,
    Scalar,
    Stacked,
    cast,
    namespace,
    nan_unless,
    progress,
    release_memory,
    scan_levels,
    stack,
    widened,
    with_even_period,
)
from .._lifting.level import Level, first_entry
from .._lifting.steps import Filters
from .._splines.circle import Circle
from .._splines.grid import Grid, coefficient_grid, level_grid, pair_counts, with_both_phases
from .level import Pairs, Statistics, design_level
from .options import Options
from .pairs import CirclePairs, LinePairs

# For each level of a user's family: its filters, or the weights from its rule.
Given = Sequence[Filters] | Sequence[Array]


class Checks(NamedTuple):
    """Unless traced input is `valid`, all results are NaN. `observe` sees each level, and its fine and coarse side.

    A level that is finished may be `rounded_to` the dtype of the results, which halves what a compiled loop stores.
    """

    valid: Scalar | None = None
    observe: Callable[[Level, Statistics, Statistics], None] | None = None
    rounded_to: np.dtype | None = None


def levels_on_line(
    finest: Grid, statistics: Statistics, options: Options, given: Given, checks: Checks
) -> PerLevel[Level]:
    counts = pair_counts(len(finest.knots), finest.order, options.levels, options.decimated)

    def step(fine: Statistics, spacing: Scalar, rows: Array, own: Any = None) -> tuple[Statistics, Level]:
        release_memory(len(rows))
        with progress.part(len(rows) / sum(counts)):
            pairs = LinePairs(finest, len(rows), spacing, options, own)
            return _checked_level(pairs, fine if options.decimated else in_both_phases(fine), options, checks)

    # A loop that pads its levels to one shape takes their sizes from the rows.
    spacings, rows = list(2 ** np.arange(options.levels)), [np.zeros(count, bool) for count in counts]
    items: list[Any] = [spacings, rows, given] if given else [spacings, rows]
    sequences = [tuple(item) if options.decimated else Stacked(stack(item)) for item in items]
    if given and isinstance(given[0], Filters):  # whose widths differ from level to level
        statistics = statistics._replace(gram=widened(statistics.gram, given[0].refinement.taps))
        return scan_levels(step, statistics, *sequences, unroll=True)[1]
    return scan_levels(step, at_full_width(statistics, options), *sequences)[1]


def levels_on_circle(
    finest: Circle, unit: Scalar, statistics: Statistics, options: Options, given: Any, checks: Checks
) -> tuple[Level, ...]:
    """`unit` is the length in which the finest moments are taken."""
    levels = []
    for i in range(options.levels):
        moments, gram, covariance = statistics
        fine = Statistics(moments, with_even_period(gram), covariance and with_even_period(covariance))
        with progress.part(0.5 ** (i + 1)):
            pairs = CirclePairs(finest.coarsened(i), unit * 2**i, options, given[i] if given else None)
            statistics, level = _checked_level(pairs, fine, options, checks)
        levels.append(level)
    return tuple(levels)


def _checked_level(pairs: Pairs, fine: Statistics, options: Options, checks: Checks) -> tuple[Statistics, Level]:
    level, coarse = design_level(pairs, fine, options)
    if checks.observe:
        checks.observe(level, fine, coarse)
    if checks.rounded_to and not options.balance:  # a balance is yet to be multiplied out
        level = cast(level, checks.rounded_to)
    return coarse, level if checks.valid is None else nan_unless(level, checks.valid)


def in_both_phases(fine: Statistics, pairs: slice = slice(None)) -> Statistics:
    """As a non-decimated level, or some of its `pairs`, read them."""
    return jax.tree.map(lambda leaf: with_both_phases(leaf, pairs), fine)


def at_full_width(finest: Statistics, options: Options) -> Statistics:
    """For one loop body to serve all levels, the bands start as wide as they end."""
    (moments, gram, covariance), (primal, dual) = finest, _refinement_taps(options)
    if covariance and namespace(finest) is not np:
        covariance = widened(covariance, dual)
    return Statistics(moments, widened(gram, primal) if gram.taps else gram, covariance)


@functools.lru_cache(256)
def _refinement_taps(options: Options) -> tuple[int, int]:
    """Those of the refinement and of its dual, which a tiny design shows."""
    family = options.family
    tiny = level_grid(coefficient_grid(np.arange(3.0), 2, family.spline_order), 1, 1, family.reach)
    filters = family.filters(tiny, options.decimated)
    update = Band(np.zeros((options.bandwidth, 1)), first_entry(options.bandwidth)).transpose()
    return filters.refinement.taps, (filters.dual_refinement + update @ filters.dual_wavelet).taps
