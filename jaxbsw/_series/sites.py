"""From points in any order, with ties and absentees, to increasing sites. This runs under `jit` too."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from .._engine import Array, Scalar, namespace, pytree, safe_divide, segment_sum, stop_gradient, window
from .._inputs.periods import folded_into

# Positions tie if they differ by so many roundings, but not by more than this share of the mean gap.
_ROUNDINGS, _MOST_SLACK = 4, 0.1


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
    def of(x: Float[Array, " points"], weights: Float[Array, " points"], slack: Float[Array, " points"]) -> "Sites":
        """Points of weight zero are left out.

        Traced sites keep the length of `x`, by repeating the last one.
        """
        xp = namespace(x, weights)
        counts = weights > 0
        ranking, opens = in_order(x, counts, slack)
        ordered = xp.where(counts, x, np.inf)[ranking]
        last, numbers = xp.asarray(opens.sum() - 1), xp.cumsum(opens) - 1
        size = int(last) + 1 if xp is np else len(x)
        group = xp.where(counts, numbers[xp.argsort(ranking)], 0)
        totals = segment_sum(weights, group, size)
        first_points = xp.searchsorted(numbers, xp.minimum(np.arange(size), last))
        return Sites(ordered[first_points], totals, last, group, safe_divide(weights, totals[group]), ranking)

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

    def repeated(self, values: Float[Array, "*batch sites"]) -> Float[Array, "*batch sites"]:
        """With the copies of periodic sites equal to their sources."""
        return values if self.source is None else values[..., self.source]

    def merge(self, y: Float[Array, "*batch points"]) -> Float[Array, "*batch sites"]:
        """The weighted mean at each site."""
        sums = segment_sum(namespace(y, self).where(self.share > 0, y, 0) * self.share, self.group, len(self.positions))
        return sums if self.source is None else sums[..., self.source] * self.live


def in_order(
    x: Float[Array, "*batch points"], counts: Bool[Array, "*batch points"], slack: Float[Array, "*batch points"]
) -> tuple[Int[Array, "*batch points"], Bool[Array, "*batch points"]]:
    """The order of the points, with those that do not count last, and which of them in that order open a site.

    One that lies within the `slack` of the point before it ties with that.
    """
    xp = namespace(x, counts, slack)
    keys = xp.where(counts, x, np.inf)
    ranking = xp.argsort(keys, axis=-1, stable=True)
    ordered, reach = (xp.take_along_axis(part, ranking, -1) for part in (keys, keys + slack))
    is_first = np.arange(x.shape[-1]) == 0
    return ranking, (is_first | (ordered > window(reach, -1, x.shape[-1]))) & (ordered < np.inf)


def phases(
    x: Float[Array, "*batch points"], counts: Bool[Array, "*batch points"], period: Scalar | None
) -> tuple[Float[Array, "*batch points"], Float[Array, "*batch points"]]:
    """`x`, folded if there is a period, and the slack that rounding has left in each point that `counts`."""
    xp = namespace(x, counts, period)
    first = stop_gradient(xp.where(counts, x, np.inf).min(-1, keepdims=True))
    sizes = stop_gradient(xp.where(counts, abs(x), 0))
    span = xp.where(counts, x - first, 0).max(-1, keepdims=True)
    if period is not None:
        sizes, span = xp.zeros_like(x) + sizes.max(-1, keepdims=True) + period, xp.minimum(span, period)
    mean_gap = span / xp.maximum(counts.sum(-1, keepdims=True), 1).astype(x.dtype)
    slack = stop_gradient(xp.minimum(_ROUNDINGS * float(np.finfo(x.dtype).eps) * sizes, _MOST_SLACK * mean_gap))
    return x if period is None else folded_into(x, first - slack, period), slack
