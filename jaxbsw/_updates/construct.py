"""Put a wavelet together from checked input. This runs on NumPy arrays and on tracers alike."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._algebra.backend import Array, is_traced, namespace, window
from .._algebra.band import Band
from .._algebra.polyphase import Layout
from .._algebra.sweep import PerLevel, descend, restack, sweep
from .._schemes.basis import local_moments
from .._schemes.families import bspline_scheme, interpolating_scheme, trimmed
from .._schemes.grid import Grid, coefficient_grid, level_frames, level_grid, margin, nondecimated_frame
from .._schemes.level import Filters, Level
from .._schemes.steps import Scheme
from .._transforms.samples import Sampler, collocation, interpolating_sampler, knots_for, local_sampler
from .._transforms.stage import Stage
from .._transforms.wavelet import Wavelet, spline_order, with_columns
from .moments import constrain, of_combinations, project
from .update import minimise_variance


@dataclasses.dataclass(frozen=True)
class Options:
    """Everything static about a design. `prefilter` is `None` for a wavelet that takes coefficients."""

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


def construct(grid: Array, last: Array, covariance: Band, options: Options, schemes: Sequence[Scheme] = ()) -> Wavelet:
    """`grid` holds knots or sites up to index `last`. `schemes` are the levels of a custom family."""
    xp = namespace(grid, last, covariance)
    grid = xp.asarray(grid)[xp.minimum(np.arange(len(grid)), last)]
    order = spline_order(options.family, options.order)
    if options.prefilter is None:
        sites, finest, sampler = None, coefficient_grid(grid, last, order), None
        live = finest.live()
    else:
        sites, live = grid, np.arange(len(grid)) <= last
        finest = coefficient_grid(*knots_for(sites, last, order, options.prefilter == "interpolate"), order)
        sampler = _sampler(sites, last, finest, options)
    live = xp.asarray(live, grid.dtype)
    covariance = Band(xp.where(covariance.neighbours(live) * live > 0, covariance.values, 0), covariance.start)

    moments = _finest_moments(finest, sites, sampler, covariance, options)
    built = _levels(finest, moments, options, schemes)
    levels, stages = restack(lambda pair: pair[0], built), restack(lambda pair: pair[1], built)
    arrays = finest.knots, sites, covariance, live if options.padded else None, sampler, levels, stages
    w = Wavelet(*arrays, options.order, options.family, options.decimated)
    if options.update == "min_variance" and options.bandwidth > options.moments:
        return minimise_variance(w)
    return with_columns(w, restack(lambda level: level.columns.values, levels))


def _sampler(sites: Array, last: Array, finest: Grid, options: Options) -> Sampler | None:
    if finest.order <= 2:
        return None  # these B-splines interpolate, so the samples are their coefficients
    if options.prefilter == "interpolate":
        return interpolating_sampler(sites, last, finest, options.width)
    return local_sampler(sites, last, finest, options.width, trim=not options.padded)


def _finest_moments(
    finest: Grid, sites: Array | None, sampler: Sampler | None, covariance: Band, options: Options
) -> Array:
    """The moments of the finest B-splines, against dx or summed over the sites."""
    xp = namespace(finest, covariance)
    centres, count = finest.knot(0), options.moments
    if not count:
        return xp.zeros((0, len(centres)), centres.dtype)
    if options.measure == "dx":
        return local_moments(finest, count, centres, finest.unit)
    if sites is None:
        # Without samples, count the points where they would be, all alike.
        odd, knots = finest.order % 2, finest.knots
        sites = knots[:-1] + xp.diff(knots) / 2 if odd else knots
        masses = xp.ones_like(sites)
        values = collocation(sites, finest.last - odd, finest)
    else:
        variances = covariance.diagonal
        masses = xp.where(variances > 0, variances.max() / xp.where(variances > 0, variances, 1), 0)
        values = sampler.collocation if sampler else Band.diagonal_of(xp.ones_like(sites))
    points = window(masses[None], 0, count, axis=0)
    return of_combinations(values.transpose(len(centres)), points, sites, centres, finest.unit)


def _levels(finest: Grid, moments: Array, options: Options, schemes: Sequence[Scheme]) -> PerLevel[tuple[Level, Stage]]:
    """Every level with the least update that has its moments, or with none. The stages lack their synthesis."""
    xp = namespace(finest, moments)
    count, order = len(finest.knots), finest.order
    frames = level_frames(count, order, options.levels, options.decimated)
    if not options.decimated:
        origin, size = nondecimated_frame(count, order, options.levels)
        moments = window(moments, margin(order) - origin, size)
    given = iter(schemes)

    def step(moments: Array, frame: tuple[Layout, Array]) -> tuple[Array, tuple[Level, Stage]]:
        layout, grid = frame[0], level_grid(finest, options.levels, *frame)
        scheme, filters = _lifting(grid, layout, options, next(given, None))
        coarse, details = (xp.asarray(mask, moments.dtype) for mask in (grid.live(stride=2), grid.live_details()))
        start = -((options.bandwidth - 1) // 2)
        support = xp.stack([grid.live(2 * (start + t), stride=2) for t in range(options.bandwidth)]) * details
        moments, constraints = constrain(moments, grid, layout, filters, Band(support, start))
        columns = 0 * support if options.update == "none" else project(0 * support, constraints)
        update = Band(columns, start).transpose()
        stage = Stage(layout, scheme.forward, update, live=(coarse, details) if options.padded else None)
        return moments, (Level(layout, filters, update, constraints, coarse, details), stage)

    return (sweep if schemes else descend)(step, moments, frames)[1]


def _lifting(grid: Grid, layout: Layout, options: Options, given: Scheme | None) -> tuple[Scheme, Filters]:
    if given:
        return given, given.filters(grid)
    # Only an even order on an even number of knots has an odd end, but one loop body may serve many levels.
    shared = options.padded or not options.decimated or is_traced(grid)
    ends = not options.decimated, shared or (grid.order % 2 == 0 and layout.fine % 2 == 0)
    if options.family == "interpolating":
        scheme, reach = interpolating_scheme(grid, *ends, options.order), (2 * options.order - 3,) * 2
    else:
        scheme, reach = bspline_scheme(grid, *ends), (grid.order // 2, (grid.order + 1) // 2)
    return scheme, trimmed(scheme.filters(grid), *reach)
