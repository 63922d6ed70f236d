"""Non-decimated bases on the sites, with details in units of their noise."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._algebra.arrays import divide, root, window
from .._algebra.backend import Array, namespace, pytree
from .._algebra.band import Band
from .._algebra.rows import spread, stacked, unstacked
from .._design.construct import Options, construct
from .._noise.level import robust_level
from .._noise.sites import Sites
from .._variance.propagation import noise_of, variances
from .._wavelet.transform import Transform
from .._wavelet.wavelet import Wavelet
from .rules import Details

Samples = Float[Array, "*batch sites"]
InEach = Float[Array, "*_batch orders sites"]


def level_count(size: int) -> int:
    """Leave four to eight coarse intervals. Ten levels remove 99.9% of the noise, and a limit keeps the work O(n)."""
    return min(max(size.bit_length() - 3, 1), 10)


def design_on(sites: Sites, order: int, levels: int, **options: Any) -> Wavelet:
    """A wavelet for the samples at these sites. `options` are the other fields of `Options`."""
    padded = namespace(sites) is not np
    settled = Options(order, levels, measure="samples", padded=padded, prefilter="local", **options)
    return construct(sites.positions, sites.last, Band.diagonal_of(divide(1, sites.weights)), settled)


def _basis(sites: Sites, order: int, levels: int) -> tuple[Transform, Float[Array, "levels knots"]]:
    """The transform, and the variances of its details, finest first."""
    # Wider updates cost several times as much, and averaging over the phases leaves them little to gain.
    if order <= 2:
        options = {"bandwidth": order, "moments": order, "update": "moments", "family": "bspline"}
    else:
        options = {"bandwidth": 2, "moments": 1, "update": "min_norm", "family": "interpolating"}
    w = design_on(sites, order, levels, decimated=False, **options)
    _, *details = w.transform.layout.listed(*variances(noise_of(w), w.per_level))
    return w.transform, window(namespace(sites).stack(details[::-1]), 0, w.size - 1)


@pytree
class Bases:
    """Non-decimated transforms whose finest coefficients are the samples, and their details' standard deviations.

    Order 1 is the weighted Haar basis and order 2 the linear B-splines. Order 4 is Deslauriers-Dubuc: unlike
    cubic B-splines it needs no prefilter, which would blur jumps, and its details stay nearly independent on bursts.
    The details of all orders are one array. Each of their levels has `count` of them, and zeros after those.
    """

    transforms: tuple[Transform, ...]
    deviations: Details
    count: Float[Array, "orders 1 1"]

    @staticmethod
    def of(sites: Sites, orders: Sequence[int], levels: int) -> "Bases":
        xp = namespace(sites)
        transforms, squares = zip(*(_basis(sites, order, levels) for order in orders), strict=True)
        # A short series in a padded batch leaves alone the levels that it would not have by itself.
        level = np.arange(levels)[:, None]
        deviations = root(xp.stack(squares)) * ((level == 0) | (8 * 2**level <= sites.last + 1))
        count = sites.last - 1 + np.reshape(orders, (-1, 1, 1)) % 2
        return Bases(transforms, deviations, xp.asarray(count, deviations.dtype))

    @property
    def levels(self) -> int:
        return self.deviations.shape[-2]

    def finest(self, levels: int) -> "Bases":
        """Those that leave the details of all other levels alone. JAX keeps the shape, which it compiles once."""
        if namespace(self) is np:
            return dataclasses.replace(self, deviations=self.deviations[..., :levels, :])
        return dataclasses.replace(self, deviations=self.deviations * (np.arange(self.levels)[:, None] < levels))

    def under(self, profile: Samples | None) -> "Bases":
        """For noise whose level changes slowly by the factors in `profile`, one for each site."""
        if profile is None:
            return self
        xp, size = namespace(profile, self), self.deviations.shape[-1]
        inside = self.transforms[0].mask(xp.ones_like(profile))
        sums, means = xp.stack([profile**2 * inside, inside]), []
        for level in range(self.levels):
            # Average over a stretch as wide as the wavelets of the level.
            sums = spread(sums, [2**level])
            means.append(divide(sums[0], sums[1]))
        factors = window(root(xp.stack(means, -2)), 1, size)
        return dataclasses.replace(self, deviations=self.deviations * factors[..., None, :, :])

    def level_by_level(self, details: Details) -> tuple["Bases", Details]:
        """For correlated noise, which is louder on the coarser levels: with each level's noise taken from its bulk."""
        louder = robust_level(namespace(details).abs(details), self.deviations > 0, 1)
        return dataclasses.replace(self, deviations=self.deviations * louder), details / louder

    def details(self, y: Samples) -> Details:
        """Standardised."""
        shape = self.deviations.shape[-3:]
        parts = [part[..., None, :] for own in self.transforms for part in own.details(y, self.levels)]
        return stacked(parts, shape[-1]).reshape(*y.shape[:-1], *shape) * divide(1, self.deviations)

    def curves(self, details: Details) -> InEach:
        """What these standardised details contribute to the samples."""
        scaled = details * self.deviations
        stretches = [(0, own.sizes[1]) for own in self.transforms for _ in range(self.levels)]
        rows = scaled.reshape(*scaled.shape[:-3], len(stretches), 1, -1)
        parts, curves = iter(unstacked(rows, [1] * len(stretches), stretches)), []
        for own in self.transforms:
            used = [next(parts)[..., 0, :] for _ in range(self.levels)]
            curves.append(own.reconstruct([None] * (1 + own.layout.levels - self.levels) + [*reversed(used), None]))
        return namespace(curves).stack(curves, -2)

    def leverage(self, slopes: Details, size: int) -> InEach:
        """Roughly how much each sample's estimate follows that sample, if the details' estimates have these slopes."""
        slopes = window(slopes * (self.deviations > 0), -1, size)
        total = 0 * slopes[..., 0, :]
        for level in reversed(range(self.levels)):
            # A level has half as many details as the next finer one, and spreads each twice as far.
            total = total + slopes[..., level, :]
            total = (spread(total, [2**level]) + total) / 8
        return total

    def risks(self, removed: InEach, slopes: Details, weights: Samples) -> Float[Array, "*batch orders"]:
        """Stein's unbiased estimate of the squared error, up to a constant that all bases share.

        A detail of level l (1 is the finest) is in one of every ``2 ** l`` decimated transforms, and in each
        its wavelet and its dual have the inner product 1.
        """
        share = (0.5 ** np.arange(1, self.levels + 1)[:, None]).astype(slopes.dtype)
        lost_freedom = ((1 - slopes) * (self.deviations > 0) * share).sum((-2, -1))
        return (weights[..., None, :] * removed**2).sum(-1) - 2 * lost_freedom
