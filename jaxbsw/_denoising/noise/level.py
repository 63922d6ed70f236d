"""The noise in a series, from ties and from differences of neighbouring samples: its level, and how that changes."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._engine import Array, Band, box_filter, namespace, safe_divide, safe_sqrt, scan, stop_gradient, window
from .sites import Sites

Rows = Float[Array, "series sites"]
Each = Float[Array, "series 1"]

# The median of |N(0, 1)|, and the square of the mean of its root.
_QUARTILE, _ROOT_MEAN = 0.6744897501960817, 0.676
# The weight of a difference ramps down between these multiples of the noise level. Beyond them it is taken for signal.
_RAMP = (2.5, 4.5)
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


def ramp_down(values: Array, between: tuple[float, float]) -> Any:
    """1 up to the first bound, and 0 from the second on."""
    return namespace(values).clip((between[1] - values) / (between[1] - between[0]), 0, 1)


def box_sum(values: Float[Array, "*batch size"], width: int) -> Float[Array, "*batch size"]:
    """The sum of the `width` entries around each, for a power of 3."""
    size, margin = values.shape[-1], width // 6  # the partial sums reach so far beyond the ends
    steps = [3**power for power in range(round(math.log(width, 3)))]
    return window(box_filter(window(values, -margin, size + 2 * margin), steps), margin, size)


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
    level, replicates = _with_ties(level, y - merged[:, sites.group], sites)
    return Noise(xp.maximum(level, floor), profile, floor, replicates)


def robust_level(sizes: Float[Array, "*batch size"], counts: Bool[Array, "*#batch size"], floor: Any) -> Any:
    """A standard deviation, from the `sizes` that count.

    It starts from their median, and moves to the root mean square of those that are no outliers.
    """
    xp = namespace(sizes, counts)
    counts = xp.broadcast_to(counts, sizes.shape)
    count = counts.sum(-1, keepdims=True)
    ordered = xp.sort(xp.where(counts, sizes, np.inf), axis=-1)
    middle = xp.take_along_axis(ordered, xp.maximum(xp.concatenate([count - 1, count], -1) // 2, 0), -1)
    start = xp.where(count > 0, middle, 0).mean(-1, keepdims=True) / _QUARTILE
    return _reweighted(xp.maximum(start, floor), sizes, counts, lambda part: part.sum(-1, keepdims=True), floor, 4)


def _reweighted(level: Array, sizes: Array, counts: Array, total: Any, floor: Any, rounds: int) -> Any:
    xp = namespace(level, sizes)

    def refine(level: Array, _: Any) -> tuple[Array, None]:
        robustness = ramp_down(xp.where(level > 0, safe_divide(sizes, level), np.inf), _RAMP) * counts
        return xp.maximum(
            safe_sqrt(safe_divide(total(robustness * sizes**2), total(robustness)) / _CONSISTENCY), floor
        ), None

    return scan(refine, level, np.arange(rounds))[0]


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
    both = xp.log(_reweighted(start, sizes, room, lambda part: box_sum(part, _NEIGHBOURS), lowest, 2)) * sites.live
    logs, count = both.min(0), sites.live.sum()
    # For white noise, the logarithm has a variance near 1 over the number of differences seen.
    scatter = 2 * (xp.minimum(both[0], 0) ** 2 * seen[0]).sum(-1, keepdims=True) / count
    excess = xp.maximum(scatter - 1.5 - 8 * xp.sqrt(_NEIGHBOURS / (count + _NEIGHBOURS)), 0)
    wide = box_sum(both, 3 * _NEIGHBOURS) / xp.maximum(box_sum(sites.live, 3 * _NEIGHBOURS), 1)
    loud = (1 - ramp_down(wide.min(0), (0.4, 0.7))) * ramp_down(wide[0] - wide[1], (0.15, 0.3)) * (count > _NEIGHBOURS)
    credible = xp.minimum(logs, math.log(_RAMP[1])) * excess / (1 + excess)
    return xp.exp(_SHRINKAGE * (credible + loud * (logs - credible)))


def _with_ties(level: Each, scatter: Float[Array, "series points"], sites: Sites) -> tuple[Each, Each]:
    """Scatter within ties is pure noise. Differences hold signal too, so they count only as far as they agree."""
    xp = namespace(level, scatter, sites)
    free = xp.maximum(1 - sites.share, 0) * (sites.share > 0)
    sizes = abs(scatter) * safe_sqrt(safe_divide(sites.share * sites.weights[sites.group], free))
    # Rows that were merely repeated are no replicates.
    counts = (free > 1e-4) & (sites.merge(sizes)[:, sites.group] > 16 * np.finfo(scatter.dtype).eps)
    replicates, tied = (free * counts).sum(-1, keepdims=True), robust_level(sizes, counts, 0)
    usable = (tied > 0) & (replicates > 2)
    gap = xp.log(xp.where(usable, xp.maximum(safe_divide(level, tied), 1e-6), 1))
    others = sites.live.sum() / 2
    pooled = tied * xp.exp(gap * others / (others + replicates) * xp.exp(-(gap**2) * replicates / 9))
    return xp.where(usable, pooled + (level - pooled) * ramp_down(replicates, (2, 6)), level), replicates


def _consistency_factor() -> float:
    """What the weighted mean square comes to for standard normal noise."""
    z = np.linspace(0, _RAMP[1], 4001)
    density = ramp_down(z, _RAMP) * np.exp(-(z**2) / 2)
    return float(np.trapezoid(density * z**2) / np.trapezoid(density))


_CONSISTENCY = _consistency_factor()
