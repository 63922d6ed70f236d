"""One non-decimated basis on the sites, with details in units of their noise."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from .._algebra.arrays import divide, root, window
from .._algebra.backend import Array, namespace, pytree
from .._algebra.band import Band
from .._algebra.rows import spread, unstacked
from .._design.construct import Options, construct
from .._noise.level import robust_level
from .._noise.sites import Sites
from .._variance.propagation import noise_of, variances
from .._wavelet.transform import Transform
from .._wavelet.wavelet import Wavelet
from .rules import Details

Samples = Float[Array, "*batch sites"]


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
        # All orders get one length, since XLA compiles a loop once for all arrays of one shape.
        deviations = root(window(xp.stack(details[::-1]), 0, w.size - 1))
        # A short series in a padded batch leaves alone the levels that it would not have by itself.
        level = np.arange(w.levels)[:, None]
        used = (level == 0) | (8 * 2**level <= sites.last + 1)
        return Basis(transform, deviations * used, xp.asarray(sites.last - 1 + order % 2, deviations.dtype))

    def finest(self, levels: int) -> "Basis":
        """One that leaves the details of all other levels alone."""
        used = np.arange(self.deviations.shape[-2])[:, None] < levels
        return dataclasses.replace(self, deviations=self.deviations * used)

    def under(self, profile: Samples | None) -> "Basis":
        """For noise whose level changes slowly by the factors in `profile`, one for each site."""
        if profile is None:
            return self
        xp, size = namespace(profile, self), self.deviations.shape[-1]
        inside = self.transform.mask(xp.ones_like(profile))
        sums, factors = xp.stack([profile**2 * inside, inside]), []
        for level in range(self.deviations.shape[-2]):
            # Average over a stretch as wide as the wavelets of the level.
            sums = spread(sums, [2**level])
            factors.append(window(root(divide(sums[0], sums[1])), 1, size))
        return dataclasses.replace(self, deviations=self.deviations * xp.stack(factors, -2))

    def level_by_level(self, details: Details) -> tuple["Basis", Details]:
        """For correlated noise, which is louder on the coarser levels: with each level's noise taken from its bulk."""
        louder = robust_level(namespace(details).abs(details), self.deviations > 0, 1)
        return dataclasses.replace(self, deviations=self.deviations * louder), details / louder

    def details(self, y: Samples) -> Details:
        """Standardised."""
        parts = self.transform.details(y)
        return window(namespace(parts).stack(parts, axis=-2), 0, self.deviations.shape[-1]) * divide(1, self.deviations)

    def curve(self, details: Details) -> Samples:
        """What these standardised details contribute to the samples."""
        count, stretch = details.shape[-2], (0, self.transform.sizes[1])
        levels = unstacked((details * self.deviations)[..., None, :], [1] * count, [stretch] * count)
        return self.transform.reconstruct([None, *(level[..., 0, :] for level in reversed(levels)), None])

    def leverage(self, slopes: Details, size: int) -> Samples:
        """Roughly how much each sample's estimate follows that sample, if the details' estimates have these slopes."""
        slopes = window(slopes * (self.deviations > 0), -1, size)
        total = 0 * slopes[..., 0, :]
        for level in reversed(range(slopes.shape[-2])):
            # A level has half as many details as the next finer one, and spreads each twice as far.
            total = total + slopes[..., level, :]
            total = (window(total, -(2**level), size) + 2 * total + window(total, 2**level, size)) / 8
        return total

    def risk(self, removed: Array, slopes: Array, weights: Array) -> Array:
        """Stein's unbiased estimate of the squared error, up to a constant that all bases share.

        A detail of level l (1 is the finest) is in one of every ``2 ** l`` decimated transforms, and in each
        its wavelet and its dual have the inner product 1.
        """
        share = (0.5 ** np.arange(1, slopes.shape[-2] + 1)[:, None]).astype(slopes.dtype)
        lost_freedom = ((1 - slopes) * (self.deviations > 0) * share).sum((-2, -1))
        return (weights * self.transform.mask(removed) ** 2).sum(-1) - 2 * lost_freedom
