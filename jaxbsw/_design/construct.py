"""Put a wavelet together from checked input. This runs on NumPy arrays and on tracers alike."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._algebra import digits, progress
from .._algebra.arrays import poison, window
from .._algebra.backend import Array, Scalar, namespace
from .._algebra.band import Band
from .._inputs.positions import Origin
from .._splines.grid import coefficient_grid
from .._variance.propagation import finest_covariance, finest_gram
from .._wavelet.layout import Layout
from .._wavelet.stencil import stencils
from .._wavelet.transform import Transform
from .._wavelet.wavelet import Wavelet, spline_order
from .levels import Carried, Watch, design_levels
from .moments import finest_moments
from .options import Options
from .prefilter import knots_for, sampling


def construct(
    grid: Float[Array, " points"],
    last: Scalar,
    covariance: Band,
    options: Options,
    given: Sequence[list[Band]] = (),
    valid: Scalar | None = None,
    watch: Watch | None = None,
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
            with progress.part(0.2):
                prefilter, collocation = sampling(sites, last, finest, interpolate, options.width, not options.padded)
    covariance = covariance.holding(xp.where(covariance.neighbours(live) * live > 0, covariance.values, 0))

    layout = Layout(len(finest.knots), order, options.levels, options.decimated)
    frame = layout.frame

    def finest_level() -> Carried:
        moments = finest_moments(finest, sites, collocation, covariance, options.moments, options.measure)
        with progress.part(0.04):
            noise = finest_covariance(covariance, prefilter, frame) if options.follows_noise else None
        return (
            window(moments, -frame[0], frame[1]),
            finest_gram(covariance, collocation, layout.coefficients, frame),
            noise,
        )

    with progress.part(1):
        levels = design_levels(finest, finest_level(), options, given, valid, watch)
    if valid is not None:
        prefilter, collocation, covariance, live = poison((prefilter, collocation, covariance, live), valid)

    weights = stencils(levels, layout, options.family, options.padded, [False] * options.levels)
    mask = live if options.padded else None
    transform = Transform(weights, prefilter, collocation, mask, layout, covariance.rows, sites is not None)
    positions = digits.split(finest.knots), None if sites is None else digits.split(sites)
    return Wavelet(
        Origin.at(0), *positions, covariance, levels, transform, options.order, options.family, options.balance
    )
