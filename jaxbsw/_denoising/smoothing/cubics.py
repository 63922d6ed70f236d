"""The fitted curve: a cubic between neighbouring sites, with its error band."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._engine import Array, namespace, safe_divide, safe_sqrt, window

Rows = Float[Array, "series sites"]

# In a gap, the curve may leave the range of its values at the sites by about this fraction of that range.
_LEEWAY = 0.15
# And the range nearby by this fraction of that. Nearby are so many sites, and those so many gaps away, to each side.
_LOCAL_LEEWAY, _SITES, _GAPS = 0.25, 4, (1, 2)
# Where the curve is flat, this fraction of the whole range keeps rounding from cutting its pieces.
_LEAST_LEEWAY = 1e-3


class Pieces(NamedTuple):
    """With t going from 0 to 1 over the gap after a site, the curve is

        value + rise t + leaving g(t) - arriving g(1 - t),    g(t) = t (1 - t / reach)^2 up to `reach`, and then 0.

    So `leaving` and `arriving` are what the slopes at the two ends add to the chord's. With `reach` 1 it is Hermite's
    cubic. A shorter one keeps the slopes but returns to the chord sooner, so that a long gap holds no wild swing.

    The rest are standard deviations: `error` at the site, what a `bend` and a `step` may add in the middle of the gap,
    and the `drift` for each unit of x beyond an end.
    """

    value: Any
    rise: Any
    leaving: Any
    arriving: Any
    reach: Any
    error: Any
    bend: Any
    step: Any
    drift: Any

    def with_peaks(self, heights: Rows) -> "Pieces":
        """Each peak falls to its neighbours as a cube, which is the quickest that a cubic can."""
        following = window(heights, 1, heights.shape[-1])
        return self._replace(
            value=self.value + heights,
            rise=self.rise + following - heights,
            leaving=self.leaving - 2 * heights - following,
            arriving=self.arriving + heights + 2 * following,
        )

    def with_bounded_overshoot(self, x: Float[Array, " sites"], last: Int[Array, ""]) -> "Pieces":
        """Slopes that hold over a short way, as between near-ties, must not carry the curve far across a long gap."""
        xp, index = namespace(self, x, last), np.arange(len(x))
        values = xp.where(index <= last, self.value, self.value[:, :1])
        low, high = values.min(-1, keepdims=True), values.max(-1, keepdims=True)
        multiples = np.array([[-k] for k in _GAPS] + [[k + 1] for k in _GAPS], x.dtype)
        far = xp.searchsorted(x, x + multiples * xp.diff(x, append=x[-1:]))
        nearby = values[:, xp.clip(xp.concatenate([far, index + np.arange(-_SITES, _SITES + 2)[:, None]]), 0, last)]
        leeway = _LOCAL_LEEWAY * (nearby.max(1) - nearby.min(1)) + _LEAST_LEEWAY * (high - low)
        floor = xp.maximum(low - _LEEWAY * (high - low), nearby.min(1) - leeway)
        ceiling = xp.minimum(high + _LEEWAY * (high - low), nearby.max(1) + leeway)

        def reach(start: Array, slope: Array, other: Array, rise: Array) -> Array:
            # g peaks at a third of its reach, at 4/27 of it. An equal swing from the other end makes that 1/4.
            swing = 4 / 27 * xp.abs(slope) + (1 / 4 - 4 / 27) * xp.clip(other * xp.sign(slope), 0, xp.abs(slope))
            swing = swing + xp.sign(slope) * rise / 3
            room = xp.where(slope > 0, ceiling - start, start - floor)
            return xp.where(swing > room, safe_divide(room, swing), 1)

        left = reach(self.value, self.leaving, -self.arriving, self.rise)
        right = reach(self.value + self.rise, -self.arriving, self.leaving, -self.rise)
        return self._replace(reach=xp.clip(xp.minimum(left, right), 1e-6, 1))


def shape_preserving(pieces: Pieces, values: Rows, gaps: Float[Array, " sites"]) -> Pieces:
    """Fritsch and Butland's cubic through `values`, as in SciPy's PCHIP. It stays between neighbouring values."""
    xp, size = namespace(values, gaps), len(gaps)
    rise = (window(values, 1, size) - values) * (gaps > 0)
    secants = safe_divide(rise, gaps)

    def one_sided(near: int, far: int) -> Array:
        near_secant, far_secant = window(secants, near, size), window(secants, far, size)
        share = safe_divide(window(gaps, near, size), window(gaps, near, size) + window(gaps, far, size))
        slope = near_secant + share * (near_secant - far_secant)
        return xp.clip(slope, xp.minimum(3 * near_secant, 0), xp.maximum(3 * near_secant, 0))

    before = window(secants, -1, size)
    share = (1 + safe_divide(gaps, gaps + window(gaps, -1, size))) / 3
    alike = xp.sign(before) * xp.sign(secants) > 0
    inner = before * safe_divide(secants, xp.where(alike, share * secants + (1 - share) * before, 0))
    slopes = xp.where(np.arange(size) == 0, one_sided(0, 1), xp.where(gaps == 0, one_sided(-1, -2), inner))
    return pieces._replace(
        value=values,
        rise=rise,
        leaving=slopes * gaps - rise,
        arriving=window(slopes, 1, size) * gaps - rise,
        error=safe_sqrt(pieces.error**2 + (values - pieces.value) ** 2),
    )


class Located(NamedTuple):
    """The pieces that hold some points, with the `error` at their far end, and how far `beyond` the sites those lie."""

    pieces: Pieces
    far_error: Any
    t: Any
    gap: Any
    beyond: Any


def locate(
    sites: Float[Array, "#series sites"],
    pieces: Float[Array, "series parts sites"],
    last: Int[Array, "#series 1"],
    x: Float[Array, "#series points"],
) -> Located:
    """`sites` increase up to index `last`, and repeat the final one after that."""
    xp = namespace(sites, pieces, last, x)
    if xp is not np:
        found = xp.vectorize(lambda grid, points: xp.searchsorted(grid, points, "right"), signature="(n),(m)->(m)")(
            sites, x
        )
    else:
        found = np.stack([np.searchsorted(grid, x[i % len(x)], "right") for i, grid in enumerate(sites)])
    left = xp.clip(found - 1, 0, last - 1)
    start, end = (xp.take_along_axis(sites, index, -1) for index in (left, left + 1))
    gap = xp.where(end > start, end - start, 1)  # float32 may have merged two sites
    inside = xp.where(x < start, start, xp.where(x > end, end, x))
    own = xp.moveaxis(xp.take_along_axis(pieces, left[:, None], -1), 1, 0)
    far = Pieces(*xp.moveaxis(xp.take_along_axis(pieces, left[:, None] + 1, -1), 1, 0))
    found = Pieces(*own)._replace(drift=xp.where(x > end, far.drift, Pieces(*own).drift))
    return Located(found, far.error, (inside - start) / gap, gap, abs(x - inside))


def evaluate(at: Located, derivative: int = 0) -> Float[Array, "series points"]:
    """Beyond the sites, the curve keeps its end values."""
    xp, p, t = namespace(at), at.pieces, at.t

    def bump(t: Array, on: Array) -> Array:
        powers = 0, 1, -2 / p.reach, 1 / p.reach**2
        terms = (math.perm(k, derivative) * powers[k] * t ** (k - derivative) for k in range(max(derivative, 1), 4))
        return xp.where(on, sum(terms), 0)

    chord = (p.value + p.rise * t, p.rise + 0 * t, 0 * t)[min(derivative, 2)]
    total = chord + p.leaving * bump(t, (t < p.reach) | (p.reach == 1))
    total = total - (-1) ** derivative * p.arriving * bump(1 - t, 1 - t <= p.reach)
    for _ in range(min(derivative, 4)):
        total = total / at.gap
    return xp.where(at.beyond > 0, 0, total) if derivative else total


def deviation(at: Located) -> Float[Array, "series points"]:
    """The standard deviation of the curve's error. Beyond the sites it grows, by up to a thousand times."""
    xp, p, middle = namespace(at), at.pieces, 4 * at.t * (1 - at.t)
    own = p.error + (at.far_error - p.error) * at.t
    outside = xp.minimum(p.drift * xp.minimum(at.beyond, np.finfo(own.dtype).max ** 0.5), 1000 * own)
    parts = xp.stack([own, p.bend * middle, p.step * safe_sqrt(middle), outside])
    largest = parts.max(0)
    return largest * safe_sqrt((safe_divide(parts, largest) ** 2).sum(0))
