"""Shrinkage of standardised details: noise alone gives them variance 1.

The rules take arrays of shape ``(..., levels, knots)`` from a non-decimated transform, with zeros for padding,
and the `count` of details that each level really has.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.backend import Array, compiled, divide, is_traced, namespace, root, scan
from .._checks import as_data, choice

Mode = Literal["soft", "hard", "garrote"]
MODES = ("soft", "hard", "garrote")

# A wide component with less variance than this would be hard to tell from noise, and would let noise through.
_MIN_SIGNAL_VARIANCE = 10.0
_EM_STEPS = 8


def threshold(data: ArrayLike, value: ArrayLike, mode: Mode = "soft") -> jax.Array:
    """Zero the entries of `data` whose magnitude is at most `value`, and shrink the others.

    ``"hard"`` keeps them, ``"soft"`` takes `value` off their magnitude, and ``"garrote"`` takes off
    ``value ** 2 / magnitude``. `value` broadcasts. Results and gradients are finite at zero.

    Example:
        >>> jaxbsw.threshold(np.array([-4.0, 0.0, 1.0, 8.0]), 2.0, "garrote").tolist()
        [-3.0, 0.0, 0.0, 7.5]
    """
    choice(mode, "mode", MODES)
    if not is_traced(value) and not np.all(np.asarray(value) >= 0):
        raise ValueError("value must not be negative or NaN: it is compared with magnitudes.")
    return _threshold(as_data(data, "data"), jnp.asarray(value), mode=mode)


def shrink(data: Array, value: Array, mode: str) -> Array:
    xp = namespace(data, value)
    small = abs(data) <= value
    if mode == "hard":
        return xp.where(small, 0, data)
    ratio = value / abs(xp.where(small, 1, data))
    return xp.where(small, 0, data * (1 - (ratio if mode == "soft" else ratio**2)))


_threshold = compiled(lambda data, value, mode: shrink(data, value.astype(data.real.dtype), mode), ["mode"])


def universal_threshold(count: Array) -> Array:
    """The level that the largest of `count` normal draws rarely exceeds."""
    xp = namespace(count)
    return xp.sqrt(2 * xp.log(xp.maximum(count, 2)))


def _independent(details: Array, count: Array) -> Array:
    """How many details one decimated transform has on each level."""
    return count / (2.0 ** np.arange(1, details.shape[-2] + 1)[:, None]).astype(details.dtype)


def sure_threshold(details: Array, count: Array, mode: str) -> Array:
    """For each level, the threshold up to the universal one with the least Stein risk estimate.

    As in Donoho and Johnstone's SureShrink, a level that looks like noise takes the universal threshold. Hard
    shrinkage has no such estimate and borrows the garrote's.
    """
    xp = namespace(details, count)
    squares = xp.sort(details**2, axis=-1)
    above = np.arange(details.shape[-1] - 1, -1, -1).astype(details.dtype)
    if mode == "soft":
        kept = above * (squares + 2)
    else:
        inverses = divide(1, xp.where(squares > 1e-6, squares, 0))
        tails = xp.cumsum(inverses[..., ::-1], axis=-1)[..., ::-1] - inverses
        kept = 2 * above + squares * (squares + 2) * tails
    ceiling = universal_threshold(count)
    risks = xp.where(squares <= ceiling**2, xp.cumsum(squares, axis=-1) + kept, np.inf)
    best = root(xp.take_along_axis(squares, xp.argmin(risks, axis=-1, keepdims=True), axis=-1))
    size = xp.maximum(_independent(details, count), 2)
    quiet = squares.sum(-1, keepdims=True) / count - 1 <= xp.log2(size) ** 1.5 / xp.sqrt(size)
    return xp.where(quiet, ceiling, xp.minimum(best, ceiling))


class Posterior(NamedTuple):
    gain: Array  # the posterior mean over the detail
    slope: Array  # the derivative of the posterior mean
    threshold: Array  # where signal and noise are equally likely


def posterior(details: Array, count: Array) -> Posterior:
    """Empirical Bayes: on each level, the signal in a detail is zero, or else normal with a large variance.

    The share of such details and their variance are fitted by expectation-maximisation.
    """
    xp = namespace(details, count)
    squares, independent = details**2, _independent(details, count)
    padding = details.shape[-1] - count

    def odds(share: Array, variance: Array) -> tuple[Array, Array]:
        """The log odds of signal are ``offset + rate * squares``."""
        return xp.log(share / (1 - share)) - xp.log1p(variance) / 2, variance / (1 + variance) / 2

    def chance(log_odds: Array) -> Array:
        return (1 + xp.tanh(log_odds / 2)) / 2

    def refit(prior: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], None]:
        offset, rate = odds(*prior)
        chances = chance(offset + rate * squares)
        expected = xp.maximum(chances.sum(-1, keepdims=True) - padding * chance(offset), 1e-3)
        variance = (chances * squares).sum(-1, keepdims=True) / expected - 1
        # One imagined detail without signal keeps short levels from calling everything signal.
        share = xp.clip(expected / count * independent / (independent + 1), 0.1 / count, 0.99)
        return (share, xp.maximum(variance, _MIN_SIGNAL_VARIANCE)), None

    excess = squares.sum(-1, keepdims=True) / count - 1
    (share, variance), _ = scan(
        refit, (0 * excess + 0.1, xp.maximum(excess / 0.1, _MIN_SIGNAL_VARIANCE)), np.arange(_EM_STEPS)
    )
    offset, rate = odds(share, variance)
    chances = chance(offset + rate * squares)
    gain = 2 * rate * chances
    return Posterior(gain, gain * (1 + 2 * rate * squares * (1 - chances)), root(-offset / rate))
