"""Tell where the default smoothing has failed a concrete fit, so that the call can say so."""

import warnings

import numpy as np

from .._engine import Flag, segment_sums
from .observations import Series
from .regression import Coefficients, Observed, Parts
from .space import Space

# The penalty overrules the points of an interval if they weigh less than so many times its size.
_OVERRULED = 10
# An end is far outside the range of the data if it leaves that by this share of it, and by more than rounding.
_FAR, _ROUNDING = 0.5, 1e-6


def overruled(space: Space, observed: Observed, smoothing: float) -> Flag:
    """Whether an interval has points enough for its polynomial, but too little weight beside the penalty."""
    weights, least = observed.weights, _OVERRULED * smoothing * observed.mean_weight[:, 0]
    if not ((weights > 0) & (weights < least)).any():
        return np.zeros(len(weights), bool)
    count, total = segment_sums(np.stack([weights > 0, weights]), observed.interval, len(space.ends) - 1)
    return ((count >= space.order) & (total < least)).any(-1)


def overshooting(space: Space, observed: Observed, y: Parts, coeffs: Coefficients) -> Flag:
    """Whether the curve is far outside the range of the data at an end whose interval has no point."""
    if space.period is not None:
        return np.zeros(len(coeffs), bool)
    counts = observed.weights > 0
    empty = np.stack([~(counts & (observed.interval == end)).any(-1) for end in (0, len(space.ends) - 2)], axis=-1)
    low = y.min(-1, keepdims=True, where=counts, initial=np.inf)
    high = y.max(-1, keepdims=True, where=counts, initial=-np.inf)
    margin = (_FAR * (high - low) + _ROUNDING * np.abs(high)).max(0)
    at_ends = coeffs[..., [0, -1]].swapaxes(0, 1)
    return (empty & ((at_ends < low - margin) | (at_ends > high + margin))).any((0, 2)) & counts.any(-1)


def warn_of_default(overruled: np.ndarray, overshooting: np.ndarray, series: Series) -> None:
    """One warning for a whole batch, from the flags of its series."""
    faults = {
        "the weights are so uneven that the penalty overrules points that would determine the curve": overruled,
        "the curve runs far outside the range of the data, towards an end of the knots with no points": overshooting,
    }
    told = []
    for fault, flags in faults.items():
        if flags.any():
            others = f" and {flags.sum() - 1} more" * bool(flags.sum() > 1)
            told.append(f"{fault}{series.named(np.argmax(flags))}{others}")
    warnings.warn(
        f'With the default smoothing, {", and ".join(told)}. Pass smoothing="auto", or a number to keep this fit '
        "without the warning.",
        RuntimeWarning,
        stacklevel=4,
    )
