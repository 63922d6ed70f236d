"""Estimate a curve at increasing sites by shrinking its non-decimated transform, in one or several bases."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._algebra.arrays import divide, root, window
from .._algebra.backend import Array, namespace, pytree, static
from .._algebra.band import Band
from .._design.construct import Options, construct
from .._transforms.thresholding import shrink
from .._variance.propagation import noise_of, variances
from .._wavelet.transform import Transform
from .._wavelet.wavelet import Wavelet
from .shrinkage import Details, posterior, sure_threshold, universal_threshold
from .sites import Sites

Samples = Float[Array, "*batch sites"]

# Each order's weight in a blend falls by a factor e for this much estimated risk, in units of the noise variance.
_TEMPERATURE = 8.0
# As a pilot for the spline, the wavelets need only the fine levels, where jumps and peaks show.
_PILOT_LEVELS = 6


@dataclasses.dataclass(frozen=True)
class Method:
    """The options of `denoise`, checked."""

    orders: tuple[int, ...]
    rule: str
    shrink: str
    threshold: float | None
    robust: bool
    correlated: bool
    balance: bool


class Estimate(NamedTuple):
    values: Float[Array, "series sites"]
    thresholds: Float[Array, "series orders levels"]
    blend: Float[Array, "series orders"]


def level_count(size: int) -> int:
    """Leave four to eight coarse intervals. Ten levels remove 99.9% of the noise, and a limit keeps the work O(n)."""
    return min(max(size.bit_length() - 3, 1), 10)


def design_on(sites: Sites, order: int, levels: int, **options: Any) -> Wavelet:
    """A wavelet for the samples at these sites. `options` are the other fields of `Options`."""
    padded = namespace(sites) is not np
    settled = Options(order, levels, measure="samples", padded=padded, prefilter="local", **options)
    return construct(sites.positions, sites.last, Band.diagonal_of(divide(1, sites.weights)), settled)


@pytree
class Basis:
    """A non-decimated transform whose finest coefficients are the samples, and its details' standard deviations.

    Order 1 is the weighted Haar basis and order 2 the linear B-splines. Order 4 is Deslauriers-Dubuc: unlike
    cubic B-splines it needs no prefilter, which would blur jumps, and its details stay nearly independent on bursts.
    """

    transform: Transform
    deviations: Details
    count: Float[Array, ""]

    @staticmethod
    def of(sites: Sites, order: int, levels: int) -> "Basis":
        xp = namespace(sites)
        # Wider updates cost several times as much, and averaging over the phases leaves them little to gain.
        if order <= 2:
            options = {"bandwidth": order, "moments": order, "update": "moments", "family": "bspline"}
        else:
            options = {"bandwidth": 2, "moments": 1, "update": "min_norm", "family": "interpolating"}
        w = design_on(sites, order, levels, decimated=False, **options)
        transform = w.transform
        _, *details = transform.layout.listed(*variances(noise_of(w), w.per_level))
        deviations = root(xp.stack(details[::-1]))
        # A short series in a padded batch leaves alone the levels that it would not have by itself.
        level = np.arange(w.levels)[:, None]
        used = (level == 0) | (8 * 2**level <= sites.last + 1)
        return Basis(transform, deviations * used, xp.asarray(sites.last - 1 + order % 2, deviations.dtype))

    def under(self, profile: Samples | None) -> "Basis":
        """For noise whose level changes slowly by the factors in `profile`, one for each site."""
        if profile is None:
            return self
        xp, size = namespace(profile, self), self.deviations.shape[-1]
        inside = self.transform.mask(xp.ones_like(profile))
        sums, factors = xp.stack([profile**2 * inside, inside]), []
        for level in range(self.deviations.shape[-2]):
            # Average over a stretch as wide as the wavelets of the level.
            sums = sums + window(sums, -(2**level), sums.shape[-1]) + window(sums, 2**level, sums.shape[-1])
            factors.append(window(root(divide(sums[0], sums[1])), 1, size))
        return dataclasses.replace(self, deviations=self.deviations * xp.stack(factors, -2))

    def details(self, y: Samples) -> Details:
        """Standardised."""
        parts = self.transform.details(y)
        return namespace(parts).stack(parts, axis=-2) * divide(1, self.deviations)

    def curve(self, details: Details) -> Samples:
        """What these standardised details contribute to the samples."""
        scaled = details * self.deviations
        levels = [scaled[..., level, :] for level in reversed(range(scaled.shape[-2]))]
        return self.transform.reconstruct([None, *levels, None])

    def risk(self, removed: Array, slopes: Array, weights: Array) -> Array:
        """Stein's unbiased estimate of the squared error, up to a constant that all bases share.

        A detail of level l (1 is the finest) is in one of every ``2 ** l`` decimated transforms, and in each
        its wavelet and its dual have the inner product 1.
        """
        share = (0.5 ** np.arange(1, slopes.shape[-2] + 1)[:, None]).astype(slopes.dtype)
        lost_freedom = ((1 - slopes) * (self.deviations > 0) * share).sum((-2, -1))
        return (weights * self.transform.mask(removed) ** 2).sum(-1) - 2 * lost_freedom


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
