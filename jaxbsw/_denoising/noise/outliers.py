"""Single values that stick out: peaks to keep, or outliers to ignore. All is in units of the noise."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..._engine import Array, namespace, safe_sqrt, window
from ..._series.robust import ramp_down
from ..._series.sites import Sites
from .level import Rows

AtPoints = Float[Array, "series points"]

# A value becomes a peak as it passes beyond both neighbours by so much, if those differ by less than _CALM. It must
# pass the next two as well, by at most _LENIENCE less.
_PEAK, _CALM, _LENIENCE = (5.0, 9.0), (3.0, 6.0), 1.2
# A residual of this size has half its weight, and from twice that on it has none.
_DOUBTFUL = 3.2
# Below this share of its weight, a point is reported as an outlier. That is a residual near 4.
OUTLIER_WEIGHT = 0.2
_HALF_WINDOW = 3


def peaks(y: Rows, weights: Rows, sites: Sites) -> Rows:
    """The heights of peaks that are one site wide. They are added to the curve, and do not bend it around them."""
    xp, size, sharpness = namespace(y, weights), y.shape[-1], safe_sqrt(weights)
    far_left, left, right, far_right = (window(y, shift, size) for shift in (-2, -1, 1, 2))

    def beyond(one: Rows, other: Rows) -> Rows:
        return abs(y - xp.clip(y, xp.minimum(one, other), xp.maximum(one, other))) * sharpness

    # Three residuals that alternate would pass for a peak, if only the nearest neighbours were asked.
    excess = xp.minimum(beyond(left, right), beyond(far_left, far_right) + _LENIENCE)
    unrest = xp.maximum(xp.maximum(abs(far_left - left), abs(right - far_right)), abs(left - right)) * sharpness
    inside = (np.arange(size) >= 2) & (np.arange(size) <= sites.last - 2)
    alone = ramp_down(unrest / xp.maximum(excess / _PEAK[1], 1), _CALM)
    return inside * alone * (1 - ramp_down(excess, _PEAK)) * (y - (left + right) / 2)


def robustness_weight(squares: Array) -> Any:
    """The share of its weight that a point keeps, from its squared standardised residual."""
    ratio = namespace(squares).minimum(squares / _DOUBTFUL**2, 4)
    return ramp_down(ratio, (3, 4)) / (1 + ratio**3)


def initial_robustness(y: AtPoints, weights: AtPoints, sites: Sites) -> tuple[AtPoints, AtPoints]:
    """Before there is a fit: each point's robustness weight, and the median of its neighbours (Hampel's filter)."""
    xp, around = namespace(y, weights, sites), _neighbours(y, sites)
    median = xp.sort(around, axis=1)[:, _HALF_WINDOW]
    scatter = xp.sort(abs(around - median[:, None]), axis=1)[:, _HALF_WINDOW]
    return robustness_weight((y - median) ** 2 * weights / (1 + scatter**2 * weights)), median


def running_median(y: AtPoints, sites: Sites) -> AtPoints:
    return namespace(y, sites).sort(_neighbours(y, sites), axis=1)[:, _HALF_WINDOW]


def _neighbours(y: AtPoints, sites: Sites) -> Float[Array, "series window points"]:
    """In the order of x, mirrored at the ends."""
    xp = namespace(y, sites)
    last, rank = (sites.share > 0).sum() - 1, xp.argsort(sites.ranking)
    places = abs(rank + np.arange(-_HALF_WINDOW, _HALF_WINDOW + 1)[:, None])
    return y[:, sites.ranking[xp.clip(last - abs(last - places), 0, last)]]
