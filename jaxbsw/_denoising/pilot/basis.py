"""Non-decimated bases on the sites, with details in units of their noise."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from ..._engine import (
    Array,
    box_filter,
    namespace,
    progress,
    pytree,
    release_memory,
    safe_divide,
    safe_sqrt,
    stacked,
    unstacked,
    window,
)
from ..._series.robust import robust_level
from ..._series.sites import Sites
from ..._series.transform import PilotTransform, design_pilot
from .rules import Details

Samples = Float[Array, "*batch sites"]
InEach = Float[Array, "*_batch orders sites"]


def level_count(size: int) -> int:
    """Leave four to eight coarse intervals. Ten levels remove 99.9% of the noise, and a limit keeps the work O(n)."""
    return min(max(size.bit_length() - 3, 1), 10)


@pytree
class Bases:
    """Transforms of several orders, and the standard deviations of their details.

    The details of all orders are one array. Each of their levels has `count` of them, and zeros after those.
    """

    transforms: tuple[PilotTransform, ...]
    deviations: Details
    count: Float[Array, "orders 1 1"]

    @staticmethod
    def of(sites: Sites, orders: Sequence[int], levels: int) -> "Bases":
        xp, transforms, squares = namespace(sites), {}, {}
        for order in sorted(set(orders), reverse=True):  # the one that needs the most memory comes first
            with progress.part(order / sum(set(orders))):
                transforms[order], found = design_pilot(sites, order, levels)
            squares[order] = window(found, 0, len(sites.positions) - 1)
            release_memory(len(sites.positions))
        # A short series in a padded batch leaves alone the levels that it would not have by itself.
        level = np.arange(levels)[:, None]
        deviations = safe_sqrt(xp.stack([squares[order] for order in orders])) * (
            (level == 0) | (8 * 2**level <= sites.last + 1)
        )
        count = sites.last - 1 + np.reshape(orders, (-1, 1, 1)) % 2
        return Bases(tuple(transforms[order] for order in orders), deviations, xp.asarray(count, deviations.dtype))

    @property
    def levels(self) -> int:
        return self.deviations.shape[-2]

    def finest(self, levels: int) -> "Bases":
        """Those that leave the details of all other levels alone. JAX keeps the shape, which it compiles once."""
        if namespace(self) is np:
            return dataclasses.replace(self, deviations=self.deviations[..., :levels, :])
        return dataclasses.replace(self, deviations=self.deviations * (np.arange(self.levels)[:, None] < levels))

    def under(self, profile: Samples | None, live: Bool[Array, " sites"]) -> "Bases":
        """For noise whose level changes slowly by the factors in `profile`, one for each site."""
        if profile is None:
            return self
        xp, size = namespace(profile, self), self.deviations.shape[-1]
        inside = xp.ones_like(profile) * live
        sums, means = xp.stack([profile**2 * inside, inside]), []
        for level in range(self.levels):
            # Average over a stretch as wide as the wavelets of the level.
            sums = box_filter(sums, [2**level])
            means.append(safe_divide(sums[0], sums[1]))
        factors = window(safe_sqrt(xp.stack(means, -2)), 1, size)
        return dataclasses.replace(self, deviations=self.deviations * factors[..., None, :, :])

    def level_by_level(self, details: Details) -> tuple["Bases", Details]:
        """For correlated noise, which is louder on the coarser levels: with each level's noise taken from its bulk."""
        louder = robust_level(namespace(details).abs(details), self.deviations > 0, 1)
        return dataclasses.replace(self, deviations=self.deviations * louder), details / louder

    def details(self, y: Samples) -> Details:
        """Standardised."""
        shape = self.deviations.shape[-3:]
        parts = [part[..., None, :] for transform in self.transforms for part in transform.details(y, self.levels)]
        found = stacked(parts, shape[-1])
        return found.reshape(*y.shape[:-1], *shape) * safe_divide(1, self.deviations)

    def curves(self, details: Details) -> InEach:
        """What these standardised details contribute to the samples."""
        stretches = [(0, transform.count) for transform in self.transforms for _ in range(self.levels)]
        rows = (details * self.deviations).reshape(*details.shape[:-3], len(stretches), 1, -1)
        parts = [part[..., 0, :] for part in unstacked(rows, [1] * len(stretches), stretches)]
        firsts = zip(self.transforms, range(0, len(parts), self.levels), strict=True)
        return namespace(parts).stack(
            [transform.curve(parts[first : first + self.levels]) for transform, first in firsts], -2
        )

    def leverage(self, slopes: Details, size: int) -> InEach:
        """Roughly how much each sample's estimate follows that sample, if the details' estimates have these slopes."""
        slopes = window(slopes * (self.deviations > 0), -1, size)
        total = 0 * slopes[..., 0, :]
        for level in reversed(range(self.levels)):
            # A level has half as many details as the next finer one, and each reaches twice as far.
            total = total + slopes[..., level, :]
            total = (box_filter(total, [2**level]) + total) / 8
        return total

    def risks(self, removed: InEach, slopes: Details, weights: Samples) -> Float[Array, "*batch orders"]:
        """Stein's unbiased estimate of the squared error, up to a constant that all bases share.

        A detail of level l (1 is the finest) is in one of every ``2 ** l`` decimated transforms, and in each
        its wavelet and its dual have the inner product 1.
        """
        share = (0.5 ** np.arange(1, self.levels + 1)[:, None]).astype(slopes.dtype)
        lost_freedom = ((1 - slopes) * (self.deviations > 0) * share).sum((-2, -1))
        return (weights[..., None, :] * removed**2).sum(-1) - 2 * lost_freedom
