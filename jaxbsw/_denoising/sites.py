"""From points in any order, with ties and absentees, to increasing sites. This runs under `jit` too."""

import numpy as np

from .._algebra.backend import Array, divide, namespace, pytree, segment_sum


@pytree
class Sites:
    """The distinct `positions` up to index `last`, each with the sum of its points' `weights`.

    Point i belongs to site ``group[i]``, and makes up ``share[i]`` of its value.
    """

    positions: Array
    weights: Array
    last: Array
    group: Array
    share: Array

    @classmethod
    def of(cls, x: Array, weights: Array) -> "Sites":
        """Points of weight zero are left out. Traced sites keep the length of `x`, by repeating the last one."""
        xp = namespace(x, weights)
        counts = weights > 0
        keys = xp.where(counts, x, np.inf)
        ordered = xp.sort(keys)
        opens = xp.concatenate([np.array([True]), ordered[1:] > ordered[:-1]]) & (ordered < np.inf)
        last = xp.asarray(opens.sum() - 1)
        size = int(last) + 1 if xp is np else len(x)
        group = xp.where(counts, (xp.cumsum(opens) - 1)[xp.searchsorted(ordered, keys)], 0)
        totals = segment_sum(weights, group, size)
        share = divide(weights, totals[group])
        first_points = xp.searchsorted(xp.cumsum(opens), xp.minimum(np.arange(size), last) + 1)
        return cls(ordered[first_points], totals, last, group, share)

    def merge(self, y: Array) -> Array:
        """The weighted mean at each site."""
        return segment_sum(namespace(y, self).where(self.share > 0, y, 0) * self.share, self.group, len(self.positions))
