"""The shape-preserving cubic through fitted values (Fritsch and Butland's PCHIP, as in SciPy).

Between two sites it stays between their values, however long the gap.
"""

import numpy as np

from .._algebra.backend import Array, divide, namespace, window


def _take(array: Array, index: Array) -> Array:
    """Entries of the last axis, for an `index` that broadcasts against the other axes."""
    xp = namespace(array, index)
    array, index = (
        part.reshape((1,) * (max(array.ndim, index.ndim) - part.ndim) + part.shape) for part in (array, index)
    )
    return xp.take_along_axis(array, index, axis=-1)


def _slopes(sites: Array, values: Array, last: Array) -> Array:
    xp = namespace(sites, values, last)
    size, index = sites.shape[-1], np.arange(sites.shape[-1])
    steps = xp.where(index < last, window(sites, 1, size) - sites, 0)
    secants = divide(window(values, 1, size) - values, steps)

    def one_sided(near: int, far: int) -> Array:
        near_secant, far_secant = window(secants, near, size), window(secants, far, size)
        share = divide(window(steps, near, size), window(steps, near, size) + window(steps, far, size))
        slope = near_secant + share * (near_secant - far_secant)
        return xp.clip(slope, xp.minimum(3 * near_secant, 0), xp.maximum(3 * near_secant, 0))

    before = window(secants, -1, size)
    share = (1 + divide(steps, steps + window(steps, -1, size))) / 3
    alike = xp.sign(before) * xp.sign(secants) > 0
    inner = before * divide(secants, xp.where(alike, share * secants + (1 - share) * before, 0))
    return xp.where(index == 0, one_sided(0, 1), xp.where(index == last, one_sided(-1, -2), inner))


def interpolate(sites: Array, values: Array, last: Array, x: Array, derivative: int = 0) -> Array:
    """The curve at the points on the last axis of `x`. Beyond the sites it keeps its end values.

    `sites` holds increasing positions up to index `last`, and repeats the final one after that. With a leading
    axis, it holds a grid for each series, and `last` has that axis and one of length 1.
    """
    xp = namespace(sites, values, last, x)
    if sites.ndim == 1:
        found = xp.searchsorted(sites, x, side="right")
    else:
        rows = zip(sites, xp.broadcast_to(x, (len(sites), x.shape[-1])), strict=True)
        found = xp.stack([xp.searchsorted(grid, points, side="right") for grid, points in rows])
    left = xp.clip(found - 1, 0, last - 1)
    start = _take(sites, left)
    step = _take(sites, left + 1) - start
    step = xp.where(step == 0, 1, step)  # sites that float32 has merged
    t = (x - start) / step
    outside = (t < 0) | (t > 1)
    t = xp.where(t < 0, 0, xp.where(t > 1, 1, t))

    slopes, low = _slopes(sites, values, last), _take(values, left)
    rise, first, second = (_take(values, left + 1) - low, step * _take(slopes, left), step * _take(slopes, left + 1))
    powers = [low, first, 3 * rise - 2 * first - second, first + second - 2 * rise]
    for _ in range(min(derivative, 4)):
        powers = [degree * power / step for degree, power in enumerate(powers)][1:]
    total = 0 * low * t
    for power in reversed(powers):
        total = total * t + power
    return xp.where(outside, 0, total) if derivative else total
