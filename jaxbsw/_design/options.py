"""Check the options of a design and fill in the defaults."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np

from .._engine import Band, Scalar, is_positive, namespace, symmetric
from .._inputs.numbers import as_reals
from .._inputs.options import MAX_BANDWIDTH, MAX_BLOCK, MAX_MOMENTS, MAX_WIDTH, DesignWarning, choice, integer
from .._inputs.weights import floored, masking
from .._lifting.family import Family
from .._splines.grid import max_levels


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Everything static about a design. `prefilter` is `None` for a wavelet that takes coefficients.

    Besides the public values, `update` may be "min_norm", for a band with one entry more than its moments.
    A design in a given inner product has a `gram_dtype`: the precision in which that was given. A `basis` takes
    samples, and has no residual.
    """

    family: Family
    levels: int
    bandwidth: int
    moments: int
    update: str
    measure: str
    decimated: bool = True
    padded: bool = False
    prefilter: str | None = None
    width: int | None = None
    balance: int = 0
    gram_dtype: np.dtype | None = None
    basis: bool = False

    @property
    def optimised(self) -> bool:
        return self.update in ("min_variance", "min_norm") and self.bandwidth > self.moments

    @property
    def follows_noise(self) -> bool:
        return bool(self.balance) or (self.optimised and self.update == "min_variance")


class UpdateBand(NamedTuple):
    bandwidth: int
    moments: int
    is_default: bool


def check_levels(levels: Any, knots: int, order: int, periodic: bool = False) -> int:
    """On a circle, the knots have as many intervals as one more would on a line."""
    if levels is None:
        return max(((knots + periodic - 1) // (2 * order)).bit_length() - 1, 1)
    levels, most = integer(levels, "levels", 1), max_levels(knots + periodic)
    if levels > most:
        raise ValueError(
            f"Too many levels: {knots} knots allow at most {most}, not {levels}. Ask for fewer, or leave levels=None."
        )
    return levels


def check_update(update: Any, bandwidth: Any, moments: Any, order: int) -> UpdateBand:
    is_default = bandwidth is None and moments is None
    choice(update, "update", ("min_variance", "moments", "none"))
    if bandwidth is not None:
        bandwidth = integer(bandwidth, "bandwidth", 1, MAX_BANDWIDTH)
    if moments is not None:
        moments = integer(moments, "moments", 0, MAX_MOMENTS)
    if update == "moments":
        moments = min(bandwidth or order, MAX_MOMENTS) if moments is None else moments
        bandwidth = bandwidth or max(moments, 1)
    else:
        moments = min(order, 2, bandwidth or 2) if moments is None else moments
        bandwidth = bandwidth or max(order + 4, moments + 2)
    if moments > bandwidth:
        raise ValueError(
            f"moments={moments} is more than bandwidth={bandwidth}, and each moment uses up one entry of the "
            "update. Raise bandwidth or lower moments."
        )
    return UpdateBand(bandwidth, moments, is_default)


def check_width(width: Any, prefilter: Any, order: int) -> int | None:
    choice(prefilter, "prefilter", ("local", "interpolate"))
    return None if width is None else integer(width, f"width, at order {order},", order, MAX_WIDTH)


def check_balance(balance: Any, decimated: bool) -> int | None:
    """The size of a block: 0 for no balance, and `None` if it is to be chosen."""
    if isinstance(balance, bool | np.bool_):
        size = None if balance else 0
    elif (size := integer(balance, "balance, if it is not True or False,", 0, MAX_BLOCK)) == 1:
        raise ValueError("balance=1 would mix nothing. Pass True to have the size of a block chosen, or 2 or more.")
    if size != 0 and not decimated:
        raise ValueError(
            "balance needs a decimated wavelet. For swt, leave it out and use order 2 or family='interpolating', "
            "whose details are safe to threshold as they are."
        )
    return size


def noise_covariance(weights: Any, covariance: Any, size: int, used: Scalar, datum: str, periodic: bool) -> Band:
    """The covariance of the data, as a symmetric band. Only the first `used` entries are checked."""
    if weights is not None and covariance is not None:
        raise ValueError("Pass weights or covariance, not both. Weights are inverse variances.")
    if weights is None and covariance is None:
        return Band(np.ones((1, size)), period=size * periodic)
    name = "covariance" if weights is None else "weights"
    given = as_reals(covariance if weights is None else weights, name)
    banded = (
        weights is None
        and given.ndim == 2
        and 0 < len(given) <= min((size + 1) // 2 if periodic else size - 1, MAX_BANDWIDTH)
    )
    if given.shape[banded:] != (size,):
        rows = f", or (b + 1, {size}) for the diagonals 0 to b < {MAX_BANDWIDTH} of a banded matrix"
        rows += " that reach less than half way round" * periodic
        raise ValueError(
            f"{name} must have one entry for each {datum}: shape ({size},){rows if weights is None else ''}. "
            f"Got {given.shape}."
        )
    xp = namespace(given, used)
    given = given if banded else given[None]
    if not periodic:
        inside = np.arange(size) + np.arange(len(given))[:, None] < used
        # Padding repeats the first variance or weight, which keeps their scale.
        given = xp.where(inside, given, xp.where(np.arange(len(given))[:, None] == 0, given[0, 0], 0))
    unfloored, given = given[0], given if weights is None else floored(given)
    if isinstance(given, np.ndarray) and not (np.isfinite(given).all() and (given[0] > 0).all()):
        raise ValueError(
            f"{name} must be finite, with every {'weight' if name == 'weights' else 'variance'} above zero. "
            "Drop the points that should not count; denoise does that by itself."
        )
    if weights is not None and isinstance(unfloored, np.ndarray):
        _warn_of_a_mask(unfloored[: int(used)], datum, periodic)
    whole = symmetric(Band(given if weights is None else 1 / given, period=size * periodic))
    if isinstance(given, np.ndarray) and not is_positive(whole):
        raise ValueError(
            "covariance is not positive definite. Row j must hold the covariances of points i and i + j. "
            "A band cut from a wider matrix may need tapering."
        )
    return whole


def _warn_of_a_mask(weights: np.ndarray, datum: str, periodic: bool) -> None:
    if (places := np.flatnonzero(masking(weights, periodic))).size:
        warnings.warn(
            f"weights[{places[0]}] is zero beside weights of ordinary size, but a design cannot leave a {datum} out. "
            "It still counts, so a fill value there gets into the coefficients. Drop such points before the design, or "
            "fill them in, as with np.interp.",
            DesignWarning,
            stacklevel=6,
        )
