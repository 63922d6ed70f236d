"""Shrinkage of standardised details: noise alone gives them variance 1.

The rules take arrays of shape ``(..., levels, knots)`` from non-decimated transforms, with zeros for padding,
and the `count` of details that each level really has.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._engine import Array, Call, Routine, Scalar, namespace, safe_divide, safe_sqrt, scan, window

Details = Float[Array, "... levels knots"]

# A wide component with less variance than this would be hard to tell from noise, and would let noise through.
_MIN_SIGNAL_VARIANCE = 10.0
_EM_STEPS = 8


def universal_threshold(count: Scalar) -> Any:
    """The level that the largest of `count` normal draws rarely exceeds."""
    xp = namespace(count)
    return xp.sqrt(2 * xp.log(xp.maximum(count, 2)))


def _independent(details: Details, count: Scalar) -> Array:
    """How many details one decimated transform has on each level."""
    return count / (2.0 ** np.arange(1, details.shape[-2] + 1)[:, None]).astype(details.dtype)


def sure_threshold(details: Details, count: Scalar, mode: str) -> Float[Array, "... levels 1"]:
    """For each level, the threshold up to the universal one with the least Stein risk estimate.

    As in Donoho and Johnstone's SureShrink, a level that looks like noise takes the universal threshold. Hard
    shrinkage has no such estimate and borrows the garrote's.
    """
    xp = namespace(details, count)
    # One more zero makes the threshold 0 a candidate, as any padding would.
    squares = xp.sort(window(details**2, -1, details.shape[-1] + 1), axis=-1)
    above = np.arange(details.shape[-1], -1, -1).astype(details.dtype)
    if mode == "soft":
        kept = above * (squares + 2)
    else:
        inverses = safe_divide(1, xp.where(squares > 1e-6, squares, 0))
        tails = xp.cumsum(inverses[..., ::-1], axis=-1)[..., ::-1] - inverses
        kept = 2 * above + squares * (squares + 2) * tails
    ceiling = universal_threshold(count)
    risks = xp.where(squares <= ceiling**2, xp.cumsum(squares, axis=-1) + kept, np.inf)
    best = safe_sqrt(xp.take_along_axis(squares, xp.argmin(risks, axis=-1, keepdims=True), axis=-1))
    size = xp.maximum(_independent(details, count), 2)
    quiet = squares.sum(-1, keepdims=True) / count - 1 <= xp.log2(size) ** 1.5 / xp.sqrt(size)
    return xp.where(quiet, ceiling, xp.minimum(best, ceiling))


class Shrunk(NamedTuple):
    gain: Details  # the posterior mean over the detail
    slope: Details  # the derivative of the posterior mean
    threshold: Float[Array, "... levels 1"]  # where signal and noise are equally likely


def posterior(details: Details, count: Scalar) -> Shrunk:
    """Empirical Bayes: on each level, the signal in a detail is zero, or else normal with a large variance.

    The share of such details and their variance are fitted by expectation-maximisation.
    """
    xp = namespace(details, count)
    independent, padding = _independent(details, count), details.shape[-1] - count

    def odds(share: Array, variance: Array) -> tuple[Array, Array]:
        """The log odds of signal are ``offset + rate * details ** 2``."""
        return xp.log(share / (1 - share)) - xp.log1p(variance) / 2, variance / (1 + variance) / 2

    def refit(prior: tuple[Array, Array], _: Scalar) -> tuple[tuple[Array, Array], None]:
        offset, rate = odds(*prior)
        (sums,) = _inclusion_probabilities(details, offset, rate)
        expected = xp.maximum(sums[..., :1] - padding * _logistic(offset), 1e-3)
        variance = sums[..., 1:] / expected - 1
        # One imagined detail without signal keeps short levels from calling everything signal.
        share = xp.clip(expected / count * independent / (independent + 1), 0.1 / count, 0.99)
        return (share, xp.maximum(variance, _MIN_SIGNAL_VARIANCE)), None

    excess = (details**2).sum(-1, keepdims=True) / count - 1
    (share, variance), _ = scan(
        refit, (0 * excess + 0.1, xp.maximum(excess / 0.1, _MIN_SIGNAL_VARIANCE)), np.arange(_EM_STEPS)
    )
    offset, rate = odds(share, variance)
    _, probabilities = _inclusion_probabilities(details, offset, rate, each=True)
    gain = 2 * rate * probabilities
    return Shrunk(gain, gain * (1 + (2 * rate - gain) * details**2), safe_sqrt(-offset / rate))


def _logistic(log_odds: Array) -> Array:
    return (1 + namespace(log_odds).tanh(log_odds / 2)) / 2


def _inclusion_probabilities(details: Details, offset: Array, rate: Array, each: bool = False) -> list[Array]:
    """For each level, the sum of the probabilities, and that of their products with the squares. Then `each` one."""
    shapes = ((1, 2), (1, details.shape[-1]))[: 1 + each]
    return [part[..., 0, :] for part in _routine(Call(shapes), *(a[..., None, :] for a in (details, offset, rate)))]


def _define_inclusion(call: Call, details: Array, offset: Array, rate: Array) -> list[Array]:
    squares = details**2
    probabilities = _logistic(offset + rate * squares)
    sums = namespace(probabilities).stack([probabilities.sum(-1), (probabilities * squares).sum(-1)], axis=-1)
    return [sums, probabilities][: len(call.shapes)]


_routine = Routine("inclusion", _define_inclusion)
