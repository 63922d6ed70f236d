"""A design of which some input is traced. It is compiled, and works in float64 even if its input is float32.

In a gap some B-splines are barely seen, so the equations of the update are nearly singular. In float32, rounding would
pick their solution.
"""

import dataclasses
import functools

import numpy as np

from .._engine import Band, cast, compiled, digits, in_float64, is_positive, is_traced, namespace, precise
from .._inputs.periods import is_within, period_digits
from .._inputs.positions import Origin, Points, direction, is_increasing
from .._splines.circle import Circle
from .._wavelet.wavelet import Wavelet
from .construct import construct
from .inner_product import white_noise
from .loop import Checks, Given
from .options import Options
from .points import for_tracing, minimum_points, read_again
from .prefilter import knots_for


def design_traced(points: Points, noise: Band, options: Options, given: Given) -> Wavelet:
    """What is concrete among the positions is put back afterwards, with its origin.

    If the `options` say so, `noise` is a Gram matrix.
    """
    grid, last, origin, period, _ = points
    offsets, dtype = for_tracing(points)
    arguments = precise((offsets, noise, given), dtype)
    w = _compiled(*arguments, options=options, dtype=dtype)
    w = dataclasses.replace(w, origin=origin, period_digits=period_digits(period))
    if is_traced(grid):
        return w
    if is_traced(last):
        return dataclasses.replace(w, origin=Origin.at(float(origin.value + grid[0]), origin.kind, origin.unit))
    if not options.prefilter:
        return dataclasses.replace(w, knot_digits=digits.split(points.padded))
    sites, order = points.padded, options.family.spline_order
    if period is None:
        knots = knots_for(sites, last, order, options.prefilter == "interpolate")[0]
    else:
        knots = Circle(sites, direction(sites) * period).centred(order).knots
    return dataclasses.replace(w, knot_digits=digits.split(knots), site_digits=digits.split(sites))


def _construct_or_nan(points: Points, noise: Band, given: Given, options: Options, dtype: np.dtype) -> Wavelet:
    points, noise, given = cast((read_again(points, options), noise, given), points.grid.dtype)
    grid, last, _, period, _ = points
    enough = last + 1 >= minimum_points(options.family.spline_order, options.prefilter, period)
    ordered = is_increasing(direction(grid) * grid if options.prefilter else grid, last)
    valid = ordered & enough & namespace(noise).isfinite(noise.values).all()
    valid = valid if period is None else valid & is_within(grid, period)
    if options.gram_dtype is None:
        return construct(points, noise, options, given, Checks(valid & is_positive(noise), rounded_to=dtype))
    white = white_noise(noise, points.used(noise.rows))
    checks = Checks(valid & white.is_valid(options.gram_dtype), rounded_to=dtype)
    return construct(points, white.covariance, options, given, checks, gram=noise)


def _design(points: Points, noise: Band, given: Given, options: Options, dtype: np.dtype) -> Wavelet:
    return in_float64(functools.partial(_construct_or_nan, options=options, dtype=dtype), (points, noise, given), dtype)


_compiled = compiled(_design, ["options", "dtype"])
