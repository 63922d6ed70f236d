"""From points in any order, with ties and absentees, to increasing sites. This runs under `jit` too."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from .._algebra.arrays import divide, segment_sum
from .._algebra.backend import Array, Scalar, namespace, pytree


@pytree
class Sites:
    """The distinct `positions` up to index `last`, each with the sum of its points' `weights`.

    Point i belongs to site ``group[i]``, and makes up ``share[i]`` of its value. `ranking` sorts the points, with
    those that do not count at the end. Periodic sites go on for half a period to either side: site j is then a copy
    of site ``source[j]``, and the period itself begins at ``last // 4``.
    """

    positions: Float[Array, " sites"]
    weights: Float[Array, " sites"]
    last: Int[Array, ""]
    group: Int[Array, " points"]
    share: Float[Array, " points"]
    ranking: Int[Array, " points"]
    source: Int[Array, " sites"] | None = None

    @staticmethod
    def of(x: Float[Array, " points"], weights: Float[Array, " points"]) -> "Sites":
        """Points of weight zero are left out. Traced sites keep the length of `x`, by repeating the last one."""
        xp = namespace(x, weights)
        counts = weights > 0
        keys = xp.where(counts, x, np.inf)
        ranking = xp.argsort(keys, stable=True)
        ordered = keys[ranking]
        opens = xp.concatenate([np.array([True]), ordered[1:] > ordered[:-1]]) & (ordered < np.inf)
        last, numbers = xp.asarray(opens.sum() - 1), xp.cumsum(opens) - 1
        size = int(last) + 1 if xp is np else len(x)
        group = xp.where(counts, numbers[xp.argsort(ranking)], 0)
        totals = segment_sum(weights, group, size)
        first_points = xp.searchsorted(numbers, xp.minimum(np.arange(size), last))
        return Sites(ordered[first_points], totals, last, group, divide(weights, totals[group]), ranking)

    def wrapped(self, period: Scalar) -> "Sites":
        """For sites that lie within one period."""
        xp, count = namespace(self, period), self.last + 1
        index = np.arange(2 * len(self.positions) + 1)
        turns, own = xp.divmod(xp.minimum(index, 2 * count) - count // 2, count)
        return dataclasses.replace(
            self,
            positions=xp.asarray(self.positions)[own] + turns.astype(self.positions.dtype) * period,
            weights=xp.asarray(self.weights)[own] * (index <= 2 * count),
            last=xp.asarray(2 * count),
            group=self.group + count // 2,
            source=own + count // 2,
        )

    @property
    def live(self) -> Float[Array, " sites"]:
        """1 for sites and 0 for padding."""
        return (np.arange(len(self.positions)) <= self.last).astype(self.positions.dtype)

    def merge(self, y: Float[Array, "*batch points"]) -> Float[Array, "*batch sites"]:
        """The weighted mean at each site."""
        sums = segment_sum(namespace(y, self).where(self.share > 0, y, 0) * self.share, self.group, len(self.positions))
        return sums if self.source is None else sums[..., self.source] * self.live


def folded_into(x: Float[Array, "..."], start: Scalar, period: Scalar) -> Float[Array, "..."]:
    """The same phases, in the period that begins at `start`."""
    return x - namespace(x, start, period).floor((x - start) / period) * period
