"""Design the levels, from fine to coarse. This runs on NumPy arrays and on tracers alike."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._algebra import progress
from .._algebra.arrays import added, poison
from .._algebra.backend import Array, Scalar, namespace
from .._algebra.band import Band
from .._algebra.householder import orthonormalise
from .._algebra.loops import PerLevel, Stacked, sweep
from .._algebra.pieces import Piece, joined, pieces, release_memory
from .._lifting.families import bspline_steps, interpolating_steps, knots_needed
from .._lifting.level import Level
from .._lifting.steps import filters
from .._splines.grid import Grid, coefficient_grid, doubled, level_grid, margin, pair_counts
from .._variance.propagation import coarsened, widened
from .._wavelet.wavelet import spline_order
from .balance import balanced
from .moments import constraints
from .options import Options
from .update import least_norm, least_variance

# The moments, the Gram matrix and the covariance of a level's fine coefficients.
Carried = tuple[Float[Array, "moments _fine"], Band, Band | None]
# It sees each finished level, with its fine Gram matrix, and its fine and its coarse covariance.
Watch = Callable[[Level, Band, Band, Band], None]


class Draft(NamedTuple):
    """A level but for a solve or a balance: the directions that its update leaves `free`, and its coarse `moments`."""

    level: Level
    free: Float[Array, "free bandwidth pairs"]
    moments: Float[Array, "moments pairs"]


def design_levels(
    finest: Grid,
    carried: Carried,
    options: Options,
    given: Sequence[list[Band]],
    valid: Scalar | None,
    watch: Watch | None,
) -> PerLevel[Level]:
    """`given` has the filters of a custom family. Unless traced input is `valid`, all results are NaN."""
    counts, own = pair_counts(len(finest.knots), finest.order, options.levels, options.decimated), iter(given)

    def designed(carried: Carried, spacing: Scalar, pairs: int) -> tuple[Carried, Level]:
        moments, gram, noise = carried if options.decimated else doubled_all(carried)
        bands = next(own, None)

        def local(piece: Piece) -> Draft:
            return draft(finest, pairs, spacing, piece, piece.of((moments, gram), 2), options, piece.of(bands))

        with progress.part(0.25):
            found = joined(local, pieces((finest, carried), pairs, draft_reach(options, gram, bands)))
        return completed(found, gram, noise, options, valid, watch)

    def step(carried: Carried, spacing: Scalar, pairs: Array) -> tuple[Carried, Level]:
        release_memory(len(pairs))
        with progress.part(len(pairs) / sum(counts)):
            return designed(carried, spacing, len(pairs))

    spacings, rows = 2 ** np.arange(options.levels), [np.zeros(count, bool) for count in counts]
    if not options.decimated:
        return sweep(step, widened_all(carried, options), Stacked(spacings), Stacked(np.stack(rows)))[1]
    if given:
        carried = carried[0], widened(carried[1], given[0][0].taps), carried[2]
        return sweep(step, carried, tuple(spacings), tuple(rows), unroll=True)[1]
    return sweep(step, widened_all(carried, options), tuple(spacings), tuple(rows))[1]


def completed(
    found: Draft, gram: Band, noise: Band | None, options: Options, valid: Scalar | None, watch: Watch | None
) -> tuple[Carried, Level]:
    """With its solve and its balance. `gram` and `noise` are those of its fine coefficients, as it reads them."""
    level = found.level
    if noise and options.optimised:
        with progress.part(0.3 if options.balance else 0.65):
            level = least_variance(level, found.free, noise)
    if noise and options.balance:
        with progress.part(0.4):
            level, _ = balanced(
                level, noise, gram, options.balance, margin(spline_order(options.family, options.order))
            )
    coarse = noise and coarsened(level.dual_refinement, noise)
    if watch and noise and coarse:
        watch(level, gram, noise, coarse)
    return (found.moments, level.gram, coarse), level if valid is None else poison(level, valid)


def draft(
    finest: Grid,
    pairs: int,
    spacing: Scalar,
    piece: Piece,
    fine: tuple[Array, Band],
    options: Options,
    given: list[Band] | None = None,
) -> Draft:
    """For one piece of a level of so many `pairs`. `fine` has that piece's moments and Gram matrix."""
    first, phases_of = (margin(finest.order), None) if options.decimated else (0, options.levels)
    grid = level_grid(finest, pairs, spacing, knots_read(options, given), phases_of, piece.rows)
    bands = given or [band.part(0, band.rows, first) for band in bare_filters(grid, options)]
    return from_filters(bands, first, grid, grid.live_details(), fine, options)


