"""Put a wavelet together from checked input. This runs on NumPy arrays and on tracers alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._algebra import digits, progress
from .._algebra.arrays import around, poison, window
from .._algebra.backend import Array, Scalar, namespace
from .._algebra.band import Band
from .._inputs.positions import Origin
from .._splines.circle import Circle
from .._splines.grid import Grid, coefficient_grid, margin
from .._variance.propagation import finest_covariance, finest_gram
from .._wavelet.layout import Layout
from .._wavelet.stencil import stencils
from .._wavelet.transform import Transform
from .._wavelet.wavelet import Wavelet, spline_order
from .levels import Carried, Watch, design_levels
from .moments import finest_moments
from .options import Options
from .periodic import periodic_levels
from .prefilter import knots_for, sampling


class _Finest(NamedTuple):
    """The finest B-splines. The two bands are `None` unless samples need them."""

    knots: Float[Array, " knots"]
    grid: Grid
    prefilter: Band | None
    collocation: Band | None
    moments: Float[Array, "moments coefficients"]


def construct(
    grid: Float[Array, " points"],
    last: Scalar,
    covariance: Band,
    options: Options,
    given: Sequence[list[Band]] = (),
    period: Scalar | None = None,
    valid: Scalar | None = None,
    watch: Watch | None = None,
) -> Wavelet:
    """`grid` holds increasing knots or sites up to index `last`. `given` has the filters of a custom family.

    Unless traced input is `valid`, all results are NaN.
    """
    xp, order = namespace(grid, last, covariance, period), spline_order(options.family, options.order)
    grid = xp.asarray(grid)[xp.minimum(np.arange(len(grid)), last)]
    live = xp.asarray(np.arange(covariance.rows) - (covariance.rows - len(grid)) <= last, grid.dtype)
    covariance = covariance.holding(xp.where(covariance.neighbours(live) * live > 0, covariance.values, 0))
    with progress.part(0.2 if options.prefilter else 0.01):
        if period is None:
            knots, finest, prefilter, collocation, moments = _finest(grid, last, covariance, options)
        else:
            knots, finest, prefilter, collocation, moments = _finest_around(Circle(grid, period), covariance, options)

    layout = Layout(len(knots), order, options.levels, options.decimated, period is not None)
    frame = layout.frame

    def carried() -> Carried:
        with progress.part(0.04):
            noise = finest_covariance(covariance, prefilter, frame) if options.follows_noise else None
        gram = finest_gram(covariance, collocation, layout.coefficients, frame)
        return window(moments, -frame[0], frame[1]), gram, noise

    with progress.part(1):
        if period is None:
            levels = design_levels(finest, carried(), options, given, valid, watch)
        else:
            levels = periodic_levels(Circle(knots, period), finest.unit, carried(), options, valid, watch)
    if valid is not None:
        prefilter, collocation, covariance, live = poison((prefilter, collocation, covariance, live), valid)

    weights = stencils(levels, layout, options.family, options.padded, [False] * options.levels)
    mask, samples = live if options.padded else None, options.prefilter is not None
    transform = Transform(weights, prefilter, collocation, mask, layout, covariance.rows, samples)
    positions = digits.split(knots), digits.split(grid) if samples else None
    length = None if period is None else digits.split(xp.asarray(period))
    return Wavelet(
        Origin.at(0), *positions, covariance, levels, transform, length, options.order, options.family, options.balance
    )


def _finest(grid: Array, last: Scalar, covariance: Band, options: Options) -> _Finest:
    order, interpolate = spline_order(options.family, options.order), options.prefilter == "interpolate"
    sites, prefilter, collocation = grid if options.prefilter else None, None, None
    finest = coefficient_grid(*((grid, last) if sites is None else knots_for(sites, last, order, interpolate)), order)
    if sites is not None and order > 2:  # lower B-splines interpolate, so the samples are their coefficients
        prefilter, collocation = sampling(sites, last, finest, interpolate, options.width, not options.padded)
    moments = finest_moments(finest, sites, collocation, covariance, options.moments, options.measure)
    return _Finest(finest.knots, finest, prefilter, collocation, moments)


def _finest_around(circle: Circle, covariance: Band, options: Options) -> _Finest:
    """One period, cut from so many that their ends do not reach it. `grid` is that of them all."""
    order, count = spline_order(options.family, options.order), len(circle.knots)
    interpolate = options.prefilter == "interpolate"
    beyond = (options.width or 0) + order * (30 if interpolate else 5)
    variances = Band.diagonal_of(around(covariance.diagonal, -beyond, count + 2 * beyond))
    unrolled = circle.unrolled(beyond)
    _, grid, prefilter, collocation, moments = _finest(unrolled, len(unrolled) - 1, variances, options)
    first = beyond if interpolate else beyond + margin(order)  # among the coefficients
    return _Finest(
        circle.centred(order).knots if options.prefilter else circle.knots,
        grid,
        prefilter and prefilter.part(first, count, beyond).wrapped(),
        collocation and collocation.part(beyond, count, first).wrapped(),
        window(moments, first, count),
    )
