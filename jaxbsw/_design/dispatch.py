"""Run a design on the host if its input is concrete, and else compiled. Then give it the positions of its user."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._algebra import digits, progress
from .._algebra.arrays import poison
from .._algebra.backend import Array, Scalar, cast, compiled, is_traced, namespace
from .._algebra.band import Band
from .._algebra.solve import is_positive
from .._inputs.labels import with_labels_of
from .._inputs.options import choice
from .._inputs.periods import as_circle, is_within, period_digits
from .._inputs.positions import Origin, as_grid, direction, is_increasing
from .._splines.circle import Circle
from .._wavelet.wavelet import Wavelet, knot_offsets, on_device, spline_order
from .balance import FIXED_BLOCK
from .construct import construct
from .finishing import rebalance, steadied
from .levels import Watch
from .options import Options, check_balance, noise_covariance
from .prefilter import knots_for
from .review import Review


class Points(NamedTuple):
    """Knots or sites up to index `last`, as offsets from their origin."""

    grid: Float[Array, " points"]
    last: Scalar
    origin: Origin
    period: Float[Array, ""] | None

    @property
    def padded(self) -> Float[Array, " points"]:
        """With the last one repeated as padding."""
        xp = namespace(self.grid, self.last)
        return xp.asarray(self.grid)[xp.minimum(np.arange(len(self.grid)), self.last)]


class Wishes(NamedTuple):
    """Arguments that are still as the user gave them. `default_band` says that those of the update were left out."""

    weights: Any
    covariance: Any
    balance: Any
    default_band: bool
    progress: bool | None = None


def minimum_points(order: int, prefilter: str | None, period: Any) -> int:
    if period is not None:
        return 2
    return max(order + 1, 3) if prefilter == "interpolate" else 3


def read_points(
    values: Any, name: str, minimum: int, length: Any = None, period: Any = None, either_way: bool = False
) -> Points:
    if period is not None and length is not None:
        raise ValueError("period and length do not go together. Design each periodic grid without its padding.")
    if period is None:
        return Points(*as_grid(values, name, minimum, length, either_way), None)
    grid, period, origin = as_circle(values, name, minimum, period, either_way)
    return Points(grid, np.asarray(len(grid) - 1), origin, period)


def designed(points: Points, options: Options, wishes: Wishes, given: Sequence[list[Band]] = ()) -> Wavelet:
    """`given` has the filters of a custom family."""
    grid, last, _, period = points
    choice(options.measure, "measure", ("dx", "samples"))
    choice(options.decimated, "decimated", (True, False))
    if period is not None and not options.decimated:
        raise ValueError("There is no periodic swt. Design with decimated=True, or leave period out.")
    block, order = check_balance(wishes.balance, options.decimated), spline_order(options.family, options.order)
    extra = order - 2 if options.prefilter is None and period is None else 0
    sizes, datum = (len(grid) + extra, last + 1 + extra), "sample" if options.prefilter else "spline coefficient"
    noise = noise_covariance(wishes.weights, wishes.covariance, *sizes, datum, period is not None)
    traced = is_traced(grid, last, period, noise)
    if block is None and (options.padded or traced):
        block = FIXED_BLOCK
    options = dataclasses.replace(options, balance=block or 0)
    # Decreasing sites are designed as their mirror image, so that the data keeps its order.
    sign = direction(grid) if options.prefilter else 1
    if traced:
        return _compiled(points, sign, noise, options, given)

    def on_host(watch: Watch | None) -> Wavelet:
        with progress.part(0.9 if block is not None else 0.45):
            w = construct(sign * grid, last, noise, options, given, period, watch=watch)
        if block is None:
            with progress.part(0.45):
                w = rebalance(w, None)
        return steadied(_placed(w, points, sign * knot_offsets(w)))

    review = Review(options, wishes.default_band and options.update == "min_variance" and noise.taps == 1)
    # Overflow shows in the result, and gets a better message there.
    with np.errstate(all="ignore"), progress.shown("design", wishes.progress):
        return on_device(review.passed(on_host(review.watch)))


def _compiled(points: Points, sign: Scalar, noise: Band, options: Options, given: Sequence[list[Band]]) -> Wavelet:
    grid, last, origin, period = points
    # Concrete timestamps survive float32 only without their offset.
    offsets = grid if is_traced(grid) else grid - grid[0]
    w = _construct_traced(sign * offsets, last, noise, given, period, options=options)
    if is_traced(grid):
        return _placed(w, points, sign * knot_offsets(w))
    if is_traced(last):
        start = Origin.at(float(origin.value + grid[0]), origin.kind, origin.unit)
        return _placed(w, Points(offsets, last, start, period), sign * knot_offsets(w))
    knots, order = points.padded, spline_order(options.family, options.order)
    if options.prefilter and period is not None:
        knots = Circle(knots, sign * period).centred(order).knots
    elif options.prefilter:
        knots = knots_for(knots, last, order, options.prefilter == "interpolate")[0]
    return _placed(w, points, knots)


def _placed(w: Wavelet, points: Points, knots: Array) -> Wavelet:
    """With the positions that the user gave."""
    origin, unit = points.origin, None if points.origin.unit is None else str(points.origin.unit)
    return dataclasses.replace(
        w,
        origin=with_labels_of(origin, dataclasses.replace(origin, unit=unit)),
        knot_digits=digits.split(knots),
        site_digits=digits.split(points.padded) if w.transform.takes_samples else None,
        period_digits=period_digits(points.period),
    )


def _construct_or_nan(
    grid: Array, last: Array, noise: Band, given: Sequence[list[Band]], period: Array | None, options: Options
) -> Wavelet:
    enough = last + 1 >= minimum_points(spline_order(options.family, options.order), options.prefilter, period)
    noise, given, period = cast((noise, given, period), grid.dtype)
    valid = is_increasing(grid, last) & enough & namespace(noise).isfinite(noise.values).all() & is_positive(noise)
    valid = valid if period is None else valid & is_within(grid, period)
    w = construct(grid, last, noise, options, given, period, valid)
    return dataclasses.replace(w, knot_digits=poison(w.knot_digits, valid))


_construct_traced = compiled(_construct_or_nan, ["options"])
