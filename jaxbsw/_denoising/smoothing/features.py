"""Put back the features that the spline has smoothed away, where the wavelets find them in its residual.

The spline starts from one process variance for the whole series. If its features are few and weak, that is a straight
line, and no round of learning leaves it.
"""

from typing import Any

from ..._engine import Array, namespace, safe_divide, safe_sqrt, window
from ..._series.robust import box_sum, ramp_down, robust_level
from ..._series.sites import Sites
from ..noise.level import Rows
from ..pilot.shrinker import Features
from .cubics import Pieces, shape_preserving

# Features count as their energy passes these, in noise variances.
_EVIDENT = (12.0, 30.0)
# Each counts as the energy that is shared within so many sites passes these.
_NEAR, _LOCAL = 243, (1.0, 6.0)
# As differences grow by these factors from one gap to two, shared energy counts for up to so much less.
_GROWTH, _DISCOUNT = (1.05, 1.15), 2.0
# Beyond so many sites, features that are not shared need this much more energy for each.
_SHORT, _UNSHARED = 64, 1.5


def with_features(pieces: Pieces, found: Features, residual: Rows, weights: Rows, gaps: Array, sites: Sites) -> Pieces:
    """`weights` are the inverse variances of the noise in `residual`."""
    credibility = _credibility(found.values * safe_sqrt(weights), residual * safe_sqrt(weights), sites)
    values, variance = (sites.repeated(part) * sites.live for part in found)
    added = shape_preserving(pieces, credibility * values, gaps)
    # A weak feature may be shrunk by more than its height, or left out in doubt. No estimate is worse than the data.
    bias = namespace(values).minimum(box_sum(values**2, 3), safe_divide(1, weights)) + ((1 - credibility) * values) ** 2
    return pieces._replace(
        value=pieces.value + added.value,
        rise=pieces.rise + added.rise,
        leaving=pieces.leaving + added.leaving,
        arriving=pieces.arriving + added.arriving,
        error=safe_sqrt(pieces.error**2 + credibility * abs(variance) + bias),
    )


def _credibility(features: Rows, residual: Rows, sites: Sites) -> Any:
    """From 0 to 1 for each site. Both arrays are in units of the noise.

    Heavy tails, rounding and a changing level also give noise that stands out, but only a signal shows in both of two
    neighbours. On a short series the two cannot be told apart, so there any large energy counts.
    """
    xp, size, count = namespace(features, residual), residual.shape[-1], sites.live.sum()
    products = features * window(features, 1, size)
    # Correlated noise is shared too. It shows in the bulk of the residual, as differences that grow with the distance.
    distances = [(window(residual, lag, size) - residual, window(sites.live, lag, size) > 0) for lag in (1, 2)]
    near, far = (robust_level(xp.abs(differences), inside, 0) for differences, inside in distances)
    shared = products.sum(-1, keepdims=True) / (1 + _DISCOUNT * (1 - ramp_down(safe_divide(far, near), _GROWTH)))
    dominant = (features**2).sum(-1, keepdims=True) - _UNSHARED * xp.maximum(count - _SHORT, 0)
    # A true feature in one place is no evidence for faint ones far from it.
    here = 1 - ramp_down(sites.repeated(box_sum(products, _NEAR)), _LOCAL)
    return xp.maximum(here * (1 - ramp_down(shared, _EVIDENT)), 1 - ramp_down(dominant, _EVIDENT))
