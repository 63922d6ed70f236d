"""The noise in a series, from ties and from differences of neighbouring samples: its level, and how that changes."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._engine import Array, Band, namespace, safe_divide, safe_sqrt, stop_gradient, window
from ..._series.robust import RAMP, box_sum, ramp_down, reweighted, robust_level
from ..._series.sites import Sites
from ..._series.ties import Ties

Rows = Float[Array, "series sites"]
Each = Float[Array, "series 1"]

# The square of the mean of the root of |N(0, 1)|.
_ROOT_MEAN = 0.676
# A local level looks at this many differences, and is at least this fraction of the overall level.
_NEIGHBOURS, _QUIETEST = 27, 0.1
# Local levels are noisy and hold some signal, so only this share of their logarithm is taken.
_SHRINKAGE = 0.7


class Noise(NamedTuple):
    """At weight 1, the noise has the standard deviation `level` times `profile`.

    Rounding of the values accounts for `floor` of it. `replicates` counts the degrees of freedom within ties.
    """

    level: Each
    profile: Rows
    floor: Each
    replicates: Each

    @property
    def loudest(self) -> Rows:
        """The profile, with its loud stretches not shrunk."""
        return namespace(self.profile).maximum(self.profile, self.profile ** (1 / _SHRINKAGE))


def differences(sites: Sites, order: int) -> Band:
    """Divided differences around each site, which white noise gives variance 1. Those without room are zero."""
    xp, size, half = namespace(sites), len(sites.positions), order // 2
    nodes = xp.stack([window(sites.positions, j - half, size) for j in range(order + 1)])
    gaps = safe_divide(nodes[:, None] - nodes, nodes[-1] - nodes[0]) + np.eye(order + 1, dtype=nodes.dtype)[..., None]
    inside = (np.arange(size) >= half) & (np.arange(size) + half <= sites.last)
    stencil = safe_divide(inside, math.prod(gaps[:, j] for j in range(order + 1)))
    band = Band(safe_divide(stencil, stop_gradient(abs(stencil).max(0))), -half)
    return band.scale_rows(
        safe_divide(1, safe_sqrt((band.values**2 * band.neighbours(safe_divide(1, sites.weights))).sum(0)))
    )


def estimate_noise(y: Float[Array, "series points"], sites: Sites, stencils: tuple[Band, Band]) -> Noise:
    """Second differences suffer less from jumps, and fourth ones from curvature, so the lower level holds."""
    xp, merged = namespace(y, sites), sites.merge(y)
    steps = (window(merged, 1, merged.shape[-1]) - merged) * window(sites.live, 1, merged.shape[-1])
    floor = _rounding(steps, sites) * xp.sqrt(xp.where(sites.weights > 0, sites.weights, 1).min())
    # Where the series mostly stands still, it says nothing of the noise elsewhere, unless rounding is the cause.
    moving = (2 * box_sum((steps != 0) * sites.live, 9) > box_sum(sites.live, 9)) | (floor > 0)
    room = xp.stack([xp.abs(band.values).sum(0) > 0 for band in stencils])[:, None]
    sizes = abs(xp.stack([band(merged) for band in stencils]))
    second, fourth = robust_level(sizes, room & moving, floor)
    level = xp.where(sites.last >= 16, xp.minimum(second, fourth), second)
    profile = _profile(safe_divide(sizes, level), room.astype(y.dtype), safe_divide(floor, level), sites)
    ties = Ties.of(y, sites)
    return Noise(xp.maximum(_with_ties(level, ties, sites), floor), profile, floor, ties.trust * ties.replicates)


def _rounding(steps: Rows, sites: Sites) -> Each:
    """The noise that rounding adds to counts and other values that come in steps, or else 0.

    Such values often repeat, move by multiples of one step, and flicker to and fro. Clean jumps do not flicker.
    """
    xp, steps = namespace(steps), stop_gradient(steps)

    def count(condition: Array) -> Array:
        return condition.sum(-1, keepdims=True)

    unit = xp.where(steps != 0, abs(steps), 2).min(-1, keepdims=True)
    multiples = steps / xp.maximum(unit, np.finfo(steps.dtype).eps)
    regular = 10 * count(abs(multiples - xp.round(multiples)) > 0.02) <= count(steps != 0)
    flickers = count(xp.sign(steps[:, 1:]) * xp.sign(steps[:, :-1]) < 0)
    noisy = (flickers >= 2) | ((flickers == 1) & (count(xp.round(abs(multiples)) == 1) >= 4))
    return xp.where(regular & noisy & (10 * count(steps != 0) <= 9 * sites.last), unit / math.sqrt(12), 0)


def _profile(sizes: Float[Array, "2 series sites"], room: Array, floor: Each, sites: Sites) -> Rows:
    """A factor for each site, which is 1 unless the change is clear. `sizes` are in units of the overall level.

    Nothing but less noise lowers the differences, so quiet stretches make all local levels credible. Sharp features
    raise them just as more noise does. So a loud stretch counts by itself only if it is long, and white: as loud in
    its fourth differences as in its second.
    """
    xp = namespace(sizes, sites)
    seen = xp.maximum(box_sum(room, _NEIGHBOURS), 1)
    lowest = xp.maximum(floor, _QUIETEST)
    start = xp.maximum((box_sum(safe_sqrt(sizes), _NEIGHBOURS) / seen) ** 2 / _ROOT_MEAN, lowest)
    both = xp.log(reweighted(start, sizes, room, lambda part: box_sum(part, _NEIGHBOURS), lowest, 2)) * sites.live
    logs, count = both.min(0), sites.live.sum()
    # For white noise, the logarithm has a variance near 1 over the number of differences seen.
    scatter = 2 * (xp.minimum(both[0], 0) ** 2 * seen[0]).sum(-1, keepdims=True) / count
    excess = xp.maximum(scatter - 1.5 - 8 * xp.sqrt(_NEIGHBOURS / (count + _NEIGHBOURS)), 0)
    wide = box_sum(both, 3 * _NEIGHBOURS) / xp.maximum(box_sum(sites.live, 3 * _NEIGHBOURS), 1)
    loud = (1 - ramp_down(wide.min(0), (0.4, 0.7))) * ramp_down(wide[0] - wide[1], (0.15, 0.3)) * (count > _NEIGHBOURS)
    credible = xp.minimum(logs, math.log(RAMP[1])) * excess / (1 + excess)
    return xp.exp(_SHRINKAGE * (credible + loud * (logs - credible)))


def _with_ties(level: Each, ties: Ties, sites: Sites) -> Each:
    """Differences hold signal too, so beside ties that are trusted they count only as far as they agree."""
    xp, others = namespace(level, ties, sites), sites.live.sum() / 2
    gap = xp.log(xp.where(ties.trust > 0, xp.maximum(safe_divide(level, ties.level), 1e-6), 1))
    pooled = ties.level * xp.exp(gap * others / (others + ties.replicates) * xp.exp(-(gap**2) * ties.replicates / 9))
    return level + ties.trust * (pooled - level)
