"""Estimate a curve at increasing sites by shrinking its non-decimated transform, in one or several bases."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._engine import Array, namespace, pytree, safe_divide, static, window
from ..._series.sites import Sites
from ..._transforms.thresholding import shrink
from .basis import Bases, InEach, Samples, level_count
from .method import Estimate, Method
from .rules import Details, Shrunk, posterior, sure_threshold, universal_threshold

# Each order's weight in a blend falls by a factor e for this much estimated risk, in units of the noise variance.
_TEMPERATURE = 8.0
# A pilot needs only the levels where jumps show, and shrinking more would bias it. Broad, weak features need more.
_PILOT_LEVELS, _FEATURE_LEVELS = 6, 8


class Features(NamedTuple):
    """What stands out of a series that is mostly noise, and the variance of that estimate."""

    values: Samples
    variance: Samples


class _Shrinkage(NamedTuple):
    """A series in each basis, the fit of empirical Bayes to it, each basis's weight, and the blended estimate."""

    bases: Bases
    details: Details
    fit: Shrunk
    blend: Float[Array, "*batch orders"]
    values: Samples

    def noise_shares(self) -> Details:
        """Those of a Wiener filter, with the estimate standing in for the signal."""
        return 1 / (1 + self.bases.details(self.values) ** 2)

    def curve(self, details: Details) -> Samples:
        return _blended(self.bases.curves(details), self.blend)


def _blended(curves: InEach, blend: Float[Array, "*batch orders"]) -> Samples:
    """A basis that has overflowed has no weight, and its NaN must not count."""
    return namespace(curves, blend).where(blend[..., None] == 0, 0, curves * blend[..., None]).sum(-2)


@pytree
class Shrinker:
    """Its series are scaled to noise of variance ``profile ** 2 / weights``. Noise of a known level has no profile."""

    bases: Bases
    weights: Float[Array, " sites"]
    method: Method = static()

    @staticmethod
    def of(sites: Sites, method: Method) -> "Shrinker":
        levels = min(level_count(len(sites.positions)), _FEATURE_LEVELS if method.rule == "bayes" else np.inf)
        return Shrinker(Bases.of(sites, method.orders, int(levels)), sites.weights, method)

    def __call__(self, y: Samples, profile: Samples | None) -> Estimate:
        bayes = self.method.rule == "bayes"
        first = self._shrink(y, profile, self.bases.finest(_PILOT_LEVELS) if bayes else self.bases)
        thresholds = first.fit.threshold
        if bayes:
            noise = first.details * first.noise_shares()
        else:
            thresholds = self._threshold(first.details) + namespace(y, self).zeros_like(thresholds)
            noise = first.details - shrink(first.details, thresholds, self.method.shrink)
        used = thresholds[..., 0] * (first.bases.deviations.max(-1) > 0)
        return Estimate(y - first.curve(noise), window(used, 0, level_count(y.shape[-1])), first.blend)

    def features(self, residual: Samples, profile: Samples | None) -> Features:
        """The same estimate without the coarse coefficients, which in a residual are noise."""
        first = self._shrink(residual, profile, self.bases)
        signal = first.curve(first.details * (1 - first.noise_shares()))
        leverage = _blended(first.bases.leverage(first.fit.slope, residual.shape[-1]), first.blend)
        return Features(signal, safe_divide(leverage, self._weights(profile)))

    def _weights(self, profile: Samples | None) -> Samples:
        return self.weights if profile is None else self.weights / profile**2

    def _shrink(self, y: Samples, profile: Samples | None, bases: Bases) -> _Shrinkage:
        xp, bases = namespace(y, self), bases.under(profile, self.weights > 0)
        details = bases.details(y)
        if self.method.correlated:
            bases, details = bases.level_by_level(details)
        fit = posterior(details, bases.count)
        noises = bases.curves(details * (1 - fit.gain))
        risks = xp.nan_to_num(bases.risks(noises, fit.slope, self._weights(profile)), nan=np.inf)
        blend = xp.exp((risks.min(-1, keepdims=True) - risks) / _TEMPERATURE)
        blend = blend / blend.sum(-1, keepdims=True)
        return _Shrinkage(bases, details, fit, blend, y - _blended(noises, blend))

    def _threshold(self, details: Details) -> Any:
        if self.method.rule == "sure":
            return sure_threshold(details, self.bases.count, self.method.shrink)
        return universal_threshold(self.bases.count) if self.method.threshold is None else self.method.threshold
