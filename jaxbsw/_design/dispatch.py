"""Run a design on the host if its input is concrete, and else compiled."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._engine import Band, cast, compiled, digits, is_positive, is_traced, namespace, progress
from .._inputs.labels import with_labels_of
from .._inputs.options import choice
from .._inputs.periods import as_circle, is_within, period_digits
from .._inputs.positions import Origin, Points, as_grid, direction, is_increasing
from .._lifting.prediction import Prediction
from .._lifting.steps import Filters
from .._splines.circle import Circle
from .._wavelet.wavelet import Wavelet, on_device
from .balance import FIXED_BLOCK
from .construct import construct
from .finishing import rebalance, with_stable_rounding
from .loop import Checks, Given
from .options import Options, check_balance, noise_covariance
from .prefilter import knots_for
from .review import Review
from .rules import prediction_weights


class UncheckedOptions(NamedTuple):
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


def read_grid(values: Any, name: str, minimum: int, length: Any, period: Any, either_way: bool = False) -> Points:
    if period is not None and length is not None:
        raise ValueError("period and length do not go together. Design each periodic grid without its padding.")
    if period is None:
        return as_grid(values, name, minimum, length, either_way, takes_length=True)
    return as_circle(values, name, minimum, period, either_way)


def run_design(
    points: Points, options: Options, unchecked: UncheckedOptions, own: Sequence[Filters] | Prediction = ()
) -> Wavelet:
    """`own` defines a user's family: by the filters of each level, or by a rule."""
    choice(options.measure, "measure", ("dx", "samples"))
    choice(options.decimated, "decimated", (True, False))
    if points.period is not None and not options.decimated:
        raise ValueError("There is no periodic swt. Design with decimated=True, or leave period out.")
    block, noise = check_balance(unchecked.balance, options.decimated), _noise(points, options, unchecked)
    given: Given = prediction_weights(own, points, options) if isinstance(own, Prediction) else own
    traced = is_traced(points.grid, points.last, points.period, noise, given)
    if block is None and (options.padded or traced):
        block = FIXED_BLOCK
    options, points = dataclasses.replace(options, balance=block or 0), points._replace(origin=_plain(points.origin))
    if traced:
        return _compiled(points, noise, options, given)

    review = Review(options, strict=unchecked.default_band and options.update == "min_variance" and noise.taps == 1)

    def on_host() -> Wavelet:
        with progress.part(0.9 if block is not None else 0.45):
            w = construct(points, noise, options, given, Checks(observe=review.observe))
        if block is None:
            with progress.part(0.45):
                w = rebalance(w, None)
        return with_stable_rounding(w)

    # Overflow shows in the result, and gets a better message there.
    with np.errstate(all="ignore"), progress.shown("design", unchecked.progress):
        return on_device(review.passed(on_host()))


def _noise(points: Points, options: Options, unchecked: UncheckedOptions) -> Band:
    periodic = points.period is not None
    extra = 0 if options.prefilter or periodic else options.family.spline_order - 2
    size, used = len(points.grid) + extra, points.last + 1 + extra
    datum = "sample" if options.prefilter else "spline coefficient"
    return noise_covariance(unchecked.weights, unchecked.covariance, size, used, datum, periodic)


def _plain(origin: Origin) -> Origin:
    """With the name of its unit, which can be saved."""
    return with_labels_of(origin, dataclasses.replace(origin, unit=None if origin.unit is None else str(origin.unit)))


def _compiled(points: Points, noise: Band, options: Options, given: Given) -> Wavelet:
    """The compiled design rounds what is concrete among the positions, so those are put back afterwards."""
    grid, last, origin, period = points
    # Concrete timestamps survive float32 only without their offset.
    offsets = grid if is_traced(grid) else grid - grid[0]
    w = _construct_traced(Points(offsets, last, Origin.at(0), period), noise, given, options=options)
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


def _construct_or_nan(points: Points, noise: Band, given: Given, options: Options) -> Wavelet:
    points, noise, given = cast((points, noise, given), points.grid.dtype)
    grid, last, _, period = points
    enough = last + 1 >= minimum_points(options.family.spline_order, options.prefilter, period)
    ordered = is_increasing(direction(grid) * grid if options.prefilter else grid, last)
    valid = ordered & enough & namespace(noise).isfinite(noise.values).all() & is_positive(noise)
    valid = valid if period is None else valid & is_within(grid, period)
    return construct(points, noise, options, given, Checks(valid))


_construct_traced = compiled(_construct_or_nan, ["options"])
