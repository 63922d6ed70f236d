"""Put a wavelet together from checked input. This runs on NumPy arrays and on tracers alike."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._algebra import digits
from .._algebra.arrays import added, poison, window
from .._algebra.backend import Array, Scalar, namespace
from .._algebra.band import Band
from .._algebra.householder import orthonormalise
from .._algebra.loops import PerLevel, Stacked, sweep
from .._inputs.positions import Origin
from .._lifting.families import bspline_steps, interpolating_steps, knots_needed
from .._lifting.level import Level
from .._lifting.steps import filters
from .._splines.grid import Grid, coefficient_grid, doubled, level_grid, margin, pair_counts
from .._variance.propagation import coarsened, finest_covariance, finest_gram, widened
from .._wavelet.layout import Layout
from .._wavelet.stencil import stencils
from .._wavelet.transform import Transform
from .._wavelet.wavelet import Wavelet, spline_order
from .balance import balanced
from .moments import constraints, finest_moments
from .prefilter import knots_for, sampling
from .update import least_norm, least_variance


@dataclasses.dataclass(frozen=True)
class Options:
    """Everything static about a design. `prefilter` is `None` for a wavelet that takes coefficients.

    Besides the public values, `update` may be "min_norm", for a band with one entry more than its moments.
    """

    order: int
    levels: int
    bandwidth: int
    moments: int
    update: str
    family: str
    measure: str
    decimated: bool
    padded: bool
    prefilter: str | None = None
    width: int | None = None
    balance: int = 0


def construct(
    grid: Float[Array, " points"],
    last: Scalar,
    covariance: Band,
    options: Options,
    given: Sequence[list[Band]] = (),
    valid: Scalar | None = None,
) -> Wavelet:
    """`grid` holds increasing knots or sites up to index `last`. `given` has the filters of a custom family.

    Unless traced input is `valid`, all results are NaN.
    """
    xp = namespace(grid, last, covariance)
    grid = xp.asarray(grid)[xp.minimum(np.arange(len(grid)), last)]
    order, sites, prefilter, collocation = spline_order(options.family, options.order), None, None, None
    if options.prefilter is None:
        finest = coefficient_grid(grid, last, order)
        live = xp.asarray(finest.live(), grid.dtype)
    else:
        interpolate = options.prefilter == "interpolate"
        sites, live = grid, xp.asarray(np.arange(len(grid)) <= last, grid.dtype)
        finest = coefficient_grid(*knots_for(sites, last, order, interpolate), order)
        if order > 2:  # lower B-splines interpolate, so the samples are their coefficients
            prefilter, collocation = sampling(sites, last, finest, interpolate, options.width, not options.padded)
    covariance = covariance.holding(xp.where(covariance.neighbours(live) * live > 0, covariance.values, 0))

    layout = Layout(len(finest.knots), order, options.levels, options.decimated)
    frame = layout.frame
    moments = finest_moments(finest, sites, collocation, covariance, options.moments, options.measure)
    gram = finest_gram(covariance, collocation, layout.coefficients, frame)
    follows_noise = options.balance or (options.update == "min_variance" and options.bandwidth > options.moments)
    noise = finest_covariance(covariance, prefilter, frame) if follows_noise else None
    levels = _levels(finest, (window(moments, -frame[0], frame[1]), gram, noise), options, given, valid)
    if valid is not None:
        prefilter, collocation, covariance, live = poison((prefilter, collocation, covariance, live), valid)

    weights = stencils(levels, layout, options.family, options.padded, [False] * options.levels)
    mask = live if options.padded else None
    transform = Transform(weights, prefilter, collocation, mask, layout, covariance.rows, sites is not None)
    positions = digits.split(finest.knots), None if sites is None else digits.split(sites)
    return Wavelet(
        Origin.at(0), *positions, covariance, levels, transform, options.order, options.family, options.balance
    )


Carried = tuple[Float[Array, "moments _fine"], Band, Band | None]


def _levels(
    finest: Grid, carried: Carried, options: Options, given: Sequence[list[Band]], valid: Scalar | None
) -> PerLevel[Level]:
    """One loop carries the moments, the Gram matrix and the covariance from fine to coarse."""
    xp, order, own = namespace(finest, carried), finest.order, iter(given)
    start, first = -((options.bandwidth - 1) // 2), margin(order) * options.decimated
    widest = max((max(-band.start, band.stop) + first for bands in given for band in bands), default=0)
    reach = max(knots_needed(options.family, options.order), options.bandwidth + 1, widest, order + 1)

    def step(carried: Carried, spacing: Scalar, pairs: Array) -> tuple[Carried, Level]:
        moments, gram, noise = carried
        grid = level_grid(finest, len(pairs), spacing, reach, None if options.decimated else options.levels)
        bands = next(own, None) or [band.part(0, band.rows, first) for band in _filters(grid, options)]
        coarse, details = (xp.asarray(mask, moments.dtype) for mask in (grid.live(stride=2), grid.live_details()))
        support = Band(grid.live(2 * np.arange(start, start + options.bandwidth)[:, None], stride=2) * details, start)
        if not options.decimated:
            moments, gram = doubled(moments), gram.holding(doubled(gram.values))
            noise = noise and noise.holding(doubled(noise.values))
        moments, rows, values = constraints(moments, grid, bands, support, first)

        optimised = options.update in ("min_variance", "min_norm") and options.bandwidth > options.moments
        frame, targets = orthonormalise(rows, values, support.values > 0, options.bandwidth if optimised else len(rows))
        normals, free = frame[: len(rows)], frame[len(rows) :]
        least = added(normals * targets[:, None]) * (options.update != "none")
        held = (normals.copy(), targets) if options.moments else None
        parts: tuple[Any, ...] = *bands, support.holding(least), held, coarsened(bands[0], gram)
        level = Level(*parts, coarse, details, None, options.decimated)  # type: ignore[call-arg]
        if optimised:
            level = least_variance(level, free, noise) if noise else least_norm(level, free[0], gram)
        if noise and options.balance:
            level, _ = balanced(level, noise, gram, options.balance, first)
        carried = moments, level.gram, noise and coarsened(level.dual_refinement, noise)
        return carried, level if valid is None else poison(level, valid)

    counts = pair_counts(len(finest.knots), order, options.levels, options.decimated)
    spacings, rows = 2 ** np.arange(options.levels), [np.zeros(count, bool) for count in counts]
    if not options.decimated:
        return sweep(step, _widened(carried, options), Stacked(spacings), Stacked(np.stack(rows)))[1]
    if given:
        carried = carried[0], widened(carried[1], given[0][0].taps), carried[2]
        return sweep(step, carried, tuple(spacings), tuple(rows), unroll=True)[1]
    return sweep(step, _widened(carried, options), tuple(spacings), tuple(rows))[1]


def _widened(carried: Carried, options: Options) -> Carried:
    """For one loop body to serve all levels, bands start as wide as they end."""
    (moments, gram, noise), (primal, dual) = carried, _refinement_taps(options)
    if noise and namespace(carried) is not np:
        noise = widened(noise, dual)
    return moments, widened(gram, primal), noise


@functools.lru_cache(256)
def _refinement_taps(options: Options) -> tuple[int, int]:
    """Those of the refinement and of its dual, which a tiny design shows."""
    order = spline_order(options.family, options.order)
    tiny = level_grid(coefficient_grid(np.arange(3.0), 2, order), 1, 1, knots_needed(options.family, options.order))
    refinement, _, coarse, details = _filters(tiny, options)
    update = Band(np.zeros((options.bandwidth, 1)), -((options.bandwidth - 1) // 2)).transpose()
    return refinement.taps, (coarse + update @ details).taps


def _filters(grid: Grid, options: Options) -> list[Band]:
    # A decimated level needs the step for an odd end at even orders only.
    ends = not options.decimated, not options.decimated or grid.order % 2 == 0
    if options.family == "interpolating":
        reach = 2 * options.order - 3
        return filters(*interpolating_steps(grid, *ends, options.order), grid, reach, reach)
    return filters(*bspline_steps(grid, *ends), grid, grid.order // 2, (grid.order + 1) // 2)
