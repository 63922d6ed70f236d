"""Put a wavelet together from checked input. This runs on NumPy arrays and on tracers alike."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._engine import Array, Band, PerLevel, digits, namespace, nan_unless, periodic_window, progress, window
from .._inputs.periods import period_digits
from .._inputs.positions import Points, direction
from .._lifting.level import Level
from .._splines.circle import Circle
from .._splines.grid import Grid, coefficient_grid, margin
from .._variance.propagation import finest_covariance, finest_gram, precisions
from .._wavelet.layout import Layout
from .._wavelet.stencil import stencils
from .._wavelet.transform import Transform
from .._wavelet.wavelet import Wavelet
from .level import Statistics
from .loop import Checks, Given, levels_on_circle, levels_on_line
from .moments import finest_moments
from .options import Options
from .prefilter import knots_for, sampling


class _Finest(NamedTuple):
    """The finest B-splines. The two bands are `None` unless samples need them."""

    knots: Float[Array, " knots"]
    grid: Grid
    prefilter: Band | None
    collocation: Band | None
    moments: Float[Array, "moments coefficients"]


def construct(
    points: Points,
    covariance: Band,
    options: Options,
    given: Given = (),
    checks: Checks | None = None,
    gram: Band | None = None,
) -> Wavelet:
    """The wavelet on these knots or sites. Without a `gram`, the norm is that of the inverse variances."""
    xp, checks, samples = namespace(points, covariance), checks or Checks(), options.prefilter is not None
    positions, last, period = xp.asarray(points.padded), points.last, points.period
    live = xp.asarray(np.arange(covariance.rows) - (covariance.rows - len(positions)) <= last, positions.dtype)
    covariance = covariance.holding(xp.where(covariance.neighbours(live) * live > 0, covariance.values, 0))

    # Decreasing sites are designed as their mirror image, so that the data keeps its order.
    sign = direction(positions) if samples else 1
    with progress.part(0.2 if samples else 0.01):
        if period is None:
            finest = _finest(sign * positions, last, covariance, options)
        else:
            finest = _finest_around(Circle(sign * positions, period), covariance, options)

    order, periodic = options.family.spline_order, period is not None
    layout = Layout(len(finest.knots), order, options.levels, options.decimated, periodic)
    levels = _levels(finest, period, covariance, gram, layout, options, given, checks)
    bands = finest.prefilter, finest.collocation, covariance, gram, live, digits.for_float32(sign * finest.knots)
    prefilter, collocation, covariance, gram, live, knots = (
        bands if checks.valid is None else nan_unless(bands, checks.valid)
    )

    transform = Transform(
        stencils=stencils(levels, layout, options.family, options.padded, [False] * options.levels),
        prefilter=prefilter,
        collocation=collocation,
        live=live if options.padded else None,
        layout=layout,
        size=covariance.rows,
        kind="coefficients" if not samples else "basis" if options.basis else "samples",
    )
    return Wavelet(
        origin=points.origin,
        knot_digits=knots,
        site_digits=digits.for_float32(positions) if samples else None,
        covariance=covariance,
        gram=gram,
        per_level=levels,
        transform=transform,
        period_digits=period_digits(period),
        order=options.family.order,
        family=options.family.name,
        balance=options.balance,
    )


def _levels(
    finest: _Finest,
    period: Array | None,
    covariance: Band,
    gram: Band | None,
    layout: Layout,
    options: Options,
    given: Given,
    checks: Checks,
) -> PerLevel[Level]:
    def statistics() -> Statistics:
        """A function, so that only the loop holds them, and can free them."""
        with progress.part(0.04):
            noise = finest_covariance(covariance, finest.prefilter, layout.frame) if options.follows_noise else None
        norm = finest_gram(gram or precisions(covariance), finest.collocation, layout.coefficients, layout.frame)
        return Statistics(window(finest.moments, -layout.frame.first, layout.frame.size), norm, noise)

    with progress.part(1):
        if period is None:
            return levels_on_line(finest.grid, statistics(), options, given, checks)
        return levels_on_circle(Circle(finest.knots, period), finest.grid.unit, statistics(), options, given, checks)


def _finest(positions: Array, last: Array | int, covariance: Band, options: Options) -> _Finest:
    order, interpolate = options.family.spline_order, options.prefilter == "interpolate"
    sites, prefilter, collocation = positions if options.prefilter else None, None, None
    knots = (positions, last) if sites is None else knots_for(sites, last, order, interpolate)
    grid = coefficient_grid(*knots, order)
    if sites is not None and order > 2:  # lower B-splines interpolate, so the samples are their coefficients
        prefilter, collocation = sampling(sites, last, grid, interpolate, options.width, trim=not options.padded)
    moments = finest_moments(grid, sites, collocation, covariance, options.moments, options.measure)
    return _Finest(grid.knots, grid, prefilter, collocation, moments)


def _finest_around(circle: Circle, covariance: Band, options: Options) -> _Finest:
    """One period, cut from so many that their ends do not reach it. `grid` is that of them all."""
    order, count = options.family.spline_order, len(circle.knots)
    interpolate = options.prefilter == "interpolate"
    beyond = (options.width or 0) + order * (30 if interpolate else 5)
    variances = Band.diagonal_of(periodic_window(covariance.diagonal, -beyond, count + 2 * beyond))
    positions = circle.unrolled(beyond)
    line = _finest(positions, len(positions) - 1, variances, options)
    first = beyond if interpolate else beyond + margin(order)  # among the coefficients
    return _Finest(
        knots=circle.centred(order).knots if options.prefilter else circle.knots,
        grid=line.grid,
        prefilter=line.prefilter and line.prefilter.part(first, count, beyond).wrapped(),
        collocation=line.collocation and line.collocation.part(beyond, count, first).wrapped(),
        moments=window(line.moments, first, count),
    )
