"""Estimate a curve at increasing sites by shrinking its non-decimated transform, in one or several bases."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._algebra.arrays import divide, window
from .._algebra.backend import Array, namespace, pytree, static
from .._noise.sites import Sites
from .._transforms.thresholding import shrink
from .basis import Basis, Samples, level_count
from .method import Estimate, Method
from .rules import Shrunk, posterior, sure_threshold, universal_threshold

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

    bases: list[Basis]
    details: list[Array]
    fits: list[Shrunk]
    blend: Float[Array, "*batch orders"]
    values: Samples

    def noise_shares(self) -> list[Array]:
        """Those of a Wiener filter, with the estimate standing in for the signal."""
        return [1 / (1 + basis.details(self.values) ** 2) for basis in self.bases]

    def curve(self, details: Sequence[Array]) -> Samples:
        return _blended([basis.curve(part) for basis, part in zip(self.bases, details, strict=True)], self.blend)


def _blended(curves: Sequence[Samples], blend: Float[Array, "*batch orders"]) -> Samples:
    """A basis that has overflowed has no weight, and its NaN must not count."""
    xp = namespace(curves, blend)
    return xp.where(blend[..., None] == 0, 0, xp.stack(curves, -2) * blend[..., None]).sum(-2)


@pytree
class Shrinker:
    """Its series are scaled to noise of variance ``profile ** 2 / weights``. Noise of a known level has no profile."""

    bases: tuple[Basis, ...]
    weights: Float[Array, " sites"]
    method: Method = static()

    @staticmethod
    def of(sites: Sites, method: Method) -> "Shrinker":
        levels = min(level_count(len(sites.positions)), _FEATURE_LEVELS if method.rule == "bayes" else np.inf)
        return Shrinker(tuple(Basis.of(sites, order, int(levels)) for order in method.orders), sites.weights, method)

    def __call__(self, y: Samples, profile: Samples | None) -> Estimate:
        bases = [basis.finest(_PILOT_LEVELS) for basis in self.bases] if self.method.rule == "bayes" else self.bases
        xp, first = namespace(y, self), self._shrink(y, profile, bases)
        thresholds = [fit.threshold for fit in first.fits]
        if self.method.rule == "bayes":
            noise = [z * share for z, share in zip(first.details, first.noise_shares(), strict=True)]
        else:
            own = (self._threshold(z, basis.count) for z, basis in zip(first.details, first.bases, strict=True))
            thresholds = [value + xp.zeros_like(thresholds[0]) for value in own]
            noise = [z - shrink(z, at, self.method.shrink) for z, at in zip(first.details, thresholds, strict=True)]
        used = [at[..., 0] * (basis.deviations.max(-1) > 0) for at, basis in zip(thresholds, first.bases, strict=True)]
        return Estimate(y - first.curve(noise), window(xp.stack(used, -2), 0, level_count(y.shape[-1])), first.blend)

    def features(self, residual: Samples, profile: Samples | None) -> Features:
        """The same estimate without the coarse coefficients, which in a residual are noise."""
        first = self._shrink(residual, profile, self.bases)
        signal = [z * (1 - share) for z, share in zip(first.details, first.noise_shares(), strict=True)]
        size = residual.shape[-1]
        leverages = [basis.leverage(fit.slope, size) for basis, fit in zip(first.bases, first.fits, strict=True)]
        return Features(first.curve(signal), divide(_blended(leverages, first.blend), self._weights(profile)))

    def _weights(self, profile: Samples | None) -> Samples:
        return self.weights if profile is None else self.weights / profile**2

    def _shrink(self, y: Samples, profile: Samples | None, given: Sequence[Basis]) -> _Shrinkage:
        xp = namespace(y, self)
        bases, details, fits, noises, risks = [], [], [], [], []
        for basis in given:
            basis = basis.under(profile)
            z = basis.details(y)
            if self.method.correlated:
                basis, z = basis.level_by_level(z)
            fit = posterior(z, basis.count)
            bases.append(basis)
            details.append(z)
            fits.append(fit)
            noises.append(basis.curve(z * (1 - fit.gain)))
            risks.append(basis.risk(noises[-1], fit.slope, self._weights(profile)))
        risk = xp.nan_to_num(xp.stack(risks, -1), nan=np.inf)
        blend = xp.exp((risk.min(-1, keepdims=True) - risk) / _TEMPERATURE)
        blend = blend / blend.sum(-1, keepdims=True)
        return _Shrinkage(bases, details, fits, blend, y - _blended(noises, blend))

    def _threshold(self, details: Array, count: Array) -> Any:
        if self.method.rule == "sure":
            return sure_threshold(details, count, self.method.shrink)
        return universal_threshold(count) if self.method.threshold is None else self.method.threshold