def from_filters(
    bands: list[Band], first_slot: int, grid: Grid, live_details: Array, fine: tuple[Array, Band], options: Options
) -> Draft:
    """Add the least update that has the moments. A Gram matrix without taps is not carried on."""
    (moments, gram), xp, start = fine, namespace(grid, fine), -((options.bandwidth - 1) // 2)
    coarse, details = (xp.asarray(mask, moments.dtype) for mask in (grid.live(stride=2), live_details))
    support = Band(grid.live(2 * np.arange(start, start + options.bandwidth)[:, None], stride=2) * details, start)
    support = support.wrapped(bands[0].period // 2)
    moments, rows, values = constraints(moments, grid, bands, support, first_slot)

    count = options.bandwidth if options.optimised else len(rows)
    frame, targets = orthonormalise(rows, values, support.values > 0, count)
    normals, free = frame[: len(rows)], frame[len(rows) :]
    least = added(normals * targets[:, None]) * (options.update != "none")
    held = (normals.copy(), targets) if options.moments else None
    inner = coarsened(bands[0], gram) if gram.taps else gram.part(0, len(coarse))
    parts: tuple[Any, ...] = *bands, support.holding(least), held, inner
    level = Level(*parts, coarse, details, None, options.decimated)  # type: ignore[call-arg]
    return Draft(least_norm(level, free[0], gram) if options.update == "min_norm" else level, free, moments)


def draft_reach(options: Options, gram: Band, given: list[Band] | None = None) -> int:
    """A bound on the pairs to either side that a row of a `draft` depends on."""
    return 3 * knots_read(options, given) + gram.taps


def knots_read(options: Options, given: list[Band] | None = None) -> int:
    order = spline_order(options.family, options.order)
    widest = max((band.extent + margin(order) for band in given or ()), default=0)
    return max(knots_needed(options.family, options.order), options.bandwidth + 1, widest, order + 1)


def doubled_all(carried: Carried, pairs: slice = slice(None)) -> Carried:
    return jax.tree.map(lambda fine: doubled(fine, pairs), carried)


def widened_all(carried: Carried, options: Options) -> Carried:
    """For one loop body to serve all levels, bands start as wide as they end."""
    (moments, gram, noise), (primal, dual) = carried, _refinement_taps(options)
    if noise and namespace(carried) is not np:
        noise = widened(noise, dual)
    return moments, widened(gram, primal) if gram.taps else gram, noise


@functools.lru_cache(256)
def _refinement_taps(options: Options) -> tuple[int, int]:
    """Those of the refinement and of its dual, which a tiny design shows."""
    order = spline_order(options.family, options.order)
    tiny = level_grid(coefficient_grid(np.arange(3.0), 2, order), 1, 1, knots_needed(options.family, options.order))
    refinement, _, coarse, details = bare_filters(tiny, options)
    update = Band(np.zeros((options.bandwidth, 1)), -((options.bandwidth - 1) // 2)).transpose()
    return refinement.taps, (coarse + update @ details).taps


def bare_filters(grid: Grid, options: Options) -> list[Band]:
    # A decimated level needs the step for an odd end at even orders only.
    ends = not options.decimated, not options.decimated or grid.order % 2 == 0
    if options.family == "interpolating":
        reach = 2 * options.order - 3
        return filters(*interpolating_steps(grid, *ends, options.order), grid, reach, reach)
    return filters(*bspline_steps(grid, *ends), grid, grid.order // 2, (grid.order + 1) // 2)
