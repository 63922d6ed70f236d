"""The noise in a series, from differences of neighbouring samples: its level, its changes and its strays."""

import math

import numpy as np

from .._algebra.backend import Array, constant, divide, namespace, root, window
from .._algebra.band import Band

# The median of |N(0, 1)|.
_QUARTILE = 0.6744897501960817
# Differences fade out between these multiples of the noise level. Beyond them they are taken for signal.
_FADE = (2.5, 4.5)
# A local level is the mean magnitude of this many differences, and at least this fraction of the overall level.
_NEIGHBOURS = 21
_QUIETEST = 0.1
# For white noise, the variance of its logarithm times that number. Neighbouring differences are correlated.
_LOG_SCATTER = 1.0
# In units of the noise: a stray value is pulled in to _ORDINARY beyond its neighbours, if those differ by less than
# _CALM. One that sticks out by more than _STRAY is taken for a real peak.
_ORDINARY, _CALM, _STRAY = 2.0, (3.0, 6.0), (5.0, 9.0)


def differences(sites: Array, weights: Array, last: Array, order: int) -> Array:
    """Weights ``(order + 1, n)`` for divided differences that white noise gives variance 1. Padding gets zeros."""
    xp = namespace(sites, weights, last)
    size = len(sites)
    nodes = xp.stack([window(sites, j, size) for j in range(order + 1)])
    gaps = divide(nodes[:, None] - nodes, nodes[-1] - nodes[0]) + np.eye(order + 1, dtype=sites.dtype)[..., None]
    stencil = divide(np.arange(size) + order <= last, math.prod(gaps[:, j] for j in range(order + 1)))
    stencil = divide(stencil, constant(abs(stencil).max(0)))
    variances = xp.stack([window(divide(1, weights), j, size) for j in range(order + 1)])
    return divide(stencil, root((stencil**2 * variances).sum(0)))


def noise_level(differences: Array, count: Array) -> Array:
    """A robust standard deviation of the first `count` entries of the last axis.

    It starts from the median magnitude, and moves to the root mean square of the entries that are no outliers.
    """
    xp = namespace(differences, count)
    live = np.arange(differences.shape[-1]) < count
    magnitudes = xp.where(live, abs(differences), 0)
    ordered = xp.sort(xp.where(live, magnitudes, np.inf), axis=-1)
    middle = xp.maximum(xp.stack([count - 1, count]) // 2, 0)
    level = xp.where(count > 0, ordered[..., middle].mean(-1, keepdims=True), 0) / _QUARTILE
    for _ in range(4):
        trust = _fade(xp.where(level > 0, divide(magnitudes, level), np.inf), _FADE) * live
        level = root(divide((trust * magnitudes**2).sum(-1, keepdims=True), trust.sum(-1, keepdims=True)) / _TRUSTED)
    return level


def noise_profile(differences: Array, count: Array) -> Array:
    """How the noise level changes along a series, as a factor for each site. It is 1 unless the change is clear.

    `differences` are second ones, divided by the overall level. Sharp features raise them just as more noise
    does, but nothing except less noise lowers them. So the quiet stretches decide how far local levels are
    believed.
    """
    xp = namespace(differences, count)
    index = np.arange(differences.shape[-1])
    live = (index < count).astype(differences.dtype)
    # Difference i is centred on site i + 1.
    nearby = Band(np.ones((_NEIGHBOURS, 1), differences.dtype) + 0 * live, -1 - _NEIGHBOURS // 2)
    seen = xp.maximum(nearby(live), 1)
    mean = nearby(xp.minimum(abs(differences), _FADE[1]) * live) / seen
    logs = xp.log(xp.maximum(mean * math.sqrt(math.pi / 2), _QUIETEST))
    scatter = _LOG_SCATTER / seen
    sites = index < count + 2
    spread = 2 * (xp.minimum(logs, 0) ** 2 / scatter * sites).sum(-1, keepdims=True) / (count + 2)
    excess = xp.maximum(spread - 1.5 - 8 * xp.sqrt(_NEIGHBOURS / (live.sum() + _NEIGHBOURS)), 0)
    return xp.exp(logs * sites * excess / (1 + excess))


def without_strays(y: Array, deviations: Array, last: Array) -> Array:
    """Pull in single values that stick out of calm surroundings. `deviations` is the noise at each site.

    Real noise has heavier tails than the normal, and shrinkage would keep each such value as a peak.
    """
    xp, size = namespace(y, deviations, last), y.shape[-1]
    far_left, left, right, far_right = (window(y, shift, size) for shift in (-2, -1, 1, 2))
    excess = divide(y - xp.clip(y, xp.minimum(left, right), xp.maximum(left, right)), deviations)
    unrest = xp.maximum(xp.maximum(abs(far_left - left), abs(right - far_right)), abs(left - right))
    stray = _fade(divide(unrest, deviations), _CALM) * _fade(abs(excess), _STRAY)
    inside = (np.arange(size) >= 2) & (np.arange(size) <= last - 2)
    return y - xp.where(inside, stray * deviations * (excess - xp.clip(excess, -_ORDINARY, _ORDINARY)), 0)


def _fade(magnitudes: Array, between: tuple[float, float]) -> Array:
    """1 up to the first value, and 0 from the second on."""
    return namespace(magnitudes).clip((between[1] - magnitudes) / (between[1] - between[0]), 0, 1)


def _trusted_variance() -> float:
    """What the weighted mean square comes to for standard normal noise."""
    z = np.linspace(0, _FADE[1], 4001)
    density = _fade(z, _FADE) * np.exp(-(z**2) / 2)
    return float(np.trapezoid(density * z**2) / np.trapezoid(density))


_TRUSTED = _trusted_variance()
