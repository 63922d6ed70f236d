"""Estimate a curve at increasing sites by shrinking its non-decimated transform, in one or several bases."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._algebra.arrays import window
from .._algebra.backend import Array, namespace, pytree, static
from .._noise.sites import Sites
from .._transforms.thresholding import shrink
from .basis import Basis, Samples, level_count
from .method import Estimate, Method
from .rules import posterior, sure_threshold, universal_threshold

# Each order's weight in a blend falls by a factor e for this much estimated risk, in units of the noise variance.
_TEMPERATURE = 8.0
# As a pilot for the spline, the wavelets need only the fine levels, where jumps and peaks show.
_PILOT_LEVELS = 6


@pytree
class Shrinker:
    bases: tuple[Basis, ...]
    weights: Float[Array, " sites"]
    method: Method = static()

    @staticmethod
    def of(sites: Sites, method: Method) -> "Shrinker":
        levels = min(level_count(len(sites.positions)), _PILOT_LEVELS if method.rule == "bayes" else np.inf)
        return Shrinker(tuple(Basis.of(sites, order, int(levels)) for order in method.orders), sites.weights, method)

    def __call__(self, y: Samples, profile: Samples | None) -> Estimate:
        """`y` is scaled to noise of variance ``profile ** 2 / weights``. Noise of a known level has no `profile`."""
        xp = namespace(y, self)
        bases = [basis.under(profile) for basis in self.bases]
        weights = self.weights
        if profile is not None:
            weights = weights / profile**2
        details = [basis.details(y) for basis in bases]
        fits, noises, risks = [], [], []
        for basis, z in zip(bases, details, strict=True):
            fits.append(posterior(z, basis.count))
            noises.append(basis.curve(z * (1 - fits[-1].gain)))
            risks.append(basis.risk(noises[-1], fits[-1].slope, weights))
        risk = xp.nan_to_num(xp.stack(risks, -1), nan=np.inf)
        blend = xp.exp((risk.min(-1, keepdims=True) - risk) / _TEMPERATURE)
        blend = blend / blend.sum(-1, keepdims=True)

        def without(curves: list[Array]) -> Array:
            return y - xp.where(blend[..., None] == 0, 0, xp.stack(curves, -2) * blend[..., None]).sum(-2)

        pilot, noises, thresholds = without(noises), [], []
        for basis, z, fit in zip(bases, details, fits, strict=True):
            if self.method.rule == "bayes":
                # A Wiener filter, with the first estimate standing in for the signal.
                noise, value = z / (1 + basis.details(pilot) ** 2), fit.threshold
            else:
                value = self._threshold(z, basis.count) + xp.zeros_like(fit.threshold)
                noise = z - shrink(z, value, self.method.shrink)
            noises.append(basis.curve(noise))
            thresholds.append(value[..., 0] * (basis.deviations.max(-1) > 0))
        return Estimate(without(noises), window(xp.stack(thresholds, -2), 0, level_count(y.shape[-1])), blend)

    def _threshold(self, details: Array, count: Array) -> Any:
        if self.method.rule == "sure":
            return sure_threshold(details, count, self.method.shrink)
        return universal_threshold(count) if self.method.threshold is None else self.method.threshold
