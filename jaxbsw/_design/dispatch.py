"""Run a design on the host if its input is concrete, and else compiled."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._engine import Band, is_traced, progress
from .._inputs.labels import with_labels_of
from .._inputs.options import choice
from .._inputs.positions import Origin, Points
from .._lifting.prediction import Prediction
from .._lifting.steps import Filters
from .._wavelet.wavelet import Wavelet, on_device
from .balance import FIXED_BLOCK
from .construct import construct
from .finishing import rebalance, with_stable_rounding
from .inner_product import checked_noise, read_gram
from .loop import Checks, Given
from .options import Options, check_balance, noise_covariance
from .review import Review
from .rules import prediction_weights
from .traced import design_traced


class UncheckedOptions(NamedTuple):
    """Arguments that are still as the user gave them. `default_band` says that those of the update were left out."""

    weights: Any
    covariance: Any
    balance: Any
    default_band: bool
    progress: bool | None = None
    gram: Any = None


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
    gram = None if unchecked.gram is None else noise
    if gram is not None:
        single = str(getattr(unchecked.gram, "dtype", None)) == "float32"
        dtype = np.dtype(np.float32 if single else np.float64)
        options = dataclasses.replace(options, gram_dtype=dtype)
        # A concrete matrix gets its errors even if the knots are traced.
        noise = noise if is_traced(gram) else checked_noise(gram, points.used(gram.rows), dtype)
    if traced:
        return design_traced(points, gram or noise, options, given)

    review = Review(options, strict=unchecked.default_band and options.update == "min_variance" and noise.taps == 1)

    def on_host() -> Wavelet:
        with progress.part(0.9 if block is not None else 0.45):
            w = construct(points, noise, options, given, Checks(observe=review.observe), gram)
        if block is None:
            with progress.part(0.45):
                w = rebalance(w, None)
        return with_stable_rounding(w)

    # Overflow shows in the result, and gets a better message there.
    with np.errstate(all="ignore"), progress.shown("design", unchecked.progress):
        return on_device(review.passed(on_host()))


def _noise(points: Points, options: Options, unchecked: UncheckedOptions) -> Band:
    """The covariance of the data, or the Gram matrix if one was given."""
    periodic = points.period is not None
    extra = 0 if options.prefilter or periodic else options.family.spline_order - 2
    size = len(points.grid) + extra
    used = points.used(size)
    if unchecked.gram is None:
        datum = "sample" if options.prefilter else "spline coefficient"
        return noise_covariance(unchecked.weights, unchecked.covariance, size, used, datum, periodic)
    if unchecked.weights is not None or unchecked.covariance is not None:
        raise ValueError(
            "gram goes with neither weights nor covariance: its inverse is the noise. Give the weights of the points "
            "to splines.gram."
        )
    return read_gram(unchecked.gram, size, used, periodic)


def _plain(origin: Origin) -> Origin:
    """With the name of its unit, which can be saved."""
    return with_labels_of(origin, dataclasses.replace(origin, unit=None if origin.unit is None else str(origin.unit)))
